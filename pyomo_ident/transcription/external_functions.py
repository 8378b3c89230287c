"""A Pyomo `ExternalFunction` as a function of numbers with two derivatives.

They come from its `evaluate_fgh`. One that it does not give is a central difference of the one
below, (d(x + h) - d(x - h)) / 2h, with h near the cube root of d's relative error times x.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any
from weakref import WeakSet

import numpy as np
from pyomo.core.base.external import AMPLExternalFunction, PythonCallbackFunction
from pyomo.core.expr.numvalue import NonNumericValue, value

from pyomo_ident.errors import ModelError

_STEPS = (6e-6, 3e-4)  # Relative, for differences of exact values and of differences.
_RESOLVED = 1e-3  # A change under this share of step times value is mostly round-off.
# How functions say that x is outside their domain. Any other error is a mistake in them.
_UNDEFINED = (ArithmeticError, ValueError, IndexError, AssertionError, RuntimeError)
_checked: WeakSet[Any] = WeakSet()


@dataclass(frozen=True)
class PyomoFunction:
    """Implements `Differentiable`.

    `arguments` holds True for each number that varies, False for each that is constant, and any
    other argument, such as a component's name, as it is.
    """

    component: Any
    arguments: tuple[Any, ...]

    @cached_property
    def size(self) -> int:
        return len(self._numeric)

    @cached_property
    def _numeric(self) -> list[int]:
        return [place for place, each in enumerate(self.arguments) if isinstance(each, bool)]

    @cached_property
    def _varies(self) -> np.ndarray:
        return np.array([self.arguments[place] for place in self._numeric], dtype=bool)

    @np.errstate(all="ignore")
    def derivative(self, x: np.ndarray, order: int) -> np.ndarray:
        """Return the value, the gradient or the Hessian, with NaN outside the domain."""
        return self._derivative(x, order)[0]

    def _derivative(self, x: np.ndarray, order: int) -> tuple[np.ndarray, int]:
        """Return a derivative, and how many times differences were taken for it."""
        try:
            given = self._given(x, order) if np.isfinite(x).all() else np.nan
        except Exception:  # `check` has looked for mistakes.
            given = np.nan
        if given is not None:
            return np.broadcast_to(given, (self.size,) * order), 0
        centre, differenced = self._derivative(x, order - 1)
        slopes = np.zeros((self.size,) * order)
        for i in np.flatnonzero(self._varies).tolist():
            slopes[i] = _slope(lambda y: self.derivative(y, order - 1), x, i, centre, differenced)
        return (slopes + slopes.T) / 2, differenced + 1

    def _given(self, x: np.ndarray, order: int) -> Any:
        """Return what the function itself gives, or None."""
        if order > _highest_order(self.component):
            return None
        arguments, fixed = list(self.arguments), [each is not True for each in self.arguments]
        for place, number in zip(self._numeric, x.tolist(), strict=True):
            arguments[place] = number
        found = _evaluate_fgh(self.component, arguments, fixed, order)[order]
        if order == 0:
            if found is None:
                raise TypeError("it returned None")
            return np.nan if isinstance(found, complex) else float(found)
        if found is None:
            return None
        entries = np.array(found, dtype=float).ravel()
        expected = len(arguments) if order == 1 else len(arguments) * (len(arguments) + 1) // 2
        if len(entries) != expected:
            raise TypeError(f"it gave {len(entries)} derivatives of order {order}, not {expected}")
        if order == 1:
            return np.where(self._varies, entries[self._numeric], 0.0)
        low, high = (pick.outer(self._numeric, self._numeric) for pick in (np.minimum, np.maximum))
        live = np.outer(self._varies, self._varies)
        hessian = np.where(live, entries[low + high * (high + 1) // 2], 0.0)
        # A library that has no second derivatives leaves them at zero.
        return hessian if hessian.any() or not _is_compiled(self.component) else None

    def check(self, call: Any) -> None:
        """Call the function once, since a fault met inside a solver would pass for a bad step."""
        if self.component in _checked:
            return
        x = np.array([_value(each) for each in arguments_of(call) if is_numeric(each)])
        try:
            if _is_compiled(self.component):
                self._given(x, 0)
            with suppress(*_UNDEFINED), np.errstate(all="ignore"):
                for order in range(3):
                    self._given(x, order)
            _checked.add(self.component)
        except OSError as error:
            raise ModelError(f"whose library cannot be loaded ({error})") from None
        except Exception as error:
            raise ModelError(f"which fails: {type(error).__name__}: {error}") from error


def arguments_of(call: Any) -> list[Any]:
    """Return the arguments that the user gave: Pyomo wraps some, and appends one of its own."""
    arguments = call.args[:-1] if isinstance(call._fcn, PythonCallbackFunction) else call.args
    return [each.value if isinstance(each, NonNumericValue) else each for each in arguments]


def is_numeric(argument: Any) -> bool:
    """Whether an argument is a number or an expression, and not a name or the like."""
    test = getattr(argument, "is_numeric_type", None)
    return isinstance(argument, Real) if test is None else test()


def _value(argument: Any) -> float:
    with suppress(Exception):  # The model's variables may have no values yet, or absurd ones.
        return float(value(argument, exception=False))
    return 1.0


def _is_compiled(component: Any) -> bool:
    return isinstance(component, AMPLExternalFunction)


def _highest_order(component: Any) -> int:
    if not isinstance(component, PythonCallbackFunction) or component._fgh is not None:
        return 2
    return 0 if component._grad is None else 1 if component._hess is None else 2


def _evaluate_fgh(component: Any, arguments: list[Any], fixed: list[bool], order: int) -> Any:
    """Call `evaluate_fgh`, or the callbacks behind it: it takes only lists, and never None."""
    if _is_compiled(component):
        return component.evaluate_fgh(arguments, fixed, order)
    if not isinstance(component, PythonCallbackFunction):
        return component._evaluate(arguments, fixed, order)
    if component._fgh is None:
        callback = (component._fcn, component._grad, component._hess)[order]
        return {order: callback(arguments, fixed) if order else callback(*arguments)}
    try:
        return component._fgh(arguments, order, fixed)
    except NotImplementedError:
        return None, None, None


def _slope(
    function: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    i: int,
    centre: np.ndarray,
    differenced: int,
) -> np.ndarray:
    """Return a difference along x[i], one-sided at the edge of the domain."""
    share, unit = _STEPS[differenced], np.eye(1, len(x), i)[0]
    size = abs(x[i]) or 1.0
    while True:  # A value near zero is no measure of its argument's scale.
        step = (x[i] + share * size) - x[i]
        ahead, behind = function(x + step * unit), function(x - step * unit)
        lost = np.abs(ahead - behind).max() < _RESOLVED * share * np.abs(centre).max()
        if not (lost and size < 1):
            break
        size = min(100 * size, 1.0)
    for near, sign in ((ahead, 1), (behind, -1)):
        if np.isfinite(near).all() and not np.isfinite(ahead - behind).all():
            far = function(x + 2 * sign * step * unit)
            return sign * (4 * near - 3 * centre - far) / (2 * step)
    return (ahead - behind) / (2 * step)
