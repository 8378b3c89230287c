"""The E. coli network on its 110 real measurements, and on synthetic ones."""

from pathlib import Path

import numpy as np
import pytest

import pyomo_ident as pi
from support import ecoli

STUDY = Path(__file__).parents[2] / "flowsheets" / "ecoli" / "study.toml"


@pytest.fixture(scope="module")
def problem(reference_data):
    return ecoli.real_problem(reference_data)


def test_the_objective_at_the_nominal_and_the_best_known_values(problem, reference_data):
    data = ecoli.real_data(reference_data)
    for values, expected in (None, 31132.6), (ecoli.best_known_values(reference_data), 234.16):
        simulated = pi.simulate(problem, values).filter(regex="^(?!time|.*_sigma)")
        errors = [(simulated[name] - data[name]) / data[f"{name}_sigma"] for name in simulated]
        assert np.nansum(np.square(errors)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_optimal_gets_below_410_with_finite_intervals(problem):
    fit = pi.identify(problem).fit
    assert fit.converged
    assert fit.objective < 410
    assert np.isfinite(fit.std_errors.drop(fit.at_bound)).all()
    assert np.isfinite(fit.total_intervals()).all(axis=None)


@pytest.mark.slow
def test_accelerated_gets_below_300(problem):
    fit = pi.identify(problem, "accelerated").fit
    assert fit.converged
    assert fit.objective < 300


@pytest.mark.slow
def test_the_synthetic_study_with_unknown_initial_states_fits_to_the_noise():
    result = pi.identify(pi.load_study(STUDY).problem, "accelerated")
    assert result.fit.objective < 1.3 * len(result.fit.residuals)
    assert any(name.startswith("c[0,") for name in result.subset)
