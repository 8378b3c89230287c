"""Undiscretised space against closed forms."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy import special

import pyomo_ident as pi
from support.dynamics import close
from support.transport import body, cooling, dispersed_outlet, pellet, solved

pytestmark = pytest.mark.filterwarnings("error::pyomo_ident.IdentWarning")
Skip = pyo.Constraint.Skip
TIMES = np.array([0.1, 0.3, 0.6])


@pytest.mark.parametrize(
    ("shape", "size", "thiele", "biot"),
    [
        (0, 1.0, 2.0, np.inf),
        (0, 3e4, 300.0, 50.0),
        (1, 2e-3, 5.0, 3.0),
        (1, 7.0, 0.1, np.inf),
        (2, 3e-9, 40.0, np.inf),
        (2, 1.0, 3.0, 0.5),
    ],
)
def test_reaction_in_a_pellet(shape, size, thiele, biot):
    m = body(size)

    @m.Constraint(m.x)
    def balance(m, x):
        if x == 0:
            return m.ux[x] == 0
        if x == size:
            return m.u[x] + size / biot * m.ux[x] == 1
        return size**2 * (m.uxx[x] + shape / x * m.ux[x]) == m.k * m.u[x]

    m.mean = Integral(m.x, rule=lambda m, x: (shape + 1) * (x / size) ** shape * m.u[x] / size)
    found = solved(m, [m.u[0], m.u[size], m.mean], thiele**2)
    assert found == close(pellet(shape, thiele, biot))


@pytest.mark.parametrize(
    ("shape", "size", "biot"), [(0, 50.0, 2.0), (1, 1.0, 8.0), (2, 1e-5, np.inf)]
)
def test_cooling_of_a_body(shape, size, biot):
    m = body(size, end=1)

    @m.Constraint(m.x, m.t)
    def balance(m, x, t):
        if x == 0:
            return Skip
        return m.ut[x, t] == m.k * size**2 * (m.uxx[x, t] + shape / x * m.ux[x, t])

    m.start = pyo.Constraint(m.x, rule=lambda m, x: m.u[x, 0] == 1)
    m.ux[0, :].fix(0)
    m.film = pyo.Constraint(m.t, rule=lambda m, t: m.u[size, t] == -size / biot * m.ux[size, t])
    m.mean = Integral(
        m.x, m.t, wrt=m.x, rule=lambda m, x, t: (shape + 1) * (x / size) ** shape * m.u[x, t] / size
    )
    found = solved(m, [m.u[0, :], m.mean], times=[0, *TIMES])
    assert found == close(np.vstack([[1, 1], cooling(shape, biot, TIMES)[:, ::2]]))


@pytest.mark.parametrize("peclet", [0.5, 2000])
@pytest.mark.parametrize(("inlet", "outlet"), [(0, 2), (2, 0)])
def test_danckwerts_conditions_at_either_end(peclet, inlet, outlet):
    m, speed, dispersion = body(2), (outlet - inlet) / 2, 2 / peclet
    m.balance = pyo.Constraint(
        m.x, rule=lambda m, x: dispersion * m.uxx[x] - speed * m.ux[x] == m.k * m.u[x]
    )
    m.feed = pyo.Constraint(expr=speed * (1 - m.u[inlet]) == -dispersion * m.ux[inlet])
    m.ux[outlet].fix(0)
    assert solved(m, [m.u[outlet]]) == close([dispersed_outlet(peclet, 2.0)])


def test_heat_equation_with_a_flux_that_fades(mesh):
    """The problem that Pyomo.DAE's manual takes for its example of a PDE."""
    m = body(points=[0.25], end=2)
    m.pde = pyo.Constraint(
        m.x,
        m.t,
        rule=lambda m, x, t: (
            Skip if x in (0, 1) or t == 0 else math.pi**2 * m.ut[x, t] == m.k * m.uxx[x, t]
        ),
    )
    m.start = pyo.Constraint(
        m.x, rule=lambda m, x: Skip if x in (0, 1) else m.u[x, 0] == pyo.sin(math.pi * x)
    )
    m.left = pyo.Constraint(m.t, rule=lambda m, t: m.u[0, t] == 0)
    m.right = pyo.Constraint(m.t, rule=lambda m, t: math.pi * pyo.exp(-t) + m.ux[1, t] == 0)
    times = np.array([0, 0.5, 2])
    found = solved(m, [m.u[0.25, :], m.ux[0, :]], times=times, mesh=mesh)
    assert found == close(np.outer(np.exp(-times), [math.sin(math.pi / 4), math.pi]))


def plate(end=None):
    m = pyo.ConcreteModel()
    m.x, m.y = ContinuousSet(initialize=[0, 1, 2]), ContinuousSet(initialize=[0, 0.5, 1])
    m.k = pyo.Param(initialize=1.0, mutable=True)
    if end is not None:
        m.t = ContinuousSet(bounds=(0, end))
    m.u = pyo.Var(m.x, m.y, *[m.t] if end else [])
    m.ux, m.uxx = DerivativeVar(m.u, wrt=m.x), DerivativeVar(m.u, wrt=(m.x, m.x))
    m.uy, m.uyy = DerivativeVar(m.u, wrt=m.y), DerivativeVar(m.u, wrt=(m.y, m.y))
    return m


def test_steady_conduction_in_a_plate():
    m = plate()
    m.laplace = pyo.Constraint(m.x, m.y, rule=lambda m, x, y: m.uxx[x, y] + m.uyy[x, y] == 0)
    m.left = pyo.Constraint(m.y, rule=lambda m, y: m.u[0, y] == 0)
    m.right = pyo.Constraint(m.y, rule=lambda m, y: m.ux[2, y] == m.k * math.cosh(y) * math.cos(2))
    m.bottom = pyo.Constraint(m.x, rule=lambda m, x: m.uy[x, 0] == 0)
    m.top = pyo.Constraint(m.x, rule=lambda m, x: m.u[x, 1] == m.k * math.sin(x) * math.cosh(1))
    points = [(1, 0.5), (2, 0), (1, 0), (2, 0.5)]
    found = solved(m, [m.u[each] for each in points])
    assert found == close([math.sin(x) * math.cosh(y) for x, y in points])


@pytest.mark.slow
def test_transient_conduction_in_a_plate():
    """Pyomo's example of heat conduction has this form: two directions, and fluxes on the edges."""
    m = plate(0.2)
    m.ut = DerivativeVar(m.u, wrt=m.t)
    m.pde = pyo.Constraint(
        m.u.index_set(), rule=lambda m, *i: m.ut[i] == m.k * (m.uxx[i] + m.uyy[i])
    )
    m.start = pyo.Constraint(
        m.x, m.y, rule=lambda m, x, y: m.u[x, y, 0] == math.cos(math.pi * x) * math.cos(math.pi * y)
    )
    m.sides = pyo.Constraint([0, 2], m.y, m.t, rule=lambda m, *i: m.ux[i] == 0)
    m.edges = pyo.Constraint(m.x, [0, 1], m.t, rule=lambda m, *i: m.uy[i] == 0)
    found = solved(m, [m.u[1, 1, :]], 0.1, [0.1, 0.2])
    assert found[:, 0] == close(np.exp(-0.2 * np.pi**2 * np.array([0.1, 0.2])))


@pytest.mark.slow
def test_plug_flow_with_conduction_across_it():
    m = plate()
    m.del_component(m.uxx)
    m.balance = pyo.Constraint(m.x, m.y, rule=lambda m, x, y: m.ux[x, y] == m.k * m.uyy[x, y])
    m.inlet = pyo.Constraint(m.y, rule=lambda m, y: m.u[0, y] == 1)
    m.axis = pyo.Constraint(m.x, rule=lambda m, x: m.uy[x, 0] == 0)
    m.wall = pyo.Constraint(m.x, rule=lambda m, x: m.u[x, 1] == 0)
    assert solved(m, [m.u[1, 0], m.u[2, 0]], 0.3) == close(cooling(0, np.inf, [0.3, 0.6])[:, 0])


@pytest.mark.slow
def test_diffusion_written_with_a_flux_and_fixed_values():
    m = body(2, [1], end=1)
    m.del_component(m.uxx)
    m.flux = pyo.Var(m.x, m.t)
    m.outflow = DerivativeVar(m.flux, wrt=m.x)
    m.fick = pyo.Constraint(m.x, m.t, rule=lambda m, x, t: m.flux[x, t] == -m.k * m.ux[x, t])
    m.balance = pyo.Constraint(m.x, m.t, rule=lambda m, x, t: m.ut[x, t] == -m.outflow[x, t])
    m.u[:, 0].fix(1)
    m.u[0, :].fix(0)
    m.u[2, :].fix(0)
    assert solved(m, [m.u[1, :]], times=TIMES) == close(cooling(0, np.inf, TIMES)[:, :1])


def test_start_from_a_steady_profile_and_an_input_on_the_wall():
    m = body(end=1)
    m.balance = pyo.Constraint(m.x, m.t, rule=lambda m, x, t: m.ut[x, t] == m.k * m.uxx[x, t])
    m.ut[:, 0].fix(0)
    m.ux[0, :].fix(0)
    data = pd.DataFrame({"time": [0, 0.2, *(0.2 + TIMES)], "wall": [1, 0, 0, 0, 0], "u": 1.0})
    problem = pi.Problem(m, data, [m.k], {"u": m.u[0, :]}, {"wall": m.u[1, :]}, "time")
    assert pi.simulate(problem).u.to_numpy() == close([1, 1, *cooling(0, np.inf, TIMES)[:, 0]])


@pytest.mark.parametrize(("inlet", "outlet"), [(0, 1), (1, 0)])
def test_transient_plug_flow_in_either_direction(inlet, outlet):
    m = body(end=3)
    m.del_component(m.uxx)
    m.balance = pyo.Constraint(
        m.x,
        m.t,
        rule=lambda m, x, t: m.ut[x, t] + (outlet - inlet) * m.ux[x, t] == -m.k * m.u[x, t],
    )
    m.feed = pyo.Constraint(m.t, rule=lambda m, t: m.u[inlet, t] == pyo.cos(t))
    m.start = pyo.Constraint(
        m.x, rule=lambda m, x: m.u[x, 0] == math.cos(x - inlet) * math.exp(-abs(x - inlet))
    )
    times = np.array([0.5, 3])
    assert solved(m, [m.u[outlet, :]], times=times)[:, 0] == close(np.cos(times - 1) / math.e)


def test_conductivity_that_is_a_variable_with_its_own_slope():
    m = body(points=[0.5])
    m.conductivity = pyo.Var(m.x)
    m.change = DerivativeVar(m.conductivity)
    m.law = pyo.Constraint(m.x, rule=lambda m, x: m.conductivity[x] == 1 + m.k * m.u[x])
    m.balance = pyo.Constraint(
        m.x, rule=lambda m, x: m.conductivity[x] * m.uxx[x] + m.change[x] * m.ux[x] == 0
    )
    m.u[0].fix(0)
    m.u[1].fix(2)
    assert solved(m, [m.u[0.5], m.uxx[0.5]]) == pytest.approx([5**0.5 - 1, -16 / 5**1.5], rel=1e-4)


def test_source_in_one_layer_and_profiles_that_were_set_afterwards():
    m = body()
    m.strength, m.heat = pyo.Param(m.x, initialize=9.0, mutable=True), pyo.Var(m.x)
    m.strength.store_values(2.0)
    m.heat.fix(3)
    m.balance = pyo.Constraint(
        m.x, rule=lambda m, x: m.k * m.uxx[x] == (-m.strength[x] * m.heat[x] if x < 0.3 else 0)
    )
    m.ux[0].fix(0)
    m.u[1].fix(0)
    assert solved(m, [m.u[0]]) == pytest.approx([6 * (0.3**2 / 2 + 0.3 * 0.7)], rel=1e-10)


@pytest.mark.parametrize(("conditions", "fault"), [(1, "of freedom"), (3, "too many")])
def test_wrong_number_of_boundary_conditions_is_refused(conditions, fault):
    m = body()
    m.balance = pyo.Constraint(m.x, rule=lambda m, x: m.uxx[x] == m.k * m.u[x])
    for member in [m.u[0], m.ux[0], m.ux[1]][:conditions]:
        member.fix(1)
    with pytest.raises(pi.ModelError, match=fault):
        solved(m, [m.u[1]])


def test_profile_that_is_measured_along_the_length():
    m, places = body(), np.array([0, 0.3, 0.77])
    m.balance = pyo.Constraint(
        m.x, rule=lambda m, x: Skip if x in (0, 1) else m.uxx[x] == m.k * m.u[x]
    )
    m.ux[0].fix(0)
    m.u[1].fix(1)
    assert solved(m, [m.u], 4.0, places)[:, 0] == close(np.cosh(2 * places) / np.cosh(2))


def test_thin_film_with_a_first_derivative():
    m = body(2e-8)
    m.balance = pyo.Constraint(m.x, rule=lambda m, x: m.ux[x] == -m.k * m.u[x] * x / 4e-16)
    m.u[0].fix(1)
    assert solved(m, [m.u[2e-8]]) == close([math.exp(-0.5)])


@pytest.mark.slow
def test_integrals_over_sets_without_derivatives():
    m = pyo.ConcreteModel()
    m.x, m.y = ContinuousSet(bounds=(0, 3)), ContinuousSet(bounds=(1, 2))
    m.k, m.total = pyo.Param(initialize=1.0, mutable=True), pyo.Var()
    m.inner = Integral(m.x, m.y, wrt=m.x, rule=lambda m, x, y: y * pyo.exp(-m.k * (x * y) ** 2))
    m.outer = Integral(m.y, rule=lambda m, y: m.inner[y] ** 2)
    m.tie = pyo.Constraint(expr=m.total == m.inner[1])
    found = solved(m, [m.outer, m.total], 9.0)
    assert found == close([np.pi / 36, np.pi**0.5 / 6 * special.erf(9)])


@pytest.mark.parametrize("last", [0.5, 5.0])
def test_integral_over_time_keeps_its_limits_whatever_the_data(last):
    m = pyo.ConcreteModel()
    m.t, m.k = ContinuousSet(bounds=(0, 2)), pyo.Param(initialize=1.0, mutable=True)
    m.c = pyo.Var(m.t)
    m.dc = DerivativeVar(m.c)
    m.c[0].fix(1)
    m.decay = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -m.k * m.c[t])
    m.area = Integral(m.t, rule=lambda m, t: m.c[t])
    m.share = pyo.Expression(m.t, rule=lambda m, t: m.c[t] / m.area)
    assert solved(m, [m.share], times=[last])[0] == close([math.exp(-last) / (1 - math.exp(-2))])


def test_film_transfer_written_with_a_derivative_of_the_slope():
    m = body(end=1)
    m.del_component(m.uxx)
    m.bend = DerivativeVar(m.ux, wrt=m.x)
    m.balance = pyo.Constraint(m.x, m.t, rule=lambda m, x, t: m.ut[x, t] == m.k * m.bend[x, t])
    m.film = pyo.Constraint(m.t, rule=lambda m, t: m.ux[1, t] == -2 * m.u[1, t])
    m.u[:, 0].fix(1)
    m.ux[0, :].fix(0)
    found = solved(m, [m.u[0, :], m.u[1, :]], times=[0, *TIMES])
    assert found == close(np.vstack([[1, 1], cooling(0, 2, TIMES)[:, :2]]))


def test_profile_that_is_estimated_at_two_points_is_refused():
    m = body()
    m.spread = pyo.Param(m.x, initialize=1.0, mutable=True)
    m.balance = pyo.Constraint(m.x, rule=lambda m, x: m.spread[x] * m.uxx[x] == m.u[x])
    with pytest.raises(pi.ModelError, match=r"spread\[\*\] is estimated at the present points"):
        pi.simulate(pi.Problem(m, pd.DataFrame({"u": [1.0]}), [m.spread], {"u": m.u[0]}))


def test_bound_is_broken_by_the_solution_and_not_by_the_mesh():
    m = body(end=1)
    m.sink = pyo.Param(initialize=0.0, mutable=True)
    m.balance = pyo.Constraint(
        m.x, m.t, rule=lambda m, x, t: m.ut[x, t] == m.k * m.uxx[x, t] - m.sink
    )
    m.u.setlb(0)
    m.u[:, 0].fix(0)
    m.u[1, :].fix(1)
    m.ux[0, :].fix(0)
    assert solved(m, [m.u[0, :]], times=TIMES) == close(1 - cooling(0, np.inf, TIMES)[:, :1])
    m.sink = 0.5
    with pytest.warns(pi.IdentWarning, match="breaks the lower bound of u"):
        solved(m, [m.u[0, :]], times=TIMES)


def test_fit_of_a_diffusivity_reports_its_mesh_error():
    m = body(end=1)
    m.balance = pyo.Constraint(m.x, m.t, rule=lambda m, x, t: m.ut[x, t] == m.k * m.uxx[x, t])
    m.u[:, 0].fix(1)
    m.u[1, :].fix(0)
    m.ux[0, :].fix(0)
    data = pd.DataFrame({"time": TIMES, "u": cooling(0, np.inf, 0.4 * TIMES)[:, 0]})
    fit = pi.estimate(pi.Problem(m, data, [m.k], {"u": pi.Output(m.u[0, :], 0.01)}, time="time"))
    assert fit.values["k"] == pytest.approx(0.4, rel=1e-4)
    assert 0 < fit.mesh_error < 2e-3 and not fit.warnings
