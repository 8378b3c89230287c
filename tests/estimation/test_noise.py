"""Noise models and robust losses against closed forms, SciPy, and the values behind seeded data."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pyomo_ident as pi
from support import lines
from support.models import series_data, series_exact, series_problem
from support.multimodal import SIGMA, two_waves

X, MANY = np.linspace(0, 4, 15), np.linspace(0, 4, 1500)
ESTIMATED = pi.EstimatedNoise()


def fitted(data, options=None, **sigmas):
    fit = pi.estimate(lines.problem(data, options=options, **sigmas))
    assert fit.converged
    return fit


def errors(values, data):
    return data[["u", "v"]].to_numpy() - np.column_stack(
        [d @ values for d in lines.designs(data.x)]
    )


def minimiser(function, start=lines.TRUE):
    options = {"xatol": 1e-9, "fatol": 1e-13}
    return optimize.minimize(function, start, method="Nelder-Mead", options=options).x


def test_sigma_for_each_output_is_the_most_likely():
    data = lines.noisy(X)
    fit = fitted(data, u=ESTIMATED, v=ESTIMATED)
    best = minimiser(lambda p: np.log((errors(p, data) ** 2).sum(axis=0)).sum())
    sigma = np.sqrt((errors(best, data) ** 2).mean(axis=0))
    assert fit.values.to_numpy() == pytest.approx(best, rel=1e-6)
    assert fit.noise["absolute"].to_numpy() == pytest.approx(sigma, rel=1e-5)
    assert fit.log_likelihood == pytest.approx(
        stats.norm.logpdf(errors(best, data), 0, sigma).sum()
    )
    assert not fit.warnings


def test_one_estimated_sigma_is_ordinary_regression():
    data = lines.noisy(X)
    fit, plain = fitted(data, u=ESTIMATED), fitted(data, u=None)
    assert fit.intervals().to_numpy() == pytest.approx(plain.intervals().to_numpy())
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood)


def test_sigmas_and_correlation_are_recovered_through_missing_cells():
    data = lines.noisy(MANY, correlation=0.7)
    data.loc[::3, "u"], data.loc[1::4, "v"] = np.nan, np.nan
    fit = fitted(data, {"noise_correlation": "estimate"}, u=None, v=None)
    assert fit.noise["absolute"].to_numpy() == pytest.approx([0.1, 0.5], rel=0.06)
    assert fit.noise_correlation.loc["u", "v"] == pytest.approx(0.7, abs=0.04)


def test_estimated_correlation_minimises_the_determinant():
    data = lines.noisy(X, correlation=0.8)
    fit = fitted(data, {"noise_correlation": ["u", "v"]}, u=ESTIMATED, v=ESTIMATED)
    best = minimiser(lambda p: np.linalg.slogdet(errors(p, data).T @ errors(p, data))[1])
    found = errors(best, data)
    assert fit.values.to_numpy() == pytest.approx(best, rel=1e-5)
    density = stats.multivariate_normal(cov=found.T @ found / len(X))
    assert fit.log_likelihood == pytest.approx(density.logpdf(found).sum())


@pytest.mark.parametrize(
    "given",
    [
        {("v", "u"): -0.6},
        {"u": {"v": -0.6}},
        pd.DataFrame([[1, -0.6], [-0.6, 1]], [*"uv"], [*"uv"]),
    ],
)
def test_given_correlation_is_generalised_least_squares(given):
    data = lines.noisy(X, correlation=-0.6)
    data.loc[3, "u"] = np.nan
    fit = fitted(data, {"noise_correlation": given}, u=0.1, v=0.5)
    observed = np.append(data.u, data.v)
    seen, noise = ~np.isnan(observed), np.kron([[0.01, -0.03], [-0.03, 0.25]], np.eye(len(X)))
    design = np.vstack(lines.designs(X))[seen]
    values, covariance = lines.generalised(design, observed[seen], noise[np.ix_(seen, seen)])
    assert fit.values.to_numpy() == pytest.approx(values)
    assert fit.covariance.to_numpy() == pytest.approx(covariance)


def test_output_made_from_another_is_named():
    m, data = lines.build(), lines.noisy(X)
    m.rest = type(m.u)(expr=20 - m.u)
    outputs, data = {"u": "u", "v": "v", "rest": "rest"}, data.assign(rest=20 - data.u)
    problem = pi.Problem(m, data, ["a", "b"], outputs, {"x": "x"}, noise_correlation="estimate")
    fit = pi.estimate(problem)
    assert not fit.converged
    assert any("u, rest are linearly dependent" in warning for warning in fit.warnings)


def proportional(x, relative, absolute, seed=0):
    data = lines.exact(x)
    return data.assign(u=np.random.default_rng(seed).normal(data.u, relative * data.u + absolute))


@pytest.mark.parametrize("given", [(None, None), (0.04, None), (None, 0.1)])
def test_linear_noise_is_recovered(given):
    noise = fitted(proportional(MANY, 0.04, 0.1), u=pi.LinearNoise(*given)).noise.loc["u"]
    assert noise["relative"] == pytest.approx(0.04, rel=0.15)
    assert noise["absolute"] == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("given", [(None, None), (None, 0), (0.02, None), (None, 0.05)])
def test_linear_noise_is_the_most_likely_for_its_residuals(given):
    fit = fitted(proportional(MANY[::20], 0.04, 0.1), u=pi.LinearNoise(*given))
    size, unknown = fit.predict().u.to_numpy(), np.array([each is None for each in given])

    def deviance(logs):
        a, b = np.where(unknown, np.exp(logs), given).astype(float)
        return -stats.norm.logpdf(fit.residuals, 0, a * size + b).sum()

    assert fit.log_likelihood == pytest.approx(-deviance(minimiser(deviance, [-3, -3])))


@pytest.mark.parametrize("of", ["measured", "predicted"])
def test_given_linear_noise_weights_by_its_own_sigma(of):
    data = proportional(X, 0.1, 0.05)
    fit = fitted(data, u=pi.LinearNoise(0.1, 0.05, of=of))
    sigma = 0.1 * (data.u if of == "measured" else fit.predict().u).to_numpy() + 0.05
    values, covariance = lines.generalised(lines.designs(X)[0], data.u, np.diag(sigma**2))
    assert fit.sigma.to_numpy() == pytest.approx(sigma, rel=1e-5)
    assert fit.values.to_numpy() == pytest.approx(values, rel=1e-5)
    assert fit.covariance.to_numpy() == pytest.approx(covariance, rel=1e-4)


@pytest.mark.parametrize("sigma", [0.2, None])
def test_log_noise(sigma):
    data = lines.exact(MANY)
    data.u *= np.random.default_rng(0).lognormal(0, 0.2, len(data))
    fit = fitted(data, u=pi.LogNoise(sigma))
    expected = optimize.least_squares(lambda p: np.log((p[0] + p[1] * MANY) / data.u), [1, 2])
    found, median = fit.noise.loc["u", "absolute"], fit.predict().u
    assert fit.values.to_numpy() == pytest.approx(expected.x, rel=1e-5)
    assert found == pytest.approx(0.2, rel=0.04)
    assert fit.covariance.to_numpy() == pytest.approx(
        found**2 * np.linalg.inv(expected.jac.T @ expected.jac), rel=3e-3
    )
    assert fit.log_likelihood == pytest.approx(stats.lognorm.logpdf(data.u, found, 0, median).sum())


def test_pooled_replicates_give_students_interval():
    data = lines.noisy(np.repeat([0.0, 1, 2, 4], [3, 3, 1, 3]))
    fit = fitted(data, u=pi.ReplicateNoise())
    variance = data.groupby("x").u.var().mean()
    errors = np.sqrt(
        variance * np.diag(lines.generalised(lines.designs(data.x)[0], data.u, np.eye(10))[1])
    )
    assert fit.sigma.to_numpy() == pytest.approx(np.sqrt(variance))
    assert (fit.intervals().upper - fit.values).to_numpy() == pytest.approx(
        stats.t.ppf(0.975, 6) * errors
    )


def test_each_set_of_replicates_has_its_own_sigma():
    data = proportional(np.repeat([0.0, 2, 4], 300), 0.1, 0)
    sigma = fitted(data, u=pi.ReplicateNoise(pooled=False)).sigma.to_numpy()
    assert sigma == pytest.approx(data.groupby("x").u.transform("std").to_numpy())
    assert sigma[::300] == pytest.approx([0.1, 0.5, 0.9], rel=0.1)
    assert (
        "degrees of freedom" in fitted(data[::150], u=pi.ReplicateNoise(pooled=False)).warnings[0]
    )


def test_experiments_under_the_same_inputs_are_replicates():
    runs = [series_data(seed=n, a0=a0).assign(run=n, a0=a0) for n, a0 in enumerate([1, 2, 1])]
    options = {"experiment": "run", "inputs": {"a0": "A[0]"}}
    fit = pi.estimate(series_problem(pd.concat(runs), sigma=pi.ReplicateNoise(), **options))
    expected = np.sqrt(((runs[0] - runs[2])[["A", "B"]] ** 2).mean() / 2)
    assert fit.noise["absolute"].to_numpy() == pytest.approx(expected.to_numpy())


def with_outliers(x, seed=0):
    data = lines.noisy(x, seed=seed)
    data.loc[2::12, "u"] += 3
    return data


@pytest.mark.parametrize("loss", [pi.Loss("huber"), pi.Loss("cauchy"), pi.Loss("huber", 2)])
def test_robust_loss_matches_scipy(loss):
    data = with_outliers(X)
    fit = fitted(data, {"loss": loss}, u=0.1)
    options = {"loss": loss.name, "f_scale": loss.threshold, "ftol": 1e-14, "xtol": 1e-14}
    expected = optimize.least_squares(lambda p: errors(p, data)[:, 0] / 0.1, [1, 2], **options)
    assert fit.values.to_numpy() == pytest.approx(expected.x, rel=1e-5)
    assert "2 of 15 measurements" in fit.warnings[0]
    assert "u at row 14" in fit.warnings[0]
    grid = np.linspace(-2000, 2000, 400_001)
    density = np.exp(fit._minimum.point.objective.weighting.loss.log_density(grid))
    assert density.sum() / 100 == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("sigma", [None, ESTIMATED])
def test_robust_sigma_is_little_moved_by_outliers(sigma):
    clean = fitted(lines.noisy(MANY), {"loss": "cauchy"}, u=sigma)
    assert clean.sigma.iloc[0] == pytest.approx(0.1, rel=0.05)
    plain = fitted(lines.noisy(MANY), u=0.1)
    assert (plain.std_errors / clean.std_errors).to_numpy() ** 2 == pytest.approx(0.95, abs=0.08)
    fit = fitted(with_outliers(MANY), {"loss": "cauchy"}, u=sigma)
    assert fit.sigma.iloc[0] == pytest.approx(0.11, rel=0.1)
    assert (np.abs(fit.values - lines.TRUE) < 3 * fit.std_errors).all()


@pytest.mark.parametrize("method", ["ipopt", "lm"])
@pytest.mark.parametrize(
    ("sigma", "options"),
    [
        (pi.LogNoise(), {}),
        (pi.LinearNoise(), {"loss": "huber"}),
        (None, {"noise_correlation": "estimate"}),
    ],
)
def test_dynamic_model(method, sigma, options):
    data = series_exact(np.linspace(0.2, 6, 30))
    data[["A", "B"]] *= np.random.default_rng(3).lognormal(0, 0.03, (30, 2))
    fit = pi.estimate(series_problem(data, sigma=sigma, **options), method=method)
    assert fit.converged
    assert fit.mesh_error < 0.01
    assert (np.abs(fit.values - [0.7, 0.25]) < 3 * fit.std_errors).all()
    assert (fit.std_errors < 0.01).all()


@pytest.mark.parametrize("sigma", [ESTIMATED, pi.LinearNoise(), pi.LogNoise()])
@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"noise_correlation": "estimate"}])
def test_data_without_noise(sigma, options):
    fit = fitted(lines.exact(X), options, u=sigma, v=sigma)
    assert fit.values.to_numpy() == pytest.approx(lines.TRUE)
    assert (fit.std_errors < 1e-5).all()


def test_output_that_is_fitted_exactly_has_no_sigma():
    data = lines.noisy(X)
    data.loc[1:, "v"] = np.nan
    fit = pi.estimate(lines.problem(data, u=ESTIMATED, v=ESTIMATED))
    assert fit.std_errors.isna().all()
    assert "No degree of freedom is left to estimate the noise" in fit.warnings[-1]


def test_exact_zeros_at_the_start_do_not_pass_for_noise():
    data = series_data(np.r_[np.zeros(20), np.linspace(0.1, 10, 40)])
    said = pi.estimate(series_problem(data.abs(), sigma=pi.LinearNoise(0.05, 0))).warnings
    assert "prediction of B at time 0 is 0" in " ".join(said)
    data.loc[:19, ["A", "B"]] = np.nan, 0.0
    fit = pi.estimate(series_problem(data, sigma=pi.LinearNoise()))
    later = pi.estimate(series_problem(data[20:], sigma=pi.LinearNoise()))
    assert fit.sigma.iloc[20:].to_numpy() == pytest.approx(later.sigma.to_numpy(), rel=1e-3)


def test_prior_is_weighed_against_the_robust_sigma():
    options = {"loss": "huber", "prior": pi.Prior({"b": 1.95}, [[4e-4]])}
    for seed in range(5):
        fit = fitted(with_outliers(X, seed), options, u=None)
        known = fitted(with_outliers(X, seed), options, u=fit.sigma.iloc[0])
        assert fit.values.to_numpy() == pytest.approx(known.values.to_numpy(), rel=1e-5)


def test_search_ranks_minima_by_likelihood():
    problem, least = two_waves(ESTIMATED)
    fit = pi.estimate(problem, search="swarm", seed=0, local_solves=4)
    assert (fit.residuals**2).sum() / SIGMA**2 == pytest.approx(least)
    assert (fit.search.minima["deviance"][1:] > 50).all()
    assert len(fit.search.region()) < 0.2 * len(fit.search.points)


@pytest.mark.parametrize(
    ("sigma", "options", "message"),
    [
        (pi.ReplicateNoise(), {}, "has no replicates"),
        (pi.LogNoise(), {}, "no logarithm"),
        (pi.LinearNoise(0.1, 0), {}, "sigma of 0"),
        (pi.LogNoise, {}, "Call the noise model"),
        (0.1, {"loss": "hubber"}, "Did you mean 'huber'"),
        (0.1, {"noise_correlation": 0.5}, "must be"),
        (0.1, {"noise_correlation": {"u": 0.5}}, "no pair"),
        (0.1, {"noise_correlation": ["u"]}, "at least two"),
        (0.1, {"noise_correlation": {("u", "w"): 0.5}}, "not an output"),
        (0.1, {"noise_correlation": {("u", "v"): 1}}, "between -1 and 1"),
        (0.1, {"noise_correlation": {("u", "u"): 0.01}}, "not covariances"),
    ],
)
def test_bad_declarations(sigma, options, message):
    data = lines.noisy(X)
    data.loc[4, "u"] = 0.0
    with pytest.raises(pi.IdentError, match=message):
        lines.problem(data, options=options, u=sigma, v=0.5)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: pi.LinearNoise(-0.1),
        lambda: pi.LinearNoise(0, 0),
        lambda: pi.LinearNoise(of="model"),
        lambda: pi.LogNoise(0),
        lambda: pi.Loss("cauchy", 0.5),
        lambda: pi.ReplicateNoise(pooled="no"),
    ],
)
def test_bad_models(declare):
    with pytest.raises(pi.OptionError):
        declare()
