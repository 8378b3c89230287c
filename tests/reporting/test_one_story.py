"""What is printed and stored agrees with itself: totals first, within bounds, and rounded."""

import json

import numpy as np
import pandas as pd
import pytest

import pyomo_ident as pi
from pyomo_ident.rounding import rounded
from support.models import regression


@pytest.mark.parametrize(
    ("number", "error", "text"),
    [
        (0.408381, 0.0079325, "0.4084"),
        (6706.8, 414.58, "6710"),
        (1.5, 0.0213, "1.500"),
        (-0.000123456, 2e-6, "-0.0001235"),
        (3.14159e12, 4e10, "3.142e+12"),
        (0.0123, 40.0, "0.012"),
        (1.234567, np.inf, "1.2346"),
        (1.234567, 0.0, "1.2346"),
        (-np.inf, 1.0, "-inf"),
        (np.nan, 1.0, "-"),
    ],
)
def test_a_number_keeps_two_digits_of_its_error(number, error, text):
    assert rounded(number, error) == text


def test_the_files_lead_with_total_intervals_and_take_in_the_profiles(tmp_path):
    x = np.array([0.2, 0.4, 0.6, 0.8, 1.0, 1.2])
    starts = {"top": 3.0, "half": {"start": 2, "bounds": (0.5, 3.2), "log": True}, "gain": 1.0}
    data = {"x": x, "y": 4 * x / (3 + x)}
    problem = regression(lambda m: m.gain * m.top * m.x / (m.half + m.x), data, starts, 0.01)
    result = pi.identify(problem)
    page = pi.write_report(result, tmp_path, [pi.profile(result, "half")]).read_text("utf-8")

    record = json.loads((tmp_path / "results.json").read_text("utf-8"))
    top, half, gain = record["parameters"].values()
    assert record["verdict"]["estimated"][0] == "The data support 1 of 3 parameters: top."
    assert "half (open above)" in page
    assert half["upper"] == half["total_upper"] == 3.2 < result.fit.intervals()["upper"]["half"]
    assert top["total_std_error"] == pytest.approx(np.hypot(top["std_error"], 2.0))
    assert (top["widened_by"], gain["fixed_error_source"]) == ("gain", "assumed")
    table = pd.read_csv(tmp_path / "estimates.csv")
    assert list(table)[:5] == [
        "parameter",
        "value",
        "total_std_error",
        "total_lower",
        "total_upper",
    ]
    assert page.index("total error") < page.index("conditional 95%")
