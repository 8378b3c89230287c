"""First and mixed second derivatives of results r(w, p, u) on the solutions of g(w, p, u) = 0.

With v = (w, p, u), a tangent a satisfies g' a = 0. For a second tangent b, the change of a along
it has g_w a_b = -g''[a, b], and the result's is r''[a, b] + r_w a_b.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ident_solvers.mapped import Kernel
from pyomo_ident.transcription.symbolic import SteadyEquations


class _Jacobian:
    """A kernel's Jacobian at many points, as its nonzeros."""

    def __init__(self, kernel: Kernel) -> None:
        self.entries, rows = kernel.jacobian, kernel.jacobian.rows
        shape = len(kernel.value.rows), len(rows)
        self._sums = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape)

    def times(self, entries: np.ndarray, tangents: np.ndarray) -> np.ndarray:
        """Multiply by each point's tangents, which stand by point, variable and direction."""
        count, _, width = tangents.shape
        chosen = tangents[:, self.entries.columns]
        terms = np.where(chosen == 0, 0.0, entries[..., None] * chosen).swapaxes(0, 1)
        total = self._sums @ terms.reshape(len(terms), count * width)
        return total.reshape(len(total), count, width).swapaxes(0, 1)

    def factors(self, entries: np.ndarray, size: int) -> Any:
        """Return the LU factors of every point's leading block, as one matrix."""
        rows, columns = self.entries.rows, self.entries.columns
        inside, offsets = (rows < size) & (columns < size), size * np.arange(len(entries))[:, None]
        places = (rows[inside] + offsets).ravel(), (columns[inside] + offsets).ravel()
        return splu(
            sparse.csc_array((entries[:, inside].ravel(), places), (offsets.size * size,) * 2)
        )


class ImplicitFunction:
    """Some results of a square model, at many solved points. Each row of `v` is one."""

    def __init__(self, equations: SteadyEquations, results: ca.SX) -> None:
        self.size, self._parameter_count = len(equations.kept), equations.parameters.numel()
        self._variables = ca.vertcat(equations.implicit, equations.parameters, equations.inputs)
        self._value = ca.vertcat(equations.residuals, results)
        self._kernel = Kernel(self._variables, ca.SX(0, 1), self._value)
        self._first = _Jacobian(self._kernel)

    @cached_property
    def _second(self) -> _Jacobian:
        tangent = ca.SX.sym("tangent", self._variables.numel())
        along = ca.jtimes(self._value, self._variables, tangent)
        return _Jacobian(Kernel(self._variables, tangent, along))

    def __call__(self, v: np.ndarray, mixed: bool = False) -> list[np.ndarray]:
        """Return r and dr/dp, and if `mixed` also dr/du and d2r/dp du. Unsolved points give NaN."""
        solved = np.isfinite(v).all(axis=1)
        try:
            found = self._derivatives(v[solved], mixed)
        except RuntimeError:  # Some point is singular, and must not spoil the others.
            if len(v) == 1:
                return self(v * np.nan, mixed)
            halves = [self(half, mixed) for half in np.array_split(v, 2)]
            return [np.concatenate(pair) for pair in zip(*halves, strict=True)]
        results = [np.full((len(v), *each.shape[1:]), np.nan) for each in found]
        for whole, part in zip(results, found, strict=True):
            whole[solved] = part
        return results

    @np.errstate(all="ignore")
    def _derivatives(self, v: np.ndarray, mixed: bool) -> list[np.ndarray]:
        (count, width), n, parameters = v.shape, self.size, self._parameter_count
        entries = self._first.entries(v, v[:, :0])
        factors = self._first.factors(entries, n) if n * count else None

        def corrected(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return the move of v that undoes a change of g, and the whole change of r."""
            move = np.zeros((count, width, change.shape[2]))
            if factors is None or not move.size:
                return move, change[:, n:]
            move[:, :n] = -factors.solve(change[:, :n].reshape(count * n, -1)).reshape(count, n, -1)
            return move, (change + self._first.times(entries, move))[:, n:]

        seeds = np.tile(np.eye(width)[:, n : None if mixed else n + parameters], (count, 1, 1))
        moves, first = corrected(self._first.times(entries, seeds))
        results = [self._kernel.value(v, v[:, :0])[:, n:], first[..., :parameters]]
        if mixed:
            along, across = np.split(seeds + moves, [parameters], axis=2)
            bends = (self._second.entries(v, each) for each in np.moveaxis(along, 2, 0))
            second = [corrected(self._second.times(each, across))[1] for each in bends]
            results += [first[..., parameters:], np.stack(second, axis=2)]
        return results
