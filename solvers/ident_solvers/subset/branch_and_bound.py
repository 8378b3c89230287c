"""Branch and bound over subsets."""

from heapq import heappop, heappush
from itertools import count
from math import comb, isnan
from time import perf_counter

import numpy as np

from ident_solvers.subset.determinant_bound import branch_determinant
from ident_solvers.subset.eigenvalue_bound import branch_eigenvalue
from ident_solvers.subset.enumeration import enumerate_subsets
from ident_solvers.subset.exchange import ExchangeSearch
from ident_solvers.subset.problem import Incumbents, Outcome, SubsetProblem


def branch_and_bound(
    problem: SubsetProblem, *, best: int = 1, time_limit: float = np.inf, floor: float = -np.inf
) -> Outcome:
    """Find the `best` subsets that score above `floor`."""
    deadline = perf_counter() + time_limit
    incumbents = Incumbents(best, floor)
    if comb(len(problem.free), problem.size - len(problem.include)) <= 1000:
        return enumerate_subsets(problem, incumbents)
    exchange = ExchangeSearch(problem, incumbents, deadline)
    exchange.start()
    unit, sizes, size = problem.columns.unit, problem.columns.log_squares, problem.size
    kernel = branch_determinant if problem.criterion == "D" else branch_eigenvalue
    top = np.sort(sizes)[-size:]
    warm = np.tile([0.0, 1.0, 1.0], (len(unit), 1))
    order = count()
    heap = [
        (
            -(top.sum() if problem.criterion == "D" else top[0]),
            0,
            problem.include,
            problem.free,
            warm,
        )
    ]
    nodes = 0
    while heap and perf_counter() < deadline:
        bound, _, chosen, free, warm = heappop(heap)
        bound = -bound
        if bound <= incumbents.cutoff or len(chosen) + len(free) < size:
            continue
        if len(chosen) == size or len(chosen) + len(free) == size:
            subset = np.concatenate([chosen, free])[:size]
            incumbents.offer(subset, problem.score(subset))
            continue
        nodes += 1
        if nodes % 100 == 0 or (nodes < 400 and nodes % 10 == 0):
            exchange.kick()
        chosen, free, warm, inside, outside = kernel(
            unit, sizes, size, chosen, free, warm, incumbents.cutoff
        )
        if isnan(outside):
            heappush(heap, (-min(bound, inside), -next(order), chosen, free, warm))
            continue
        if outside > incumbents.cutoff:
            heappush(heap, (-min(bound, outside), -next(order), chosen, free[1:], warm))
        if inside > incumbents.cutoff:
            heappush(
                heap,
                (-min(bound, inside), -next(order), np.append(chosen, free[0]), free[1:], warm),
            )
    return incumbents.outcome(-heap[0][0] if heap else -np.inf, nodes)
