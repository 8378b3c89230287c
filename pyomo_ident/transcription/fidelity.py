"""Checking that a model's rules still give the expressions that the model holds.

The model holds its equations at a few points, and we build them at others from its rules. The two
disagree if a rule reads something that has changed since, reaches another model, or depends on
which points a set has, or if members were edited afterwards. Then there is no telling what the user
meant between the points.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Constraint, Expression, Param, value
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.dae import Integral

from pyomo_ident.errors import ModelError
from pyomo_ident.problem.cloning import private_copy
from pyomo_ident.transcription.axis import Axis, Family, is_discretised
from pyomo_ident.transcription.formula import Leaf, Symbol, record

_ROUND_OFF = 1e-10  # Two ways of evaluating one expression differ by less.
_SPREADS = (0.01, 0.1, 0.3, 1.0, 1.0, 3.0)  # Of the random values' logarithms, about the model's.


class UnfaithfulRuleError(ModelError):
    """A rule does not give what the model holds, so it cannot be trusted at other points."""

    def __init__(self, name: str, domain: str = "its set") -> None:
        self._parts = name, domain
        super().__init__(
            f"The rule of {name} no longer gives what the model holds, so it cannot be built at "
            f"other points of {domain}. Either it reads a Python variable or a value() that "
            "changed before Problem was made (bind a loop's variable with a default argument, "
            f"j=j), or it reaches another model, or it depends on the points that {domain} has "
            "(prev, len, max; use last() for the end), or its members were edited. Mend the rule, "
            "or discretise the model yourself."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._parts


def is_skip(body: Any) -> bool:
    """Whether this result of a rule stands for no constraint."""
    return body is Constraint.Skip or body is Constraint.Feasible or body is True


def calls_code(rule: Any) -> bool:
    """Whether a Pyomo initializer is a function of the index."""
    return rule is not None and not rule.constant() and not rule.contains_indices()


def require_faithful_rules(
    axis: Axis, held: Iterable[tuple[Any, list[Any]]], may_be_replaced: Sequence[float]
) -> None:
    """Compare Constraints and Expressions with their rules, at the indices that the user's had.

    At one of the points `may_be_replaced`, a family may hold another equation, such as a boundary
    condition that was put in its place.
    """
    for component, indices in held:
        block, rule = component.parent_block(), component._rule
        verdicts = {}
        for index in indices if calls_code(rule) else ():
            member = component[index]
            verdicts[index] = _agree(member, _normalised(rule(block, index), component))
        if all(verdicts.values()):
            continue
        families: dict[Family, list[bool]] = {}
        for index, verdict in verdicts.items():
            families.setdefault(axis.located(component, index)[0], []).append(verdict)
        for index in (index for index, verdict in verdicts.items() if not verdict):
            family, point = axis.located(component, index)
            is_sole = families[family].count(False) == 1 and any(families[family])
            rebuilt = _normalised(rule(block, index), component)
            is_excused = rebuilt is None or (is_sole and _replaces(axis, component[index], rebuilt))
            if not (point in may_be_replaced and is_excused):
                raise UnfaithfulRuleError(component[index].name, axis.domain.name)


def require_faithful_numbers(axis: Axis) -> None:
    """Compare the immutable Params along a set, and the Integrals over it, with their rules."""
    for parameter in axis.components(Param):
        if not parameter.mutable and calls_code(rule := parameter._rule):
            for index, number in parameter.sparse_items():
                if not _are_alike(number, rule(parameter.parent_block(), index)):
                    raise UnfaithfulRuleError(parameter.name, axis.domain.name)
    for integral in axis.model.component_objects(Integral, active=True):
        is_open = integral.get_continuousset() is axis.domain and not is_discretised(axis.domain)
        for index, member in list(integral._data.items()) if is_open else ():
            if not _agree(member, integral._rule(integral.parent_block(), index)):
                raise UnfaithfulRuleError(member.name, axis.domain.name)


def require_faithful_blocks(axis: Axis) -> None:
    """Compare the Blocks along a set with what their rules build, on a copy, at its last point."""
    if not any(True for _ in axis.components(Block)):
        return
    fresh = private_copy(axis.model)
    for held in axis.components(Block):
        block, last = fresh.find_component(held), axis.domain.last()
        for index in [index for index in held if axis.located(held, index)[1] == last]:
            replaced = block._data.pop(index)
            pairs = []
            with suppress(Exception):  # A rule with side effects may not run twice for one index.
                built = block[index].component_data_objects((Constraint, Expression))
                pairs = [(axis.model.find_component(each), each) for each in built]
            for own, rebuilt in pairs:
                if own is not None and not _agree(own, rebuilt.expr, _name):
                    raise UnfaithfulRuleError(own.name, axis.domain.name)
            block._data[index] = replaced


def _name(leaf: Any) -> Hashable:
    return leaf.name


def _normalised(body: Any, component: Any) -> Any:
    """Return what a member would hold for this result of its rule, or None for no member."""
    if is_skip(body) or body is Expression.Skip:
        return None
    return ConstraintData(body, component).expr if component.ctype is Constraint else body


def _agree(member: Any, rebuilt: Any, key: Callable[[Any], Hashable] = id) -> bool:
    held = member.expr
    if held is None or rebuilt is None:
        return held is rebuilt
    alike = _are_alike(held, rebuilt, key)
    return _agree_in_value(member, rebuilt, key) if alike is None else alike


def _are_alike(first: Any, second: Any, key: Callable[[Any], Hashable] = id) -> bool | None:
    """Return whether two trees of one shape have the same numbers, and None for other shapes."""
    pending, seen, alike = [(first, second)], set(), True
    while pending:
        one, other = pending.pop()
        if one is other:
            continue
        if _is_plain(one) and _is_plain(other):
            are_numbers = not isinstance(one, str) and not isinstance(other, str)
            alike &= bool(one == other or (are_numbers and _is_close(one, other)))
        elif type(one) is not type(other):
            return None
        elif not one.is_expression_type() or one.is_named_expression_type():
            if str(one) != str(other) if not one.is_component_type() else key(one) != key(other):
                return None
        elif one.nargs() != other.nargs() or _operation(one) != _operation(other):
            return None
        elif (id(one), id(other)) not in seen:
            seen.add((id(one), id(other)))
            pending += zip(one.args, other.args, strict=True)
    return alike


def _operation(node: Any) -> tuple[Any, ...]:
    """Return what tells a node from others of its type."""
    return getattr(node, "_name", None), id(getattr(node, "_fcn", None)), getattr(node, "strict", 0)


def _is_plain(node: Any) -> bool:
    return type(node) in native_types or not hasattr(node, "is_expression_type")


def _is_close(one: Any, other: Any) -> bool:
    return math.isclose(one, other, rel_tol=_ROUND_OFF)


class _Leaves(dict[Symbol, Any]):
    """Resolves every quantity of the model to a symbol, and keeps it."""

    def __init__(self, key: Callable[[Any], Hashable]) -> None:
        self._key = key

    def __call__(self, leaf: Any) -> Leaf:
        if isinstance(leaf, _PyomoUnit):
            return 1.0
        if not leaf.is_component_type() or leaf.parent_block() is None:
            return float(value(leaf))  # Such as a Param that has given way to its rule.
        symbol = Symbol("unknown", self._key(leaf))
        self.setdefault(symbol, leaf)
        return symbol


def _sides(member: Any, expression: Any) -> list[tuple[Any, Any]]:
    """Return the differences that make up a constraint, or an expression less zero."""
    if member.ctype is not Constraint:
        return [(expression, 0.0)]
    constraint = ConstraintData(expression, member.parent_component())
    lower, body, upper = constraint.to_bounded_expression()
    sides = [(body, upper)] if constraint.equality else [(body, lower), (upper, body)]
    return [side for side in sides if side[0] is not None and side[1] is not None]


def _agree_in_value(member: Any, rebuilt: Any, key: Callable[[Any], Hashable]) -> bool:
    """Compare at random values. A constraint may have been scaled, as IDAES does."""
    leaves, generator = _Leaves(key), np.random.default_rng(0)
    held, built = (
        [record(leaves, member, *side) for side in _sides(member, each)]
        for each in (member.expr, rebuilt)
    )
    if len(held) != len(built):
        return False
    usual = np.array([value(leaf, exception=False) or 1.0 for leaf in leaves.values()], float)
    draws = [usual * np.exp(spread * generator.normal(size=len(usual))) for spread in _SPREADS]
    points = [dict(zip(leaves, draw, strict=True)) for draw in draws]
    for formulas in zip(held, built, strict=True):
        one, other = (
            np.array([float(t.evaluated(p.__getitem__)) for p in points]) for t in formulas
        )
        defined = np.isfinite(one) | np.isfinite(other)
        one, other = one[defined], other[defined]
        with np.errstate(all="ignore"):
            scale = np.nanmedian(one / other) if member.ctype is Constraint and other.any() else 1.0
        turns = scale < 0 and not member.equality
        if turns or not len(one) or not scale or not np.allclose(one, scale * other, 1e-8, 0.0):
            return False
    return True


def _replaces(axis: Axis, member: Any, rebuilt: Any) -> bool:
    """Whether a member is another equation altogether, in the quantities of its own point."""
    held, built = _Leaves(id), _Leaves(id)
    for leaves, expression in ((held, member.expr), (built, rebuilt)):
        for side in _sides(member, expression):
            record(leaves, member, *side)
    points = {axis.locate(leaf)[1] for leaf in held.values()}
    is_ours = all(leaf.model() is axis.model for leaf in built.values())
    return held.keys() != built.keys() and is_ours and points <= {None, axis.locate(member)[1]}
