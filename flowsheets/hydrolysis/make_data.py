"""Make the synthetic data.csv from law 3 with SciPy, independently of the Pyomo model."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

TRUE = {"k1": 0.04, "k2": 0.3, "k3": 0.1}
SIGMA = 0.01
FIRST_SUGAR = 0.02
SAMPLES = np.array([0.05, 0.15, 0.35, 0.65, 1.0])  # as fractions of a run

# Table 2 of Silveira (2015), chapter 3: hours, enzyme in uL/g, and solid-to-liquid ratio.
# fmt: off
RUNS = [
    (21, 3.99, 0.70), (21, 8.37, 0.70), (55, 3.67, 0.70), (55, 3.99, 0.70), (55, 8.69, 0.70),
    (21, 3.67, 0.38), (21, 8.37, 0.38), (21, 8.69, 0.38), (55, 3.67, 0.38), (55, 8.69, 0.38),
    (55, 8.37, 0.38), (55, 8.69, 0.38), (38, 5.86, 0.50), (38, 10.88, 0.50), (38, 6.18, 0.33),
    (38, 6.18, 0.50), (38, 6.18, 0.50), (38, 6.18, 0.50),
]
# fmt: on


def exact(values: dict[str, float] = TRUE) -> pd.DataFrame:
    """Return the inputs and the released sugar without noise."""

    def slope(t: float, G: np.ndarray, E: float, S0: float) -> np.ndarray:
        S = S0 + FIRST_SUGAR - G
        return values["k1"] * S * E / (values["k2"] * (1 + G / values["k3"]) + S)

    tables = []
    for run, (hours, dose, solids) in enumerate(RUNS, 1):
        E, S0, times = dose / 10.88, solids / 0.70, hours * SAMPLES
        path = solve_ivp(
            slope, (0, hours), [FIRST_SUGAR], t_eval=times, args=(E, S0), rtol=1e-10, atol=1e-12
        )
        tables.append(pd.DataFrame({"run": run, "time": times, "E": E, "S0": S0, "G": path.y[0]}))
    return pd.concat(tables, ignore_index=True)


def noisy(seed: int = 0) -> pd.DataFrame:
    """Return the measurements, with Gaussian noise."""
    table = exact()
    return table.assign(G=np.random.default_rng(seed).normal(table["G"], SIGMA))


if __name__ == "__main__":
    noisy().to_csv(Path(__file__).with_name("data.csv"), index=False, float_format="%.6g")
