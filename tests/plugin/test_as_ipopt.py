"""Standing in for the ipopt executable: its names, its options, and a second attempt."""

import logging
import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ident as pi
from ident_solvers import ipopt, ipopt_options
from pyomo_ident.plugin.solver import IdentIpopt


@pytest.fixture(params=["cyipopt", "casadi"])
def solver(request, monkeypatch, tmp_path):
    if request.param == "cyipopt":
        pytest.importorskip("cyipopt")
    monkeypatch.setattr(ipopt, "backend", lambda: request.param)
    monkeypatch.chdir(tmp_path)
    return pyo.SolverFactory("ident_ipopt")


def bowl():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.cost = pyo.Objective(expr=pyo.exp(m.x) - 3 * m.x)
    return m


def test_the_names_come_back_after_a_block_even_if_it_fails():
    before = [pyo.SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")]
    with pytest.raises(ZeroDivisionError), pi.use_as_ipopt():
        with pi.use_as_ipopt():
            pass
        assert {type(pyo.SolverFactory(name)) for name in ("ipopt", "ipopt_v2")} == {IdentIpopt}
        raise ZeroDivisionError
    assert [pyo.SolverFactory.get_class(name) for name in ("ipopt", "ipopt_v2")] == before


def test_every_numeric_option_of_ipopt_has_the_right_type(tmp_path, monkeypatch):
    pytest.importorskip("cyipopt")  # CasADi converts the types itself.
    monkeypatch.chdir(tmp_path)
    pyo.SolverFactory("ident_ipopt").solve(
        bowl(),
        logfile="log",
        options={"print_options_documentation": "yes", "print_advanced_options": "yes"},
    )
    found = re.findall(r"(?m)^(\w+) +\S+ +<=? +\( *(\S+)\) +<", (tmp_path / "log").read_text())
    defaults = {name: float(text) for name, text in found if not re.match("ma\\d|spral|pard", name)}
    assert len(defaults) > 120
    for name, number in defaults.items():
        for given in {number, str(number), int(number) if number.is_integer() else number}:
            assert ipopt._runs({name: ipopt_options.typed(name, given)}), name


def test_options_of_hsl_are_mapped_with_one_note(solver, caplog, capfd):
    ipopt_options._note.cache_clear()
    options = {"linear_solver": "ma57", "OF_ma57_automatic_scaling": "yes", "ma27_pivtol": 0.03}
    options |= {"linear_system_scaling": "mc19", "print_user_options": "yes"}
    with caplog.at_level(logging.WARNING):
        for logged in (False, True):
            solver.solve(m := bowl(), options=options, tee=logged)
            assert m.x.value == pytest.approx(np.log(3))
            assert bool(printed := capfd.readouterr().out) == logged
    assert re.search(r"mumps_pivtol = 0.03", printed)
    assert len([each for each in caplog.messages if "MUMPS" in each]) == 1


def test_an_options_file_is_obeyed(solver, tmp_path):
    (tmp_path / "ipopt.opt").write_bytes(
        b"\xef\xbb\xbf# mine\r\nlinear_solver ma27\r\nmax_iter\t1 # few\r\ntol 1d-3"
    )
    assert solver.solve(bowl()).solver.iterations == 1


@pytest.mark.parametrize("text", ["tol -1", "no_such_option 3", "max_iter", "mu_strategy fast"])
def test_a_fault_in_an_options_file_names_it(solver, tmp_path, text):
    (tmp_path / "ipopt.opt").write_text(text)
    with pytest.raises(pi.OptionError, match=r"ipopt\.opt"):
        solver.solve(bowl(), options={"tol": 1e-7, "max_soc": 2})


def test_a_simulation_is_solved_where_ipopt_alone_is_lost(solver):
    """The push off the lower bound puts the trace past a pole, with no way back."""
    m = pyo.ConcreteModel()
    m.trace = pyo.Var(bounds=(0, 1), initialize=2e-6)
    m.law = pyo.Constraint(expr=1e-4 / (1e-4 - m.trace) == 1.01)
    pyo.assert_optimal_termination(solver.solve(m))
    assert m.trace.value == pytest.approx(1e-4 * (1 - 1 / 1.01))


@pytest.mark.slow
def test_parmest_and_doe_run_with_no_executable():
    from pyomo.contrib.doe import DesignOfExperiments
    from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
    from pyomo.contrib.parmest.parmest import Estimator

    samples = zip([1, 2, 3, 4, 5, 7], [8.3, 10.3, 19.0, 16.0, 15.6, 19.8], strict=True)
    experiments = [RooneyBieglerExperiment({"hour": t, "y": y}, 1.0) for t, y in samples]
    with pi.use_as_ipopt():
        estimator = Estimator(experiments, obj_function="SSE")
        theta = estimator.theta_est()[1]
        covariance = estimator.cov_est()
        information = DesignOfExperiments(experiments[2]).compute_FIM()
    fit = pi.estimate(pi.Problem.from_parmest(experiments))
    np.testing.assert_allclose(pd.Series(theta)[fit.values.index], fit.values, rtol=1e-5)
    np.testing.assert_allclose(covariance, fit.covariance, rtol=1e-3)
    model = experiments[2].get_labeled_model()
    a, k = model.asymptote.value, model.rate_constant.value
    slopes = np.array([1 - np.exp(-3 * k), 3 * a * np.exp(-3 * k)])
    np.testing.assert_allclose(information, np.outer(slopes, slopes), rtol=1e-3)
