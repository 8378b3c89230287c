"""The bounds of a node, compiled by numba from the same source that NumPy runs."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import nullcontext
from types import ModuleType
from typing import Any

import numba
from numba.core import event
from numba.extending import overload, register_jitable

from ident_solvers.subset import determinant_bound, eigenvalue_bound, factors, hadamard, loops
from ident_solvers.subset.determinant_bound import branch_determinant
from ident_solvers.subset.eigenvalue_bound import branch_eigenvalue
from ident_solvers.subset.problem import Criterion

_BOUNDS = hadamard, determinant_bound, eigenvalue_bound
_SIGNATURE = "(Tuple((f8[:, ::1], f8[::1], f8, i8, i8[::1], i8[::1], f8[:, ::1], f8)),)"
# Sums may be reordered, so that they vectorise; infinities and NaN keep their meaning.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled_kernel(criterion: Criterion, *, only_cached: bool) -> Callable[..., Any] | None:
    """Load a kernel from numba's cache, or compile it. None if `only_cached` and it is not."""
    function = _entry(criterion, _fingerprint())
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    try:
        kernel = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder for the cache can be written
        kernel = numba.njit(**_OPTIONS)(function)
    guard = event.install_listener("numba:compile", _Veto(kernel)) if only_cached else nullcontext()
    try:
        with guard:
            kernel.compile(_SIGNATURE)
    except _NotCachedError:
        return None
    return kernel


def _entry(criterion: Criterion, fingerprint: int) -> Callable[..., Any]:
    # numba keys its cache on this file and on the closure alone. The fingerprint in the closure
    # makes it notice a change in the other files.
    def determinant(node: Any) -> Any:
        _ = fingerprint
        return branch_determinant(*node)

    def eigenvalue(node: Any) -> Any:
        _ = fingerprint
        return branch_eigenvalue(*node)

    return determinant if criterion == "D" else eigenvalue


def _fingerprint() -> int:
    source = "".join(inspect.getsource(module) for module in (factors, loops, *_BOUNDS))
    return int(hashlib.sha256(source.encode()).hexdigest()[:15], 16)


class _NotCachedError(Exception):
    pass


class _Veto(event.Listener):
    """Stops a kernel's compilation, which numba announces only once its cache has missed."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def on_start(self, announcement: Any) -> None:
        if announcement.data["dispatcher"] is self._kernel:
            raise _NotCachedError

    def on_end(self, announcement: Any) -> None:
        pass


def _functions(module: ModuleType) -> list[Any]:
    found = inspect.getmembers(module, inspect.isfunction)
    return [function for _, function in found if function.__module__ == module.__name__]


def _register() -> None:
    for module in (loops, *_BOUNDS):
        for function in _functions(module):
            register_jitable(**_OPTIONS)(function)
    for function in _functions(factors):
        twin = getattr(loops, function.__name__)
        overload(function, jit_options=_OPTIONS, strict=False)(lambda *_, twin=twin: twin)


_register()
