"""Make the synthetic data.csv with SciPy, independently of the Pyomo model."""

from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

# fmt: off
TRUE = {
    "mumax": 0.35, "Ks": 0.8, "Yxs": 0.5, "Q10": 2.0, "lag@fresh": 1.4, "lag@frozen": 3.3,
    "threshold": 4.0, "pump": 0.012,
}
# fmt: on
SIGMA = {"X": 0.04, "S": 0.15, "V": 0.004}  # That of X is of its logarithm.
LIMIT = 0.5  # of the glucose assay
TIMES = np.arange(2.0, 25.0, 2.0)
# The inoculum, the temperature's corners, and the glucose shots.
RUNS = {
    "A": ("fresh", {0: 30.0}, {15.0: 8.0}),
    "B": ("frozen", {0: 30.0, 13: 30.0, 19: 24.0}, {17.0: 6.0, 21.0: 6.0}),
    "C": ("fresh", {0: 25.0, 12: 33.0}, {5.0: 4.0, 19.0: 10.0}),
}


def _run(p: SimpleNamespace, lag: float, corners: dict, shots: dict) -> np.ndarray:
    """Return biomass, glucose and volume at `TIMES`, integrating from one event to the next."""

    def slope(t: float, y: np.ndarray, growing: bool, feed: float) -> list[float]:
        S, T = y[1] / y[2], np.interp(t, list(corners), list(corners.values()))
        growth = growing * p.mumax * p.Q10 ** ((T - 30) / 10) * S / (p.Ks + S) * y[0]
        return [growth, 200 * feed - growth / p.Yxs, feed]

    def reached(t: float, y: np.ndarray, growing: bool, feed: float) -> float:
        return 1.0 if feed else y[0] - p.threshold

    reached.terminal = True  # type: ignore[attr-defined]
    y, feed, samples = np.array([0.3, 10.0, 1.0]), 0.0, []
    for time, end in pairwise(sorted({0.0, lag, *corners, *shots, *TIMES})):
        while time < end:
            options = {"events": reached, "args": (time >= lag, feed), "rtol": 1e-11, "atol": 1e-13}
            piece = solve_ivp(slope, (time, end), y, "LSODA", **options)
            time, y, feed = piece.t[-1], piece.y[:, -1], p.pump if piece.status else feed
        y = y + np.array([0.0, shots.get(end, 0.0), 0.0])
        samples += [y] * (end in TIMES)
    return np.transpose(samples)


def exact(values: dict[str, float] = TRUE) -> pd.DataFrame:
    """Return the samples without noise, and rows for the temperatures and the shots."""
    tables = []
    for run, (inoculum, corners, shots) in RUNS.items():
        lag = values[f"lag@{inoculum}"]
        biomass, glucose, V = _run(SimpleNamespace(**values), lag, corners, shots)
        samples = pd.DataFrame({"X": biomass / V, "S": glucose / V, "V": V}, TIMES)
        table = pd.concat([pd.DataFrame({"T": corners, "shot": shots}), samples], axis=1)
        table = table.sort_index().rename_axis("time").reset_index()
        tables.append(table.assign(run=run, inoculum=inoculum))
    return pd.concat(tables, ignore_index=True)[["run", "inoculum", "time", "T", "shot", *SIGMA]]


def noisy(seed: int = 0) -> pd.DataFrame:
    """Return the measurements. Glucose under the assay's limit is reported as just that."""
    table, rng = exact(), np.random.default_rng(seed)
    X, S, V = (rng.normal(0, sd, len(table)) for sd in SIGMA.values())
    table = table.assign(X=table["X"] * np.exp(X), S=table["S"] + S, V=table["V"] + V)
    return table.assign(S=table["S"].round(4).astype(object).mask(table["S"] < LIMIT, f"<{LIMIT}"))


if __name__ == "__main__":
    noisy().to_csv(Path(__file__).with_name("data.csv"), index=False, float_format="%.6g")
