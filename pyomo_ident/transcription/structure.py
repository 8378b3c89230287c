"""Degrees of freedom: which equation determines which unknown, and what is wrong if none does.

The faults are the over- and underdetermined parts of the Dulmage-Mendelsohn decomposition.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from pyomo_ident.errors import ModelError, listing
from pyomo_ident.transcription.formula import Formula, Symbol

_SATISFIED = 1e-9  # An equation between constants that is off by less is only rounded.


class DegreesOfFreedomError(ModelError):
    """The equations do not determine the unknowns one for one."""


def determining(
    equations: Sequence[Formula],
    needed: Iterable[Symbol],
    name: Callable[[Symbol], str],
    counts: Callable[[Symbol], bool] = lambda symbol: True,
) -> tuple[list[Formula], list[Symbol]]:
    """Return the equations and unknowns that `needed` depends on, paired one for one.

    The unknowns start with `needed`, in its order. Those that `counts` rejects are known.
    """
    equations = [formula for formula in equations if not is_identity(formula)]
    numbers = {symbol: number for number, symbol in enumerate(dict.fromkeys(needed))}
    wanted = np.arange(len(numbers))
    members = [
        [numbers.setdefault(symbol, len(numbers)) for symbol in filter(counts, formula.unknowns)]
        for formula in equations
    ]
    unknowns = list(numbers)
    columns = np.array([number for row in members for number in row], dtype=np.int32)
    pointers = np.cumsum([0, *map(len, members)], dtype=np.int32)
    shape = (len(equations), len(unknowns))
    incidence = sparse.csr_array((np.ones(len(columns)), columns, pointers), shape)

    equation_of = np.full(len(unknowns), -1)
    if len(columns):
        equation_of = maximum_bipartite_matching(incidence, perm_type="row")
    matched = np.flatnonzero(equation_of >= 0)
    pairs = sparse.csr_array((np.ones(len(matched)), (matched, equation_of[matched])), shape[::-1])

    spare = np.setdiff1d(np.arange(len(equations)), equation_of)
    if len(spare):
        crowded = _reached(incidence @ pairs, spare)
        shared = dict.fromkeys(name(unknowns[column]) for row in crowded for column in members[row])
        raise _too_many([equations[row] for row in crowded], list(shared), len(spare))
    uses = pairs @ incidence
    kept = _reached(uses, wanted)
    if len(free := kept[equation_of[kept] < 0]):
        loose = _reached(uses.T, free)
        involved = [equations[row] for row in equation_of[loose] if row >= 0]
        raise _too_few([name(unknowns[column]) for column in loose], involved, len(free))
    return [equations[row] for row in equation_of[kept]], [unknowns[column] for column in kept]


def is_identity(formula: Formula) -> bool:
    """Whether an equation holds whatever the values."""
    constant = (
        not formula.variables
        and len(formula.steps) == 1
        and not isinstance(formula.data[0], Symbol)
    )
    return constant and abs(float(formula.data[0])) < _SATISFIED  # type: ignore[arg-type]


def _reached(graph: sparse.sparray, sources: np.ndarray) -> np.ndarray:
    """Return the nodes that can be reached from `sources`, in increasing order."""
    size, edges = graph.shape[0], sparse.coo_array(graph)
    tails = np.append(edges.row, np.full(len(sources), size)).astype(np.int32)
    heads = np.append(edges.col, sources).astype(np.int32)
    rooted = sparse.csr_array((np.ones(len(tails)), (tails, heads)), (size + 1, size + 1))
    return np.sort(breadth_first_order(rooted, size, return_predecessors=False)[1:])


def _too_many(equations: list[Formula], unknowns: list[str], excess: int) -> DegreesOfFreedomError:
    fixed = dict.fromkeys(variable.name for formula in equations for variable in formula.fixed)
    return DegreesOfFreedomError(
        f"The model has {excess} equation{'s' * (excess > 1)} too many. The equations "
        f"{listing((each.name for each in equations), 12)} have "
        + (f"only {listing(unknowns, 12)}" if unknowns else "nothing")
        + " to determine. "
        + (
            f"Unfix one of {listing(fixed, 12)} (parameters and inputs count as fixed), "
            * bool(fixed)
        )
        + ("or deactivate" if fixed else "Deactivate")
        + " one of those equations."
    )


def _too_few(unknowns: list[str], equations: list[Formula], shortage: int) -> DegreesOfFreedomError:
    where = (
        f"The equations {listing((each.name for each in equations), 12)} cannot determine all of"
        if equations
        else "No equation determines"
    )
    return DegreesOfFreedomError(
        f"The model has {shortage} degree{'s' * (shortage > 1)} of freedom besides its parameters. "
        f"{where} {listing(_by_component(unknowns), 12)}. Fix {shortage} of these, add an "
        "equation or an initial "
        "condition, or list them among the parameters or the inputs."
    )


def _by_component(names: list[str]) -> list[str]:
    """Shorten a long list by counting members, so that no component drops off its end."""
    if len(names) <= 12:
        return names
    counts = Counter(re.sub(r"\[[^\]]*\]", "[...]", name) for name in names)
    return [f"{name} ({count})" for name, count in counts.items()]
