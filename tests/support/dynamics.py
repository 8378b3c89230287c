"""One state simulated by the library, and the same by SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import pyomo_ident as pi
from support.models import ode

TIMES = np.array([0, 0.37, 1, 2.5, 4, 5, 6.2, 8, 10])


def simulated(m, output="x", mesh=None, times=TIMES, inputs=None, **columns):
    data = pd.DataFrame({"time": times, "y": 1.0, **columns})
    problem = pi.Problem(m, data, ["k"], {"y": output}, inputs, time="time", mesh=mesh)
    return pi.simulate(problem)["y"].to_numpy()


def integrated(slope, start=1.0, times=TIMES, breaks=()):
    """Integrate piece by piece; `slope` also gets a time inside the piece."""
    edges, found = [0, *breaks, times[-1]], {}
    for left, right in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        piece = solve_ivp(
            slope, (left, right), [start], args=((left + right) / 2,), rtol=1e-11, atol=1e-13,
            dense_output=True,
        )  # fmt: skip
        found |= {t: piece.sol(t)[0] for t in times if left <= t <= right}
        start = piece.y[0, -1]
    return np.array([found[t] for t in times])


def close(expected):
    return pytest.approx(expected, rel=1e-5, abs=2e-6)


def scalar(slope):
    return ode(lambda m, t: [slope(m, t)], {"x": 1.0}, {"k": 0.5})
