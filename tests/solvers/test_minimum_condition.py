import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from ident_solvers.minimum_condition import SLACK, _Spread, minimum_condition


def scaled(matrix, best, groups=slice(None)):
    return best.rows[groups, None] * matrix * best.columns


@pytest.mark.parametrize("seed", range(6))
def test_two_by_two_matches_the_closed_form(seed):
    """The minimum is g + sqrt(g^2 - 1), with g the 1-norm of the relative gain array."""
    matrix = np.random.default_rng(seed).normal(size=(2, 2))
    gain = np.abs(matrix * np.linalg.inv(matrix).T).sum(axis=0).max()
    best = minimum_condition(matrix)
    assert best.condition == pytest.approx(gain + np.sqrt(max(gain**2 - 1, 0)), rel=1e-5)
    assert np.linalg.cond(scaled(matrix, best)) == pytest.approx(best.condition)
    assert best.attained and best.converged and best.is_global


def test_a_checkerboard_inverse_matches_bauers_formula():
    matrix = linalg.hilbert(6)
    radius = np.abs(np.linalg.eigvals(np.abs(matrix) @ np.abs(linalg.invhilbert(6)))).max()
    assert minimum_condition(matrix).condition == pytest.approx(radius, rel=1e-5)


def test_an_orthogonal_matrix_is_recovered_from_any_units():
    rng = np.random.default_rng(0)
    rows, columns = 10 ** rng.uniform(-9, 9, (2, 8))
    matrix = rows[:, None] * np.linalg.qr(rng.normal(size=(8, 8)))[0] * columns
    assert_allclose(linalg.svdvals(scaled(matrix, minimum_condition(matrix))), 1, rtol=1e-5)


@pytest.mark.parametrize(("shape", "count"), [((9, 3), 3), ((3, 4), 3), ((6, 4), 1), ((4, 4), 4)])
def test_a_general_optimiser_finds_nothing_better(shape, count):
    matrix = np.random.default_rng(sum(shape)).normal(size=shape) + 1
    groups = np.arange(shape[0]) % count

    def condition(x):
        return np.linalg.cond(np.exp(x[groups, None]) * matrix * np.exp(x[count:]))

    x = np.zeros(count + shape[1])
    for _ in range(3):
        x = optimize.minimize(condition, x, method="Nelder-Mead", options={"maxfev": 1500}).x
    best = minimum_condition(matrix, groups)
    assert 0.97 * condition(x) <= best.infimum <= (1 + 1e-5) * condition(x)
    assert np.linalg.cond(scaled(matrix, best, groups)) == pytest.approx(best.condition)


@pytest.mark.parametrize("size", [2, 4])
def test_a_triangular_matrix_approaches_one_and_never_attains_it(size):
    matrix = np.triu(np.ones((size, size)))
    best = minimum_condition(matrix)
    assert not best.attained
    assert best.infimum == pytest.approx(1, abs=1e-4)
    assert np.linalg.cond(scaled(matrix, best)) <= (1 + SLACK) * best.infimum


def test_zero_and_repeated_columns_are_left_out_of_the_condition_number():
    matrix = np.array([[1, 2, 4, 0], [3, 4, 8, 0], [3, 4, 8, 0], [0, 0, 0, 0.0]])
    best = minimum_condition(matrix)
    assert (best.rank, best.is_global) == (2, False)
    assert best.condition == pytest.approx(5 + 24**0.5, rel=1e-5)
    assert best.rows[3] == best.columns[3] == 1
    assert minimum_condition(np.zeros((2, 2))).rank == 0


def test_the_derivatives_match_differences():
    rng = np.random.default_rng(0)
    spread = _Spread(rng.normal(size=(8, 3)) @ rng.normal(size=(3, 5)), np.arange(8) % 3, 1e-8)
    x = rng.normal(size=8)
    gradient, hessian = spread.derivatives(x, 2.0)
    assert_allclose(gradient, optimize.approx_fprime(x, spread.value, 1e-7, 2.0), atol=1e-6)
    differences = optimize.approx_fprime(x, lambda x: spread.derivatives(x, 2.0)[0], 1e-7)
    assert_allclose(hessian, differences, atol=1e-6)
