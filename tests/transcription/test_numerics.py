"""Scales, depletion and disagreement with the integrator, on the stencil route."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pyomo_ident as pi
from ident_solvers import deadline
from pyomo_ident.estimation.estimator import Estimator
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.transcription.stencil.integration import Integrator
from pyomo_ident.transcription.system import State
from support.models import add_balances, ode

pytestmark = pytest.mark.filterwarnings("error::pyomo_ident.IdentWarning")


def problem_of(m, names, times, values=1.0, sigma=0.01, output="x", **options):
    data = pd.DataFrame({"time": times, "y": values})
    return pi.Problem(m, data, names, {"y": pi.Output(output, sigma)}, time="time", **options)


def state_of(problem):
    spec = problem._spec
    return Estimator(spec).solve(Objective.of(spec), spec.parameters.start)


def test_samples_over_twelve_decades():
    times, rates = np.logspace(-9, 3, 13), np.array([2e8, 40, 3e-3])
    constants = dict(zip("abc", 1.5 * rates, strict=True))
    m = ode(
        lambda m, t: [-m.a * m.u[t], -m.b * m.v[t], -m.c * m.w[t]],
        dict.fromkeys("uvw", 1),
        constants,
        1e3,
    )
    m.x = pyo.Expression(m.t, rule=lambda m, t: m.u[t] + m.v[t] + m.w[t])
    fit = pi.estimate(problem_of(m, list("abc"), times, np.exp(-np.outer(times, rates)).sum(1)))
    assert fit.values.to_numpy() == pytest.approx(rates, rel=1e-4)
    assert fit.mesh_error < 1e-3


@pytest.mark.parametrize("algebraic", [False, True])
def test_robertson_over_fifteen_decades(algebraic):
    def slopes(a, b, c, k):
        return [1e4 * b * c - k * a, k * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    starts = {"a": 1, "x": 0} if algebraic else {"a": 1, "x": 0, "c": 0}
    m = ode(None, starts, {"k": 0.04})
    if algebraic:  # A cube keeps the total from being solved for c.
        m.c = pyo.Var(m.t)
        m.total = pyo.Constraint(m.t, rule=lambda m, t: (m.a[t] + m.x[t] + m.c[t]) ** 3 == 1)
    add_balances(m, lambda m, t: slopes(m.a[t], m.x[t], m.c[t], m.k), list(starts))
    times = np.logspace(-5, 10, 16)
    true = solve_ivp(
        lambda t, y: slopes(*y, 0.04), (0, 1e10), [1, 0, 0], "LSODA", times, rtol=1e-10, atol=1e-22
    ).y[1]
    state = state_of(problem_of(m, ["k"], times, true, pi.LogNoise(0.05)))
    assert state.best == pytest.approx(true, rel=1e-4)
    assert state.predictions == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize("depth", [20, 60, 200])
def test_population_that_nearly_dies_out_returns(depth):
    m = ode(lambda m, t: [-m.k * pyo.sin(t) * m.x[t]], {"x": 500.0}, {"k": depth / 2})
    times = np.array([0.1, 3, 6.2, 2 * np.pi])
    found = pi.simulate(problem_of(m, ["k"], times)).y.to_numpy()
    assert found == pytest.approx(500 * np.exp(depth / 2 * (np.cos(times) - 1)), abs=2e-3)


def test_prey_that_returns_from_a_trough():
    def slopes(x, y, k):
        return [x * (k - y), y * (x - 1)]

    m = ode(lambda m, t: slopes(m.x[t], m.v[t], m.k), {"x": 1.0, "v": 40.0}, {"k": 1.0})
    times = np.array([1, 20, 39, 40, 41.0])
    logs = solve_ivp(
        lambda t, y: [1 - np.exp(y[1]), np.exp(y[0]) - 1], (0, 41), np.log([1, 40]), "DOP853",
        times, rtol=1e-12, atol=1e-12,
    )  # fmt: skip
    expected = np.exp(logs.y[0])
    assert expected[1] < 1e-7 < 0.1 < expected[-1]
    assert pi.simulate(problem_of(m, ["k"], times)).y.to_numpy() == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize("fault", [np.nan, 1.0])
def test_integrator_that_is_wrong_neither_refines_nor_blames_the_mesh(monkeypatch, fault):
    m, times = ode(lambda m, t: [-m.k * m.x[t]], {"x": 1.0}, {"k": 0.5}), np.arange(1.0, 6)
    sound, integrate = state_of(problem_of(m, ["k"], times)), Integrator.__call__

    def erratic(self, solution, tolerance, again=None):
        return integrate(self, solution, tolerance, again) + fault * (1 + (again is None))

    monkeypatch.setattr(Integrator, "__call__", erratic)
    state = state_of(problem_of(m, ["k"], times))
    assert state.size == sound.size
    assert state.best == pytest.approx(np.exp(-times / 2), abs=2e-6)


@pytest.mark.parametrize("idle", ["absent", "round-off"])
def test_variable_without_a_size_costs_no_elements(idle):
    def slopes(m, t):
        noise = (m.x[t] + m.v[t]) * 0.1 - 0.1 * m.x[t] - 0.1 * m.v[t]
        third = {"absent": -m.i[t] * m.v[t], "round-off": noise, "plain": 0 * noise}[kind]
        return [-m.k * m.x[t] / (1 + 1e6 * m.i[t]), m.k * m.x[t], third]

    sizes = []
    for kind in ("plain", idle):  # noqa: B007
        m = ode(slopes, {"x": 3.0, "v": 0.0, "i": 0.0}, {"k": 0.7})
        state = state_of(problem_of(m, ["k"], [1.0, 5, 10]))
        assert state.best == pytest.approx(3 * np.exp(-0.7 * np.array([1, 5, 10])), abs=2e-6)
        sizes.append(state.size)
    assert sizes[1] <= 2 * sizes[0]


@pytest.mark.parametrize("method", ["ipopt", "lm"])
@pytest.mark.parametrize(("order", "start"), [(0.6, 1.0), (0.3, 0.5), (0.75, 0.1), (1.4, 0.7)])
def test_order_of_a_reactant_that_runs_out(order, start, method):
    times, m = (
        np.linspace(0.5, 15, 30),
        ode(None, {"x": 3.0}, {"k": 0.3, "n": start}, bounds=(0, None)),
    )
    add_balances(m, lambda m, t: [-m.k * m.x[t] ** m.n], ["x"])
    exact = np.maximum(3 ** (1 - order) - (1 - order) * 0.5 * times, 0) ** (1 / (1 - order))
    fit = pi.estimate(problem_of(m, ["k", "n"], times, exact), method=method)
    assert (fit.converged, fit.warnings) == (True, [])
    assert fit.values.to_numpy() == pytest.approx([0.5, order], rel=1e-4)


def test_power_of_a_product_that_starts_at_zero():
    def slopes(a, x, k, n):
        return [-a, a - k * x**n]

    m = ode(lambda m, t: slopes(m.a[t], m.x[t], m.k, m.n), {"a": 1, "x": 0}, {"k": 1.0, "n": 1.0})
    times = np.linspace(0.2, 8, 14)
    true = solve_ivp(
        lambda t, y: slopes(y[0], max(y[1], 0), 0.6, 0.5), (0, 8), [1, 0], "LSODA", times,
        rtol=1e-10, atol=1e-14,
    )  # fmt: skip
    fit = pi.estimate(problem_of(m, ["k", "n"], times, true.y[1]))
    assert fit.values.to_numpy() == pytest.approx([0.6, 0.5], rel=1e-4)


def test_power_of_a_truly_negative_number_is_said():
    m = ode(lambda m, t: [-m.k * pyo.sqrt(m.x[t]) - 1], {"x": 1.0}, {"k": 1.0})
    with pytest.warns(pi.IdentWarning, match="balance.* power of a negative number"):
        pi.simulate(problem_of(m, ["k"], [5.0]))


def test_power_in_a_branch_that_is_not_taken_is_not():
    m = ode(None, {"x": 0.0}, {"k": 1.0}, end=50)
    add_balances(m, lambda m, t: [1 - pyo.Expr_if(m.x[t] > 2, m.k * pyo.sqrt(m.x[t] - 2), 0)], "x")
    assert pi.simulate(problem_of(m, ["k"], [1.0, 50])).y.tolist() == pytest.approx([1, 3])


def test_failing_derivative_names_the_equation_and_the_experiment():
    m = ode(lambda m, t: [-m.x[t], pyo.asin(m.k * m.u)], {"x": 1, "v": 0}, {"k": 1.0, "u": 0.5})
    data = pd.DataFrame({"run": ["cold", "hot"], "u": [0.5, 1.0], "time": 1.0, "v": 1.0})
    problem = pi.Problem(m, data, ["k"], {"v": m.v}, {"u": m.u}, time="time", experiment="run")
    with pytest.raises(pi.SolveError, match=r"experiment hot: those of balance\[1"):
        pi.sensitivity(problem)


def chain(size):
    """Diffusion along a stiff chain, with one link from its end back to its start."""
    rates = 400.0 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    rates[0, -1], names = 30.0, [f"c{number}" for number in range(size)]
    m = ode(None, {name: float(name == "c3") for name in names}, {"k": 1.0})

    @m.Constraint(range(size), m.t)
    def balance(m, row, t):
        terms = (rates[row, j] * m.component(names[j])[t] for j in np.flatnonzero(rates[row]))
        return m.component(f"d{names[row]}")[t] == m.k * sum(terms)

    return m, rates


@pytest.mark.parametrize(("size", "points"), [(120, 3), (12, 2), (12, 5), (12, 9)])
def test_large_sparse_model_and_other_orders(size, points):
    (m, rates), times = chain(size), np.array([1e-3, 0.02, 0.3])
    state = state_of(problem_of(m, ["k"], times, 0.1, 1e-3, "c6", mesh=pi.Mesh(points=points)))
    paths = np.array([expm(rates * t)[:, 3] for t in times])
    assert state.predictions == pytest.approx(paths[:, 6], abs=1e-6)
    assert state.derivatives[:, 0] == pytest.approx(times * (paths @ rates[6]), abs=2e-5)


def test_nlp_agrees_with_the_sweep_on_doses_ramps_and_steady_states():
    m = ode(None, {"x": 1.0, "v": 0.0}, {"k": 0.5, "back": 0.2})
    m.u = pyo.Param(m.t, default=1.0, mutable=True)
    rate = lambda m, t: m.k * m.u[t] * m.x[t] - m.back * m.v[t]  # noqa: E731
    add_balances(m, lambda m, t: [-rate(m, t), rate(m, t)], ["x", "v"])
    times, nan = [-np.inf, 0, 1, 2, 3, np.inf], np.nan
    data = pd.DataFrame({"time": times, "u": [1, 2, nan, 3, nan, nan], "y": 0.3})
    data["dose"], data["reset"] = [nan, 1, nan, 2, nan, nan], [nan, nan, nan, nan, 0.5, nan]
    inputs = {
        "u": pi.Input(m.u, "linear"),
        "dose": pi.Input(m.x, "add"),
        "reset": pi.Input(m.v, "set"),
    }
    outputs = {"y": pi.Output(m.x, 0.01)}
    state = state_of(
        pi.Problem(m, data, ["k", "back"], outputs, inputs, time="time", initial="steady")
    )
    assert state.best[:2] == pytest.approx([2 / 7, 9 / 7], abs=1e-6)
    assert state.best[-1] == pytest.approx((state.best[-2] + 0.5) * 0.2 / 1.7, abs=1e-6)
    assert np.abs(state.checked - state.predictions).max() < 1e-5
    whole = State(state.system, state.values, state.unknowns, state.slots)
    assert np.abs(state.system.equations(state.vector)).max() < 1e-9
    assert whole.derivatives == pytest.approx(state.derivatives, abs=1e-8)
    weights = np.cos(np.arange(len(state.best)))
    assert state.multipliers(weights) == pytest.approx(
        whole.multipliers(weights), rel=1e-9, abs=1e-8
    )
    assert state.derivatives[0] == pytest.approx([-0.2 / 0.49, 0.5 / 0.49])


def test_states_pickle_and_threads_share_nothing():
    state = state_of(problem_of(chain(30)[0], ["k"], [1e-3, 0.3], 0.1, 1e-3, "c6"))
    rates = list(np.linspace(0.5, 2, 8)[:, None])
    expected = [state.moved(k).derivatives for k in rates]
    copy = pickle.loads(pickle.dumps(state))
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(lambda k: copy.moved(k).derivatives, rates)), expected)


def test_time_limit_stops_a_sweep():
    state = state_of(problem_of(chain(12)[0], ["k"], [0.3], 0.1, 1e-3, "c6"))
    with deadline.within(0), pytest.raises(deadline.OutOfTime):
        state.moved(np.array([2.0]))


@pytest.mark.parametrize("power", [1, 2])
def test_substrate_with_a_small_saturation_constant_stops_at_zero(power):
    def slopes(m, t):
        rate = m.mu * m.x[t] * m.s[t] ** power / (m.half**power + m.s[t] ** power)
        return [rate, -2 * rate]

    m = ode(slopes, {"x": 0.2, "s": 50.0}, {"mu": 0.4, "half": 0.01}, end=30)
    spec = problem_of(m, ["mu", "half"], [5.0, 30], 25.0, 0.5)._spec
    estimator, rng = Estimator(spec), np.random.default_rng(0)
    tolerance = estimator.tolerance(Objective.of(spec))
    population = np.column_stack([rng.uniform(0.2, 1, 40), 10 ** rng.uniform(-3 / power, -1, 40)])
    first = estimator.route.linearise(np.array([0.1, 20]), tolerance)
    assert estimator.route.predict(population, tolerance)[:, 1] == pytest.approx(25.2, abs=0.01)
    assert [first.moved(each).best[1] for each in population] == pytest.approx(
        [25.2] * 40, abs=0.01
    )


def test_removable_singularity_is_crossed():
    m = ode(lambda m, t: [m.k * m.x[t] / (1 - pyo.exp(-m.x[t]))], {"x": -2.0}, {"k": 1.0})
    true = solve_ivp(lambda t, x: x / -np.expm1(-x), (0, 5), [-2], rtol=1e-11, atol=1e-11).y[0, -1]
    state = state_of(problem_of(m, ["k"], [5.0], true))
    assert state.predictions == pytest.approx([true], abs=1e-5)
    assert state.size < 150


def test_ipopt_confirms_a_fit_through_a_deep_trough():
    m = ode(lambda m, t: [-m.k * pyo.sin(t) * m.x[t]], {"x": 500.0}, {"k": 16.0})
    times = np.array([0.2, 0.4, 5.9, 6.1])
    exact = 500 * np.exp(18 * (np.cos(times) - 1))
    fit = pi.estimate(problem_of(m, ["k"], times, exact, 5.0))
    assert fit.converged and fit.solver.startswith("IPOPT")
    assert fit.values["k"] == pytest.approx(18, rel=1e-4)
