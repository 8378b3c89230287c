"""Pyomo expressions as formulas: the operations apart from the quantities that they act on.

Equations that differ only in their variables and numbers have equal `steps`. They share one
CasADi kernel, so a discretised model costs no more symbolic work than one of its elements.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress, count
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes

from ident_solvers.external import External
from pyomo_ident.errors import ModelError
from pyomo_ident.problem.rewriting import table_expression
from pyomo_ident.transcription.external_functions import PyomoFunction, arguments_of, is_numeric
from pyomo_ident.transcription.kernels import OPERATIONS, Step, kernel_of


class Symbol(NamedTuple):
    """A quantity that is not a constant. Derivatives are taken in all but the inputs."""

    kind: str  # "parameter", "unknown" or "input"
    key: Hashable


Leaf = float | Symbol
Resolver = Callable[[Any], Leaf]


@dataclass(frozen=True, eq=False)
class Formula:
    """One scalar expression. Each step names an operation and the earlier steps that it uses."""

    steps: tuple[Step, ...]
    variables: tuple[Symbol, ...]
    data: tuple[Leaf, ...]
    source: Any
    """What to call it in a message: a component, or a text."""
    fixed: tuple[Any, ...] = ()
    """The Vars in it that are given, for messages."""

    @classmethod
    def of(cls, leaf: Leaf, source: Any) -> "Formula":
        """Return the formula of a single quantity."""
        if isinstance(leaf, Symbol) and leaf.kind != "input":
            return cls((("variable", 0),), (leaf,), (), source)
        return cls((("datum", 0),), (), (leaf,), source)

    def defining(self, unknown: Symbol) -> "Formula":
        """Return the residual of ``unknown = self``."""
        last = len(self.steps) - 1
        extra = (("variable", len(self.variables)), ("negate", last + 1), ("sum", last, last + 2))
        return Formula(self.steps + extra, (*self.variables, unknown), self.data, self.source)

    @property
    def name(self) -> str:
        return _name(self.source)

    @property
    def unknowns(self) -> list[Symbol]:
        return [symbol for symbol in self.variables if symbol.kind == "unknown"]

    @property
    def content(self) -> Hashable:
        """Equal for formulas that compute the same thing in the same way."""
        return self.steps, self.variables, self.data

    def evaluated(self, value_of: Callable[[Symbol], Any]) -> Any:
        """Evaluate the formula on numbers or on CasADi symbols."""
        variables = [value_of(symbol) for symbol in self.variables]
        data = [value_of(leaf) if isinstance(leaf, Symbol) else leaf for leaf in self.data]
        return kernel_of(self.steps).value.function(ca.vertcat(*variables), ca.vertcat(*data))


def record(resolve: Resolver, source: Any, expression: Any, minus: Any = 0.0) -> Formula:
    """Return the formula of ``expression - minus``, with everything constant folded."""
    recorder = _Recorder(resolve, source)
    try:
        first, second = recorder.visit(expression), recorder.visit(minus)
    except RecursionError:
        raise ModelError(
            f"{_name(source)} is nested too deeply. Give parts of it Vars of their own."
        ) from None
    negated = -second if isinstance(second, float) else recorder.add("negate", second)
    result = recorder.as_step(recorder.total([first, negated]))
    if result != len(recorder.steps) - 1:
        recorder.add("sum", result)
    return Formula(
        _shared(tuple(recorder.steps)),
        tuple(recorder.variables),
        tuple(recorder.data),
        source,
        tuple(recorder.fixed),
    )


def slope_residual(
    source: Any, weights: Sequence[float], leaves: Sequence[Leaf], members: Sequence[Any]
) -> Formula:
    """Return the formula of slope + sum(weight * (state - first state)).

    `members` are the slope, the first state and the others: distinct Vars that resolve to `leaves`.
    The differences make a constant state's slope exactly zero, however short the element.
    """
    live = tuple(isinstance(leaf, Symbol) and leaf.kind != "input" for leaf in leaves)
    given = [leaf for leaf, is_live in zip(leaves, live, strict=True) if not is_live]
    variables: Any = tuple(compress(leaves, live))
    fixed = tuple(
        m
        for m, leaf in zip(members, leaves, strict=True)
        if m is not None and not _is_unknown(leaf)
    )
    return Formula(_slope_steps(live), variables, (*weights, *given), source, fixed)


def _is_unknown(leaf: Leaf) -> bool:
    return isinstance(leaf, Symbol) and leaf.kind == "unknown"


@lru_cache(maxsize=256)
def _slope_steps(live: tuple[bool, ...]) -> tuple[Step, ...]:
    variables, given = count(), count(len(live) - 2)
    steps: list[Step] = [
        ("variable", next(variables)) if is_live else ("datum", next(given)) for is_live in live
    ]
    steps.append(("negate", 1))
    for state in range(2, len(live)):
        difference = ("sum", state, len(live))
        steps += [("datum", state - 2), difference, ("multiply", len(steps), len(steps) + 1)]
    return (*steps, ("sum", 0, *range(len(live) + 3, len(steps), 3)))


@lru_cache(maxsize=4096)
def _shared(steps: tuple[Step, ...]) -> tuple[Step, ...]:
    """Return one copy of equal steps, which would otherwise be most of a large model's memory."""
    return steps


def _name(source: Any) -> str:
    return source if isinstance(source, str) else source.name


class _Recorder:
    """Walks an expression. A float is a constant, and an int is the number of a step."""

    def __init__(self, resolve: Resolver, source: Any) -> None:
        self._resolve, self._source = resolve, source
        self._visited: dict[Hashable, float | int] = {}
        self.steps: list[Step] = []
        self.variables: list[Symbol] = []
        self.data: list[Leaf] = []
        self.fixed: list[Any] = []
        self._rewritten: list[Any] = []

    def add(self, *step: Any) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def as_step(self, operand: float | int) -> int:
        if not isinstance(operand, float):
            return operand
        self.data.append(operand)
        return self.add("datum", len(self.data) - 1)

    def total(self, operands: list[float | int]) -> float | int:
        constant, live = 0.0, []
        for each in operands:
            if isinstance(each, float):
                constant += each
            else:
                live.append(each)
        if not live:
            return constant
        if constant:
            live.append(self.as_step(constant))
        return live[0] if len(live) == 1 else self.add("sum", *live)

    def visit(self, node: Any) -> float | int:
        kind = node.__class__
        if kind is float:
            return node
        result = self._visited.get(id(node))
        if result is None:
            if kind in native_types or not hasattr(node, "is_expression_type"):
                return self._number(node)
            result = self._operation(node) if node.is_expression_type() else self._leaf(node)
            self._visited[id(node)] = result
        return result

    def _number(self, node: Any) -> float:
        try:
            return float(node)
        except (TypeError, ValueError):
            raise self._unsupported(f"{node!r}, which is not a number") from None

    def _leaf(self, node: Any) -> float | int:
        if not node.is_numeric_type():
            raise self._unsupported(f"{node}, which is not numeric")
        leaf = self._resolve(node)
        if node.is_variable_type() and not _is_unknown(leaf):
            self.fixed.append(node)
        if not isinstance(leaf, Symbol):
            return float(leaf)
        if leaf not in self._visited:
            is_input = leaf.kind == "input"
            store: list[Any] = self.data if is_input else self.variables
            store.append(leaf)
            self._visited[leaf] = self.add("datum" if is_input else "variable", len(store) - 1)
        return self._visited[leaf]

    def _operation(self, node: Any) -> float | int:
        name = _operation_of(node.__class__)
        if name == "named":
            if node.expr is None:
                raise self._unsupported(f"the Expression {node.name}, which is empty")
            return self.visit(node.expr)
        if name == "table":
            self._rewritten.append(table_expression(node))  # Kept, so that its ids stay its own.
            return self.visit(self._rewritten[-1])
        if name == "external":
            return self._external(node)
        if name is None:
            raise self._unsupported(f"a {type(node).__name__} ({node!s:.60})")
        if name == "if" and isinstance(condition := self.visit(node.args[0]), float):
            return self.visit(node.args[1 if condition else 2])
        operands = [self.visit(argument) for argument in node.args]
        if name == "sum":
            return self.total(operands)
        if int not in map(type, operands):
            return _folded(node, operands)
        return self._live(name, node, operands)

    def _live(self, name: str, node: Any, operands: list[float | int]) -> float | int:
        if name == "multiply":
            for factor, other in (operands, operands[::-1]):
                if isinstance(factor, float) and factor in (0.0, 1.0):
                    return other if factor else 0.0
        elif name == "power" and isinstance(operands[1], float):
            return self.add("constant power", operands[0], operands[1])
        elif name == "function":
            name = node.getname()
            if name not in OPERATIONS or _package_of(node._fcn) not in _STANDARD:
                raise self._unsupported(f"the function {name}")
        elif name == "compare":
            steps = [self.as_step(operand) for operand in operands]
            strict = node.strict if isinstance(node.strict, tuple) else (node.strict,)
            tests = [self.add("<" if s else "<=", *steps[i : i + 2]) for i, s in enumerate(strict)]
            return self.add("and", *tests)
        return self.add(name, *map(self.as_step, operands))

    def _external(self, node: Any) -> float | int:
        given = arguments_of(node)
        operands = [self.visit(each) for each in given if is_numeric(each)]
        varies = iter(isinstance(each, int) for each in operands)
        kinds = tuple(next(varies) if is_numeric(each) else each for each in given)
        function = PyomoFunction(node._fcn, kinds)
        try:
            function.check(node)
        except ModelError as error:
            raise self._unsupported(f"the external function {node.getname()}, {error}") from None
        if int not in map(type, operands):
            return float(function.derivative(np.array(operands), 0))
        return self.add("external", External(function), *map(self.as_step, operands))

    def _unsupported(self, what: str) -> ModelError:
        return ModelError(f"{_name(self._source)} is not supported: it contains {what}.")


def _package_of(function: Any) -> str:
    return str(getattr(function, "__module__", None)).partition(".")[0]


def _folded(node: Any, operands: list[float | int]) -> float:
    try:
        if node.is_logical_type() and not node.is_expression_type(nodes.ExpressionType.RELATIONAL):
            operands = [bool(operand) for operand in operands]
        return float(node._apply_operation(operands))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan  # It may stand in a branch that is never taken.


_STANDARD = ("math", "builtins", "pyomo")
_NODES = (
    (nodes.SumExpression, "sum"),
    (nodes.ProductExpression, "multiply"),
    (nodes.DivisionExpression, "divide"),
    (nodes.NegationExpression, "negate"),
    (nodes.PowExpression, "power"),
    (nodes.UnaryFunctionExpression, "function"),
    (nodes.Expr_ifExpression, "if"),
    (nodes.numeric_expr.MaxExpression, "max"),
    (nodes.numeric_expr.MinExpression, "min"),
    (nodes.InequalityExpression, "compare"),
    (nodes.RangedExpression, "compare"),
    (nodes.EqualityExpression, "=="),
    (nodes.NotEqualExpression, "!="),
    (nodes.AndExpression, "and"),
    (nodes.OrExpression, "or"),
    (nodes.NotExpression, "not"),
    (nodes.ExternalFunctionExpression, "external"),
)


@lru_cache(maxsize=256)
def _operation_of(node_type: Any) -> str | None:
    if hasattr(node_type, "set_value") and hasattr(node_type, "expr"):
        return "named"
    # A subclass from elsewhere may compute anything.
    if _package_of(node_type._apply_operation) != "pyomo":
        return None
    if node_type.__name__ == "PiecewiseLinearExpression":  # Its package is slow to import.
        return "table"
    return next((name for base, name in _NODES if issubclass(node_type, base)), None)
