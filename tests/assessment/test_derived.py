"""Derived quantities and the Arrhenius reference temperature, against fits of the other form."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi
from support import lines
from support.models import regression

X = np.linspace(0, 4, 12)
DATA = lines.noisy(X)
LINE = {"x": X, "y": DATA.u}
R = 8.314462618


def assert_is_parameter(row, fit, name):
    expected = [fit.values[name], fit.std_errors[name], *fit.intervals().loc[name]]
    assert row.to_numpy() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("log", [False, True])
def test_ratio_has_the_interval_of_the_same_model_written_with_it(log):
    m = lines.build()
    m.ratio = pyo.Expression(expr=m.a / m.b)
    fit = pi.estimate(pi.Problem(m, DATA, ["a", "b"], {"u": "u"}, {"x": "x"}))
    forms = {"name": "ratio", "own": m.ratio, "new": m.a / m.b, "python": lambda p: p.a / p.b}
    found = pi.derive(fit, forms, log=log)
    starts = {"r": {"start": 1, "log": log}, "b": 1}
    direct = pi.estimate(regression(lambda m: m.b * (m.r + m.x), LINE, starts))
    for label in forms:
        assert_is_parameter(found.table.loc[label], direct, "r")
    assert found.covariance.to_numpy() == pytest.approx(direct.std_errors["r"] ** 2)
    assert (m.a.value, pyo.value(m.ratio)) == (1.5, 1.0)
    assert not found.warnings


def test_only_the_determined_combination_of_a_tie_has_an_interval():
    starts = {"a": 1, "b": 3, "c": 1, "idle": 1}
    fit = pi.estimate(regression(lambda m: m.c + m.a * m.b * m.x, LINE, starts))
    forms = {"product": lambda p: p.a * p.b, "sum": lambda p: p.a + p.b, "idle": "idle"}
    found = pi.derive(fit, forms)
    assert_is_parameter(found.table.loc["product"], pi.estimate(lines.problem(DATA, u=None)), "b")
    assert found.table.loc["sum"].tolist()[1:] == [np.inf, -np.inf, np.inf]
    assert found.warnings == ["The data do not determine sum, idle."]


def test_parameter_at_a_bound_is_said():
    fit = pi.estimate(lines.problem(DATA, ["a", pi.Parameter("b", bounds=(0, 1.8))], u=0.1))
    found = pi.derive(fit, {"b": "b", "sum": lambda p: p.a + p.b})
    assert found.table["std_error"].tolist() == pytest.approx(
        [np.nan, fit.std_errors["a"]], nan_ok=True
    )
    assert "at its bound as exact" in found.summary()


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        ("u", "holds x, which is an input"),
        ("aa", "Did you mean 'a'"),
        (lambda p: p["aa"], "Did you mean 'a'"),
        (lambda p: np.log(-p.a), "not finite"),
        (lambda p: [1, 2], "gives no number"),
        (3, "must be one Pyomo expression"),
    ],
)
def test_bad_quantities(quantity, message):
    with pytest.raises(pi.IdentError, match=message):
        pi.derive(pi.estimate(lines.problem(DATA, u=0.1)), {"q": quantity})


def rates(formula, starts, temperatures=None):
    t = np.linspace(300, 360, 13) if temperatures is None else temperatures
    y = 2e6 * np.exp(-5e4 / R / t) + np.random.default_rng(0).normal(0, 0.002, len(t))
    return pi.estimate(regression(formula, {"T": t, "y": y}, starts, 0.002))


def around(reference):
    starts = {"k": {"start": 0.05, "log": True}, "E": 4e4}
    return rates(lambda m: m.k * pyo.exp(-m.E / R * (1 / m.T - 1 / reference)), starts)


def plain(temperatures=None):
    starts = {"E": 4.5e4, "A": {"start": 1e6, "log": True}}
    return rates(lambda m: m.A * pyo.exp(-m.E / R / m.T), starts, temperatures)


def test_reference_temperature_removes_the_correlation():
    fit = plain()
    found = pi.arrhenius(fit, "A", "E")
    again = around(found.temperature)
    assert found.correlation == pytest.approx(fit.correlation.loc["A", "E"])
    assert found.correlation > 0.999
    assert again.correlation.loc["k", "E"] == pytest.approx(0, abs=1e-6)
    assert_is_parameter(found.table.loc["k_ref"], again, "k")
    assert_is_parameter(found.table.loc["E"], again, "E")

    logged = rates(lambda m: pyo.exp(m.a - m.B / m.T), {"a": 14, "B": 6000})
    others = [
        pi.arrhenius(around(298.15), "k", "E", reference=298.15),
        pi.arrhenius(logged, "a", "B", gas_constant=1, log_factor=True),
    ]
    for other in others:
        assert other.temperature == pytest.approx(found.temperature)
        assert_is_parameter(other.table.loc["k_ref"], again, "k")


def test_data_at_one_temperature_determine_the_rate_there():
    found = pi.arrhenius(plain(np.full(9, 340.0)), "A", "E")
    assert found.temperature == pytest.approx(340)
    assert found.table["std_error"].tolist() == pytest.approx([0.002 / 3, np.inf])


def test_bad_arrhenius_terms():
    problem = lines.problem(DATA, u=0.1)
    with pytest.raises(pi.DataError, match="No temperature"):
        pi.arrhenius(pi.estimate(problem), "a", "b")
    with pytest.raises(pi.OptionError, match="b is fixed"):
        pi.arrhenius(pi.estimate(problem, "a"), "a", "b")
    with pytest.raises(pi.OptionError, match="Expected a Fit"):
        pi.arrhenius(problem, "a", "b")
