"""Inputs, and what the model itself prescribes over time."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi
from support.dynamics import close, integrated, simulated
from support.models import add_balances, ode


def test_input_is_held_until_the_next_row_that_gives_it(mesh):
    m = ode(None, {"x": 1.0}, {"k": 0.5})
    m.Q = pyo.Var(["top", "bottom"], m.t, initialize=0.0)
    m.Q["top", :].fix(0.25)
    add_balances(m, lambda m, t: [-m.k * m.x[t] + m.Q["bottom", t] + m.Q["top", t]], ["x"])
    m.total = pyo.Expression(m.t, rule=lambda m, t: m.x[t] + m.Q["bottom", t])
    feed = pd.Series([1, None, None, 3, None, 3, 0, None, 7])
    found = simulated(m, "total", mesh, inputs={"Q": m.Q["bottom", :]}, Q=feed)
    x = integrated(
        lambda t, x, at: -x / 2 + 0.25 + (1 if at < 2.5 else 3 * (at < 6.2)), breaks=[2.5, 6.2]
    )
    assert found == close(x + feed.ffill().to_numpy())


def test_param_with_a_rule_of_time():
    m = ode(None, {"x": 1.0}, {"k": 0.5})
    m.feed = pyo.Param(m.t, default=lambda m, t: math.sin(t))
    add_balances(m, lambda m, t: [-m.k * m.x[t] + m.feed[t]], ["x"])
    assert simulated(m) == close(integrated(lambda t, x, _: -x / 2 + np.sin(t)))


def test_param_initialised_by_a_rule_of_time():
    m = ode(None, {"x": 1.0}, {"k": 0.5})
    m.feed = pyo.Param(m.t, initialize=lambda m, t: math.sin(t), mutable=True)
    add_balances(m, lambda m, t: [-m.k * m.x[t] + m.feed[t]], ["x"])
    assert simulated(m) == close(integrated(lambda t, x, _: -x / 2 + np.sin(t)))


def _pulse(m, t):
    return 2 if 3 <= t < 4.5 else 0


def _simulator_input(m):
    m.var_input = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    m.feed = pyo.Var(m.t)
    m.var_input[m.feed] = {0: 0, 3: 2, 4.5: 0}


def _held_param(m):
    m.t.update([3, 4.5])
    m.feed = pyo.Param(m.t, initialize={3: 2}, default=0, mutable=True)


@pytest.mark.filterwarnings("ignore:The model gives feed")
@pytest.mark.parametrize(
    "declare",
    [
        lambda m: m.add_component("feed", pyo.Param(m.t, initialize=_pulse)),
        lambda m: m.add_component("feed", pyo.Param(m.t, default=_pulse, mutable=True)),
        lambda m: m.add_component("feed", pyo.Var(m.t, initialize=_pulse)) or m.feed.fix(),
        _simulator_input,
        _held_param,
    ],
)
def test_pulse_that_the_model_itself_gives(mesh, declare):
    m = ode(None, {"x": 1.0}, {"k": 0.5})
    declare(m)
    add_balances(m, lambda m, t: [-m.k * m.x[t] + m.feed[t]], ["x"])
    expected = integrated(lambda t, x, inside: -x / 2 + _pulse(m, inside), breaks=[3, 4.5])
    assert simulated(m, mesh=mesh) == close(expected)


def test_values_that_would_last_an_instant_are_refused():
    m = ode(None, {"x": 1.0}, {"k": 0.5})
    m.feed = pyo.Param(m.t, initialize={10: 2}, default=0)
    add_balances(m, lambda m, t: [-m.k * m.x[t] + m.feed[t]], ["x"])
    with pytest.raises(pi.ModelError, match="at time 10 alone"):
        simulated(m)


@pytest.mark.parametrize("name", ["frozen", "live", "x[0]"])
def test_input_that_reaches_no_equation_is_said(mesh, name):
    constants = {"k": 0.5, "frozen": 1.0, "live": 1.0}
    m = ode(lambda m, t: [-m.k * m.live * pyo.value(m.frozen) * m.x[t]], {"x": 1.0}, constants)
    data = pd.DataFrame({"time": [1, 2], "x": [0.6, 0.4], "u": 2.0})
    fit = pi.estimate(pi.Problem(m, data, [m.k], {"x": m.x}, {"u": name}, "time", mesh=mesh))
    assert ("No output depends on the input 'u'" in fit.summary()) == (name == "frozen")
