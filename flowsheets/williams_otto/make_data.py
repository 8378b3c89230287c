"""Make the synthetic data.csv with SciPy, independently of the Pyomo model."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

# fmt: off
TRUE = {
    "MA": 100.0, "MB": 100.0, "MC": 200.0, "MP": 100.0, "ME": 200.0, "MG": 300.0,
    "a1": 1.6599e3, "a2": 7.2117e5, "a3": 2.6745e9, "b1": 6666.7, "b2": 8333.3, "b3": 11111.1,
    "dH1": -263.8, "dH2": -158.3, "dH3": -226.3,
    "cp": 4.184, "rho": 1000.0, "A0": 9.2903, "V0": 2.1052, "U": 0.23082,
}
# fmt: on
SIGMA = {"V": 0.02, "A": 10.0, "B": 5.0, "C": 1.0, "P": 5.0, "E": 10.0, "G": 2.0, "T": 0.2}
FEED = [5.0, 3.0, 5.5, 2.0, 4.0]  # 200 s each
JACKET = 50.0


def exact(values: dict[str, float] = TRUE) -> pd.DataFrame:
    """Return the inputs and the states, every 20 s, without noise."""
    p = SimpleNamespace(**values)

    def slope(t: float, y: np.ndarray, F: float) -> list[float]:
        V, A, B, C, P, _, _, T = y
        k = np.array([p.a1, p.a2, p.a3]) * np.exp(-np.array([p.b1, p.b2, p.b3]) / (T + 273.15))
        r1, r2, r3 = k * [A * B, B * C, C * P] / V**2
        heat = F * p.cp * 35 - V * (p.dH1 * r1 + p.dH2 * r2 + p.dH3 * r3)
        cooling = V * p.A0 / p.V0 * p.U * (T - JACKET)
        return [
            F / p.rho,
            -r1 * V,
            F - (p.MB / p.MA * r1 + r2) * V,
            (p.MC / p.MA * r1 - p.MC / p.MB * r2 - r3) * V,
            (p.MP / p.MB * r2 - p.MP / p.MC * r3) * V,
            p.ME / p.MB * r2 * V,
            p.MG / p.MC * r3 * V,
            (heat - cooling) / (p.rho * V * p.cp) - F * T / (p.rho * V),
        ]

    states, samples = [np.array([2.0, 2000, 0, 0, 0, 0, 0, 65])], range(20, 201, 20)
    for F in FEED:
        run = solve_ivp(
            slope, (0, 200), states[-1], "LSODA", samples, args=(F,), rtol=1e-11, atol=1e-11
        )
        states.extend(run.y.T)
    inputs = {"time": range(0, 1001, 20), "F": [*np.repeat(FEED, 10), FEED[-1]], "Tw": JACKET}
    return pd.DataFrame(inputs).join(pd.DataFrame(states, columns=list(SIGMA)))


def noisy(seed: int = 0) -> pd.DataFrame:
    """Return the measurements, with Gaussian noise."""
    table, rng = exact(), np.random.default_rng(seed)
    return table.assign(**{name: rng.normal(table[name], sd) for name, sd in SIGMA.items()})


if __name__ == "__main__":
    noisy().to_csv(Path(__file__).with_name("data.csv"), index=False, float_format="%.6g")
