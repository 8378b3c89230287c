"""Estimate parameters by weighted least squares."""

from typing import Any

from pyomo_ident.errors import require_choice
from pyomo_ident.estimation.estimator import Effort, Estimator
from pyomo_ident.estimation.fit import Fit, fit_from
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.estimation.reweighting import minimise_reweighted
from pyomo_ident.problem.parameters import Values
from pyomo_ident.problem.problem import Problem, specification


def estimate(
    problem: Problem,
    subset: Any = None,
    method: str = "ipopt",
    *,
    start: Values | None = None,
) -> Fit:
    """Minimise sum(((y - measured) / sigma)^2) + sum(((p - mean) / sd)^2) within the bounds.

    Parameters
    ----------
    subset
        The parameters to estimate, by name or component; by default all. The others stay at
        their starts.
    method
        "ipopt" solves for the parameters and the collocated states together, and falls back on
        "lm" if that fails. "lm" is Levenberg-Marquardt over the integrator.
    start
        Values by name that replace the problem's starts, such as an earlier fit's `values`.

    Raises
    ------
    SolveError
        If the model could not be solved at the start or anywhere near. A fit that merely fails to
        converge is returned, and says so.
    """
    spec = specification(problem)
    require_choice("method", method, ("ipopt", "lm"))
    free, values = spec.parameters.positions(subset), spec.parameters.vector(start)
    spec.parameters.require_within_bounds(values)
    estimator = Estimator(spec)
    minimum = minimise_reweighted(
        estimator, Objective.of(spec), values, free, effort=Effort(method)
    )
    return fit_from(problem, estimator, minimum)
