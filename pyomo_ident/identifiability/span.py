"""The span of a growing set of columns, and what is left of the others outside it."""

import numpy as np

from pyomo_ident.collinearity.columns import lengths, triangular, unit_columns


class Span:
    """Modified Gram-Schmidt on unit-length columns, in an order that the caller chooses.

    Attributes
    ----------
    lengths
        The lengths of the matrix's own columns.
    residual
        The part of each unit-length column that is orthogonal to the chosen ones.
    chosen
        The columns added so far.
    """

    def __init__(self, matrix: np.ndarray, tolerance: float) -> None:
        self.tolerance = tolerance
        self.lengths = lengths(matrix)
        self.residual = triangular(unit_columns(matrix))
        self.chosen: list[int] = []
        size = len(self.residual)
        self._coordinates = np.zeros_like(self.residual)
        self._inverse = np.zeros((size, size))  # of the chosen columns' triangular factor
        self._trace = 0.0  # its sum of squares

    def sines(self) -> np.ndarray:
        """Return the sine of each column's angle to the span: zero within the tolerance."""
        sines = np.sqrt(np.einsum("ij,ij->j", self.residual, self.residual))
        return np.where(sines > self.tolerance, sines, 0.0)

    def add(self, column: int, limit: float = np.inf) -> bool:
        """Add a column, unless that makes the set dependent or its collinearity exceed `limit`."""
        limit = min(limit * (1 + 1e-12), 1 / self.tolerance)
        k, sine = len(self.chosen), np.linalg.norm(self.residual[:, column])
        if sine * limit < 1 or k == len(self._inverse):
            return False
        inverse = self._inverse[: k + 1, : k + 1]
        inverse[:, k] = np.append(-inverse[:k, :k] @ self._coordinates[:k, column], 1.0) / sine
        # The index is the inverse's 2-norm. The Frobenius norm bounds it, and costs nothing.
        trace = self._trace + float(inverse[:, k] @ inverse[:, k])
        if trace > limit**2 and _norm_exceeds(inverse, limit):
            return False
        direction = self.residual[:, column] / sine
        self._coordinates[k] = direction @ self.residual
        self.residual -= np.outer(direction, self._coordinates[k])
        self.chosen.append(column)
        self._trace = trace
        return True


def _norm_exceeds(matrix: np.ndarray, limit: float) -> bool:
    """Test the 2-norm by a Cholesky factorisation, which is far cheaper than an SVD."""
    try:
        np.linalg.cholesky(limit**2 * np.eye(len(matrix)) - matrix @ matrix.T)
    except np.linalg.LinAlgError:
        return True
    return False
