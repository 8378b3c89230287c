import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import pyomo_ident as pi
from pyomo_ident.identifiability.rankings import METHODS
from support.matrices import correlated, positions, ready

seeds = pytest.mark.parametrize("seed", range(5))
methods = pytest.mark.parametrize("method", METHODS)


def outside(array, chosen):
    return array - array[:, chosen] @ np.linalg.pinv(array[:, chosen]) @ array


def brun_index(array):
    unit = array / np.linalg.norm(array, axis=0)
    return np.linalg.eigvalsh(unit.T @ unit)[0] ** -0.5


@seeds
def test_orthogonal_is_pivoted_qr(seed):
    array = correlated(seed)
    r, pivots = linalg.qr(array, mode="r", pivoting=True)
    ranking = pi.rank(ready(array))
    assert positions(ranking.order) == list(pivots)
    assert_allclose(ranking.scores, np.abs(np.diag(r)))


@seeds
def test_principal_follows_its_formulas(seed):
    array = correlated(seed)
    values, vectors = np.linalg.eigh(array.T @ array)
    effect = np.abs(vectors) @ values / values.sum()
    ranking = pi.rank(ready(array), "principal")
    order = positions(ranking.order)
    for k, best in enumerate(order):
        sine = np.linalg.norm(outside(array, order[:k]), axis=0) / np.linalg.norm(array, axis=0)
        assert (effect * sine).argmax() == best
        assert ranking.scores.iloc[k] == pytest.approx((effect * sine).max())


@seeds
@pytest.mark.parametrize("limit", [1.5, 5, 20])
def test_importance_keeps_what_fits_under_the_limit(seed, limit):
    array, kept = correlated(seed), []
    size = np.sqrt((array**2).mean(axis=0))
    for j in np.argsort(-size):
        if brun_index(array[:, [*kept, j]]) <= limit:
            kept.append(j)
    ranking = pi.rank(ready(array), "importance", max_collinearity=limit)
    assert positions(ranking.subset) == kept
    assert_allclose(ranking.scores, np.sort(size)[::-1])
    assert ranking.collinearity == pytest.approx(brun_index(array[:, kept]))


@seeds
def test_rga_sums_the_columns_of_the_averaged_gain_array(seed):
    array = correlated(seed)
    index = pd.MultiIndex.from_product([range(4), list("ABC")], names=["time", "output"])
    averaged = array.reshape(4, 3, 7).mean(axis=0)
    sums = (averaged * np.linalg.pinv(averaged).T).sum(axis=0)
    ranking = pi.rank(pi.Sensitivity(pd.DataFrame(array, index).add_prefix("p")), "rga")
    assert_allclose(ranking.scores, sums[positions(ranking.order)], atol=1e-11)
    assert positions(ranking.subset) == [j for j in np.argsort(-sums) if sums[j] >= 0.4]


def test_rga_warns_where_it_says_nothing_or_keeps_tied_parameters():
    tall = ready(correlated(0))
    assert "does not order" in pi.rank(tall, "rga").warnings[0]
    assert pi.rank(tall, "rga").order == pi.rank(tall).order
    assert "dependent" in pi.rank(ready([[1, 1]]), "rga").warnings[0]


@pytest.mark.parametrize(("seed", "size"), [(0, 7), (1, 7), (2, 7), (3, 205)])
def test_eigenvalue_drops_the_heaviest_of_the_weakest_direction(seed, size):
    array = correlated(seed, size + 5, size)
    ranking = pi.rank(ready(array), "eigenvalue")
    order = positions(ranking.order)
    for k in range(size, size - 7, -1):
        _, singular, vt = np.linalg.svd(array[:, order[:k]])
        assert np.abs(vt[-1]).argmax() == k - 1
        assert ranking.scores.iloc[k - 1] == pytest.approx(singular[-1] ** 2)


@seeds
@pytest.mark.parametrize("method", ["orthogonal", "principal", "eigenvalue"])
def test_the_subset_is_a_basis_of_a_singular_matrix(seed, method):
    scale = 10 ** np.random.default_rng(seed).uniform(-4, 4, 9)
    s = ready(correlated(seed, 12, 4) @ correlated(seed + 1, 4, 9) * scale)
    ranking = pi.rank(s, method)
    assert ranking.subset == ranking.order[:4]
    assert np.isfinite(ranking.collinearity)
    assert (ranking.scores.iloc[4:] == 0).all()


@pytest.mark.parametrize("method", ["orthogonal", "principal", "importance", "eigenvalue"])
def test_a_faint_independent_column_beats_a_strong_tied_one(method):
    first, second = correlated(0, 6, 2).T
    noise = 1e-10 * np.cos(np.arange(6))
    s = ready(np.column_stack([first, 0.7 * first + noise, 1e-11 * second]))
    assert pi.rank(s, method).subset == ["p0", "p2"]


@seeds
@pytest.mark.parametrize("method", ["orthogonal", "principal"])
def test_a_greedy_ranking_resumes_from_its_own_start(seed, method):
    s = ready(correlated(seed))
    whole = pi.rank(s, method)
    resumed = pi.rank(s, method, given=whole.order[:3])
    assert resumed.order == whole.order
    assert_allclose(resumed.scores.iloc[3:], whole.scores.iloc[3:])


@pytest.mark.parametrize("method", ["orthogonal", "rga", "eigenvalue"])
def test_given_parameters_are_projected_out(method):
    array = correlated(4, 5, 7)
    ranking = pi.rank(ready(array), method, given=["p6", "p5"])
    alone = pi.rank(ready(outside(array, [5, 6])[:, :5]), method)
    assert ranking.order[:5] == ["p6", "p5", *alone.order[:3]]  # the matrix has rank 5
    assert_allclose(ranking.scores, [np.nan, np.nan, *alone.scores], atol=1e-9)


@methods
@pytest.mark.parametrize("array", [np.zeros((2, 3)), [[1, 2, 0]], np.ones((4, 3)), np.eye(3)])
def test_order_lists_every_parameter_whatever_is_given(method, array):
    s = ready(array)
    for given in ([], ["p2"], ["p1", "p0"], s.names):
        ranking = pi.rank(s, method, given=given)
        assert sorted(ranking.order) == s.names
        assert ranking.order[: len(given)] == ranking.subset[: len(given)] == given
        assert ("dependent" in ranking.summary()) == np.isinf(ranking.collinearity)


@methods
def test_ties_keep_the_columns_order(method):
    assert pi.rank(ready(np.eye(4)), method).order == ["p0", "p1", "p2", "p3"]


def test_the_cutoff_shortens_the_subset():
    assert pi.rank(ready(np.diag([1, 3, 2])), cutoff=1.5).subset == ["p1", "p2"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ortogonal"}, "Did you mean 'orthogonal'"),
        ({"given": ["q"]}, "no parameter 'q'"),
        ({"cutoff": np.nan}, "least score"),
        ({"max_collinearity": 5}, "belongs to the 'importance'"),
        ({"method": "importance", "max_collinearity": 0}, "from 1 up"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(pi.OptionError, match=message):
        pi.rank(ready(np.eye(2)), **options)


def test_a_bare_frame_is_explained():
    with pytest.raises(pi.OptionError, match=r"Sensitivity\(frame\)"):
        pi.rank(pd.DataFrame(np.eye(2)))


@pytest.mark.parametrize("by", ["determinant", "condition", "ratio"])
def test_the_subset_table_follows_its_formulas(by):
    array, rows = correlated(0, 12, 9), []
    for subset in itertools.combinations(range(9), 3):
        fisher = array[:, subset].T @ array[:, subset]
        size, shape = np.linalg.det(fisher) ** (1 / 6), np.linalg.cond(fisher)
        rows.append((subset, size, shape, size / shape, brun_index(array[:, subset])))
    result = pi.subset_table(ready(array), 3, by=by)
    expected = pd.DataFrame(rows, columns=result.table.columns)
    expected = expected.sort_values(by, ascending=by == "condition")
    assert_allclose(result.table.iloc[:, 1:], expected.iloc[:, 1:])
    assert [tuple(positions(each)) for each in result.table["subset"]] == list(expected["subset"])
    counts = np.bincount(np.concatenate(list(expected["subset"][:5])), minlength=9)  # 5% of 84
    assert list(result.counts) == list(counts[positions(result.counts.index)])
    assert list(counts[positions(result.subset)]) == sorted(counts, reverse=True)[:3]


def test_dependent_subsets_come_last_and_are_never_counted():
    result = pi.subset_table(ready([[3, 2, 0, 0], [0, 0, 1, 0]]), 2, share=1)
    assert list(result.table["condition"]) == pytest.approx([9, 4, *[np.inf] * 4])
    assert result.counts.to_dict() == {"p2": 2, "p0": 1, "p1": 1, "p3": 0}
    assert "Most frequent in the best 2: p2, p0." in result.summary()


@pytest.mark.parametrize(
    ("k", "options", "message"),
    [
        (0, {}, "whole number"),
        (2.5, {}, "whole number"),
        (31, {}, "rank 30"),
        (10, {}, r"select\(\) finds"),
        (2, {"share": 5}, "at most 1"),
        (2, {"by": "det"}, "Unknown order"),
    ],
)
def test_a_table_that_cannot_be_made_is_explained(k, options, message):
    with pytest.raises(pi.OptionError, match=message):
        pi.subset_table(ready(np.eye(30)), k, **options)
