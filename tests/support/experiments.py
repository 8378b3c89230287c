"""Experiments with events, doses and steady states, and their closed forms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi
from support.models import ode

SIGMA = 0.01
TIMES = np.arange(1.0, 11)


class Case(NamedTuple):
    """``exact(t, **truth)`` is the output x. `rows` are further rows of inputs."""

    model: Callable
    exact: Callable
    truth: dict
    starts: dict
    inputs: dict | None = None
    rows: dict | None = None
    times: np.ndarray = TIMES
    initial: str | None = None

    def data(self):
        samples = pd.DataFrame({"time": self.times, "x": self.exact(self.times, **self.truth)})
        return pd.concat([pd.DataFrame(self.rows), samples], ignore_index=True)

    def problem(self, route="auto", data=None, **options):
        parameters = [pi.Parameter(name, start) for name, start in self.starts.items()]
        model, outputs = self.model(self.starts), {"x": pi.Output("x", SIGMA)}
        data = self.data() if data is None else data
        options = {"initial": self.initial, "mesh": pi.Mesh(route=route)} | options
        return pi.Problem(model, data, parameters, outputs, self.inputs, "time", **options)

    def std_errors(self):
        columns = []
        for name, value in self.truth.items():
            above, below = (
                self.exact(self.times, **self.truth | {name: value + h}) for h in (1e-6, -1e-6)
            )
            columns.append((above - below) / 2e-6 / SIGMA)
        return np.sqrt(np.diag(np.linalg.inv(np.array(columns) @ np.array(columns).T)))


def one_state(slope, start=0.0):
    """Return a builder of x' = slope(m, t), with an input u over time."""

    def build(constants):
        m = ode(None, {"x": start}, constants)
        m.u = pyo.Param(m.t, default=0.0, mutable=True)
        m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == slope(m, t))
        return m

    return build


def _overflow(t, feed, weir, k):
    return np.where(feed * t < weir, feed * t, weir - feed / k * np.expm1(-k * (t - weir / feed)))


def _doses(t, k, start):
    given = [(0.0, start), (2.5, 1.0), (5.0, 1.0), (7.5, 2.0)]
    return sum((t >= when) * size * np.exp(-k * (t - when)) for when, size in given)


def _dosed(constants):
    m = one_state(lambda m, t: -m.k * m.x[t])(constants)
    m.x[0].unfix()
    m.first = pyo.Constraint(expr=m.x[0] == m.start)
    return m


def _isomers(constants):
    """a <-> x, with a + x = 2, and a forward rate that follows the input."""
    m = ode(None, {"a": 2.0, "x": 0.0}, constants)
    m.u = pyo.Param(m.t, default=1.0, mutable=True)
    m.rate = pyo.Expression(m.t, rule=lambda m, t: m.forth * m.u[t] * m.a[t] - m.back * m.x[t])
    m.of_a = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.rate[t])
    m.of_x = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.rate[t])
    return m


def _isomers_exact(t, forth, back):
    before, after = (2 * forth * u / (forth * u + back) for u in (1, 3))
    return after + (before - after) * np.exp(-(3 * forth + back) * np.maximum(t, 0))


CASES = {
    "dead time": Case(
        one_state(lambda m, t: (m.gain * pyo.Expr_if(t >= m.delay, 1.0, 0.0) - m.x[t]) / m.tau),
        lambda t, gain, tau, delay: -gain * np.expm1(-np.maximum(t - delay, 0) / tau),
        {"gain": 2.0, "tau": 2.5, "delay": 3.4},
        {"gain": 1.5, "tau": 2.0, "delay": 1.0},
    ),
    "lag phase": Case(
        one_state(lambda m, t: pyo.Expr_if(t < m.lag, 0.0, m.mu * m.x[t]), 0.2),
        lambda t, mu, lag: 0.2 * np.exp(mu * np.maximum(t - lag, 0)),
        {"mu": 0.35, "lag": 1.7},
        {"mu": 0.3, "lag": 3.5},
    ),
    "overflow": Case(
        one_state(lambda m, t: m.feed - m.k * (m.x[t] - m.weir + abs(m.x[t] - m.weir)) / 2),
        _overflow,
        {"feed": 0.3, "weir": 1.1, "k": 0.6},
        {"feed": 0.4, "weir": 0.9, "k": 0.4},
    ),
    "level switch": Case(
        one_state(lambda m, t: pyo.Expr_if(m.x[t] <= m.level, m.feed, 0.3 * m.feed)),
        lambda t, feed, level: np.minimum(feed * t, 0.7 * level + 0.3 * feed * t),
        {"feed": 0.4, "level": 1.8},
        {"feed": 0.5, "level": 1.2},
    ),
    "repeated doses": Case(
        _dosed,
        _doses,
        {"k": 0.4, "start": 3.0},
        {"k": 0.7, "start": 2.0},
        {"dose": pi.Input("x", "add")},
        {"time": [2.5, 5.0, 7.5], "dose": [1.0, 1.0, 2.0]},
    ),
    "ramp": Case(
        one_state(lambda m, t: (m.gain * m.u[t] - m.x[t]) / m.tau),
        lambda t, gain, tau: gain * 0.5 * (t + tau * np.expm1(-t / tau)),
        {"gain": 0.8, "tau": 1.5},
        {"gain": 1.0, "tau": 3.0},
        {"u": pi.Input("u", "linear")},
        {"time": [0.0, 10.0], "u": [0.0, 5.0]},
    ),
    "step from steady state": Case(
        _isomers,
        _isomers_exact,
        {"forth": 0.1, "back": 0.25},
        {"forth": 0.2, "back": 0.15},
        {"u": "u"},
        {"time": [-np.inf, 0.0], "u": [1.0, 3.0]},
        np.array([-np.inf, 0, 0.5, 1, 2, 4, np.inf]),
        "steady",
    ),
}


def assert_recovers(case, route):
    """Fit the exact data, and compare the estimates and their errors with the closed form's."""
    fit = pi.estimate(case.problem(route))
    assert (fit.converged, fit.warnings) == (True, [])
    assert fit.values.to_dict() == pytest.approx(case.truth, rel=1e-4)
    assert fit.std_errors.tolist() == pytest.approx(case.std_errors(), rel=2e-3)
    return fit
