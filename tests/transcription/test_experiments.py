"""Doses, interpolated inputs, steady states and events, against closed forms on both routes."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.environ import Expr_if

import pyomo_ident as pi
from support.experiments import CASES, TIMES, Case, assert_recovers, one_state
from support.models import add_balances, ode

GENERAL_SLOWLY = pytest.mark.parametrize(
    "route", ["stencil", pytest.param("general", marks=pytest.mark.slow)]
)
DECAY = one_state(lambda m, t: m.u[t] - m.k * m.x[t], 1.0)


def problem(data, inputs, route="auto", model=None, sigma=0.01, **options):
    model, data = model or DECAY({"k": 0.5}), pd.DataFrame(data)
    data, outputs = data.assign(x=data.get("x", 1.0)), {"x": pi.Output("x", sigma)}
    return pi.Problem(
        model, data, ["k"], outputs, inputs, "time", mesh=pi.Mesh(route=route), **options
    )


@pytest.mark.parametrize("name", CASES)
def test_estimates_and_standard_errors_match_closed_forms(name, route):
    assert_recovers(CASES[name], route)


def test_doses_add_set_and_scale_before_the_samples_at_their_time(route):
    nan = np.nan
    data = {"time": [0, 1, 2, 3, 4], "a": [2, nan, 0, nan, -0.5], "s": [nan, nan, 4, nan, nan]}
    inputs = {"a": pi.Input("x", "add"), "s": pi.Input("x", "set"), "f": pi.Input("x", "scale")}
    found = pi.simulate(problem(data | {"f": [nan, nan, nan, 0.5, nan]}, inputs, route))["x"]
    fall = np.exp(-0.5)
    assert found.tolist() == pytest.approx([3, 3 * fall, 4, 2 * fall, 2 * fall**2 - 0.5], rel=1e-5)


def test_experiments_with_the_same_times_keep_their_own_doses(route):
    data = {"run": list("aabb"), "time": [1, 2, 1, 2], "dose": [1, np.nan, 5, np.nan]}
    found = pi.simulate(problem(data, {"dose": pi.Input("x", "add")}, route, experiment="run"))
    after = np.exp(-0.5) + np.array([1, 5])
    assert found["x"].tolist() == pytest.approx(np.outer(after, [1, np.exp(-0.5)]).ravel(), 1e-5)


def test_two_interpolated_cells_at_one_time_are_a_jump(route):
    model = one_state(lambda m, t: m.k * m.u[t])({"k": 1.0})
    data = {"time": [0, 2, 2, 3, 5], "u": [0, 2, -1, 1, np.nan]}
    found = pi.simulate(problem(data, {"u": pi.Input("u", "linear")}, route, model))["x"]
    assert found.tolist() == pytest.approx([0, 2, 2, 2, 4], abs=1e-5)


def test_a_dose_follows_a_steady_start_and_a_final_row_has_its_own_inputs(route):
    data = {"time": [0, 2, np.inf], "u": [3, np.nan, 0.25], "dose": [1, np.nan, np.nan]}
    inputs = {"u": "u", "dose": pi.Input("x", "add")}
    found = pi.simulate(problem(data, inputs, route, initial="steady"))["x"]
    assert found.tolist() == pytest.approx([7, 6 + np.exp(-1), 0.5], rel=1e-5)


def test_an_input_without_time_may_step_at_the_start(route):
    model = ode(lambda m, t: [m.feed - m.k * m.x[t]], {"x": 0.0}, {"k": 0.5, "feed": 9.0})
    data = {"time": [-np.inf, 0, 2], "feed": [1, 2, np.nan]}
    found = pi.simulate(problem(data, {"feed": "feed"}, route, model, initial="steady"))["x"]
    assert found.tolist() == pytest.approx([2, 2, 4 - 2 * np.exp(-1)], rel=1e-5)


@pytest.mark.parametrize(
    ("slope", "start"),
    [
        (lambda m, t: -m.x[t] * (m.x[t] - 1) * (m.x[t] - m.a), 1.05),
        (lambda m, t: 3 * m.x[t] * (m.a - m.x[t]), 1e-7),
        (lambda m, t: 1e-4 * (m.a - m.x[t]), 0.0),
        (lambda m, t: 1 - Expr_if(m.x[t] > m.a - 1, m.x[t] - m.a + 1, 0), 0.0),
    ],
    ids=["bistable", "tiny inoculum", "slow", "overflow"],
)
@GENERAL_SLOWLY
def test_the_steady_state_is_the_one_that_is_reached(slope, start, route):
    model, times = one_state(slope, start), np.array([1.0, 2.0])
    assert_recovers(
        Case(model, lambda t, a: a + 0 * t, {"a": 3.0}, {"a": 2.5}, times=times, initial="steady"),
        route,
    )


@pytest.mark.parametrize("written", ["fix", "equations", "nothing"])
@GENERAL_SLOWLY
def test_a_start_that_a_conserved_total_leaves_open(written, route):
    m = ode(None, {"a": 0.0, "x": 0.0}, {"k": 0.5})
    add_balances(m, lambda m, t: [m.x[t] - m.k * m.a[t], m.k * m.a[t] - m.x[t]], ["a", "x"])
    m.rest = pyo.ConstraintList()
    for state, slope in ((m.a, m.da), (m.x, m.dx)):
        state[0].unfix()
        state[0].set_value(3.0)
        if written != "nothing":
            slope[0].fix(0) if written == "fix" else m.rest.add(slope[0] == 0)
    message = "degrees of freedom" if written == "nothing" else r"singular.*\[0\].*conserved"
    with pytest.raises(pi.ModelError, match=message):
        pi.simulate(problem({"time": [1.0]}, {}, route, m))
    settled = pi.simulate(problem({"time": [1.0]}, {}, route, m, initial="steady"))
    assert settled["x"][0] == pytest.approx(2.0)


def test_a_step_in_a_rule_at_a_steady_start_is_pointed_out():
    model = one_state(lambda m, t: (2 if t > 0 else 1) - m.k * m.x[t])({"k": 0.5})
    with pytest.warns(pi.IdentWarning, match="steps at the start"):
        pi.simulate(problem({"time": [1.0]}, {}, model=model, initial="steady"))


@GENERAL_SLOWLY
def test_a_model_that_never_settles_says_so(route):
    model = one_state(lambda m, t: m.k)({"k": 1.0})
    with pytest.raises(pi.SolveError, match="no steady state"):
        pi.simulate(problem({"time": [1.0, np.inf]}, {}, route, model))


def test_infinite_times_are_read_from_files(tmp_path):
    path = tmp_path / "step.csv"
    path.write_text("time,u,x\n-Inf,1,2\n0:00,2,2\n1:30,,3\n∞,,4\n", "utf-8")
    data, outputs = pi.DataFile(path, time_unit="h"), {"x": "x"}
    read = pi.Problem(DECAY({"k": 0.5}), data, ["k"], outputs, {"u": "u"}, "time", initial="steady")
    assert read.data["time"].tolist() == [-np.inf, 0, 1.5, np.inf]


@pytest.mark.parametrize(
    ("data", "inputs", "message"),
    [
        ({"time": [-np.inf, 1]}, {}, "Give initial='steady'"),
        ({"time": [1, np.inf], "d": 1}, {"d": pi.Input("x", "add")}, "a dose needs a finite time"),
        ({"time": [1, 1], "d": [1, 2]}, {"d": pi.Input("x", "set")}, "Both rows are at one time"),
        ({"time": [1], "d": 1}, {"d": pi.Input("u", "add")}, "changes a state, but u is none"),
        ({"time": [1], "d": 1}, {"d": pi.Input("x[0]", "linear")}, "not indexed by time"),
    ],
)
def test_what_cannot_be_meant_is_refused(data, inputs, message):
    with pytest.raises(pi.IdentError, match=message):
        pi.simulate(problem(data, inputs))


def logged(times, signal, how, route="auto"):
    """x' = u - x / 2 under u = 2 + sin(t), with `signal` in the log."""
    exact = 4 + (0.5 * np.sin(TIMES) - np.cos(TIMES)) / 1.25 - 2.2 * np.exp(-TIMES / 2)
    parts = {"time": times, "u": signal, "x": np.nan}, {"time": TIMES, "x": exact}
    return problem(pd.concat(map(pd.DataFrame, parts)), {"u": pi.Input("u", how)}, route)


@pytest.mark.parametrize(("how", "digits"), [("linear", 15), ("linear", 3), ("hold", 15)])
@GENERAL_SLOWLY
def test_a_long_smooth_log_needs_few_elements(how, digits, route):
    times = np.linspace(0, 10, 10_000)
    fit = pi.estimate(logged(times, (2 + np.sin(times)).round(digits), how, route))
    assert fit.values["k"] == pytest.approx(0.5, rel=2e-4 if how == "hold" else 2e-5)
    assert fit._minimum.state.size < 1000
    assert not fit.warnings


def test_a_long_log_keeps_its_steps_and_spikes():
    times = np.linspace(0, 10, 5001)
    signal = np.sin(times) + (times > 3.001) + 40.0 * (np.arange(5001) == 3000)
    model = one_state(lambda m, t: m.k * m.u[t])({"k": 1.0})
    data = {"time": times, "u": signal, "x": np.where(np.arange(5001) % 500, np.nan, 1.0)}
    fit = pi.estimate(problem(data, {"u": pi.Input("u", "linear")}, model=model), [])
    areas = np.append(0, np.cumsum(signal[1:] + signal[:-1])) * 0.001
    assert (1 - fit.residuals).tolist() == pytest.approx(areas[::500], abs=1e-4)


def test_a_held_smooth_signal_is_pointed_out_only_where_it_matters():
    times = np.linspace(0, 10, 41)
    warnings = pi.estimate(logged(times, 2 + np.sin(times), "hold")).warnings
    assert any("'u' looks like a sampled smooth signal" in each for each in warnings)
    for signal in (2 + 1e-4 * np.sin(times), np.floor(times / 2), np.arange(41) * 7 % 5):
        warnings = pi.estimate(logged(times, signal, "hold")).warnings
        assert not any("smooth signal" in each for each in warnings)


def discretised(case):
    def build(constants):
        m = case.model(constants)
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
        return m

    return case._replace(model=build)


@pytest.mark.parametrize("name", ["level switch", "repeated doses"])
def test_a_mesh_of_the_users_gives_way_to_events_and_doses(name):
    fit = pi.estimate(discretised(CASES[name]).problem())
    assert fit.std_errors.tolist() == pytest.approx(CASES[name].std_errors(), rel=0.01)
    assert any("own mesh in t was set aside" in each for each in fit.warnings)


def test_a_mesh_that_is_insisted_on_says_what_it_cannot_do():
    assert_recovers(discretised(CASES["ramp"]), "auto")
    with pytest.raises(pi.ModelError, match="cannot hold its doses"):
        pi.simulate(discretised(CASES["repeated doses"]).problem("general"))
    fit = pi.estimate(discretised(CASES["dead time"]).problem("general"))
    assert any("the condition on delay in balance[*] is not located" in w for w in fit.warnings)
