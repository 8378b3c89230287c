"""The operations of `factors` as loops, which numba compiles sooner, and to quicker code."""

from typing import Any

import numpy as np

from ident_solvers.subset.arrays import Floats, Indices, Mask


def eliminate(unit: Floats, chosen: Indices, free: Indices) -> tuple[Floats, Floats, Floats]:
    # Modified Gram-Schmidt: its triangle and residuals are as accurate as Householder's.
    count = len(chosen)
    basis, across = pick(unit, chosen), pick(unit, free)
    triangle, along = np.zeros((count, count)), np.zeros((len(free), count))
    for i in range(count):
        triangle[i, i] = _normalise(basis, i)
        for j in range(i + 1, count):
            triangle[i, j] = _project_out(basis, j, basis, i)
        for j in range(len(free)):
            along[j, i] = _project_out(across, j, basis, i)
    return triangle, along, across


def greedy_order(rows: Floats, weights: Floats, count: int) -> Indices:
    residual, order = scaled(rows, weights), places(weights >= 0)
    squares = row_squares(residual)
    for i in range(count):
        at = i
        for j in range(i + 1, len(order)):
            if squares[order[j]] > squares[order[at]]:
                at = j
        order[i], order[at] = order[at], order[i]
        _normalise(residual, order[i])
        for j in order[i + 1 :]:
            _project_out(residual, j, residual, order[i])
            squares[j] = _product(residual, j, residual, j)
    return order


def _product(first: Floats, i: int, second: Floats, j: int) -> float:
    total = 0.0
    for k in range(first.shape[1]):
        total += first[i, k] * second[j, k]
    return total


def _normalise(matrix: Floats, i: int) -> float:
    length = np.sqrt(_product(matrix, i, matrix, i))
    for k in range(matrix.shape[1] if length > 0 else 0):
        matrix[i, k] /= length
    return length


def _project_out(matrix: Floats, i: int, basis: Floats, j: int) -> float:
    part = _product(matrix, i, basis, j)
    for k in range(matrix.shape[1]):
        matrix[i, k] -= part * basis[j, k]
    return part


def row_squares(matrix: Floats) -> Floats:
    squares = np.empty(len(matrix))
    for i in range(len(matrix)):
        squares[i] = _product(matrix, i, matrix, i)
    return squares


def scaled(matrix: Floats, factors: Floats) -> Floats:
    result = np.empty(matrix.shape)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[i, j] = matrix[i, j] * factors[i]
    return result


def gram(rows: Floats, diagonal: Floats) -> Floats:
    products = rows @ rows.T
    for i in range(len(rows)):
        products[i, i] += diagonal[i]
    return products


def blocks(corner: Floats, side: Floats, rest: Floats) -> Floats:
    count = len(corner)
    matrix = np.empty((count + len(rest), count + len(rest)))
    for i in range(count):
        for j in range(count):
            matrix[i, j] = corner[i, j]
    for i in range(len(rest)):
        for j in range(count):
            matrix[count + i, j], matrix[j, count + i] = side[i, j], -side[i, j]
        for j in range(len(rest)):
            matrix[count + i, count + j] = rest[i, j]
    return matrix


def pick(array: Any, at: Indices) -> Any:
    if array.ndim == 1:
        entries = np.empty(len(at), array.dtype)
        for i in range(len(at)):
            entries[i] = array[at[i]]
        return entries
    rows = np.empty((len(at), array.shape[1]))
    for i in range(len(at)):
        for j in range(array.shape[1]):
            rows[i, j] = array[at[i], j]
    return rows


def places(mask: Mask) -> Indices:
    found, count = np.empty(len(mask), np.int64), 0
    for i in range(len(mask)):
        if mask[i]:
            found[count] = i
            count += 1
    return found[:count]


def joined(first: Indices, second: Indices) -> Indices:
    both = np.empty(len(first) + len(second), np.int64)
    for i in range(len(both)):
        both[i] = first[i] if i < len(first) else second[i - len(first)]
    return both


def descending(values: Floats) -> Floats:
    ordered = np.empty(len(values))
    for i in range(len(values)):
        at = i
        while at > 0 and ordered[at - 1] < values[i]:
            ordered[at] = ordered[at - 1]
            at -= 1
        ordered[at] = values[i]
    return ordered


def clipped(values: Floats, limit: float) -> Floats:
    result = np.empty(len(values))
    for i in range(len(values)):
        result[i] = min(max(values[i], -limit), limit)
    return result


def inverse_cholesky(matrix: Floats) -> tuple[Floats, bool]:
    factor = matrix.copy()
    for i in range(len(factor)):
        if not factor[i, i] > 0:
            return matrix, False
        row, scale = factor[i, i:], 1 / np.sqrt(factor[i, i])
        for k in range(len(row)):
            row[k] *= scale
        for j in range(i + 1, len(factor)):
            _subtract(factor[j, j:], factor[i, j], factor[i, j:])
    return inverse_triangle(factor), True


def inverse_triangle(triangle: Floats) -> Floats:
    inverse = np.zeros(triangle.shape)
    for i in range(len(triangle) - 1, -1, -1):
        inverse[i, i] = 1 / triangle[i, i]
        for j in range(i + 1, len(triangle)):
            _subtract(inverse[i, j:], triangle[i, j] * inverse[i, i], inverse[j, j:])
    return inverse


def _subtract(target: Floats, factor: float, values: Floats) -> None:
    for k in range(len(target)):
        target[k] -= factor * values[k]


def diagonal_of(matrix: Floats) -> Floats:
    entries = np.empty(len(matrix))
    for i in range(len(matrix)):
        entries[i] = matrix[i, i]
    return entries


def log_pivots(triangle: Floats, singular: float) -> float:
    total = 0.0
    for i in range(len(triangle)):
        if not abs(triangle[i, i]) > singular:
            return -np.inf
        total += np.log(abs(triangle[i, i]))
    return total


def overwrite(target: Floats, values: Floats) -> None:
    for i in range(len(values)):
        target[i] = values[i]


def spread(rows: Floats, at: Indices, count: int) -> Floats:
    matrix = np.zeros((count, rows.shape[1]))
    for i in range(len(at)):
        for j in range(rows.shape[1]):
            matrix[at[i], j] = rows[i, j]
    return matrix
