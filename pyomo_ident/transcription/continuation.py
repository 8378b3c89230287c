"""Following solutions of F(x, s) = 0 from s = 0 to s = 1, for many copies of a model at once.

Each copy has its own step h, and Newton's method corrects from its last solution (natural-parameter
continuation: Allgower and Georg, 1990). A step must stay on its branch. By the mean value theorem
each unknown then moves by between h times its slope before and h times its slope after, across the
kink of a phase change too, while a jump to another steady state moves it by far more.
"""

from collections.abc import Callable

import numpy as np

from ident_solvers import deadline
from ident_solvers.newton import Factorisation
from pyomo_ident.transcription.solving import solve_quickly
from pyomo_ident.transcription.system import System

Homotopy = Callable[[np.ndarray, np.ndarray], tuple[System, np.ndarray]]
"""Given some copies and the s of each, returns their system and its parameter values."""

_SHORTEST = 2.0**-10  # At a fold no step stays on the branch, and one this short may leave it.
_MOST_STEPS = 200
_CORRECTIONS = 15  # A step that needs more iterations is cheaper to halve.
# What a move may exceed its slopes by: a share of them, and of the unknown's own size.
_CURVATURE, _UNNOTICED = 0.25, 0.02


def follow(
    homotopy: Homotopy, starts: np.ndarray, report: Callable[[float], None] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return each copy's last solution and its s, given those at s = 0, one a row."""
    points, reached, steps = starts.copy(), np.zeros(len(starts)), np.ones(len(starts))
    for _ in range(_MOST_STEPS):
        if not len(active := np.flatnonzero((reached < 1) & (steps >= _SHORTEST))):
            break
        deadline.check()
        shares = np.minimum(reached[active] + steps[active], 1.0)
        before, after = homotopy(active, reached[active]), homotopy(active, shares)
        old = points[active]
        new, solved = solve_quickly(*after, old.ravel(), _CORRECTIONS)
        new = np.where(solved, new, old.ravel())
        smooth = _on_branch(before, after, old.ravel(), new).reshape(old.shape).all(axis=1)
        taken = shares - reached[active]
        accepted = solved.reshape(old.shape).all(axis=1) & (smooth | (taken < 2 * _SHORTEST))
        points[active[accepted]] = new.reshape(old.shape)[accepted]
        reached[active[accepted]] = shares[accepted]
        steps[active] = np.where(accepted, np.maximum(2 * taken, _SHORTEST), taken / 2)
        if report is not None:
            report(float(reached.mean()))
    return points, reached


@np.errstate(all="ignore")
def _on_branch(
    before: tuple[System, np.ndarray],
    after: tuple[System, np.ndarray],
    old: np.ndarray,
    new: np.ndarray,
) -> np.ndarray:
    """Return whether each unknown's move is explained by its slopes, or these are unknown."""
    (ahead, least), (back, _) = _first_move(before, after, old), _first_move(after, before, new)
    size = after[0].unknowns.scale(np.maximum(np.abs(old), np.abs(new)))
    slack = _CURVATURE * np.maximum(np.abs(ahead), np.abs(back)) + _UNNOTICED * (size + least)
    low, high = np.minimum(ahead, -back) - slack, np.maximum(ahead, -back) + slack
    return ~((new - old < low) | (new - old > high))


def _first_move(
    here: tuple[System, np.ndarray], there: tuple[System, np.ndarray], point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how a solution `here` moves towards `there` to first order, and the least sizes."""
    system, equations = here[0], here[0].at(here[1])
    jacobian = equations.jacobian(point)
    try:
        factors = Factorisation(jacobian, system.unknowns.scale(point))
    except np.linalg.LinAlgError:
        return np.full((2, len(point)), np.nan)  # type: ignore[return-value]
    change = there[0].at(there[1]).residual(point) - equations.residual(point)
    return -factors.solve(change), factors.least_sizes(point)
