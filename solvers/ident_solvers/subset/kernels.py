"""Run the bounds in NumPy at first, and compiled once the wait for that is worth it."""

from collections.abc import Callable
from time import perf_counter, process_time
from typing import Any

import numpy as np

from ident_solvers.subset.determinant_bound import branch_determinant
from ident_solvers.subset.eigenvalue_bound import branch_eigenvalue
from ident_solvers.subset.factors import Branching
from ident_solvers.subset.problem import Criterion

# CPU seconds of search in NumPy before each step, and twice what the step takes.
_BEFORE_LOADING, _TO_LOAD = 0.4, 1.0
_BEFORE_COMPILING, _TO_COMPILE = 10.0, 45.0


class Kernel:
    """One criterion's bound on a node, which keeps count of the time that it costs this process."""

    def __init__(self, criterion: Criterion) -> None:
        self._criterion = criterion
        self._plain = branch_determinant if criterion == "D" else branch_eigenvalue
        self.compiled: Callable[..., Any] | None = None
        self._cache_missed, self._has_numba = False, True
        self._cpu = self._wall = 0.0

    def branch(self, node: tuple[Any, ...], deadline: float) -> Branching:
        """Bound a node. A change to compiled code is made only if it fits before the deadline."""
        if self.compiled:
            return self.compiled(node)
        cpu, wall = process_time(), perf_counter()
        with np.errstate(all="ignore"):
            result = self._plain(*node)
        self._cpu += process_time() - cpu
        self._wall += perf_counter() - wall
        if self._cpu > _BEFORE_LOADING and self._has_numba:
            try:
                self._compile_if_worthwhile(deadline)
            except ImportError:  # numba refuses a NumPy newer than itself; the search need not stop
                self._has_numba = False
        return result

    def _compile_if_worthwhile(self, deadline: float) -> None:
        # On a busy machine, the time that is left buys less.
        left = (deadline - perf_counter()) * min(self._cpu / self._wall, 1.0)
        if left > _TO_LOAD and not self._cache_missed:
            self.compile(only_cached=True)
        elif left > _TO_COMPILE and self._cpu > _BEFORE_COMPILING:
            self.compile()

    def compile(self, *, only_cached: bool = False) -> None:
        """Change to compiled code now."""
        from ident_solvers.subset.compiled import compiled_kernel

        self.compiled = self.compiled or compiled_kernel(self._criterion, only_cached=only_cached)
        self._cache_missed = not self.compiled


KERNELS: dict[Criterion, Kernel] = {"D": Kernel("D"), "E": Kernel("E")}


def compile_kernels() -> None:
    """Compile the search ahead of its use, and store it in numba's cache for later processes."""
    for kernel in KERNELS.values():
        kernel.compile()
