"""Intervals that allow for the fixed parameters, against algebra and against simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyomo_ident as pi
from support.linear import linear_problem
from support.models import regression

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(14, 4)) + RNG.normal(size=(14, 1))
TRUE = np.array([2.0, 3.0, 1.5, -4.0])
Y = RNG.normal(DESIGN @ TRUE, 0.1)
FOLLOWING = -np.linalg.pinv(DESIGN[:, :2]) @ DESIGN[:, 2:]
X = np.linspace(1, 8, 12)


def fitted(third=None, fourth=None, sigma=0.1, **options):
    """Estimate p0 and p1, with the other two fixed and declared by these keywords."""
    starts = [1.0, 1.0, {"start": 1.5} | (third or {}), {"start": -4.0} | (fourth or {})]
    return pi.estimate(linear_problem(DESIGN, Y, starts, sigma, **options), ["p0", "p1"])


@pytest.fixture(scope="module")
def told():
    return fitted({"uncertainty": 0.2}, {"uncertainty": 0.05})


def expected(fit, covariance):
    return np.sqrt(np.diag(fit.covariance + FOLLOWING @ covariance @ FOLLOWING.T))


@pytest.mark.parametrize(
    ("third", "deviation", "source"),
    [
        ({"uncertainty": 0.2}, 0.3, "uncertainty"),
        ({"uncertainty": 0.2, "log": True}, 0.3, "uncertainty"),
        ({"uncertainty": 0.2, "prior": (1.5, 0.7)}, 0.3, "uncertainty"),
        ({"uncertainty": 0}, 0.0, "uncertainty"),
        ({"prior": (1.5, 0.7)}, 0.7, "prior"),
        ({}, 0.75, "assumed"),
        ({"bounds": (0, 100)}, 0.75, "assumed"),
        ({"bounds": (1.2, 1.8)}, stats.uniform(1.2, 0.6).std(), "assumed"),
        ({"bounds": (1.0, 2.25), "log": True}, 1.5 * np.log(1.5) / np.sqrt(3), "assumed"),
    ],
)
def test_each_source_of_a_fixed_error(third, deviation, source):
    fit = fitted(third, {"uncertainty": 0.05})
    assert fit.fixed_errors.loc["p2"].tolist() == [pytest.approx(deviation), source]
    assert fit.total_std_errors.to_numpy() == pytest.approx(
        expected(fit, np.diag([deviation**2, 0.04]))
    )
    assert ("assume that p2 may be 50% off" in fit.summary()) == (source == "assumed")


def test_uncertainty_pulls_nothing_and_leaves_the_conditional_errors(told):
    plain = fitted()
    pd.testing.assert_series_equal(told.values, plain.values)
    pd.testing.assert_frame_equal(told.intervals(), plain.intervals())
    whole = pi.estimate(told.problem)
    assert whole.total_std_errors.tolist() == whole.std_errors.tolist()
    pd.testing.assert_frame_equal(whole.total_intervals(0.9), whole.intervals(0.9))


def test_a_joint_prior_keeps_its_correlation():
    covariance = np.array([[0.09, -0.1], [-0.1, 0.16]])
    fit = fitted(prior=pi.Prior({"p2": 1.5, "p3": -4.0}, covariance))
    assert fit.total_std_errors.to_numpy() == pytest.approx(expected(fit, covariance))


def test_a_value_fixed_far_from_its_prior_is_named():
    assert any("p2 is fixed more than" in each for each in fitted({"prior": (3, 0.1)}).warnings)


def test_only_the_noise_gets_students_quantile():
    fit = fitted({"uncertainty": 0.01}, {"uncertainty": 0}, sigma=None)
    reach = np.hypot(stats.t.ppf(0.95, 12) * fit.std_errors, 1.644854 * 0.015 * FOLLOWING[:, 0])
    assert (fit.total_intervals(0.9)["upper"] - fit.values[:2]).tolist() == pytest.approx(reach)


def test_a_tie_passes_the_whole_error_on_and_bounds_cut_the_interval():
    starts = {
        "a": {"start": 1, "bounds": (0.1, 3), "log": True},
        "b": {"start": 1, "uncertainty": 0.3},
    }
    fit = pi.estimate(
        regression(lambda m: m.a * m.b * m.x, {"x": X, "y": 2 * X}, starts, 1e-3), "a"
    )
    assert fit.total_intervals().loc["a"].tolist() == pytest.approx([2 * np.exp(-0.588), 3], 1e-3)
    assert fit.widened_by == {"a": ["b"]}
    assert "a   2.00        0.60      1.11      3.00" in fit.summary().replace("a  2", "a   2")


@pytest.mark.parametrize("subset", [["a"], ["a", "b"]])
def test_a_parameter_held_at_zero_is_as_uncertain_as_the_data_leave_it(subset):
    data = {"x": X, "y": 2 * X - 0.01}
    free, bounded = (
        regression(lambda m: m.a * m.x + m.b, data, {"a": 1, "b": b}, 0.1)
        for b in (0.0, {"start": 0.0, "bounds": (0, None)})
    )
    fit = pi.estimate(bounded, subset)
    assert fit.total_std_errors.tolist() == pytest.approx(
        pi.estimate(free).std_errors[subset], rel=1e-3
    )
    assert (fit.total_intervals()["lower"] >= 0).all()


def test_a_zero_that_is_tied_may_have_half_of_the_effect():
    problem = regression(lambda m: (m.a + m.b) * m.x, {"x": X, "y": 4 * X}, {"a": 1, "b": 0}, 0.01)
    assert pi.estimate(problem, "a").total_std_errors["a"] == pytest.approx(2, rel=1e-3)


def test_profiles_of_a_linear_model_give_the_total_intervals(told):
    found = pi.profile(told, total=True)
    assert found.intervals.to_numpy() == pytest.approx(told.total_intervals().to_numpy(), rel=1e-5)
    assert "allow for errors in the fixed" in " ".join(found.summary().split())


def test_the_bootstrap_draws_the_fixed_values(told):
    found = pi.bootstrap(told, 150, 1, method="parametric", total=True)
    assert found.std_errors.tolist() == pytest.approx(told.total_std_errors, rel=0.2)


def test_derived_quantities_and_bands_carry_the_fixed_errors(told):
    row = np.array([1.0, -2.0, 0.5, 1.0])
    through = row[:2] @ FOLLOWING + row[2:]
    variance = row[:2] @ told.covariance @ row[:2] + through**2 @ [0.09, 0.04]
    derived = pi.derive(told, {"q": lambda p: p @ row}, total=True).table.loc["q"]
    assert derived["std_error"] == pytest.approx(np.sqrt(variance))
    conditions = pd.DataFrame([row], columns=[f"x{j}" for j in range(4)])
    band = pi.prediction_bands(told, conditions, total=True).table.iloc[0]
    assert band[["lower", "upper"]].tolist() == pytest.approx(derived[["lower", "upper"]])


def test_hidden_shares_take_an_uncertainty_as_they_take_a_prior():
    stated = fitted({"uncertainty": 0.01}, {"uncertainty": 0.005})
    priors = fitted({"prior": (1.5, 0.015)}, {"prior": (-4, 0.02)})
    shares = [pi.hidden_shares(fit).shares["y"] for fit in (stated, priors, fitted())]
    assert shares[0] == pytest.approx(shares[1])
    assert shares[0] < shares[2] / 2


@pytest.mark.parametrize("uncertainty", [-0.1, np.inf, np.nan, "30%", True])
def test_a_bad_uncertainty_is_refused(uncertainty):
    with pytest.raises(pi.OptionError, match="share of the start"):
        pi.Parameter("k", uncertainty=uncertainty)


def test_a_share_of_zero_is_refused():
    with pytest.raises(pi.OptionError, match="Give prior"):
        fitted({"start": 0.0, "uncertainty": 0.3})
