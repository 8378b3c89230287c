"""The procedures on the synthetic P(3HB) data, whose true values are known."""

import runpy
from pathlib import Path

import pytest

import pyomo_ident as pi

FOLDER = Path(__file__).parents[2] / "flowsheets" / "p3hb"


@pytest.fixture(scope="module")
def problem():
    return pi.load_study(FOLDER / "study.toml").problem


def test_the_main_job_fits_to_the_noise_near_the_true_values(problem):
    result, true = pi.identify(problem), runpy.run_path(str(FOLDER / "make_data.py"))["TRUE"]
    ends = result.fit.total_intervals()
    assert len(result.subset) == 11
    assert result.fit.objective < 120
    assert all(ends["lower"][name] < true[name] < ends["upper"][name] for name in result.subset)


def test_the_least_error_of_prediction_takes_six_parameters(problem):
    result = pi.identify(problem, size="mse")
    true = runpy.run_path(str(FOLDER / "make_data.py"))["TRUE"]
    assert result.subset == ["mumax", "Hmax", "YN", "kp1", "kd", "k1"]
    assert result.fit.objective < 120
    assert result.fit.values[result.subset].tolist() == pytest.approx(
        [true[name] for name in result.subset], rel=0.1
    )


def test_modred_starts_with_mumax_and_removes_nothing(problem):
    result = pi.identify(problem, "modred")
    assert (result.order[0], result.removable) == ("mumax", [])
    assert result.fit.objective < 120


def test_modred_stopped_early_cannot_remove_a_divisor(problem):
    result = pi.identify(problem, "modred", size=9)
    assert "breaks down at zero" in result.reasons["Hmax"]
    assert any("at odds with the data" in warning for warning in result.warnings)
