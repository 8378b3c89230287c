"""The bounds of a Var, which may be formulas in parameters, inputs and time."""

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from pyomo.common.numeric_types import native_types

from pyomo_ident.transcription.formula import Formula, Resolver, Symbol, record

# IPOPT relaxes every bound by this much. Flowsheets bound their flows at 1e-12 to mean "positive",
# and their solutions go below that.
_STANDS_FOR_ZERO = 1e-8


class Bounds(NamedTuple):
    """The constant bounds, and the others, each with the sign 1 if it is a lower one or else -1."""

    lower: float = -math.inf
    upper: float = math.inf
    formulas: tuple[tuple[int, Formula], ...] = ()
    are_limits: bool = True
    """False if they only guide the solver to a root, and something else imposes them."""

    @property
    def content(self) -> Hashable:
        return (
            self.lower,
            self.upper,
            tuple((sign, formula.content) for sign, formula in self.formulas),
        )

    def limits(self, symbol: Symbol, name: str) -> Iterator[Formula]:
        """Yield sign * (symbol - bound), which must not be negative, for each bound."""
        return (formula for _, formula in self.limits_by_kind(symbol, name))

    def limits_by_kind(self, symbol: Symbol, name: str) -> Iterator[tuple[Hashable, Formula]]:
        """As `limits`, each with a key that tells it from the variable's others."""
        if not self.are_limits:
            return
        for sign, bound in ((1, self.lower), (-1, self.upper)):
            if math.isfinite(bound):
                data = (float(sign), -sign * float(bound))
                yield sign, Formula(_CONSTANT, (symbol,), data, bound_name(name, sign))
        for sign, formula in self.formulas:
            excess = formula.defining(symbol)
            steps = excess.steps + (("negate", len(excess.steps) - 1),) * (sign > 0)
            source = bound_name(name, sign)
            yield (sign, "formula"), Formula(steps, excess.variables, excess.data, source)


_CONSTANT = (("variable", 0), ("datum", 0), ("multiply", 0, 1), ("datum", 1), ("sum", 2, 3))


def bound_name(variable: str, sign: int) -> str:
    return f"the {'lower' if sign > 0 else 'upper'} bound of {variable}"


def only_guide(component: Any) -> None:
    """Mark a Var whose bounds are imposed by Constraints."""
    component._guides = True


def bounds_in(variable: Any, resolve: Resolver, given: tuple[Any, Any] | None = None) -> Bounds:
    """Return a Var's bounds, or those that it would have if it were `given` others."""
    low, high = variable.domain.bounds()
    numbers = {1: -math.inf if low is None else low, -1: math.inf if high is None else high}
    formulas = []
    for sign, bound in zip((1, -1), given or (variable._lb, variable._ub), strict=True):
        if type(bound) not in native_types:
            formula = record(resolve, variable, bound)
            if formula.variables or any(isinstance(each, Symbol) for each in formula.data):
                formulas.append((sign, formula))
                continue
            bound = formula.data[0]
        if bound is not None and sign * bound > sign * numbers[sign]:
            numbers[sign] = bound
    if 0 < numbers[1] <= _STANDS_FOR_ZERO * min(numbers[-1], 1):
        numbers[1] = 0
    are_limits = "_guides" not in vars(variable.parent_component())
    return Bounds(float(numbers[1]), float(numbers[-1]), tuple(formulas), are_limits)
