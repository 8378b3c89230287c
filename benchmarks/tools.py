"""Each tool's way from a case to its estimates. A tool returns the parameters' values."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from cases import Case
from peers import parmest_estimator
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve, least_squares

import pyomo_ident as pi

TOLERANCES = {"rtol": 1e-8, "atol": 1e-10}


def ours(case: Case, _: Any) -> np.ndarray:
    """The standard errors are always included."""
    return _values(pi.estimate(case.problem()))


def ours_from_parmest(_: Case, experiments: list[Any]) -> np.ndarray:
    return _values(pi.estimate(pi.Problem.from_parmest(experiments)))


def _values(fit: pi.Fit) -> np.ndarray:
    assert fit.converged, fit.summary()
    return fit.values.to_numpy()


def parmest(case: Case, experiments: list[Any] | None, covariance: bool = False) -> np.ndarray:
    estimator = parmest_estimator(experiments or case.experiments())
    values = estimator.theta_est()[1]
    if covariance:
        estimator.cov_est()
    return np.array([value for _, value in values.items()])


def _fitted(case: Case, residuals: Callable[..., Any], **options: Any) -> np.ndarray:
    """Fit the parameters as multiples of their starts."""
    bounds = tuple(bound / case.start for bound in map(np.asarray, case.bounds))
    return (
        case.start * least_squares(residuals, np.ones(len(case.start)), bounds=bounds, **options).x
    )


def _measurements(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    observed = np.ravel([run.observed for run in case.runs])
    sigma = np.ravel([np.broadcast_to(run.sigma, run.observed.shape) for run in case.runs])
    known = ~np.isnan(observed)
    return known, observed[known], sigma[known]


def scipy(case: Case, _: Any) -> np.ndarray:
    """`least_squares` with differences, over LSODA, or over `fsolve` at steady state."""
    known, observed, sigma = _measurements(case)

    def states(run: Any, p: np.ndarray) -> np.ndarray:
        if case.steady:
            return fsolve(lambda x: case.slopes(0, x, p, run.inputs), run.start, xtol=1e-11)[None]
        span, arguments = (0, run.times[-1]), (p.tolist(), run.inputs)
        return solve_ivp(
            case.slopes, span, run.start, "LSODA", run.times, args=arguments, **TOLERANCES
        ).y.T

    def residuals(factors: np.ndarray) -> np.ndarray:
        predictions = [states(run, case.start * factors) @ case.readout.T for run in case.runs]
        return (np.ravel(predictions)[known] - observed) / sigma

    return _fitted(case, residuals, diff_step=1e-5)


def cvodes(case: Case, _: Any) -> np.ndarray:
    """`least_squares` over CVODES with forward sensitivities, mapped over the experiments.

    At steady state, CasADi's Newton solver takes the integrator's place.
    """
    first, (known, observed, sigma) = case.runs[0], _measurements(case)
    sizes = len(first.start), len(case.start), len(first.inputs), 1
    x, p, u, t = (ca.SX.sym("symbol", size) for size in sizes)
    slopes = ca.vertcat(*case.slopes(t, *map(ca.vertsplit, (x, p * case.start, u))))
    factors, inputs, start = (ca.MX.sym("argument", each.numel()) for each in (p, u, x))
    if case.steady:
        equations = ca.Function("balances", [x, ca.vertcat(p, u)], [slopes])
        states = ca.rootfinder("steady", "newton", equations)(start, ca.vertcat(factors, inputs))
    else:
        dae = {"t": t, "x": x, "p": ca.vertcat(p, u), "ode": slopes}
        options = {
            "reltol": TOLERANCES["rtol"],
            "abstol": TOLERANCES["atol"],
            "max_num_steps": 10**5,
        }
        integrator = ca.integrator("model", "cvodes", dae, 0, first.times, options)
        states = integrator(x0=start, p=ca.vertcat(factors, inputs))["xf"]
    outputs = ca.vec(ca.sparsify(ca.DM(case.readout)) @ states)
    slope = ca.jtimes(outputs, factors, ca.MX(np.eye(len(case.start))))
    functions = [
        ca.Function("run", [factors, inputs, start], [result]).map(len(case.runs))
        for result in (outputs, ca.densify(slope).T)
    ]
    conditions = [
        np.array([getattr(run, name) for run in case.runs]).T for name in ("inputs", "start")
    ]

    def residuals(point: np.ndarray) -> np.ndarray:
        return (functions[0](point, *conditions).full().ravel("F")[known] - observed) / sigma

    def jacobian(point: np.ndarray) -> np.ndarray:
        return functions[1](point, *conditions).full().T[known] / sigma[:, None]

    return _fitted(case, residuals, jac=jacobian)


TOOLS: dict[str, Callable[[Case, Any], np.ndarray]] = {
    "pyomo_ident": ours,
    "parmest": parmest,
    "SciPy": scipy,
    "CVODES": cvodes,
    "parmest, with covariance": lambda case, built: parmest(case, built, True),
    "pyomo_ident, built": ours_from_parmest,
    "parmest, built": parmest,
    "parmest, with covariance, built": lambda case, built: parmest(case, built, True),
}
"""Those that end in "built" get parmest experiments whose models exist already."""
