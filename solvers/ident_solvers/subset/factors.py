"""The small array operations that the bounds share. `loops` has each of them again, for numba."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgeqp3, dpotrf, dtrtri

from ident_solvers.subset.arrays import Floats, Indices, Mask

ROUNDING = 1e-15
"""Times its order, this bounds the error of a computed Gram matrix of unit vectors."""

LARGEST = 500
"""The most free columns that a node factorises. More would overrun a short time limit."""

Branching = tuple[Indices, Indices, Floats, float, float]
"""A node after fixing (chosen, free, warm start), and its bounds with and without free[0].

The second bound is NaN where columns were fixed, and the node is worth bounding again.
"""


def eliminate(unit: Floats, chosen: Indices, free: Indices) -> tuple[Floats, Floats, Floats]:
    """Return the chosen columns' QR factor, and the free ones' parts along and across them.

    The Gram matrix of the parts across is the Schur complement of S'S, but its factor keeps the
    digits that forming S'S would lose.
    """
    rest = unit[free]
    if len(chosen) == 0:
        return np.zeros((0, 0)), np.zeros((len(free), 0)), rest
    basis, triangle = np.linalg.qr(unit[chosen].T)
    along = rest @ basis
    return np.ascontiguousarray(triangle), along, rest - along @ basis.T


def greedy_order(rows: Floats, weights: Floats, count: int) -> Indices:
    """Order the rows so that the first `count` are those that pivoted QR takes, once weighted."""
    return dgeqp3(rows.T * weights)[1].astype(np.int64) - 1


def row_squares(matrix: Floats) -> Floats:
    """Return the squared length of each row."""
    return np.einsum("ij,ij->i", matrix, matrix)


def scaled(matrix: Floats, factors: Floats) -> Floats:
    """Multiply each row by its factor."""
    return matrix * factors[:, None]


def gram(rows: Floats, diagonal: Floats) -> Floats:
    """Return the products of the rows with each other, plus a diagonal."""
    products = rows @ rows.T
    products.flat[:: len(rows) + 1] += diagonal
    return products


def blocks(corner: Floats, side: Floats, rest: Floats) -> Floats:
    """Assemble [[corner, -side'], [side, rest]]."""
    return np.concatenate((np.hstack((corner, -side.T)), np.hstack((side, rest))))


def pick(array: Any, at: Indices) -> Any:
    """Return the rows, or the entries, at some places."""
    return array[at]


def places(mask: Mask) -> Indices:
    """Return where a mask is true."""
    return mask.nonzero()[0]


def joined(first: Indices, second: Indices) -> Indices:
    """Return one list of columns followed by another."""
    return np.concatenate((first, second))


def descending(values: Floats) -> Floats:
    """Sort from the largest down."""
    return -np.sort(-values)


def clipped(values: Floats, limit: float) -> Floats:
    """Bring the values within plus and minus a limit."""
    return np.minimum(np.maximum(values, -limit), limit)


def inverse_cholesky(matrix: Floats) -> tuple[Floats, bool]:
    """Return the upper triangular W with W W' = inv(matrix), and whether there is one."""
    factor, failed = dpotrf(matrix)
    return (matrix, False) if failed else (dtrtri(factor)[0], True)


def inverse_triangle(triangle: Floats) -> Floats:
    """Invert an upper triangular matrix with no zero on its diagonal."""
    return dtrtri(triangle)[0]


def diagonal_of(matrix: Floats) -> Floats:
    """Return the diagonal."""
    return matrix.diagonal()


def log_pivots(triangle: Floats, singular: float) -> float:
    """Return log |det| of a triangular matrix, or minus infinity if a pivot is `singular`."""
    pivots = np.abs(triangle.diagonal())
    return float(np.log(pivots).sum()) if (pivots > singular).all() else -np.inf


def overwrite(target: Floats, values: Floats) -> None:
    """Replace the first entries of a vector."""
    target[: len(values)] = values


def spread(rows: Floats, at: Indices, count: int) -> Floats:
    """Put rows at their places in a matrix of `count` rows that is otherwise zero."""
    matrix = np.zeros((count, rows.shape[1]))
    matrix[at] = rows
    return matrix
