import numpy as np
import pandas as pd
import pytest
from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
from scipy import stats

import pyomo_ident as pi
from support import alberton
from support.models import regression, series_data, series_exact, series_problem

X = np.arange(1.0, 7.0)
Y = 2 * X + np.array([0.1, -0.2, 0.05, 0.1, -0.1, 0.02])
FREE = ["free_lower", "free_upper"]


@pytest.mark.parametrize("method", ["linear", "profile"])
@pytest.mark.parametrize("simultaneous", [False, True])
def test_a_straight_line_has_its_textbook_band(method, simultaneous):
    fit = pi.estimate(regression(lambda m: m.a * m.x + m.b, {"x": X, "y": Y}, {"a": 1, "b": 1}))
    x = np.array([-3.0, 0.0, 3.5, 20.0])
    found = pi.prediction_bands(
        fit, pd.DataFrame({"x": x}), method=method, simultaneous=simultaneous
    )
    factor = np.sqrt(2 * stats.f.ppf(0.95, 2, 4)) if simultaneous else stats.t.ppf(0.975, 4)
    half = factor * np.sqrt(fit.objective / 4 * (1 / 6 + (x - 3.5) ** 2 / 17.5))
    centre = np.polyval(np.polyfit(X, Y, 1), x)
    expected = np.column_stack([centre - half, centre + half] * 2)
    np.testing.assert_allclose(found.table[["lower", "upper", *FREE]], expected, atol=1e-6)
    assert found.table["determined"].all() and found.hidden_share == 0 and not found.warnings


@pytest.mark.parametrize("method", ["linear", "profile"])
def test_example_4_6_is_safe_on_the_design_and_unbounded_off_it(method):
    fit = pi.estimate(pi.Problem(**alberton.example_4_6()), ["theta[2]"])
    conditions = pd.DataFrame([alberton.EXAMPLE_4_6_SAFE, alberton.EXAMPLE_4_6_UNBOUNDED])
    found = pi.prediction_bands(fit, conditions, method=method)
    safe, unbounded = found.table.iloc[0], found.table.iloc[1]
    assert safe["value"] == pytest.approx(11.95, abs=5e-3)
    assert safe["determined"] and safe["hidden_share"] < 1e-5
    assert not unbounded["determined"] and unbounded["hidden_share"] == 1
    assert unbounded[FREE].tolist() == [-np.inf, np.inf]
    assert np.isfinite(unbounded["upper"]) and "theta[1]" in found.warnings[0]


def test_example_4_4_is_safe_everywhere():
    fit = pi.estimate(pi.Problem(**alberton.example_4_4()))
    table = pi.prediction_bands(fit, pd.DataFrame({"x1": [4.01, -50]})).table
    assert table["determined"].all() and np.isfinite(table[FREE]).all(axis=None)


def band_on_a_grid(formula, first, second, data, x, count):
    """The thesis's way: the extremes of the predictions over a grid, under an F cut-off."""
    first, second = (each.ravel()[:, None] for each in np.meshgrid(first, second))
    totals = ((formula(first, second, data.x1.to_numpy()) - data.y.to_numpy()) ** 2).sum(axis=1)
    freedom = len(data) - count
    inside = totals <= totals.min() * (1 + count / freedom * stats.f.ppf(0.95, count, freedom))
    y = formula(first[inside], second[inside], x)
    return np.column_stack([y.min(axis=0), y.max(axis=0)])


def parabola(a, b, x):
    return a * x + b * x**2


def saturation(a, b, x):
    return a * x / (b + x)


@pytest.mark.parametrize(
    ("keywords", "formula", "box", "span", "printed"),
    [
        (alberton.model_4(1), parabola, [(-30, 30), (-30, 30)], (-2, 2), 0.90),
        (alberton.model_5(), saturation, [(1.8, 4), (1e-9, 50)], (0, 70), 0.75),
    ],
    ids=["model 4", "model 5"],
)
@pytest.mark.parametrize("estimated", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_albertons_hidden_shares_agree_with_a_grid(
    keywords, formula, box, span, printed, estimated
):
    problem, x = pi.Problem(**keywords), np.linspace(*span, 6)
    fit = pi.estimate(problem, alberton.theta(estimated + 1))
    found = pi.prediction_bands(fit, pd.DataFrame({"x1": x}), method="profile", simultaneous=True)
    axes = [np.linspace(*ends, 1500) for ends in box]
    wide = band_on_a_grid(formula, *axes, keywords["data"], x, 2)
    axes = [[value] for value in fit.values]
    axes[estimated] = np.linspace(*box[estimated], 100_001)
    narrow = band_on_a_grid(formula, *axes, keywords["data"], x, 1)
    for columns, band in [(["lower", "upper"], narrow), (FREE, wide)]:
        assert (np.abs(found.table[columns] - band) <= 0.01 * np.diff(band)).all(axis=None)
    assert found.hidden_share == pytest.approx(
        1 - np.diff(narrow).sum() / np.diff(wide).sum(), 2e-3
    )
    assert found.hidden_share > printed and "hide much" in found.summary()


def test_an_unmeasured_state_at_new_times_matches_a_grid():
    data = series_data(noise=0.05).assign(A=np.nan)
    fit = pi.estimate(series_problem(data, sigma=0.05))
    times = pd.DataFrame({"time": [0.0, 1.5, 14.0]})
    found = pi.prediction_bands(fit, times, outputs={"left": "A"}, method="profile")
    k1, k2 = np.meshgrid(np.linspace(0.45, 1.1, 900), np.linspace(0.18, 0.33, 300))
    totals = sum(
        (k1 / (k2 - k1) * (np.exp(-k1 * t) - np.exp(-k2 * t)) - b) ** 2 / 0.05**2
        for t, b in zip(data.time, data.B, strict=True)
    )
    a = np.exp(-k1[totals <= fit.objective + stats.chi2.ppf(0.95, 1)][:, None] * times.time.values)
    np.testing.assert_allclose(found.table[["lower", "upper"]].T, [a.min(0), a.max(0)], rtol=0.012)
    assert found.table["determined"].all() and not found.warnings


def test_a_dynamic_linear_band_is_the_delta_method():
    fit = pi.estimate(series_problem())
    times, k = np.array([0.7, 12.0]), fit.values.to_numpy()
    steps = [
        series_exact(times, *(k + d)) - series_exact(times, *(k - d)) for d in 1e-6 * np.eye(2)
    ]
    gradients = np.column_stack([step[["A", "B"]].to_numpy().ravel() / 2e-6 for step in steps])
    half = 1.959964 * np.sqrt(np.diag(gradients @ fit.covariance.to_numpy() @ gradients.T))
    table = pi.prediction_bands(fit, pd.DataFrame({"time": times})).table
    np.testing.assert_allclose(table["upper"] - table["value"], half, rtol=1e-3)


def test_bounds_end_the_band_of_what_the_data_do_not_determine():
    starts = {"a": 1.0, "b": {"start": 0.5, "bounds": (0, 2)}}
    data = {"x": X, "z": 0.0, "y": Y}
    fit = pi.estimate(regression(lambda m: m.a * m.x + m.b * m.z, data, starts, 0.1), "a")
    row = pi.prediction_bands(fit, pd.DataFrame({"x": [0.0], "z": [3.0]}), method="profile").table
    assert row[FREE].iloc[0].tolist() == pytest.approx([0, 6], abs=1e-6)
    assert not row["determined"].any()


def test_fixed_values_that_the_data_contradict_are_named():
    problem = regression(lambda m: m.a * m.x + m.b, {"x": X, "y": Y}, {"a": 1, "b": 3}, 0.1)
    found = pi.prediction_bands(pi.estimate(problem, "a"), method="profile")
    assert "contradict" in found.warnings[0]


def test_labelled_experiments_have_profile_bands():
    hours = pd.DataFrame({"hour": [1.0, 2, 7], "y": [8.3, 10.3, 19.8]})
    problem = pi.Problem.from_parmest([RooneyBieglerExperiment(row) for _, row in hours.iterrows()])
    fit = pi.estimate(problem, ["asymptote"])  # The model is linear in it.
    linear, profiled = (pi.prediction_bands(fit, method=m).table for m in ("linear", "profile"))
    np.testing.assert_allclose(profiled[["lower", "upper"]], linear[["lower", "upper"]], 1e-6)


def test_an_estimate_of_zero_keeps_its_part_of_the_band():
    problem = regression(lambda m: m.a * m.x + m.b, {"x": X, "y": 0.3 * X}, {"a": 0, "b": 0}, 0.1)
    table = pi.prediction_bands(pi.estimate(problem), pd.DataFrame({"x": [0.0]})).table
    assert table["upper"].item() == pytest.approx(0.1959964 * np.sqrt(1 / 6 + 3.5**2 / 17.5))


def test_a_state_that_has_run_out_has_a_band_of_nothing():
    late = pd.DataFrame({"time": [60.0]})
    found = pi.prediction_bands(pi.estimate(series_problem()), late, method="profile")
    assert (found.table[["lower", "upper"]].iloc[0].abs() < 1e-7).all()
    assert found.table["determined"].all() and not found.warnings


def test_mistakes_are_named():
    fit = pi.estimate(series_problem())
    with pytest.raises(pi.OptionError, match="Did you mean 'profile'"):
        pi.prediction_bands(fit, method="profiles")
    with pytest.raises(pi.OptionError, match="outputs must map"):
        pi.prediction_bands(fit, outputs=["A"])
    with pytest.raises(pi.ModelError, match="no component 'Z'"):
        pi.prediction_bands(fit, outputs={"z": "Z"})
