"""Parts of a square system, and the order in which they can be solved.

With equation i matched to unknown i, the strongly connected components of "equation i contains
unknown j" are the irreducible sets. Sorted by dependence, they make the Jacobian block lower
triangular (Duff and Reid, 1978).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ident_solvers.mapped import SparseFunction, Term
from pyomo_ident.transcription.system import System


def restricted(function: SparseFunction, rows: np.ndarray, columns: np.ndarray) -> SparseFunction:
    """Return some rows as a function of (v, w), in which w takes the place of ``v[columns]``.

    Each kernel must give one row, as those of formulas do.
    """
    height, width = function.shape
    row_of, column_of = np.full(height, -1), np.arange(width)
    row_of[rows], column_of[columns] = np.arange(len(rows)), width + np.arange(len(columns))
    terms = []
    for term in function.terms:
        kept = row_of[term.rows[:, 0]] >= 0
        places = column_of[term.columns[kept]], term.data[kept], row_of[term.rows[kept]]
        terms.append(Term(term.kernel, *places))
    return SparseFunction((len(rows), width + len(columns)), terms)


def subsystem(system: System, members: np.ndarray, sets: np.ndarray | None = None) -> System:
    """Return some equations in their own unknowns. Its parameters are the system's whole v.

    `sets` numbers the parts of it that share no unknown, in the place of the system's blocks.
    """
    whole = system.unknowns
    blocks = np.unique(whole.blocks[members] if sets is None else sets, return_inverse=True)[1]
    slopes = whole.slopes and (whole.slopes[0][members], whole.slopes[1][members])
    unknowns = replace(
        whole,
        blocks=blocks,
        families=whole.families[members],
        lower=whole.lower[members],
        upper=whole.upper[members],
        banded=False,
        slopes=slopes if slopes and np.isin(slopes[0], whole.families[members]).all() else None,
    )
    equations = restricted(system.equations, members, system.parameter_count + members)
    return replace(system, equations=equations, unknowns=unknowns)


def block_triangular_levels(system: System) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield unknowns that depend only on those yielded before, with each one's irreducible set."""
    size, (rows, columns) = system.equations.shape[0], system.equations.jacobian_indices
    columns = columns - system.parameter_count
    rows, columns = rows[columns >= 0], columns[columns >= 0]
    graph = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    count, sets = connected_components(graph, connection="strong")
    across = sets[rows] != sets[columns]
    edges = sets[rows[across]], sets[columns[across]]
    needs = sparse.csr_array((np.ones(across.sum()), edges), (count, count))
    waiting = np.ones(count, dtype=bool)
    while waiting.any():
        ready = waiting & (needs @ waiting == 0)
        members = np.flatnonzero(ready[sets])
        yield members, sets[members]
        waiting &= ~ready
