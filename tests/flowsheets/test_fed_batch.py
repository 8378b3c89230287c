"""The fed-batch study, whose synthetic data come from a SciPy integration that locates events."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import pyomo_ident as pi

FOLDER = Path(__file__).parents[2] / "flowsheets" / "fed_batch"


@pytest.fixture(scope="module")
def maker():
    return runpy.run_path(str(FOLDER / "make_data.py"))


@pytest.fixture(scope="module")
def fit():
    return pi.estimate(pi.load_study(FOLDER).problem)


def test_the_model_gives_the_noise_free_data(fit, maker):
    exact = maker["exact"]()[["X", "S", "V"]].dropna()
    found = pi.simulate(fit.problem, maker["TRUE"]).loc[exact.index, exact.columns]
    np.testing.assert_allclose(found, exact, atol=1e-4)


def test_the_fit_finds_the_true_values(fit, maker):
    misses = (fit.values - list(maker["TRUE"].values())) / fit.std_errors
    assert fit.converged
    assert misses.abs().max() < 2
    lags = fit.events[fit.events["condition"].str.contains("lag")]
    assert lags["time"].tolist() == pytest.approx(
        fit.values[["lag@fresh", "lag@frozen", "lag@fresh"]]
    )


@pytest.mark.slow
def test_the_report_shows_the_inputs_and_the_events(fit, tmp_path):
    page = pi.write_report(fit, tmp_path).read_text("utf-8")
    tables = json.loads((tmp_path / "results.json").read_text("utf-8"))["tables"]
    assert {row[1] for row in tables["inputs"]["rows"]} == {"T", "shot"}
    assert len(tables["events"]["rows"]) == 6
    assert page.index("The inputs, and the events") < page.index("If the model and sigma")
    titles = [axes.get_title("left") for axes in pi.plot_inputs(fit, figure=Figure()).axes]
    assert titles == ["T", "shot (added)", "events"]
