"""The Aiba fermenter: the paper's subsets, and its comparison by fitting every triple."""

import runpy
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import pyomo_ident as pi
from support.rga_paper import FLOWSHEETS, paper_matrix, paper_problem, study_problem

YIELDS = {"Yps", "Yxs"}
KINETIC = ["mumax", "Ks", "K1", "K2"]


@pytest.fixture(scope="module")
def problem():
    return study_problem("aiba")


@pytest.fixture(scope="module")
def noise_free():
    return paper_problem("aiba", ["D"])


@pytest.fixture(scope="module")
def errors(noise_free):
    """The sum of squares after fitting each triple, least first."""
    fits = [pi.estimate(noise_free, list(each)) for each in combinations([*KINETIC, *YIELDS], 3)]
    assert len(fits) == 20 and all(fit.converged for fit in fits)
    return pd.Series({frozenset(fit.estimated): fit.objective for fit in fits}).sort_values()


def test_mean_scaling_gives_the_printed_subset_by_every_route(problem):
    whole = pi.sensitivity(problem, scaling="mean")
    subsets = [pi.select(whole, 3, criterion).subset for criterion in "DE"]
    for matrix in whole, whole.averaged():
        subsets += [pi.rank(matrix, "importance").subset, pi.rank(matrix, "rga").order[:3]]
    assert [set(each) for each in subsets] == [YIELDS | {"mumax"}] * 6


def test_without_scaling_the_printed_order_and_rga_subset_hold(problem):
    matrix = paper_matrix(problem, "none")
    assert pi.rank(matrix, "importance").order == ["K1", "K2", "Yxs", "mumax", "Yps", "Ks"]
    assert set(pi.rank(matrix, "rga").subset) == YIELDS | {"K1"}


def test_condition_scaling_picks_the_yields_and_ties_k1_with_the_other_kinetics(problem):
    matrix = paper_matrix(problem, "condition")
    sums = pi.rank(matrix, "rga").scores
    assert list(sums[[*YIELDS, *KINETIC]]) == pytest.approx([1, 1, *[0.25] * 4], abs=0.01)
    brun = pi.rank(matrix, "importance")
    assert len(brun.subset) == 3 and set(brun.subset) > YIELDS
    assert brun.collinearity == pytest.approx(3.57, rel=0.02)  # as printed


def test_the_triples_with_both_yields_fit_best_by_far(errors):
    assert set(errors.index[:4]) == {frozenset(YIELDS | {name}) for name in KINETIC}
    assert errors.iloc[4] > 50 * errors.iloc[3]


def test_the_papers_best_triple_is_fourth_under_our_steps(errors):
    assert errors.index[3] == YIELDS | {"K1"}
    assert list(errors.iloc[:4]) == pytest.approx([0.1043, 0.1052, 0.1487, 0.1972], rel=2e-3)


def test_a_triples_fit_equals_scipys(errors, noise_free):
    exact = runpy.run_path(str(FLOWSHEETS / "aiba" / "make_data.py"))["exact"]
    starts, data, triple = noise_free.parameters["start"], exact(), ["K1", "Yps", "Yxs"]

    def residuals(logs):
        values = starts.to_dict() | (starts[triple] * np.exp(logs)).to_dict()
        return (exact(values) - data).to_numpy().ravel()

    least = 2 * least_squares(residuals, np.zeros(3), "3-point", diff_step=1e-5).cost
    assert errors.to_dict()[frozenset(triple)] == pytest.approx(least, rel=1e-3)
