"""Copies of rules, with the Python state that they can reach as it is now.

A rule is called again at every new point of a mesh, long after it was written. It may reach the
model, or a number, through a closure, a global, `self`, a class, a module or any container. A
snapshot copies all of these, with each component replaced by its clone. The code and objects of
libraries are shared. What escapes a snapshot is caught in `transcription.fidelity`.
"""

import abc
import copy
import operator
import sys
import weakref
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache, partial
from types import (
    CellType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, Generic

import numpy as np
import pandas as pd
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.pyomoobject import PyomoObject

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, range, np.float64})
_LIBRARIES = sys.stdlib_module_names | {
    *("pyomo", "idaes", "pyomo_ident", "ident_solvers", "casadi"),
    *("numpy", "scipy", "pandas", "pint", "numba", "sympy", "matplotlib"),
}
_PLAIN_DATA = ("builtins", "types", "collections", "argparse", "scipy")
_LAYOUTS = (object, SimpleNamespace, dict, OrderedDict, defaultdict, list, deque, set, tuple)
_REFLECTION = frozenset({"eval", "exec", "globals"})  # Code that may read any global.
_HEAP_TYPE = 1 << 9  # Py_TPFLAGS_HEAPTYPE, which every class that is written in Python has.
_CACHED: type = type(lru_cache(len))


class Snapshot:
    """Returns its copy of whatever it is called on. What was shared stays shared.

    Parameters
    ----------
    memo
        The clone's memo: each copy by the id of its original.
    rules
        The model's rules. Their packages count as the user's code even if they are installed.
    stranger
        Returns what stands for a component that was not cloned.
    """

    def __init__(
        self, memo: dict[Any, Any], rules: Iterable[Any], stranger: Callable[[Any], Any]
    ) -> None:
        self._memo, self._stranger = memo, stranger
        self._cloned = {id(each) for key, each in memo.items() if id(each) != key}
        self._packages = {_package(getattr(rule, "__module__", None)) for rule in rules}
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._names: set[str] = set()
        self._modules: list[tuple[ModuleType, SimpleNamespace]] = []

    def __call__(self, value: Any) -> Any:
        if type(value) in _ATOMS:
            return value
        value = self._memo.get(id(value), value)
        if (known := self._copies.get(id(value))) is not None:
            return known[1]
        try:
            return self._kept(value, self._copy(value))
        except (TypeError, AttributeError, RecursionError):  # It resists copying, so it is shared.
            return self._kept(value, value)

    def finish(self) -> None:
        """Copy what the code names in the user's modules. That may lead to more code."""
        while missing := [
            (stand_in, name, member)
            for module, stand_in in self._modules
            for name, member in vars(module).items()
            if name not in vars(stand_in) and (name in self._names or type(member) in _ATOMS)
        ]:
            for stand_in, name, member in missing:
                setattr(stand_in, name, self(member))

    def of_methods(self, block: Any) -> dict[str, Any]:
        """Return, as attributes for one block, what a subclass of the user's adds to Pyomo's."""
        own = [kind for kind in type(block).__mro__ if self._is_users(kind.__module__)]
        inherited = [kind for kind in type(block).__mro__ if kind not in own]
        members = {name: each for kind in own[::-1] for name, each in vars(kind).items()}
        return {
            name: MethodType(self(member), block) if type(member) is FunctionType else self(member)
            for name, member in members.items()
            if not name.startswith("__")
            and not any(hasattr(kind, name) for kind in inherited)
            and (type(member) is FunctionType or not hasattr(member, "__get__"))
        }

    def _kept(self, value: Any, new: Any) -> Any:
        """Record a copy, which may be yet to fill. The original is kept so that its id is too."""
        self._copies[id(value)] = value, new
        return new

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if kind is FunctionType:
            return self._function(value)
        if issubclass(kind, PyomoObject | IndexedComponent_slice | ComponentMap | ComponentSet):
            return value if id(value) in self._cloned else self._pyomo(value)
        if issubclass(kind, type):
            return self._class(value)
        if issubclass(kind, ModuleType) and self._is_users(value.__name__):
            self._modules.append((value, SimpleNamespace()))
            return self._modules[-1][1]
        if issubclass(kind, np.ndarray):
            return self._array(value)
        if issubclass(kind, pd.Series | pd.DataFrame):
            return value.map(self) if np.any(value.dtypes == "object") else value.copy()
        if (wrapper := self._rewrapped(value)) is not None:
            return wrapper
        return self._instance(value)

    def _is_users(self, module: str | None) -> bool:
        if _package(module) in _LIBRARIES:
            return False
        path = getattr(sys.modules.get(str(module)), "__file__", None) or ""
        return _package(module) in self._packages or "-packages" not in path

    def _function(self, function: FunctionType) -> FunctionType:
        scope = function.__globals__
        module = scope.get("__name__")
        # A function that was made by exec has a scope of its own, under its maker's name.
        live = self._is_users(module) or scope is not _scope_of(module)
        names = set(_names(function.__code__)) if live else set()
        self._names |= names
        read = [n for n in (scope if names & _REFLECTION else names) if n in scope]
        cells = function.__closure__ or ()
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        reached = [*(scope[name] for name in read), *defaults, *vars(function).values()]
        if not cells and not any(map(self._may_change, reached)):
            return function

        own_scope = self._scope(scope) if live else scope
        closure = tuple(self._copies.setdefault(id(c), (c, CellType()))[1] for c in cells)
        new = FunctionType(function.__code__, own_scope, function.__name__, None, closure)
        self._kept(function, new)
        new.__defaults__ = self(function.__defaults__)
        new.__kwdefaults__ = self(function.__kwdefaults__)
        vars(new).update({name: self(each) for name, each in vars(function).items()})
        for old_cell, new_cell in zip(cells, closure, strict=True):
            if old_cell != CellType():
                new_cell.cell_contents = self(old_cell.cell_contents)
        own_scope.update({name: self(scope[name]) for name in read if name not in own_scope})
        return new

    def _may_change(self, value: Any) -> bool:
        """Whether a name for this value could mean something else later."""
        return not isinstance(value, ModuleType) or self._is_users(value.__name__)

    def _scope(self, scope: dict[str, Any]) -> dict[str, Any]:
        """Return the globals that the copies of one module's functions share."""
        if id(scope) not in self._copies:
            names = ("__name__", "__package__", "__builtins__")
            self._kept(scope, {name: scope[name] for name in names if name in scope})
        return self._copies[id(scope)][1]

    def _rewrapped(self, value: Any) -> Any:
        """Return the copy of something that only wraps others, or None if it is no such thing."""
        kind = type(value)
        if kind is MethodType:
            return MethodType(self(value.__func__), self(value.__self__))
        if kind is partial:
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self(value.__func__))
        if kind is property:
            return property(self(value.fget), self(value.fset), self(value.fdel))
        if kind is cached_property:
            cached = copy.copy(value)
            cached.func = self(value.func)
            return cached
        if kind is _CACHED:  # Its cache holds the original's components.
            return self(value.__wrapped__)
        if kind is MappingProxyType:
            return MappingProxyType(self(dict(value)))
        if kind is weakref.ref and id(value()) in self._memo:
            return weakref.ref(self(value()))
        if kind in weakref.ProxyTypes:
            return self(value.__repr__.__self__)
        if kind is np.vectorize:
            return np.vectorize(
                self(value.pyfunc), value.otypes, excluded=value.excluded, signature=value.signature
            )
        if kind is type({}.get) and type(value.__self__) in (dict, list):
            return getattr(self(value.__self__), value.__name__)
        return None

    def _pyomo(self, value: Any) -> Any:
        if isinstance(value, PyomoObject) and value.is_component_type():
            if value.model() is not None:
                return self._stranger(value)
        elif isinstance(value, PyomoObject) and value.is_expression_type():
            arguments = tuple(map(self, value.args))
            is_same = all(map(operator.is_, arguments, value.args))
            return value if is_same else value.create_node_with_local_data(arguments)
        return copy.deepcopy(value, self._memo)

    def _array(self, array: np.ndarray) -> np.ndarray:
        new = self._kept(array, array if id(array) in self._cloned else array.copy())
        for place in np.ndindex(array.shape) if array.dtype == object else ():
            new[place] = self(array[place])
        return new

    def _class(self, kind: type) -> type:
        if not self._is_users(kind.__module__) or not _can_be_remade(kind):
            return kind
        # An index that is compared by value must keep its class, to be found in the model's sets.
        if kind.__hash__ not in (None, object.__hash__) and kind in map(type, self._memo.values()):
            return kind
        bases = tuple(self(base) for base in kind.__bases__)
        if id(kind) in self._copies:  # A method of a base led back here.
            return self._copies[id(kind)][1]
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in ("__dict__", "__weakref__", "_abc_impl")
            and not isinstance(member, MemberDescriptorType)
        }
        metaclass: Any = type(kind)
        new = self._kept(kind, metaclass(kind.__name__, bases, members))
        for name, member in members.items():
            if not name.startswith("__") or isinstance(member, FunctionType):
                setattr(new, name, self(member))
        return new

    def _instance(self, value: Any) -> Any:
        """Copy a container, or an object that is just its attributes, without calling its code."""
        kind, layout = type(value), _layout(type(value))
        package = _package(kind.__module__)
        is_shared = package in _LIBRARIES and package not in _PLAIN_DATA
        if (is_shared and layout is not dict) or kind is object or not _is_plain(kind):
            return value
        own_kind = self(kind)
        if layout is tuple:
            return tuple.__new__(own_kind, map(self, tuple.__iter__(value)))
        new = self._kept(value, value if id(value) in self._cloned else layout.__new__(own_kind))
        if type(new) is not own_kind and self._is_users(kind.__module__):
            object.__setattr__(new, "__class__", own_kind)
        for name, member in _attributes(value):
            object.__setattr__(new, name, self(member))
        if issubclass(layout, dict):
            pairs = [(self(key), self(member)) for key, member in layout.items(value)]
            layout.clear(new)
            for key, member in pairs:
                layout.__setitem__(new, key, member)
        elif layout in (list, deque, set):
            layout.__init__(new, [self(member) for member in layout.__iter__(value)])
        return new


def _package(module: str | None) -> str:
    return str(module).partition(".")[0]


def _scope_of(module: str | None) -> dict[str, Any] | None:
    return getattr(sys.modules.get(str(module)), "__dict__", None)


def _names(code: CodeType) -> Iterator[str]:
    """Yield the globals and attributes that code names."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _layout(kind: type) -> Any:
    """Return the built-in class that lays out an object in memory."""
    return next(b for b in kind.__mro__ if b in _LAYOUTS or not b.__flags__ & _HEAP_TYPE)


def _is_plain(kind: type) -> bool:
    """Whether its objects hold nothing but their members, so that copies are safe."""
    written_in_python = kind in _LAYOUTS or "__dict__" in dir(kind) or hasattr(kind, "__slots__")
    is_unique = hasattr(kind, "__del__") or type(kind) not in (type, abc.ABCMeta)
    return _layout(kind) in _LAYOUTS and written_in_python and not is_unique


def _can_be_remade(kind: type) -> bool:
    """Whether a second class with the same members would serve as well."""
    ancestors = [each for each in kind.__mro__ if each not in (*_LAYOUTS, abc.ABC, Generic)]
    if any("__init_subclass__" in vars(each) for each in ancestors):
        return False
    is_pyomo = issubclass(kind, PyomoObject) or Generic in kind.__bases__
    return _is_plain(kind) and not is_pyomo


def _attributes(value: Any) -> list[tuple[str, Any]]:
    found = list(getattr(value, "__dict__", {}).items()) if type(value).__dictoffset__ else []
    for ancestor in type(value).__mro__:
        for name, slot in vars(ancestor).items():
            is_slot = isinstance(slot, MemberDescriptorType) and not name.startswith("__")
            if is_slot and hasattr(value, name):
                found.append((name, slot.__get__(value)))
    return found
