"""Both routes against closed forms and SciPy's integrator, on models written in many ways."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import solve_ivp

import pyomo_ident as pi
from support import network
from support.dynamics import TIMES, close, integrated, scalar, simulated
from support.models import add_balances, ode, series_exact, series_problem


def test_series_reactions(mesh):
    table = series_exact(TIMES)
    found = pi.simulate(series_problem(table, mesh=mesh), {"k1": 0.7, "k2": 0.25})
    assert found.to_numpy() == close(table.to_numpy())


def test_cosine_of_time(mesh):
    m = scalar(lambda m, t: -m.k * m.x[t] + pyo.cos(2 * t + 1))
    assert simulated(m, mesh=mesh) == close(integrated(lambda t, x, _: -x / 2 + np.cos(2 * t + 1)))


@pytest.mark.parametrize("cosine", [math.cos, np.cos, lambda t: math.cos(float(t))])
def test_time_as_a_plain_number(cosine):
    m = scalar(lambda m, t: -m.k * m.x[t] + cosine(t))
    assert simulated(m) == close(integrated(lambda t, x, _: -x / 2 + np.cos(t)))


def test_time_in_a_table_lookup():
    m = scalar(lambda m, t: -m.k * m.x[t] + float(np.interp(t, [0, 4, 10], [0, 2, 1])))
    expected = integrated(lambda t, x, _: -x / 2 + np.interp(t, [0, 4, 10], [0, 2, 1]), breaks=[4])
    assert simulated(m) == close(expected)


def test_indexed_expressions_and_nested_sums(mesh):
    m = ode(None, {"x": 1.0}, {"k": 0.5})
    m.u, m.a = pyo.Var(m.t), pyo.Var(m.t)
    m.rate = pyo.Expression(m.t, [1, 2], rule=lambda m, t, n: m.k * m.x[t] ** n)
    m.define = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == -m.rate[t, 1] - m.rate[t, 2])
    add_balances(m, lambda m, t: [m.a[t] + (m.u[t] + 10)], ["x"])
    found = simulated(m, mesh=mesh, inputs={"u": m.u}, u=-9.5)
    assert found == close(integrated(lambda t, x, _: -x / 2 - x**2 / 2 + 0.5))


def test_rule_that_skips_the_start(mesh):
    m = ode(None, {"x": 1.0}, {"k": 0.5})
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: pyo.Constraint.Skip if t == 0 else m.dx[t] == -m.k * m.x[t]
    )
    assert simulated(m, mesh=mesh) == close(np.exp(-TIMES / 2))


def test_rule_that_gives_the_initial_condition(mesh):
    m = ode(None, {"x": 1.0}, {"k": 0.5})
    m.x[0].unfix()
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: m.x[t] == 4 * m.k if t == m.t.first() else m.dx[t] == -m.k * m.x[t]
    )
    assert simulated(m, mesh=mesh) == close(2 * np.exp(-TIMES / 2))


def test_start_at_a_steady_state(mesh):
    m = scalar(lambda m, t: -m.k * m.x[t] + (3 if t > 2 else 1))
    m.x[0].unfix()
    m.dx[0].fix(0)
    expected = integrated(lambda t, x, inside: -x / 2 + (3 if inside > 2 else 1), 2.0, breaks=[2])
    assert simulated(m, mesh=mesh) == close(expected)


@pytest.mark.parametrize("switch", [5, 4.3])
@pytest.mark.parametrize("before", [lambda t, s: t < s, lambda t, s: t <= s])
def test_rule_that_changes(mesh, switch, before):
    m = scalar(lambda m, t: -m.k * m.x[t] + (0 if before(t, switch) else 2))
    expected = integrated(lambda t, x, inside: -x / 2 + 2 * (inside > switch), breaks=[switch])
    assert simulated(m, mesh=mesh) == close(expected)


def test_short_pulse_between_samples(mesh):
    m = scalar(lambda m, t: -m.k * m.x[t] + (50 if 3.01 <= t < 3.02 else 0))
    expected = integrated(lambda t, x, at: -x / 2 + 50 * (3.01 < at < 3.02), breaks=[3.01, 3.02])
    assert simulated(m, mesh=mesh) == close(expected)


@pytest.mark.parametrize(
    "is_on", [lambda t: 0.301 <= t / 10 < 0.302, lambda t: abs(t % 8 - 3.015) < 0.005]
)
def test_short_pulse_in_a_rule_that_cannot_be_traced(is_on):
    m = ode(None, {"x": 1.0}, {"k": 0.5})

    @m.Block(m.t)
    def feed(b, t):
        b.rate = pyo.Expression(expr=math.cos(t) + (50 if is_on(t) else 0))

    add_balances(m, lambda m, t: [m.feed[t].rate - m.k * m.x[t]], ["x"])
    expected = integrated(
        lambda t, x, at: np.cos(t) - x / 2 + 50 * (3.01 < at < 3.02), breaks=[3.01, 3.02]
    )
    assert simulated(m) == close(expected)


def test_switch_inside_an_expression():
    m = scalar(lambda m, t: -m.k * m.x[t] + pyo.Expr_if(t >= 3 * m.k, 2, 0))
    expected = integrated(lambda t, x, inside: -x / 2 + 2 * (inside > 1.5), breaks=[1.5])
    assert simulated(m) == close(expected)


def test_implicit_algebraic_equation(mesh):
    m = ode(None, {"x": 1.0}, {"k": 0.5})
    m.z = pyo.Var(m.t, bounds=(0, None))
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 + m.z[t] == m.x[t] + 1)
    add_balances(m, lambda m, t: [-m.k * m.z[t] * m.x[t]], ["x"])

    def root(x):
        return np.sqrt(1.25 + x) - 0.5

    assert simulated(m, "z", mesh) == close(root(integrated(lambda t, x, _: -root(x) * x / 2)))


def test_derivatives_that_are_coupled(mesh):
    m = ode(None, {"x": 1.0, "w": 0.0}, {"k": 0.5})
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] + m.dw[t] == 0)
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] - m.dw[t] == -2 * m.k * m.x[t])
    assert simulated(m, "w", mesh) == close(1 - np.exp(-TIMES / 2))


def test_derivative_as_an_output(mesh):
    found = simulated(scalar(lambda m, t: -m.k * m.x[t]), "dx", mesh)
    assert found == close(-0.5 * np.exp(-TIMES / 2))


def test_variable_that_is_constant_in_time(mesh):
    m = ode(None, {"x": 1.0}, {"k": 0.5})
    m.rate = pyo.Var(initialize=1, bounds=(0, None))
    m.define = pyo.Constraint(expr=m.rate**2 == m.k)
    add_balances(m, lambda m, t: [-m.rate * m.x[t] + m.x[0]], ["x"])
    assert simulated(m, mesh=mesh) == close(integrated(lambda t, x, _: 1 - np.sqrt(0.5) * x))


def test_second_derivative(mesh):
    m = ode(None, {"x": 1.0}, {"k": 0.25})
    m.ddx = DerivativeVar(m.x, wrt=(m.t, m.t))
    m.dx[0].fix(0)
    m.spring = pyo.Constraint(m.t, rule=lambda m, t: m.ddx[t] == -m.k * m.x[t])
    assert simulated(m, mesh=mesh) == close(np.cos(TIMES / 2))


def test_data_that_outlasts_the_time_set(mesh):
    m = ode(lambda m, t: [-m.k * m.x[t] + t / 10], {"x": 1.0}, {"k": 0.5}, end=1)
    assert simulated(m, mesh=mesh) == close(integrated(lambda t, x, _: -x / 2 + t / 10))


def test_time_that_starts_late(mesh):
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(100, 110)), pyo.Var(initialize=0.5)
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[100].fix(1)
    add_balances(m, lambda m, t: [-m.k * m.x[t]], ["x"])
    assert simulated(m, mesh=mesh, times=TIMES + 100) == close(np.exp(-TIMES / 2))
    with pytest.raises(pi.DataError, match="before the model starts"):
        simulated(m, mesh=mesh)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_extreme_units_of_time_and_state(mesh, unit):
    m = ode(lambda m, t: [-m.k * m.x[t]], {"x": unit**2}, {"k": 0.5 / unit}, end=10 * unit)
    assert simulated(m, mesh=mesh, times=TIMES * unit) / unit**2 == close(np.exp(-TIMES / 2))


def test_blocks_indexed_by_time():
    m = ode(None, {"x": 1.0}, {"k": 0.5})

    @m.Block(m.t)
    def kinetics(b, t):
        b.rate = pyo.Var(initialize=0.5)
        b.law = pyo.Constraint(expr=b.rate == m.k * m.x[t] ** 2)

    add_balances(m, lambda m, t: [-m.kinetics[t].rate], ["x"])
    assert simulated(m, m.kinetics[:].rate) == close(0.5 / (1 + TIMES / 2) ** 2)
    assert len(m.t) == len(m.kinetics) == 2


def test_balances_added_in_a_loop_are_explained():
    m = ode(None, {"x": 1.0}, {"k": 0.5})
    m.balances = pyo.ConstraintList()
    for t in m.t:
        m.balances.add(m.dx[t] == -m.k * m.x[t])
    with pytest.raises(pi.ModelError, match="balances holds only at the points"):
        simulated(m)


def test_integral_as_an_output():
    m = scalar(lambda m, t: -m.k * m.x[t])
    m.area = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t])
    assert simulated(m, "area", times=[10.0]) == pytest.approx(2 * (1 - np.exp(-5)), rel=1e-5)


def test_stiff_kinetics():
    def slopes(y, k):
        first, second, third = k * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [second - first, first - second - third, third]

    m = ode(
        lambda m, t: slopes([m.a[t], m.b[t], m.c[t]], m.k), {"a": 1, "b": 0, "c": 0}, {"k": 0.04}
    )
    times = np.logspace(-4, 4, 9)
    true = solve_ivp(
        lambda t, y: slopes(y, 0.04), (0, 1e4), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-16
    ).y[1]
    data = pd.DataFrame({"time": times, "b": true})
    fit = pi.estimate(pi.Problem(m, data, [pi.Parameter(m.k, 0.1)], {"b": m.b}, time="time"))
    assert fit.converged
    assert fit.values["k"] == pytest.approx(0.04, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_diffusion_in_space_and_time():
    m = pyo.ConcreteModel()
    m.t, m.z = (
        ContinuousSet(bounds=(0, 1)),
        ContinuousSet(initialize=np.linspace(0, 1, 21).round(2)),
    )
    m.k = pyo.Param(initialize=0.1, mutable=True)
    m.u = pyo.Var(m.t, m.z)
    m.du, m.uzz = DerivativeVar(m.u, wrt=m.t), DerivativeVar(m.u, wrt=(m.z, m.z))

    @m.Constraint(m.t, m.z)
    def heat(m, t, z):
        if z in (0, 1) or t == 0:
            return m.u[t, z] == (z not in (0, 1)) * math.sin(math.pi * z)
        return m.du[t, z] == m.k * m.uzz[t, z]

    pyo.TransformationFactory("dae.finite_difference").apply_to(
        m, wrt=m.z, nfe=20, scheme="CENTRAL"
    )
    decay = 0.1 * 2 * (1 - math.cos(math.pi / 20)) * 20**2  # Exact for central differences.
    times = np.array([0.1, 0.5, 1])
    assert simulated(m, m.u[:, 0.5], times=times) == close(np.exp(-decay * times))


def test_steady_model_over_a_length():
    m = ode(lambda m, t: [-m.k * m.x[t] / m.flow], {"x": 1.0}, {"k": 0.5, "flow": 1.0}, end=2)
    flows = np.array([0.2, 1, 3])
    data = pd.DataFrame({"flow": flows, "out": np.exp(-2 * 0.8 / flows)})
    fit = pi.estimate(pi.Problem(m, data, [m.k], {"out": m.x[2]}, {"flow": m.flow}))
    assert fit.values["k"] == pytest.approx(0.8, rel=1e-5)


def test_routes_agree_on_the_network():
    data = network.data(3)
    stencil, general = (
        pi.estimate(network.problem(data, mesh=pi.Mesh(route=route)))
        for route in ("stencil", "general")
    )
    assert (stencil.route, general.route) == ("stencil", "general")
    assert stencil.objective == pytest.approx(general.objective, rel=1e-5)
    assert stencil.values.to_numpy() == pytest.approx(general.values.to_numpy(), rel=1e-5)
    assert stencil.std_errors.to_numpy() == pytest.approx(general.std_errors.to_numpy(), rel=1e-3)


def test_sensitivities_agree_with_differences_of_an_integration(mesh):
    data = network.data(2, samples=5)

    def outputs(p):
        runs = [run for _, run in data.groupby("run")]
        paths = [network.integrate(p, *r[["T", "a", "b"]].iloc[0], r.time.values) for r in runs]
        return np.ravel(paths)

    steps = 1e-4 * np.diag(network.START)
    columns = [(outputs(network.START + h) - outputs(network.START - h)) / 2e-4 for h in steps]
    expected = np.transpose(columns) / network.SIGMA
    found = pi.sensitivity(network.problem(data, mesh=mesh)).matrix.to_numpy()
    assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()


def test_blow_up_is_a_clear_error(mesh):
    with pytest.raises(pi.SolveError, match="values"):
        simulated(scalar(lambda m, t: m.k * m.x[t] ** 2), mesh=mesh, times=[1.0, 3.0])


@pytest.mark.parametrize("seed", range(4))
def test_random_linear_systems_match_the_matrix_exponential(seed, mesh):
    from scipy.linalg import expm

    rng = np.random.default_rng(seed)
    rates = rng.normal(size=(3, 3)) - 1.5 * np.eye(3)
    start, times = rng.uniform(0.5, 2, 3), np.sort(rng.uniform(0, 3, 5))

    def slopes(m, t):
        return [
            m.k * sum(a * m.component(s)[t] for a, s in zip(row, "xvw", strict=True))
            for row in rates
        ]

    m = ode(slopes, dict(zip("xvw", start, strict=True)), {"k": 1.0})
    assert simulated(m, mesh=mesh, times=times) == close(
        [(expm(rates * t) @ start)[0] for t in times]
    )
