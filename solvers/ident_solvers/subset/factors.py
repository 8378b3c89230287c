"""The small factorisations that the bounds share."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ident_solvers.subset.problem import Floats, Indices

ROUNDING = 1e-15
"""Times its order, this bounds the error of a computed Gram matrix of unit vectors."""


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


def row_squares(matrix: Floats) -> Floats:
    """Return the squared length of each row."""
    return np.einsum("ij,ij->i", matrix, matrix)


def inverse_cholesky(matrix: Floats) -> tuple[Floats, bool]:
    """Return the upper triangular W with W W' = inv(matrix), and whether there is one."""
    factor, failed = dpotrf(matrix)
    return (matrix, False) if failed else (dtrtri(factor)[0], True)


def inverse_triangle(triangle: Floats) -> Floats:
    """Invert an upper triangular matrix with no zero on its diagonal."""
    return dtrtri(triangle)[0]
