"""The Taylor series of a graph's results, one order at a time (Griewank and Walther, chapter 13).

Every operation is lowered to four recurrences. For w = a + b, a b, a / b and phi(a),

    w_k = a_k + b_k,                                w_k = sum_j a_j b_(k-j),
    w_k = (a_k - sum_(j<k) w_j b_(k-j)) / b_0,      k w_k = sum_j j a_j phi'(a)_(k-j).

Nodes of one kind and one depth are advanced together. Each switch keeps its branch of order 0.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import casadi as ca
import numpy as np

from ident_solvers.taylor.arithmetic import Arithmetic, Modular
from ident_solvers.taylor.graph import JUMPS, KINKS, Graph, UnsupportedError

_UNDEFINED = -1
_LOGIC = {ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR}


class Series:
    """The series of a graph about some arguments, of which those marked `varying` have one.

    Attributes
    ----------
    undefined
        Which results have no value.
    is_singular
        Whether the point is on a switch or at a branch point, where one-sided series differ.
    has_switches
        Whether a branch was chosen that could turn later.
    """

    def __init__(
        self, graph: Graph, arithmetic: Arithmetic, arguments: np.ndarray, varying: np.ndarray
    ) -> None:
        self._arithmetic, self.is_singular, self.has_switches = arithmetic, False, False
        self._values: list[np.ndarray] = list(arguments.T)
        self._depths: list[int] = varying.astype(int).tolist()  # 0 for a constant.
        self._steps: dict[tuple[int, str], list[list[int]]] = defaultdict(list)
        self._literals: dict[float, int] = {}
        self._calls: dict[tuple[str, int], int] = {}
        self._zero, self._one = self._literal(0.0), self._literal(1.0)
        nodes: list[int] = []
        for operation, reads, literal in graph.nodes:
            if operation in (ca.OP_CONST, ca.OP_INPUT):
                nodes.append(reads[0] if reads else self._literal(literal))
            else:
                nodes.append(self._lowered(operation, nodes[reads[0]], nodes[reads[-1]]))
        self.results = np.array([nodes[each] for each in graph.results], dtype=int)
        self.undefined = self.results == _UNDEFINED
        self.varies = np.array(self._depths) > 0
        self.coefficients = np.stack(self._values, axis=1)[:, :, None]
        self._program = [(key[1], np.array(self._steps[key]).T) for key in sorted(self._steps)]
        self._reciprocals: dict[int, np.ndarray] = {}

    def advance(self, k: int, arguments: np.ndarray) -> None:
        """Compute order k from the arguments' coefficients. It may be computed again."""
        arithmetic, c = self._arithmetic, self.coefficients
        if k == c.shape[2]:
            c = self.coefficients = np.concatenate([c, arithmetic.zeros(*c.shape[1:])], axis=2)
        c[:, : arguments.shape[1], k] = arguments
        reduced, dot = arithmetic.reduced, arithmetic.dot
        for number, (kind, (w, a, b)) in enumerate(self._program):
            if kind == "add":
                c[:, w, k] = reduced(c[:, a, k] + c[:, b, k])
            elif kind == "subtract":
                c[:, w, k] = reduced(c[:, a, k] - c[:, b, k])
            elif kind == "scale":
                c[:, w, k] = reduced(c[:, a, k] * c[:, b, 0])
            elif kind == "multiply":
                c[:, w, k] = dot(c[:, a, : k + 1], c[:, b, k::-1])
            elif kind == "divide":
                if number not in self._reciprocals:
                    self._reciprocals[number] = arithmetic.inverse(c[:, b, 0])
                rest = c[:, a, k] - dot(c[:, w, :k], c[:, b, k:0:-1])
                c[:, w, k] = reduced(rest * self._reciprocals[number])
            else:
                slopes = reduced(c[:, a, k:0:-1] * np.arange(k, 0, -1).astype(c.dtype))
                share = arithmetic.number(Fraction(1, k))[:, None]
                c[:, w, k] = reduced(dot(slopes, c[:, b, :k]) * share)

    def _node(self, value: np.ndarray, kind: str = "", a: int = 0, b: int = 0) -> int:
        depth = max(self._depths[a], self._depths[b]) if kind else 0
        self._values.append(value)
        self._depths.append(depth + (depth > 0))
        if depth:
            self._steps[depth, kind].append([len(self._values) - 1, a, b])
        return len(self._values) - 1

    def _literal(self, value: float) -> int:
        if value not in self._literals:
            finite = math.isfinite(value)
            number = self._node(self._arithmetic.number(value)) if finite else _UNDEFINED
            self._literals[value] = number
        return self._literals[value]

    def _lowered(self, operation: int, a: int, b: int) -> int:
        if operation == ca.OP_IF_ELSE_ZERO and a != _UNDEFINED:
            return self._zero if self._is_zero(a) else b
        if _UNDEFINED in (a, b):
            return _UNDEFINED
        try:
            if operation in _LOGIC:
                return self._one if self._truth(operation, a, b) else self._zero
            if operation in JUMPS | KINKS:
                return self._branch(operation, a, b)
            if operation not in _FORMULAS:
                raise UnsupportedError("it uses a function that has no recurrence here")
            return _FORMULAS[operation](self, a, b)
        except ArithmeticError:
            return _UNDEFINED

    def _is_zero(self, a: int) -> bool:
        return not self._arithmetic.nonzero(self._values[a])

    def _truth(self, operation: int, a: int, b: int) -> bool:
        if operation in (ca.OP_EQ, ca.OP_NE):
            equal = self._is_zero(difference := self.subtract(a, b))
            self.is_singular |= equal and self._depths[difference] > 0
            return equal == (operation == ca.OP_EQ)
        first, second = not self._is_zero(a), not self._is_zero(b)
        return {ca.OP_NOT: not first, ca.OP_AND: first and second}.get(operation, first or second)

    def _branch(self, operation: int, a: int, b: int) -> int:
        binary = operation in (ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX)
        tested = self.subtract(a, b) if binary else a
        varies = self._depths[tested] > 0
        guard = operation == ca.OP_LT and a == self._zero and not varies
        if guard and isinstance(self._arithmetic, Modular):  # "0 < n", of the power x^n.
            self._arithmetic.is_exact = False
            return self._one
        value = float(self._arithmetic.floats(self._values[tested]))
        self.has_switches |= varies
        self.is_singular |= varies and value == 0
        if operation == ca.OP_FABS:
            return a if value >= 0 else self.subtract(self._zero, a)
        if operation in KINKS:
            return a if (value <= 0) == (operation == ca.OP_FMIN) else b
        steps: dict[int, Any] = {
            ca.OP_LT: value < 0,
            ca.OP_LE: value <= 0,
            ca.OP_SIGN: np.sign(value),
        }
        rounded = np.floor(value) if operation == ca.OP_FLOOR else np.ceil(value)
        return self._literal(float(({operation: rounded} | steps)[operation]))

    def add(self, a: int, b: int) -> int:
        return self._node(self._arithmetic.reduced(self._values[a] + self._values[b]), "add", a, b)

    def subtract(self, a: int, b: int) -> int:
        value = self._arithmetic.reduced(self._values[a] - self._values[b])
        return self._node(value, "subtract", a, b)

    def multiply(self, a: int, b: int) -> int:
        a, b = (a, b) if self._depths[a] else (b, a)
        value = self._arithmetic.reduced(self._values[a] * self._values[b])
        return self._node(value, "multiply" if self._depths[b] else "scale", a, b)

    def divide(self, a: int, b: int) -> int:
        if self._is_zero(b):
            raise ZeroDivisionError
        inverse = self._arithmetic.inverse(self._values[b])
        if not self._depths[b]:
            return self.multiply(a, self._node(inverse))
        return self._node(self._arithmetic.reduced(self._values[a] * inverse), "divide", a, b)

    def call(self, name: str, a: int) -> int:
        if (name, a) not in self._calls:
            value = self._arithmetic.function(name, self._values[a])
            w = self._calls[name, a] = self._node(value, "function", a, a)
            if self._depths[w]:
                step = self._steps[self._depths[a], "function"][-1]
                step[2] = _SLOPES[name](self, a, w)
        return self._calls[name, a]

    def power(self, a: int, b: int) -> int:
        exponent = next((value for value, node in self._literals.items() if node == b), math.nan)
        if exponent.is_integer():
            result = self._one
            for digit in f"{abs(int(exponent)):b}":
                result = self.multiply(result, result)
                result = self.multiply(result, a) if digit == "1" else result
            return result if exponent >= 0 else self.divide(self._one, result)
        if exponent > 0 and self._is_zero(a):
            self.is_singular |= self._depths[a] > 0
            return self._zero
        return self.call("exp", self.multiply(b, self.call("log", a)))

    def root(self, a: int) -> int:
        return self.power(a, self._literal(0.5))

    def shifted(self, constant: float, a: int, sign: int = 1) -> int:
        """Return constant + sign * a."""
        return (self.add if sign > 0 else self.subtract)(self._literal(constant), a)

    def half(self, a: int) -> int:
        return self.multiply(a, self._literal(0.5))

    def reciprocal(self, a: int) -> int:
        return self.divide(self._one, a)

    def hyperbolic(self, a: int, sign: int) -> int:
        """Return cosh for the sign 1, and sinh for -1."""
        rising = self.call("exp", a)
        return self.half((self.add if sign > 0 else self.subtract)(rising, self.reciprocal(rising)))

    def half_angle(self, opposite: int, adjacent: int) -> int:
        """Return the angle of a point on the unit circle, by the tangent of its half."""
        angle = self.call("atan", self.divide(opposite, self.shifted(1.0, adjacent)))
        return self.add(angle, angle)

    def complement(self, a: int) -> int:
        return self.root(self.shifted(1.0, self.multiply(a, a), -1))

    def area(self, a: int, constant: float) -> int:
        """Return asinh for the constant 1, and acosh for -1."""
        return self.call("log", self.add(a, self.root(self.shifted(constant, self.multiply(a, a)))))


_Formula = Callable[[Series, int, int], int]
_SLOPES: dict[str, _Formula] = {
    "exp": lambda s, a, w: w,
    "log": lambda s, a, w: s.reciprocal(a),
    "sin": lambda s, a, w: s.call("cos", a),
    "cos": lambda s, a, w: s.shifted(0.0, s.call("sin", a), -1),
    "atan": lambda s, a, w: s.reciprocal(s.shifted(1.0, s.multiply(a, a))),
}
_FORMULAS: dict[int, _Formula] = {
    ca.OP_ADD: Series.add,
    ca.OP_SUB: Series.subtract,
    ca.OP_MUL: Series.multiply,
    ca.OP_SQ: Series.multiply,
    ca.OP_TWICE: Series.add,
    ca.OP_DIV: Series.divide,
    ca.OP_POW: Series.power,
    ca.OP_CONSTPOW: Series.power,
    ca.OP_NEG: lambda s, a, _: s.shifted(0.0, a, -1),
    ca.OP_INV: lambda s, a, _: s.reciprocal(a),
    ca.OP_SQRT: lambda s, a, _: s.root(a),
    ca.OP_EXP: lambda s, a, _: s.call("exp", a),
    ca.OP_LOG: lambda s, a, _: s.call("log", a),
    ca.OP_SIN: lambda s, a, _: s.call("sin", a),
    ca.OP_COS: lambda s, a, _: s.call("cos", a),
    ca.OP_TAN: lambda s, a, _: s.divide(s.call("sin", a), s.call("cos", a)),
    ca.OP_ATAN: lambda s, a, _: s.call("atan", a),
    ca.OP_ASIN: lambda s, a, _: s.half_angle(a, s.complement(a)),
    ca.OP_ACOS: lambda s, a, _: s.half_angle(s.complement(a), a),
    ca.OP_SINH: lambda s, a, _: s.hyperbolic(a, -1),
    ca.OP_COSH: lambda s, a, _: s.hyperbolic(a, 1),
    ca.OP_TANH: lambda s, a, _: s.divide(s.hyperbolic(a, -1), s.hyperbolic(a, 1)),
    ca.OP_ASINH: lambda s, a, _: s.area(a, 1.0),
    ca.OP_ACOSH: lambda s, a, _: s.area(a, -1.0),
    ca.OP_ATANH: lambda s, a, _: s.half(
        s.call("log", s.divide(s.shifted(1.0, a), s.shifted(1.0, a, -1)))
    ),
}
