"""The Williams-Otto reactor: its ties, and the paper's subsets."""

import pytest

import pyomo_ident as pi
from support.rga_paper import paper_matrix, paper_problem, study_problem

COMMON = {"b1", "b2", "b3", "MA", "ME", "rho"}


@pytest.fixture(scope="module")
def problem():
    return study_problem("williams_otto")


@pytest.fixture(scope="module")
def matrix(problem):
    return pi.sensitivity(problem, scaling="mean")


def test_the_rank_is_16_and_the_ties_are_named(matrix):
    assert matrix.rank == 16
    text = " ".join(matrix.dependencies().sentences)
    for combination in "only A0 * U / V0 is determined", "dH1 / cp", "MA / MG":
        assert combination in text
    with pytest.raises(pi.OptionError, match="has rank 16"):
        pi.select(matrix, 17)


def test_the_best_16_leave_out_one_mass_and_three_thermal_parameters(matrix):
    selection = pi.select(matrix, 16)
    left = set(matrix.names) - set(selection.subset)
    assert selection.proven and sum(name.startswith("M") for name in left) == 1
    assert len(left & {"A0", "V0", "U", "cp", "dH1", "dH2", "dH3"}) == 3


def test_the_activation_temperatures_lead(matrix):
    for each in matrix, matrix.averaged():
        assert pi.rank(each, "importance").order[:3] == ["b3", "b1", "b2"]


def test_bruns_subset_has_mb_where_the_paper_has_mg(matrix):
    assert set(pi.rank(matrix.averaged(), "importance").subset) == COMMON | {"MB"}


def test_the_rga_subset_is_the_printed_one(matrix):
    assert set(pi.rank(matrix, "rga", cutoff=0.34).subset) == COMMON | {"MG", "MB", "cp"}


def test_condition_scaling_has_frequency_factors_where_the_paper_has_temperatures(problem):
    conditioned = paper_matrix(problem, "condition")
    expected = {"a1", "a2", "a3", "MA", "MC", "ME", "MG", "rho"}
    assert set(pi.rank(conditioned, "importance").subset) == expected
    assert set(pi.rank(conditioned, "rga", cutoff=0.34).subset) == expected


def test_the_printed_subsets_fit_in_the_printed_order():
    noise_free = paper_problem("williams_otto", ["F", "Tw"])
    extras = [["MG"], ["MG", "cp", "MB"], ["MG", "A0"], ["MG", "A0", "MP"]]
    fits = [pi.estimate(noise_free, [*sorted(COMMON), *extra]) for extra in extras]
    assert all(fit.converged for fit in fits)
    errors = [fit.objective for fit in fits]
    assert errors == sorted(errors, reverse=True)
    assert errors == pytest.approx([0.238, 0.108, 0.0461, 0.0402], rel=0.01)
