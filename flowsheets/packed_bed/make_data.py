"""Make the synthetic data of each form with SciPy, independently of the Pyomo model."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

THERMAL = {"rho_s": 700.0, "Cps": 2500.0, "eps": 0.6, "YQ": 8.366e6, "rho_a": 0.9}
# fmt: off
TRUE = {
    "short": {"mumax": 0.8641, **THERMAL},
    "full": {
        "mumax": 0.8243, "Ks": 2.4e-4, "k1": -0.3109, **THERMAL,
        "Yxs": 1.0241, "Ypx": 1.016, "Yxco2": 1.0647, "Yxo2": 1.0167,
        "alpha": 11.0, "Es": 6.8137e4, "Ed": 2.9451e5, "gamma_s0": 9.7603e8, "gamma_d0": 8.74e45,
    },
    "reparametrised": {
        "mumax": 1.1434, "Ks": 5e-5, "k1": -6.84e-4,
        "theta1": 0.8738, "theta2": 0.0032, "theta3": 0.3548,
        "Yxs": 1.0877, "Ypx": 1.0048, "Yxco2": 0.9951, "Yxo2": 0.9953,
    },
}
# fmt: on
FILES = {"short": "data.csv", "full": "data_full.csv", "reparametrised": "data_reparametrised.csv"}
RUNS = [(2.0, 27.0), (3.0, 27.0), (2.0, 33.0), (3.0, 33.0), (2.5, 30.0), (2.5, 30.0)]  # m3/h, C
HOURS = np.arange(25)
SIGMA = 0.02


def thermal_groups(p: SimpleNamespace) -> tuple[float, float]:
    """Return a and b of T' = a X' - b Vz dT/dz: all that the thermal parameters decide."""
    if hasattr(p, "theta1"):
        return p.theta1 / p.theta3, p.theta2 / p.theta3
    air = p.rho_a * (1180 + 0.00246 * 2.4143e6)
    bed = p.eps * air + (1 - p.eps) * p.rho_s * p.Cps
    return p.rho_s * (1 - p.eps) * p.YQ / bed * 0.018 / 25, air / bed


def simulate(form: str, p: SimpleNamespace, air: float, inlet: float, cells: int) -> pd.DataFrame:
    """Return one run's outputs."""
    a, b = thermal_groups(p)
    speed, dz = air / (0.0363 / 0.4), 0.4 / cells

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        X, T, S, phi = y.reshape(4, cells)
        mu = p.mumax if form == "short" else p.mumax * S / (p.Ks + S + p.k1 * S**2)
        dX = mu * phi * X * (1 - X)
        dT = a * dX - b * speed * np.diff(T, prepend=0) / dz
        dS, dphi = np.zeros((2, cells))
        if form != "short":
            dS = -dX / p.Yxs
        if form == "full":
            RT = 8.314 * (inlet + 25 * T + 273)
            dphi = p.gamma_s0 * np.exp(-p.Es / RT) * phi * (1 - phi**p.alpha)
            dphi -= p.gamma_d0 * np.exp(-p.Ed / RT) * phi
        return np.concatenate([dX, dT, dS, dphi])

    start = np.repeat([0.002, 0, 1, 1], cells)
    path = solve_ivp(slope, (0, 24), start, "DOP853", HOURS, rtol=1e-10, atol=1e-12)
    X, T, S, _ = path.y.reshape(4, cells, -1)
    outputs = {"biomass": X.mean(0)} | {f"T{10 * i}": T[i * cells // 4 - 1] for i in (1, 2, 3, 4)}
    if form != "short":
        grown = X.mean(0) - 0.002
        outputs["sugar"] = S.mean(0)
        outputs |= {"ethanol": grown * p.Ypx, "CO2": grown / p.Yxco2, "O2": grown / p.Yxo2}
    return pd.DataFrame({"time": HOURS, "air": air, "inlet": inlet, **outputs})


def exact(
    values: dict[str, float] | None = None, *, form: str = "short", cells: int = 12
) -> pd.DataFrame:
    """Return the six runs without noise."""
    p = SimpleNamespace(**TRUE[form] | (values or {}))
    runs = {i: simulate(form, p, *run, cells) for i, run in enumerate(RUNS, 1)}
    return pd.concat(runs, names=["run"]).reset_index("run").reset_index(drop=True)


def noisy(seed: int = 0, *, form: str = "short") -> pd.DataFrame:
    """Return the measurements, with Gaussian noise."""
    table = exact(form=form)
    table.loc[:, "biomass":] = np.random.default_rng(seed).normal(table.loc[:, "biomass":], SIGMA)
    return table


if __name__ == "__main__":
    for form, file in FILES.items():
        noisy(form=form).to_csv(Path(__file__).with_name(file), index=False, float_format="%.6g")
