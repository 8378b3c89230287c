"""IDAES flowsheets, against the same balances solved with SciPy."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi

pytestmark = pytest.mark.slow  # Importing IDAES alone takes seconds.


@pytest.fixture(scope="module")
def case():
    pytest.importorskip("idaes")
    from support import saponification

    return saponification


def parameters(case):
    arrhenius, energy = case.PARAMETERS
    return [pi.Parameter(arrhenius, start=1e6, log=True), pi.Parameter(energy, start=41000)]


def operating_points(case, noise=0.0):
    table = pd.DataFrame({"feed": [300.0, 305, 310, 315, 320], "flow": [1e-3, 4e-3] * 2 + [2e-3]})
    table[["base", "kelvin"]] = [case.steady_outlet(*row) for row in table.to_numpy()]
    table["base"] += np.random.default_rng(0).normal(0, noise, len(table))
    return table


def steady_problem(case, m, table):
    inlet, outlet = m.fs.tank1.inlet, m.fs.tank2.outlet
    outputs = {
        "base": pi.Output(outlet.conc_mol_comp[0, "NaOH"], 0.05),
        "kelvin": pi.Output("fs.tank2.outlet.temperature", 0.1),
    }
    inputs = {"feed": inlet.temperature[0], "flow": inlet.flow_vol}
    return pi.Problem(m, table, parameters(case), outputs, inputs)


def snapshot(m):
    variables = m.component_data_objects(pyo.Var)
    return [(v.name, v.value, v.fixed) for v in variables], m.nconstraints()


@pytest.mark.parametrize("way", ["legacy", "hierarchical", "triangular"])
def test_idaes_initialises_a_unit_with_our_solver(case, way):
    from idaes.core import initialization

    m = case.flowsheet([1.5e-3])
    if way == "legacy":
        m.fs.tank1.initialize(solver="ident_ipopt")
    elif way == "hierarchical":
        initialization.SingleControlVolumeUnitInitializer(solver="ident_ipopt").initialize(
            m.fs.tank1
        )
    else:
        initialization.BlockTriangularizationInitializer(block_solver="ident_ipopt").initialize(
            m.fs.tank1
        )
    base = m.fs.tank1.outlet.conc_mol_comp[0, "NaOH"].value
    assert base == pytest.approx(case.steady_outlet(303.15, 1e-3, [1.5e-3])[0])


def scale(m):
    from idaes.core.util import scaling

    for tank in (m.fs.tank1, m.fs.tank2):
        for state in (tank.control_volume.properties_in[0], tank.control_volume.properties_out[0]):
            scaling.set_scaling_factor(state.flow_vol, 1e3)
            scaling.set_scaling_factor(state.pressure, 1e-5)
            scaling.set_scaling_factor(state.conc_mol_comp, 1e-2)
        scaling.set_scaling_factor(tank.control_volume.enthalpy_balances[0], 1e-4)
        scaling.constraint_scaling_transform(tank.control_volume.pressure_balance[0], 1e-5)


@pytest.mark.parametrize("prepared", [False, True])
def test_two_tanks_at_steady_state(case, prepared):
    m = case.flowsheet()
    if prepared:
        pyo.TransformationFactory("network.expand_arcs").apply_to(m)
        scale(m)
        options = {"nlp_scaling_method": "user-scaling"}
        pyo.assert_optimal_termination(pyo.SolverFactory("ident_ipopt").solve(m, options=options))
        assert m.fs.tank2.outlet.temperature[0].value == pytest.approx(
            case.steady_outlet(303.15, 1e-3)[1]
        )
    before = snapshot(m)
    fit = pi.estimate(steady_problem(case, m, operating_points(case)))
    assert fit.converged
    assert fit.values.tolist() == pytest.approx([case.ARRHENIUS, case.ENERGY], rel=1e-6)
    assert snapshot(m) == before


def test_units_references_and_transformations(case):
    m, table = case.flowsheet(), operating_points(case)
    outlet, units = m.fs.tank2.outlet, pyo.units
    m.molar = pyo.Expression(
        expr=units.convert(outlet.conc_mol_comp[0, "NaOH"], units.mol / units.L)
    )
    m.flow = pyo.Reference(m.fs.tank1.control_volume.properties_in[:].flow_vol)
    inputs = {"feed": m.fs.tank1.inlet.temperature, "flow": m.flow}
    data = table.assign(base=table.base / 1000)
    fit = pi.estimate(pi.Problem(m, data, parameters(case), {"base": m.molar}, inputs))
    assert fit.values.tolist() == pytest.approx([case.ARRHENIUS, case.ENERGY], rel=1e-6)

    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    pyo.TransformationFactory("ident.free_subset").apply_to(
        m, subset=case.PARAMETERS[1], parameters=fit.problem
    )
    solver, energy = pyo.SolverFactory("ident_ipopt"), m.fs.reactions.energy_activation
    assert not energy.fixed
    energy.fix(42000)
    solver.solve(m)
    energy.unfix()
    outlet.conc_mol_comp[0, "NaOH"].fix(case.steady_outlet(303.15, 1e-3)[0])
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.fs.reactions.energy_activation.value == pytest.approx(case.ENERGY)
    assert str(m.fs.reactions.energy_activation.get_units()) == "J/mol"


def start_up_problem(case, discretised=False, volume=0.01):
    table = pd.DataFrame({"time": np.arange(0.0, 41, 5)})
    table["feed"] = np.where(table.time < 15, 300.0, 320.0)
    table["flow"] = np.where(table.time < 30, 1e-3, 2e-3)
    table[["base", "kelvin"]] = case.start_up(table, volume, 300.0)
    m = case.flowsheet([volume], end=40)
    tank = m.fs.tank1
    if discretised:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=32, ncp=3)
        for name, concentration in case.FEED.items():
            tank.inlet.conc_mol_comp[:, name].fix(concentration)
        tank.inlet.pressure.fix(101325)
        tank.volume.fix(volume)
    for name in case.FEED.keys() - {"H2O"}:
        tank.outlet.conc_mol_comp[0, name].fix(0)
    tank.outlet.temperature[0].fix(300)
    tank.control_volume.material_accumulation[0, "Liq", "H2O"].fix(0)
    outputs = {
        "base": pi.Output(tank.outlet.conc_mol_comp[:, "NaOH"], 0.05),
        "kelvin": pi.Output(tank.outlet.temperature, 0.1),
    }
    inputs = {"feed": tank.inlet.temperature, "flow": tank.inlet.flow_vol}
    return m, pi.Problem(m, table, parameters(case), outputs, inputs, time="time")


@pytest.mark.parametrize("discretised", [False, True])
def test_a_dynamic_tank(case, discretised):
    m, problem = start_up_problem(case, discretised)
    before, fit = snapshot(m), pi.estimate(problem)
    assert fit.converged
    errors = (fit.values - [case.ARRHENIUS, case.ENERGY]) / fit.std_errors
    assert errors.abs().max() < (0.1 if discretised else 0.01)
    assert snapshot(m) == before


def test_a_large_holdup_does_not_drown_the_flows_in_round_off(case):
    _, problem = start_up_problem(case, volume=1.7)
    truth = dict(zip(case.PARAMETERS, (case.ARRHENIUS, case.ENERGY), strict=True))
    assert pi.simulate(problem, truth).to_numpy() == pytest.approx(
        problem.data.to_numpy(), abs=1e-4
    )


def test_a_flowsheet_goes_to_other_processes(case):
    fit = pi.estimate(steady_problem(case, case.flowsheet(), operating_points(case, 0.05)))
    one, two = (pi.profile(fit, workers=workers).intervals for workers in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert np.isfinite(two.to_numpy()).all()


def test_an_external_function_is_named(case):
    m = case.flowsheet()
    m.fs.cbrt = pyo.ExternalFunction(library="functions.so", function="cbrt")
    m.fs.tank2.volume.unfix()
    flow = m.fs.tank2.inlet.flow_vol[0]
    m.fs.level = pyo.Constraint(expr=m.fs.tank2.volume[0] == 0.01 * m.fs.cbrt(flow))
    words = r"fs\.level is not supported: it contains the external function .*cbrt"
    with pytest.raises(pi.ModelError, match=words):
        pi.estimate(steady_problem(case, m, operating_points(case)))
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    with pytest.raises(pi.ModelError, match=words):
        pyo.SolverFactory("ident_ipopt").solve(m)
    flow.fix(1e-3)
    with pytest.raises(pi.ModelError, match=words):
        pyo.SolverFactory("ident_ipopt").solve(m)


def test_the_largest_flow_that_meets_a_limit(case):
    m = case.flowsheet()
    fit = pi.estimate(steady_problem(case, m, operating_points(case)))
    flow = m.fs.tank1.inlet.flow_vol
    m.throughput = pyo.Objective(expr=flow[0], sense=pyo.maximize)
    m.purity = pyo.Constraint(expr=m.fs.tank2.outlet.conc_mol_comp[0, "NaOH"] <= 15)
    best = pi.optimize(fit, m, flow, samples=30, seed=0)
    assert case.steady_outlet(303.15, best.cost)[0] == pytest.approx(15, rel=1e-5)
    assert best.constraints.active["purity"]
    assert best.decisions.std_error.iloc[0] == pytest.approx(best.cost_std_error, rel=1e-4)
    assert not best.warnings
    assert best.samples.cost.std() == pytest.approx(best.cost_std_error, rel=0.35)
    best.apply(m)
    assert (flow[0].value, flow[0].fixed) == (pytest.approx(best.cost), True)
