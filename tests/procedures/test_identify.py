"""What every procedure promises, and the "optimal" one against algebra and brute force."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.linalg import hadamard

import pyomo_ident as pi
from support import alberton
from support.linear import graded, least_squares, linear_problem, positions
from support.models import ode, regression, series_data, series_problem

PROCEDURES = ["optimal", "intensive", "accelerated", "selest", "modred"]
every_procedure = pytest.mark.parametrize("procedure", PROCEDURES)
X = np.linspace(1, 8, 12)
NOISE = np.random.default_rng(0).normal(0, 1, len(X))


@every_procedure
def test_model_2_never_gets_both_tied_parameters(procedure):
    result = pi.identify(pi.Problem(**alberton.model_2()), procedure)
    assert not {"theta[3]", "theta[4]"} <= set(result.subset)
    if procedure in ("optimal", "intensive", "accelerated"):
        assert result.fit.values[result.subset].tolist() == pytest.approx(
            alberton.MODEL_2_ESTIMATES, abs=1e-3
        )
        assert result.reasons["theta[4]"].startswith("It is tied to theta[3]:")


@every_procedure
@pytest.mark.parametrize("case", [1, 2, 3])
def test_model_3_never_gets_more_than_its_rank(procedure, case):
    result = pi.identify(pi.Problem(**alberton.model_3(case)), procedure)
    assert 0 < len(result.subset) <= alberton.MODEL_3_RANKS[case]
    assert np.isfinite(result.fit.std_errors).all()


@pytest.mark.parametrize("rising", [True, False])
def test_model_6_gets_exactly_its_main_effects_in_ten_steps(rising):
    problem, main = pi.Problem(**alberton.model_6(rising)), alberton.theta(*range(1, 32))
    for options in (
        {"procedure": "optimal"},
        {"procedure": "accelerated"},
        {"procedure": "accelerated", "reestimate": False},
    ):
        result = pi.identify(problem, **options)
        assert result.subset == main
        assert len(result.steps) <= 10
        # Each main effect is confounded with 30 products, which stay at 1.
        assert result.fit.values[main].tolist() == pytest.approx(
            alberton.MODEL_6_TRUE - 30, abs=0.4
        )
        if options["procedure"] == "accelerated":
            assert result.order == (main[::-1] if rising else main)


@every_procedure
@pytest.mark.parametrize("seed", range(3))
def test_every_step_and_the_answer_agree_with_linear_algebra(procedure, seed):
    design, y, starts = graded(seed)
    result = pi.identify(linear_problem(design, y, starts, 0.1), procedure)
    for step in result.steps[result.steps["estimated"]].itertuples():
        base = np.where(np.isin(range(6), positions(step.zeroed)), 0.0, starts)
        squares = least_squares(design, y, base, positions(step.subset))[1]
        assert step.objective == pytest.approx(squares / 0.01, abs=0.05)
        assert step.reason
    base = np.where(np.isin(range(6), positions(result.removable)), 0.0, starts)
    values = least_squares(design, y, base, positions(result.subset))[0]
    assert result.fit.values.tolist() == pytest.approx(values, abs=1e-7)
    assert sorted([*result.subset, *result.reasons]) == [f"p{j}" for j in range(6)]
    assert result.fit.estimated == result.subset == sorted(result.order)
    assert not result.steps.duplicated(["stage", "subset", "zeroed"]).any()
    assert result.sizes.index[result.sizes["chosen"]].tolist() == [len(result.subset)]


@pytest.mark.parametrize("seed", range(5))
def test_a_proven_subset_is_the_best_of_all_at_its_estimates(seed):
    design, y, starts = graded(seed)
    result = pi.identify(linear_problem(design, y, starts, 0.1))
    scaled = design * np.maximum(result.fit.values.abs(), starts).to_numpy()
    allowed = sorted(set(range(6)) - set(positions(result.set_aside)))
    best = max(
        itertools.combinations(allowed, len(result.subset)),
        key=lambda s: np.linalg.slogdet(scaled[:, s].T @ scaled[:, s])[1],
    )
    assert result.proven
    assert positions(result.subset) == list(best)


def orthogonal_problem(sigma=1.0):
    """Freeing p0, p1, ... lowers the objective by 400, 100, 9, 2.56, 0.04 and 0, from 524.6."""
    design = hadamard(16)[:, 1:7] * np.array([6, 5, 4, 3, 2, 1.5]) / 4
    shifts = np.array([20, 10, 3, 1.6, 0.2, 0]) / np.linalg.norm(design, axis=0)
    y = design @ (10 + shifts) + hadamard(16)[:, 9] * np.sqrt(13 / 16)
    return linear_problem(design, y, [10.0] * 6, sigma)


TOTALS = 13 + np.array([111.6, 11.6, 2.6, 0.04, 0, 0])


@pytest.mark.parametrize("sigma", [1.0, None])
@pytest.mark.parametrize("rule", ["mse", "aicc", "bic"])
def test_size_rules_follow_their_formulas(rule, sigma):
    k, known = np.arange(1, 7), sigma is not None
    deviance, count = (TOTALS, k) if known else (16 * np.log(TOTALS / 16), k + 1)
    ratio = (TOTALS - 13) / (1 if known else 1.3) / np.maximum(6 - k, 1)
    expected = {
        "mse": (6 - k) * (np.maximum(ratio - 1, 2 * ratio / (8 - k)) - 1) / 16,
        "aicc": deviance + 2 * count + 2 * count * (count + 1) / (16 - count - 1),
        "bic": deviance + count * np.log(16),
    }[rule]
    for procedure in ("optimal", "intensive"):
        result = pi.identify(orthogonal_problem(sigma), procedure, size=rule)
        assert len(result.subset) == np.argmin(expected) + 1 < 6
        sizes = result.sizes
        assert sizes["criterion"].tolist() == pytest.approx(expected[sizes.index - 1], abs=0.01)
        assert "its start fits nearly as well" in result.reasons["p5"]


@every_procedure
def test_a_fixed_size(procedure):
    result = pi.identify(orthogonal_problem(), procedure, size=2)
    assert (result.subset, result.size_rule) == (["p0", "p1"], "fixed")


def test_a_size_that_cannot_be_estimated_is_lowered_with_a_warning():
    result = pi.identify(pi.Problem(**alberton.model_2()), size=4)
    assert len(result.subset) == 3
    assert "No subset of 4 parameters could be estimated" in result.warnings[0]


@pytest.mark.parametrize("procedure", ["optimal", "intensive", "accelerated"])
def test_limits_decide_the_largest_size(procedure):
    problem, largest = orthogonal_problem(), {"procedure": procedure, "size": "largest"}
    assert len(pi.identify(problem, **largest).subset) == 6
    # The standard errors are 1/6, 1/5, 1/4, 1/3, ..., and the estimates 13.3, 12, 10.75, 10.5, ...
    assert pi.identify(problem, **largest, max_relative_error=0.025).subset == ["p0", "p1", "p2"]
    assert len(pi.identify(problem, **largest, max_condition=1.1).subset) == 1
    design, y, starts = graded(1, sigma=1e-4)
    result = pi.identify(linear_problem(design, y, starts, 1e-4), **largest, max_collinearity=1.8)
    unit = (design / np.linalg.norm(design, axis=0))[:, positions(result.subset)]
    assert 1 < len(result.subset) < 6
    assert 1 / np.linalg.svd(unit, compute_uv=False)[-1] <= 1.8
    assert any("collinearity index" in reason for reason in result.reasons.values())


@every_procedure
def test_include_and_exclude(procedure):
    result = pi.identify(orthogonal_problem(), procedure, include="p5", exclude=["p1"])
    assert "p5" in result.subset
    assert result.reasons["p1"] == "It was excluded."
    assert all("p1" not in subset for subset in result.steps["subset"])


@every_procedure
def test_no_parameter_can_be_estimated(procedure):
    problem = regression(lambda m: m.a * m.x + 0 * m.b, {"x": X, "y": X}, {"a": 1, "b": 1}, 1e3)
    result = pi.identify(problem, procedure)
    assert (result.subset, result.fit.values.tolist()) == ([], [1, 1])
    assert "too small beside the noise" in result.reasons["a"]
    assert "no effect" in result.reasons["b"]
    assert "No subset could be estimated" in result.summary()


@pytest.mark.parametrize("procedure", ["optimal", "intensive", "accelerated"])
@pytest.mark.parametrize(("noise", "sigma"), [(0.01, 0.01), (0.01, None), (0.0, None)])
def test_every_parameter_of_a_dynamic_model_can_be_estimated(procedure, noise, sigma):
    problem = series_problem(series_data(noise=noise), sigma=sigma)
    result = pi.identify(problem, procedure)
    assert (result.subset, result.reasons, result.warnings) == (["k1", "k2"], {}, [])
    assert result.fit.values.tolist() == pytest.approx(pi.estimate(problem).values, rel=1e-4)


@pytest.mark.parametrize("procedure", ["optimal", "intensive", "accelerated"])
def test_a_parameter_that_has_no_effect_until_another_moves(procedure):
    data = {"x": X, "y": 3 * np.exp(-0.3 * X) + 0.01 * NOISE}
    problem = regression(lambda m: m.a * pyo.exp(-m.k * m.x), data, {"a": 0, "k": 1}, 0.01)
    assert pi.identify(problem, procedure).fit.values.tolist() == pytest.approx([3, 0.3], rel=0.02)


@every_procedure
def test_a_parameter_at_its_bound_is_chosen_only_if_allowed(procedure):
    data, starts = {"x": X, "y": 2 * X + 3}, {"a": 1.0, "b": {"start": 0.5, "bounds": (0, 1)}}
    problem = regression(lambda m: m.a * m.x + m.b, data, starts, 0.05)
    allowed = pi.identify(problem, procedure, allow_bounds=True, size="largest").fit
    assert (allowed.estimated, allowed.at_bound) == (["a", "b"], ["b"])
    result = pi.identify(problem, procedure, allow_bounds=False)
    assert result.subset == ["a"]
    assert "it runs to its upper bound, 1" in result.reasons["b"]
    assert any("takes b to a bound" in warning for warning in result.warnings)


def test_a_wrong_start_is_corrected_even_if_the_estimate_is_zero():
    data = {"x": X, "y": 2 * X + 0.01 * NOISE}
    result = pi.identify(regression(lambda m: m.a * m.x + m.b, data, {"a": 1, "b": 5}, 0.01))
    assert result.fit.values.tolist() == pytest.approx([2, 0], abs=0.02)


@pytest.mark.parametrize("sigma", [0.1, None])
def test_a_prior_makes_a_tied_parameter_estimable(sigma):
    data, starts = (
        {"x": X, "y": 5 * X + 0.1 * NOISE},
        {"a": 1, "b": {"start": 1, "prior": (2, 0.1)}},
    )
    problem = regression(lambda m: (m.a + m.b) * m.x, data, starts, sigma)
    assert pi.identify(problem).fit.values.tolist() == pytest.approx([3, 2], abs=0.02)


def test_values_per_experiment_are_chosen_one_by_one():
    x, run = np.concatenate([X, X, 1e-5 * X]), np.repeat(["u", "v", "w"], len(X))
    data = {"x": x, "y": np.repeat([2, 3, 4], len(X)) * x, "run": run}
    starts = {"a": {"start": 1, "per_experiment": True}}
    result = pi.identify(regression(lambda m: m.a * m.x, data, starts, 0.1, experiment="run"))
    assert result.fit.values.to_dict() == pytest.approx({"a@u": 2, "a@v": 3, "a@w": 1})


def test_as_many_parameters_as_measurements_leave_a_residual_for_the_noise():
    design, y, starts = graded(0, count=4, rows=4, sigma=1e-3)
    result = pi.identify(linear_problem(design, y, starts), size="largest")
    assert 0 < len(result.subset) < 4
    assert np.isfinite(result.fit.std_errors).all()


@pytest.mark.parametrize("procedure", ["optimal", "accelerated"])
def test_subsets_are_compared_under_one_estimate_of_the_noise(procedure):
    x = np.linspace(1, 30, 40)
    y = (2 * x + 3) * (1 + 0.03 * np.random.default_rng(1).normal(size=len(x)))
    starts = {"a": 1.0, "b": 1.0, "c": 1.0}
    problem = regression(
        lambda m: m.a * m.c * m.x + m.b, {"x": x, "y": y}, starts, pi.LinearNoise(absolute=0)
    )
    result = pi.identify(problem, procedure)
    fit = pi.estimate(problem, result.subset)
    assert result.subset == ["a", "b"]
    assert result.fit.values.tolist() == pytest.approx(fit.values.tolist(), rel=1e-5)
    # Under weights of its own, even the worst subset would have an objective near N.
    assert result.sizes["objective"][1] > 3 * len(x)


def test_a_model_without_a_solution_at_the_starts():
    model = ode(lambda m, t: [m.k * m.x[t] ** 2], {"x": 1.0}, {"k": 1.0}, end=8.0)
    data = pd.DataFrame({"time": X, "x": 1 / (1 - 0.1 * X)})
    problem = pi.Problem(model, data, ["k"], {"x": pi.Output("x", 0.01)}, time="time")
    assert pi.identify(problem).fit.values["k"] == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize("procedure", ["optimal", "intensive", "accelerated"])
def test_a_failed_estimation_is_a_step_with_a_reason(procedure, monkeypatch):
    from pyomo_ident.estimation.estimator import Estimator

    def minimise(self, objective, start, free, *others, original=Estimator.minimise):
        if 1 in free and len(free) < 6:
            raise pi.SolveError("No solution.")
        return original(self, objective, start, free, *others)

    monkeypatch.setattr(Estimator, "minimise", minimise)
    result = pi.identify(orthogonal_problem(), procedure, size=2)
    assert result.subset == ["p0", "p2"]
    assert result.steps["reason"].str.contains("the estimation fails .No solution").any()


def test_the_summary_warns_when_fixed_parameters_hide_the_band():

    design = np.column_stack([np.eye(2)[[0] * 6 + [1] * 6] * [1, 0.001]])
    hiding = pi.identify(linear_problem(design, design.sum(axis=1), [2.0, 1.0], 0.1))
    # Both halves of the rows have the same band with p1 free, and one has none with it fixed.
    assert hiding.subset == ["p0"]
    assert hiding.hidden.shares["y"] == pytest.approx(0.5)
    design = np.eye(3)[[0, 0, 1, 1, 2, 2]] * [1, 0.001, 0.001]
    summary = pi.identify(linear_problem(design, design.sum(axis=1), [2.0, 1, 1], 0.1)).summary()
    assert "hide much of the predictions' uncertainty: 67% for y" in " ".join(summary.split())


def test_the_result_cannot_be_changed():
    result = pi.identify(orthogonal_problem())
    result.subset.clear()
    result.reasons.clear()
    assert result.subset
    assert result.reasons
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.proven = False


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"procedure": "optimum"}, "Did you mean 'optimal'"),
        ({"size": "aic"}, "Did you mean 'aicc'"),
        ({"size": 0}, "at least 1"),
        ({"size": 2.5}, "whole number"),
        ({"size": 7}, "only 6 parameters"),
        ({"size": 1, "include": ["p0", "p1"]}, "include names 2"),
        ({"include": "p0", "exclude": "p0"}, "Both include and exclude"),
        ({"exclude": [f"p{j}" for j in range(6)]}, "every parameter"),
        ({"include": "q"}, "not a parameter"),
        ({"criterion": "A"}, "Unknown criterion"),
        ({"scaling": "nois"}, "Did you mean 'noise'"),
        ({"ranking": "principal"}, "ranking belongs to 'intensive'"),
        ({"procedure": "selest", "ranking": {"p0"}}, "best first"),
        ({"procedure": "selest", "ranking": "sobel"}, "Did you mean 'sobol'"),
        ({"procedure": "selest", "max_correlation": 2}, "between 0 and 1"),
        ({"procedure": "accelerated", "reestimate": "no"}, "true or false"),
        ({"max_collinearity": 0.5}, "from 1 up"),
        ({"max_relative_error": -1}, "positive"),
        ({"max_estimations": 0}, "at least 1"),
        ({"time_limit": -1}, "seconds"),
        ({"checkpoint": True}, "path of a file"),
    ],
)
def test_bad_options_name_their_mend(options, message):
    with pytest.raises(pi.OptionError, match=message):
        pi.identify(orthogonal_problem(), **options)
