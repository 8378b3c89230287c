"""A private copy of a model whose rules build on the copy.

Pyomo's `clone` shares rule functions with the original. A rule that reaches the model through a
closure or a global, not through its first argument, would read and extend the user's model
when it is called at a new time point.
"""

from collections.abc import Iterator
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, TransformationFactory, Var
from pyomo.core.base.initializer import InitializerBase
from pyomo.network import Arc

_LARGEST_CONTAINER = 10_000  # Anything longer is a table of numbers, not of components.


def private_copy(model: Block) -> Block:
    """Clone `model`, and point the clone's rules at the clone."""
    memo: dict[Any, Any] = {}
    with PauseGC():
        copy = model.clone(memo)
    rebinder = _Rebinder(memo)
    for member in list(memo.values()):
        if isinstance(member, InitializerBase) and hasattr(member, "_fcn"):
            member._fcn = rebinder.rebound(member._fcn)
        elif isinstance(member, Var) and member.is_indexed():
            # What Pyomo.DAE keeps on a variable: weak references, and a function of it.
            if hasattr(member, "_derivative"):
                member._derivative = {}
            if hasattr(member, "_expr"):
                member._expr = rebinder.rebound(member._expr)
    return copy


def connected_copy(model: Block) -> Block:
    """Return a private copy in which the Arcs have become equations."""
    copy = private_copy(model)
    if any(True for _ in copy.component_data_objects(Arc, active=True)):
        TransformationFactory("network.expand_arcs").apply_to(copy)
    return copy


class _Rebinder:
    """Copies functions and containers, as far as they lead to a cloned object."""

    def __init__(self, memo: dict[Any, Any]) -> None:
        self._memo = memo
        self._seen: dict[int, tuple[Any, Any]] = {}

    def rebound(self, value: Any) -> Any:
        if id(value) in self._memo:
            return self._memo[id(value)]
        if id(value) not in self._seen:
            self._seen[id(value)] = (value, value)  # Ends the search in a recursive function.
            self._seen[id(value)] = (value, self._copy(value))
        return self._seen[id(value)][1]

    def _copy(self, value: Any) -> Any:
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, partial):
            parts = (value.func, value.args, value.keywords)
            function, arguments, keywords = self.rebound(parts)
            return partial(function, *arguments, **keywords)
        if type(value) in (list, tuple, dict) and len(value) <= _LARGEST_CONTAINER:
            old = list(value.values() if isinstance(value, dict) else value)
            new = [self.rebound(member) for member in old]
            if any(a is not b for a, b in zip(old, new, strict=True)):
                keyed = isinstance(value, dict)
                return dict(zip(value, new, strict=True)) if keyed else type(value)(new)
        elif getattr(type(value), "is_expression_type", None) and value.is_expression_type():
            arguments = tuple(value.args)
            if (copies := self.rebound(arguments)) is not arguments:
                return value.create_node_with_local_data(list(copies))
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        scope = function.__globals__
        in_pyomo = str(scope.get("__name__")).partition(".")[0] == "pyomo"
        named = {} if in_pyomo else {n: scope[n] for n in _names(function.__code__) if n in scope}
        cells = function.__closure__ or ()
        contents = {place: cell.cell_contents for place, cell in enumerate(cells) if _filled(cell)}
        old = (named, contents, function.__defaults__, function.__kwdefaults__)
        new = self.rebound(old)
        if new is old:
            return function
        closure = tuple(CellType(new[1][i]) if i in contents else c for i, c in enumerate(cells))
        scope = scope if new[0] is named else scope | new[0]
        copy = FunctionType(function.__code__, scope, function.__name__, new[2], closure)
        copy.__kwdefaults__ = new[3]
        return copy


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _filled(cell: CellType) -> bool:
    return cell != CellType()
