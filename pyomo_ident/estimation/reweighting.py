"""Estimating with weights that depend on the fit, by minimising again until they settle."""

from dataclasses import replace

import numpy as np

from pyomo_ident.estimation.covariance import Covariance
from pyomo_ident.estimation.estimator import Effort, Estimator, Minimum
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.transcription.system import State

_MOST_PASSES = 100
_SETTLED = 1e-8


def minimise_reweighted(
    estimator: Estimator,
    objective: Objective,
    start: np.ndarray,
    free: np.ndarray,
    near: State | None = None,
    effort: Effort = Effort(),  # noqa: B008
) -> Minimum:
    """As `Estimator.minimise`, but with the noise estimated where the weights depend on it."""
    minimum = estimator.minimise(objective, start, free, near, effort)
    for _ in range(_MOST_PASSES):
        better = _reweighted(minimum)
        if better is None or not minimum.converged:
            return minimum
        warm = replace(effort, method="warm")
        again = estimator.minimise(better, minimum.values, free, minimum.state, warm)
        minimum = replace(
            again, solver=minimum.solver, iterations=minimum.iterations + again.iterations
        )
    return replace(minimum, converged=False).noting("The estimate of the noise did not settle.")


def _reweighted(minimum: Minimum) -> Objective | None:
    """Return the objective with the weights that this fit suggests, or None if it has them."""
    objective = minimum.point.objective
    if not (len(objective.prior_rows) and objective.unweighted.all()):
        return None
    weight = float(np.sqrt(Covariance.at(minimum.point).variance))
    if not weight > 0 or abs(weight / objective.prior_weight - 1) < _SETTLED:
        return None
    return replace(objective, prior_weight=weight)
