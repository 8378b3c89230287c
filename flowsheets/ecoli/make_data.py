"""Make the synthetic data.csv: the rate laws of model.py on plain numbers, under SciPy."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

NETWORK = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("model.py"))))
MEASURED = ["glcex", "g6p", "f6p", "fdp", "gap", "pep", "pyr", "pg"]
UNKNOWN_AT_START = ["xyl5p", "g1p", "pgp", "pg3", "sed7p"]
TIMES = [0.15, 0.3, 0.5, 0.8, 2, 5, 12, 20, 30, 60, 90, 120, 180, 240, 300]
RELATIVE_NOISE = 0.05


def _draw_truth() -> dict[str, float]:
    """Move each unknown off its nominal value by about 20%. The Hill exponents stay."""
    nominal = NETWORK.NOMINAL | {f"c[0,{s}]": NETWORK.INITIAL[s] for s in UNKNOWN_AT_START}
    factors = np.random.default_rng(2002).lognormal(0, 0.2, len(nominal))
    return {
        name: value if name.startswith("n") else value * float(factor)
        for (name, value), factor in zip(nominal.items(), factors, strict=True)
    }


TRUE = _draw_truth()


def exact(values: dict[str, float] = TRUE) -> pd.DataFrame:
    """Return the measured concentrations without noise."""
    species = list(NETWORK.INITIAL)
    constants = SimpleNamespace(**values)
    stoichiometry, laws = zip(*NETWORK.REACTIONS.values(), strict=True)
    matrix = np.array([[nu.get(s, 0) for nu in stoichiometry] for s in species])
    feed = np.array([NETWORK.FEED_GLUCOSE * (s == "glcex") for s in species])

    def slope(t: float, c: np.ndarray) -> np.ndarray:
        pools = SimpleNamespace(**dict(zip(species, c, strict=True)), **NETWORK.cometabolites(t))
        return matrix @ [law(constants, pools) for law in laws] + NETWORK.GROWTH_RATE * (feed - c)

    start = [values.get(f"c[0,{s}]", NETWORK.INITIAL[s]) for s in species]
    run = solve_ivp(slope, (0, TIMES[-1]), start, "LSODA", TIMES, rtol=1e-9, atol=1e-12)
    return pd.DataFrame(run.y.T, columns=species).assign(time=TIMES)[["time", *MEASURED]]


def noisy(seed: int = 0) -> pd.DataFrame:
    """Return the measurements, with a column of standard deviations for each."""
    table = exact()
    sigma = RELATIVE_NOISE * table[MEASURED]
    table[MEASURED] += np.random.default_rng(seed).normal(0, sigma)
    return table.join(sigma.add_suffix("_sigma"))


if __name__ == "__main__":
    noisy().to_csv(Path(__file__).with_name("data.csv"), index=False, float_format="%.6g")
