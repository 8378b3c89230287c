"""Text files as people save them give the clean table, or an error that says how to settle them."""

import pickle

import numpy as np
import pytest

from pyomo_ident.errors import DataError, OptionError
from pyomo_ident.tables import DataFile, limits, load_table

NAN = np.nan
CLEAN = "time,A,B\n0,1.5,0.25\n0.5,1234.5,\n2,0.002,7\n"
VALUES = [[0, 1.5, 0.25], [0.5, 1234.5, NAN], [2, 0.002, 7]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, numeric=("A", "B"), time="time", experiment=None, optional=(), **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_table(
            DataFile(path, **options),
            numeric=numeric,
            time=time,
            experiment=experiment,
            optional=optional,
        )

    return read


def assert_values(table, expected):
    np.testing.assert_array_equal(table.frame.to_numpy(), expected)


SILENT = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", " , "),
    "empty columns": "".join(f",,{line},\n" for line in CLEAN.split()),
    "savetxt": "# time A B\n0 1.5 2.5e-1\n0.5   1.2345D3 nan\n2 .002 7.\n".replace("nan", '""'),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "swiss": CLEAN.replace("1234.5", "1\u2019234.5"),
    "remark": 'time,A,B,why\n0,1.5,.25,"two\nlines"\n.5,1234.5,,5" pipe\n2,.002,7,\n',
}
ANNOUNCED = {
    "decimal comma": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "lines 1, 2 (above": "Batch 7, A against time\nDate:,2025-01-01\n\n" + CLEAN,
    "line 1 (above": "sep=;\n" + CLEAN.replace(",", ";"),
    "line 2 (units: h, g/L, -)": CLEAN.replace("B\n", "B\nh,g/L,-\n"),
    "line 2 (units: [h], 1/h)": CLEAN.replace("B\n", "B\n[h],1/h,\n"),
    "line 2 (units: -, -)": CLEAN.replace("B\n", "B\n-,,-\n"),
    "line 4 (empty)": CLEAN.replace("\n2,", "\n,,\n2,"),
    "line 4 (comment)": CLEAN.replace("\n2,", "\n# pump off, 2 min\n2,"),
    "line 5 (text below": CLEAN + "End of export\n",
    "'Time (h)' as 'time', 'a [g/L]' as 'A'": CLEAN.replace("time,A", "Time (h),a [g/L]"),
    "'time_h' as 'time'": CLEAN.replace("time", "time_h"),
    "Windows-1252": CLEAN.replace("A", "A (°C)").encode("cp1252"),
    "end of line 3": CLEAN.replace(",\n", "\n"),
    **{f"{w!r} (1 cell)": CLEAN.replace(",\n", f",{w}\n") for w in ("n.d.", "NA", "-", "#N/A")},
}


@pytest.mark.parametrize("content", SILENT.values(), ids=SILENT)
def test_forms_that_need_no_word(read, content):
    table = read(content)
    assert_values(table, VALUES)
    assert table.notes == ()
    assert table.digest == read(CLEAN).digest


@pytest.mark.parametrize("note", ANNOUNCED)
def test_whatever_is_interpreted_is_announced(read, note):
    table = read(ANNOUNCED[note])
    assert_values(table, VALUES)
    assert ("decimal comma" if "thousands" in note else note) in " ".join(table.notes)


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        ('A\n"1,234"\n', r"line 2, column 'A': '1,234' is 1234 .* 1.234", {"decimal": "."}, [1234]),
        ('A\n.5\n"1,234"\n', "line 3, .* decimal=", {"decimal": "."}, [0.5, 1234]),
        ("x;A\n1;1,234\n", "decimal=", {"decimal": ","}, [1.234]),
        ("x;A\n1;1.234\n", "decimal=", {"decimal": ","}, [1234]),
        ("x;A\n1;0,5\n2;1.234\n", "line 3", {"decimal": ","}, [0.5, 1234]),
        ("A\n<0.01\n", "line 2, column 'A'.*below_limit", {"below_limit": "half"}, [0.005]),
        ("x;A\n1;< 0,01\n", "below_limit", {"below_limit": "limit"}, [0.01]),
        ("A\n1\n<LOD\n", "below_limit", {"below_limit": "missing"}, [1, NAN]),
        ("A\n1\nlost\n2\n", r'missing=\["lost"\]', {"missing": "Lost"}, [1, NAN, 2]),
        ("A\n1\n#DIV/0!\n", "line 3", {"missing": ["#DIV/0!"]}, [1, NAN]),
        ("A,A\n1,2\n", r"\(number 1\), 'A' \(number 2\)", {"columns": {"A": 2}}, [2]),
        ("A (g/L),A (mM)\n1,2\n", "each match 'A'", {"columns": {"A": "A (mM)"}}, [2]),
        ("x,A\n1,2\n2,4\nMean,3\n", r"line 4.*skip=\[4\]", {"skip": [4]}, [2, 4]),
        ("x,A\n1,2\nx,A\n2,4\n", "appear again", {"skip": 3}, [2, 4]),
        ("1,2\n3,4\n", "no column 'A'", {"header": 0, "columns": {"A": 2}}, [2, 4]),
        ("x:A\n1:2\n", "no column 'A'", {"delimiter": ":"}, [2]),
    ],
)
def test_an_ambiguity_is_refused_until_an_option_settles_it(
    read, content, message, options, values
):
    with pytest.raises(DataError, match=f"data.csv.*{message}"):
        read(content, ["A"], None)
    np.testing.assert_array_equal(read(content, ["A"], None, **options).frame["A"], values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,A,B\n", "no rows of data"),
        (CLEAN.replace("time", "tmie (h)"), "no column 'time'. Did you mean 'tmie'"),
        (CLEAN.replace("0.5,", ","), "line 3, column 'time': the cell gives no time"),
        (CLEAN.replace("0.5,", "NA,"), "line 3, column 'time'"),
        (CLEAN.replace("7", "inf"), "line 4, column 'B'"),
        (CLEAN.replace("7", "1e999"), "infinite"),
        (CLEAN.replace("7", "1_0"), "not a number"),
        (CLEAN.replace("7", "10²"), "not a number"),
        (CLEAN.replace("7", "7%"), "percentage"),
        (CLEAN.replace("1.5", "1,5"), "line 2 has 4 cells"),
        (CLEAN.replace("1.5", '"1.5'), "line 2.*quote"),
        ('time,A,B,c\n0,1,2,"x\n1,1,2,y\n2,1,2,"z\n', "line 2.*quote"),
        (CLEAN.replace("\n2,", "\nRun 2\n2,"), "line 4, column 'time'"),
        (EUROPEAN.replace("0,25", "0.25"), "decimal comma, but .*line 2, column 'B'"),
        ("time A B\n0 1 2\n1 2\n", "line 3 has 2 cells"),
        ("time,A,B\nstart,lost,?\n0,1,2\n1,x,2\n", "line 4, column 'A'"),
        (b"\x89PNG\0\1\2\3\4\5\6\7\x10\x11", "neither text nor"),
        (b"\xd0\xcf\x11\xe0", r"old \.xls"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_names_that_differ_only_in_case_keep_their_columns(read):
    assert_values(read("T (K),t (s)\n300,1\n", ["T"], "t"), [[1, 300]])
    with pytest.raises(DataError, match="matches both"):
        read("CA\n1\n", ["Ca", "ca"], None)


def test_a_ratio_is_no_unit(read):
    with pytest.raises(DataError, match="no column 'A'"):
        read("time,A/B\n0,1\n", ["A"])


def test_wavelengths_can_be_headings(read):
    assert_values(read("Spectra\ntime,450,500.0\n0,1,2\n", ["500"]), [[0, 2]])


def test_another_code_page(read):
    content = "time,Жидк\n0,1\n".encode("cp1251")
    with pytest.raises(DataError, match="encoding"):
        read(content, ["Жидк"])
    assert_values(read(content, ["Жидк"], encoding="cp1251"), [[0, 1]])


def test_lines_in_two_encodings_give_one_label(read):
    content = "run,A\nCafé,1\n".encode() + "Café,2\n".encode("cp1252")
    assert read(content, ["A"], None, "run").frame["run"].tolist() == ["Café"] * 2


def test_serial_dates_are_pointed_out(read):
    assert "serial numbers" in read("time,A\n45750.375,1\n45751.5,2\n", ["A"]).notes[0]


def test_a_first_row_below_the_limit_is_not_taken_for_units(read):
    assert_values(read("A,B\n<LOD,<LOD\n1,2\n", time=None, below_limit="zero"), [[0, 0], [1, 2]])


def test_a_number_can_mark_missing_values(read):
    assert_values(read("time,A,B\n0,-999.0,2\n", missing=[-999]), [[0, NAN, 2]])


def test_optional_columns_are_read_if_present(read):
    assert list(read(CLEAN, ["A"], optional=["C", "B"]).frame) == ["time", "A", "B"]


@pytest.mark.parametrize("labels", [[2, 1], ["01", "1"], ["1.10", "1.1"], ["#1", "b"]])
def test_labels_stay_apart(read, labels):
    content = "run,A\n" + "".join(f"{label},1\n" for label in labels)
    assert read(content, ["A"], None, "run").frame["run"].tolist() == labels


def test_labels_fill_down_only_when_asked(read):
    content = "run,time,A\na,0,1\n,1,2\nb,0,3\n"
    with pytest.raises(DataError, match=r"line 3, column 'run'.*fill_down"):
        read(content, ["A"], experiment="run")
    table = read(content, ["A"], experiment="run", fill_down=["run"])
    assert table.frame["run"].tolist() == ["a", "a", "b"]


def test_rows_keep_their_order_and_place_through_pickling(read):
    table = pickle.loads(pickle.dumps(read("Title\ntime,A,B\n2,1,1\n\n0,2,2\n")))
    assert table.frame["time"].tolist() == [2, 0]
    assert table.place(1) == "data.csv, line 5"


def test_the_digest_follows_the_values(read):
    assert read(CLEAN).digest != read(CLEAN.replace("7", "7.000000001")).digest


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        (["0:00", "0:30", "26:15"], {}, [0, 0.5, 26.25]),
        (["0", "0:30:00", "1:00:36"], {}, [0, 0.5, 1.01]),
        (["1:30", "0:30"], {"time_zero": "0:00"}, [1.5, 0.5]),
        (["11:30 AM", "12:00 PM", "1:00 pm"], {"time_zero": "first"}, [0, 0.5, 1.5]),
        (["9:00", "9:30"], {"time_zero": "8:30"}, [0.5, 1]),
        (["0:00", "90:00"], {"date_format": "%M:%S"}, [0, 1.5]),
        (["9.00", "9.30"], {"date_format": "%H.%M", "time_zero": "first"}, [0, 0.5]),
        (["30 min", "1 h 30 min", "1 days 01:00:00"], {}, [0.5, 1.5, 25]),
        (["2025-04-04", "2025-04-03 23:30"], {}, [0.5, 0]),
        (["2025-03-30T01:00+01:00", "2025-03-30T04:00+02:00"], {}, [0, 2]),
        (["2025-04-03 09:00"], {"time_zero": "2025-04-03 08:30"}, [0.5]),
        (["12/04/2025 9:00", "13/04/2025"], {}, [0, 15]),
        (["4/12/2025 11:00 PM", "4/13/2025 1:00 AM"], {}, [0, 2]),
        (["03.04.2025", "04.04.2025"], {}, [0, 24]),
        (["03/04/2025 9:00", "03/04/2025 9:30"], {}, [0, 0.5]),
        (["3 Apr 2025", "4 Apr 2025 06:00"], {}, [0, 30]),
        (["03/04/2025", "04/04/2025 1:00"], {"date_format": "%d/%m/%Y"}, [0, 25]),
        (["03/04/2025", "04/04/2025"], {"date_format": "%m/%d/%Y"}, [0, 744]),
    ],
)
def test_clock_times_and_dates(read, times, options, expected):
    table = read("time,A\n" + "".join(f"{t},1\n" for t in times), ["A"], time_unit="h", **options)
    assert table.frame["time"].tolist() == expected
    assert "converted to h" in table.notes[-1]


@pytest.mark.parametrize(
    ("heading", "times", "options", "message"),
    [
        ("time", ["0:00", "0:30"], {}, "time_unit"),
        ("time (h)", ["03/04/2025", "04/04/2025"], {}, "03 April 2025 or 04 March.*date_format"),
        ("time (h)", ["0:30", "1:00"], {}, "elapsed time or a time of day"),
        ("time (h)", ["23:30", "0:00", "0:30"], {}, "elapsed time or a time of day"),
        ("time (h)", ["17:00", "8:00"], {"time_zero": "first"}, "line 3.*next day"),
        ("time (min)", ["0:00", "1:30"], {}, "minutes:seconds"),
        ("time (h)", ["0:00", "1.5"], {}, "line 3.*same form"),
        ("time (h)", ["2025-04-03", "13/04/2025"], {}, "line 3.*same form"),
        ("time (h)", ["13/04/2025", "04/13/2025"], {}, "line 3"),
        ("time (h)", ["2025-04-03 01:00Z", "2025-04-03 02:00"], {}, "line 3.*time zone"),
        ("time (h)", ["2025-04-03"], {"date_format": "%d/%m/%Y"}, "date_format"),
    ],
)
def test_times_in_doubt(read, heading, times, options, message):
    with pytest.raises(DataError, match=message):
        read(f"{heading},A\n" + "".join(f"{t},1\n" for t in times), ["A"], **options)


def test_each_experiment_has_its_own_start(read):
    content = "run,Date,Time,A\n1,13/4/2025,17:00,1\n1,14/4/2025,8:00,1\n2,20/4/2025,9:00,1\n"
    table = read(content, ["A"], experiment="run", time_unit="h")
    assert table.frame["time"].tolist() == [0, 15, 0]
    zeros = {"1": "first", "2": "2025-04-20 07:00"}
    table = read(content, ["A"], experiment="run", time_unit="h", time_zero=zeros)
    assert table.frame["time"].tolist() == [0, 15, 2]


def test_times_are_converted_to_the_models_unit(read):
    assert read("time,A\nmin,g\n90,1\n", ["A"], time_unit="h").frame["time"].tolist() == [1.5]


LONG = "time,variable,value\n0,A,1\n0,B,2\n1,A,3\n1,pH,acid\n1,A,4\n"


def test_the_long_layout_keeps_replicates(read):
    table = read(LONG)
    assert_values(table, [[0, 1, 2], [1, 3, NAN], [1, 4, NAN]])
    assert table.place(2) == "data.csv, line 6"
    assert "left out the rows of 'pH'" in " ".join(table.notes)


def test_the_long_layout_under_other_headings(read):
    content = LONG.replace("variable,value", "what,y")
    with pytest.raises(DataError, match='variable="what"'):
        read(content)
    assert read(content, variable="what", value="y").digest == read(LONG).digest
    with pytest.raises(DataError, match="no such variable"):
        read(LONG, ["A", "C"])


def test_each_long_row_keeps_its_own_sigma(read):
    table = read("time,name,value,sd\n0,A,1,.1\n0,B,2,.2\n", ["A", "B", "sd"])
    assert_values(table, [[0, 1, NAN, 0.1], [0, NAN, 2, 0.2]])


def test_long_operating_points_need_a_label(read):
    content = "point,variable,value\n1,A,1\n2,A,3\n2,B,4\n1,B,2\n"
    with pytest.raises(DataError, match="belong together"):
        read(content, time=None)
    assert_values(read(content, time=None, experiment="point"), [[1, 2, 1], [3, 4, 2]])


@pytest.mark.parametrize(
    ("what", "size"), [("rows", 2), ("columns", 2), ("cells", 8), ("bytes", 20)]
)
def test_limits(read, monkeypatch, what, size):
    monkeypatch.setitem(limits.LIMITS, what, size)
    with pytest.raises(DataError, match=f"more than {size} {what}"):
        read(CLEAN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimals": ","}, "Did you mean 'decimal'"),
        ({"decimal": ";"}, "decimal must be"),
        ({"encoding": "latin-99"}, "encoding must be"),
        ({"delimiter": "tab"}, "one character"),
        ({"sheet": 0}, "name"),
        ({"sheet": "Runs"}, "not an Excel"),
        ({"header": True}, "line number"),
        ({"skip": [0]}, "counted from 1"),
        ({"below_limit": "halve"}, "Did you mean 'half'"),
        ({"time_unit": "m"}, "time_unit must be"),
        ({"time_zero": "first"}, "plain number"),
        ({"variable": "name"}, "both variable and value"),
        ({"columns": {"a": 1}}, "Did you mean 'A'"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(OptionError, match=message):
        read(CLEAN, **options)
