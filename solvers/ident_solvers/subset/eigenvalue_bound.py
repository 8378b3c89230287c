"""Decide whether a node of the search can hold a subset whose least eigenvalue exceeds t.

It can only if H = S'S - t I is positive definite on the chosen columns. Let M be the Schur
complement of H on the free ones, of which r are wanted. A column with M_jj <= 0 is of no use. By
interlacing, M needs r positive eigenvalues. If it has just r, a column with inv(M)_jj > 0 cannot
be left out, since that would take one away.
"""

import numpy as np

from ident_solvers.subset.arrays import Floats, Indices
from ident_solvers.subset.factors import (
    LARGEST,
    ROUNDING,
    Branching,
    diagonal_of,
    eliminate,
    gram,
    inverse_cholesky,
    inverse_triangle,
    joined,
    log_pivots,
    pick,
    places,
    row_squares,
    scaled,
)


def branch_eigenvalue(
    unit: Floats,
    log_squares: Floats,
    singular: float,
    size: int,
    chosen: Indices,
    free: Indices,
    warm: Floats,
    cutoff: float,
) -> Branching:
    """Test a node for log t = `cutoff`, fix the columns that this decides, and pick a branch."""
    closed = chosen, free, warm, -np.inf, -np.inf
    shifts = np.exp(np.minimum(cutoff - log_squares, 1.0))
    triangle, along, across = eliminate(unit, chosen, free)
    if log_pivots(triangle, singular) == -np.inf:
        return closed
    if len(chosen):
        inverse = scaled(inverse_triangle(triangle), np.sqrt(pick(shifts, chosen)))
        factor, regular = inverse_cholesky(-gram(inverse, -np.ones(len(chosen))))
        if not regular:
            return closed
        along = along @ (inverse.T @ factor)
    # Now M = across across' - along along' - diag(shifts).
    squares, shifts = row_squares(across), pick(shifts, free)
    alive = places(squares > np.maximum(row_squares(along) + shifts, singular**2))
    wanted = size - len(chosen)
    if len(alive) < wanted:
        return closed
    free, squares, shifts = pick(free, alive), pick(squares, alive), pick(shifts, alive)
    priority = np.log(squares) + pick(log_squares, free)
    if wanted > 1 and len(free) <= LARGEST:
        scale, margin = 1 / np.sqrt(squares), np.ones(len(free)) * (4 * len(free) * ROUNDING)
        schur = gram(scaled(pick(across, alive), scale), margin)
        schur = schur - gram(scaled(pick(along, alive), scale), shifts / squares)
        spare, diagonal, priority = _inertia(schur, wanted)
        needed = places(diagonal > 0)
        if spare < 0 or (spare == 0 and len(needed) > wanted):
            return closed
        if spare == 0 and len(needed):
            rest = pick(free, places(diagonal <= 0))
            return joined(chosen, pick(free, needed)), rest, warm, np.inf, np.nan
    at = np.argmax(priority)
    free[0], free[at] = free[at], free[0]
    return chosen, free, warm, np.inf, np.inf


def _inertia(schur: Floats, wanted: int) -> tuple[int, Floats, Floats]:
    """Return how many positive eigenvalues M can spare, diag(inv(M)), and branching priorities.

    A good column to branch on carries the weakest positive eigenvalues, so that leaving it out
    loses one, and overlaps many others, so that taking it in rules them out.
    """
    values, vectors = np.linalg.eigh(schur)
    positive = len(places(values > 0))
    weights = 1 / np.maximum(np.abs(values), ROUNDING**2)
    shares = vectors * vectors
    above, below = shares @ (weights * (values > 0)), shares @ (weights * (values <= 0))
    scale = 1 / np.sqrt(np.maximum(diagonal_of(schur), ROUNDING))
    cosines = scaled(scaled(schur, scale).T.copy(), scale)
    overlap = row_squares(np.minimum(np.abs(cosines), 1.0))
    return positive - wanted, above - below, above * overlap
