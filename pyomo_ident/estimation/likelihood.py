"""The likelihood of a fit, with the noise at its most likely size where that is unknown."""

import numpy as np

from pyomo_ident.estimation.point import Point

_RESOLUTION = 1e-6  # Fits closer than this share of the data's size are all exact.


def log_likelihood(point: Point, resolution: float = 0.0) -> float:
    """Return the log of the density of the measurements, in their own units."""
    objective = point.objective
    unweighted = objective.unweighted
    squares = point.residuals[: len(unweighted)] ** 2
    total = squares[~unweighted].sum() + len(squares) * np.log(2 * np.pi)
    total -= 2 * np.log(objective.whitening.diagonal()).sum()
    if unweighted.any():
        least = resolution**2 * np.mean(objective.observed[unweighted] ** 2)
        variance = max(squares[unweighted].mean(), least, np.finfo(float).tiny)
        total += unweighted.sum() * (1 + np.log(variance))
    return float(-total / 2)


def deviance(point: Point) -> float:
    """Return -2 log(likelihood x prior), up to a constant."""
    objective = point.objective
    priors = objective.prior_rows @ point.values - objective.prior_targets
    return float(priors @ priors - 2 * log_likelihood(point, _RESOLUTION))
