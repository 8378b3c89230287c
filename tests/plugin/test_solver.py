"""`ident_ipopt` against printed optima, closed forms, and re-solving with a bound moved."""

import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.network import Arc, Port
from pyomo.opt import TerminationCondition as Ending

import pyomo_ident as pi
from ident_solvers import ipopt


@pytest.fixture(params=["cyipopt", "casadi"])
def solver(request, monkeypatch):
    if request.param == "cyipopt":
        pytest.importorskip("cyipopt")
    monkeypatch.setattr(ipopt, "backend", lambda: request.param)
    return pyo.SolverFactory("ident_ipopt")


def hs71(sense=pyo.minimize, product=25, squares=40, low=1, high=5):
    """Problem 71 of Hock and Schittkowski."""
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 4, 4, 1])))
    x[0].setlb(low)
    x[1].setub(high)
    cost = x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
    m.cost = pyo.Objective(expr=int(sense) * cost, sense=sense)
    m.product = pyo.Constraint(expr=pyo.prod(x.values()) >= product)
    m.squares = pyo.Constraint(expr=sum(each**2 for each in x.values()) == squares)
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    return m


def scaled(m):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.cost, 3), (m.product, 0.1), (m.x[0], 20), (m.x[1], 0.2)])
    return m


def test_printed_optimum(solver):
    m = hs71()
    results = solver.solve(m)
    pyo.assert_optimal_termination(results)
    assert m.cost() == pytest.approx(17.0140173)
    assert [x.value for x in m.x.values()] == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082])
    assert len(results.solution) == 0
    assert not any(x.stale for x in m.x.values())


@pytest.mark.parametrize("scaling", ["gradient-based", "user-scaling"])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_multipliers_are_derivatives_of_the_objective_in_the_bounds(solver, sense, scaling):
    sides = {"product": 25, "squares": 40, "low": 1, "high": 4.5}
    solver.options.update({"nlp_scaling_method": scaling, "tol": 1e-10})

    def solved(**moved):
        solver.solve(m := scaled(hs71(sense, **sides | moved)))
        return m

    m = solved()
    slopes = [(solved(**{n: at + 1e-4}).cost() - m.cost()) / 1e-4 for n, at in sides.items()]
    found = [m.dual[m.product], m.dual[m.squares], m.ipopt_zL_out[m.x[0]], m.ipopt_zU_out[m.x[1]]]
    assert found == pytest.approx(slopes, rel=2e-3)
    assert min(np.abs(found)) > 0.1


def test_scaling_suffixes_reach_ipopt(solver):
    def solved(**options):
        m = pyo.ConcreteModel()
        m.unit = pyo.Block()
        m.unit.x = pyo.Var(initialize=1e-7)
        m.unit.root = pyo.Constraint(expr=m.unit.x**2 == 4e-12)
        m.unit.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.unit.scaling_factor.update([(m.unit.x, 1e6), (m.unit.root, 1e12)])
        solver.solve(m, options=options)
        return m.unit.x.value

    assert solved() != pytest.approx(2e-6, rel=0.1)
    assert solved(nlp_scaling_method="user-scaling") == pytest.approx(2e-6, rel=1e-7)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_warm_start_from_suffixes(solver, sense):
    m = scaled(hs71(sense, high=4.5))
    solver.options["nlp_scaling_method"] = "user-scaling"
    cold = solver.solve(m).solver.iterations
    for side in "LU":
        m.add_component(f"ipopt_z{side}_in", pyo.Suffix(direction=pyo.Suffix.EXPORT))
        m.component(f"ipopt_z{side}_in").update(m.component(f"ipopt_z{side}_out"))
    pushes = dict.fromkeys(["warm_start_bound_push", "warm_start_mult_bound_push", "mu_init"], 1e-9)
    warm = solver.solve(m, options={"warm_start_init_point": "yes", **pushes})
    assert warm.solver.iterations <= 2 < cold


def test_solutions_can_be_loaded_later(solver):
    m = hs71()
    results = solver.solve(m, load_solutions=False)
    assert m.x[1].value == 4
    assert not m.dual
    m.solutions.load_from(results)
    assert m.cost() == pytest.approx(17.0140173)
    assert m.dual[m.product] > 0


def test_terminations(solver):
    def ending(m, **options):
        return solver.solve(m, load_solutions=False, options=options).solver.termination_condition

    assert ending(hs71(), max_iter=1) == Ending.maxIterations
    assert ending(hs71(squares=400)) == Ending.infeasible
    assert ending(hs71(low=6)) == Ending.infeasible
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-1)
    m.cost = pyo.Objective(expr=-(m.x**2))
    assert ending(m) == Ending.unbounded
    m.cost.expr = pyo.log(m.x)
    assert ending(m) == Ending.internalSolverError
    with pytest.raises(ValueError, match="not finite") as failure:
        solver.solve(m)
    assert isinstance(failure.value, pi.SolveError)
    assert m.x.value == -1


def test_options_as_the_executable_takes_them(solver):
    for keywords in (
        {"options": {"max_iter": "2", "halt_on_ampl_error": "yes", "tol": "1e-6"}},
        {"options": {"OF_max_iter": 2.0, "bound_push": 1, "mu_max": 100}, "keepfiles": True},
        {"options_string": "max_iter=2 mu_strategy=adaptive", "timelimit": 100},
    ):
        assert solver.solve(hs71(), load_solutions=False, **keywords).solver.iterations == 2
    assert not solver.options
    with pytest.raises(pi.OptionError, match="max_itr"):
        solver.solve(hs71(), options={"max_itr": 3})
    with pytest.raises(pi.OptionError, match="'load_solutions'"):
        solver.solve(hs71(), load_solution=False)


def test_log_only_on_request(solver, capfd, tmp_path):
    solver.solve(hs71(), options={"print_level": 5})
    solver.solve(hs71(), logfile=tmp_path / "log")
    assert capfd.readouterr().out == ""
    assert "Optimal Solution Found" in (tmp_path / "log").read_text()
    solver.solve(hs71(), tee=True)
    assert capfd.readouterr().out.count("Optimal Solution Found") == 1


def test_block_with_fixed_ranged_and_constant_parts(solver):
    m = pyo.ConcreteModel()
    m.outside, m.held, m.unused = pyo.Var(), pyo.Var(initialize=2), pyo.Var()
    m.held.fix()
    m.ignored = pyo.Constraint(expr=m.outside == 100)
    m.top = pyo.Param(initialize=3, mutable=True)
    b = m.b = pyo.Block()
    b.range = pyo.Constraint(expr=(1, m.outside + m.held, m.top))
    b.constant = pyo.Constraint(expr=m.held == 2)
    b.cost = pyo.Objective(expr=m.outside, sense=pyo.maximize)
    assert pyo.check_optimal_termination(solver.solve(b))
    assert (m.outside.value, m.unused.value) == (pytest.approx(1), None)
    m.held.fix(5)
    assert solver.solve(b).solver.termination_condition == Ending.infeasible
    assert pyo.check_optimal_termination(solver.solve(pyo.ConcreteModel()))


@pytest.mark.parametrize("seed", range(3))
def test_long_sums_agree_with_linear_algebra(solver, seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(40, 15)), rng.normal(size=40), rng.normal(size=15)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(15))
    x = list(m.x.values())
    m.squares = pyo.Expression(expr=sum((row @ x - y) ** 2 for row, y in zip(a, b, strict=True)))
    m.cost = pyo.Objective(expr=7 - 3 * (m.squares / 6), sense=pyo.maximize)
    m.plane = pyo.Constraint(expr=-(c @ x) == -1)
    solver.solve(m)
    exact = np.linalg.solve(np.block([[a.T @ a, c[:, None]], [c, 0]]), np.append(a.T @ b, 1))
    assert [each.value for each in x] == pytest.approx(exact[:-1], abs=1e-7)


def test_what_is_no_continuous_nlp_is_named():
    def refused(change, words):
        change(m := hs71())
        with pytest.raises(pi.ModelError, match=words):
            pyo.SolverFactory("ident_ipopt").solve(m)

    def connect(m):
        m.first, m.second = Port(initialize={"x": m.x[0]}), Port(initialize={"x": m.x[1]})
        m.pipe = Arc(source=m.first, destination=m.second)

    refused(lambda m: setattr(m.x[2], "domain", pyo.Integers), r"x\[2\] is discrete")
    refused(lambda m: m.add_component("more", pyo.Objective(expr=m.x[0])), "cost, more")
    refused(connect, "expand_arcs")


def test_importing_the_package_registers_everything():
    code = (
        "import pyomo_ident, pyomo.environ as pyo, sys;"
        "assert pyo.SolverFactory('ident_ipopt').available();"
        "assert pyo.TransformationFactory('ident.free_subset') is not None;"
        "assert not {'cyipopt', 'idaes'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
