import numpy as np
import pytest
from scipy.linalg import block_diag

from pyomo_ident.identifiability.scalings import SCALINGS
from support.matrices import correlated, of_function, positions, ready

X = np.linspace(0.5, 3, 8)
VALUES = {"a": 1.37, "b": -0.61, "c": 2.93}


@pytest.mark.parametrize("scaling", SCALINGS)
@pytest.mark.parametrize(
    ("model", "combinations"),
    [
        (lambda a, b, c: (a + b) * X + c, ["a + b"]),
        (lambda a, b, c: (2 * b - a) * X + c, ["a - 2 b"]),
        (lambda a, b, c: np.exp(a * c / b * X / 5), ["a * c / b"]),
        (lambda a, b, c: a * np.sqrt(c) * X + b, ["a^2 * c"]),
        (lambda a, b, c: a * X / (b * c), ["b * c / a"]),
        (lambda a, b, c: a / (b * X + c), ["a / c", "b / c"]),
        (lambda a, b, c: a * b * X + (b + c), ["a * b", "b + c"]),
    ],
)
def test_the_determined_combinations_are_named_under_any_scaling(model, combinations, scaling):
    found = of_function(lambda p: [model(*p)], VALUES, scaling).dependencies()
    assert found.combinations == [combinations]
    assert f"only {' and '.join(combinations)} " in found.sentences[0]


def test_a_combination_with_no_simple_form_is_given_to_first_order():
    found = of_function(lambda p: [(p[0] + p[1] * p[2]) * X], VALUES).dependencies()
    assert found.sentences == [
        "a, b and c are tied: only a + 2.93 b - 0.61 c is determined, to first order."
    ]


def test_a_sum_that_looks_like_a_product_says_so():
    found = of_function(lambda p: [(p[0] + p[1]) * X], {"a": 1, "b": 1}).dependencies()
    assert "a * b cannot be told from a + b" in found.sentences[0]


def test_a_parameter_at_zero_can_be_tied():
    found = of_function(lambda p: [(p[0] + p[1]) * X], {"a": 0, "b": 3}).dependencies()
    assert found.sentences == ["a and b are tied: only a + b is determined."]


def test_a_parameter_that_cancels_has_no_effect():
    found = of_function(lambda p: [p[0] * X * p[1] / p[1] + p[2]], VALUES).dependencies()
    assert (found.no_effect, found.groups, found.rank) == (["b"], [], 2)
    assert found


def test_parallel_columns_inside_a_larger_group_are_named_too():
    s = of_function(lambda p: [p[0] * p[1] / p[2] * X + p[3] / p[2]], VALUES | {"d": 0.77})
    found = s.dependencies()
    assert found.groups == [["a", "b"], ["a", "b", "c", "d"]]
    assert "even with the others known, only a * b is determined" in found.sentences[0]


def test_a_larger_tolerance_finds_near_ties():
    s = of_function(lambda p: [p[0] * X / (p[1] + X)], {"V": 3.3, "Km": 7e3})
    assert not s.dependencies()
    assert "full rank" in s.dependencies().summary()
    assert s.dependencies(tolerance=1e-3).combinations == [["V / Km"]]


@pytest.mark.parametrize("seed", range(10))
def test_planted_groups_are_found_through_noise_and_units(seed):
    rng = np.random.default_rng(seed)
    blocks = [(1, 2), (2, 3), (3, 6), (1, 1), (1, 1)]  # rank and size
    mixing = block_diag(*(rng.normal(size=block) for block in blocks))
    order = rng.permutation(13)
    array = (correlated(seed, 20, 8) @ mixing * 10 ** rng.uniform(-4, 4, 13))[:, order]
    found = ready(array * (1 + 1e-10 * rng.normal(size=array.shape))).dependencies()
    groups = [sorted(order[positions(group)]) for group in found.groups]
    assert groups == [[0, 1], [2, 3, 4], [5, 6, 7, 8, 9, 10]]
    assert list(map(len, found.combinations)) == [1, 2, 3]
    assert "units of the matrix" in found.sentences[-1]


def test_a_zero_matrix_has_only_parameters_with_no_effect():
    assert ready(np.zeros((3, 2))).dependencies().no_effect == ["p0", "p1"]
