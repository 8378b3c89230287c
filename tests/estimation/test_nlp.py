"""The derivatives that IPOPT is given are exact."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import pyomo_ident as pi
from ident_solvers.least_squares import LinearModel, Step, levenberg_marquardt
from pyomo_ident.estimation.estimator import Estimator
from pyomo_ident.estimation.local.nlp import EstimationNlp
from pyomo_ident.estimation.objective import Objective
from support.models import ode, series_data, series_problem


@pytest.mark.parametrize("route", ["stencil", "general"])
def test_derivatives_match_differences(route):
    constants = {"k1": 1.0, "k2": 0.4, "k3": 0.3, "held": 1.1}
    m = ode(
        lambda m, t: [-m.k1 * m.A[t] ** 2, m.A[t] - m.k2 * m.B[t]], {"A": 1, "B": 0.1}, constants
    )
    m.seen = pyo.Expression(m.t, rule=lambda m, t: m.held * m.A[t] * pyo.exp(m.k3 * m.B[t]))
    m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.A[t] * m.B[t] <= m.k1**2)
    parameters = [pi.Parameter("k1", log=True), "held", pi.Parameter("k2", prior=(1, 2))]
    parameters.append(pi.Parameter("k3", log=True, prior=(1, 0.5)))
    mesh = pi.Mesh(elements=2, points=2, route=route)
    outputs = {"A": pi.Output(m.seen, 0.1), "B": m.B}
    spec = pi.Problem(m, series_data([1, 2]), parameters, outputs, time="time", mesh=mesh)._spec
    rng, estimator = np.random.default_rng(0), Estimator(spec)
    mixing = sparse.csr_array(np.tril(rng.normal(size=(4, 4))))
    objective = replace(Objective.of(spec), whitening=mixing, log=np.array([True, False] * 2))
    state = estimator.solve(objective, spec.parameters.start)
    nlp = EstimationNlp(estimator.point(objective, np.array([0, 2, 3]), state), np.array([1, 2]))
    x = nlp.start + rng.normal(0, 0.01, len(nlp.start))
    duals = rng.normal(size=len(nlp.constraint_bounds[0]))

    def differences(function):
        steps = 1e-6 * np.eye(len(x))
        return np.transpose([(function(x + h) - function(x - h)) / 2e-6 for h in steps])

    def jacobian(x):
        return sparse.coo_array((nlp.jacobian(x), nlp.jacobianstructure())).toarray()

    hessian = sparse.coo_array((nlp.hessian(x, duals, 0.7), nlp.hessianstructure()), (len(x),) * 2)
    lagrangian = differences(lambda x: 0.7 * nlp.gradient(x) + duals @ jacobian(x))
    assert nlp.gradient(x) == pytest.approx(differences(nlp.objective), abs=1e-7)
    assert jacobian(x) == pytest.approx(differences(nlp.constraints), abs=1e-7)
    assert hessian.toarray() == pytest.approx(np.tril(lagrangian), abs=1e-7)


@pytest.mark.parametrize("way", ["cyipopt", "casadi"])
@pytest.mark.parametrize("upper", [None, 0.6])
def test_ipopt_confirms_a_minimum_without_a_step_and_nothing_else(monkeypatch, way, upper):
    if way == "cyipopt":
        pytest.importorskip(way)
    monkeypatch.setattr("ident_solvers.ipopt.backend", lambda: way)
    parameters = [pi.Parameter("k1", 0.5, bounds=(0, upper)), pi.Parameter("k2", log=True)]
    spec = series_problem(parameters=parameters)._spec
    estimator, objective = Estimator(spec), Objective.of(spec)
    state = estimator.route.linearise(spec.parameters.start, estimator.tolerance(objective))
    point = levenberg_marquardt(estimator.point(objective, np.arange(2), state), 1e-8, 50).point
    solution, values, _ = EstimationNlp(point).solve({})
    assert (solution.succeeded, solution.iterations) == (True, 0)
    assert np.array_equal(values, point.values)

    # IPOPT's own verdict counts, even if the least-squares model is mistaken.
    monkeypatch.setattr(LinearModel, "step", lambda *_: Step(point.x, 0.0, 0.0, 0.0))
    solution, values, _ = EstimationNlp(point.moved(point.x - 0.002)).solve({})
    assert solution.iterations > 0
    assert values == pytest.approx(point.values, rel=1e-4)
