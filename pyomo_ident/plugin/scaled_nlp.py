"""IPOPT on a program: scaled on the way in, and unscaled on the way out."""

from dataclasses import replace

import numpy as np

from ident_solvers.ipopt import InvalidOptionError, NlpSolution, Options, solve_nlp
from ident_solvers.mapped import Pattern
from pyomo_ident.errors import OptionError
from pyomo_ident.plugin.program import Program, Scales

_SATISFIED = 1e-8  # A constraint that is off by less is only rounded.
# With IPOPT's 1e-6, MUMPS miscounts the inertia of a badly scaled model. IPOPT then regularises
# steps that need none, takes their shortness for convergence, and lowers its barrier too soon.
_PIVOTING: Options = {"mumps_pivtol": 1e-2}


def solve_program(
    program: Program,
    values: np.ndarray,
    start: np.ndarray,
    scales: Scales,
    options: Options,
    duals: tuple[np.ndarray, np.ndarray] | None = None,
) -> NlpSolution:
    """Solve at the parameter `values`. `duals`, of the constraints and bounds, start it warm."""
    nlp = _ScaledNlp(program, values, scales)
    rows, (lower, upper) = program.functions(np.append(values, start)), program.constraint_bounds
    within = (rows[1:] >= lower - _SATISFIED) & (rows[1:] <= upper + _SATISFIED)
    crossed = (lower > upper).any() or np.greater(*program.bounds).any()
    impossible = crossed or not np.delete(within, nlp.kept).all()
    multipliers = np.zeros(len(lower))
    if impossible or not len(start):
        status = "Infeasible_Problem_Detected" if impossible else "Solve_Succeeded"
        return NlpSolution(start, rows[0], multipliers, np.zeros(len(start)), status, 0)

    of_rows, of_bounds = (
        scales.rows[0] / scales.rows[1:][nlp.kept],
        scales.rows[0] / scales.variables,
    )
    warm = () if duals is None else (duals[0][nlp.kept] * of_rows, duals[1] * of_bounds)
    try:
        found = solve_nlp(nlp, start * scales.variables, {**_PIVOTING, **options}, *warm)
    except InvalidOptionError as error:
        raise OptionError(f"Check the solver's options: {error}.") from None
    multipliers[nlp.kept] = found.multipliers / of_rows
    return replace(
        found,
        x=found.x / scales.variables,
        objective=found.objective / scales.rows[0],
        multipliers=multipliers,
        bound_multipliers=found.bound_multipliers / of_bounds,
    )


class _ScaledNlp:
    """Implements `Nlp`. Only the constraints that have a variable are `kept`."""

    def __init__(self, program: Program, values: np.ndarray, scales: Scales) -> None:
        self._functions, self._values, self._scales = program.functions, values, scales
        rows, columns = program.functions.jacobian_indices
        columns = columns - len(values)
        self._rows = np.unique(rows[(rows > 0) & (columns >= 0)])
        self.kept = self._rows - 1
        place = np.full(len(scales.rows), -1)
        place[self._rows] = np.arange(len(self._rows))
        self._gradient = Pattern(np.where(rows == 0, 0, -1), columns)
        self._jacobian = Pattern(place[rows], columns)
        self._hessian = Pattern(*(i - len(values) for i in program.functions.hessian_indices))
        self._row_scale = scales.rows[self._rows]
        (lower, upper), (low, high) = program.bounds, program.constraint_bounds
        self.bounds = lower * scales.variables, upper * scales.variables
        self.constraint_bounds = low[self.kept] * self._row_scale, high[self.kept] * self._row_scale
        self._latest: dict[str, tuple[bytes, np.ndarray]] = {}

    def _unscaled(self, x: np.ndarray) -> np.ndarray:
        return np.append(self._values, x / self._scales.variables)

    def _evaluated(self, method: str, x: np.ndarray) -> np.ndarray:
        """Evaluate once for both the objective and the constraints."""
        key = x.tobytes()
        if method not in self._latest or self._latest[method][0] != key:
            self._latest[method] = key, getattr(self._functions, method)(self._unscaled(x))
        return self._latest[method][1]

    def objective(self, x: np.ndarray) -> float:
        return float(self._evaluated("__call__", x)[0] * self._scales.rows[0])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        gradient = np.zeros(len(x))
        entries = self._evaluated("jacobian_entries", x)
        gradient[self._gradient.columns] = self._gradient.sum(entries)
        return gradient * self._scales.rows[0] / self._scales.variables

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._evaluated("__call__", x)[self._rows] * self._row_scale

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._jacobian.rows, self._jacobian.columns

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        pattern = self._jacobian
        scale = self._row_scale[pattern.rows] / self._scales.variables[pattern.columns]
        return pattern.sum(self._evaluated("jacobian_entries", x)) * scale

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian.rows, self._hessian.columns

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, weight: float) -> np.ndarray:
        weights, pattern = np.zeros(len(self._scales.rows)), self._hessian
        weights[0], weights[self._rows] = weight, multipliers
        entries = self._functions.hessian_entries(self._unscaled(x), weights * self._scales.rows)
        scale = self._scales.variables[pattern.rows] * self._scales.variables[pattern.columns]
        return pattern.sum(entries) / scale
