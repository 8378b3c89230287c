"""Seeded random tables, saved in random ways, and random damage to them."""

import csv
import io
import random

import numpy as np
import openpyxl
import pytest

from pyomo_ident.errors import IdentError
from pyomo_ident.tables import load_table

NAMES = ["time", "A", "feed_rate", "run"]


def load(path):
    return load_table(path, numeric=NAMES[1:3], time="time", experiment="run")


def random_rows(rng):
    """Rows in no order. The quarter in each time shows which the decimal mark is."""

    def measurement():
        size = rng.gauss(0, 1) * 10 ** rng.randint(-6, 6)
        return None if rng.random() < 0.2 else float(f"{size:.{rng.randint(1, 9)}g}")

    times = rng.sample(range(100), rng.randint(1, 12))
    return [[t + 0.25, measurement(), measurement(), rng.choice(["a", "é b"])] for t in times]


def dressed(rng, rows, write_number):
    """Lay the rows out as a person might."""
    headings = [
        rng.choice([name, name.upper(), f" {name} ", name.replace("_", " ").title()])
        + rng.choice(["", " (µg/L)", " [h]"])
        for name in NAMES
    ]
    blank = rng.choice([None, "NA", "n.d.", "-"])
    body = [[blank if c is None else write_number(c) for c in row[:3]] + row[3:] for row in rows]
    if rng.random() < 0.3:
        headings[1:3] = ["Variable", "Value"]
        body = [[row[0], NAMES[at], row[at], row[3]] for at in (1, 2) for row in body]
    table = [headings, *[["h", "g/L", "°C", None]] * rng.randint(0, 1), *body]
    order, margin = rng.sample(range(4), 4), [None] * rng.randint(0, 2)
    table = [margin + [row[at] for at in order] for row in table]
    table.insert(rng.randint(1, len(table)), [])
    return [["Run a, time series; 2025"], ["Operator", "lab 2"], []][: rng.randint(0, 3)] + table


def as_text(rng, rows):
    delimiter, mark = rng.choice(",;\t|"), rng.choice(".,")
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=delimiter,
        lineterminator=rng.choice(["\n", "\r\n"]),
        quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
    ).writerows(dressed(rng, rows, lambda number: repr(number).replace(".", mark)))
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def assert_rows(table, rows):
    np.testing.assert_array_equal(table.frame[NAMES[:3]], np.array([r[:3] for r in rows], float))
    assert table.frame["run"].tolist() == [row[3] for row in rows]


@pytest.mark.parametrize("seed", range(10))
def test_any_text_file_gives_back_its_table(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "data.txt"
    for _ in range(20):
        rows = random_rows(rng)
        path.write_bytes(as_text(rng, rows))
        assert_rows(load(path), rows)


@pytest.mark.parametrize("seed", range(15))
def test_any_workbook_gives_back_its_table(tmp_path, seed):
    rng, book = random.Random(seed), openpyxl.Workbook()
    rows = random_rows(rng)
    for row in dressed(rng, rows, lambda number: rng.choice([number, repr(number)])):
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    assert_rows(load(tmp_path / "data.xlsx"), rows)


@pytest.mark.parametrize("seed", range(10))
def test_damage_gives_a_sound_table_or_an_error_that_names_the_file(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "data.txt"
    for _ in range(40):
        content = bytearray(as_text(rng, random_rows(rng)))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content))
            content[at : at + rng.randint(0, 3)] = rng.choices(b'",;\n\t .:/-<#e09\0\xff', k=2)
        path.write_bytes(content)
        try:
            frame = load(path).frame
        except IdentError as error:
            assert "data.txt" in str(error)
        else:
            assert not np.isinf(frame[NAMES[:3]].to_numpy()).any()
            assert frame[["time", "run"]].notna().all(axis=None)
