"""Make the synthetic data.csv with SciPy, independently of the Pyomo model."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

TRUE = {"mumax": 0.3052, "Ks": 2.316, "K1": 0.008, "K2": 0.028, "Yps": 0.445, "Yxs": 0.026}
SIGMA = {"S": 0.4, "P": 0.25, "X": 0.015}
DILUTION = [0.10, 0.12, 0.09, 0.115, 0.10]  # 20 h each


def exact(values: dict[str, float] = TRUE) -> pd.DataFrame:
    """Return the input and the hourly states without noise."""
    p = SimpleNamespace(**values)

    def slope(t: float, y: np.ndarray, D: float) -> list[float]:
        S, P, X = y
        growth = p.mumax * S / (p.Ks + S) * np.exp(-p.K1 * S - p.K2 * P) * X
        return [(100 - S) * D - growth / p.Yxs, growth * p.Yps / p.Yxs - P * D, growth - X * D]

    states = [np.array([41.399, 26.078, 1.524])]
    for D in DILUTION:
        run = solve_ivp(
            slope, (0, 20), states[-1], "LSODA", range(1, 21), args=(D,), rtol=1e-11, atol=1e-13
        )
        states.extend(run.y.T)
    schedule = pd.DataFrame({"time": range(101), "D": [*np.repeat(DILUTION, 20), DILUTION[-1]]})
    return schedule.join(pd.DataFrame(states, columns=list(SIGMA)))


def noisy(seed: int = 0) -> pd.DataFrame:
    """Return the measurements, with Gaussian noise."""
    table, rng = exact(), np.random.default_rng(seed)
    return table.assign(**{name: rng.normal(table[name], sd) for name, sd in SIGMA.items()})


if __name__ == "__main__":
    noisy().to_csv(Path(__file__).with_name("data.csv"), index=False, float_format="%.6g")
