import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi
from support import alberton
from support.models import ode, regression, series_data, series_problem

X = np.arange(1.0, 7.0)
Y = 2 * X + np.array([0.1, -0.2, 0.05, 0.1, -0.1, 0.02])


def test_the_share_of_a_linear_model_follows_from_its_leverages():
    fit = pi.estimate(pi.Problem(**alberton.model_4()), ["theta[2]"])
    x = np.array([0.1, 1.0, 1.1])
    narrow, wide = (
        np.sqrt(np.diag(a @ np.linalg.pinv(a))).sum() for a in (np.c_[x**2], np.c_[x, x**2])
    )
    assert pi.hidden_shares(fit).shares["y"] == pytest.approx(1 - narrow / wide)


def test_a_tied_parameter_hides_nothing_of_the_measurements():
    found = pi.hidden_shares(pi.estimate(pi.Problem(**alberton.example_4_6()), ["theta[2]"]))
    assert found.held == ["theta[1]"]
    assert found.shares["y"] == 0 and not found.warnings


def test_a_tied_parameter_hides_all_of_a_state_that_is_not_measured():
    m = ode(lambda m, t: [-m.k * m.x[t]], {"x": 2.0}, {"k": 0.5, "gain": 3.0})
    m.signal = pyo.Expression(m.t, rule=lambda m, t: m.gain * m.x[t])
    times = np.arange(1.0, 9.0)
    data = pd.DataFrame({"t": times, "y": 6.1 * np.exp(-0.4 * times)})
    outputs = {"y": pi.Output(m.signal, 0.05)}
    problem = pi.Problem(m, data, [m.k, m.gain, m.x[0]], outputs, time="t")
    fit = pi.estimate(problem, ["k", "gain"])
    found = pi.hidden_shares(fit)
    assert found.table.loc["x"].tolist() == [1.0, 8, False, "x[0]"]
    assert found.shares["y"] < 1e-6
    assert "do not determine x " in found.warnings[0]
    assert not pi.hidden_shares(fit, states=False).warnings


def test_an_output_counts_in_the_rows_that_do_not_measure_it():
    found = pi.hidden_shares(pi.estimate(series_problem(series_data().assign(B=np.nan)), ["k1"]))
    assert found.table.loc["B"].tolist() == [1.0, 10, False, "k2"]
    assert found.shares["A"] == 0


def test_more_parameters_than_measurements_leave_the_measurements_determined():
    data = series_data([2.0, 3.0])
    data.loc[0, "A"] = data.loc[1, "B"] = np.nan
    problem = series_problem(data, parameters=["k1", "k2", "A[0]"])
    table = pi.hidden_shares(pi.estimate(problem, ["k1"])).table
    assert table["undetermined"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("known", "hides"),
    [({}, True), ({"bounds": (-1e-5, 1e-5)}, False), ({"prior": (0, 1e-5)}, False)],
)
def test_bounds_and_priors_limit_what_a_parameter_hides(known, hides):
    def formula(m):
        return m.a * m.x + m.b + m.c * m.x**2 + m.d * m.x**3 + m.e * m.x**4

    starts = {"a": 1.0} | {name: {"start": 0.0, **known} for name in "bcde"}
    found = pi.hidden_shares(pi.estimate(regression(formula, {"x": X, "y": Y}, starts, 0.1), "a"))
    assert bool(found.warnings) == hides
    assert found.shares["y"] > 0.5 if hides else found.shares["y"] < 0.1


def test_a_full_fit_hides_nothing():
    found = pi.hidden_shares(pi.estimate(series_problem()))
    assert not found.shares.any() and "No parameter is held" in found.summary()


def test_a_problem_is_not_a_fit():
    with pytest.raises(pi.OptionError, match=r"estimate\(problem\)"):
        pi.hidden_shares(series_problem())
