"""A stand-in for time that shows what a rule does with it.

A rule gets time as a plain number. Called with a `SymbolicTime` instead, its arithmetic on time
stays symbolic, and each comparison reveals a time at which the rule changes.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.core
from pyomo.core.expr.numvalue import NumericValue, is_constant, value


class NotAStencilError(Exception):
    """The model is not one DAE that holds at every time. The message says why."""


@dataclass
class Reading:
    """The time that symbolic times show, and the times that rules compared them with."""

    time: float
    index: float
    """The point of the time set that symbolic time selects as an index."""
    compared: set[float] = field(default_factory=set)


def _affine(operation: Callable[["SymbolicTime", float], "SymbolicTime"], name: str) -> Any:
    """Return a method that keeps arithmetic with a constant within the class."""

    def method(self: "SymbolicTime", other: Any) -> Any:
        if isinstance(other, SymbolicTime) or not is_constant(other):
            return getattr(NumericValue, name)(self, other)
        return operation(self, value(other))

    return method


def _comparison(test: Callable[[float, float], bool], name: str) -> Any:
    def method(self: "SymbolicTime", other: Any) -> Any:
        if isinstance(other, SymbolicTime):
            difference = SymbolicTime(
                self.reading, self.slope - other.slope, self.offset - other.offset
            )
            return method(difference, 0.0)
        if not is_constant(other):
            return getattr(NumericValue, name)(self, other)
        if not self.slope:
            return test(self.offset, value(other))
        crossing = (value(other) - self.offset) / self.slope
        self.reading.compared.add(crossing)
        return test(self.slope * (self.reading.time - crossing), 0.0)

    return method


class SymbolicTime(NumericValue):
    """The quantity ``slope * time + offset``, which Pyomo treats as a mutable Param."""

    __slots__ = ("offset", "reading", "slope")

    def __init__(self, reading: Reading, slope: float = 1.0, offset: float = 0.0) -> None:
        self.reading, self.slope, self.offset = reading, float(slope), float(offset)

    def _mapped(self, factor: float, shift: float) -> "SymbolicTime":
        return type(self)(self.reading, factor * self.slope, factor * self.offset + shift)

    __add__ = __radd__ = __iadd__ = _affine(lambda self, c: self._mapped(1, c), "__add__")
    __sub__ = __isub__ = _affine(lambda self, c: self._mapped(1, -c), "__sub__")
    __rsub__ = _affine(lambda self, c: self._mapped(-1, c), "__rsub__")
    __mul__ = __rmul__ = __imul__ = _affine(lambda self, c: self._mapped(c, 0), "__mul__")
    __truediv__ = _affine(lambda self, c: self._mapped(1 / c, 0), "__truediv__")
    __lt__ = _comparison(operator.lt, "__lt__")
    __le__ = _comparison(operator.le, "__le__")
    __gt__ = _comparison(operator.gt, "__gt__")
    __ge__ = _comparison(operator.ge, "__ge__")
    _equals = _comparison(operator.eq, "__eq__")

    def __neg__(self) -> "SymbolicTime":
        return self._mapped(-1, 0)

    def __floor__(self) -> int:
        """Return the whole number below, and note when that begins and ends."""
        now = self.slope * self.reading.time + self.offset
        below = round(now) if math.isclose(now, round(now), rel_tol=1e-13) else math.floor(now)
        if self.slope:
            ends = ((level - self.offset) / self.slope for level in (below, below + 1))
            self.reading.compared.update(float(f"{time:.14g}") for time in ends)
        return below

    def __ceil__(self) -> int:
        return -math.floor(-self)

    def __int__(self) -> int:
        return math.floor(self) if self >= 0 else math.ceil(self)

    def __floordiv__(self, other: Any) -> Any:
        return math.floor(self / other) if is_constant(other) else pyomo.core.floor(self / other)

    def __mod__(self, other: Any) -> Any:
        return self - other * (self // other)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __eq__(self, other: Any) -> Any:
        if isinstance(other, float) and other == self.reading.index:
            return True  # A component is looking symbolic time up.
        return self._equals(other)

    def __ne__(self, other: Any) -> bool:
        return not self == other

    def __bool__(self) -> bool:
        return self != 0

    def __hash__(self) -> int:
        if (self.slope, self.offset) != (1.0, 0.0):
            raise NotAStencilError("a rule refers to another time than its own")
        return hash(self.reading.index)

    def __call__(self, exception: bool = True) -> float:
        raise NotAStencilError("a rule needs time as a plain number, as math.exp(t) does")

    __float__ = __call__

    def __array_ufunc__(self, function: np.ufunc, method: str, *arguments: Any, **_: Any) -> Any:
        """Let NumPy's scalars and elementary functions act on time."""
        plain = [
            each.item() if isinstance(each, np.generic | np.ndarray) else each for each in arguments
        ]
        name = function.__name__.replace("arc", "a")
        if method == "__call__" and name in _OPERATORS:
            return _OPERATORS[name](*plain)
        if method == "__call__" and function.nin == 1 and hasattr(pyomo.core, name):
            return getattr(pyomo.core, name)(self)
        return self()

    def is_constant(self) -> bool:
        return False

    def is_fixed(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def _compute_polynomial_degree(self, result: Any) -> int:
        return 0

    def __str__(self) -> str:
        return f"({self.slope} * t + {self.offset})"


_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    "power": operator.pow,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
}
