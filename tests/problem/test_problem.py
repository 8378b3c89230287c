"""Declaring a problem: the ways to name things, the mistakes, and the user's untouched model."""

import pickle
from io import StringIO

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ident as pi
from support.models import series_data, series_exact, series_model, series_problem


def printed(m):
    m.pprint(text := StringIO())
    return text.getvalue()


def indexed_model(time_first):
    """A -> B -> C with rules that reach the model through a closure."""
    m = pyo.ConcreteModel()
    m.t, m.species = ContinuousSet(bounds=(0, 10)), pyo.Set(initialize="AB")
    m.k = pyo.Var([1, 2], initialize=0.5, bounds=(0, 5))
    m.c = pyo.Var(*((m.t, m.species) if time_first else (m.species, m.t)))
    m.dc = DerivativeVar(m.c, wrt=m.t)

    def at(variable, species, t):
        return variable[t, species] if time_first else variable[species, t]

    def balance(_, species, t):
        made = m.k[1] * at(m.c, "A", t)
        return at(m.dc, species, t) == (
            -made if species == "A" else made - m.k[2] * at(m.c, "B", t)
        )

    m.balance = pyo.Constraint(m.species, m.t, rule=balance)
    at(m.c, "A", 0).fix(1)
    at(m.c, "B", 0).fix(0)
    return m


@pytest.mark.parametrize("route", ["stencil", "general"])
@pytest.mark.parametrize(
    ("time_first", "outputs"),
    [
        (True, lambda m: (m.c[:, "A"], m.c[:, "B"])),
        (False, lambda m: (m.c["A", :], m.c["B", :])),
        (True, lambda m: ("c[*,A]", "c[:, 'B']")),
        (False, lambda m: (pyo.Reference(m.c["A", :]), pyo.ComponentUID("c[B,*]"))),
    ],
)
def test_any_index_order_and_any_way_of_naming(time_first, outputs, route):
    m, data = indexed_model(time_first), series_exact(range(1, 9))
    before, table = printed(m), data.copy()
    outputs = dict(zip("AB", outputs(m), strict=True))
    fit = pi.estimate(pi.Problem(m, data, m.k, outputs, time="time", mesh=pi.Mesh(route=route)))
    assert fit.values.to_dict() == pytest.approx({"k[1]": 0.7, "k[2]": 0.25}, rel=1e-5)
    assert printed(m) == before
    pd.testing.assert_frame_equal(data, table)


def test_later_changes_to_model_and_data_do_not_reach_the_problem():
    m, data = series_model(), series_exact(range(1, 9))
    problem = series_problem(data, m)
    m.A[0].fix(5)
    data["A"] = 0.0
    assert pi.estimate(problem).values["k1"] == pytest.approx(0.7, rel=1e-5)


def test_parameters_in_indexed_blocks_are_estimated_and_applied():
    def build():
        m = pyo.ConcreteModel()
        m.x, m.unit = pyo.Var(), pyo.Block([1, 2])
        for unit in m.unit.values():
            unit.eta = pyo.Param(initialize=0.5, mutable=True)
        m.y = pyo.Expression(expr=m.unit[1].eta * m.x + m.unit[2].eta)
        return m

    m, other = build(), build()
    data = pd.DataFrame({"x": [1, 2, 3], "y": [1.1, 1.9, 2.7]})
    fit = pi.estimate(pi.Problem(m, data, [m.unit[:].eta], {"y": m.y}, {"x": m.x}))
    assert fit.values.to_dict() == pytest.approx({"unit[1].eta": 0.8, "unit[2].eta": 0.3})
    assert pi.estimate(fit.problem, m.unit[:].eta).estimated == fit.estimated
    fit.apply(other)
    assert (other.unit[1].eta.value, m.unit[1].eta.value) == pytest.approx((0.8, 0.5))


def test_apply_writes_all_or_nothing():
    fit, other = pi.estimate(series_problem()), pyo.ConcreteModel()
    other.k1 = pyo.Var(initialize=9.0)
    with pytest.raises(pi.ModelError, match="k2"):
        fit.apply(other)
    assert other.k1.value == 9


@pytest.mark.parametrize("route", ["stencil", "general"])
def test_initial_state_for_each_experiment(route):
    starts = {"low": 0.5, "high": 2.0}
    data = pd.concat(
        series_exact([1, 2, 4 + a0], a0=a0).assign(run=run) for run, a0 in starts.items()
    )
    parameters = ["k1", "k2", pi.Parameter("A[0]", per_experiment=True)]
    problem = series_problem(
        data, parameters=parameters, experiment="run", mesh=pi.Mesh(route=route)
    )
    fit, m = pi.estimate(problem), series_model()
    expected = {"k1": 0.7, "k2": 0.25, "A[0]@low": 0.5, "A[0]@high": 2.0}
    assert fit.values.to_dict() == pytest.approx(expected, rel=1e-4)
    with pytest.raises(pi.OptionError, match="experiment="):
        fit.apply(m)
    fit.apply(m, experiment="high")
    assert m.A[0].value == pytest.approx(2, rel=1e-4)


def test_simulation_keeps_the_order_and_index_of_the_rows():
    data = series_exact([3, 1, 2, 1]).set_axis(list("wxyz"))
    data.loc["x", "A"] = np.nan
    found = pi.simulate(series_problem(data), {"k1": 0.7, "k2": 0.25})
    pd.testing.assert_frame_equal(
        found, series_exact([3, 1, 2, 1]).set_axis(list("wxyz")), rtol=1e-5
    )


def test_simulation_can_stand_in_for_the_data():
    data = series_data().assign(error=0.01, run="a")[["B", "error", "run", "time", "A"]]
    problem = series_problem(data, sigma="error", experiment="run")
    pd.testing.assert_frame_equal(problem.data, data)
    made = pi.simulate(problem, {"k1": 0.3})
    assert list(made) == list(data)
    again = pi.estimate(series_problem(made, sigma="error", experiment="run"))
    assert again.values.to_numpy() == pytest.approx([0.3, 0.4], rel=1e-5)


def test_prediction_of_other_quantities_at_other_conditions():
    m = series_model()
    m.C = pyo.Expression(m.t, rule=lambda m, t: m.A[0] - m.A[t] - m.B[t])
    fit = pi.estimate(
        series_problem(series_exact([1, 2, 4]).assign(a0=1), m, inputs={"a0": m.A[0]})
    )
    found = fit.predict(pd.DataFrame({"time": [5, 20], "a0": 3}), outputs={"C": m.C[:]})
    exact = series_exact([5, 20], a0=3)
    assert found["C"].to_numpy() == pytest.approx(3 - exact.A - exact.B, rel=1e-4)


def test_results_cannot_be_changed():
    fit = pi.estimate(series_problem())
    values = fit.values
    values["k1"] = 99.0
    fit.estimated.clear()
    assert fit.values["k1"] < 1
    assert fit.estimated == ["k1", "k2"]
    with pytest.raises(AttributeError):
        fit.objective = 0


@pytest.mark.parametrize("route", ["stencil", "general"])
def test_fit_survives_pickling(route):
    import cloudpickle

    fit = pi.estimate(series_problem(mesh=pi.Mesh(route=route)))
    copy = pickle.loads(cloudpickle.dumps(fit))
    assert pi.estimate(copy.problem).objective == fit.objective


def with_constant():
    m = series_model()
    m.fixed_rate = pyo.Param(initialize=1.0)
    m.table = pyo.Param([1, 2], initialize=1.0)
    m.blank = pyo.Var()
    m.twice = pyo.Expression(expr=2 * m.k1)
    return m


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: {"parameters": ["kk1"]}, "Did you mean 'k1'"),
        (lambda m: {"parameters": [m.fixed_rate]}, "mutable=True"),
        (lambda m: {"parameters": [m.table[1]]}, "mutable=True"),
        (lambda m: {"parameters": ["table[1]"]}, "mutable=True"),
        (lambda m: {"parameters": [m.twice]}, "must be a Var or a mutable Param"),
        (lambda m: {"parameters": [m.k1, "k1"]}, "listed twice"),
        (lambda m: {"parameters": {"k1": 0.9}}, "not a mapping"),
        (lambda m: {"parameters": [m.A]}, r"initial value, list A\[0\]"),
        (lambda m: {"time": m.t}, "name of one column"),
        (lambda m: {"experiment": ["a", "b"]}, "name of one column"),
        (lambda m: {"outputs": {m.A: "A"}}, "name of one column"),
        (lambda m: {"parameters": []}, "no parameters"),
        (lambda m: {"parameters": [m.blank]}, "no value to start from"),
        (lambda m: {"parameters": [series_model().k1]}, "another model"),
        (lambda m: {"parameters": [pi.Parameter(m.k1, 5, (0, 1))]}, "outside its bounds"),
        (lambda m: {"parameters": [pi.Parameter(m.k1, 1, (2, 0))]}, "no room"),
        (lambda m: {"parameters": [pi.Parameter(m.k1, 0, log=True)]}, "above 0"),
        (lambda m: {"parameters": [pi.Parameter(m.k1, prior=(1, 0))]}, "positive"),
        (lambda m: {"outputs": {"AA": m.A}}, "'A'"),
        (lambda m: {"outputs": {"A": 2 * m.k1}}, "Expression"),
        (lambda m: {"outputs": {"A": m.balance}}, "no Var, Param or Expression"),
        (lambda m: {"outputs": {"A": pi.Output(m.A, sigma=0)}}, "positive"),
        (lambda m: {"outputs": {"A": pi.Output(m.A, sigma="error")}}, "error"),
        (lambda m: {"outputs": [m.A]}, "must map"),
        (lambda m: {"inputs": {"B": m.k1}}, "both a parameter and the input"),
        (lambda m: {"inputs": {"B": m.k2}}, "not indexed by time"),
        (lambda m: {"time": None}, "no time column"),
        (lambda m: {"time": "hour"}, "hour"),
        (lambda m: {"data": series_data().assign(A=np.nan)}, "A"),
        (lambda m: {"data": series_data().iloc[:0]}, "no "),
        (lambda m: {"model": pyo.AbstractModel()}, "create_instance"),
        (lambda m: {"mesh": 20}, "Mesh"),
        (lambda m: {"solver_options": {"max_itr": 5}}, "max_itr"),
    ],
)
def test_mistakes_are_named(change, message):
    m = with_constant()
    arguments = {"model": m, "data": series_data(), "parameters": [m.k1], "outputs": {"A": m.A}}
    with pytest.raises(pi.IdentError, match=message):
        pi.estimate(pi.Problem(**arguments | {"time": "time"} | change(m)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: pi.estimate(p, ["k3"]), "not a parameter"),
        (lambda p: pi.estimate(p, method="newton"), "Unknown method"),
        (lambda p: pi.estimate(series_model()), "Problem"),
        (lambda p: pi.simulate(p, {"k1": np.nan}), "must be a number"),
        (lambda p: pi.simulate(p, [1, 2]), "mapping"),
        (lambda p: pi.sensitivity(p, "nose"), "Did you mean 'noise'"),
        (lambda p: pi.estimate(p).intervals(95), "between 0 and 1"),
    ],
)
def test_mistakes_in_calls_are_named(call, message):
    with pytest.raises(pi.OptionError, match=message):
        call(series_problem())
