import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi
from pyomo_ident.parallel import spawn_seeds
from pyomo_ident.resampling.refits import Refits
from pyomo_ident.resampling.synthetic import GaussianNoise
from support import alberton
from support.models import regression, series_data, series_problem

X = np.linspace(1, 6, 30)
Y = 2 * X + 1 + np.random.default_rng(1).normal(0, 0.2, 30)


def line(sigma=None, b=0.0, **data):
    table = {"x": X, "y": Y} | data
    options = {"experiment": "run"} if "run" in data else {}
    return regression(lambda m: m.a * m.x + m.b, table, {"a": 1.0, "b": b}, sigma, **options)


@pytest.mark.parametrize(
    ("method", "sigma", "b"),
    [
        ("residuals", None, 0.0),
        pytest.param("parametric", None, 0.0, marks=pytest.mark.slow),
        ("parametric", 0.5, {"start": 0.0, "prior": (1.0, 0.1)}),
    ],
)
def test_a_linear_model_has_its_standard_errors(method, sigma, b):
    fit = pi.estimate(line(sigma, b))
    found = pi.bootstrap(fit, 400, 0, method=method)
    np.testing.assert_allclose(found.std_errors, fit.std_errors, rtol=0.1)
    assert ((found.table["mean"] - fit.values).abs() < 0.2 * fit.std_errors).all()
    assert (0.45 * fit.std_errors > (found.intervals - fit.intervals()).abs().T).all(axis=None)
    assert found.failed == 0 and not found.warnings


def test_drawn_experiments_give_the_fits_of_the_repeated_rows():
    runs = np.arange(30) // 3
    found = pi.bootstrap(pi.estimate(line(0.2, run=runs)), 5, 7, method="experiments")
    for seed, estimate in zip(spawn_seeds(7, 5), found.estimates.to_numpy(), strict=True):
        drawn = np.random.default_rng(seed).integers(10, size=10)
        rows = np.concatenate([np.flatnonzero(runs == run) for run in drawn])
        np.testing.assert_allclose(estimate, np.polyfit(X[rows], Y[rows], 1), rtol=1e-8)


def test_an_experiment_that_is_left_out_has_no_value_of_its_own_parameter():
    problem = line(0.2, {"start": 0.0, "per_experiment": True}, run=np.arange(30) % 3)
    found = pi.bootstrap(pi.estimate(problem), 30, 0, method="experiments")
    assert found.estimates.isna().any().tolist() == [False, True, True, True]
    assert np.isfinite(found.table).all(axis=None)


def test_one_time_series_works_and_gives_the_same_numbers_on_any_workers():
    fit = pi.estimate(series_problem(solver_options={"max_iter": 80}))
    found = pi.bootstrap(fit, 40, 3)
    np.testing.assert_allclose(found.std_errors, fit.std_errors, rtol=0.4)
    with ThreadPoolExecutor(2) as pool:
        for how in ({"workers": 2}, {"executor": pool}):
            again = pi.bootstrap(fit, 6, 3, **how).estimates
            pd.testing.assert_frame_equal(again, found.estimates.head(6), check_exact=True)
    with pytest.raises(pi.OptionError, match="only one experiment"):
        pi.bootstrap(fit, method="experiments")


def test_a_drawn_seed_is_reported():
    fit = pi.estimate(line())
    found = pi.bootstrap(fit, 3)
    assert pi.bootstrap(fit, 3, found.seed).estimates.equals(found.estimates)
    assert "so few samples" in found.summary()


def test_a_refit_that_fails_is_counted():
    m = pyo.ConcreteModel()
    m.k, m.y = pyo.Var(initialize=1.0), pyo.Var(initialize=1.0)
    m.root = pyo.Constraint(expr=pyo.sqrt(m.k) == m.y)
    problem = pi.Problem(m, pd.DataFrame({"y": [0.4, 0.6]}), [m.k], {"y": pi.Output(m.y, 0.5)})
    found = pi.bootstrap(pi.estimate(problem), 12, 0, method="parametric")
    assert 0 < found.failed == 12 - len(found.estimates) < 6
    assert f"{found.failed} of 12 refits failed" in found.summary()


@pytest.mark.slow
def test_a_worker_that_dies_costs_one_sample():
    fit, seeds, parent = pi.estimate(line()), spawn_seeds(0, 4), os.getpid()
    noise = GaussianNoise.of(fit)

    def draw(rng):
        if rng.bit_generator.seed_seq.spawn_key == (2,) and os.getpid() != parent:
            os._exit(1)
        return noise(rng)

    found = Refits.run(fit, draw, seeds, "", workers=2)
    assert found.failures.index.tolist() == [2] and "died" in found.failures[2]
    assert found.estimates.equals(Refits.run(fit, draw, seeds, "").estimates.drop(2))


def test_a_tie_does_not_pass_for_a_narrow_spread():
    found = pi.bootstrap(pi.estimate(pi.Problem(**alberton.example_4_3())), 5, 0)
    assert np.isinf(found.intervals).all(axis=None) and "do not determine" in found.summary()


def test_residuals_that_follow_each_other_are_pointed_out():
    problem = series_problem(series_data(np.linspace(0.5, 10, 20), noise=0.001))
    assert "Successive residuals" in pi.bootstrap(pi.estimate(problem, "k1"), 2, 0).summary()


@pytest.mark.parametrize(
    "scale", ["largest", *(pytest.param(s, marks=pytest.mark.slow) for s in ("value", "sigma"))]
)
def test_monte_carlo_scatters_as_weighted_least_squares(scale):
    fit = pi.estimate(line(0.2))
    found = pi.monte_carlo(fit, 150, 0, noise=[0.01, 0.1], scale=scale)
    y = fit.predict()["y"].to_numpy()
    sigma = 0.01 * {"largest": y.max() + 0 * y, "value": y, "sigma": 0.2 + 0 * y}[scale]
    design = np.column_stack([X, X**0]) / sigma[:, None]
    low, high = found.table.loc[0.01], found.table.loc[0.1]
    expected = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(low["std_error"], expected, rtol=0.15)
    np.testing.assert_allclose(high["std_error"], 10 * low["std_error"], rtol=1e-3)
    np.testing.assert_allclose(low["cv"], expected / fit.values, rtol=0.15)
    curve = found.densities.loc[0.1, "a"]
    assert (curve["density"] * curve["value"].diff().mean()).sum() == pytest.approx(1, abs=0.01)


def test_mistakes_are_named():
    fit = pi.estimate(line())
    for call, message in [
        (lambda: pi.bootstrap(fit, 1), "at least 2"),
        (lambda: pi.bootstrap(fit, method="residual"), "Did you mean"),
        (lambda: pi.bootstrap(fit, seed=-1), "seed must"),
        (lambda: pi.bootstrap(pi.estimate(line(), [])), "estimated no parameter"),
        (lambda: pi.monte_carlo(fit, noise=[0.1, -1]), "positive"),
        (lambda: pi.monte_carlo(fit, noise=[]), "at least one level"),
    ]:
        with pytest.raises(pi.OptionError, match=message):
            call()
