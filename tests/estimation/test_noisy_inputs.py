"""Fits with noisy inputs, against SciPy's fit of the parameters and every true input at once."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import least_squares, minimize

import pyomo_ident as pi
from support import plants
from support.plants import curve_problem, decay, decay_data, line

TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point", "x_scale": "jac"}


def decay_residuals(data, sx=0.15, sy=0.05):
    def residuals(v):
        of_x = ((v[2:] - data.x) / sx).dropna()
        return np.r_[((v[0] * np.exp(-v[1] * v[2:]) - data.y) / sy).dropna(), of_x]

    return residuals


def assert_like(fit, residuals, start, rel=1e-6, **options):
    """The whole problem's minimum, and the parameters' part of its inverse information."""
    full, count = least_squares(residuals, start, **TIGHT, **options), len(fit.values)
    covariance = np.linalg.inv(full.jac.T @ full.jac)[:count, :count]
    assert fit.converged
    assert fit.values.to_numpy() == pytest.approx(full.x[:count], rel=rel)
    assert fit.objective == pytest.approx(2 * full.cost, rel=10 * rel)
    assert fit.covariance.to_numpy() == pytest.approx(covariance, rel=100 * rel)
    assert fit.degrees_of_freedom == len(full.fun) - len(full.x)
    return full


@pytest.fixture(scope="module")
def data():
    return decay_data(0)


@pytest.fixture(scope="module")
def fit(data):
    return pi.estimate(curve_problem(decay, data, 0.15, 0.05, a=1.0, b=0.1))


def test_the_fit_is_that_of_all_unknowns_at_once(fit, data):
    full = assert_like(fit, decay_residuals(data), np.r_[5, 0.7, data.x])
    assert fit.predict()["x"].to_numpy() == pytest.approx(full.x[2:], abs=1e-6)
    assert (data.y - fit.predict().y).tolist() == pytest.approx(
        fit.residuals.xs("y", level="output").tolist()
    )
    assert pi.simulate(fit.problem, fit.values)["x"].tolist() == data.x.tolist()
    assert fit.solver.startswith("IPOPT") and fit.warnings == []


def test_an_empty_cell_is_unmeasured_and_a_sigma_of_zero_exact(data):
    data = data.assign(sx=0.15)
    data.loc[3, ["x", "sx"]], data.loc[[0, 7], "sx"], data.loc[9, "y"] = np.nan, 0.0, np.nan
    problem = curve_problem(decay, data, "sx", 0.05, a=3.0, b=1.0)
    free = data.index.difference([0, 7])

    def residuals(v):
        x = data.x.copy()
        x[free] = v[2:]
        of_y = (v[0] * np.exp(-v[1] * x) - data.y) / 0.05
        return np.r_[of_y.dropna(), ((x - data.x) / 0.15)[free].dropna()]

    assert_like(pi.estimate(problem), residuals, np.r_[5, 0.7, data.x[free].fillna(1.0)])
    pd.testing.assert_frame_equal(problem.data, data)


def test_a_sigma_of_zero_throughout_is_the_ordinary_fit(data):
    noisy, plain = (pi.estimate(curve_problem(decay, data, s, 0.05, a=3, b=1)) for s in (0, None))
    assert noisy.values.tolist() == pytest.approx(plain.values.tolist())
    assert noisy.std_errors.tolist() == pytest.approx(plain.std_errors.tolist())


def test_relative_errors(data):
    data = data[data.x > 0]
    start = np.r_[5, 0.7, data.x]
    relative = pi.LinearNoise(relative=0.1, of="measured")
    fit = pi.estimate(curve_problem(decay, data, relative, 0.05, a=3.0, b=1.0))
    assert_like(fit, decay_residuals(data, 0.1 * data.x), start)

    def logarithmic(v):
        return np.r_[(v[0] * np.exp(-v[1] * v[2:]) - data.y) / 0.05, np.log(v[2:] / data.x) / 0.1]

    fit = pi.estimate(curve_problem(decay, data, pi.LogNoise(0.1), 0.05, a=3.0, b=1.0))
    assert_like(fit, logarithmic, start)
    fit = pi.estimate(curve_problem(decay, data, pi.LinearNoise(0.1), 0.05, a=3.0, b=1.0))
    sigma = 0.1 * fit.predict().x
    assert fit.values.tolist() == pytest.approx(
        least_squares(decay_residuals(data, sigma), start, **TIGHT).x[:2], rel=1e-5
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_line_with_one_sigma_each_is_demings(seed):
    rng = np.random.default_rng(seed)
    (sx, sy), slope, x = 10 ** rng.uniform(-2, 0, 2), rng.normal() * 10, rng.uniform(0, 10, 15)
    data = pd.DataFrame({"x": rng.normal(x, sx), "y": rng.normal(3 + slope * x, sy)})
    (xx, xy), (_, yy) = np.cov(data.x, data.y)
    spread = yy - (sy / sx) ** 2 * xx
    expected = (spread + np.hypot(spread, 2 * sy / sx * xy)) / (2 * xy)
    fit = pi.estimate(curve_problem(line, data, sx, sy, a=0.0, b=0.0))
    assert fit.values["b"] == pytest.approx(expected, rel=1e-8)


def test_the_bounds_of_an_input_hold_its_true_value():
    data = pd.DataFrame({"x": [-0.1, 0.05, 1, 2, 3], "y": [0.4, 0.6, 3.1, 4.9, 7.0]})
    fit = pi.estimate(curve_problem(line, data, 0.1, 0.3, (0, None), a=0.0, b=1.0))

    def residuals(v):
        return np.r_[(v[0] + v[1] * v[2:] - data.y) / 0.3, (v[2:] - data.x) / 0.1]

    bounds = np.r_[-np.inf, -np.inf, np.zeros(5)], np.inf
    full = least_squares(residuals, np.r_[1, 2, data.x.abs()], bounds=bounds, **TIGHT)
    assert fit.values.tolist() == pytest.approx(full.x[:2], rel=1e-6)
    assert "at a bound of its component: 'x' (1 of 5)" in " ".join(fit.warnings)


def test_an_inequality_of_the_model_holds_the_true_inputs(data):
    m = plants.curve_model(decay, a=3.0, b=1.0)
    m.most = pyo.Constraint(expr=m.y <= 3.5)
    inputs = {"x": pi.Input(m.x, sigma=0.15)}
    fit = pi.estimate(pi.Problem(m, data, [m.a, m.b], {"y": pi.Output(m.y, 0.05)}, inputs))
    full = minimize(
        lambda v: np.sum(decay_residuals(data)(v) ** 2) / 100,
        np.r_[5, 0.7, data.x],
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda v: 3.5 - v[0] * np.exp(-v[1] * v[2:])},
        options={"ftol": 1e-12},
    )
    assert fit.converged and fit.values.tolist() == pytest.approx(full.x[:2], rel=1e-4)
    assert "held back by most" in " ".join(fit.warnings)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_covers_the_inputs_too(loss):
    rng, x = np.random.default_rng(1), np.linspace(1, 5, 12)
    m = plants.curve_model(line, a=0.0, b=1.0)
    m.z = pyo.Expression(expr=m.x**2 / 3)
    data = pd.DataFrame({"x": x, "y": 1 + 2 * x, "z": x**2 / 3}) + rng.normal(0, 0.1, (12, 3))
    data.loc[8, "x"] += 2.0
    outputs = {"y": pi.Output(m.y, 0.1), "z": pi.Output(m.z, 0.1)}
    inputs = {"x": pi.Input(m.x, sigma=0.1)}
    fit = pi.estimate(pi.Problem(m, data, [m.a, m.b], outputs, inputs, loss=loss))

    def residuals(v):
        u = v[2:]
        return np.r_[v[0] + v[1] * u - data.y, u**2 / 3 - data.z, u - data.x] / 0.1

    scale = pi.Loss(loss).threshold
    full = least_squares(residuals, np.r_[1, 2, x], loss=loss, f_scale=scale, **TIGHT)
    assert fit.converged and fit.values.tolist() == pytest.approx(full.x[:2], rel=1e-4)
    assert "x at row 8" in " ".join(fit.warnings)


def test_the_outputs_noise_is_estimated_without_bias():
    rng, x = np.random.default_rng(2), np.linspace(0, 10, 1000)
    data = pd.DataFrame({"x": rng.normal(x, 0.1), "y": rng.normal(1 + 2 * x, 0.3)})
    fit = pi.estimate(curve_problem(line, data, 0.1, pi.EstimatedNoise(), a=0.0, b=1.0))
    scatter = np.mean((data.y - fit.values["a"] - fit.values["b"] * data.x) ** 2)
    expected = np.sqrt(scatter - (0.1 * fit.values["b"]) ** 2)
    assert fit.converged and fit.noise.absolute["y"] == pytest.approx(expected, rel=1e-3)
    assert fit.std_errors["b"] == pytest.approx(np.sqrt(scatter / x.var() / 1000), rel=0.01)


@pytest.mark.parametrize("route", ["stencil", "general"])
def test_constant_inputs_and_initial_states_of_dynamic_experiments(route):
    data = plants.batch_data(0)
    data.loc[data.run == 2, "c0"] = np.nan
    runs = data.groupby("run").first()

    def residuals(v):
        temperature, initial = v[2:6], v[6:]
        c = plants.batch_solution(*v[:2], temperature[data.run], initial[data.run], data.t)
        return np.r_[
            (c - data.c) / 0.01, temperature - runs["T"], ((initial - runs.c0) / 0.1).dropna()
        ]

    fit = pi.estimate(plants.batch_problem(data, mesh=pi.Mesh(route=route)))
    assert fit.route == route
    assert_like(fit, residuals, np.r_[0.5, 4000, runs["T"], [2.0] * 4], rel=2e-5)
    assert (data.c - fit.predict().c).abs().max() < 0.04


def test_every_analysis_sees_the_parameters_alone(fit, data):
    matrix = pi.sensitivity(fit).matrix / fit.values
    assert np.linalg.inv(matrix.T @ matrix) == pytest.approx(fit.covariance.to_numpy())
    assert sorted(pi.rank(pi.sensitivity(fit.problem)).order) == ["a", "b"]
    assert pi.identify(fit.problem).fit.values.tolist() == pytest.approx(fit.values.tolist())
    assert pi.adequacy(fit).adequate
    assert pickle.loads(pickle.dumps(fit)).predict().equals(fit.predict())

    residuals, upper = decay_residuals(data), pi.profile(fit, ["b"]).intervals.upper["b"]
    held = least_squares(lambda v: residuals(np.r_[v[0], upper, v[1:]]), np.r_[5, data.x], **TIGHT)
    assert 2 * held.cost - fit.objective == pytest.approx(3.8415, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["residuals", "parametric"])
def test_the_bootstrap_draws_the_inputs_again(fit, method):
    spread = pi.bootstrap(fit, 60, seed=0, method=method).std_errors
    scale = np.sqrt(fit.objective / fit.degrees_of_freedom) if method == "residuals" else 1.0
    assert spread.tolist() == pytest.approx((scale * fit.std_errors).tolist(), rel=0.3)


def test_a_band_is_at_exact_inputs_and_says_so(fit):
    bands, (a, b) = pi.prediction_bands(fit, pd.DataFrame({"x": [1.0]})), fit.values
    gradient = np.exp(-b) * np.array([1, -a])
    reach = 1.959964 * np.sqrt(gradient @ fit.covariance.to_numpy() @ gradient)
    assert bands.table["upper"].item() == pytest.approx(a * np.exp(-b) + reach)
    assert "x is taken as exact" in " ".join(bands.warnings)


def test_new_data_are_judged_with_their_inputs_noise(fit):
    new = decay_data(5, rows=40)
    result = pi.validate(fit, new)
    x = np.linspace(-1, 6, 70001)
    misfits = (fit.values["a"] * np.exp(-fit.values["b"] * x) - new.y.to_numpy()[:, None]) / 0.05
    nearest = (misfits**2 + ((x - new.x.to_numpy()[:, None]) / 0.15) ** 2).min(axis=1)
    assert np.sum(result.residuals["standardised"] ** 2) == pytest.approx(nearest.sum(), rel=1e-4)
    assert result.experiments["passed"].all() and pi.validate(fit).experiments["passed"].all()


def test_a_parameter_that_unmeasured_inputs_make_up_for_is_undetermined(data):
    m = plants.curve_model(line, a=1.0, b=2.0)
    m.z, m.c = pyo.Expression(), pyo.Var(initialize=1.0)
    m.z.expr = m.c
    outputs = {"y": pi.Output(m.y, 0.1), "z": pi.Output(m.z, 0.1)}
    table, inputs = data.assign(x=np.nan, z=2.0), {"x": pi.Input(m.x, sigma=0.1)}
    fit = pi.estimate(pi.Problem(m, table, [m.a, m.b, m.c], outputs, inputs))
    assert fit.undetermined == ["a", "b"] and fit.degrees_of_freedom == 19
    assert fit.std_errors["c"] == pytest.approx(0.1 / np.sqrt(20))


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (-1, "from 0 up"),
        (True, "from 0 up"),
        (pi.EstimatedNoise(), "cannot be estimated"),
        (pi.LogNoise(), "cannot be estimated"),
        ("gaps", "row 2: the input 'x' is given, but its sigma is empty"),
        ("negative", "its sigma is -1"),
        ("absent", "absent"),
    ],
)
def test_a_wrong_sigma_is_refused(data, sigma, message):
    data = data.assign(gaps=np.where(data.index == 2, np.nan, 0.1), negative=-1.0)
    with pytest.raises(pi.IdentError, match=message):
        curve_problem(decay, data, sigma, 0.05, a=1.0, b=1.0)


def test_only_a_constant_input_of_an_experiment_can_be_noisy():
    data = plants.batch_data(0)
    with pytest.raises(pi.DataError, match="row 1: the input 'T' changes within"):
        plants.batch_problem(data.assign(T=300 + data.t))
    with pytest.raises(pi.OptionError, match="how='add' cannot have a sigma"):
        pi.Input("c", "add", sigma=0.1)
    repeated = plants.batch_problem(data.assign(c0=2 + data.t / 100))
    assert "repeated readings" in repeated.notes[0] and "44 measurements" in repr(repeated)


def test_many_values_of_single_experiments_are_eliminated_on_the_way():
    rng, runs, x = np.random.default_rng(0), 160, np.array([0.0, 1.0, 2.0])
    y = rng.normal(np.outer(rng.uniform(1, 5, runs), np.exp(-0.7 * x)), 0.05)
    data = pd.DataFrame({"run": np.repeat(range(runs), 3), "x": np.tile(x, runs), "y": y.ravel()})
    m = plants.curve_model(decay, a=1.0, b=0.2)
    parameters = [pi.Parameter(m.a, per_experiment=True, log=True), m.b]
    problem = pi.Problem(m, data, parameters, {"y": m.y}, {"x": m.x}, experiment="run")
    fit = pi.estimate(problem, method="lm")

    def residuals(b):
        shape = np.exp(-b * x)
        return (y - np.outer(y @ shape / (shape @ shape), shape)).ravel()

    assert fit.converged and fit.iterations <= 3 and len(fit.std_errors) == runs + 1
    assert fit.values["b"] == pytest.approx(least_squares(residuals, 0.5, **TIGHT).x[0])


def test_a_reading_outside_the_models_domain():
    data = pd.DataFrame({"x": [-0.08, 0.1, 0.6, 1.0, 2.1], "y": [-3.1, -2.2, -0.7, 0.05, 0.7]})
    problem = curve_problem(lambda m: m.a + m.b * pyo.log(m.x), data, 0.1, 0.05, a=1.0, b=2.0)

    def residuals(v):
        return np.r_[(v[0] + v[1] * np.log(v[2:]) - data.y) / 0.05, (v[2:] - data.x) / 0.1]

    assert_like(pi.estimate(problem), residuals, np.r_[0, 1, np.exp(data.y)])


def test_outputs_whose_scatter_the_inputs_explain(data):
    fit = pi.estimate(curve_problem(decay, data, 0.6, pi.EstimatedNoise(), a=3.0, b=1.0))
    inverse = least_squares(lambda p: (np.log(p[0] / data.y) / p[1] - data.x) / 0.6, [5, 0.7])
    errors = np.sqrt(np.diag(np.linalg.inv(inverse.jac.T @ inverse.jac)))
    assert fit.std_errors.tolist() == pytest.approx(errors, rel=1e-3)
    assert "its own noise is not known" in " ".join(fit.warnings)


@pytest.mark.slow
def test_hubers_loss_settles_where_two_readings_pull_almost_equally():
    x = np.linspace(0, 5, 12)
    data = pd.DataFrame({"x": x, "y": 1 + x + 3.0 * (np.arange(12) == 5)})
    fit = pi.estimate(curve_problem(line, data, 0.1, 0.1002, loss="huber", a=0.0, b=2.0))

    def residuals(v):
        return np.r_[(v[0] + v[1] * v[2:] - data.y) / 0.1002, (v[2:] - x) / 0.1]

    start = np.r_[fit.values, fit.predict().x]  # There is a minimum for blaming either reading.
    full = least_squares(residuals, start, loss="huber", f_scale=1.345, **TIGHT)
    assert fit.converged and (abs(fit.values - full.x[:2]) < 0.05 * fit.std_errors).all()
