"""Compiling a formula's operations to CasADi."""

import math
import operator
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any

import casadi as ca

from ident_solvers.mapped import Kernel

Step = tuple[Any, ...]
"""An operation's name, and the earlier steps that it uses."""


def _power(base: Any, exponent: Any) -> Any:
    """Return base ** exponent, with finite derivatives where the base is exactly zero.

    Concentrations start at zero, and a NaN there would spread to every other derivative.
    """
    if isinstance(exponent, float) and (exponent.is_integer() or not 0 < exponent < 2):
        return base**exponent
    at_zero = ca.logic_and(base == 0, exponent > 0)
    safe = base + at_zero
    power = ca.sqrt(safe) if isinstance(exponent, float) and exponent == 0.5 else safe**exponent
    return ca.if_else(at_zero, base * (exponent == 1), power)


def power_of_amount(base: Any, exponent: Any) -> Any:
    """Return base ** exponent, continued as zero below zero where it would be undefined.

    A reactant of an order under 1 runs out, and any integrator takes it a little past zero.
    """
    if isinstance(exponent, float) and (exponent.is_integer() or exponent < 0):
        return base**exponent
    negative, whole = base < 0, exponent == ca.floor(exponent)
    sign = ca.if_else(exponent == 2 * ca.floor(exponent / 2), 1, -1)
    below = ca.if_else(whole, sign, ca.if_else(exponent > 0, 0, math.nan))
    return ca.if_else(negative, below, 1) * _power(ca.if_else(negative, -base, base), exponent)


_FUNCTIONS = (
    *("exp", "log", "log10", "ceil", "floor"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
OPERATIONS: dict[str, Callable[..., Any]] = {name: getattr(ca, name) for name in _FUNCTIONS} | {
    "sum": lambda *terms: reduce(operator.add, terms),
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negate": operator.neg,
    "power": _power,
    "sqrt": lambda base: _power(base, 0.5),
    "abs": ca.fabs,
    "if": ca.if_else,
    "max": lambda *terms: reduce(ca.fmax, terms),
    "min": lambda *terms: reduce(ca.fmin, terms),
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    "and": lambda *tests: reduce(ca.logic_and, tests),
    "or": lambda *tests: reduce(ca.logic_or, tests),
    "not": ca.logic_not,
}


@lru_cache(maxsize=4096)
def kernel_of(steps: tuple[Step, ...]) -> Kernel:
    """Compile the operations of a formula."""
    leaves = {
        kind: ca.SX.sym(kind, sum(step[0] == kind for step in steps))
        for kind in ("variable", "datum")
    }
    members = {kind: ca.vertsplit(vector) for kind, vector in leaves.items()}
    results: list[Any] = []
    for name, *operands in steps:
        if name in members:
            results.append(members[name][operands[0]])
        elif name == "constant power":
            results.append(_power(results[operands[0]], operands[1]))
        elif name == "external":
            results.append(operands[0](*(results[operand] for operand in operands[1:])))
        else:
            results.append(OPERATIONS[name](*(results[operand] for operand in operands)))
    return Kernel(leaves["variable"], leaves["datum"], results[-1])
