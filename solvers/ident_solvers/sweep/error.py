"""The error of an element that has been solved.

The estimate is that of Hairer and Wanner (Solving Ordinary Differential Equations II, IV.8): the
polynomial's defect at the element's beginning, filtered here by the stage matrix itself.

That sees only the stages. A substrate with a small saturation constant falls at a steady rate, and
a polynomial can carry it through zero and past the pole of S / (K + S) between two of them. So the
defect is also taken wherever a denominator, or a variable in one, changes its sign.
"""

from math import inf

from ident_solvers.sweep.element import (
    allow_for_round_off,
    defect_at,
    interpolate,
    set_weights,
    time_at,
    weighted_norm,
)
from ident_solvers.sweep.sparse_lu import solve
from ident_solvers.sweep.structures import Workspace

_DEFECT_WEIGHT = 0.27  # Hairer and Wanner's, for three stages.
_BISECTIONS = 30  # More would come so near a removable singularity that round-off shows.
_DIFFERENCE = 1e-4  # Of the element's length, for the polynomial's slope between its stages.


def element_error(w: Workspace, length: float) -> float:
    """Estimate the error of the element that was just solved, in units of the tolerance."""
    e = w.equations
    for k in range(e.points + 1):
        w.node_times[k] = time_at(w, w.offset + e.abscissae[k] * length)
    e.dynamics(1, w.start, w.node_times, w.shared, w.slopes)
    for i in range(e.size):
        defect = defect_at(w, 0, i, length * w.slopes[i]) if i < e.state_count else 0.0
        w.slopes[i] = defect if abs(defect) < inf else 0.0  # A formula may not hold at the start.
    set_weights(w, w.trajectories.tolerances[w.trajectory])
    error, count = _filtered(w, length), e.watched_count
    if count:
        e.watched(e.points + 1, w.known, w.node_times, w.shared, w.watched)
    for j in range(count):
        for k in range(e.points):
            if error <= 1e3 and w.watched[k * count + j] * w.watched[(k + 1) * count + j] < 0:
                _defect_at_zero(w, length, j, k)
                error = max(error, _filtered(w, length))
                break
    return error


def _filtered(w: Workspace, length: float) -> float:
    """Return the size of what the defect in `w.slopes` does to the stages."""
    for k in range(w.equations.points):
        for i in range(w.equations.size):
            w.residual[k * w.equations.size + i] = _DEFECT_WEIGHT * w.slopes[i]
    solve(w.lu, w.residual, w.step)
    error = weighted_norm(w, w.step)
    if error > 1:
        allow_for_round_off(w, length)
        error = weighted_norm(w, w.step)
    return error


def _defect_at_zero(w: Workspace, length: float, j: int, k: int) -> None:
    """Put in `w.slopes` the defect where quantity j vanishes, after abscissa k."""
    e, n, point = w.equations, w.equations.size, w.samples
    low, high, found = (
        e.abscissae[k],
        e.abscissae[k + 1],
        w.watched[(e.points + 1) * e.watched_count :],
    )
    for _ in range(_BISECTIONS):
        share = low + 0.499 * (high - low)  # Not the middle, where a symmetric zero lies exactly.
        interpolate(w, share, point)
        w.sample_times[0] = time_at(w, w.offset + share * length)
        e.watched(1, point, w.sample_times, w.shared, found)
        if (found[j] > 0) == (w.watched[k * e.watched_count + j] > 0):
            low = share
        else:
            high = share
    e.dynamics(1, point, w.sample_times, w.shared, w.slopes)
    interpolate(w, share - _DIFFERENCE, point)
    interpolate(w, share + _DIFFERENCE, point[n:])
    for i in range(e.state_count):
        w.slopes[i] = length * w.slopes[i] - (point[n + i] - point[i]) / (2 * _DIFFERENCE)
