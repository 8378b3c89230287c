"""Integrals on the present mesh.

Pyomo writes an Integral as the trapezoids between the points that its set has at the time. It
writes it again only once every set is discretised, and even then not in the equations that use an
indexed one.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Expression
from pyomo.core.base.initializer import IndexedCallInitializer, ScalarCallInitializer
from pyomo.core.expr import SumExpression
from pyomo.dae import Integral

Quadrature = Sequence[tuple[float, float]]
"""Points with their weights."""


def integrals_of(model: Block) -> list[Integral]:
    """Return the Integrals, of which Pyomo files the discretised ones among the Expressions."""
    found = model.component_objects((Integral, Expression), active=True)
    return [each for each in found if isinstance(each, Integral)]


def update_integrals(model: Block) -> None:
    """Bring the Integrals over sets that the user has discretised up to date."""
    integrals = [
        each for each in integrals_of(model) if each.get_continuousset().get_discretization_info()
    ]
    _rebuild([each for each in integrals if each.ctype is Integral], {})
    if any(each.is_indexed() and each.ctype is Expression for each in integrals):
        for used in _named_expressions(model):
            if isinstance(owner := used.parent_component(), Integral):
                used.set_value(owner[used._index].expr)


def rebuild_integrals(model: Block, quadratures: Mapping[int, Quadrature]) -> None:
    """Write each Integral by the quadrature under its set's id, or else by its rule."""
    _rebuild(integrals_of(model), quadratures)


def _rebuild(integrals: list[Integral], quadratures: Mapping[int, Quadrature]) -> None:
    for integral in integrals:  # One may refer to another.
        for index in integral.index_set() if integral.is_indexed() else ():
            if index not in integral._data:
                integral[index] = 0.0
    for integral in integrals:
        if quadrature := quadratures.get(id(integral.get_continuousset())):
            nodes = np.array(quadrature)
            rule = partial(_weighted_sum, _users_rule(integral), integral.loc, nodes)
            kind = IndexedCallInitializer if integral.is_indexed() else ScalarCallInitializer
            integral._rule = kind(rule)
        for index, member in integral.items():
            member.set_value(integral._rule(integral.parent_block(), index))


def _weighted_sum(rule: Any, place: int, nodes: np.ndarray, block: Block, *index: Any) -> Any:
    terms = [w * rule(block, *index[:place], x, *index[place:]) for x, w in nodes.tolist()]
    return SumExpression(terms)


def _users_rule(integral: Integral) -> Any:
    wrapper = integral._rule._fcn  # Pyomo keeps the integrand nowhere else.
    return wrapper.args[0] if isinstance(wrapper, partial) else wrapper.__globals__["rule"]


def integrand_of(integral: Integral) -> Callable[[Any, float], Any]:
    """Return the integrand, as a function of the Integral's own index and of a point."""
    rule, place = _users_rule(integral), integral.loc

    def integrand(index: Any, point: float) -> Any:
        rest = index if isinstance(index, tuple) else (index,) * integral.is_indexed()
        return rule(integral.parent_block(), *rest[:place], point, *rest[place:])

    return integrand


def _named_expressions(model: Block) -> Iterator[Any]:
    members = model.component_data_objects((Constraint, Expression), active=True)
    pending, seen = [member.expr for member in members], set()
    while pending:
        node = pending.pop()
        if id(node) not in seen and getattr(node, "is_expression_type", bool)():
            seen.add(id(node))
            if node.is_named_expression_type():
                yield node
            pending += node.args
