import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

import pyomo_ident as pi
from support import alberton
from support.models import ode, regression, series_data, series_exact, series_problem

PRACTICALLY, STRUCTURALLY = "practically not identifiable", "structurally not identifiable"
CHI2 = stats.chi2.ppf(0.95, 1)
X = np.arange(1.0, 7.0)
NOISE = np.array([0.1, -0.2, 0.05, 0.1, -0.1, 0.02])


def michaelis_menten(x, seed=0, sigma=0.05, km=2.0, **options):
    y = 3 * x / (km + x) + np.random.default_rng(seed).normal(0, sigma, len(x))
    starts = {"v": {"start": 2.5, **options}, "km": {"start": 0.8 * km, **options}}
    return regression(lambda m: m.v * m.x / (m.km + m.x), {"x": x, "y": y}, starts, sigma), y


def with_sigma(keywords, sigma=0.01):
    keywords["outputs"] = {"y": pi.Output("y[1]", sigma)}
    return pi.Problem(**keywords)


@pytest.mark.parametrize("sigma", [None, 0.3])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_profiles_of_a_linear_model_are_its_linear_intervals(sigma, level):
    starts = {"a": 1.0, "b": 0.0, "c": {"start": 0.1, "prior": (0.0, 0.05)} if sigma else 0.1}
    data = {"x": X, "y": 2 * X + NOISE}
    fit = pi.estimate(regression(lambda m: m.a * m.x + m.b + m.c * m.x**2, data, starts, sigma))
    found = pi.profile(fit, level=level)
    pd.testing.assert_frame_equal(found.intervals, fit.intervals(level), rtol=1e-7)
    assert found.identifiable == ["a", "b", "c"] and not found.warnings
    curve = found.curves.query("parameter == 'a'")
    parabola = ((curve["value"] - fit.values["a"]) / fit.std_errors["a"]) ** 2
    np.testing.assert_allclose(curve["rise"], parabola * (1 if sigma else fit.objective / 3), 1e-6)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_michaelis_menten_matches_a_scan(seed, log):
    problem, y = michaelis_menten(X, seed, sigma=0.15, log=log)
    fit = pi.estimate(problem)
    km = np.geomspace(0.1, 30, 200_001)[:, None]
    shape = X / (km + X)
    best = (shape @ y / (shape**2).sum(axis=1))[:, None]
    room = fit.objective + CHI2 - ((best * shape - y) ** 2).sum(axis=1) / 0.15**2
    inside = room >= 0
    reach = 0.15 * np.sqrt(room[inside] / (shape[inside] ** 2).sum(axis=1))
    v, km = best[inside, 0], km[inside, 0]
    scanned = [[(v - reach).min(), (v + reach).max()], [km.min(), km.max()]]
    np.testing.assert_allclose(pi.profile(fit).intervals, scanned, rtol=5e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"log": True}, {"bounds": (0, None)}, {"bounds": (1e-3, 1e3)}, {"bounds": (0, 1e6)}],
    ids=str,
)
@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.slow)])
def test_michaelis_menten_far_below_km_is_not_identifiable(seed, options):
    problem, _ = michaelis_menten(X / 10, seed, sigma=3e-4, km=100.0, **options)
    found = pi.profile(pi.estimate(problem))
    assert (found.verdicts == PRACTICALLY).all()
    assert np.isinf(found.intervals["upper"]).all()
    assert np.isfinite(found.intervals["lower"]).all()
    rise = found.curves.query("parameter == 'km'")["rise"].to_numpy()
    lowest = rise.argmin()
    assert (np.diff(rise[: lowest + 1]) < 1e-4).all() and (np.diff(rise[lowest:]) > -1e-4).all()


@pytest.mark.parametrize("example", [alberton.example_4_1, alberton.example_4_3])
@pytest.mark.parametrize("sigma", [None, 0.01])
def test_albertons_tied_examples_are_structurally_not_identifiable(example, sigma):
    found = pi.profile(pi.estimate(with_sigma(example(), sigma)))
    assert (found.verdicts == STRUCTURALLY).all()
    assert np.isinf(found.intervals).all(axis=None)


def test_example_4_1_is_identifiable_with_one_parameter_fixed():
    fit = pi.estimate(with_sigma(alberton.example_4_1()), alberton.theta(1, 2))
    assert pi.profile(fit).identifiable == alberton.theta(1, 2)


def test_example_4_2_is_limited_by_magnitudes_and_not_by_structure():
    huge = pi.profile(pi.estimate(with_sigma(alberton.example_4_2(1e10), 1e-12)))
    assert (huge.verdicts == PRACTICALLY).all()
    assert 1 < huge.intervals.loc["theta[2]", "lower"] < 1e3
    tiny = alberton.example_4_2(1e-10)
    tiny["model"].theta[2].setlb(0)
    assert pi.profile(pi.estimate(with_sigma(tiny))).verdicts.tolist() == [
        "identifiable",
        PRACTICALLY,
    ]
    assert len(pi.profile(pi.estimate(with_sigma(alberton.example_4_2(0.7)))).identifiable) == 2


@pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"bounds": (0.1, 5)}], ids=str)
@pytest.mark.parametrize(
    "tie",
    [
        lambda a, b: a + b,
        lambda a, b: a * b,
        lambda a, b: a / b,
        pytest.param(lambda a, b: a**2 + b**2, marks=pytest.mark.slow),
        pytest.param(lambda a, b: a * pyo.exp(b), marks=pytest.mark.slow),
    ],
    ids=["sum", "product", "ratio", "circle", "exponential"],
)
def test_no_tie_passes_for_identifiable(tie, options):
    starts = {"a": {"start": 1.2, **options}, "b": {"start": 0.7, **options}, "c": 0.1}
    data = {"x": X, "y": 2 * X + NOISE}
    found = pi.profile(
        pi.estimate(regression(lambda m: tie(m.a, m.b) * m.x + m.c, data, starts, 0.1))
    )
    assert found.identifiable == ["c"]
    assert found.verdicts[["a", "b"]].isin([STRUCTURALLY, PRACTICALLY]).all()


def test_a_log_scale_gives_the_interval_of_a_bound_at_zero():
    # As a rises, the best b falls to zero, stays there, and then comes back.
    def formula(m):
        return 0.05 * m.a * m.x + (1 - m.x) * (m.b - (m.a - 2) * (m.a - 3) / 10)

    ends = []
    for options in ({"bounds": (0, None)}, {"log": True}):
        starts = {"a": 1.0, "b": {"start": 0.2, **options}}
        fit = pi.estimate(regression(formula, {"x": [0.0, 1.0], "y": [0.0, 0.05]}, starts, 0.15))
        ends.append(pi.profile(fit, "a").intervals.loc["a", "upper"])
    assert ends == pytest.approx([1 + 3 * CHI2**0.5] * 2, rel=1e-4)


def test_a_bound_is_told_from_the_threshold():
    starts = {"a": {"start": 1.9, "bounds": (0, 2.01)}}
    fit = pi.estimate(regression(lambda m: m.a * m.x, {"x": X, "y": 2 * X + NOISE}, starts, 0.1))
    found = pi.profile(fit)
    assert found.ends["reason"].tolist() == ["threshold", "bound"]
    assert found.ends.loc[("a", "upper"), "reached"] == 2.01
    assert found.intervals.loc["a"].tolist() == [pytest.approx(fit.intervals().iloc[0, 0]), np.inf]
    assert "a (upper, 2.01)" in found.summary()


def test_a_parameter_pressed_on_its_bound_leaves_the_others_identifiable():
    starts = {"a": {"start": 1.0, "bounds": (0, 1.5)}, "b": 0.0}
    data = {"x": X, "y": 2 * X + NOISE}
    fit = pi.estimate(regression(lambda m: m.a * m.x + m.b, data, starts, 0.1))
    found = pi.profile(fit)
    np.testing.assert_allclose(found.intervals.loc["b"], fit.intervals().loc["b"], rtol=1e-6)
    assert found.identifiable == ["b"]


def test_a_side_without_a_solution_ends_with_its_reason():
    m = pyo.ConcreteModel()
    m.k, m.y = pyo.Var(initialize=1.5), pyo.Var(initialize=1.0)
    m.root = pyo.Constraint(expr=(m.y - 0.5) ** 2 == m.k - 1)
    problem = pi.Problem(m, pd.DataFrame({"y": [0.9, 1.1]}), [m.k], {"y": pi.Output(m.y, 1.0)})
    found = pi.profile(pi.estimate(problem))
    assert found.ends["reason"].tolist() == ["no solution", "threshold"]
    assert found.ends["reached"].tolist() == pytest.approx(
        [1, 1 + (0.5 + (CHI2 / 2) ** 0.5) ** 2], 1e-3
    )
    assert "no solution" in found.warnings[0] and found.verdicts["k"] == PRACTICALLY


def test_a_side_that_blows_up_ends_with_its_reason():
    m = ode(lambda m, t: [m.k * m.x[t] ** 2, -m.k * m.z[t]], {"x": 1, "z": 1}, {"k": 0.05})
    data = pd.DataFrame({"t": [5.0, 10.0], "z": [0.78, 0.61]})
    problem = pi.Problem(m, data, ["k"], {"z": pi.Output("z", 0.2)}, time="t")
    upper = pi.profile(pi.estimate(problem)).ends.loc["k", "upper"]
    assert upper.tolist() == [pytest.approx(0.1, rel=1e-2), "no solution"]


def test_a_better_optimum_is_reported():
    def formula(m):
        return (m.a**2 - 1) * m.x + 0.05 * m.a

    problem = regression(formula, {"x": [0.0, 1.0], "y": [0.4, 0.0]}, {"a": -1.0}, 0.6)
    found = pi.profile(pi.estimate(problem))
    assert found.fit.values["a"] < 0 < found.better_fit.values["a"]
    assert "better optimum" in found.warnings[0]


def test_a_dynamic_profile_matches_the_closed_form_for_any_workers():
    data = series_data(noise=0.08)
    fit = pi.estimate(series_problem(data, sigma=0.08, solver_options={"max_iter": 80}))

    def rise(k1):
        def total(k2):
            return ((series_exact(data.time, k1, k2) - data) ** 2).to_numpy().sum() / 0.08**2

        return optimize.minimize_scalar(total, (0.2, 0.3)).fun - fit.objective

    found = pi.profile(fit, "k1")
    assert [rise(end) for end in found.intervals.loc["k1"]] == pytest.approx([CHI2] * 2, 1e-4)
    pd.testing.assert_frame_equal(pi.profile(fit, "k1", workers=2).curves, found.curves, rtol=0)


def test_mistakes_are_named():
    fit = pi.estimate(series_problem(), ["k1"])
    for arguments, message in [
        ({"parameters": "k2"}, "held k2 fixed"),
        ({"parameters": "k3"}, "not a parameter"),
        ({"parameters": []}, "at least one"),
        ({"level": 95}, "between 0 and 1"),
        ({"points": 0}, "whole number"),
    ]:
        with pytest.raises(pi.OptionError, match=message):
            pi.profile(fit, **arguments)
    exact = pi.estimate(regression(lambda m: m.a * m.x, {"x": [1.0], "y": [2.0]}, {"a": 1.0}))
    with pytest.raises(pi.DataError, match="Give sigma"):
        pi.profile(exact)
