"""Sparse LU by rows, which keeps its pivots and its pattern for as long as they are stable.

As in KLU (Davis and Palamadai Natarajan, 2010), most matrices of a sequence are only refactorised.
Rows are eliminated in a given order. Each chooses its pivot among the columns, weighted by their
variables' sizes, so the scaling of the equations plays no part. U has a unit diagonal.
"""

from math import inf
from typing import Any

from ident_solvers.native.records import Floats, Ints, Record

_DIAGONAL_PREFERENCE = 1e3  # The diagonal causes the least fill, so it may be this much smaller.
_LARGEST_GROWTH = 1e5  # An entry of U beyond this would cost too many digits.


class SparseLu(Record):
    """A matrix in compressed rows, whose repeated entries add up, and its factors.

    Step k eliminates row ``order[k]`` by column ``pivots[k]``. Its entries of L lie from
    ``edges[2 k]``, and those of U from ``edges[2 k + 1]``.
    """

    size: int
    starts: Ints
    columns: Ints
    entries: Floats
    order: Ints
    scale: Floats

    has_pivots: bool
    capacity: int
    pivots: Ints
    step_of_column: Ints
    inverse_pivots: Floats
    edges: Ints
    factor_columns: Ints
    factors: Floats

    row: Floats
    marks: Ints
    touched: Ints


def factorise(lu: SparseLu) -> bool:
    """Factorise the matrix, and say whether it is regular and finite."""
    if not (lu.has_pivots and _refactorise(lu)):
        lu.has_pivots = _choose_pivots(lu)
    return lu.has_pivots


def _refactorise(lu: SparseLu) -> bool:
    row, factors, columns, edges, scale = lu.row, lu.factors, lu.factor_columns, lu.edges, lu.scale
    for k in range(lu.size):
        for q in range(lu.starts[lu.order[k]], lu.starts[lu.order[k] + 1]):
            row[lu.columns[q]] += lu.entries[q]
        for q in range(edges[2 * k], edges[2 * k + 1]):
            multiple, earlier = row[columns[q]], lu.step_of_column[columns[q]]
            factors[q], row[columns[q]] = multiple, 0.0
            for u in range(edges[2 * earlier + 1], edges[2 * earlier + 2]):
                row[columns[u]] -= multiple * factors[u]
        inverse, largest = 1.0 / row[lu.pivots[k]], 0.0
        lu.inverse_pivots[k], row[lu.pivots[k]] = inverse, 0.0
        for q in range(edges[2 * k + 1], edges[2 * k + 2]):
            factors[q], row[columns[q]] = inverse * row[columns[q]], 0.0
            largest += abs(factors[q]) * scale[columns[q]]
        if not (0 < abs(inverse) < inf and largest <= _LARGEST_GROWTH * scale[lu.pivots[k]]):
            return False
    return True


def _choose_pivots(lu: SparseLu) -> bool:
    row, factors, columns, edges = lu.row, lu.factors, lu.factor_columns, lu.edges
    for column in range(lu.size):
        row[column], lu.marks[column], lu.step_of_column[column] = 0.0, -1, -1
    filled = edges[0] = 0
    for k in range(lu.size):
        if filled + lu.size > lu.capacity:
            return False
        count = 0
        for q in range(lu.starts[lu.order[k]], lu.starts[lu.order[k] + 1]):
            count = _add(lu, k, count, lu.columns[q], lu.entries[q])
        for earlier in range(k):
            column = lu.pivots[earlier]
            if lu.marks[column] == k:
                multiple = factors[filled] = row[column]
                columns[filled], row[column] = column, 0.0
                filled += 1
                for u in range(edges[2 * earlier + 1], edges[2 * earlier + 2]):
                    count = _add(lu, k, count, columns[u], -multiple * factors[u])
        pivot = _pivot(lu, k, count)
        if pivot < 0:
            return False
        lu.pivots[k], lu.step_of_column[pivot], edges[2 * k + 1] = pivot, k, filled
        lu.inverse_pivots[k], row[pivot] = 1.0 / row[pivot], 0.0
        for q in range(count):
            column = lu.touched[q]
            if lu.step_of_column[column] < 0:
                factors[filled] = lu.inverse_pivots[k] * row[column]
                columns[filled], row[column] = column, 0.0
                filled += 1
        edges[2 * k + 2] = filled
    return True


def _add(lu: SparseLu, k: int, count: int, column: int, entry: float) -> int:
    """Add to the row of step k, and return how many of its columns are now in use."""
    lu.row[column] += entry
    if lu.marks[column] == k:
        return count
    lu.marks[column], lu.touched[count] = k, column
    return count + 1


def _pivot(lu: SparseLu, k: int, count: int) -> int:
    pivot, largest = -1, 0.0
    for q in range(count):
        column = lu.touched[q]
        weight = abs(lu.row[column]) * lu.scale[column]
        if not weight < inf:
            return -1
        if column == lu.order[k]:
            weight *= _DIAGONAL_PREFERENCE
        if weight > largest:
            pivot, largest = column, weight
    return pivot


def solve(lu: SparseLu, right: Any, solution: Any) -> None:
    """Solve for one right-hand side of `Floats`, or for several at once as `Vectors`."""
    factors, columns, edges = lu.factors, lu.factor_columns, lu.edges
    for k in range(lu.size):
        total = right[lu.order[k]]
        for q in range(edges[2 * k], edges[2 * k + 1]):
            total = total - factors[q] * solution[columns[q]]
        solution[lu.pivots[k]] = total * lu.inverse_pivots[k]
    for k in range(lu.size - 1, -1, -1):
        total = solution[lu.pivots[k]]
        for q in range(edges[2 * k + 1], edges[2 * k + 2]):
            total = total - factors[q] * solution[columns[q]]
        solution[lu.pivots[k]] = total


def solve_transposed(lu: SparseLu, right: Floats, solution: Floats) -> None:
    """Solve with the matrix's transpose. This overwrites `right`."""
    factors, columns, edges = lu.factors, lu.factor_columns, lu.edges
    for k in range(lu.size):
        for q in range(edges[2 * k + 1], edges[2 * k + 2]):
            right[columns[q]] -= factors[q] * right[lu.pivots[k]]
    for k in range(lu.size - 1, -1, -1):
        found = solution[lu.order[k]] = right[lu.pivots[k]] * lu.inverse_pivots[k]
        for q in range(edges[2 * k], edges[2 * k + 1]):
            right[columns[q]] -= factors[q] * found
