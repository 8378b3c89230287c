"""The analyses of a fit that has a steady start, doses, an event, groups and a detection limit."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pyomo_ident as pi
from support import step_tests

NEW = pd.DataFrame({"lot": "new", "time": [-np.inf, 0, 3, 5, np.inf], "u": [1, 2, 2, 2, 2]})
NEW["dose"] = 1.0 * (NEW["time"] == 3)
STUDY = """
model = "model.py:build"
initial = "steady"
[data]
file = "data.csv"
time = "time"
experiment = "run"
below_limit = "censored"
[inputs]
u = "u"
dose = { model = "x", how = "add" }
[outputs]
x = { model = "x", sigma = 0.02 }
[parameters]
k = { per = "lot" }
delay = { bounds = [0.2, 5] }
[estimate]
"""


@pytest.fixture(scope="module", params=["stencil", pytest.param("general", marks=pytest.mark.slow)])
def fit(request):
    return pi.estimate(step_tests.problem(request.param))


def deviance(old, new, delay):
    total = 0.0
    for _, run in step_tests.data().groupby("run"):
        k, below = {"old": old, "new": new}[run["lot"].iloc[0]], run["x"].str.startswith("<")
        exact = step_tests.exact(run["time"], k, delay, *run["u"].iloc[:2])
        z = (run["x"].str.lstrip("<").astype(float) - exact) / step_tests.SIGMA
        total += np.where(below, -2 * stats.norm.logcdf(z), z**2).sum()
    return total


def test_the_fit_and_a_profile_are_those_of_the_closed_form(fit):
    assert deviance(*fit.values) == pytest.approx(fit.objective, abs=1e-2)
    upper = pi.profile(fit, ["delay"]).intervals.loc["delay", "upper"]
    held = optimize.minimize(lambda k: deviance(*k, upper), fit.values[:2], method="Nelder-Mead")
    assert held.fun - fit.objective == pytest.approx(3.8415, abs=0.05)


def test_predictions_and_their_bands(fit):
    def exact(k, delay):
        return step_tests.exact(NEW["time"].to_numpy(), k, delay, 1, 2)

    names, bands = ["k@new", "delay"], pi.prediction_bands(fit, NEW).table
    assert bands["value"].tolist() == pytest.approx(exact(*fit.values[names]), rel=1e-5)
    slopes = optimize.approx_fprime(fit.values[names].to_numpy(), lambda p: exact(*p))
    spread = np.sqrt(np.diag(slopes @ fit.covariance.loc[names, names].to_numpy() @ slopes.T))
    assert (bands["upper"] - bands["value"]).tolist() == pytest.approx(1.96 * spread, rel=0.01)


def test_resampling_and_validation(fit):
    spread = pi.bootstrap(fit, 40, seed=0, method="parametric").estimates.std()
    assert spread.tolist() == pytest.approx(fit.std_errors.tolist(), rel=0.4)
    others = pi.DataFile(step_tests.data(seed=1), below_limit="censored")
    assert pi.validate(fit, others).experiments["passed"].all()


def test_a_checkpoint_knows_the_doses(tmp_path):
    path = tmp_path / "checkpoint.json"
    assert pi.identify(step_tests.problem(), checkpoint=path).subset == list(step_tests.TRUTH)
    with pytest.raises(pi.IdentError, match="checkpoint"):
        pi.identify(step_tests.problem(dose=1.01), checkpoint=path)


@pytest.mark.slow
def test_a_study_file_declares_the_same(tmp_path):
    (tmp_path / "model.py").write_text("from support.step_tests import build\n")
    (tmp_path / "study.toml").write_text(STUDY)
    step_tests.data().to_csv(tmp_path / "data.csv", index=False)
    result = pi.load_study(tmp_path).run()
    assert deviance(*result.fit.values) == pytest.approx(result.fit.objective, abs=1e-2)
    assert "The squares at either side" in result.save(tmp_path).read_text("utf-8")
    rows = json.loads((tmp_path / "results.json").read_text("utf-8"))["tables"]["curves"]["rows"]
    assert {"-inf", "inf"} <= {row[2] for row in rows}
