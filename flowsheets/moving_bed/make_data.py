"""Make the synthetic data.csv switch after switch with SciPy, independently of the Pyomo model."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

# fmt: off
TRUE = {
    "HA1": 2.69, "HA2": 0.1, "KA1": 0.0336, "KA2": 1.0, "keffA": 0.1,
    "HB1": 3.73, "HB2": 0.3, "KB1": 0.0466, "KB2": 3.0, "keffB": 0.1,
}
# fmt: on
FLOWS = np.repeat([56.83, 38.85, 42.49, 35.38], 2) / 60  # mL/s in each column
FEED = 3.64 / 60 * 2.9  # mg/s of each enantiomer, into the fifth column
LENGTH, AREA, POROSITY, PECLET, PERIOD = 10.5, np.pi * 1.3**2, 0.4, 1000, 180
TIMES = [45, 90, 135, 180]
COLUMNS = [f"{species}{k}" for species in "AB" for k in range(1, 9)]


def one_period(start: np.ndarray, values: dict[str, float], times: list[int] = TIMES) -> np.ndarray:
    """Integrate from a state [phase, species, column, cell]. The result has time as a last axis."""
    p, dx = SimpleNamespace(**values), LENGTH / start.shape[-1]
    H1, H2, keff = np.reshape([p.HA1, p.HB1, p.HA2, p.HB2, p.keffA, p.keffB], (3, 2, 1, 1))
    speed = FLOWS[:, None] / (AREA * POROSITY)
    passed_on = np.minimum(FLOWS, np.roll(FLOWS, 1))

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        c, q = y.reshape(start.shape)
        A, B = c
        equilibrium = c * (H1 / (1 + p.KA1 * A + p.KB1 * B) + H2 / (1 + p.KA2 * A + p.KB2 * B))
        dq = keff * (equilibrium - q)
        entering = passed_on * np.roll(c[..., -1], 1, axis=1)
        entering[:, 4] += FEED
        flux = np.concatenate([entering[..., None] / (AREA * POROSITY), speed * c], axis=-1)
        flux[..., 1:-1] -= speed * LENGTH / PECLET * np.diff(c) / dx
        return np.ravel([-np.diff(flux) / dx - (1 - POROSITY) / POROSITY * dq, dq])

    path = solve_ivp(slope, (0, PERIOD), start.ravel(), t_eval=times, rtol=1e-8, atol=1e-10)
    return path.y.reshape(*start.shape, len(times))


def cyclic_state(values: dict[str, float] = TRUE, *, cells: int = 20) -> np.ndarray:
    """Switch, from clean columns, until each period starts alike, and return that start."""
    state = np.zeros((2, 2, 8, cells))
    for _ in range(2000):
        previous, state = state, np.roll(one_period(state, values)[..., -1], -1, axis=2)
        if np.abs(state - previous).max() < 1e-7:
            return state
    raise RuntimeError("The bed reached no cyclic steady state in 2000 switches.")


def exact(values: dict[str, float] = TRUE, *, cells: int = 20) -> pd.DataFrame:
    """Return the concentrations at the columns' outlets without noise."""
    outlets = one_period(cyclic_state(values, cells=cells), values)[0, :, :, -1]
    table = pd.DataFrame(outlets.reshape(len(COLUMNS), -1).T, columns=COLUMNS)
    return table.assign(time=TIMES)[["time", *COLUMNS]]


def add_noise(table: pd.DataFrame, seed: int = 0, level: float = 0.01) -> pd.DataFrame:
    """Return a copy with noise whose `sigma` is a fraction of the largest concentration."""
    sigma = level * table[COLUMNS].max(axis=None)
    measured = table.assign(sigma=sigma)
    measured[COLUMNS] = np.random.default_rng(seed).normal(table[COLUMNS], sigma)
    return measured


def noisy(seed: int = 0, level: float = 0.01) -> pd.DataFrame:
    """Return the measurements."""
    return add_noise(exact(), seed, level)


if __name__ == "__main__":
    noisy().to_csv(Path(__file__).with_name("data.csv"), index=False, float_format="%.6g")
