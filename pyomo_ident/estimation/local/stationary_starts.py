"""Leaving a start at which the gradient says nothing: a saddle at zero, or a plateau."""

import numpy as np

from ident_solvers.least_squares import levenberg_marquardt
from pyomo_ident.collinearity.columns import numerical_rank
from pyomo_ident.estimation.local.point import Point

_FLAT = 1e-3  # Of the residuals: the most that a large step can change them on a plateau.
_STRIDES = (1.0, 2.0, 4.0)  # In the logarithm.


def off_stationary_start(point: Point) -> Point:
    """Return a point nearby from which a descent can begin. Mostly that is the start itself."""
    return _off_plateau(_off_zero(point))


def _off_zero(point: Point) -> Point:
    """Move the parameters that start at zero, as long as that lets the data tell more apart.

    A step of the descent comes first, since it finds their true size. Where two of them multiply
    or are symmetric, the start is a saddle, and only a nudge helps.
    """
    while (point.values[point.free] == 0).any():
        if (rank := numerical_rank(point.jacobian)) == len(point.free):
            break
        moves = (move(point) for move in (_stepped, _nudged))
        freed = (each for each in moves if each and numerical_rank(each.jacobian) > rank)
        if (following := next(freed, None)) is None:
            break
        point = following
    return point


def _stepped(point: Point) -> Point:
    return levenberg_marquardt(point, 0.0, 1).point


def _nudged(point: Point) -> Point | None:
    zero = point.values[point.free] == 0
    # Unequal steps, since a model that is symmetric in two parameters keeps them equal.
    steps = 0.01 * point.sizes * zero * (1 + np.arange(len(zero)) / len(zero))
    nudged = point.moved(point.x + np.where(steps <= point.bounds[1], steps, -steps))
    return nudged if nudged is not None and nudged.is_smooth() else None


def _off_plateau(point: Point) -> Point:
    """Where every output is saturated, try each parameter at a few multiples of its value."""
    if np.linalg.norm(point.jacobian * point.sizes) > _FLAT * np.sqrt(point.total):
        return point
    for stride in _STRIDES:
        steps = stride * np.vstack([np.eye(len(point.x)), -np.eye(len(point.x))])
        targets = np.clip(
            np.where(point.log, point.x + steps, point.x * np.exp(steps)), *point.bounds
        )
        trials = [each for x in targets if (each := point.moved(x)) is not None]
        best = min(trials, key=lambda each: each.total, default=point)
        if best.total < (1 - _FLAT) * point.total and best.is_smooth():
            return best
    return point
