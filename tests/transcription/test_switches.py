"""Conditions on the stencil route: located, differentiated, and estimated."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

import pyomo_ident as pi
from pyomo_ident.estimation.estimator import Estimator
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.transcription.system import State
from support.models import add_balances, ode
from support.switched import RandomSwitchedModel

T, SIGMA = np.arange(1.0, 13), 0.01


def when(condition, yes, no=0.0):
    return pyo.Expr_if(condition, yes, no)


def problem_of(m, names, times=T, values=1.0, **options):
    data = pd.DataFrame({"time": times, "x": values})
    return pi.Problem(m, data, list(names), {"x": pi.Output(m.x, SIGMA)}, time="time", **options)


def state_of(problem):
    spec = problem._spec
    return Estimator(spec).solve(Objective.of(spec), spec.parameters.start)


def differences(function, at, step=1e-6):
    steps = step * np.eye(len(at))
    return np.transpose([(function(*(at + h)) - function(*(at - h))) / (2 * step) for h in steps])


def dead_time(a, b, c):
    return a * -np.expm1(-np.maximum(T - c, 0) / b)


def overflow(a, b, c):
    return np.where(a * T < c, a * T, c - a / b * np.expm1(-b * (T - c / a)))


def sawtooth(a, b, c):
    """The integral of b + a * floor(t / c)."""
    whole = np.floor(T / c)
    return b * T + a * whole * (T - c * (whole + 1) / 2)


CLOSED_FORMS = {
    "dead time": (lambda m, t: (when(t >= m.c, m.a) - m.x[t]) / m.b, 0, dead_time),
    "lag phase": (
        lambda m, t: when(t > m.c, m.a / 10, m.b / 100) * m.x[t],
        1,
        lambda a, b, c: np.exp(b / 100 * np.minimum(T, c) + a / 10 * np.maximum(T - c, 0)),
    ),
    "overflow": (lambda m, t: m.a - m.b * MaxExpression([m.x[t] - m.c, 0]), 0, overflow),
    "overflow by abs": (
        lambda m, t: m.a - m.b * (m.x[t] - m.c + abs(m.x[t] - m.c)) / 2,
        0,
        overflow,
    ),
    "overflow by min": (lambda m, t: MinExpression([m.a, m.a - m.b * (m.x[t] - m.c)]), 0, overflow),
    "level switch": (
        lambda m, t: when(m.x[t] <= m.c, m.a, m.b / 5),
        0,
        lambda a, b, c: np.where(a * T < c, a * T, c + b / 5 * (T - c / a)),
    ),
    "stairs": (lambda m, t: m.b + m.a * pyo.floor(t / m.c), 0, sawtooth),
    "ceiling": (lambda m, t: m.b + m.a * (pyo.ceil(t / m.c) - 1), 0, sawtooth),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_estimates_and_standard_errors_match_closed_forms(name):
    slope, start, exact = CLOSED_FORMS[name]
    m = ode(
        lambda m, t: [slope(m, t)],
        {"x": start},
        {"a": 1.0, "b": 1.0, "c": 4.0 if exact is sawtooth else 2.0},
        end=12,
    )
    true = np.array([0.8, 1.3, 4.37])  # The switch starts on a sample, and must pass two more.
    fit = pi.estimate(problem_of(m, "abc", values=exact(*true)))
    slopes = differences(exact, true) / SIGMA
    assert fit.converged
    assert fit.values.to_numpy() == pytest.approx(true, rel=1e-4)
    expected = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
    assert fit.std_errors.to_numpy() == pytest.approx(expected, rel=1e-3)


def test_lag_that_starts_at_zero_leaves_it():
    constants = {"a": 1.0, "b": 1.0, "c": 0.0}
    m = ode(lambda m, t: [CLOSED_FORMS["dead time"][0](m, t)], {"x": 0}, constants, end=12)
    parameters = ["a", "b", pi.Parameter("c", bounds=(0, None))]
    fit = pi.estimate(problem_of(m, parameters, values=dead_time(2, 3, 1.5)))
    assert fit.values.to_numpy() == pytest.approx([2, 3, 1.5], rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_random_switched_models_match_an_event_locating_integration(seed):
    model = RandomSwitchedModel(seed)
    state = state_of(problem_of(model.pyomo(), model.names, model.times))
    expected, events = model.integrated(*model.values)
    assert state.best == pytest.approx(expected, abs=2e-6)
    assert [event.time for event in state.events] == pytest.approx(events, abs=1e-3)
    slopes = differences(lambda *p: model.integrated(*p)[0], model.values, 1e-5)
    assert np.abs(state.derivatives - slopes).max() < 1e-3 * np.abs(slopes).max()


def valve_with_implicit_flow():
    m = ode(None, {"x": 0.2}, {"a": 1.0, "b": 0.7, "c": 3.3}, end=12)
    m.z = pyo.Var(m.t, bounds=(0, None), initialize=1)

    @m.Constraint(m.t)
    def flow(m, t):
        return m.z[t] ** 3 + m.z[t] == m.x[t] * when(t >= m.c, 1 + t / 10, 0.1)

    add_balances(m, lambda m, t: [when(m.x[t] <= 2 * m.a, 1, 0.9) - m.b * m.z[t]], ["x"])
    return m


@pytest.mark.parametrize("mesh", [None, pi.Mesh(elements=3, points=2)])
@pytest.mark.parametrize("kind", ["ode", "dae"])
def test_nlp_has_the_sweeps_solution_and_derivatives(kind, mesh):
    model = RandomSwitchedModel(1)
    m, names = (
        (model.pyomo(), model.names) if kind == "ode" else (valve_with_implicit_flow(), "abc")
    )
    state = state_of(problem_of(m, names, mesh=mesh))
    assert len(state.events) >= 2
    whole = State(state.system, state.values, state.unknowns, state.slots)
    assert np.abs(state.system.equations(state.vector)).max() < 1e-8
    assert whole.predictions == pytest.approx(state.predictions, abs=1e-12)
    assert whole.derivatives == pytest.approx(state.derivatives, abs=1e-8)
    weights = np.cos(np.arange(len(state.best)))
    assert state.multipliers(weights) == pytest.approx(whole.multipliers(weights), abs=1e-8)
    moved = differences(lambda *p: state.moved(np.array(p)).predictions, state.values)
    assert state.derivatives == pytest.approx(moved, abs=2e-5)


def test_tank_that_empties_stays_empty():
    m = ode(lambda m, t: [when(m.x[t] > 0, -m.k)], {"x": 1.0}, {"k": 0.3})
    m.outflow = pyo.Expression(m.t, rule=lambda m, t: -m.dx[t])
    found = pi.simulate(problem_of(m, "k"), outputs={"x": m.x, "q": m.outflow})
    assert found.x.to_numpy() == pytest.approx(np.maximum(1 - 0.3 * T, 0), abs=1e-9)
    assert found.q.to_numpy() == pytest.approx(0.3 * (T < 1 / 0.3))


def test_sample_at_a_switching_time_takes_the_condition_at_its_word():
    m = ode(lambda m, t: [when(t >= m.k, 1) + when(t > m.k, 10)], {"x": 0.0}, {"k": 2.0})
    found = pi.simulate(problem_of(m, "k", T[:3]), outputs={"slope": m.dx})
    assert found.slope.tolist() == [0, 1, 11]


@pytest.mark.parametrize(
    ("feed", "share"),
    [
        (lambda t: when(t - 24 * pyo.floor(t / 24) < 0.1, 1), 0.1 / 24),
        (lambda t: when(pyo.sin(2 * np.pi * t / 24) > 0.9999, 1), np.arccos(0.9999) / np.pi),
        (lambda t: when((t - 700.3) ** 2 < 1e-4, 1), 0.02 / 1920),
        (lambda t: when(abs(t - 700.3) < 1e-3, 1), 2e-3 / 1920),
    ],
)
def test_brief_windows_in_a_long_run(feed, share):
    m = ode(lambda m, t: [m.k * feed(t)], {"x": 0.0}, {"k": 1.0}, end=1920)
    assert pi.simulate(problem_of(m, "k", [1920.0])).x[0] == pytest.approx(1920 * share, rel=1e-6)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda s: pyo.exp(-((s / 1e-3) ** 2)), 1e-3 * np.sqrt(np.pi)),
        (lambda s: pyo.exp(-1e6 * s * s), 1e-3 * np.sqrt(np.pi)),
        (lambda s: pyo.tanh(1e3 * s) - pyo.tanh(1e3 * (s - 0.01)), 0.02),
        (lambda s: 1 / (1 + (s / 1e-3) ** 8), 1e-3 * np.pi / 4 / np.sin(np.pi / 8)),
        (lambda s: pyo.exp(1e6 * (pyo.cos(s) - 1)), 2 * 1e-3 * np.sqrt(2 * np.pi)),
    ],
)
def test_narrow_smooth_pulse_is_seen(pulse, area):
    m = ode(lambda m, t: [m.k * pulse(t - m.at)], {"x": 1.0}, {"k": 100.0, "at": 4.321}, end=12)
    state = state_of(problem_of(m, ["k", "at"], [3.0, 12.0]))
    assert state.best == pytest.approx([1, 1 + 100 * area], abs=1e-5)
    assert state.derivatives[1, 0] == pytest.approx(area, rel=1e-4)
    assert abs(state.derivatives[1, 1]) < 1e-3 * 100  # Beside its value within the pulse.
    assert state.events == []


@pytest.mark.parametrize("run", [pi.simulate, pi.estimate])
def test_chattering_names_the_condition(run):
    m = ode(lambda m, t: [when(m.x[t] <= m.k, 1, -1)], {"x": 0.0}, {"k": 2.5})
    with pytest.raises(
        pi.SolveError, match=r"time 2\.5: the condition x\S* <= k in balance.*chatters"
    ):
        run(problem_of(m, "k"))
