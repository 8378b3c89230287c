"""Every analysis follows the noise model of the fit."""

import numpy as np
import pandas as pd
import pytest

import pyomo_ident as pi
from support import lines

X = np.linspace(0, 4, 40)
NOISES = {
    "mixed": {"u": 0.1, "v": None},
    "estimated": {"u": pi.EstimatedNoise(), "v": pi.EstimatedNoise()},
    "linear": {"u": pi.LinearNoise(0.02, 0.05), "v": 0.5},
    "log": {"u": pi.LogNoise(), "v": 0.5},
    "correlated": {"u": 0.1, "v": 0.5, "options": {"noise_correlation": {("u", "v"): 0.9}}},
    "robust": {"u": None, "options": {"loss": "huber"}},
}


def fitted(noise, x=X):
    return pi.estimate(lines.problem(lines.noisy(x, correlation=0.9), **NOISES[noise]))


@pytest.mark.parametrize("noise", NOISES)
def test_bands_and_profiles_agree_with_the_covariance(noise):
    fit = fitted(noise)
    band = pi.prediction_bands(fit, pd.DataFrame({"x": [0.0]})).table.iloc[0]  # There u = a.
    np.testing.assert_allclose([band["lower"], band["upper"]], fit.intervals().loc["a"], 1e-8)
    gaps = (pi.profile(fit, points=1).intervals - fit.intervals()).abs()
    assert (0.15 * fit.std_errors > gaps.T).all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "method"),
    [(noise, "parametric") for noise in NOISES]
    + [("log", "residuals"), ("robust", "residuals"), ("correlated", "experiments")],
)
def test_a_bootstrap_agrees_with_the_covariance(noise, method):
    fit = fitted(noise)
    found = pi.bootstrap(fit, 60, 0, method=method)
    assert found.failed == 0
    np.testing.assert_allclose(found.std_errors, fit.std_errors, rtol=0.4)


def test_resampled_data_keep_their_correlation():
    fit = fitted("correlated")
    np.testing.assert_allclose(pi.bootstrap(fit, 100, 0).std_errors, fit.std_errors, rtol=0.25)


@pytest.mark.parametrize("noise", ["linear", "log", "correlated"])
def test_running_everything_again_doubles_the_information(noise):
    data = lines.noisy(X, correlation=0.9).assign(run=1)
    settings = NOISES[noise] | {"options": NOISES[noise].get("options", {}) | {"experiment": "run"}}
    found = pi.rank_candidates(pi.estimate(lines.problem(data, **settings)))
    assert found.table["D"].item() == pytest.approx(2 * np.log(2), rel=0.04)
