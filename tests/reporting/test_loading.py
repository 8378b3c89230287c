"""Taking up a stored fit, in Python and from the command line, and checking a study's options."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import pyomo_ident as pi
from pyomo_ident.cli import main
from pyomo_ident.reporting.record import record_of
from support import lines, step_tests
from support.models import series_data, series_model, series_problem
from support.studies import write_study

FORMAT_1 = Path(__file__).parents[1] / "data" / "stored_results" / "format1.json"


def stored(fit, folder):
    (folder / "results.json").write_text(json.dumps(record_of(fit, None, {}, title="")))
    return folder


def test_the_first_releases_results_are_taken_up(tmp_path):
    fit = pi.load_fit(FORMAT_1, pi.load_study(write_study(tmp_path)).problem)
    entries = json.loads(FORMAT_1.read_text("utf-8"))["parameters"]
    assert fit.values.to_dict() == {name: each["value"] for name, each in entries.items()}
    assert fit.std_errors.tolist() == pytest.approx(
        [entries[n]["std_error"] for n in ("k1", "k2")], 1e-3
    )
    ends = pi.profile(fit, ["k2"]).intervals.loc["k2", ["lower", "upper"]]
    assert ends.tolist() == pytest.approx([entries["k2"]["lower"], entries["k2"]["upper"]], 2e-3)


def noisy_lines(**options):
    sigmas = options.pop("sigmas", {"u": None, "v": None})
    return lines.problem(
        lines.noisy(np.linspace(0, 4, 15), correlation=0.5), options=options, **sigmas
    )


PROBLEMS = {
    "events": step_tests.problem,
    "exact, without sigma": lambda: series_problem(series_data(noise=0), sigma=None),
    "estimated noise": lambda: noisy_lines(noise_correlation="estimate"),
    "robust, with a prior": lambda: noisy_lines(loss="huber", prior=pi.Prior({"a": 1.2}, [[0.01]])),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_loaded_fit_is_the_stored_one(name, tmp_path):
    fit = pi.estimate(PROBLEMS[name]())
    loaded = pickle.loads(pickle.dumps(pi.load_fit(stored(fit, tmp_path), PROBLEMS[name]())))
    assert loaded.values.equals(fit.values)
    assert (loaded.converged, loaded.warnings) == (True, fit.warnings)
    assert loaded.objective == pytest.approx(fit.objective, rel=1e-3, abs=1e-8)
    assert loaded.std_errors.tolist() == pytest.approx(fit.std_errors.tolist(), rel=1e-3, abs=1e-5)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return stored(pi.estimate(series_problem()), tmp_path_factory.mktemp("results"))


def other_start():
    model = series_model()
    model.A[0].fix(1.01)
    return model


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": ["k1"]}, "only one of the two has the parameter k2"),
        ({"data": series_data()[1:]}, "20 measurements, not 18"),
        ({"data": series_data(seed=1)}, "the data differ, first in A at time 1"),
        ({"model": other_start()}, "the model or the data's inputs differ"),
        ({"sigma": 0.012}, "the sigma of"),
        ({"parameters": ["k1", pi.Parameter("k2", bounds=(0.3, 1))]}, "outside its bounds"),
        ({"parameters": ["k1", pi.Parameter("k2", prior=(0.3, 0.01))]}, "no minimum of this one"),
    ],
)
def test_another_problem_is_refused(changes, message, folder):
    with pytest.raises(pi.StudyError, match=message):
        pi.load_fit(folder, series_problem(**changes))


def test_a_damaged_file_is_refused(folder, tmp_path):
    record = json.loads((folder / "results.json").read_text())
    record["parameters"]["k1"]["value"] = "much"
    (tmp_path / "results.json").write_text(json.dumps(record))
    with pytest.raises(pi.StudyError, match="is damaged"):
        pi.load_fit(tmp_path, series_problem())


@pytest.mark.slow
def test_the_command_line_adds_an_analysis(tmp_path, capsys):
    study, before = write_study(tmp_path, "[bootstrap]\nsamples = 12"), FORMAT_1.read_text("utf-8")
    (path := tmp_path / "results.json").write_text(before, "utf-8")
    assert main(["add", str(study), "botstrap", "--results", str(path)]) == 2
    assert path.read_text("utf-8") == before
    assert main(["add", str(study), "bootstrap", "profile", "--results", str(path)]) == 0
    old, new = json.loads(before), json.loads(path.read_text("utf-8"))
    assert list(new["analyses"]) == [*dict.fromkeys([*old["analyses"], "bootstrap", "profile"])]
    assert new["analyses"]["bootstrap"]["values"]["samples"] == 12
    assert (new["identification"], new["tables"]) == (old["identification"], old["tables"])
    assert "Bootstrap" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("[bootstrap]\nmethod = 'parametrc'", "[bootstrap]: Unknown"),
        ("[profile]\nlevel = 95", "level must lie between 0 and 1"),
        ("[identify]\nprocedure = 'modrd'", "[identify]: Unknown"),
        ("[derive]\nquantities = { r = 'ratoi' }", "ratoi"),
    ],
)
def test_check_refuses_an_option_before_any_run(table, message, tmp_path, capsys):
    assert main(["check", str(write_study(tmp_path, table, ("profile = false", "")))]) == 2
    assert message in capsys.readouterr().err


def test_check_passes_what_only_the_starts_would_refuse(tmp_path):
    tables = "[identify]\ncheckpoint = 'c.json'\n[region]\nfirst = 'k1'\nsecond = 'k2'\nslices = 5"
    assert main(["check", str(write_study(tmp_path, tables))]) == 0
    assert not (tmp_path / "c.json").exists()
