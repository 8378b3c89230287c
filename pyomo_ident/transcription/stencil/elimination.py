"""Solving symbolically for the unknowns that an equation gives explicitly.

Rates and derivatives mostly are explicit. Without them a DAE is often an ODE, and an element
has a third of the variables.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np


class Reduced(NamedTuple):
    """The implicit unknowns, their equations, and every unknown in terms of them."""

    kept: np.ndarray
    residuals: ca.SX
    unknowns: ca.SX


def eliminate(residuals: ca.SX, unknowns: ca.SX) -> Reduced:
    """Eliminate each unknown that is a block of its own in block triangular form, and linear."""
    symbols, equations = ca.vertsplit(unknowns), ca.vertsplit(residuals)
    if not unknowns.numel():
        return Reduced(np.empty(0, dtype=int), residuals, unknowns)
    jacobian = ca.jacobian(residuals, unknowns)
    _, rows, columns, edges, *_ = jacobian.sparsity().btf()
    solved: dict[int, ca.SX] = {}
    used = set()
    for first in np.array(edges[:-1])[np.diff(edges) == 1]:
        row, column = rows[first], columns[first]
        slope = jacobian[row, column]
        if not ca.depends_on(slope, symbols[column]):
            solved[column] = -ca.substitute(equations[row], symbols[column], 0) / slope
            used.add(row)
    kept = np.array([column for column in range(len(symbols)) if column not in solved], dtype=int)
    remaining = ca.vertcat(
        ca.SX(0, 1), *(each for row, each in enumerate(equations) if row not in used)
    )
    if not solved:
        return Reduced(kept, remaining, unknowns)
    targets = ca.vertcat(*(symbols[column] for column in solved))
    definitions = ca.vertcat(*solved.values())
    while ca.depends_on(definitions, targets):  # Each pass doubles the depth that is resolved.
        definitions = ca.substitute(definitions, targets, definitions)
    return Reduced(kept, *ca.substitute([remaining, unknowns], [targets], [definitions]))
