"""The search tree: each node has some columns chosen, some free, and the rest left out."""

from heapq import heappop, heappush
from itertools import count
from math import isnan
from time import perf_counter

import numpy as np

from ident_solvers.subset.arrays import Floats, Indices
from ident_solvers.subset.kernels import KERNELS
from ident_solvers.subset.problem import Incumbents, SubsetProblem

_LARGEST_QUEUE = 5_000_000
"""Nodes times columns. Past this the search goes depth first, which needs no memory."""

_Node = tuple[float, int, Indices, Indices, Floats]
"""Minus the bound, minus the time of birth, the chosen and free columns, and a warm start."""


class Tree:
    """A search that takes the highest bound first, and the newest node among equals.

    It can be paused, and `incumbents` may be offered subsets from elsewhere meanwhile.
    """

    def __init__(self, problem: SubsetProblem, incumbents: Incumbents, ceiling: float) -> None:
        self._problem, self._incumbents = problem, incumbents
        self._births = count()
        self._queue: list[_Node] = []
        self._dive: list[_Node] = []
        self.nodes = 0
        # log det is linear in the columns' log lengths, so a Lagrangian bound only shortens them.
        charges, self._credit = problem.rules.charges() if problem.rules else (0.0, 0.0)
        self._sizes = problem.columns.log_squares - charges
        self._add(ceiling, problem.include, problem.free, np.zeros((0, 3)))

    @property
    def bound(self) -> float:
        """No subset still unseen scores above both this and the incumbents' cutoff."""
        return max((-node[0] for node in self._queue[:1] + self._dive), default=-np.inf)

    @property
    def finished(self) -> bool:
        """Whether every subset of interest has been seen."""
        return self.bound <= self._incumbents.cutoff

    def search(self, deadline: float, nodes: float = np.inf) -> None:
        """Go on until the end, the deadline, or so many more nodes."""
        stop = self.nodes + nodes
        while self.nodes < stop and perf_counter() < deadline and not self.finished:
            bound, _, chosen, free, warm = self._dive.pop() if self._dive else heappop(self._queue)
            if -bound > self._incumbents.cutoff:
                self.nodes += 1
                self._expand(-bound, chosen, free, warm, deadline)

    def _expand(
        self, bound: float, chosen: Indices, free: Indices, warm: Floats, deadline: float
    ) -> None:
        problem, columns = self._problem, self._problem.columns
        if not (settled := problem.settle(chosen, free)):
            return
        chosen, free = settled
        if problem.size in (len(chosen), len(chosen) + len(free)):
            subset = np.concatenate([chosen, free])[: problem.size]
            self._incumbents.offer(subset, problem.score(subset))
            return
        matrix = columns.unit, self._sizes, columns.singular
        node = (*matrix, problem.size, chosen, free, warm, self._incumbents.cutoff - self._credit)
        chosen, free, warm, inside, outside = KERNELS[problem.criterion].branch(node, deadline)
        inside, outside = inside + self._credit, outside + self._credit
        if isnan(outside):
            self._add(min(bound, inside), chosen, free, warm)
        else:
            self._add(min(bound, outside), chosen, free[1:], warm)
            self._add(min(bound, inside), np.concatenate([chosen, free[:1]]), free[1:], warm)

    def _add(self, bound: float, chosen: Indices, free: Indices, warm: Floats) -> None:
        if bound <= self._incumbents.cutoff:
            return
        node = (-bound, -next(self._births), chosen, free, warm)
        if len(self._queue) * len(self._problem.free) < _LARGEST_QUEUE:
            heappush(self._queue, node)
        else:
            self._dive.append(node)
