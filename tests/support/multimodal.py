"""Fits with many minima, each with the objective written out for a brute-force answer."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import optimize

import pyomo_ident as pi
from support.models import ode, regression

TIMES = np.sort(np.random.default_rng(0).uniform(0.1, 10, 40)).round(3)
SIGMA = 0.05


def _noisy(exact):
    return exact + np.random.default_rng(1).normal(0, SIGMA, len(TIMES))


def _least(exact, truth):
    found = optimize.least_squares(lambda p: (exact(*p) - _noisy(exact(*truth))) / SIGMA, truth)
    return 2 * found.cost


def _waves(a, w, b, v):
    return a * np.sin(w * TIMES) + b * np.cos(v * TIMES)


def two_waves(sigma=SIGMA, **options):
    """Two amplitudes and two frequencies. Returns the problem, and its least objective."""
    truth, amplitude, frequency = (1.0, 7.3, 0.6, 3.1), (0.1, 3), (0.5, 12)
    bounds = {"a": amplitude, "w": frequency, "b": amplitude, "v": frequency}
    problem = regression(
        lambda m: m.a * pyo.sin(m.w * m.x) + m.b * pyo.cos(m.v * m.x),
        {"x": TIMES, "y": _noisy(_waves(*truth))},
        {name: {"start": 1.0, "bounds": ends} for name, ends in bounds.items()},
        sigma,
        **options,
    )
    return problem, _least(_waves, truth)


def _ringing(w, c):
    return np.exp(-c * TIMES) * np.cos(w * TIMES)


def oscillator():
    """A damped oscillator as two ODEs. Returns the problem, and its least objective."""
    m = ode(
        lambda m, t: [-m.c * m.x[t] - m.w * m.v[t], m.w * m.x[t] - m.c * m.v[t]],
        {"x": 1.0, "v": 0.0},
        {"w": 1.0, "c": 0.1},
    )
    data = pd.DataFrame({"time": TIMES, "x": _noisy(_ringing(5.2, 0.08))})
    parameters = [pi.Parameter("w", bounds=(0.2, 10)), pi.Parameter("c", bounds=(0, 0.5))]
    problem = pi.Problem(m, data, parameters, {"x": pi.Output("x", SIGMA)}, time="time")
    return problem, _least(_ringing, (5.2, 0.08))
