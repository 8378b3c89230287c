"""Every kind of Pyomo expression is translated, or named as unsupported."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import LinearExpression, MaxExpression, MinExpression
from pyomo.gdp import Disjunction

import pyomo_ident as pi
from support.models import regression, series_model, series_problem

UNARY = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh ceil floor"
FORMULAS = {name: (lambda m, f=name: getattr(pyo, f)(m.a * m.x)) for name in UNARY.split()} | {
    "acosh": lambda m: pyo.acosh(1 + m.a * m.x),
    "abs": lambda m: abs(m.a * m.x - 0.3),
    "powers": lambda m: m.a**m.x + m.x**m.a + 2**m.a + m.a**-1.5 + (-m.a) ** 3,
    "quotient": lambda m: -m.a / (m.x - m.a**2) / 3,
    "linear": lambda m: LinearExpression(constant=1, linear_coefs=[m.x], linear_vars=[m.a]),
    "if": lambda m: pyo.Expr_if(m.a * m.x <= 0.3, m.a**2, pyo.log(m.a * m.x)),
    "range": lambda m: pyo.Expr_if(pyo.inequality(0.3, m.x, 0.6, strict=True), m.a, -m.a),
    "equal": lambda m: pyo.Expr_if(m.x == 0.5, m.a, 2 * m.a),
    "extremes": lambda m: MaxExpression((m.a * m.x, 0.3)) + MinExpression((m.a, m.x, 0.8)),
    "units": lambda m: pyo.units.convert(m.a * pyo.units.km, pyo.units.m) * m.x,
    "numpy": lambda m: np.float32(2) * m.a + np.int64(3) * m.x * m.a,
}


@pytest.mark.parametrize("name", FORMULAS)
def test_value_and_slope_match_pyomo(name):
    m = pyo.ConcreteModel()
    m.a, m.x = pyo.Var(), pyo.Param(mutable=True, initialize=1.0)
    expression, xs = FORMULAS[name](m), [0.2, 0.5, 0.9]

    def values(a):
        m.a.value = a
        return np.array([m.x.set_value(x) or pyo.value(expression) for x in xs])

    problem = regression(FORMULAS[name], {"x": xs, "y": 0.0}, {"a": 0.7})
    assert pi.simulate(problem)["y"].to_numpy() == pytest.approx(values(0.7), rel=1e-12)
    slope = (values(0.7 + 1e-6) - values(0.7 - 1e-6)) / 2e-6
    assert pi.sensitivity(problem, "none").matrix["a"].to_numpy() == pytest.approx(slope, rel=1e-6)


def test_power_of_zero_has_derivatives():
    x = np.array([0, 1, 2, 4.0])
    fit = pi.estimate(
        regression(lambda m: m.a * m.x**m.n, {"x": x, "y": 2 * x**0.7}, {"a": 1, "n": 1})
    )
    assert fit.values.to_numpy() == pytest.approx([2, 0.7])


def test_very_long_sum():
    def formula(m):
        total = 0
        for number in range(3000):
            total = m.a * m.x / 3000 + (total if number else 0)
        return total

    found = pi.simulate(regression(formula, {"x": [2.0], "y": 0.0}, {"a": 0.7}))
    assert found["y"][0] == pytest.approx(1.4)


def test_a_faulty_external_function_is_named_with_its_place():
    def formula(m):
        m.steam = pyo.ExternalFunction(lambda value, other: value**2)
        return m.steam(m.a) * m.x

    problem = regression(formula, {"x": [1.0], "y": 0.0}, {"a": 0.7}, implicit=True)
    with pytest.raises(
        pi.ModelError, match=r"definition is not supported.*external function steam"
    ):
        pi.simulate(problem)


def steady():
    m = pyo.ConcreteModel()
    m.k, m.y, m.z = pyo.Var(initialize=1.0), pyo.Var(), pyo.Var()
    m.first = pyo.Constraint(expr=m.y == m.k * m.z)
    m.second = pyo.Constraint(expr=m.z == 2)
    return m


def run(m):
    return pi.simulate(pi.Problem(m, pd.DataFrame({"y": [1.0]}), [m.k], {"y": m.y}))["y"][0]


def test_discrete_choices_are_refused():
    m = steady()
    m.z.domain = pyo.Integers
    with pytest.raises(pi.ModelError, match="z is discrete"):
        run(m)
    m = steady()
    m.choice = Disjunction(expr=[[m.z <= 1], [m.z >= 2]])
    with pytest.raises(pi.ModelError, match="choice"):
        run(m)


def test_objectives_and_unrelated_variables_are_ignored():
    m = steady()
    m.spare = pyo.Var()
    m.cost = pyo.Objective(expr=m.spare**2 - m.y)
    assert run(m) == pytest.approx(2)


def test_one_variable_fixed_too_many():
    m = steady()
    m.z.fix(3)
    with pytest.raises(pi.ModelError, match=r"1 equation too many.*second.*Unfix one of z"):
        run(m)


def test_one_variable_fixed_too_few():
    m = steady()
    m.second.deactivate()
    with pytest.raises(pi.ModelError, match=r"1 degree of freedom.*first.*(y, z|z, y)"):
        run(m)


@pytest.mark.parametrize("route", ["auto", "general"])
def test_missing_initial_condition(route):
    m = series_model()
    m.B[0].unfix()
    with pytest.raises(pi.ModelError, match=r"1 degree of freedom.*B\[0"):
        pi.simulate(series_problem(model=m, mesh=pi.Mesh(route=route)))


def test_initial_condition_given_twice():
    m = series_model()
    m.again = pyo.Constraint(expr=m.B[0] == 0.1)
    with pytest.raises(pi.ModelError, match=r"too many.*again.*B\[0"):
        pi.simulate(series_problem(model=m))


def test_state_fixed_at_the_end_too():
    m = series_model()
    m.B[10].fix(0.1)
    with pytest.raises(pi.ModelError, match=r"too many.*B\[10"):
        pi.simulate(series_problem(model=m))


def test_root_within_the_bounds_is_chosen():
    m = steady()
    m.second.set_value((m.z - 3) * (m.z + 0.1) == 0)
    m.z.setlb(0)
    m.z.value = 0.5
    assert run(m) == pytest.approx(3)


def test_huge_mesh_is_refused_at_once():
    with pytest.raises(pi.OptionError, match="limit"):
        pi.simulate(series_problem(mesh=pi.Mesh(elements=10**9)))
