"""The default procedure from wrong starts, zeros and bounds, against SciPy's fit of everything."""

import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.optimize import least_squares

import pyomo_ident as pi
from ident_solvers import deadline
from pyomo_ident.estimation.estimator import Estimator
from support.linear import graded, linear_problem
from support.models import ode, regression, series_problem

X = np.linspace(0.2, 8, 16)
NOISE = np.random.default_rng(0).normal(size=len(X))
ARROWS = [(0, 1), (1, 2), (2, 0), (1, 0), (0, None), (1, None), (2, None)]


def ring(seed):
    """Three pools whose seven rates start at zero, and the least objective that SciPy finds."""
    rng, first = np.random.default_rng(seed), [90.0, 10.0, 0.0]

    def slopes(rates, x):
        flows = [
            (rate * x[source], source, to) for rate, (source, to) in zip(rates, ARROWS, strict=True)
        ]
        return [sum(f * ((to == n) - (source == n)) for f, source, to in flows) for n in range(3)]

    def exact(rates):
        matrix = np.transpose([slopes(rates, unit) for unit in np.eye(3)])
        return np.array([expm(matrix * t) @ first for t in X])

    y = rng.normal(exact(rng.uniform(0, 0.8, 7) * [1, 1, 0.3, 0, 0, 0.2, 0.3]), 1.5)
    least = least_squares(lambda p: np.ravel(exact(p) - y) / 1.5, [1e-3] * 7, bounds=(0, np.inf))
    names = [f"k{n}" for n in range(7)]
    model = ode(
        lambda m, t: slopes([m.component(n) for n in names], [m.A[t], m.B[t], m.C[t]]),
        dict(zip("ABC", first, strict=True)),
        dict.fromkeys(names, 0.0),
    )
    data = pd.DataFrame(y, columns=list("ABC")).assign(time=X)
    parameters = [pi.Parameter(name, bounds=(0, None)) for name in names]
    outputs = {name: pi.Output(name, 1.5) for name in "ABC"}
    return pi.Problem(model, data, parameters, outputs, time="time"), 2 * least.cost


@pytest.mark.parametrize("seed", range(4))
def test_rates_that_start_at_zero(seed):
    problem, least = ring(seed)
    assert pi.estimate(problem).objective == pytest.approx(least, abs=0.01)
    result = pi.identify(problem)
    assert result.fit.converged
    assert result.fit.objective < least + stats.chi2.ppf(0.99, max(len(result.reasons), 1))
    assert {"k0", "k1"} <= set(result.needed)


def test_a_faint_parameter_with_a_wrong_start_is_needed():
    design, y, _ = graded(0, sigma=0.01)
    result = pi.identify(linear_problem(design, y + 40 * design[:, 5], [1.0] * 6, 0.01))
    assert "p5" in result.needed
    assert result.fit.values["p5"] == pytest.approx(41, abs=3 * result.fit.total_std_errors["p5"])
    assert "The data reject the start of p5" in " ".join(result.summary().split())


def test_of_two_tied_parameters_the_less_known_is_estimated():
    for loose, firm in "ab", "ba":
        starts = {loose: {"start": 1, "uncertainty": 0.4}, firm: {"start": 1, "uncertainty": 0.02}}
        data = {"x": X, "y": 1.3 * X + 0.01 * NOISE}
        problem = regression(lambda m: m.a * m.b * m.x, data, dict(sorted(starts.items())), 0.01)
        result = pi.identify(problem)
        assert result.subset == [loose]
        assert result.fit.total_std_errors[loose] == pytest.approx(0.026, rel=0.02)


def test_a_right_start_is_estimated_if_fixing_it_would_widen_another_interval():
    data = {"x": X, "y": 2 * X + 3 + 0.01 * NOISE}
    problem = regression(lambda m: m.a * m.x + m.b, data, {"a": 1, "b": 3}, 0.01)
    assert pi.identify(problem).subset == ["a", "b"]
    assert pi.identify(problem, size="mse").subset == ["a"]


def test_an_estimate_on_a_physical_bound_is_a_finding():
    data, starts = {"x": X, "y": 2 * X - 0.02}, {"a": 1, "b": {"start": 3, "bounds": (0, None)}}
    result = pi.identify(regression(lambda m: m.a * m.x + m.b, data, starts, 0.05))
    assert (result.subset, result.fit.at_bound) == (["a", "b"], ["b"])
    assert result.fit.total_intervals().loc["b"].tolist() == pytest.approx([0, 0.05], abs=0.005)


def test_a_start_on_a_plateau_is_left():
    data = {"x": X, "y": 1 - np.exp(-0.5 * (X + 2)) + 0.001 * NOISE}
    starts = {"k": {"start": 12, "log": True}}
    problem = regression(lambda m: 1 - pyo.exp(-m.k * (m.x + 2)), data, starts, 0.001)
    for fit in pi.estimate(problem), pi.identify(problem).fit:
        assert fit.values["k"] == pytest.approx(0.5, rel=0.01)


def test_total_intervals_hold_the_truth_when_the_starts_are_off():
    rng, held, conditional = np.random.default_rng(0), [], []
    typical = pd.Series({"a": 3.0, "gain": 1.0, "k": 0.4, "floor": 0.3})
    starts = {
        name: {"start": each, "log": True, "uncertainty": 0.3} for name, each in typical.items()
    }
    for _ in range(40):
        true = typical * rng.lognormal(0, 0.3, 4)
        y = rng.normal(true.gain * (true.a * np.exp(-true.k * X) + true.floor), 0.15)
        problem = regression(
            lambda m: m.gain * (m.a * pyo.exp(-m.k * m.x) + m.floor), {"x": X, "y": y}, starts, 0.15
        )
        fit = pi.identify(problem).fit
        for tally, ends in (held, fit.total_intervals()), (conditional, fit.intervals()):
            tally += true[ends.index].between(ends.lower, ends.upper).tolist()
    assert np.mean(conditional) < 0.7 < 0.9 < np.mean(held) < 0.99


@pytest.mark.parametrize("procedure", ["optimal", "intensive", "accelerated", "selest", "modred"])
@pytest.mark.parametrize("method", ["solve", "minimise"])
def test_a_solve_that_fails_anywhere_is_no_crash(procedure, method, monkeypatch):
    problem, calls = linear_problem(*graded(2, count=9), 1e-3), []
    monkeypatch.setattr("pyomo_ident.procedures.run._STATES_HELD", 1)

    original = getattr(Estimator, method)

    def failing(self, *arguments):
        calls.append(None)
        if len(calls) % 3 == 0:
            raise pi.SolveError("No solution.")
        return original(self, *arguments)

    monkeypatch.setattr(Estimator, method, failing)
    result = pi.identify(problem, procedure)
    assert result.fit.converged
    assert result.fit.estimated == result.subset


@pytest.mark.parametrize("call", [pi.estimate, pi.identify])
@pytest.mark.parametrize("readings", [8, 20, 45])
def test_the_time_limit_is_obeyed_wherever_it_falls(call, readings, monkeypatch):
    """The clock here advances by being read, and so inside the solves too."""
    problem, clock = series_problem(), iter(range(10**6))
    pi.estimate(problem)
    monkeypatch.setattr(
        deadline, "time", type("Clock", (), {"monotonic": lambda: next(clock) / 10})
    )
    result = call(problem, time_limit=readings / 10)
    assert next(clock) / 10 < readings / 10 + 3 * deadline.GRACE
    fit = getattr(result, "fit", result)
    is_finished = getattr(result, "complete", fit.converged)
    assert is_finished or any("time" in each for each in result.warnings)
    assert np.isfinite(fit.objective)


def test_a_checkpoint_from_when_bounds_were_faults_is_resumed(tmp_path):
    data, starts = {"x": X, "y": 2 * X + 3}, {"a": 1.0, "b": {"start": 0.5, "bounds": (0, 1)}}
    problem, path = regression(lambda m: m.a * m.x + m.b, data, starts, 0.05), tmp_path / "run.json"
    assert pi.identify(problem, allow_bounds=False, checkpoint=path).subset == ["a"]
    assert json.loads(path.read_text())["settings"]["allow_bounds"] is False
    assert pi.identify(problem, checkpoint=path).fit.at_bound == ["b"]


@pytest.mark.parametrize("method", ["ipopt", "lm"])
def test_symmetric_terms_that_start_at_zero_come_apart(method):
    y = 5 * np.exp(-1.5 * X) + 2 * np.exp(-0.1 * X)
    starts = {name: {"start": 0.0, "bounds": (0, None)} for name in "aubv"}
    problem = regression(
        lambda m: m.a * pyo.exp(-m.u * m.x) + m.b * pyo.exp(-m.v * m.x),
        {"x": X, "y": y},
        starts,
        0.05,
    )
    assert sorted(pi.estimate(problem, method=method).values) == pytest.approx([0.1, 1.5, 2, 5])


def test_a_factor_at_zero_is_needed_although_its_partner_is_tied_to_it():
    data = {"x": X, "y": 3 * X + 1 + 0.01 * NOISE}
    starts = {"area": 40.0, "U": {"start": 0.0, "bounds": (0, None)}, "loss": 0.5}
    result = pi.identify(regression(lambda m: m.area * m.U * m.x + m.loss, data, starts, 0.01))
    assert result.fit.values.tolist() == pytest.approx([40, 3 / 40, 1], rel=0.02)
