"""Long runs: progress, interruption, and going on from a file."""

import json
import shutil
import signal
from pathlib import Path

import pandas as pd
import pytest

import pyomo_ident as pi
from pyomo_ident.procedures.run import ProcedureRun
from support import alberton
from support.linear import graded, linear_problem
from support.models import regression

FORMAT_1 = Path(__file__).parents[1] / "data" / "checkpoints" / "format1.json"


@pytest.fixture
def problem():
    return linear_problem(*graded(0), 0.1)


@pytest.fixture
def estimations(monkeypatch):
    """The subsets estimated anew. Set `.third` to a function that runs during the third."""

    class Record(list):
        third = staticmethod(lambda: None)

    def estimated(self, subset, *others, original=ProcedureRun._estimated):
        record.append(subset)
        if len(record) == 3:
            record.third()
        return original(self, subset, *others)

    record = Record()
    monkeypatch.setattr(ProcedureRun, "_estimated", estimated)
    return record


@pytest.mark.parametrize("procedure", ["optimal", "intensive", "accelerated", "selest", "modred"])
def test_a_run_in_pieces_is_the_whole_run(problem, procedure, tmp_path, estimations):
    whole, path = pi.identify(problem, procedure), tmp_path / "new" / "run.json"
    needed = estimations.copy()
    estimations.clear()
    pieces = [pi.identify(problem, procedure, checkpoint=path, max_estimations=1) for _ in needed]
    assert estimations == needed
    assert [piece.complete for piece in pieces] == [False] * (len(needed) - 1) + [True]
    pd.testing.assert_frame_equal(pieces[-1].steps, whole.steps)
    assert pieces[-1].reasons == whole.reasons
    assert [each.name for each in path.parent.iterdir()] == ["run.json"]
    assert json.loads(path.read_text(), parse_constant=pytest.fail)["format"] == 1


def test_a_format_1_file_is_resumed(tmp_path, estimations):
    path = shutil.copy(FORMAT_1, tmp_path)
    result = pi.identify(pi.Problem(**alberton.model_2()), "intensive", checkpoint=path)
    assert estimations == [(0, 1, 2)]
    assert result.fit.values[result.subset].tolist() == pytest.approx(
        alberton.MODEL_2_ESTIMATES, abs=1e-3
    )


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("action", "size"), [(lambda: signal.raise_signal(signal.SIGINT), 3), (interrupt, 2)]
)
def test_an_interrupted_run_keeps_what_it_found(problem, estimations, action, size):
    estimations.third = action
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        comparison = pi.compare_procedures(problem, ["intensive", "optimal"])
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    (result,) = comparison.results.values()
    assert (result.complete, len(result.subset)) == (False, size)
    assert "interrupted" in result.warnings[0]
    assert result.summary().startswith("STOPPED EARLY")


def test_a_time_limit_ends_the_run(problem):
    result = pi.identify(problem, time_limit=0)
    assert not result.complete
    assert "time_limit" in result.warnings[0]


def test_progress_is_shown_on_request(problem, capsys):
    pi.identify(problem)
    assert capsys.readouterr() == ("", "")
    pi.identify(problem, progress=True)
    assert "Estimating subsets" in capsys.readouterr().err


def line(power=1, start=1.0, last=6.1, sigma=0.1):
    data = {"x": [1.0, 2, 3], "y": [2.1, 3.9, last]}
    return regression(lambda m: m.a * m.x**power, data, {"a": start}, sigma)


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        ({"last": 6.2}, {}, "another problem: the data"),
        ({"start": 1.5}, {}, "another problem: the data"),
        ({"sigma": pi.LinearNoise(0.05, 0)}, {}, "another problem: the data"),
        ({"power": 2}, {}, "another problem: the model differs"),
        ({}, {"procedure": "selest"}, "another procedure"),
        ({}, {"max_relative_error": 0.1}, "another max_relative_error"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_left(tmp_path, other, options, message):
    pi.identify(line(), checkpoint=(path := tmp_path / "run.json"))
    before = path.read_bytes()
    with pytest.raises(pi.StudyError, match=message):
        pi.identify(line(**other), checkpoint=path, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "not a valid checkpoint"),
        (lambda text: "x,y\n1,2\n", "not a valid checkpoint"),
        (lambda text: "[1]", "not a valid checkpoint"),
        (lambda text: '{"format": 1}', "not a valid checkpoint"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "has format 2"),
        (lambda text: text.replace('"theta[1]"', '"other"'), "'other' is missing or unknown"),
        (lambda text: text.replace('"fault": null', '"fault": NaN'), "NaN is not a number"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused_and_left(tmp_path, damage, message):
    (path := tmp_path / "run.json").write_text(text := damage(FORMAT_1.read_text()))
    with pytest.raises(pi.StudyError, match=message):
        pi.identify(pi.Problem(**alberton.model_2()), "intensive", checkpoint=path)
    assert path.read_text() == text


def test_a_place_that_cannot_be_written_fails_before_any_work(problem, tmp_path, estimations):
    (tmp_path / "file").touch()
    with pytest.raises(pi.StudyError, match="cannot be written"):
        pi.identify(problem, checkpoint=tmp_path / "file" / "run.json")
    assert not estimations
