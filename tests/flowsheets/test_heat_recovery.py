"""The preheater with a biased meter, from its study file to the report."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import pyomo_ident as pi

FOLDER = Path(__file__).parents[2] / "flowsheets" / "heat_recovery"
MAKER = runpy.run_path(str(FOLDER / "make_data.py"))


@pytest.fixture(scope="module")
def result():
    return pi.load_study(FOLDER).run(progress=False)


def test_the_model_gives_the_noise_free_data(result):
    exact = MAKER["exact"]()
    predicted = pi.simulate(result.fit.problem, MAKER["TRUE"], data=exact)
    assert predicted[exact.columns].to_numpy() == pytest.approx(exact.to_numpy())


def test_the_biased_meter_is_found_and_the_outage_filled(result):
    found = result.analyses["reconcile"]
    assert found.suspects == ["F_through"] and not found.consistent
    fault = found.faults.loc[1]
    assert fault["where"] == "every reading" and abs(fault["size"] - 0.9) < 2 * fault.std_error
    error = (found.values - MAKER["exact"]())["F_product"] / found.std_errors["F_product"]
    assert np.abs(error.loc[MAKER["OUTAGE"]]).max() < 3


@pytest.mark.slow
def test_the_report_names_the_suspect(result, tmp_path):
    page = result.save(tmp_path).read_text("utf-8")
    assert "SUSPECT: F_through" in page and "F_through reads 0." in page
    stored = json.loads((tmp_path / "results.json").read_text("utf-8"))["analyses"]["reconcile"]
    assert stored["values"]["suspect_groups"] == [["F_through"]]
    assert "duty" in stored["values"]["values"]["columns"] and len(stored["figure"]["rows"]) == 474
