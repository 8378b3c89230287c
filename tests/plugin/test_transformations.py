import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi

X = np.arange(1.0, 7)
Y = 2 * X + 0.5 * X**2 + 1 + 0.1 * np.cos(3 * X)


def polynomial():
    """y = a + k[1] x + unit.c x^2 + k[2] x^3, with Params and a Var."""
    m = pyo.ConcreteModel()
    m.a = pyo.Var(initialize=1.0)
    m.k = pyo.Param([1, 2], initialize={1: 1.0, 2: 0.0}, mutable=True)
    m.unit = pyo.Block()
    m.unit.c = pyo.Param(initialize=1.0, mutable=True, within=pyo.PositiveReals)
    m.x = pyo.Param(initialize=1.0, mutable=True)
    m.y = pyo.Expression(expr=formula(m, m.x))
    return m


def formula(m, x):
    return m.a + m.k[1] * x + m.unit.c * x**2 + m.k[2] * x**3


@pytest.fixture(scope="module")
def fit():
    data = pd.DataFrame({"x": X, "y": Y})
    problem = pi.Problem(polynomial(), data, ["a", "k", "unit.c"], {"y": "y"}, {"x": "x"})
    return pi.estimate(problem, ["k[1]", "unit.c"])


def test_estimates_are_written_and_fixed(fit):
    m = polynomial()
    copy = pyo.TransformationFactory("ident.write_estimates").create_using(m, fit=fit)
    assert (copy.unit.c.value, copy.a.fixed) == (fit.values["unit.c"], True)
    assert (m.unit.c.value, m.a.fixed) == (1, False)
    pyo.TransformationFactory("ident.write_estimates").apply_to(m, fit=fit, fix=False)
    assert (m.k[1].value, m.a.fixed) == (fit.values["k[1]"], False)


@pytest.mark.parametrize("in_place", [True, False])
def test_a_freed_subset_gives_the_same_fit_in_plain_pyomo(fit, in_place):
    m = polynomial()
    m.error = pyo.Var(range(6))
    m.term = pyo.Expression(range(6), rule=lambda m, i: formula(m, X[i]))
    m.define = pyo.Constraint(range(6), rule=lambda m, i: m.error[i] == m.term[i] - Y[i])
    m.cost = pyo.Objective(expr=sum(each**2 for each in m.error.values()))
    transformation = pyo.TransformationFactory("ident.free_subset")
    if in_place:
        transformation.apply_to(m, subset=fit)
    else:
        original, m = (
            m,
            transformation.create_using(m, subset=[m.k[1], m.unit.c], parameters=fit.problem),
        )
        assert original.k.ctype is pyo.Param
    assert [each.fixed for each in (m.a, m.k[1], m.k[2], m.unit.c)] == [True, False, True, False]
    assert m.unit.c.lb == 0
    pyo.SolverFactory("ident_ipopt").solve(m)
    exact = np.linalg.lstsq(np.c_[X, X**2], Y - 1)[0]
    assert [m.k[1].value, m.unit.c.value] == pytest.approx(exact)
    assert m.y() == pytest.approx(1 + exact.sum())


def test_a_selection_is_a_subset(fit):
    m, selection = polynomial(), pi.select(pi.sensitivity(fit), 1, include=["a"])
    m.a.fix()
    free = pyo.TransformationFactory("ident.free_subset")
    free.apply_to(m, subset=selection, parameters=["a", "k", "unit.c"])
    assert (m.a.fixed, m.k.ctype) == (False, pyo.Param)


def test_mistakes_leave_the_model_as_it_was(fit):
    m, free = polynomial(), pyo.TransformationFactory("ident.free_subset")
    m.z = pyo.Var(bounds=(0, 2 * m.unit.c))
    with pytest.raises(pi.ModelError, match="in a bound of z"):
        free.apply_to(m, subset=fit)
    with pytest.raises(pi.OptionError, match="does not list"):
        free.apply_to(m, subset=["k"], parameters=["a"])
    with pytest.raises(pi.OptionError, match="parameters="):
        free.apply_to(m, subset=["k"])
    with pytest.raises(pi.OptionError, match="result of estimate"):
        pyo.TransformationFactory("ident.write_estimates").apply_to(m)
    assert (m.a.fixed, m.k.ctype) == (False, pyo.Param)
