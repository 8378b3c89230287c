import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyomo_ident as pi
from support.matrices import correlated, positions, ready


def merit(columns, criterion):
    """A measure whose ratio to the best is the efficiency."""
    if criterion == "collinearity":
        return np.linalg.svd(columns / np.linalg.norm(columns, axis=0))[1][-1]
    values = np.linalg.eigvalsh(columns.T @ columns)
    return values[0] if criterion == "E" else values.prod() ** (1 / len(values))


@pytest.mark.parametrize("criterion", ["D", "E", "collinearity"])
def test_efficiencies_match_brute_force(criterion):
    array = correlated(3, 6, 9)
    best = max(merit(array[:, each], criterion) for each in itertools.combinations(range(9), 4))
    result = pi.compare_rankings(ready(array), 4, criterion)
    table = result.table
    merits = [merit(array[:, positions(subset)], criterion) for subset in table["subset"]]
    assert_allclose(table["efficiency"], np.array(merits) / best)
    assert_allclose(table["loss"], (table["value"] - result.optimum.value).abs(), atol=1e-9)
    assert result.optimum.proven


def test_the_longest_column_can_be_a_trap():
    result = pi.compare_rankings(ready([[3, 2.5, 2.5], [0, 1.5, -1.5]]), 2)
    assert result.table.loc["orthogonal", "loss"] == pytest.approx(2 * np.log(7.5 / 4.5))
    assert "orthogonal takes p0 in place of p2." in result.summary()


def test_a_dependent_choice_has_no_efficiency():
    index = pd.Index(["y", "y"], name="output")
    frame = pd.DataFrame({"a": [2, 2], "b": [1, 1], "c": [1, -1]}, index)
    result = pi.compare_rankings(pi.Sensitivity(frame), 2)
    assert result.table.loc["rga"].tolist() == [("a", "b"), -np.inf, np.inf, 0, np.inf]
    assert "'rga' keeps only 1" in result.summary()


@pytest.mark.slow
def test_the_orthogonal_ranking_loses_on_e_coli(reference_data):
    frame = pd.read_csv(reference_data / "subset" / "ecoli_sensitivity.csv")
    table = pi.compare_rankings(pi.Sensitivity(frame.select_dtypes("number")), 10, "E").table
    assert_allclose(table.loc[["exact", "orthogonal"], "value"], [147.63796, 115.08], rtol=5e-5)
