"""Reconciliation, against the closed forms of linear balances."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.linalg import null_space
from scipy.optimize import least_squares

import pyomo_ident as pi
from support import plants
from support.plants import network_problem, random_network

# Feed 0 splits into 1 and 2, which pass a unit each as 3 and 4, and join as 5.
BYPASS = np.array(
    [[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1]]
)
FLOWS = np.array([100.0, 60, 40, 60, 40, 100])


@pytest.mark.parametrize("seed", range(6))
def test_networks_with_unmeasured_streams(seed):
    rng, (incidence, flows) = np.random.default_rng(seed), random_network(seed, 6, 12)
    sigma = 0.02 * flows
    readings = np.where(rng.random((3, 12)) < 0.4, np.nan, rng.normal(flows, sigma, (3, 12)))
    result = pi.reconcile(network_problem(incidence, readings, sigma))
    basis, freedom = null_space(incidence), 0
    for row, reading in enumerate(readings):
        seen = ~np.isnan(reading)
        design = basis[seen] / sigma[seen, None]
        gain = basis @ np.linalg.pinv(design, 1e-10)
        is_open = np.linalg.norm(basis - gain @ design, axis=1) > 1e-8
        values = np.where(is_open, np.nan, gain @ (reading / sigma)[seen])
        errors = np.where(is_open, np.inf, np.linalg.norm(gain, axis=1))
        assert result.values.iloc[row].to_numpy() == pytest.approx(values, nan_ok=True)
        assert result.std_errors.iloc[row].to_numpy() == pytest.approx(errors)
        own = result.measurements.xs(row, level="row")
        redundancy = 1 - (errors / sigma)[seen] ** 2
        assert own.redundancy.to_numpy() == pytest.approx(redundancy, abs=1e-9)
        z = ((reading - values) / sigma)[seen] / np.sqrt(
            np.where(redundancy > 1e-9, redundancy, np.nan)
        )
        assert own.z.to_numpy() == pytest.approx(z, nan_ok=True)
        freedom += seen.sum() - np.linalg.matrix_rank(design)
    assert result.degrees_of_freedom == freedom


def test_each_quantity_is_classified():
    result = pi.reconcile(network_problem(BYPASS, [101, *[np.nan] * 4, 99], 1.0))
    assert result.redundant == ["F0", "F5"] and result.unobservable == ["F1", "F2", "F3", "F4"]
    result = pi.reconcile(network_problem(BYPASS, [101, 60, *[np.nan] * 3, 99], 1.0))
    assert result.nonredundant == ["F1"] and result.quantities.status["F4"] == "observable"
    assert result.values.F4[0] == pytest.approx(40) and "Nothing checks F1" in result.summary()


def test_meters_that_one_balance_joins_are_named_as_a_group():
    result = pi.reconcile(network_problem(BYPASS, [100, 72, 40, *[np.nan] * 3], 1.0))
    assert result.suspect_groups == [["F0", "F1", "F2"]] and "F0 or F1 or F2" in result.summary()


def test_a_small_bias_that_persists_and_a_spike_are_told_apart():
    rng, (incidence, flows) = np.random.default_rng(1), random_network(0)
    true = flows * rng.uniform(0.8, 1.2, (40, 1))
    readings = rng.normal(true, 1.0)
    readings[:, 4] += 1.5
    readings[17, 9] -= 12
    result = pi.reconcile(network_problem(incidence, readings, 1.0))
    faults = result.faults.set_index("meter")
    assert faults["where"].to_dict() == {"F4": "every reading", "F9": "row 17"}
    assert (abs(faults["size"] - pd.Series({"F4": 1.5, "F9": -12})) < 3 * faults.std_error).all()
    assert sorted(result.suspects) == ["F4", "F9"] and result.measurements.suspect.sum() == 41


def test_a_robust_loss_keeps_a_gross_error_out_of_the_values():
    readings = FLOWS + np.array([0.3, 25, -0.5, 0.2, 0.4, -0.6])
    plain, robust = (
        pi.reconcile(network_problem(BYPASS, readings, 1.0, loss=loss)) for loss in (None, "cauchy")
    )
    assert abs(robust.values.iloc[0] - FLOWS).max() < 0.5 < 5 < abs(plain.values.F3[0] - 60)
    assert robust.suspects == plain.suspects == ["F1"]
    assert robust.chi_square == pytest.approx(plain.chi_square)


def test_correlated_noise():
    correlation = np.eye(6)
    correlation[0, 1] = correlation[1, 0] = 0.7
    readings = FLOWS + np.array([1, -1, 0.5, 0.2, 0, -2])
    pairs = {("F0", "F1"): 0.7}
    result = pi.reconcile(network_problem(BYPASS, readings, 1.0, noise_correlation=pairs))
    precision = BYPASS.T @ np.linalg.inv(BYPASS @ correlation @ BYPASS.T) @ BYPASS
    assert result.values.iloc[0].tolist() == pytest.approx(
        readings - correlation @ precision @ readings
    )
    z = precision @ readings / np.sqrt(np.diag(precision))
    assert result.measurements.z.tolist() == pytest.approx(z)


def test_the_errors_allow_for_the_parameters():
    data = plants.decay_data(1, rows=8).set_axis([*"abcdefgh"])
    data.loc["c", "y"] = np.nan
    m = plants.curve_model(plants.decay, a=3.0, b=1.0)
    m.rate = pyo.Expression(expr=m.b * m.y)
    inputs = {"x": pi.Input(m.x, sigma=0.15)}
    problem = pi.Problem(m, data, [m.a, m.b], {"y": pi.Output(m.y, 0.05)}, inputs)
    result = pi.reconcile(problem, outputs={"rate": m.rate})

    def quantities(v):
        y = v[0] * np.exp(-v[1] * v[2:])
        return np.r_[v[2:], y, v[1] * y]

    def residuals(v):
        return (quantities(v)[:16] - np.r_[data.x, data.y])[np.arange(16) != 10] / np.repeat(
            [0.15, 0.05], [8, 7]
        )

    full = least_squares(residuals, np.r_[5, 0.7, data.x], "3-point", xtol=1e-14, ftol=1e-14)
    slopes = np.array([quantities(full.x + 1e-20j * e).imag * 1e20 for e in np.eye(10)]).T
    errors = np.linalg.norm(slopes @ np.linalg.pinv(full.jac), axis=1)
    assert result.values.index.equals(data.index)
    assert result.values.to_numpy().T.ravel() == pytest.approx(quantities(full.x), rel=1e-5)
    assert result.std_errors.to_numpy().T.ravel() == pytest.approx(errors, rel=1e-5)


def test_a_bias_that_a_parameter_makes_up_for_is_said_to_be_hidden():
    data = plants.decay_data(0).assign(y=lambda table: 1 + 2 * table.x + table.y / 50)
    result = pi.reconcile(plants.curve_problem(plants.line, data, 0.1, 0.1, a=0.0, b=1.0))
    assert "A constant bias in y, x cannot be found" in " ".join(result.warnings)


def test_a_dynamic_experiment_with_a_wrong_reading_of_its_charge():
    data = plants.batch_data(3)
    data.loc[data.run == 1, "c0"] += 0.8
    result = pi.reconcile(pi.estimate(plants.batch_problem(data)))
    assert result.suspects == ["c0"] and "experiment 1" in result.faults["where"][1]
    assert result.values[["run", "t"]].equals(data[["run", "t"]])
    assert result.std_errors[["run", "t"]].equals(data[["run", "t"]])
    assert (abs(result.values.c0 - 2) < 5 * result.std_errors.c0).all()
    assert (result.values.groupby("run")["T"].nunique() == 1).all()


def test_a_fit_with_exact_inputs_is_reconciled_too():
    data = plants.decay_data(0, sx=0.0)
    data.loc[5, "y"] += 0.4
    fit = pi.estimate(plants.curve_problem(plants.decay, data, None, 0.05, a=3.0, b=1.0))
    result = pi.reconcile(fit)
    assert result.values.equals(fit.predict()) and not result.std_errors.x.any()
    assert result.faults["where"].tolist() == ["row 5"]


def test_flows_stay_within_their_bounds():
    m = plants.network_model(BYPASS[:1, :3])
    m.f.setlb(0)
    for readings in ([50, 53, 0.2], [53, 0.2, 56]):
        result = pi.reconcile(network_problem(None, readings, 1.0, m))
        feed = (readings[0] + max(readings[1:])) / 2
        assert sorted(result.values.iloc[0]) == pytest.approx([0, feed, feed], abs=1e-5)
        assert result.fit.converged and "The standard errors" in " ".join(result.warnings)


def test_what_cannot_be_reconciled_is_refused():
    with pytest.raises(pi.OptionError, match="a Problem or a Fit"):
        pi.reconcile("data.csv")
    problem = network_problem(BYPASS, FLOWS, 1.0)
    with pytest.raises(pi.OptionError, match="a column of the data already"):
        pi.reconcile(problem, outputs={"F1": "f[2]"})
    with pytest.raises(pi.OptionError, match="level"):
        pi.reconcile(problem, level=95)
    m = plants.curve_model(lambda m: 2 * m.x)
    with pytest.raises(pi.ModelError, match="give the measured inputs a sigma"):
        pi.Problem(m, plants.decay_data(0), [], {"y": m.y}, {"x": m.x})


SPLITTER = """
import pyomo.environ as pyo

def build():
    m = pyo.ConcreteModel()
    m.feed, m.top, m.bottom = pyo.Var(), pyo.Var(), pyo.Var()
    m.balance = pyo.Constraint(expr=m.feed == m.top + m.bottom)
    return m
"""
STUDY = """
model = "model.py:build"
data = { file = "data.csv" }
outputs.bottom = { model = "bottom", sigma = 2.0 }
inputs.top = { model = "top", sigma = "s" }
inputs.feed = { model = "feed", sigma = { kind = "linear", relative = 0.01, of = "measured" } }
"""


def test_a_study_without_parameters(tmp_path):
    files = {"model.py": SPLITTER, "study.toml": STUDY}
    for name, text in (files | {"data.csv": "feed,top,s,bottom\n100,60,2,49\n90,,,30\n"}).items():
        (tmp_path / name).write_text(text)
    study = pi.load_study(tmp_path)
    assert pi.check(study.problem).objective == pytest.approx(9)
    result = study.run()
    values = result.analyses["reconcile"].values[["feed", "top", "bottom"]]
    assert values.to_numpy() == pytest.approx(np.array([[101, 56, 45], [90, 60, 30]]))
    page = result.save(tmp_path / "out").read_text("utf-8")
    assert "SUSPECT: bottom or top or feed" in page and "Ranking" not in page
    with pytest.raises(pi.OptionError, match="Use reconcile"):
        pi.identify(study.problem)


def test_an_input_that_is_a_slice_of_one_member():
    m = plants.network_model(BYPASS[:1, :3])
    m.feed = pyo.Reference({0: m.f[0]})
    inputs = {"a": pi.Input(m.feed, sigma=1.0), "b": pi.Input(m.f[1], sigma=1.0)}
    data = pd.DataFrame({"a": [10.0], "b": 4.0, "c": 3.0})
    result = pi.reconcile(pi.Problem(m, data, outputs={"c": pi.Output(m.f[2], 1.0)}, inputs=inputs))
    assert result.values.iloc[0].tolist() == pytest.approx([9, 5, 4])


def test_a_tube_whose_length_is_not_discretised():
    m = pyo.ConcreteModel()
    m.z = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.z, initialize=1.0)
    m.dc = DerivativeVar(m.c)
    m.rate = pyo.Constraint(m.z, rule=lambda m, z: m.dc[z] == -np.log(2) * m.c[z])
    data = pd.DataFrame({"feed": [2.0, 4.0], "exit": [1.5, 2.0]})
    outputs, inputs = {"exit": pi.Output(m.c[1], 0.1)}, {"feed": pi.Input(m.c[0], sigma=0.1)}
    result = pi.reconcile(pi.Problem(m, data, [], outputs, inputs))
    assert result.values.feed.tolist() == pytest.approx([2.2, 4.0], rel=1e-5)
    assert result.degrees_of_freedom == 2


def test_a_bound_on_what_cannot_be_observed_changes_nothing():
    m, readings = plants.network_model(BYPASS), [0.4, *[np.nan] * 4, 0.6]
    m.f.setlb(0)  # The unmeasured branch starts at 1, which makes the other negative.
    result = pi.reconcile(network_problem(None, readings, 0.1, m))
    assert result.values.F0[0] == pytest.approx(0.5) and len(result.unobservable) == 4
    assert result.fit.converged and "held back" not in " ".join(result.warnings)
