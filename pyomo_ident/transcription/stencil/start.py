"""The states at the start of each experiment, and the quantities that are constant in it."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ident_solvers.mapped import Kernel, column_range
from pyomo_ident.transcription.formula import Formula, Symbol
from pyomo_ident.transcription.solving import solve_many, solve_patiently
from pyomo_ident.transcription.square_model import Assembly, Copies, SquareModel, assemble
from pyomo_ident.transcription.stencil.elimination import eliminate
from pyomo_ident.transcription.stencil.symbols import column
from pyomo_ident.transcription.system import State


def explicit_start(
    equations: Sequence[Formula],
    unknowns: Sequence[Symbol],
    parameter_count: int,
    inputs: Sequence[Symbol],
) -> Kernel | None:
    """Return the unknowns as a kernel in (parameters, inputs), if the equations give them so."""
    parameters = [Symbol("parameter", number) for number in range(parameter_count)]
    vectors = [ca.SX.sym("start", len(group)) for group in (unknowns, parameters, inputs)]
    members = dict(
        zip([*unknowns, *parameters, *inputs], ca.vertsplit(column(vectors)), strict=True)
    )
    reduced = eliminate(
        column([formula.evaluated(members.__getitem__) for formula in equations]), vectors[0]
    )
    return None if len(reduced.kept) else Kernel(vectors[1], vectors[2], reduced.unknowns)


class Start:
    """Solves the initial equations of every experiment: by their formulas, or else by Newton."""

    def __init__(
        self,
        square_model: SquareModel,
        formulas: Kernel | None,
        slots: np.ndarray,
        inputs: np.ndarray,
        parameter_count: int,
    ) -> None:
        self._copies, self._formulas = Copies(square_model, slots, inputs), formulas
        self._parameter_count = parameter_count

    @cached_property
    def assembly(self) -> Assembly:
        return self.in_columns(self._copies.slots)

    def in_columns(self, slots: np.ndarray) -> Assembly:
        """Return the equations with each experiment's parameters at these places of v."""
        return assemble([self._copies._replace(slots=slots)], self._parameter_count)

    def unknowns(self, population: np.ndarray) -> np.ndarray:
        """Return a row for each experiment of each member, with NaN where there is no solution."""
        square_model, slots, inputs = self._copies
        count = len(population) * len(slots)
        if self._formulas is not None:
            own = population[:, slots].reshape(count, slots.shape[1])
            return self._formulas.value(own, np.tile(inputs, (len(population), 1)))
        if len(population) == 1:
            found, solved = solve_patiently(self.assembly, population[0])
            return np.where(solved, found, np.nan).reshape(count, square_model.size)
        guesses = np.array([self.assembly.first_guess(values) for values in population])
        return solve_many(self.assembly, population, guesses).reshape(count, square_model.size)

    def multipliers(
        self, values: np.ndarray, unknowns: np.ndarray, gradients: np.ndarray
    ) -> np.ndarray:
        """Return the equations' multipliers, for a function with these gradients in `unknowns`."""
        state = State(self.assembly.system, values, unknowns.ravel(), self._copies.slots)
        return -state.factors.solve_transposed(gradients.ravel())

    def derivatives(self, values: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Return those of `unknowns` in each experiment's own parameters."""
        _, slots, inputs = self._copies
        shape = (*unknowns.shape, slots.shape[1])
        if self._formulas is not None:
            total, jacobian = np.zeros(shape), self._formulas.jacobian
            total[:, jacobian.rows, jacobian.columns] = jacobian(values[slots], inputs)
            return total
        state = State(self.assembly.system, values, unknowns.ravel(), slots)
        origin = np.zeros((len(values), slots.shape[1]))
        origin[slots, np.arange(slots.shape[1])] = 1.0
        return -state.factors.solve(column_range(state.jacobian, 0, len(values)) @ origin).reshape(
            shape
        )
