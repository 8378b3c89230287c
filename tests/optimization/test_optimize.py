"""`optimize` against closed forms, and against fitting and optimising again with SciPy."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import curve_fit, minimize
from scipy.stats import norm

import pyomo_ident as pi
from support.models import regression, series_model, series_problem

X = np.linspace(1, 4, 8)
Y = 6 * X - X**2 + 1 + 0.05 * np.cos(5 * X)


def parabola(m):
    return m.a * m.x - m.b * m.x**2 + m.c


def fitted(subset=("a", "b"), sigma=0.05, **starts):
    starts = {"a": 5.0, "b": 1.2, "c": 1.0} | starts
    return pi.estimate(regression(parabola, {"x": X, "y": Y}, starts, sigma), subset)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def plant(sense=pyo.maximize, factor=1.0):
    m = pyo.ConcreteModel()
    for name in "abc":
        m.add_component(name, pyo.Param(initialize=0.0, mutable=True))
    m.x, m.y = pyo.Var(bounds=(0, 10)), pyo.Var()
    m.response = pyo.Constraint(expr=m.y == parabola(m))
    m.cost = pyo.Objective(expr=-int(sense) * factor * m.y, sense=sense)
    return m


def propagated(quantities, fixed_sd):
    """Standard errors by differences in each measurement and in c, with SciPy's fit between."""

    def from_data(errors):
        c, y = 1 + fixed_sd * errors[0], Y + 0.05 * errors[1:]
        a, b = curve_fit(lambda x, a, b: a * x - b * x**2 + c, X, y, [6, 1], xtol=1e-14)[0]
        return np.array(quantities(a, b, c))

    steps = 1e-2 * np.eye(1 + len(X))
    slopes = [(from_data(step) - from_data(-step)) / 2e-2 for step in steps]
    return from_data(0 * steps[0]), np.linalg.norm(slopes, axis=0)


@pytest.mark.parametrize("factor", [1, 1e-7, 1e7])
@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_a_free_optimum(fit, sense, factor):
    m = plant(sense, factor)
    best = pi.optimize(fit, m, [m.x], fixed_sd={"c": 0.3})
    values, errors = propagated(lambda a, b, c: [a**2 / (4 * b) + c, a / (2 * b)], 0.3)
    assert best.converged
    assert [-int(sense) * best.cost / factor, best.decisions.value["x"]] == pytest.approx(values)
    found = [best.cost_std_error / factor, best.decisions.std_error["x"]]
    assert found == pytest.approx(errors, rel=1e-4)
    assert np.linalg.norm(best.sources) == pytest.approx(best.cost_std_error)
    assert best.gradient["c"] == pytest.approx(-int(sense) * factor)
    assert not best.constraints.active.any()
    assert not best.warnings
    assert (m.x.value, m.a.value) == (None, 0)
    best.apply(m)
    assert [m.cost(), m.a.value] == pytest.approx([best.cost, fit.values["a"]])


def test_an_active_constraint_that_holds_a_parameter(fit):
    m = plant()
    m.duty = pyo.Constraint(expr=m.b * m.x <= 2.9 * m.c)
    m.least = pyo.Constraint(expr=m.y >= 9.95)
    best = pi.optimize(fit, m, "x", fixed_sd={"c": 0.02})
    held = best.decisions.value["x"]

    def exact(a, b, c):
        x = 2.9 * c / b
        y = a * x - b * x**2 + c
        return [y, x, (a - 2 * b * x) / b, 2.9 * c - b * held, a * held - b * held**2 + c]

    (y, x, multiplier, *_), errors = propagated(exact, 0.02)
    duty, least = best.constraints.loc["duty"], best.constraints.loc["least"]
    assert (duty.active, least.active) == (True, False)
    assert [best.cost, held, duty.multiplier, least.slack] == pytest.approx(
        [y, x, multiplier, y - 9.95]
    )
    found = [best.cost_std_error, best.decisions.std_error["x"], duty.std_error]
    assert [*found, duty.held_std_error, best.held_cost_std_error] == pytest.approx(
        errors, rel=1e-4
    )
    assert duty.switch_probability == pytest.approx(norm.cdf(-multiplier / errors[2]), rel=1e-3)
    assert least.std_error == pytest.approx(errors[0], rel=1e-4)


def test_samples_agree_with_the_linear_errors(fit):
    m = plant()
    m.x.setub(3.015)
    best = pi.optimize(fit, m, "x", samples=150, seed=1)
    a, b, c = best.sampled_parameters.to_numpy().T
    x = np.minimum(a / (2 * b), 3.015)
    assert best.samples.to_numpy() == pytest.approx(np.c_[a * x - b * x**2 + c, x], rel=1e-5)
    assert best.samples.cost.std() == pytest.approx(best.cost_std_error, rel=0.15)
    top = best.constraints.loc["the upper bound of x"]
    assert top.sampled_switches == pytest.approx(np.mean(x == 3.015), abs=0.01)
    assert 0.05 < top.switch_probability == pytest.approx(top.sampled_switches, abs=0.07)
    assert "the upper bound of x is active is in doubt" in best.summary().replace("\n", " ")


@pytest.mark.slow
def test_two_workers_give_the_same_samples(fit):
    one, two = (pi.optimize(fit, plant(), samples=4, seed=3, workers=n).samples for n in (1, 2))
    pd.testing.assert_frame_equal(one, two)


@pytest.mark.parametrize("seed", range(4))
def test_random_programs_against_slsqp(fit, seed):
    rng = np.random.default_rng(seed)
    targets, rows = rng.normal(size=(4, 3)) / 3, rng.normal(size=(3, 4))

    def cost(x, p):
        return sum((x[i] - sum(targets[i] * p)) ** 2 + 0.1 * x[i] ** 4 for i in range(4))

    def slacks(x, p):
        return [p[j] / 6 - sum(rows[j] * x) - 0.2 * x[j] ** 2 for j in range(3)]

    m = plant()
    m.cost.deactivate()
    m.response.deactivate()
    m.z = pyo.Var(range(4), bounds=(-1, 1), initialize=0)
    z, p = np.array(list(m.z.values()), object), np.array([m.a, m.b, m.c], object)
    m.total = pyo.Objective(expr=cost(z, p))
    m.limits = pyo.Constraint(range(3), rule=lambda m, j: slacks(z, p)[j] >= 0)
    best = pi.optimize(fit, m, m.z)

    def again(*p):
        limits = {"type": "ineq", "fun": slacks, "args": (p,)}
        how = {"bounds": [(-1, 1)] * 4, "constraints": limits, "jac": "3-point", "tol": 1e-15}
        found = minimize(cost, np.zeros(4), (p,), "SLSQP", **how)
        return [found.fun, *found.x]

    values, errors = propagated(again, 0.1)
    assert [best.cost, *best.decisions.value] == pytest.approx(values, abs=1e-6)
    assert [best.cost_std_error, *best.decisions.std_error] == pytest.approx(
        errors, rel=0.01, abs=1e-5
    )


def test_where_fixed_deviations_come_from(fit):
    assert pi.optimize(fit, plant()).fixed_sd.to_dict() == {"c": 0.1}
    assert "10% of their values: c" in pi.optimize(fit, plant()).warnings[0]
    assert pi.optimize(fitted(c={"start": 1, "prior": (1, 0.4)}), plant()).fixed_sd["c"] == 0.4
    assert "taken as exact: c" in pi.optimize(fitted(c=0.0), plant()).warnings[0]
    m = plant()
    m.price = pyo.Param(initialize=2.0, mutable=True)
    m.cost.expr = m.price * m.y
    best = pi.optimize(fit, m, fixed_sd={"price": 0.5}, fixed_relative_sd=0)
    assert best.sources[["price", "c"]].tolist() == pytest.approx([0.5 * best.cost / 2, 0])


def test_ties_matter_only_if_the_optimum_depends_on_them():
    starts = {"a": 3.0, "b": 1.0, "c": 3.0}
    problem = regression(lambda m: (m.a + m.c) * m.x - m.b * m.x**2, {"x": X, "y": Y}, starts, 0.05)
    m = plant()
    best = pi.optimize(pi.estimate(problem), m, "x")
    assert np.isinf([best.cost_std_error, best.decisions.std_error["x"]]).all()
    assert "do not determine" in best.warnings[0]
    m.response.set_value(m.y == (m.a + m.c) * m.x - m.b * m.x**2)
    tied = pi.optimize(pi.estimate(problem), m, "x")
    fixed = pi.optimize(pi.estimate(problem, ["a", "b"]), m, "x")
    assert tied.cost_std_error == pytest.approx(fixed.cost_std_error)
    assert fixed.sources["c"] == pytest.approx(0, abs=1e-9)


def test_the_best_time_to_stop_a_batch():
    fit = pi.estimate(series_problem())
    m = series_model()
    with pytest.raises(pi.ModelError, match="t is not discretised"):
        pi.optimize(fit, m)
    m.length = pyo.Var(bounds=(0.1, 20), initialize=1)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
    for (number, t), balance in m.balance.items():
        rates = [-m.k1 * m.A[t], m.k1 * m.A[t] - m.k2 * m.B[t]]
        balance.set_value([m.dA, m.dB][number][t] == m.length / 10 * rates[number])
    m.product = pyo.Objective(expr=m.B[10], sense=pyo.maximize)
    best, (k1, k2) = pi.optimize(fit, m, m.length), fit.values
    length = np.log(k1 / k2) / (k1 - k2)
    slopes = np.array([1 / k1 - length, length - 1 / k2]) / (k1 - k2)
    exact = [length, np.sqrt(slopes @ fit.covariance @ slopes)]
    assert best.decisions.loc["length"].tolist() == pytest.approx(exact, rel=1e-4)


def test_what_has_no_error_says_so(fit):
    m = plant()
    m.impossible = pyo.Constraint(expr=m.y >= 100)
    best = pi.optimize(fit, m, samples=3)
    assert "DID NOT CONVERGE" in best.summary()
    assert np.isnan(best.cost_std_error)
    m = plant()
    m.spare = pyo.Var()
    m.cost.expr = m.y - (m.spare - m.b) ** 2
    m.low = pyo.Constraint(expr=m.spare + m.y >= 0)
    assert np.isnan(pi.optimize(fit, m, "x").constraints.held_std_error["low"])
    m.other = pyo.Var()
    m.cost.expr = m.y - (m.spare + m.other - m.b) ** 2
    best = pi.optimize(fit, m, ["x", "spare"])
    assert best.decisions.std_error.isna().tolist() == [False, True]
    assert "not unique" in best.warnings[0]


def test_mistakes(fit):
    def refused(words, m=None, *arguments, **keywords):
        with pytest.raises(pi.IdentError, match=words):
            pi.optimize(fit, plant() if m is None else m, *arguments, **keywords)

    refused("none of the fit's parameters", pyo.ConcreteModel())
    refused("must be a Var", None, "a")
    refused("no component 'xx'", None, "xx")
    refused("a was estimated", fixed_sd={"a": 1})
    refused("at least 0", fixed_sd={"c": -1})
    refused("fixed_relative_sd", fixed_sd=0.1)
    m = plant()
    m.x.setub(5 * m.b)
    refused("in a bound of x", m)
    m = plant()
    m.cost.deactivate()
    refused("no active Objective", m)
