"""A switched DAE, prepared for the sweep: its compiled functions and its stage matrix."""

import ctypes
import heapq
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ident_solvers.external import self_contained
from ident_solvers.native import machine_code, records, routines
from ident_solvers.native.expressions import CompiledFunctions
from ident_solvers.radau import differentiation_matrix, radau_points
from ident_solvers.sweep import (
    adjoint,
    element,
    error,
    events,
    sparse_lu,
    stepping,
    structures,
    tangents,
)
from ident_solvers.sweep.structures import Equations, Jacobian

_TRANSLATOR = machine_code, records, routines
_ROUTINES = adjoint, element, error, events, sparse_lu, stepping, structures, tangents


class Routines(NamedTuple):
    """The entries of the compiled sweep, which is the same for every model."""

    advance: Callable[[int, int], int]
    differentiate: Callable[[int, int, int], int]
    back_substitute: Callable[[int, int, int], int]


@cache
def compiled_routines() -> Routines:
    entries: list[Any] = [stepping.advance, tangents.differentiate, adjoint.back_substitute]
    key = b"".join(Path(str(each.__file__)).read_bytes() for each in (*_TRANSLATOR, *_ROUTINES))
    built = machine_code.cached(
        key, lambda: machine_code.compiled(routines.translated(entries), True)
    )
    code, whole, pointer = machine_code.MachineCode(built), ctypes.c_int64, ctypes.c_void_p
    return Routines(
        code.function("advance", ctypes.CFUNCTYPE(whole, pointer, whole)),
        code.function("differentiate", ctypes.CFUNCTYPE(whole, pointer, pointer, whole)),
        code.function("back_substitute", ctypes.CFUNCTYPE(whole, pointer, pointer, whole)),
    )


class Switches(NamedTuple):
    """The conditions of a DAE.

    Attributes
    ----------
    modes
        The symbols that stand for them in the equations.
    functions
        A mode is 1 where its function is positive and 0 where negative; or, if it `counts`, the
        function's integer part.
    wanted
        The modes that the conditions, taken literally, ask for.
    jumps
        Whether the equations jump with a mode, or only have a kink.
    """

    modes: ca.SX
    functions: ca.SX
    wanted: ca.SX
    jumps: np.ndarray
    counts: np.ndarray


class StageMatrix(NamedTuple):
    """The pattern of an element's Newton matrix by rows, with its constant entries in place."""

    starts: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    order: np.ndarray
    entry_places: np.ndarray
    capacity: int


class Compiled(NamedTuple):
    """The equations for the routines, and the code that they point to."""

    equations: Equations
    functions: CompiledFunctions


class Dae:
    """The equations x' = f, 0 = g, in variables y = (x, z), collocated at `points` Radau points.

    Its functions are compiled when they are first needed, in milliseconds. A copy in another
    process compiles them for that process's own processor.

    Parameters
    ----------
    constants, data
        Symbols that hold for a trajectory, and for an interval. Derivatives are in the first.
    value
        (f, g).
    bounds
        The lower and upper bounds of z, within which a root of g is preferred.
    """

    def __init__(
        self,
        variables: ca.SX,
        constants: ca.SX,
        data: ca.SX,
        time: ca.SX,
        value: ca.SX,
        switches: Switches,
        bounds: np.ndarray,
        points: int,
    ) -> None:
        self.size, self.points = variables.numel(), points
        self.state_count = self.size - bounds.shape[1]
        self.constant_count, self.data_count = constants.numel(), data.numel()
        self.switch_count = switches.modes.numel()
        self._jumps, self._counts = switches.jumps, switches.counts
        self._bounds = np.hstack([np.zeros((2, self.state_count)), bounds])
        others = ca.vertcat(constants, time) if self.switch_count else constants
        results = [
            ca.densify(value),
            ca.sparsify(ca.jacobian(value, variables)),
            ca.sparsify(ca.jacobian(value, others)),
            ca.densify(ca.vertcat(switches.functions, switches.wanted)),
            ca.sparsify(ca.jacobian(switches.functions, ca.vertcat(variables, others))),
            _watched(value, variables),
        ]
        arguments = [variables, time, ca.vertcat(constants, data, switches.modes)]
        self._functions = [
            self_contained(ca.Function("dae", arguments, [each], {"cse": True})) for each in results
        ]
        self._patterns = [np.array(each.sparsity().get_triplet(), int) for each in results]
        self._patterns[2][1] += self.size

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "compiled"}

    @cached_property
    def compiled(self) -> Compiled:
        functions = CompiledFunctions(self._functions, shared=2)
        return Compiled(self._equations(functions), functions)

    def _equations(self, functions: CompiledFunctions) -> Equations:
        def jacobian(number: int) -> Jacobian:
            rows, columns = self._patterns[number]
            function = functions.functions[number]
            return Jacobian(evaluate=function, count=len(rows), rows=rows, columns=columns)

        abscissae = np.append(0.0, radau_points(self.points))
        gaps = abscissae[:, None] - abscissae + np.eye(self.points + 1)
        barycentric = 1 / gaps.prod(axis=1)
        at_start = barycentric[1:] / barycentric[0] / gaps[0, 1:]
        return Equations(
            size=self.size,
            state_count=self.state_count,
            constant_count=self.constant_count,
            data_count=self.data_count,
            lower=self._bounds[0],
            upper=self._bounds[1],
            dynamics=functions.functions[0],
            in_variables=jacobian(1),
            in_others=jacobian(2),
            watched_count=self._functions[5].numel_out(0),
            watched=functions.functions[5],
            switch_count=self.switch_count,
            switches=functions.functions[3],
            switch_slopes=jacobian(4),
            jumps=self._jumps,
            counts=self._counts,
            points=self.points,
            abscissae=abscissae,
            barycentric=barycentric,
            differentiation=np.vstack([at_start, differentiation_matrix(self.points)[:, 1:]]),
            entry_places=self.stage_matrix.entry_places,
        )

    @cached_property
    def stage_matrix(self) -> StageMatrix:
        n, count = self.size, self.size * self.points
        offsets, states = n * np.arange(self.points), np.arange(self.state_count)
        weights, rows, columns = (
            each.ravel()
            for each in np.broadcast_arrays(
                differentiation_matrix(self.points)[:, 1:, None],
                offsets[:, None, None] + states,
                offsets[:, None] + states,
            )
        )
        own_rows, own_columns = (offsets[:, None] + self._patterns[1][:, None]).reshape(2, -1)
        rows, columns = np.append(own_rows, rows), np.append(own_columns, columns)
        by_row = np.argsort(rows, kind="stable")
        order, fill = _minimum_degree(n, *self._patterns[1])
        return StageMatrix(
            starts=np.searchsorted(rows[by_row], np.arange(count + 1)),
            columns=columns[by_row],
            entries=np.append(np.zeros(len(own_rows)), weights)[by_row],
            order=(np.array(order)[:, None] + offsets).ravel(),
            entry_places=np.argsort(by_row)[: len(own_rows)],
            # Pivots off the diagonal can cause more fill than was planned.
            capacity=count + min(count**2, 50 * self.points**2 * (n + 2 * fill)),
        )


def _watched(value: ca.SX, variables: ca.SX) -> ca.SX:
    """Return the denominators of an expression that depend on the variables, and those in them."""
    function = ca.Function("value", ca.symvar(value), [value])
    nodes, codes = (
        function.instructions_sx(),
        map(function.instruction_id, range(function.n_instructions())),
    )
    own = {symbol.element_hash() for symbol in ca.vertsplit(variables)}
    found: dict[int, ca.SX] = {}
    for number, code in enumerate(codes):
        if code in (ca.OP_DIV, ca.OP_INV):
            denominator = nodes[number].dep(int(code == ca.OP_DIV))
            if inside := [each for each in ca.symvar(denominator) if each.element_hash() in own]:
                found |= {each.element_hash(): each for each in (denominator, *inside)}
    return ca.vertcat(ca.SX(0, 1), *found.values())


def _minimum_degree(size: int, rows: np.ndarray, columns: np.ndarray) -> tuple[list[int], int]:
    """Order a matrix by Markowitz's rule on its diagonal. Return that, and one factor's entries."""
    in_row: list[set[int]] = [set() for _ in range(size)]
    in_column: list[set[int]] = [set() for _ in range(size)]
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        if row != column:
            in_row[row].add(column)
            in_column[column].add(row)

    def cost(k: int) -> tuple[int, int]:
        return len(in_row[k]) * len(in_column[k]), k

    queue, order, fill = sorted(map(cost, range(size))), dict[int, None](), 0
    while queue:
        entry = heapq.heappop(queue)
        if (k := entry[1]) in order or entry != cost(k):
            continue
        order[k], fill = None, fill + max(len(in_row[k]), len(in_column[k]))
        for row in in_column[k]:
            in_row[row] = (in_row[row] | in_row[k]) - {row, k}
        for column in in_row[k]:
            in_column[column] = (in_column[column] | in_column[k]) - {column, k}
        for neighbour in in_row[k] | in_column[k]:
            heapq.heappush(queue, cost(neighbour))
    return list(order), fill
