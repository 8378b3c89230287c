"""Whether a subset keeps rules that have variables of their own.

A mixed-integer solver lets a whole number be off by its tolerance, and times a big M that breaks a
rule outright. So its answer only counts once the whole numbers are rounded, substituted, and the
rest is solved again. Where that fails, the search branches on one of them.
"""

import numpy as np

from ident_solvers.subset.arrays import TOLERANCE, Floats, Indices, Mask
from ident_solvers.subset.rules import Rules


def can_be_kept(rules: Rules, subset: Indices) -> bool:
    """Say whether some values of the further variables satisfy the rules with this subset."""
    count = rules.matrix.shape[1] - len(rules.extra_bounds)
    matrix, whole = rules.matrix[:, count:], rules.extra_integer
    limits = rules.limits - rules.matrix[:, subset].sum(axis=1)
    pending = [rules.extra_bounds]
    while pending:
        bounds = pending.pop()
        if (point := _solution(matrix, limits, bounds, whole)) is None:
            continue
        rounded = np.where(whole[:, None], point.round()[:, None], bounds)
        if _solution(matrix, limits, rounded, whole) is not None:
            return True
        if len(open_ := np.flatnonzero(whole & (bounds[:, 0] < bounds[:, 1]))):
            weights = np.abs(matrix).max(axis=0) * (np.abs(point - point.round()) + TOLERANCE)
            pending += _branches(bounds, chosen := open_[np.argmax(weights[open_])], point[chosen])
    return False


def _branches(bounds: Floats, variable: int, value: float) -> list[Floats]:
    """Put a variable below, at and above the nearest whole number."""
    (lower, upper), nearest, branches = bounds[variable], round(value), []
    for ends in (lower, nearest - 1), (nearest + 1, upper), (nearest, nearest):
        if ends[0] <= ends[1]:
            branches.append(bounds.copy())
            branches[-1][variable] = ends
    return branches


def _solution(matrix: Floats, limits: Floats, bounds: Floats, whole: Mask) -> Floats | None:
    """Solve with the fixed variables substituted, and each row scaled by what is left in it."""
    from scipy.optimize import milp

    fixed = bounds[:, 0] == bounds[:, 1]
    point = np.where(fixed, bounds[:, 0], 0.0)
    rest = limits - matrix @ point
    scales = np.abs(matrix[:, ~fixed]).max(axis=1, initial=0.0)
    if (rest[scales == 0] < 0).any():
        return None
    if not fixed.all():
        used = scales > 0
        rows = matrix[np.ix_(used, ~fixed)] / scales[used, None], -np.inf, rest[used] / scales[used]
        ends = tuple(bounds[~fixed].T)
        found = milp(point[~fixed], integrality=whole[~fixed], bounds=ends, constraints=rows)
        if found.x is None:
            return None
        point[~fixed] = found.x
    return point
