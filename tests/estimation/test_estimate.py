"""Single fits against closed forms and SciPy, on the inputs that break other tools."""

import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import pyomo_ident as pi
from support.models import (
    ode,
    regression,
    series_data,
    series_exact,
    series_model,
    series_problem,
)

X = np.linspace(0, 4, 9)
LINE = 1 + 2 * X + np.random.default_rng(1).normal(0, 0.1, len(X))
DESIGN = np.column_stack([np.ones_like(X), X])


@pytest.fixture(params=["cyipopt", "casadi", "lm"])
def estimate(request, monkeypatch):
    """`estimate` by each way of solving."""
    if request.param == "casadi":
        monkeypatch.setitem(sys.modules, "cyipopt", None)
    elif request.param == "cyipopt":
        pytest.importorskip("cyipopt")

    def run(problem, subset=None):
        fit = pi.estimate(problem, subset, "lm" if request.param == "lm" else "ipopt")
        assert fit.converged
        assert request.param.replace("lm", "Levenberg") in fit.solver
        return fit

    return run


def line(sigma=None, y=LINE, **starts):
    return regression(lambda m: m.a + m.b * m.x, {"x": X, "y": y}, {"a": 0, "b": 1} | starts, sigma)


def by_scipy(data):
    def residuals(k):
        errors = (series_exact(data.time, *k)[["A", "B"]].to_numpy() - data[["A", "B"]]) / 0.01
        return errors.to_numpy()[errors.notna()]

    return optimize.least_squares(residuals, [1, 0.4], "3-point", xtol=1e-14, ftol=1e-14)


def assert_matches_scipy(fit, data):
    expected = by_scipy(data)
    assert fit.values.to_numpy() == pytest.approx(expected.x, rel=1e-5)
    assert fit.objective == pytest.approx(2 * expected.cost, rel=1e-4)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac)
    assert fit.covariance.to_numpy() == pytest.approx(covariance, rel=1e-3)
    assert fit.degrees_of_freedom == len(expected.fun) - 2
    assert fit.mesh_error < 2e-3


def test_line_with_estimated_variance(estimate):
    fit, expected = estimate(line()), stats.linregress(X, LINE)
    assert fit.values.to_numpy() == pytest.approx([expected.intercept, expected.slope], rel=1e-9)
    assert fit.std_errors.to_numpy() == pytest.approx([expected.intercept_stderr, expected.stderr])
    spread = stats.t.ppf(0.95, 7) * expected.stderr * np.array([-1, 1])
    assert fit.intervals(0.9).loc["b"].to_numpy() == pytest.approx(expected.slope + spread)
    assert fit.correlation.loc["a", "b"] == pytest.approx(-X.mean() / np.sqrt(np.mean(X**2)))
    assert fit.residuals.to_numpy() == pytest.approx(LINE - DESIGN @ fit.values)
    assert fit.objective == pytest.approx((fit.residuals**2).sum())
    assert not fit.warnings


def test_doubled_sigma_quarters_the_information():
    narrow, wide = pi.estimate(line(0.1)), pi.estimate(line(0.2))
    assert narrow.covariance.to_numpy() == pytest.approx(0.01 * np.linalg.inv(DESIGN.T @ DESIGN))
    assert wide.covariance.to_numpy() == pytest.approx(4 * narrow.covariance.to_numpy())
    assert wide.intervals().upper["b"] - wide.values["b"] == pytest.approx(
        1.959964 * wide.std_errors["b"]
    )
    first, second = (pi.sensitivity(fit).matrix for fit in (narrow, wide))
    assert (second.T @ second).to_numpy() == pytest.approx((first.T @ first).to_numpy() / 4)


def test_sigma_from_a_column():
    sigma = 0.05 + 0.1 * X
    data = {"x": X, "y": LINE, "sigma": sigma}
    fit = pi.estimate(regression(lambda m: m.a + m.b * m.x, data, {"a": 0, "b": 1}, "sigma"))
    values, covariance = np.polyfit(X, LINE, 1, w=1 / sigma, cov="unscaled")
    assert fit.values.to_numpy() == pytest.approx(values[::-1])
    assert fit.covariance.to_numpy() == pytest.approx(covariance[::-1, ::-1])


def test_sigma_for_only_some_outputs_is_said():
    outputs = {"A": pi.Output("A", 0.01), "B": "B"}
    fit = pi.estimate(pi.Problem(series_model(), series_data(), ["k1", "k2"], outputs, time="time"))
    assert "Only some outputs have a sigma" in fit.summary()
    assert 0.3 < fit.std_errors["k2"] / pi.estimate(series_problem()).std_errors["k2"] < 3


def test_sigma_that_is_too_small_is_said():
    assert "too large for 7 degrees of freedom" in pi.estimate(line(0.01)).summary()


def test_fixed_parameter_takes_no_degree_of_freedom(estimate):
    fit = estimate(line(a=1), ["b"])
    slope = X @ (LINE - 1) / (X @ X)
    assert fit.values.to_dict() == pytest.approx({"a": 1, "b": slope})
    assert (fit.estimated, fit.degrees_of_freedom) == (["b"], 8)
    assert fit.std_errors["b"] ** 2 == pytest.approx(
        np.sum((LINE - 1 - slope * X) ** 2) / 8 / (X @ X)
    )


@pytest.mark.parametrize("log", [False, True])
def test_parameter_at_its_bound(estimate, log):
    fit = estimate(line(b={"start": 1, "bounds": (0, 1.8), "log": log}))
    held = estimate(line(b=1.8), "a")
    assert fit.at_bound == ["b"]
    assert fit.values["b"] == pytest.approx(1.8, rel=1e-9)
    assert fit.values["b"] <= 1.8
    assert "b is at its upper bound" in fit.summary()
    assert fit.intervals().loc["b"].isna().all()
    assert fit.intervals().loc["a"].to_numpy() == pytest.approx(
        held.intervals().loc["a"].to_numpy()
    )


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_exact_data_and_an_estimate_of_zero(estimate, sigma):
    fit = estimate(line(sigma, y=X, b=0))
    assert fit.values.to_numpy() == pytest.approx([0, 1], abs=1e-12)
    errors = (sigma or 0) * np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))
    assert fit.std_errors.to_numpy() == pytest.approx(errors, abs=1e-12)


@pytest.mark.filterwarnings("error")
def test_output_that_has_vanished_in_every_row():
    data = series_exact([8, 9, 10], k1=5)
    fit = pi.estimate(series_problem(data, series_model(5.0)), "k2")
    assert not fit.warnings
    assert fit.predict().to_numpy() == pytest.approx(data.to_numpy(), abs=1e-6)


def test_start_on_a_bound_is_left(estimate):
    fit = estimate(line(b={"start": 0, "bounds": (0, 5)}))
    assert fit.values["b"] == pytest.approx(stats.linregress(X, LINE).slope)
    assert not fit.at_bound


def test_tied_parameters_are_named(estimate):
    starts = {"a": 0.5, "b": 1, "c": 0}
    fit = estimate(regression(lambda m: (m.a + m.b) * m.x + m.c, {"x": X, "y": LINE}, starts))
    expected = stats.linregress(X, LINE)
    assert fit.undetermined == ["a", "b"]
    assert list(pi.sensitivity(fit).dependencies()) == [["a", "b"]]
    assert "only a + b is determined" in fit.summary().replace("\n", " ")
    assert fit.values["a"] + fit.values["b"] == pytest.approx(expected.slope)
    assert abs(fit.values["a"]) < 5
    assert fit.std_errors.to_numpy() == pytest.approx([np.inf, np.inf, expected.intercept_stderr])
    assert fit.intervals().loc["a"].tolist() == [-np.inf, np.inf]


def test_tie_in_a_dynamic_model(estimate):
    m = ode(lambda m, t: [-m.a * m.b * m.A[t]], {"A": 1.0}, {"a": 1.0, "b": 2.0, "idle": 3.0})
    fit = estimate(pi.Problem(m, series_data(), ["a", "b", "idle"], {"A": m.A}, time="time"))
    assert fit.undetermined == ["a", "b", "idle"]
    assert fit.values["a"] * fit.values["b"] == pytest.approx(0.7, abs=0.02)
    assert fit.values["idle"] == pytest.approx(3)


def test_more_parameters_than_measurements(estimate):
    fit = estimate(regression(lambda m: m.a + m.b * m.x, {"x": [1], "y": [3]}, {"a": 0, "b": 1}))
    assert fit.objective < 1e-15
    assert "No degree of freedom" in fit.summary()


def test_log_parameter_gives_the_same_fit(estimate):
    plain, logged = estimate(line()), estimate(line(b={"start": 100, "log": True}))
    assert logged.values.to_numpy() == pytest.approx(plain.values.to_numpy())
    assert logged.covariance.to_numpy() == pytest.approx(plain.covariance.to_numpy())
    assert logged.intervals().loc["b"].prod() == pytest.approx(logged.values["b"] ** 2)


def test_prior_matches_the_closed_form(estimate):
    fit = estimate(line(0.1, b={"start": 1, "prior": (1.9, 0.03)}))
    precision = DESIGN.T @ DESIGN / 0.01 + np.diag([0, 0.03**-2])
    mean = np.linalg.solve(precision, DESIGN.T @ LINE / 0.01 + [0, 1.9 / 0.03**2])
    assert fit.values.to_numpy() == pytest.approx(mean)
    assert fit.covariance.to_numpy() == pytest.approx(np.linalg.inv(precision))
    matrix = pi.sensitivity(fit).matrix.to_numpy() / mean
    assert matrix.T @ matrix == pytest.approx(precision)


def test_prior_is_weighed_against_the_estimated_noise():
    fit = pi.estimate(line(b={"start": 1, "prior": (1.9, 0.03)}))
    known = pi.estimate(line(fit.sigma.iloc[0], b={"start": 1, "prior": (1.9, 0.03)}))
    assert fit.values.to_numpy() == pytest.approx(known.values.to_numpy())
    assert fit.covariance.to_numpy() == pytest.approx(known.covariance.to_numpy())
    assert 0.05 < fit.sigma.iloc[0] < 0.2


def test_series_reactions(estimate):
    assert_matches_scipy(estimate(series_problem()), series_data())


def test_ragged_data_and_replicates():
    data = series_data([*np.arange(1, 21) / 2, 2, 2])
    data.loc[data.index % 10 != 3, "B"] = np.nan
    data.loc[5, "A"] = np.nan
    assert_matches_scipy(pi.estimate(series_problem(data)), data)


@pytest.mark.parametrize("route", ["stencil", "general"])
def test_times_off_any_grid_and_a_round_off_apart(route):
    data = series_data([0, 0.37, 0.1 * 3, 0.3, 2, 2 + 1e-7, 7.123456789])
    assert_matches_scipy(pi.estimate(series_problem(data, mesh=pi.Mesh(route=route))), data)


@pytest.mark.parametrize("starts", [(0, 0), (0.7001, 0.2499), (5, 0.001), (1e-4, 5)])
def test_any_start(estimate, starts):
    parameters = [pi.Parameter(f"k{n}", k, (0, 100)) for n, k in enumerate(starts, 1)]
    assert_matches_scipy(estimate(series_problem(parameters=parameters)), series_data())


def test_two_parameters_that_multiply_and_start_at_zero(estimate):
    data = {"x": X, "y": 3 * (1 - np.exp(-0.7 * X))}
    problem = regression(lambda m: m.a * (1 - pyo.exp(-m.b * m.x)), data, {"a": 0, "b": 0}, 0.01)
    assert estimate(problem).values.to_numpy() == pytest.approx([3, 0.7])
    assert pi.identify(problem).subset == ["a", "b"]


def test_parameter_at_zero_is_ranked():
    found = pi.sensitivity(line(0.1))
    assert found.matrix["a"].to_numpy() == pytest.approx(10)
    assert pi.rank(found).order == ["b", "a"]
    assert "typical size" in found.summary()


def test_parameters_of_wildly_different_sizes(estimate):
    starts = {"a": 3e-7, "b": 1e45}
    data = {"x": X, "y": LINE}
    problem = regression(lambda m: 1e7 * m.a + m.b * m.x / 1e45, data, starts, implicit=True)
    fit, plain = estimate(problem), pi.estimate(line())
    assert (fit.values * [1e7, 1e-45]).to_numpy() == pytest.approx(plain.values.to_numpy())
    assert (fit.std_errors * [1e7, 1e-45]).to_numpy() == pytest.approx(plain.std_errors.to_numpy())
    assert pi.rank(pi.sensitivity(fit)).order == ["b", "a"]


@pytest.mark.parametrize("start", [1e-12, 1e-5, 1e6])
def test_start_of_the_wrong_size(estimate, start):
    assert estimate(line(b=start)).values["b"] == pytest.approx(stats.linregress(X, LINE).slope)


def test_small_state_bounded_at_zero(estimate):
    m = series_model(5.0, domain=pyo.NonNegativeReals)
    m.A[0].fix(1e-4)
    fit = estimate(series_problem(series_exact([0.1, 0.3, 1, 5, 10], 4, 0.25, 1e-4), m, None))
    assert fit.values.to_numpy() == pytest.approx([4, 0.25], rel=1e-5)
    assert not fit.warnings


def test_start_at_which_the_model_blows_up():
    m = ode(lambda m, t: [m.k * m.x[t] ** 2], {"x": 1.0}, {"k": 2.0}, end=4)
    data = pd.DataFrame({"time": X, "x": 1 / (1 - 0.2 * X)})
    fit = pi.estimate(pi.Problem(m, data, [m.k], {"x": m.x}, time="time"))
    assert fit.converged
    assert fit.values["k"] == pytest.approx(0.2, rel=1e-5)
    assert "no solution at the starting values" in fit.summary()


def test_start_at_which_an_output_is_undefined():
    problem = regression(lambda m: pyo.log(m.a - m.x), {"x": X, "y": LINE}, {"a": 1})
    with pytest.raises(pi.SolveError, match="not finite at the starting values, because of y"):
        pi.estimate(problem)


def test_inequality_of_the_model_is_imposed():
    def formula(m):
        m.cap = pyo.Constraint(expr=m.a + m.b <= 2.5)
        return m.a + m.b * m.x

    fit = pi.estimate(regression(formula, {"x": X, "y": LINE}, {"a": 0, "b": 1}))
    slope = (X - 1) @ (LINE - 2.5) / np.sum((X - 1) ** 2)
    assert fit.converged
    assert fit.values.to_numpy() == pytest.approx([2.5 - slope, slope], rel=1e-6)
    assert "held back by cap" in fit.summary()


def test_bound_on_a_state_is_imposed():
    m = series_model()
    m.seen = pyo.Var(m.t, bounds=(0, 0.5))
    m.same = pyo.Constraint(m.t, rule=lambda m, t: m.seen[t] == m.B[t])
    outputs = {"A": m.A, "B": m.seen}
    fit = pi.estimate(pi.Problem(m, series_data(), [m.k1, m.k2], outputs, time="time"))
    assert fit.converged
    assert series_exact(range(11), *fit.values).B.max() < 0.5 + 1e-5
    peak = series_exact(np.linspace(0, 10, 999), *fit.values).B.max()
    assert peak == pytest.approx(0.5, rel=0.01)  # It lies between the points of the mesh.
    assert "upper bound of seen" in fit.warnings[0]


def test_fit_that_is_cut_short_says_so():
    fit = pi.estimate(series_problem(model=series_model(9, 3), solver_options={"max_iter": 1}))
    assert not fit.converged
    assert "DID NOT CONVERGE" in fit.summary()


def test_failure_of_ipopt_is_recovered_from():
    fit = pi.estimate(series_problem(solver_options={"diverging_iterates_tol": 1e-3}))
    assert fit.converged
    assert "Levenberg-Marquardt took over" in fit.summary().replace("\n", " ")
    assert_matches_scipy(fit, series_data())


@pytest.mark.parametrize("seed", range(5))
def test_random_linear_models_match_the_normal_equations(seed, estimate):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-8, 8, 3)
    design, y = rng.normal(size=(12, 3)), rng.normal(size=12)
    data = pd.DataFrame(design * units, columns=["u", "v", "w"]).assign(y=y)
    starts = dict(zip("abc", rng.choice([0, 1, -5], 3) / units, strict=True))
    fit = estimate(
        regression(lambda m: m.a * m.u + m.b * m.v + m.c * m.w, data, starts, 2.0, seed % 2)
    )
    assert fit.values.to_numpy() * units == pytest.approx(np.linalg.lstsq(design, y)[0], rel=1e-7)
    expected = 2 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert fit.std_errors.to_numpy() * units == pytest.approx(expected)
