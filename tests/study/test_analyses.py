"""A study file reaches every analysis, and gives what the function itself gives."""

import inspect
import json
import math

import pytest

import pyomo_ident as pi
from pyomo_ident.study.analyses import ANALYSES, MAIN_JOBS
from support.models import series_data
from support.studies import write_study

EVERYTHING = """
[estimate]
subset = ["k1", "k2"]
search = "multistart"
local_solves = 2
[sensitivity]
scaling = "mean"
[[rank]]
[[rank]]
method = "principal"
scaling = "relative"
[select]
k = 1
constraints = "model.py:without_k2"
[selection_curve]
[largest_subset]
[subset_table]
k = 2
[compare_rankings]
k = 2
[compare_procedures]
procedures = ["optimal", "accelerated"]
[adequacy]
[validate]
data = "fresh.csv"
[derive]
quantities = { ratio = "ratio" }
[arrhenius]
factor = "k1"
energy = "k2"
reference = 1.0
gas_constant = 0.001
[compare]
studies = ["rival.toml"]
[profile]
parameters = ["k2"]
[region]
first = "k1"
second = "k2"
slices = 5
starts = 0
[bootstrap]
samples = 5
[monte_carlo]
samples = 5
noise = [0.01]
[prediction_bands]
data = "fresh.csv"
outputs = { rate = "rate" }
[hidden_shares]
[rank_candidates]
by = "output"
outputs = { rate = { model = "rate", sigma = 0.01 }, A = "A" }
[sobol]
spread = 0.1
samples = 64
[optimize]
model = "model.py:plant"
[structural]
[reconcile]
[design]
template = "fresh.csv"
vary = { time = [0.5, 8] }
starts = 2
[choose_sensors]
budget = 1
sensors.A = { model = "A", sigma = 0.01, cost = 1 }
"""


def test_every_function_of_a_problem_fit_or_sensitivity_has_a_table():
    subjects = {"problem", "fit", "fits", "sensitivity", "problem_or_fit", "fit_or_problem"}
    functions = {n: each for n in pi.__all__ if inspect.isfunction(each := getattr(pi, n))}
    verbs = {
        n
        for n, f in functions.items()
        if next(iter(inspect.signature(f).parameters), "") in subjects
    }
    # `pyomo-ident check` and [prediction_bands] stand for the first two; the rest are parts.
    others = {"check", "simulate", "selection_model", "subset_value"}
    assert {n for n in verbs - others if not n.startswith("plot_")} == {*ANALYSES, *MAIN_JOBS}


def test_study_with_every_analysis(tmp_path):
    write_study(tmp_path, "[estimate]\nsubset = ['k1']", name="rival.toml")
    series_data([1.5, 3.5], seed=5).to_csv(tmp_path / "fresh.csv", index=False)
    study = pi.load_study(write_study(tmp_path, EVERYTHING, ("profile = false", "seed = 3")))
    result = study.run()
    found, (k1, k2, _) = result.analyses, result.fit.values
    assert not result.failures
    assert {name.split()[0] for name in found} == set(ANALYSES)
    assert result.fit.search.seed == result.seed == 3
    assert found["rank 2"].method == "principal"
    assert found["select"].subset != ["k2"]
    assert found["bootstrap"].estimates.equals(pi.bootstrap(result.fit, 5, 3).estimates)
    assert found["optimize"].decisions["value"]["tau"] == pytest.approx(
        1 / math.sqrt(k1 * k2), rel=1e-4
    )

    page = result.save(tmp_path / "out").read_text("utf-8")
    record = json.loads((tmp_path / "out" / "results.json").read_text("utf-8"))
    assert list(record["analyses"]) == list(found)
    assert record["analyses"]["select"]["values"]["subset"] == found["select"].subset
    assert "Of the candidates" in page
    assert all("<" in each._repr_html_() for each in (result, *found.values()))


def test_quick_profiles_come_unasked(tmp_path):
    result = pi.load_study(write_study(tmp_path, replace=("profile = false", ""))).run()
    assert list(result.analyses) == ["profile"]
    assert list(result.analyses["profile"].intervals.index) == result.identification.subset
