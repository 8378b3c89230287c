"""Adequacy, validation and comparison, against the formulas of linear regression."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyomo_ident as pi
from pyomo_ident.assessment.residual_tests import few_runs
from support import lines
from support.models import regression, series_data, series_problem

X = np.repeat(np.linspace(0, 4, 8), 2)
DATA = lines.noisy(X)
DESIGN = lines.designs(X)[0]
HAT = DESIGN @ np.linalg.pinv(DESIGN)
ERRORS = (DATA.u - HAT @ DATA.u).to_numpy()
SQUARES = ERRORS @ ERRORS


def line(data=DATA, sigma=None, **options):
    return pi.estimate(lines.problem(data, options=options, u=sigma))


def test_tests_match_the_textbook():
    found, expected = pi.adequacy(line()), stats.linregress(X, DATA.u)
    pure = DATA.groupby("x").u.var().sum()
    lack = (SQUARES - pure) / 6 / (pure / 8)
    assert found.adequate
    assert found.tests.loc["lack of fit"].tolist() == pytest.approx(
        [lack, 6, 8, stats.f.sf(lack, 6, 8), True]
    )
    assert found.tests.loc["regression", "p_value"] == pytest.approx(
        expected.pvalue, rel=1e-6, abs=0
    )
    assert found.parameters.loc["b", "p_value"] == pytest.approx(expected.pvalue, rel=1e-6, abs=0)
    assert found.outputs.loc["u", "r_squared"] == pytest.approx(expected.rvalue**2)
    assert "chi-square" not in found.tests.index
    chance = pi.adequacy(line(sigma=0.1)).tests.loc["chi-square", "p_value"]
    assert chance == pytest.approx(stats.chi2.sf(SQUARES / 0.01, 14))


def test_influence_matches_leaving_a_row_out():
    table = pi.adequacy(line()).residuals
    others = np.arange(len(X)) != 3
    values, squares = np.linalg.lstsq(DESIGN[others], DATA.u[others])[:2]
    moved = DESIGN @ values - HAT @ DATA.u
    assert table["leverage"].to_numpy() == pytest.approx(np.diag(HAT))
    assert table["cook"].iloc[3] == pytest.approx(moved @ moved / 2 / (SQUARES / 14))
    assert table["studentised"].iloc[3] == pytest.approx(
        ERRORS[3] / np.sqrt(squares[0] / 13 * (1 - HAT[3, 3]))
    )


def test_runs_match_enumeration():
    orders = [np.isin(np.arange(9), chosen) for chosen in combinations(range(9), 3)]
    runs = np.array([np.count_nonzero(np.diff(order)) for order in orders])
    assert [few_runs(order) for order in orders] == pytest.approx(
        [np.mean(runs <= r) for r in runs]
    )


@pytest.mark.parametrize(
    ("spoil", "sigma", "message"),
    [
        (lambda x, e: e + 0.2 * (x - 2) ** 2, None, "keep their sign"),
        (lambda x, e: e + 0.2 * (x - 2) ** 2, pi.ReplicateNoise(), "misses the replicates' means"),
        (lambda x, e: 2 * e, 0.1, "too large for sigma"),
        (lambda x, e: e * (0.2 + x), None, "spread changes"),
        (lambda x, e: e + (np.arange(len(x)) == 7), None, "Outliers: u at row 7."),
    ],
)
def test_faults_are_named(spoil, sigma, message):
    x = np.repeat(np.linspace(0, 4, 50), 2)
    data = lines.exact(x)
    noise = lines.noisy(x).u - data.u
    assert pi.adequacy(line(data.assign(u=data.u + noise), sigma)).adequate
    found = pi.adequacy(line(data.assign(u=data.u + spoil(x, noise)), sigma))
    assert found.adequate == message.startswith(("spread", "Outliers"))
    assert any(message in warning for warning in found.warnings)


def test_exact_data_and_too_little_data():
    assert pi.adequacy(line(lines.exact(X))).adequate
    assert "No degree of freedom" in pi.adequacy(line(DATA[1:3])).summary()
    assert pi.adequacy(pi.estimate(lines.problem(DATA, u=None), [])).parameters.empty


def test_leaving_rows_out_gives_the_deleted_residuals():
    fit = line()
    found, studentised = pi.validate(fit), pi.adequacy(fit).residuals["studentised"]
    missed = found.residuals["measured"] - found.residuals["predicted"]
    assert missed.to_numpy() == pytest.approx(ERRORS / (1 - np.diag(HAT)))
    assert found.experiments["p_value"].to_numpy() == pytest.approx(
        2 * stats.t.sf(abs(studentised), 13)
    )


@pytest.mark.parametrize(
    ("sigma", "options"),
    [
        (None, {}),
        (0.3, {"noise_correlation": {("u", "v"): 0.5}}),
        (pi.EstimatedNoise(), {}),
        (pi.LogNoise(), {"noise_correlation": "estimate"}),
        (pi.LinearNoise(0.02, 0.1), {"loss": "huber"}),
    ],
)
def test_leaving_an_experiment_out_is_predicting_it_as_new_data(sigma, options):
    data, options = DATA.assign(run=np.arange(len(X)) % 3), options | {"experiment": "run"}
    fit, others = (
        pi.estimate(lines.problem(table, options=options, u=sigma, v=sigma))
        for table in (data, data[data.run != 1])
    )
    left_out, new = pi.validate(fit), pi.validate(others, data[data.run == 1])
    assert left_out.estimates.loc[1].to_numpy() == pytest.approx(others.values.to_numpy(), rel=1e-4)
    assert left_out.experiments.loc[1].tolist() == pytest.approx(
        new.experiments.loc[1].tolist(), rel=0.02
    )


def test_new_data_may_lack_an_output_and_replicates():
    fit = pi.estimate(lines.problem(DATA, u=pi.ReplicateNoise(), v=0.5))
    new = lines.noisy(np.array([5.0, 6.0]), seed=1)[["x", "u"]]
    design = lines.designs(new.x)[0]
    errors = new.u - design @ fit.values
    spread = fit.sigma.iloc[0] ** 2 * np.eye(2) + design @ fit.covariance.to_numpy() @ design.T
    statistic = pi.validate(fit, new).experiments["statistic"].iloc[0]
    assert statistic == pytest.approx(errors @ np.linalg.solve(spread, errors))


def batches(**odd):
    tables = [
        series_data(seed=10 + n, a0=1 + n, **odd if n == 2 else {}).assign(run=n, a0=1 + n)
        for n in range(4)
    ]
    return pd.concat(tables, ignore_index=True)


def test_odd_experiment_is_missed():
    options = {"experiment": "run", "inputs": {"a0": "A[0]"}}
    found = pi.validate(pi.estimate(series_problem(batches(k2=0.258), **options)))
    # It also biases the fits that predict the others, so it need not be the only one.
    assert found.experiments["p_value"].idxmin() == 2
    assert found.experiments["passed"].tolist()[:3] == [True, True, False]
    assert "explain: 2" in found.warnings[0]


def test_parameter_of_the_left_out_experiment_is_fitted_to_it():
    parameters = ["k1", "k2", pi.Parameter("A[0]", per_experiment=True)]
    fit = pi.estimate(series_problem(batches(), parameters=parameters, experiment="run"))
    found = pi.validate(fit)
    assert found.experiments["passed"].all()
    assert 0.8 < found.rms < 1.3
    assert pi.adequacy(fit).adequate


def test_what_cannot_be_validated_is_said():
    with pytest.raises(pi.DataError, match="one experiment"):
        pi.validate(pi.estimate(series_problem()))
    found = pi.validate(line(DATA[:3], 0.1))
    assert found.experiments["p_value"].isna().tolist() == [False, False, True]
    assert "Not tested" in found.warnings[0]


def polynomials(sigma=None):
    starts = {"a": 1, "b": 0, "c": 0}
    problem = regression(
        lambda m: m.a + m.b * m.x + m.c * m.x**2, {"x": X, "y": DATA.u}, starts, sigma
    )
    return {name: pi.estimate(problem, list(name)) for name in ("a", "abc", "ab")}


def test_criteria_match_their_definitions():
    found, n = pi.compare(polynomials()), len(X)
    squares = np.array([np.polyfit(X, DATA.u, degree, full=True)[1][0] for degree in (1, 2, 0)])
    k, deviance = np.array([3, 4, 2]), n * (np.log(2 * np.pi * squares / n) + 1)
    aicc = deviance + 2 * k * n / (n - k - 1)
    assert (found.best, list(found.table.index)) == ("ab", ["ab", "abc", "a"])
    assert (
        pytest.approx(np.array([deviance + 2 * k, aicc, deviance + k * np.log(n)]))
        == found.table[["aic", "aicc", "bic"]].to_numpy().T
    )
    assert found.table["weight"].to_numpy() == pytest.approx(
        np.exp(-aicc / 2) / np.exp(-aicc / 2).sum()
    )
    ratio, f = deviance[0] - deviance[1], (squares[0] / squares[1] - 1) * 13
    expected = [ratio, 1, stats.chi2.sf(ratio, 1), stats.f.sf(f, 1, 13)]
    assert found.likelihood_ratio("ab", "abc").tolist() == pytest.approx(expected)
    assert found.ratio_tests.loc["ab", "abc"].tolist() == pytest.approx(expected)
    assert len(found.ratio_tests) == 3
    with pytest.raises(pi.OptionError, match="simpler model first"):
        found.likelihood_ratio("abc", "ab")


def test_given_sigma_costs_no_parameter():
    fits = list(polynomials(0.1).values())
    table = pi.compare(fits).table
    assert table["aic"][1] - table["aic"][2] == pytest.approx(
        fits[1].objective - fits[2].objective + 2
    )
    assert table["parameters"].to_dict() == {0: 1, 1: 3, 2: 2}


def test_noise_models_can_be_compared():
    data = lines.exact(np.linspace(0, 4, 200))
    data.u *= np.random.default_rng(0).lognormal(0, 0.1, 200)
    found = pi.compare({"plain": line(data), "log": line(data[::-1], pi.LogNoise())})
    assert found.best == "log"
    assert "log has the least AICc" in found.summary()


def test_bad_comparisons():
    fit = line()
    for other in line(DATA[1:]), line(DATA.assign(u=DATA.u + 1e-3)):
        with pytest.raises(pi.DataError, match="different data"):
            pi.compare([fit, other])
    for fits in fit, [fit], [fit, fit.problem], "ab":
        with pytest.raises(pi.OptionError):
            pi.compare(fits)


@pytest.mark.slow
def test_hydrolysis_law_behind_the_data_comes_first():
    studies = sorted((Path(__file__).parents[2] / "flowsheets" / "hydrolysis").glob("*.toml"))
    found = pi.compare({path.stem: pi.estimate(pi.load_study(path).problem) for path in studies})
    assert (len(found.table), found.best) == (14, "study")
