"""A first descent in which the parameters of single experiments are eliminated, as inputs are.

With one value for each of n experiments, a step on the dense Jacobian costs O(n^3), and one with
those values eliminated O(n^2). The descent that follows starts at the minimum, and confirms it.
"""

from contextlib import suppress

import numpy as np

from ident_solvers.block_least_squares import Blocks
from ident_solvers.deadline import OutOfTime
from ident_solvers.least_squares import levenberg_marquardt
from pyomo_ident.errors import SolveError
from pyomo_ident.estimation.inputs.lifting import LocalUnknowns
from pyomo_ident.estimation.inputs.state import Elimination
from pyomo_ident.estimation.model_solver import ModelSolver
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.transcription.system import State

_FEWEST = 150  # With fewer values, dense steps cost less than the further solves of the model.
# So near the minimum that the dense descent has hardly a step left to take.
_GAIN, _MOST_STEPS = 1e-12, 30
_LEAST_FACTOR = 1e-6  # A parameter that has a logarithm must not reach zero.


def own_values(
    model_solver: ModelSolver, start: np.ndarray, free: np.ndarray
) -> LocalUnknowns | None:
    """Return the free values of single experiments, if there are enough of them to eliminate."""
    space, cells = model_solver.space, model_solver.measurements
    if len(free) < _FEWEST:
        return None
    eligible = np.isin(range(len(start)), free) & ~space.prior_rows.any(axis=0)
    distinct = np.array([len(np.unique(slots)) == len(slots) for slots in space.slots.T])
    columns = np.flatnonzero(distinct & eligible[space.slots].all(axis=0))
    positions = space.slots[:, columns]
    if positions.size < _FEWEST or len(positions) == 1:
        return None
    lower = np.maximum(space.lower, np.where(space.log, _LEAST_FACTOR * start, -np.inf))
    return LocalUnknowns(
        tuple(str(space.addresses[column]) for column in columns),
        len(start),
        Blocks(cells.experiment_of_row[cells.rows], len(positions)),
        columns,
        positions,
        start[positions],
        lower[positions],
        space.upper[positions],
        np.zeros(positions.shape, dtype=bool),
        np.where(start, np.abs(start), 1.0)[positions],
    )


def descended(
    model_solver: ModelSolver, objective: Objective, start: np.ndarray, free: np.ndarray
) -> State | None:
    """Return the model near a minimum, or None if elimination would not pay or does not work."""
    if (own := own_values(model_solver, start, free)) is None:
        return None
    with suppress(SolveError, OutOfTime):
        state = Elimination(model_solver.route, own, objective).applied(
            model_solver.solve(objective, start)
        )
        point = model_solver.point(objective, np.setdiff1d(free, own.positions), state)  # type: ignore[arg-type]
        if np.isfinite(point.total) and point.is_smooth():
            descent = levenberg_marquardt(point, _GAIN, _MOST_STEPS)
            if descent.iterations < _MOST_STEPS:
                return descent.point.state.lifted  # type: ignore[attr-defined, no-any-return]
    return None
