"""The bounds of variables follow their Params, inputs and indices."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ident as pi

TIMES = np.array([1.0, 2, 3, 4])


def filling(bounds=None):
    """A tank whose level is k * flow * t."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.k, m.flow = (pyo.Param(initialize=0.1, mutable=True) for _ in range(2))
    m.level = pyo.Var(m.t, bounds=bounds and bounds(m))
    m.rise = DerivativeVar(m.level)
    m.level[0].fix(0)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.k * m.flow)
    return m


def fitted(m, mesh):
    data = pd.DataFrame({"time": TIMES, "level": 6 * TIMES, "flow": 3.0})
    outputs = {"level": pi.Output(m.level, 0.1)}
    return pi.estimate(pi.Problem(m, data, [m.k], outputs, {"flow": m.flow}, "time", mesh=mesh))


@pytest.mark.parametrize(
    ("bounds", "k"),
    [
        (lambda m: (0, 10 * m.flow), 2.0),
        (lambda m: (0, 6 * m.flow), 1.5),
        (lambda m: (0, 12 + 4 * m.k), 1.5),
        (lambda m: lambda m, t: (None, 13 if t <= 2 else 25), 2.0),
        (lambda m: lambda m, t: (None, 9 if t <= 2 else 25), 1.5),
        (lambda m: lambda m, t: (None, 2 + 4 * t), 1.5),
        (lambda m: lambda m, t: (2.5 * m.flow * t - 1e-9, None), 2.5),
    ],
)
def test_bound_that_moves(mesh, bounds, k):
    fit = fitted(filling(bounds), mesh)
    assert fit.converged
    assert fit.values["k"] == pytest.approx(k, rel=1e-4)
    assert ("bound of level" in fit.summary()) == (k != 2)


def test_bound_that_was_set_afterwards_holds_between_the_points(mesh):
    m = filling()
    m.hump = pyo.Var(m.t)
    m.shape = pyo.Constraint(m.t, rule=lambda m, t: m.hump[t] == m.level[t] * (4 - t))
    m.hump.setub(18)
    data = pd.DataFrame({"time": TIMES, "hump": 6 * TIMES * (4 - TIMES), "flow": 3.0})
    problem = pi.Problem(m, data, [m.k], {"hump": m.hump}, {"flow": m.flow}, "time", mesh=mesh)
    assert pi.estimate(problem).values["k"] == pytest.approx(1.5, rel=1e-4)


@pytest.mark.parametrize(("ceiling", "k"), [(lambda m: m.flow, 2.0), (lambda m: m.flow / 2, 1.5)])
def test_parameters_own_bound_follows_an_input(mesh, ceiling, k):
    m = filling()
    m.del_component(m.k)
    m.k = pyo.Var(bounds=(0, ceiling(m)), initialize=0.01)
    m.del_component(m.balance)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.k * m.flow)
    fit = fitted(m, mesh)
    assert fit.converged and fit.values["k"] == pytest.approx(k, rel=1e-4)


def test_bound_at_the_end_alone():
    m = filling()
    m.level[4].setub(18)
    assert fitted(m, None).values["k"] == pytest.approx(1.5, rel=1e-4)


def test_bound_from_an_input_chooses_the_root_of_each_operating_point():
    m = pyo.ConcreteModel()
    m.k, m.u = pyo.Param(initialize=1.0, mutable=True), pyo.Param(initialize=0.0, mutable=True)
    m.y = pyo.Var(bounds=(m.u, None), initialize=0)
    m.law = pyo.Constraint(expr=(m.y - m.u) ** 2 == m.k)
    data = pd.DataFrame({"u": [-5.0, 3, 7], "y": 0.0})
    found = pi.simulate(pi.Problem(m, data, [m.k], {"y": m.y}, {"u": m.u}))
    assert found["y"].to_numpy() == pytest.approx(data.u + 1)
