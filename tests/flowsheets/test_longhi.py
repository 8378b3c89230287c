"""Longhi's real fermentation data, against figures computed independently with SciPy."""

from pathlib import Path

import numpy as np
import pytest

import pyomo_ident as pi

STUDY = Path(__file__).parents[2] / "flowsheets" / "longhi" / "study.toml"


@pytest.fixture(scope="module")
def problem():
    return pi.load_study(STUDY).problem


def test_the_objective_at_the_start(problem):
    fit = pi.estimate(problem, [])
    assert (fit.objective, len(fit.residuals)) == (pytest.approx(178.386, abs=2e-3), 34)


def test_the_d_optimal_three_and_their_estimates(problem):
    result = pi.identify(problem, size=3)
    assert result.subset == pi.select(pi.sensitivity(problem), 3).subset == ["mu1", "s_f", "e_f"]
    assert result.proven
    assert result.fit.objective == pytest.approx(115.075, abs=2e-3)
    assert result.fit.values[result.subset].tolist() == pytest.approx(
        [0.6104, 2.5351, 1.0015], abs=2e-4
    )


def test_the_main_job_gives_a_proven_subset_with_useful_intervals(problem):
    result = pi.identify(problem)
    fit = result.fit
    assert result.subset == ["mu1", "mu3", "k1", "o_e", "s_f", "e_f", "e_o"]
    assert result.proven
    assert fit.converged
    assert fit.at_bound == ["k1"]
    # All twelve reach 24.2, and five more parameters explain a fall of 11 one time in twenty.
    assert fit.objective < 24.2 + 11
    assert ((fit.std_errors / fit.values).dropna() < 0.3).all()
    fixed = list(result.reasons)
    assert np.array_equal(fit.values[fixed], problem.parameters["start"][fixed])
    assert (fit.total_intervals()["upper"] <= problem.parameters["upper"][result.subset]).all()
