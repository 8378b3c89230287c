"""Decide whether a node of the search can hold a subset whose least eigenvalue exceeds t."""

import numpy as np

from ident_solvers.subset.determinant_bound import Branching
from ident_solvers.subset.factors import (
    ROUNDING,
    eliminate,
    inverse_cholesky,
    inverse_triangle,
    row_squares,
)
from ident_solvers.subset.problem import SINGULAR, Floats, Indices


def branch_eigenvalue(
    unit: Floats,
    log_squares: Floats,
    size: int,
    chosen: Indices,
    free: Indices,
    warm: Floats,
    cutoff: float,
) -> Branching:
    """Test a node, fix the columns that the tests decide, and pick the one to branch on."""
    shifts = np.exp(np.minimum(cutoff - log_squares, 1.0))
    triangle, along, across = eliminate(unit, chosen, free)
    if (np.abs(np.diag(triangle)) <= SINGULAR).any():
        return chosen, free, warm, -np.inf, -np.inf
    if len(chosen):
        inverse = inverse_triangle(triangle) * np.sqrt(shifts[chosen]).reshape(-1, 1)
        factor, regular = inverse_cholesky(np.eye(len(chosen)) - inverse @ inverse.T)
        if not regular:
            return chosen, free, warm, -np.inf, -np.inf
        along = along @ (inverse.T @ factor)
    squares = row_squares(across)
    losses = row_squares(along) + shifts[free]
    alive = np.flatnonzero(squares > np.maximum(losses, SINGULAR**2))
    wanted = size - len(chosen)
    if len(alive) < wanted:
        return chosen, free, warm, -np.inf, -np.inf
    free, across, along, squares, losses = (
        free[alive],
        across[alive],
        along[alive],
        squares[alive],
        losses[alive],
    )
    count = len(free)
    scale = 1 / np.sqrt(squares)
    schur = (across @ across.T - along @ along.T - np.diag(shifts[free])) * np.outer(scale, scale)
    schur += 4 * count * ROUNDING * np.eye(count)
    values, vectors = np.linalg.eigh(schur)
    spare = (values > 0).sum() - wanted
    if spare < 0:
        return chosen, free, warm, -np.inf, -np.inf
    if spare == 0:
        needed = vectors**2 @ (1 / values) > 0
        if needed.sum() > wanted:
            return chosen, free, warm, -np.inf, -np.inf
        if needed.any():
            return np.concatenate((chosen, free[needed])), free[~needed], warm, np.inf, np.nan
    priority = vectors[:, values > 0] ** 2 @ (1 / values[values > 0])
    at = np.argmax(priority)
    free[0], free[at] = free[at], free[0]
    return chosen, free, warm, np.inf, np.inf
