"""Radau IIA collocation on the unit interval."""

from functools import cache

import casadi as ca
import numpy as np


@cache
def radau_points(count: int) -> np.ndarray:
    """Return the `count` collocation points in (0, 1], of which the last is 1."""
    return np.append(ca.collocation_points(count, "radau")[:-1], 1.0)


@cache
def differentiation_matrix(count: int) -> np.ndarray:
    """Return D such that a polynomial's slope at point k is ``D[k] @ (x(0), x(points))``."""
    nodes = np.append(0.0, radau_points(count))
    gaps = nodes[:, None] - nodes + np.eye(count + 1)
    products = gaps.prod(axis=1)
    matrix = products[:, None] / (products * gaps) - np.eye(count + 1)
    return (matrix - np.diag(matrix.sum(axis=1)))[1:]


def lagrange_weights(nodes: np.ndarray, at: float) -> np.ndarray:
    """Return the weights that interpolate values at `nodes` by one polynomial."""
    own = np.eye(len(nodes), dtype=bool)
    factors = (at - nodes) / (nodes[:, None] - nodes + own)
    return np.where(own, 1.0, factors).prod(axis=1)
