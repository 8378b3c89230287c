"""A grid in space that the model came with is checked, or said to be unchecked."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, Integral

import pyomo_ident as pi
from support.transport import body, cooling, solved

Skip = pyo.Constraint.Skip


def discretised(m, method="finite_difference", **options):
    pyo.TransformationFactory(f"dae.{method}").apply_to(m, wrt=m.x, **options)
    return m


def held_fit(m, output, exact, **columns):
    """Return the fit in which nothing moves, so that its residuals are the grid's true error."""
    data = pd.DataFrame({"y": exact, **columns})
    time = "time" if columns else None
    return pi.estimate(pi.Problem(m, data, [m.k], {"y": pi.Output(output, 1e-3)}, time=time), [])


def tube(inlet=0):
    m = body()
    m.del_component(m.uxx)
    m.balance = pyo.Constraint(
        m.x, rule=lambda m, x: Skip if x == inlet else (1 - 2 * inlet) * m.ux[x] == -m.k * m.u[x]
    )
    m.u[inlet].fix(1)
    return m


@pytest.mark.parametrize(
    ("inlet", "method", "options"),
    [
        (0, "finite_difference", {"nfe": 20}),
        (1, "finite_difference", {"nfe": 20, "scheme": "FORWARD"}),
        (0, "collocation", {"nfe": 2, "ncp": 2}),
    ],
)
def test_error_of_a_plug_flow_grid_is_measured(inlet, method, options):
    m = discretised(tube(inlet), method, **options)
    fit = held_fit(m, m.u[1 - inlet], [np.exp(-1)])
    assert fit.mesh_error == pytest.approx(abs(fit.residuals.iloc[0]) / 1e-3, rel=0.1)
    assert "too coarse" in fit.summary()


def test_fine_grid_passes():
    m = discretised(tube(), "collocation", nfe=10, ncp=3)
    fit = held_fit(m, m.u[1], [np.exp(-1)])
    assert 0 < fit.mesh_error < 1e-3 and not fit.warnings


def slab():
    m = body(end=1)
    m.balance = pyo.Constraint(
        m.x, m.t, rule=lambda m, x, t: Skip if x in (0, 1) else m.ut[x, t] == m.k * m.uxx[x, t]
    )
    m.start = pyo.Constraint(m.x, rule=lambda m, x: Skip if x in (0, 1) else m.u[x, 0] == 1)
    m.u[0, :].fix(0)
    m.u[1, :].fix(0)
    m.mean = Integral(m.x, m.t, wrt=m.x, rule=lambda m, x, t: m.u[x, t])
    return m


def test_error_of_a_method_of_lines_is_measured():
    m, times = discretised(slab(), nfe=10, scheme="CENTRAL"), np.array([0.05, 0.2])
    fit = held_fit(m, m.mean, cooling(0, np.inf, 4 * times)[:, 2], time=times)
    assert fit.route == "stencil"
    assert fit.mesh_error == pytest.approx(fit.residuals.abs().max() / 1e-3, rel=0.05)


def test_collocated_second_derivative_is_named():
    m = discretised(slab(), "collocation", nfe=4, ncp=3)
    with pytest.warns(pi.IdentWarning) as said:
        solved(m, [m.mean], times=[0.01])
    assert "uxx is a second derivative" in str(said[0].message)


def test_grid_that_the_rules_cannot_refine_is_unchecked():
    m = discretised(tube(), nfe=4)
    m.del_component(m.balance)
    m.balance = pyo.ConstraintList()
    for x in list(m.x)[1:]:
        m.balance.add(m.ux[x] == -m.k * m.u[x])
    fit = held_fit(m, m.u[1], [1.25**-4])
    assert np.isnan(fit.mesh_error) and "could not be checked" in fit.summary()


@pytest.mark.parametrize("output", ["outlet", "area"])
def test_differences_and_tables_by_hand_are_kept_and_unchecked(output):
    m = pyo.ConcreteModel()
    m.x, m.k = ContinuousSet(initialize=[0, 1, 2]), pyo.Param(initialize=1.0, mutable=True)
    if output == "area":
        m.height = pyo.Param(m.x, initialize={0: 0, 1: 0.25, 2: 0})
        m.y = Integral(m.x, rule=lambda m, x: m.k * m.height[x])
    else:
        m.u = pyo.Var(m.x)
        m.step = pyo.Constraint(
            m.x, rule=lambda m, x: m.u[x] == (m.u[m.x.prev(x)] / (1 + m.k) if x else 1)
        )
        m.y = pyo.Expression(expr=m.u[2])
    fit = held_fit(m, m.y, [0.25])
    assert fit.objective < 1e-20 and np.isnan(fit.mesh_error)


def test_indexed_integral_in_an_equation_follows_the_users_grid():
    m = tube()
    m.moments, m.total = Integral(m.x, [0], wrt=m.x, rule=lambda m, x, _: m.u[x]), pyo.Var()
    m.tie = pyo.Constraint(expr=m.total == m.moments[0])
    fit = held_fit(discretised(m, "collocation", nfe=20, ncp=3), m.total, [1 - np.exp(-1)])
    assert abs(fit.residuals.iloc[0]) < 1e-4
