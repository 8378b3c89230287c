"""DataFrames, Excel workbooks, and one file for each experiment."""

from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pyomo_ident.errors import DataError, OptionError
from pyomo_ident.tables import DataFile, load_table

ROWS = [["time", "A"], [0, 1.5], [2, 0.5]]


def load(data, **names):
    return load_table(data, **{"numeric": ["A"], "time": "time"} | names)


def workbook(path, **sheets):
    """Write each table with its corner at B4."""
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet["A1"] = "Pilot plant"
        for down, row in enumerate(rows, 4):
            for across, cell in enumerate(row, 2):
                sheet.cell(down, across, cell)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"time": [0, 2], "A": [1.5, np.nan], "other": ["x", "y"]}, index=[7, 3]),
        pd.DataFrame({"Time (h)": ["0", " 2"], "a": ["1,5", "n.d."]}),
        pd.DataFrame({"time": [0, 2], "A": pd.array([1.5, None], "Float64")}),
        pd.DataFrame({"time": pd.Categorical([0, 2]), "A": [1.5, None], 3: [1, 2]}),
        pd.DataFrame({"A": [1.5, None]}, index=pd.Index([0, 2], name="time")),
        pd.DataFrame({("time", "h"): [0, 2], ("A", "g/L"): [1.5, None]}),
        pd.DataFrame({"time (h)": pd.to_timedelta([0, 120], "min"), "A": [1.5, None]}),
        pd.DataFrame(
            {"A": [1.5, None]},
            index=pd.date_range("2025-03-30 01:00", periods=2, freq="2h", tz="CET", name="time_h"),
        ),
    ],
)
def test_frames_are_read_and_left_alone(frame):
    before = frame.copy(deep=True)
    table = load(frame)
    expected = pd.DataFrame({"time": [0.0, 2.0], "A": [1.5, np.nan]})
    pd.testing.assert_frame_equal(table.frame, expected)
    assert table.index.equals(frame.index)
    table.frame.iloc[0, 1] = 99.0
    pd.testing.assert_frame_equal(frame, before)


def test_a_frame_takes_options():
    frame = pd.DataFrame({"time": pd.to_datetime(["2025-01-01", "2025-01-03"]), "A": [1, 2]})
    with pytest.raises(DataError, match="time_unit"):
        load(frame)
    assert load(DataFile(frame, time_unit="d")).frame["time"].tolist() == [0, 2]


def test_numbers_as_column_labels():
    table = load(pd.DataFrame({450.0: [1], 500: [2]}), numeric=["450", "500"], time=None)
    assert table.frame.to_dict("list") == {"450": [1], "500": [2]}


@pytest.mark.parametrize("labels", [["a", "b"], [1, 2], [0.5, 1.0], [1, "1"], [(1, 2), (1, 3)]])
def test_the_quick_and_the_careful_way_agree(labels):
    frame = pd.DataFrame({"run": labels, "A": [1, 2], "time": [0, 1]}, index=["x", "y"])
    quick, careful = (load(data, experiment="run") for data in (frame, DataFile(frame)))
    pd.testing.assert_frame_equal(quick.frame, careful.frame)
    assert quick.frame["run"].tolist() == labels
    assert quick.place(1) == careful.place(1) == "the DataFrame, row y"


def test_an_input_can_label_the_experiments():
    frame = pd.DataFrame({"time": [0, 0], "T": [300, 310]})
    assert load(frame, numeric=["T"], experiment="T").frame["T"].tolist() == [300.0, 310.0]


def test_an_empty_row_of_a_frame_is_announced():
    table = load(pd.DataFrame({"time": [0, None, 1], "A": [1, None, 2]}))
    assert table.index.tolist() == [0, 2]
    assert "left out row 1" in table.notes[0]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"A": [1, np.inf]}, "row 1, column 'A'.*infinite"),
        ({"A": [1, 2j]}, "not a number"),
        ({"A": [1, [2, 3]]}, "not a number"),
        ({"time": [0, None]}, "row 1, column 'time'"),
        ({"run": ["a", None]}, "row 1, column 'run'"),
        ({"run": ["a", " "]}, "row 1, column 'run'"),
    ],
)
def test_faults_in_a_frame(columns, message):
    frame = pd.DataFrame({"time": [0, 1], "A": [1, 2], "run": [1, 1]} | columns)
    with pytest.raises(DataError, match=message):
        load(frame, experiment="run")


@pytest.mark.parametrize("data", [None, np.eye(2), {"time": [0], "A": [1]}])
def test_what_is_no_table(data):
    with pytest.raises(OptionError, match="DataFrame"):
        load(data)


def test_the_sheet_with_the_columns_is_found(tmp_path):
    table = load(workbook(tmp_path / "runs.xlsx", Notes=[["By", "lab 2"]], Data=ROWS))
    assert table.frame.to_numpy().tolist() == ROWS[1:]
    assert table.place(0) == "runs.xlsx, sheet 'Data', row 5"
    assert "not read: 'Notes'" in table.notes[0]


def test_several_sheets_with_the_columns(tmp_path):
    path = workbook(tmp_path / "runs.xlsx", Cold=ROWS, Warm=ROWS[:2])
    with pytest.raises(DataError, match="'Cold', 'Warm' match equally well"):
        load(path)
    with pytest.raises(DataError, match="Did you mean 'Warm'"):
        load(DataFile(path, sheet="Wram"))
    assert len(load(DataFile(path, sheet="warm")).frame) == 1
    both = load(DataFile(path, sheet=["Cold", "Warm"]))
    assert both.frame[both.experiment].tolist() == ["Cold", "Cold", "Warm"]


@pytest.mark.parametrize(
    "times",
    [
        [time(0), time(12), datetime(1900, 1, 1, 1, 30)],
        [timedelta(hours=hours) for hours in (0, 12, 25.5)],
        [datetime(2025, 4, 3, 9), datetime(2025, 4, 3, 21), datetime(2025, 4, 4, 10, 30)],
    ],
)
def test_excel_times(tmp_path, times):
    path = workbook(tmp_path / "t.xlsx", Data=[["Time [h]", "A"], *([t, 1] for t in times)])
    assert load(path).frame["time"].tolist() == [0, 12, 25.5]


@pytest.mark.parametrize(
    ("cell", "message"), [("=1+1", "no stored result"), (datetime(2025, 5, 1), "is a date")]
)
def test_excel_cells_that_hold_no_number(tmp_path, cell, message):
    with pytest.raises(DataError, match=f"row 7, column 'A'.*{message}"):
        load(workbook(tmp_path / "t.xlsx", Data=[*ROWS, [3, cell]]))


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "runs [new]"
    folder.mkdir()
    (folder / "run10.csv").write_text("Time (h);A\n0;2,5\n")
    (folder / "run2.csv").write_text("time,A,B\n0,1.5,7\n")
    return folder


def test_a_pattern_reads_files_in_natural_order(folder):
    table = load(folder / "*.csv", optional=["B"])
    assert table.frame[table.experiment].tolist() == ["run2", "run10"]
    np.testing.assert_array_equal(table.frame[["A", "B"]], [[1.5, 7], [2.5, np.nan]])
    assert table.place(1) == "run10.csv, line 2"


def test_a_mapping_gives_the_labels(folder):
    table = load({300: folder / "run2.csv", 310: folder / "run10.csv"}, experiment="run")
    assert table.frame["run"].tolist() == [300, 310]


def test_a_column_may_be_absent_from_some_files_but_not_misspelt(folder):
    assert "In run10.csv: there is no 'B'" in " ".join(load(folder / "*", numeric=["A", "B"]).notes)
    (folder / "run3.csv").write_text("time,A,BB\n0,1,2\n")
    with pytest.raises(DataError, match=r"run3\.csv has no column 'B'. Did you mean 'BB'"):
        load(folder / "*", numeric=["A", "B"])


def test_files_must_agree_on_units(folder):
    (folder / "run3.csv").write_text("time (min),A\n30,1\n")
    with pytest.raises(DataError, match=r"in min in run3\.csv but in h in run10\.csv"):
        load(folder / "*.csv")
    assert load(DataFile(folder / "*.csv", time_unit="h")).frame["time"].tolist() == [0, 0.5, 0]


def test_paths_that_lead_nowhere(folder):
    for data, message in [
        (folder / "run1.csv", "no file .* Did you mean 'run10.csv'"),
        (folder / "*.tsv", "No file matches"),
        (folder, "cannot be read"),
        ([], "empty"),
        ([folder / "run2.csv", folder / "*.csv"], "listed twice"),
    ]:
        with pytest.raises(DataError, match=message):
            load(data)
