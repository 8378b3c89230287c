"""Each tool's way from a case to its estimates. A tool returns the parameters' values."""

import time
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from cases import Case
from peers import parmest_estimator
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve, least_squares

import pyomo_ident as pi

TOLERANCES = {"rtol": 1e-8, "atol": 1e-10}


def ours(case: Case, method: str = "ipopt") -> np.ndarray:
    """The standard errors are always included."""
    return _values(pi.estimate(case.problem(), method=method))


def ours_from_parmest(experiments: list[Any]) -> np.ndarray:
    return _values(pi.estimate(pi.Problem.from_parmest(experiments)))


def _values(fit: pi.Fit) -> np.ndarray:
    assert fit.converged, fit.summary()
    return fit.values.to_numpy()


def parmest(
    case: Case, experiments: list[Any] | None = None, covariance: bool = False
) -> np.ndarray:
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


def scipy(case: Case) -> np.ndarray:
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


class Settings(NamedTuple):
    """How CVODES is run. Its absolute tolerance is a hundredth of the relative one."""

    stiff: bool
    tolerance: float

    def __str__(self) -> str:
        return f"{'BDF' if self.stiff else 'Adams'}, {self.tolerance:.0e}"


SETTINGS = [
    Settings(stiff, tolerance) for tolerance in (1e-4, 1e-6, 1e-8) for stiff in (True, False)
]


class Cvodes:
    """`least_squares` over CVODES with forward sensitivities, mapped over the experiments.

    At steady state, CasADi's Newton solver takes the integrator's place.
    """

    def __init__(self, case: Case, settings: Settings) -> None:
        self._case, first = case, case.runs[0]
        sizes = len(first.start), len(case.start), len(first.inputs), 1
        x, p, u, t = (ca.SX.sym("symbol", size) for size in sizes)
        slopes = ca.vertcat(*case.slopes(t, *map(ca.vertsplit, (x, p * case.start, u))))
        factors, inputs, start = (ca.MX.sym("argument", each.numel()) for each in (p, u, x))
        if case.steady:
            equations = ca.Function("balances", [x, ca.vertcat(p, u)], [slopes])
            states = ca.rootfinder("steady", "newton", equations)(
                start, ca.vertcat(factors, inputs)
            )
        else:
            dae = {"t": t, "x": x, "p": ca.vertcat(p, u), "ode": slopes}
            options = {
                "reltol": settings.tolerance,
                "abstol": settings.tolerance / 100,
                "linear_multistep_method": "bdf" if settings.stiff else "adams",
                "nonlinear_solver_iteration": "newton" if settings.stiff else "functional",
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            integrator = ca.integrator("model", "cvodes", dae, 0, first.times, options)
            states = integrator(x0=start, p=ca.vertcat(factors, inputs))["xf"]
        outputs = ca.vec(ca.sparsify(ca.DM(case.readout)) @ states)
        slope = ca.jtimes(outputs, factors, ca.MX(np.eye(len(case.start))))
        self._functions = [
            ca.Function("run", [factors, inputs, start], [result]).map(len(case.runs))
            for result in (outputs, ca.densify(slope).T)
        ]
        self._conditions = [
            np.array([getattr(run, name) for run in case.runs]).T for name in ("inputs", "start")
        ]

    def fit(self, start: np.ndarray | None = None, seconds: float = np.inf) -> np.ndarray:
        """Return the estimates, or NaN if it fails or takes longer. A `start` is fitted in logs."""
        case, (known, observed, sigma) = self._case, _measurements(self._case)
        deadline, logs = time.process_time() + seconds, start is not None

        def evaluated(number: int, point: np.ndarray) -> np.ndarray:
            if time.process_time() > deadline:
                raise TimeoutError
            with redirect_stderr(StringIO()), redirect_stdout(StringIO()):
                found = self._functions[number](np.exp(point) if logs else point, *self._conditions)
            return found.full()

        def residuals(point: np.ndarray) -> np.ndarray:
            try:
                return (evaluated(0, point).ravel("F")[known] - observed) / sigma
            except RuntimeError:  # least_squares then shortens its step.
                return np.full(len(observed), np.nan)

        def jacobian(point: np.ndarray) -> np.ndarray:
            return evaluated(1, point).T[known] / sigma[:, None] * (np.exp(point) if logs else 1)

        try:
            if start is None:
                return _fitted(case, residuals, jac=jacobian, x_scale="jac")
            first, *bounds = (np.log(each / case.start) for each in (start, *case.bounds))
            return case.start * np.exp(least_squares(residuals, first, jacobian, bounds).x)
        except (TimeoutError, RuntimeError, ValueError):
            return np.full(len(case.start), np.nan)
