"""The published procedures, step by step."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.linalg import hadamard

import pyomo_ident as pi
from pyomo_ident.procedures.selest import Degradation, stops
from support.linear import graded, least_squares, linear_problem, positions
from support.models import regression, series_problem

X = np.linspace(1, 8, 12)


def independent(count):
    design = hadamard(32)[:, 1 : count + 1] * np.linspace(2, 1, count)
    return linear_problem(design, design @ np.full(count, 1.01), [1.0] * count, 0.1)


def test_intensive_tries_a_failed_parameter_again_after_a_success():
    # Alone, a makes up for b's wrong start and overshoots its bound.
    starts = {"a": {"start": 2.0, "bounds": (0, 2.5)}, "b": 0.5}
    problem = regression(lambda m: m.a * m.x + m.b, {"x": X, "y": 2.2 * X + 9}, starts, 0.1)
    result = pi.identify(problem, "intensive", allow_bounds=False)
    steps = result.steps[result.steps["stage"] == "selection"]
    assert steps["subset"].tolist() == [("a",), ("b",)]
    assert steps["kept"].tolist() == [False, True]
    assert result.order == ["b", "a"]
    assert result.fit.values.tolist() == pytest.approx([2.2, 9])


def test_accelerated_adds_half_of_what_is_left():
    fast, slow = (pi.identify(independent(16), each) for each in ("accelerated", "intensive"))
    assert fast.steps["size"].tolist() == [16, 8, 12, 14, 15]
    assert fast.order == slow.order == [f"p{j}" for j in range(16)]
    assert (fast.estimations, slow.estimations) == (5, 16)


def test_accelerated_without_reestimation_fits_only_the_answer():
    design, y, starts = graded(0)
    result = pi.identify(linear_problem(design, y, starts, 0.1), "accelerated", reestimate=False)
    assert result.estimations == 2
    values = least_squares(design, y, starts, positions(result.subset))[0]
    assert result.fit.values.tolist() == pytest.approx(values)


@pytest.mark.parametrize(
    "ranking", ["orthogonal", "principal", "importance", "rga", "eigenvalue", "sobol"]
)
def test_any_ranking_method_leads_the_way(ranking):
    design = hadamard(8)[:, 1:4] * [1.0, 9.0, 3.0]
    problem = linear_problem(design, design @ [1.1, 1.1, 1.1], [1.0] * 3, 0.01)
    assert pi.identify(problem, "intensive", ranking=ranking).order == ["p1", "p2", "p0"]


def test_a_ready_ranking_or_list_is_followed():
    problem = independent(4)
    ready = pi.rank(pi.sensitivity(problem), given=["p2"])
    assert pi.identify(problem, "intensive", ranking=ready).order == ["p2", "p0", "p1", "p3"]
    assert pi.identify(problem, "accelerated", ranking=["p3", "p1"], size=3).order == [
        "p3",
        "p1",
        "p0",
    ]


@pytest.mark.parametrize("stopping", ["original", "revised"])
def test_the_degradation_indices_follow_their_formulas(stopping):
    design = np.column_stack([X, np.ones(12), 0.01 * X**2])
    y = 2 * X + 3 + 0.1 * np.sin(3 * X)
    problem = linear_problem(design, y, [1.0, 1.0, 1.0], 0.1)
    steps = pi.identify(problem, "selest", stopping=stopping, size=2).steps
    assert steps["subset"].iloc[-1] == ("p0", "p1")
    misfit = np.abs(1 - design @ least_squares(design, y, [1, 1, 1], [0, 1])[0] / y).max()
    cosine = X.sum() / np.linalg.norm(X) / np.sqrt(12)
    assert 1 / np.sqrt(1 - cosine) < 10
    index = 0.1 * misfit if stopping == "original" else cosine + 10 * misfit
    assert steps["reason"].iloc[-1] == (
        f"The prediction index is {index:.4g} and the correlation index {cosine:.4g}."
    )


@pytest.mark.parametrize(
    ("before", "now", "expected"),
    [
        ((0.5, 0.2), (0.6, 0.3), True),
        ((0.5, 0.2), (0.4, 0.999), False),
        ((1.5, 0.2), (1.6, 0.3), False),
        ((1.5, 0.2), (1.6, 0.999), True),
        ((1.5, 1.0), (1.6, 0.999), False),
    ],
)
def test_the_stopping_rule(before, now, expected):
    assert stops(Degradation(*before), Degradation(*now), 0.99) == expected


@pytest.mark.parametrize("stopping", ["original", "revised"])
def test_modred_removes_an_idle_term_and_keeps_a_needed_one_and_a_divisor(stopping):
    def formula(m):
        return m.a * m.x / m.divisor + m.needed * pyo.sin(m.x) + 1e-5 * m.idle * m.x**2

    y = 3 * X + np.sin(X) + np.random.default_rng(0).normal(0, 0.05, len(X))
    starts = {"a": 2.0, "divisor": 1.0, "needed": 1.0, "idle": 1.0}
    problem = regression(formula, {"x": X, "y": y}, starts, 0.05)
    result = pi.identify(problem, "modred", stopping=stopping, size=1, include="a")
    assert result.removable == ["idle"]
    assert result.fit.values.tolist() == pytest.approx([3, 1, 1, 0], abs=0.01)
    assert "breaks down at zero" in result.reasons["divisor"]
    assert "prediction is worse without it" in result.reasons["needed"]
    reduction = result.steps[result.steps["stage"] == "reduction"]
    assert reduction["zeroed"].tolist() == [("needed", "idle"), ("idle",)]


def test_procedures_are_compared_each_with_its_own_options(tmp_path):
    design, y, starts = graded(0)
    problem = linear_problem(design, y, starts, 0.1)
    options = {"ranking": "importance", "criterion": "E", "checkpoint": tmp_path / "run.json"}
    comparison = pi.compare_procedures(problem, **options)
    alone = pi.identify(problem, "intensive", ranking="importance")
    row, subsets = comparison.table.loc["intensive"], comparison.subsets
    assert (row["objective"], row["estimations"]) == (alone.fit.objective, alone.estimations)
    assert subsets.index[subsets["intensive"]].tolist() == alone.subset
    assert len(list(tmp_path.glob("run.*.json"))) == len(comparison.results) == 5
    assert "Every procedure estimates: p0" in comparison.summary()
    with pytest.raises(pi.OptionError, match="ranking belongs to"):
        pi.compare_procedures(problem, ["optimal"], ranking="rga")
    with pytest.raises(pi.OptionError, match="Did you mean 'size'"):
        pi.compare_procedures(problem, sise=2)


def test_selest_does_not_stop_before_a_parameter_that_the_fit_needs():
    assert pi.identify(series_problem(), "selest").subset == ["k1", "k2"]
