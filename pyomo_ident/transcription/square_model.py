"""A translated model, and its copies for many experiments as one system."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from ident_solvers.mapped import Kernel, SparseFunction, Term
from pyomo_ident.transcription.bounds import Bounds
from pyomo_ident.transcription.formula import Formula, Leaf, Symbol
from pyomo_ident.transcription.kernels import Step, kernel_of
from pyomo_ident.transcription.system import System, Unknowns, require_size


class _Piece(NamedTuple):
    """The formulas of one shape. `inputs` is -1 where a datum is a constant."""

    kernel: Kernel
    columns: np.ndarray
    constants: np.ndarray
    inputs: np.ndarray
    rows: np.ndarray


class Template:
    """Formulas, grouped by shape, as a vector function of one experiment's columns and inputs."""

    def __init__(
        self,
        formulas: Sequence[Formula],
        columns: Mapping[Symbol, int],
        inputs: Mapping[Symbol, int],
    ) -> None:
        self.size = len(formulas)
        shapes: dict[tuple[Step, ...], list[int]] = {}
        for row, formula in enumerate(formulas):
            shapes.setdefault(formula.steps, []).append(row)
        self._pieces = []
        for steps, rows in shapes.items():
            data = [formulas[row].data for row in rows]
            self._pieces.append(
                _Piece(
                    kernel_of(steps),
                    np.array([[columns[s] for s in formulas[row].variables] for row in rows], int),
                    np.array([[0 if isinstance(d, Symbol) else d for d in r] for r in data], float),
                    np.array(
                        [[inputs[d] if isinstance(d, Symbol) else -1 for d in r] for r in data], int
                    ),
                    np.array(rows)[:, None],
                )
            )

    def terms(self, columns: np.ndarray, inputs: np.ndarray, first_row: int) -> list[Term]:
        """Return a copy of the function for each row of `columns` and `inputs`, in order."""
        copies = len(columns)
        padded = np.hstack([inputs, np.zeros((copies, 1))])
        offsets = first_row + self.size * np.arange(copies)[:, None, None]
        terms = []
        for piece in self._pieces:
            count = copies * len(piece.rows)
            terms.append(
                Term(
                    piece.kernel,
                    columns[:, piece.columns].reshape(count, piece.columns.shape[1]),
                    (piece.constants + padded[:, piece.inputs]).reshape(
                        count, piece.inputs.shape[1]
                    ),
                    (piece.rows + offsets).reshape(count, 1),
                )
            )
        return terms

    def expression(self, variables: ca.SX, inputs: ca.SX) -> ca.SX:
        """Return the function in symbols, so that it can be differentiated in its inputs too."""
        rows, symbols, given = {}, variables.nonzeros(), inputs.nonzeros()
        for kernel, columns, constants, places, numbers in self._pieces:
            for own, fixed, read, (row,) in zip(columns, constants, places, numbers, strict=True):
                data = [given[n] if n >= 0 else value for value, n in zip(fixed, read, strict=True)]
                arguments = ca.vertcat(*(symbols[n] for n in own)), ca.vertcat(*data)
                rows[row] = kernel.value.function(*arguments)
        return ca.vertcat(ca.SX(0, 1), *(rows[row] for row in range(self.size)))


class Unknown(NamedTuple):
    """One unknown of a square model. Its `stage` is the element of time that it lies in."""

    symbol: Symbol
    name: str
    guess: Leaf
    bounds: Bounds
    family: int
    time: float = 0.0
    stage: int = 0
    slope_of: int | None = None
    """The family that it is a derivative of."""
    span: float | None = None
    """The length, or its square, that the derivative is taken over. By default the duration."""
    place: tuple[float, ...] = ()
    """Where it lies in the space that we mesh, in shares of each set's length."""


class SquareModel:
    """The square model of one experiment, free of Pyomo. Equation i determines unknown i."""

    def __init__(
        self,
        equations: Sequence[Formula],
        outputs: Sequence[Formula],
        limits: Sequence[Formula],
        unknowns: Sequence[Unknown],
        parameter_count: int,
        inputs: Sequence[Symbol],
    ) -> None:
        columns = {Symbol("parameter", number): number for number in range(parameter_count)}
        columns |= {each.symbol: parameter_count + i for i, each in enumerate(unknowns)}
        numbers = {symbol: number for number, symbol in enumerate(inputs)}
        bounds = [
            formula for each in unknowns for formula in each.bounds.limits(each.symbol, each.name)
        ]
        self.limit_names = [formula.name for formula in (*limits, *bounds)]
        # A bound that follows only the inputs is a number in each copy, and guides the solver.
        sides = [
            (number, sign, formula)
            for number, each in enumerate(unknowns)
            for sign, formula in each.bounds.formulas
            if not formula.variables
        ]
        self._sides = [side[:2] for side in sides]
        self._input_bounds = Template([side[2] for side in sides], columns, numbers)
        self.templates = {
            "equations": Template(equations, columns, numbers),
            "outputs": Template(outputs, columns, numbers),
            "limits": Template([*limits, *bounds], columns, numbers),
            "guess": Template([Formula.of(each.guess, "") for each in unknowns], columns, numbers),
        }
        self.used_inputs = inputs_in([*equations, *outputs, *limits]) if inputs else set()
        self.size, self.names = len(unknowns), [each.name for each in unknowns]
        timed = any(each.stage for each in unknowns)  # Pyomo is slow to name a whole mesh.
        self.equation_names = [] if timed else [formula.name for formula in equations]
        self._lower, self._upper = (
            np.array([each.bounds[:2] for each in unknowns], float).reshape(-1, 2).T
        )
        self.families = np.array([each.family for each in unknowns], int)
        self.times = np.array([each.time for each in unknowns], float)
        self.stages = np.array([each.stage for each in unknowns], int)
        present, duration = set(self.families.tolist()), np.ptp(self.times) if unknowns else 0.0
        states = [each.slope_of if each.slope_of in present else each.family for each in unknowns]
        self.states = np.array(states, int)
        spans = np.array([each.span or duration or np.inf for each in unknowns], float)
        self.rates = (self.states != self.families) / spans
        self.places = np.array([each.place for each in unknowns], float).reshape(
            self.size, -1 if self.size else 0
        )

    def bounds(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper bounds of the unknowns, with a row for each row of inputs."""
        copies, count = len(inputs), len(self._sides)
        lower, upper = np.tile(self._lower, (copies, 1)), np.tile(self._upper, (copies, 1))
        if count:
            terms = self._input_bounds.terms(np.empty((copies, 0), int), inputs, 0)
            values = SparseFunction((copies * count, 1), terms)(np.zeros(1)).reshape(copies, count)
            for (number, sign), column in zip(self._sides, values.T, strict=True):
                side, tighter = (lower, np.fmax) if sign > 0 else (upper, np.fmin)
                side[:, number] = tighter(side[:, number], column)
        return lower, upper


def inputs_in(formulas: Iterable[Formula]) -> set[int]:
    """Return the numbers of the data's inputs that some formulas read, at whatever time."""
    keys: set[Any] = {
        leaf.key for formula in formulas for leaf in formula.data if isinstance(leaf, Symbol)
    }
    parts = (part for key in keys for part in (key if isinstance(key, tuple) else (key,)))
    return {part for part in parts if isinstance(part, int)}


class Copies(NamedTuple):
    """A square model, and for each copy the slots of the parameters and the inputs' values."""

    square_model: SquareModel
    slots: np.ndarray
    inputs: np.ndarray


@dataclass(frozen=True, eq=False)
class Assembly:
    """Copies of square models as one system, with what it takes to find a first solution."""

    system: System
    guess: SparseFunction
    times: np.ndarray
    stages: np.ndarray
    used_inputs: set[int]
    places: np.ndarray
    """A row for each unknown, with its coordinates in the space that we mesh."""
    square_models: list[SquareModel]
    """The square model of each block."""

    @cached_property
    def histories(self) -> np.ndarray:
        """A number for each unknown, shared by those that differ from it in time alone."""
        keys = np.column_stack([self.system.unknowns.groups, self.places])
        return (
            np.unique(keys, axis=0, return_inverse=True)[1].ravel()
            if self.places.size
            else self.system.unknowns.groups
        )

    def first_guess(self, values: np.ndarray) -> np.ndarray:
        return self.guess(np.concatenate([values, np.zeros(len(self.times))]))


def assemble(
    groups: Sequence[Copies], parameter_count: int, pick: sparse.csr_array | None = None
) -> Assembly:
    """Join the copies. Unknowns and outputs run copy by copy, and `pick` combines the outputs."""
    sizes = np.concatenate([np.full(len(group.slots), group.square_model.size) for group in groups])
    require_size(sizes.sum())
    width = parameter_count + int(sizes.sum())
    columns, first = [], parameter_count
    for square_model, slots, _ in groups:
        own = first + np.arange(len(slots) * square_model.size).reshape(
            len(slots), square_model.size
        )
        columns.append(np.hstack([slots, own]))
        first += own.size

    def function(name: str) -> SparseFunction:
        terms, height = [], 0
        for (square_model, slots, inputs), own in zip(groups, columns, strict=True):
            terms += square_model.templates[name].terms(own, inputs, height)
            height += len(slots) * square_model.templates[name].size
        return SparseFunction((height, width), terms)

    def tiled(name: str) -> np.ndarray:
        return np.concatenate(
            [np.tile(getattr(g.square_model, name), len(g.slots)) for g in groups]
        )

    blocks = np.repeat(np.arange(len(sizes)), sizes)
    outputs, rates = function("outputs"), tiled("rates")
    slopes = (tiled("states"), rates) if rates.any() else None
    bounds = [group.square_model.bounds(group.inputs) for group in groups]
    lower, upper = (np.concatenate([each[side].ravel() for each in bounds]) for side in (0, 1))
    system = System(
        function("equations"),
        outputs,
        sparse.eye_array(outputs.shape[0], format="csr") if pick is None else pick,
        function("limits"),
        LimitNames([(group.square_model.limit_names, len(group.slots)) for group in groups]),
        Unknowns(blocks, tiled("families"), lower, upper, slopes=slopes),
    )
    used = set().union(*(group.square_model.used_inputs for group in groups))
    rows = [np.tile(group.square_model.places, (len(group.slots), 1)) for group in groups]
    places = np.vstack([each for each in rows if len(each)] or rows[:1])
    square_models = [group.square_model for group in groups for _ in group.slots]
    times, stages = tiled("times"), tiled("stages")
    return Assembly(system, function("guess"), times, stages, used, places, square_models)


@dataclass(frozen=True)
class LimitNames:
    """The name of a limit's row, where each list of names is repeated some number of times."""

    runs: list[tuple[list[str], int]]

    def __call__(self, row: int) -> str:
        for names, repeats in self.runs:
            if row < len(names) * repeats:
                return names[row % len(names)]
            row -= len(names) * repeats
        raise IndexError(row)
