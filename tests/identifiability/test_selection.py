import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

import pyomo_ident as pi
from support.matrices import correlated, positions, ready
from support.subsets import KINDS, as_scores, brute_force, hard_matrix, reference_matrix

CRITERIA = ["D", "E", "collinearity"]
ARRAY = correlated(0, 10, 8)
SMALL = ready(ARRAY)


def assert_best(selection, array, allowed=lambda subset: True):
    criterion, count = selection.criterion, len(selection.best)
    subsets, scores = brute_force(array, len(selection.subset), criterion, allowed)
    assert selection.proven and selection.bound == selection.value and selection.gap == 0
    assert_allclose(as_scores(selection.best["value"], criterion), scores[:count], atol=1e-6)
    listed = [scores[subsets.index(tuple(positions(each)))] for each in selection.best["subset"]]
    assert_allclose(listed, scores[:count], atol=1e-6)
    assert selection.best["subset"].is_unique


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("kind", KINDS)
def test_the_best_few_equal_brute_force(kind, criterion):
    array = hard_matrix(kind, 7, 14)
    assert_best(pi.select(ready(array), 2, criterion), array)
    selection = pi.select(ready(array), 6, criterion, ["p5"], ["p0"], best=3)
    assert len(selection.best) == 3
    assert_best(selection, array, lambda subset: 5 in subset and 0 not in subset)


@pytest.mark.parametrize("constraints", [None, lambda m: []])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_extreme_sizes(criterion, constraints):
    for k, include in (1, []), (8, []), (2, ["p3", "p1"]):
        selection = pi.select(SMALL, k, criterion, include, constraints=constraints)
        assert_best(selection, ARRAY, set(positions(include)).issubset)
        assert pi.subset_value(SMALL, selection.subset, criterion) == pytest.approx(selection.value)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_design_in_which_every_subset_ties_is_proven_at_once(criterion):
    selection = pi.select(ready(hadamard(64)), 30, criterion)
    assert selection.proven and selection.nodes < 10
    expected = {"D": 30 * np.log(64), "E": 64, "collinearity": 1}[criterion]
    assert selection.value == pytest.approx(expected)


@pytest.mark.parametrize("constraints", [None, lambda m: m.selected["p0"] <= m.selected["p1"]])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_out_of_time_there_is_a_subset_a_bound_and_a_warning(criterion, constraints):
    array = np.random.default_rng(1).normal(size=(16, 14))
    selection = pi.select(ready(array), 7, criterion, constraints=constraints, time_limit=0)
    allowed = lambda subset: not constraints or 0 not in subset or 1 in subset  # noqa: E731
    value, bound = as_scores([selection.value, selection.bound], criterion)
    assert not selection.proven and selection.gap > 0 and allowed(positions(selection.subset))
    assert value - 1e-9 <= brute_force(array, 7, criterion, allowed)[1][0] <= bound < np.inf
    assert "Time ran out" in selection.summary()


def test_fewer_regular_subsets_than_asked_for():
    selection = pi.select(ready([[1, 2, 0], [0, 0, 1]]), 2, best=5)
    assert list(selection.best["subset"]) == [("p1", "p2"), ("p0", "p2")]
    assert "only 2 are allowed" in selection.summary()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 3}, "has rank 2"),
        ({"k": 5}, "only 4 parameters"),
        ({"k": 0}, "whole number"),
        ({"k": 1.5}, "whole number"),
        ({"exclude": ["p2"]}, "without the excluded parameters has rank 1"),
        ({"include": ["p0", "p1"]}, "cannot be estimated together"),
        ({"k": 1, "include": ["p0", "p2"]}, "names 2 parameters"),
        ({"include": "p0", "exclude": "p0"}, "Both"),
        ({"include": ["P0"]}, "Did you mean 'p0'"),
        ({"criterion": "A"}, "Unknown criterion"),
        ({"time_limit": -1}, "time_limit"),
        ({"best": 0}, "best must be"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    with pytest.raises(pi.OptionError, match=message):
        pi.select(ready([[1, 2, 0, 0], [0, 0, 1, 0]]), **({"k": 2} | arguments))


COST = pd.Series([3.0, 1, 4, 1, 5, 9, 2, 6], SMALL.names)


def in_place(m):
    m.selected["p0"].fix(1)
    m.selected["p2"].setub(0)
    m.rule = pyo.Constraint(expr=m.selected["p1"] >= m.selected["p0"])


def with_a_sensor(m):
    """One purchase opens several parameters, and takes from the budget."""
    m.sensor = pyo.Var(domain=pyo.Binary)
    yield from (m.selected[name] <= m.sensor for name in ("p0", "p1", "p2"))
    yield 8 * m.sensor + sum(COST[name] * m.selected[name] for name in m.parameters) <= 17


RULES = {
    "group": (
        lambda m: [sum(m.selected[f"p{j}"] for j in range(5)) <= 1],
        lambda t: sum(j < 5 for j in t) <= 1,
    ),
    "both or neither": (
        lambda m: tuple(m.selected[f"p{j}"] == m.selected[f"p{j + 4}"] for j in range(2)),
        lambda t: all((j in t) == (j + 4 in t) for j in range(2)),
    ),
    "budget in small units": (
        lambda m: sum(1e-12 * COST[name] * m.selected[name] for name in m.parameters) <= 10e-12,
        lambda t: COST.iloc[list(t)].sum() <= 10,
    ),
    "range": (
        lambda m: [(2, sum(m.selected[f"p{j}"] for j in (1, 3, 6)), 3), True, pyo.Constraint.Skip],
        lambda t: len({1, 3, 6} & set(t)) >= 2,
    ),
    "in place": (in_place, lambda t: 0 in t and 1 in t and 2 not in t),
    "own variable": (with_a_sensor, lambda t: 8 * (min(t) < 3) + COST.iloc[list(t)].sum() <= 17),
}


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("case", RULES)
def test_constraints_equal_brute_force(case, criterion):
    constraints, allowed = RULES[case]
    selection = pi.select(SMALL, 4, criterion, constraints=constraints, best=2)
    assert len(selection.best) == 2
    assert_best(selection, ARRAY, allowed)


def with_an_ordered_set(m):
    m.one = pyo.SOSConstraint(var=m.selected, sos=1)


OTHER = pyo.ConcreteModel()
OTHER.p0 = pyo.Var()


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([], "must be a function"),
        (lambda m: None, "returned nothing"),
        (lambda m: [m.selected["P1"] <= 0], "Did you mean 'p1'"),
        (lambda m: [m.chosen["p1"] <= 0], "failed with AttributeError"),
        (lambda m: [m.selected["p1"] + m.selected["p2"]], "not an equation or an inequality"),
        (lambda m: [m.selected["p1"] < 1], "cannot be used"),
        (lambda m: [m.selected["p1"] * m.selected["p2"] == 0], "not linear"),
        (lambda m: [np.nan * m.selected["p1"] <= 1], "not finite"),
        (lambda m: [OTHER.p0 <= 0], "another model"),
        (lambda m: [False], "False whatever"),
        (lambda m: [m.selected["p1"] + m.selected["p2"] == 1.5], "No subset of 4"),
        (lambda m: [m.selected["p7"] >= 1], "No subset of 4"),
        (with_an_ordered_set, "SOSConstraint"),
    ],
)
def test_bad_constraints_are_explained(constraints, message):
    with pytest.raises(pi.IdentError, match=message):
        pi.select(SMALL, 4, exclude=["p7"], constraints=constraints)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_model_can_be_changed_and_solved_again(criterion):
    m = pi.selection_model(SMALL, 3, criterion, include=["p1"])
    m.limit = pyo.Param(initialize=0, mutable=True)
    m.rule = pyo.Constraint(expr=m.selected[OTHER.p0] + m.selected["p2"] <= m.limit)
    first = pi.solve_selection(m)
    assert_best(first, ARRAY, lambda t: 1 in t and not {0, 2} & set(t))
    assert [name for name in m.parameters if m.selected[name].value] == first.subset
    assert pyo.value(m.objective) == pytest.approx(first.value)

    copy = m.clone()
    copy.k, copy.limit = 4, 2
    copy.selected["p1"].unfix()
    assert_best(pi.solve_selection(copy), ARRAY)
    assert pickle.loads(pickle.dumps(first)).subset == pi.solve_selection(m).subset


def test_a_model_that_poses_another_problem_is_refused():
    with pytest.raises(pi.ModelError, match="made by selection_model"):
        pi.solve_selection(OTHER)
    changes = [
        lambda m: m.size.deactivate(),
        lambda m: m.add_component("cost", pyo.Objective(expr=m.selected["p0"])),
        lambda m: m.objective.set_value(m.selected["p0"]),
        lambda m: m.objective.set_sense(pyo.minimize),
    ]
    for change in changes:
        change(m := pi.selection_model(SMALL, 3))
        with pytest.raises(pi.ModelError, match="must stay"):
            pi.solve_selection(m)


@pytest.mark.parametrize("limit", [1, 2, 5, 20, 1e12])
@pytest.mark.parametrize("kind", ["correlated", "near_singular", "twins", "whole_numbers"])
def test_the_largest_subset_equals_brute_force(kind, limit):
    array = hard_matrix(kind, 4, 10)
    allowed = lambda subset: 5 in subset and 6 not in subset  # noqa: E731
    fitting = [
        k
        for k in range(1, min(array.shape) + 1)
        if (brute_force(array, k, "collinearity", allowed)[1] > -2 * np.log(limit) - 1e-9).any()
    ]
    result = pi.largest_subset(ready(array), limit, include=["p5"], exclude=["p6"])
    assert result.proven and len(result.subset) == result.bound == max(fitting)
    assert allowed(positions(result.subset))
    assert result.collinearity == pytest.approx(ready(array).collinearity(result.subset))
    assert result.collinearity <= limit * (1 + 1e-9)


def test_the_largest_subset_out_of_time():
    sensitivity = ready(np.random.default_rng(0).normal(size=(16, 16)))
    hurried, whole = (pi.largest_subset(sensitivity, 1.5, time_limit=t) for t in (0, None))
    assert len(hurried.subset) <= len(whole.subset) < hurried.bound
    assert not hurried.proven and "Time ran out" in hurried.summary()


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_curve_has_the_optimum_of_every_size_up_to_the_rank(criterion):
    array = hard_matrix("singular", 0)
    curve = pi.selection_curve(ready(array), criterion, include=["p2", "p3"])
    table = curve.table
    assert list(table.index) == [2, 3, 4, 5, 6] and table["proven"].all()
    expected = [brute_force(array, k, criterion, {2, 3}.issubset)[1][0] for k in table.index]
    assert_allclose(as_scores(table["value"], criterion), expected)
    assert "+p2 +p3" in curve.summary()


def test_the_curve_names_the_sizes_left_unproven():
    sensitivity = ready(np.random.default_rng(0).normal(size=(20, 20)))
    curve = pi.selection_curve(sensitivity, sizes=[10, 1], time_limit=0)
    assert curve.table["proven"].to_dict() == {1: True, 10: False}
    assert "k = 10" in curve.warnings[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pi.largest_subset(SMALL, 0.5), "from 1 up"),
        (lambda: pi.largest_subset(SMALL, 1.01, include=SMALL.names), "by themselves"),
        (lambda: pi.largest_subset(ready(np.zeros((2, 2)))), "rank 0"),
        (lambda: pi.selection_curve(ready(np.zeros((2, 2)))), "rank 0"),
        (lambda: pi.selection_curve(SMALL, sizes=3), "sizes must list"),
        (lambda: pi.selection_curve(SMALL, sizes=[9]), "only 8"),
    ],
)
def test_mistakes_about_sizes_are_explained(call, message):
    with pytest.raises(pi.OptionError, match=message):
        call()


@pytest.mark.parametrize(
    ("criterion", "k", "value"),
    [
        ("D", 10, 74.876194),
        ("E", 10, 147.63796),
        pytest.param("E", 15, 5.4792134, marks=pytest.mark.slow),
        pytest.param("D", 20, 96.963111, marks=pytest.mark.slow),
    ],
)
def test_the_optima_of_e_coli(reference_data, criterion, k, value):
    selection = pi.select(reference_matrix(reference_data, "ecoli"), k, criterion, time_limit=None)
    assert selection.proven and selection.value == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize(
    "k", [3, 8, 55, 60, *(pytest.param(k, marks=pytest.mark.slow) for k in (20, 30, 40))]
)
def test_the_published_optima_of_cov63(reference_data, k):
    optima = pd.read_csv(reference_data / "subset" / "optimal63.csv", index_col="s")
    selection = pi.select(reference_matrix(reference_data, "cov63"), k, time_limit=None)
    assert selection.proven and selection.value == pytest.approx(optima["logdet_C"][k], abs=1e-7)


@pytest.mark.parametrize("criterion", ["D", "E"])
@pytest.mark.parametrize("big", [1e2, 1e6, 1e8, 1e11])
def test_a_big_m_lets_no_subset_break_a_rule(big, criterion):
    matrix = pi.Sensitivity(pd.DataFrame(np.diag([6.0, 5, 4, 3, 2]), columns=list("abcde")))

    def either(m):  # At most one of a and b, or at most one of a and c.
        m.which, z = pyo.Var(domain=pyo.Binary), m.selected
        return [z["a"] + z["b"] <= 1 + big * m.which, z["a"] + z["c"] <= 1 + big * (1 - m.which)]

    def only_with_e(m):
        return [m.selected["b"] + m.selected["c"] <= 1 + big * m.selected["e"]]

    for rules in either, only_with_e:
        found = pi.select(matrix, 3, criterion, constraints=rules)
        assert found.proven
        assert found.value == pytest.approx(pi.subset_value(matrix, list("abd"), criterion))
        assert found.subset != ["a", "b", "c"]
