"""Make the synthetic data.csv with SciPy, independently of the Pyomo model."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

# fmt: off
TRUE = {
    "mumax": 1.115, "KSN": 0.2384, "Hmax": 5.05e-5, "YN": 10.157, "kp1": 2.2886, "kd": 0.0609,
    "k1": 0.7915, "Rm": 1.1466, "alpha": 1.8, "k2": -0.0081, "gamma": 0.0717,
}
# fmt: on
SIGMA = {"C": 0.5, "N": 0.015, "P": 0.05, "R": 0.1, "pH": 0.05}
TIMES = [1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20]


def exact(values: dict[str, float] = TRUE) -> pd.DataFrame:
    """Return every sample twice, without noise."""
    p = SimpleNamespace(**values)

    def slope(t: float, y: np.ndarray) -> list[float]:
        _, N, P, R, H = y
        mu = p.mumax * N / (N + p.KSN) * (1 - H / p.Hmax)
        phi = R / (p.Rm + R)
        return [
            -(p.alpha * mu + p.gamma) * R,
            -mu / p.YN * R,
            (p.k1 * mu * phi + p.k2) * R,
            (mu - p.kd) * R,
            H * p.kp1 * mu * phi * (R + P),
        ]

    start = [16, 0.42, 0.02, 0.05, 1e-7]
    C, N, P, R, H = solve_ivp(slope, (0, 20), start, "LSODA", TIMES, rtol=1e-11, atol=1e-18).y
    table = pd.DataFrame({"time": TIMES, "C": C, "N": N, "P": P, "R": R, "pH": -np.log10(H)})
    return table.loc[table.index.repeat(2)].reset_index(drop=True)


def noisy(seed: int = 0) -> pd.DataFrame:
    """Return the measurements, with Gaussian noise."""
    table, rng = exact(), np.random.default_rng(seed)
    return table.assign(**{name: rng.normal(table[name], sd) for name, sd in SIGMA.items()})


if __name__ == "__main__":
    noisy().to_csv(Path(__file__).with_name("data.csv"), index=False, float_format="%.6g")
