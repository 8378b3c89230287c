import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyomo_ident as pi
from pyomo_ident.identifiability.scalings import SCALINGS, scaled_sensitivity
from support.matrices import correlated, of_function, ready

X = np.array([0.0, 1.0, 2.0, 4.0])


def test_angles_and_collinearity_of_two_columns_match_the_closed_form():
    s = ready([[2, 7 * np.cos(0.3)], [0, 7 * np.sin(0.3)]])
    assert_allclose(s.angles(), np.degrees([[0, 0.3], [0.3, 0]]))
    assert s.collinearity(["p0", "p1"]) == pytest.approx((1 - np.cos(0.3)) ** -0.5)
    assert s.collinearity("p1") == pytest.approx(1)


def test_small_angles_keep_their_digits():
    assert ready([[1, 1], [0, 1e-10]]).angles().iloc[0, 1] == pytest.approx(np.degrees(1e-10))


@pytest.mark.parametrize("magnitude", [1e-200, 1.0, 1e200])
def test_rank_does_not_depend_on_units(magnitude):
    array = correlated(0, 12, 4) @ correlated(1, 4, 6)
    s = ready(array * np.logspace(-5, 5, 6) * magnitude)
    assert s.rank == 4
    assert s.collinearity() == np.inf
    assert_allclose(s.angles(), ready(array).angles(), atol=1e-9)


def test_the_tolerance_sets_the_rank():
    array = [[1, 1], [0, 1e-5]]
    assert (ready(array).rank, ready(array, tolerance=1e-3).rank) == (2, 1)


def test_a_column_at_round_off_counts_as_zero_and_says_so():
    s = ready([[1, 1e-17], [2, -3e-17]])
    assert s.rank == 1
    assert s.angles()["p1"].isna().all()
    assert s.matrix.loc[0, "p1"] == 1e-17
    assert "p1 are at round-off" in s.summary()


def test_the_matrix_cannot_be_changed_from_outside():
    frame = pd.DataFrame(np.eye(2), columns=["a", "b"])
    s = pi.Sensitivity(frame)
    frame.iloc[0, 0] = 5.0
    handed_out = s.matrix
    handed_out.iloc[1, 1] = 5.0
    s.names.clear()
    assert_allclose(s.matrix, np.eye(2))
    assert s.names == ["a", "b"]
    with pytest.raises(AttributeError):
        s.tolerance = 0.1


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (np.eye(2), "must be a DataFrame"),
        (pd.DataFrame(), "empty"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "several columns named a"),
        (pd.DataFrame({"a": [1.0], "run": ["first"]}), "run .* do not hold real"),
        (pd.DataFrame({"a": [1j]}), "do not hold real"),
        (pd.DataFrame({"a": [1, 2], "b": [1, np.nan]}), "for b, first in the row 1"),
        (pd.DataFrame({"a": [np.inf]}), "infinite"),
    ],
)
def test_a_bad_matrix_is_explained(frame, message):
    with pytest.raises(pi.DataError, match=message):
        pi.Sensitivity(frame)


@pytest.mark.parametrize(
    ("names", "message"), [(["P1"], "Did you mean 'p1'"), (["p0", "p0"], "twice"), ([], "at least")]
)
def test_bad_names_are_explained(names, message):
    with pytest.raises(pi.OptionError, match=message):
        ready(np.eye(2)).collinearity(names)


def two_lines(p):
    return [p[0] * X + 1, p[1] * (X + 1) + p[0]]


@pytest.mark.parametrize("scaling", ["none", "noise", "relative", "mean"])
def test_each_scaling_has_its_formula(scaling):
    p = np.array([2.0, -3.0])
    y = np.concatenate(two_lines(p))
    slopes = np.column_stack([np.r_[X, np.ones(4)], np.r_[np.zeros(4), X + 1]])
    expected = {
        "none": slopes,
        "noise": slopes * p / 0.5,
        "relative": slopes * p / y[:, None],
        "mean": slopes * p / np.repeat([4.5, 6.25], 4)[:, None],
    }
    s = of_function(two_lines, {"a": 2, "b": -3}, scaling, sigma=0.5)
    assert_allclose(s.matrix, expected[scaling])
    assert_allclose(s.averaged().matrix, expected[scaling].reshape(2, 4, 2).mean(axis=1))
    assert (s.scaling, s.warnings) == (scaling, [])


def test_a_zero_output_or_parameter_gets_a_typical_size():
    s = of_function(lambda p: [p[0] * X + p[1], p[1] * X], {"a": 2, "b": 0}, "relative", sigma=0.5)
    assert_allclose(s.matrix["b"], np.r_[1 / 3.5, 1 / 2, 1 / 4, 1 / 8, X / 0.5])
    assert "y0, y1 is zero at 5 measurements" in s.warnings[0]


@pytest.mark.parametrize("scaling", SCALINGS)
def test_parameters_52_decades_apart_both_count(scaling):
    s = of_function(lambda p: [1e7 * p[0] * X + 1e-45 * p[1]], {"a": 1e-7, "b": 1e45}, scaling)
    assert s.rank == 2
    for method in ("orthogonal", "principal", "importance", "eigenvalue"):
        assert sorted(pi.rank(s, method).subset) == ["a", "b"]


def test_condition_scaling_beats_the_others_whatever_the_units():
    def scaled(scaling, unit=1.0):
        def model(p):
            return [p[0] * np.exp(-p[1] * X), unit * (p[2] * X + p[0] * p[1])]

        return of_function(model, {"a": 2, "b": 0.3, "c": 40}, scaling).matrix

    conditions = {scaling: np.linalg.cond(scaled(scaling)) for scaling in SCALINGS}
    del conditions["relative"]  # it has a factor for each row, where the others have one an output
    assert min(conditions, key=conditions.get) == "condition"
    assert_allclose(scaled("condition", unit=1e9), scaled("condition"), atol=1e-6)


def test_a_minimum_that_is_not_attained_or_may_be_local_is_said():
    assert "No scaling attains" in ready([[1, 1], [0, 1]]).conditioned().summary()
    assert "singular" in ready(np.ones((3, 3))).conditioned().warnings[0]


def test_a_rank_gained_by_magnifying_a_faint_row_is_said():
    assert "from 1 to 2" in ready([[1, 1], [1e-17, -1e-17]]).conditioned().warnings[0]


def test_replicates_and_notes_are_kept():
    index = pd.MultiIndex.from_tuples([(1, 0.5, "A")] * 2, names=["experiment", "time", "output"])
    frame = pd.DataFrame({"k": [1.0, 3.0]}, index)
    known = {"values": [2], "sizes": [2], "predictions": [1, 1], "sigma": [1, 2]}
    s = scaled_sensitivity(frame, "noise", **known, notes=["Mind the mesh."])
    assert s.matrix["k"].tolist() == [2, 3]
    assert s.averaged().warnings == s.conditioned().warnings == ["Mind the mesh."]
    assert "Mind the mesh." in pi.rank(s).summary()
    with pytest.raises(pi.OptionError, match="Did you mean 'noise'"):
        scaled_sensitivity(frame, "noisy", **known)
