"""Ctrl-C ends every call, and threads may share a problem."""

import ctypes
import operator
import pickle
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import casadi as ca
import numpy as np
import pytest

import pyomo_ident as pi
from ident_solvers import deadline, interrupts, ipopt
from ident_solvers.turns import in_turn
from pyomo_ident.parallel import run_tasks
from support.models import series_exact, series_problem


@pytest.fixture(autouse=True)
def _pythons_own_handler():
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


def lost_ctrl_c():
    with suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def taken_ctrl_c():
    """Take the signal as CasADi does, with no Python in between, so that no handler runs."""
    send, take = ctypes.pythonapi.PyErr_SetInterrupt, ctypes.pythonapi.PyOS_InterruptOccurred
    assert list(map(operator.call, [send, take]))[1] == 1


def disguised():
    raise pi.SolveError("The model cannot be integrated.")


@pytest.mark.parametrize("afterwards", [lambda: None, deadline.check, disguised])
@pytest.mark.parametrize("ctrl_c", [lost_ctrl_c, taken_ctrl_c])
def test_interrupt_that_was_dropped_is_raised_again(ctrl_c, afterwards):
    with pytest.raises(KeyboardInterrupt):
        in_turn(lambda: (ctrl_c(), afterwards()))()
    assert in_turn(deadline.check)() is None


def test_programs_own_handler_is_left_alone():
    seen = []
    signal.signal(signal.SIGINT, lambda *_: seen.append(1))
    in_turn(lambda: signal.raise_signal(signal.SIGINT))()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert seen == [1]


@pytest.mark.parametrize("backend", ["cyipopt", "casadi"])
def test_ipopt_stops_at_once(backend, monkeypatch, capfd):
    if backend == "cyipopt":
        pytest.importorskip("cyipopt")
    monkeypatch.setattr(ipopt, "backend", lambda: backend)
    steps = []

    class Quartic(ipopt._Parabola):
        def objective(self, x):
            return float(x[0] ** 4)

        def gradient(self, x):
            return 4 * x**3

        def hessian(self, x, multipliers, weight):
            steps.append(x[0])
            if len(steps) == 3:
                signal.raise_signal(signal.SIGINT)
            return 12 * weight * x**2

    with pytest.raises(KeyboardInterrupt):
        in_turn(ipopt.solve_nlp)(Quartic(), np.array([0.9]), {"tol": 1e-16})
    assert len(steps) == 3 and capfd.readouterr() == ("", "")


def test_interrupt_inside_the_integrator_is_no_failure_of_the_model(monkeypatch):
    buffer = ca.Function.buffer

    def interrupted():
        lost_ctrl_c()
        raise RuntimeError("KeyboardInterrupt")

    def patched(function):
        found = buffer(function)
        return (found[0], interrupted) if function.name() == "cvodes" else found

    monkeypatch.setattr(ca.Function, "buffer", patched)
    with pytest.raises(KeyboardInterrupt):
        pi.simulate(series_problem())


def test_identify_cuts_an_estimation_short_and_keeps_its_best(monkeypatch):
    from pyomo_ident.estimation.estimator import Estimator

    minimise, calls = Estimator.minimise, []

    def endless_at_the_second(*arguments, **keywords):
        calls.append(1)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)
            for _ in range(2000):
                threading.Event().wait(0.01)
            calls.append("waited")
        return minimise(*arguments, **keywords)

    monkeypatch.setattr(Estimator, "minimise", endless_at_the_second)
    result = pi.identify(series_problem(), "intensive")
    assert not result.complete and "interrupted" in result.warnings[0] and "waited" not in calls


def run_until_stopped(_, item):
    if item == 0:
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    for _ in range(6000):
        threading.Event().wait(0.01)
        interrupts.check()
    pytest.exit("A task outlived Ctrl-C.")


@pytest.mark.skipif(sys.platform == "win32", reason="signals a thread")
def test_tasks_in_a_pool_of_threads_stop_too():
    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
        in_turn(run_tasks)(run_until_stopped, None, range(4), executor=pool)


@pytest.mark.parametrize("route", ["stencil", "general"])
def test_threads_share_a_problem_and_leave_the_streams_alone(route):
    def made():
        return series_problem(series_exact([1, 3, 6]), mesh=pi.Mesh(route=route))

    shared, streams = made(), (sys.stdout, sys.stderr)

    def job(number):
        fit = pi.estimate(shared if number else made())
        return (*fit.values, *fit.predict()["A"])

    with ThreadPoolExecutor(3) as pool:
        futures = [pool.submit(job, number) for number in range(5)]
        while not futures[-1].done():
            assert (sys.stdout, sys.stderr) == streams
            threading.Event().wait(0.001)
    assert {future.result() for future in futures} == {job(0)}


@pytest.mark.slow
def test_pool_of_threads_as_the_executor_of_a_search():
    options = {"search": "multistart", "seed": 1, "local_solves": 3, "evaluations": 30}
    problem, streams = series_problem(), (sys.stdout, sys.stderr)
    with ThreadPoolExecutor(2) as pool:
        found = pi.estimate(problem, executor=pool, **options)
    assert found.objective == pi.estimate(problem, **options).objective
    assert (sys.stdout, sys.stderr) == streams


def test_public_functions_still_pickle_and_warn_at_the_callers_line():
    assert pickle.loads(pickle.dumps(pi.simulate)) is pi.simulate
    with pytest.warns(pi.IdentWarning) as said:
        pi.simulate(series_problem(mesh=pi.Mesh(elements=1, points=1)))
    assert said[0].filename == __file__
