"""Bound log det over a node of the search, by Hadamard's inequality in a fitted metric.

Let C be the Schur complement on the free columns, with rows c_j, and let r of them be wanted.
det C[T, T] is the determinant of the matrix with rows c_j for j in T and e_j otherwise. So for
any regular W::

    log det C[T, T] <= sum(log |c_j W|, j in T) + sum(log |e_j W|, j not in T) - log det W

The right side is linear in the choice of T: sorting maximises it, and says what forcing any one
column in or out would cost. This is the dual of the linx relaxation with a scale for every row.
It is the same for the complementary problem on inv(C), and it holds for every W, so a rough or
badly rounded W only weakens it.
"""

import numpy as np

from ident_solvers.subset.factors import ROUNDING, eliminate, inverse_cholesky, row_squares
from ident_solvers.subset.problem import SINGULAR, Floats, Indices

Branching = tuple[Indices, Indices, Floats, float, float]
"""The node after fixing (chosen, free, warm start), and its bounds with and without free[0]."""


_STEP, _ITERATIONS, _PATIENCE = 2.0, 10, 5.0


def branch_determinant(
    unit: Floats,
    log_squares: Floats,
    size: int,
    chosen: Indices,
    free: Indices,
    warm: Floats,
    cutoff: float,
) -> Branching:
    """Bound a node, fix the columns that the bound decides, and pick the one to branch on."""
    triangle, _, across = eliminate(unit, chosen, free)
    pivots = np.abs(np.diag(triangle))
    squares = row_squares(across)
    alive = np.flatnonzero(squares > SINGULAR**2)
    wanted = size - len(chosen)
    if len(alive) < wanted or (pivots <= SINGULAR).any():
        return chosen, free, warm, -np.inf, -np.inf
    base = 2 * np.log(pivots).sum() + log_squares[chosen].sum()
    gains = np.log(squares[alive]) + log_squares[free[alive]]
    if len(alive) == wanted:
        return chosen, free[alive], warm, base + gains.sum(), -np.inf

    inside, outside = _forced_bounds(base, gains, wanted)
    useful = inside > cutoff
    if useful.sum() < wanted:
        return chosen, free, warm, -np.inf, -np.inf
    alive, gains, inside, outside = alive[useful], gains[useful], inside[useful], outside[useful]
    free = free[alive]
    priority = gains
    if 1 < wanted < len(free):
        directions = across[alive] / np.sqrt(squares[alive]).reshape(-1, 1)
        state = warm[free]
        _fit_metric(directions @ directions.T, base, gains, wanted, state, cutoff, inside, outside)
        warm = warm.copy()
        warm[free] = state
        share = 1 / (1 + np.exp(-state[:, 0]))
        priority = share
    return _fix(chosen, free, warm, wanted, cutoff, inside, outside, priority)


def _forced_bounds(base: float, gains: Floats, wanted: int) -> tuple[Floats, Floats]:
    """Maximise `base` plus `wanted` of the gains, with each one forced in, and forced out."""
    ordered = np.sort(gains)
    total = base + ordered[-wanted:].sum()
    return (
        total + np.minimum(gains - ordered[-wanted], 0.0),
        total + np.minimum(ordered[-wanted - 1] - gains, 0.0),
    )


def _fit_metric(
    gram: Floats,
    base: float,
    gains: Floats,
    wanted: int,
    state: Floats,
    cutoff: float,
    inside: Floats,
    outside: Floats,
) -> None:
    """Lower `inside` and `outside` in place, by a saddle-point iteration from `state`."""
    count = len(gains)
    identity = np.eye(count)
    gram = gram + count * ROUNDING * identity
    odds, with_squares, without_squares = state[:, 0].copy(), state[:, 1].copy(), state[:, 2].copy()
    odds = np.minimum(np.maximum(odds, -4.0), 4.0)
    previous = np.zeros(count)
    last = np.inf
    for it in range(_ITERATIONS):
        share = 1 / (1 + np.exp(-odds))
        for _ in range(2):
            odds += min(max((wanted - share.sum()) / (share * (1 - share)).sum(), -2.0), 2.0)
            share = 1 / (1 + np.exp(-odds))
        scatter = (gram * (share / with_squares)) @ gram + identity * (
            (1 - share) / without_squares
        )
        metric, regular = inverse_cholesky(scatter)
        if not regular:
            break
        with_squares, without_squares = row_squares(gram @ metric), row_squares(metric)
        scores = gains + np.log(with_squares / without_squares) / 2
        offset = base + np.log(without_squares).sum() / 2 - np.log(np.diag(metric)).sum()
        forced_in, forced_out = _forced_bounds(offset, scores, wanted)
        inside[:] = np.minimum(inside, forced_in)
        outside[:] = np.minimum(outside, forced_out)
        bound = np.maximum(inside, outside).min()
        if bound <= cutoff:
            break
        now = forced_in.max()
        if (
            it > 1
            and _PATIENCE * abs(last - now) < bound - cutoff
            and len(np.flatnonzero(state[:, 0]))
        ):
            break
        last = now
        step = scores - np.sort(scores)[-wanted]
        odds = np.minimum(
            np.maximum(odds + _STEP * np.minimum(np.maximum(step, -1), 1), -10.0), 10.0
        )
    state[:, 0], state[:, 1], state[:, 2] = odds, with_squares, without_squares


def _fix(
    chosen: Indices,
    free: Indices,
    warm: Floats,
    wanted: int,
    cutoff: float,
    inside: Floats,
    outside: Floats,
    priority: Floats,
) -> Branching:
    """Decide the columns that have one useful side, and put the branching column first."""
    bound = np.maximum(inside, outside).min()
    needed = outside <= cutoff
    if bound <= cutoff or needed.sum() > wanted:
        return chosen, free, warm, -np.inf, -np.inf
    undecided = np.flatnonzero((inside > cutoff) & ~needed)
    if needed.any() or len(undecided) == 0:
        return np.concatenate((chosen, free[needed])), free[undecided], warm, bound, np.nan
    at = np.argmax(priority[undecided])
    first = undecided[at]
    undecided[at] = undecided[0]
    undecided[0] = first
    return chosen, free[undecided], warm, min(bound, inside[first]), min(bound, outside[first])
