"""Gaussian elimination in an `Arithmetic`: a null space that narrows, and a sparse LU."""

from collections import defaultdict

import numpy as np

from ident_solvers import deadline
from ident_solvers.taylor.arithmetic import Arithmetic


def identity(arithmetic: Arithmetic, size: int) -> np.ndarray:
    matrix = arithmetic.zeros(size, size)
    matrix[:, np.arange(size), np.arange(size)] = arithmetic.number(1)[:, None]
    return matrix


def narrowed(arithmetic: Arithmetic, basis: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return a basis of the vectors in the span of `basis` that `rows` are orthogonal to.

    Each pivot is the first that will do. So from the identity comes the reduced echelon form:
    a column's last entry is a 1, and no other column has an entry there.
    """
    if not (basis.size and rows.size):
        return basis
    both, count = np.concatenate([arithmetic.matmul(rows, basis), basis], axis=1), rows.shape[1]
    for _ in range(count):
        row, both = both[:, 0], both[:, 1:]
        if len(columns := np.flatnonzero(arithmetic.nonzero(row))):
            deadline.check()
            pivot, others = columns[0], columns[1:]
            arithmetic.require_digits(row[:, pivot])
            factors = arithmetic.reduced(row[:, others] * arithmetic.inverse(row[:, [pivot]]))
            change = both[:, :, [pivot]] * factors[:, None]
            both[:, :, others] = arithmetic.reduced(both[:, :, others] - change)
            both = np.delete(both, pivot, axis=2)
        if not both.size:
            break
    return both[:, both.shape[1] - basis.shape[1] :]


class SparseLu:
    """The factors of a square matrix, with pivots by Markowitz's rule.

    Raises `ZeroDivisionError` if the matrix is singular.
    """

    def __init__(
        self, arithmetic: Arithmetic, size: int, places: np.ndarray, entries: np.ndarray
    ) -> None:
        self._arithmetic = arithmetic
        rows: dict[int, dict[int, np.ndarray]] = {row: {} for row in range(size)}
        in_column: dict[int, set[int]] = defaultdict(set)
        for (row, column), entry in zip(places.T.tolist(), entries.T, strict=True):
            rows[row][column] = entry
            in_column[column].add(row)
        self._lower: list[tuple[int, int, np.ndarray]] = []
        self._upper: list[tuple[int, int, np.ndarray, dict[int, np.ndarray]]] = []
        while rows:
            deadline.check()
            own = rows.pop(number := min(rows, key=lambda row: len(rows[row])))
            for column in own:
                in_column[column].discard(number)
            usable = [column for column, entry in own.items() if arithmetic.nonzero(entry)]
            if not usable:
                raise ZeroDivisionError
            pivot = min(usable, key=lambda column: len(in_column[column]))
            inverse = arithmetic.inverse(own.pop(pivot))
            self._upper.append((number, pivot, inverse, own))
            for other in in_column.pop(pivot):
                target = rows[other]
                factor = arithmetic.reduced(target.pop(pivot) * inverse)
                self._lower.append((other, number, factor))
                for column, entry in own.items():
                    target[column] = arithmetic.reduced(target.get(column, 0) - factor * entry)
                    in_column[column].add(other)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve for right-hand sides that are given by copy, row and column."""
        reduced, right, solution = self._arithmetic.reduced, right.copy(), right.copy()
        for row, source, factor in self._lower:
            right[:, row] = reduced(right[:, row] - factor[:, None] * right[:, source])
        for row, pivot, inverse, others in reversed(self._upper):
            total = right[:, row]
            for column, entry in others.items():
                total = reduced(total - entry[:, None] * solution[:, column])
            solution[:, pivot] = reduced(total * inverse[:, None])
        return solution
