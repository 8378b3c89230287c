"""Steady states from solved and unsolved models, against bracketing root finders."""

import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.base.block import ScalarBlock
from pyomo.network import Arc, Port
from scipy.optimize import brentq

import pyomo_ident as pi
from ident_solvers import deadline
from pyomo_ident.transcription.transcribe import transcribe


def simulated(m, output, parameter, column, values):
    data = pd.DataFrame({"u": values, "y": 1.0})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return pi.simulate(pi.Problem(m, data, [parameter], {"y": output}, {"u": column})).y


def exothermic_tank(x):
    """x = Da (1 - x) exp(8 x) has three roots for Da between 0.0063 and 0.0532."""
    m = pyo.ConcreteModel()
    m.heat, m.x = pyo.Param(initialize=8.0, mutable=True), pyo.Var(initialize=x, bounds=(0, 1))
    m.Da = pyo.Param(initialize=x / (1 - x) * np.exp(-8 * x), mutable=True)
    m.balance = pyo.Constraint(expr=m.x == m.Da * (1 - m.x) * pyo.exp(m.heat * m.x))
    return m


@pytest.mark.parametrize("own", [0.002, 0.05, 0.14, 0.3, 0.5, 0.8, 0.86, 0.95, 0.999])
def test_each_point_stays_on_the_branch_of_the_users_solution(own):
    m, folds = exothermic_tank(own), (0.5 - 0.125**0.5, 0.5 + 0.125**0.5)
    branch = (0, *folds, 1)[np.searchsorted(folds, own) :][:2]
    numbers = np.geomspace(0.0064, 0.053, 12)
    right = [brentq(lambda x: x - Da * (1 - x) * np.exp(8 * x), *branch) for Da in numbers]  # noqa: B023
    np.testing.assert_allclose(simulated(m, m.x, m.heat, m.Da, numbers), right, rtol=1e-8)


def test_past_a_fold_the_remaining_branch_is_found():
    m, numbers = exothermic_tank(0.95), [0.001, 0.005, 0.2]
    right = [brentq(lambda x: x - Da * (1 - x) * np.exp(8 * x), 0, 1) for Da in numbers]  # noqa: B023
    np.testing.assert_allclose(simulated(m, m.x, m.heat, m.Da, numbers), right, rtol=1e-8)


FEED, BOILING = np.array([0.3, 0.5, 0.2]), np.array([340.0, 365.0, 400.0])


def ratios(T, exp=np.exp, slope=3800):
    return [exp(slope * (1 / boiling - 1 / T)) for boiling in BOILING.tolist()]


def flash():
    """An ideal flash whose equilibrium is taken between its bubble and dew points, smoothly."""
    m, parts = pyo.ConcreteModel(), range(3)
    m.slope, m.T = (pyo.Param(initialize=each, mutable=True) for each in (3800, 362))
    m.bubble, m.dew, m.above, m.within = (
        pyo.Var(initialize=300, bounds=(200, 600)) for _ in "1234"
    )
    m.L, m.V = pyo.Var(initialize=0.5, bounds=(0, None)), pyo.Var(initialize=0.5, bounds=(0, None))
    m.x, m.y = (pyo.Var(parts, initialize=1 / 3, bounds=(0, 1)) for _ in "xy")
    z, add = FEED.tolist(), (equations := pyo.ConstraintList()).add
    m.equations = equations
    bubble, dew, K = (ratios(T, pyo.exp, m.slope) for T in (m.bubble, m.dew, m.within))
    add(sum(z[i] * bubble[i] for i in parts) == 1)
    add(sum(z[i] / dew[i] for i in parts) == 1)
    add(2 * m.above == m.T + m.bubble + pyo.sqrt((m.T - m.bubble) ** 2 + 1e-8))
    add(2 * m.within == m.above + m.dew - pyo.sqrt((m.above - m.dew) ** 2 + 1e-8))
    add(m.L + m.V == 1)
    add(sum(m.x.values()) == sum(m.y.values()))
    for i in parts:
        add(z[i] == m.L * m.x[i] + m.V * m.y[i])
        add(m.y[i] == K[i] * m.x[i])
    return m


def vapour(T, slope=3800):
    K = np.array(ratios(T, slope=slope))

    def rachford_rice(V):
        return (FEED * (K - 1) / (1 + V * (K - 1))).sum()

    return 0 if rachford_rice(0) < 0 else 1 if rachford_rice(1) > 0 else brentq(rachford_rice, 0, 1)


@pytest.mark.parametrize(
    "solved_at", [None, *(pytest.param(T, marks=pytest.mark.slow) for T in (300, 362, 450))]
)
def test_a_flash_through_both_phase_changes(solved_at):
    m, temperatures = flash(), [290, 340, 356, 358, 362, 366, 371, 380, 430, 500]
    if solved_at:
        m.T = solved_at
        pyo.assert_optimal_termination(pyo.SolverFactory("ident_ipopt").solve(m))
    found = simulated(m, m.V, m.slope, m.T, temperatures)
    np.testing.assert_allclose(found, [vapour(T) for T in temperatures], atol=1e-7)


def test_a_fit_moves_points_across_the_phase_boundary():
    m, temperatures = flash(), np.linspace(352, 376, 13)
    data = pd.DataFrame({"T": temperatures, "V": [vapour(T, 6000) for T in temperatures]})
    problem = pi.Problem(m, data, [m.slope], {"V": pi.Output(m.V, 0.01)}, {"T": m.T})
    for method in ("lm", "ipopt"):
        fit = pi.estimate(problem, method=method)
        assert (fit.values.slope, fit.warnings) == (pytest.approx(6000, rel=1e-5), [])


@pytest.mark.parametrize("smoothing", [1e-6, 1e-14])
def test_a_vanishing_flow_does_not_go_on_below_zero(smoothing):
    """The roots of V (V - u) = smoothing are near max(u, 0) and min(u, 0)."""
    m = pyo.ConcreteModel()
    m.k, m.u = (pyo.Param(initialize=1.0, mutable=True) for _ in "ku")
    m.V = pyo.Var(initialize=1.0, bounds=(0, None))
    m.law = pyo.Constraint(expr=m.V * (m.V - m.k * m.u) == smoothing)
    u = np.array([2, 0.3, -0.01, -0.4, -3])
    right = (u + np.sqrt(u**2 + 4 * smoothing)) / 2
    np.testing.assert_allclose(simulated(m, m.V, m.k, m.u, u), right, atol=1e-12)


def test_a_population_is_solved_across_the_phase_boundary():
    m, temperatures, slopes = flash(), [355, 360, 370], [1500.0, 3800, 9000]
    data = pd.DataFrame({"T": temperatures, "V": 1.0})
    route = transcribe(pi.Problem(m, data, [m.slope], {"V": m.V}, {"T": m.T})._spec)
    near = route.solve(np.array([3800.0]), np.ones(3))
    right = [[vapour(T, slope) for T in temperatures] for slope in slopes]
    np.testing.assert_allclose(route.predict(np.c_[slopes], np.ones(3), near), right, atol=1e-7)


def test_block_triangular_order_where_the_guess_is_undefined():
    m = pyo.ConcreteModel()
    m.k, m.u = (pyo.Param(initialize=1.0, mutable=True) for _ in "ku")
    m.x = pyo.Var(range(4), initialize=0)
    m.first = pyo.Constraint(expr=m.x[0] == 1000 * m.k * m.u)
    m.next = pyo.Constraint(
        range(3), rule=lambda m, i: m.x[i + 1] == 900 + pyo.log(m.x[i] - 800) ** 2
    )
    right = 1000 * (inputs := np.array([1.0, 2.0, 50.0]))
    for _ in range(3):
        right = 900 + np.log(right - 800) ** 2
    np.testing.assert_allclose(simulated(m, m.x[3], m.k, m.u, inputs), right)


class Doubler(ScalarBlock):
    """Its outlet is defined only within 1 of twice its inlet, which no solver would guess."""

    def build(self, k):
        self.fed, self.made = pyo.Var(initialize=0), pyo.Var(initialize=0)
        self.inlet, self.outlet = (Port(initialize={"flow": v}) for v in (self.fed, self.made))
        self.law = pyo.Constraint(expr=pyo.atanh(self.made - 2 * self.fed) == k)

    def initialize(self):
        self.made.value = 2 * self.fed.value
        assert pyo.SolverFactory("ipopt").available()


def test_units_initialise_themselves_along_the_flow():
    m = pyo.ConcreteModel()
    m.k = pyo.Param(initialize=0.5, mutable=True)
    m.second, m.first = Doubler(), Doubler()
    for unit in (m.second, m.first):
        unit.build(m.k)
    m.pipe = Arc(source=m.first.outlet, destination=m.second.inlet)
    feeds, before = np.array([100.0, 130.0, 400.0]), pyo.SolverFactory.get_class("ipopt")
    found = simulated(m, m.second.made, m.k, m.first.fed, feeds)
    np.testing.assert_allclose(found, 4 * feeds + 3 * np.tanh(0.5))
    assert m.second.made.value == 0
    assert pyo.SolverFactory.get_class("ipopt") is before


def test_a_bound_that_stands_for_zero_is_not_broken_by_a_trace():
    m = pyo.ConcreteModel()
    m.k, m.u = (pyo.Param(initialize=1e-13, mutable=True) for _ in "ku")
    m.trace = pyo.Var(initialize=0.5, bounds=(1e-12, 100))
    m.law = pyo.Constraint(expr=m.trace == m.k * m.u)
    np.testing.assert_allclose(simulated(m, m.trace, m.k, m.u, [1.0, 3.0]), [1e-13, 3e-13])


def overflowing():
    m = pyo.ConcreteModel()
    m.k, m.u = (pyo.Param(initialize=1.0, mutable=True) for _ in "ku")
    m.level, m.flow, m.shown = (pyo.Var(initialize=1.0) for _ in "123")
    m.feed = pyo.Constraint(expr=m.flow == m.k * m.u)
    m.weir = pyo.Constraint(expr=m.flow == 10 * m.level / (1 + m.level**2))
    m.gauge = pyo.Constraint(expr=m.shown == 100 * m.level)
    return m


def test_a_failure_names_the_operating_point_and_the_equation():
    m = overflowing()
    with pytest.raises(pi.SolveError, match=r"row 2\b.*holding are weir \(off by") as caught:
        simulated(m, m.shown, m.k, m.u, [1.0, 4.0, 7.0, 2.0])
    assert "gauge" not in str(caught.value)


def test_solving_obeys_the_deadline():
    m = overflowing()
    with deadline.within(0), pytest.raises(deadline.OutOfTime):
        simulated(m, m.shown, m.k, m.u, [1.0, 7.0])
