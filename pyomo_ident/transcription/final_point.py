"""The last point of time, where a rule may put a condition in the differential equation's place."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

from pyomo.core import Block, Constraint, ConstraintList
from pyomo.core.expr.visitor import identify_variables

from pyomo_ident.transcription.axis import Axis, as_tuple, derivative_variables, order_in


def continue_to_the_end(axis: Axis, end: float) -> None:
    """Extrapolate a derivative whose equation gives way to a condition at the set's last point.

    Radau collocation needs it there. Profiles measured along a length are such problems.
    """
    points = list(axis.domain)
    before = points[: points.index(end)][-2:]
    derivatives = [each for each in derivative_variables(axis.model) if axis.spans(each)]
    orders = [(id(d.get_state_var()), order_in(d, axis.domain)) for d in derivatives]
    highest = [
        derivative
        for derivative, (state, order) in zip(derivatives, orders, strict=True)
        if order and (state, order + 1) not in orders and (id(derivative), 1) not in orders
    ]

    def used_at(point: float) -> set[int]:
        direct = (m for each in axis.components(Constraint) for m in _members_at(axis, each, point))
        blocks = (m for each in axis.components(Block) for m in _members_at(axis, each, point))
        nested = (c for block in blocks for c in block.component_data_objects(Constraint, True))
        return {id(v) for each in chain(direct, nested) for v in identify_variables(each.expr)}

    used = used_at(end)
    loose = [m for each in highest for m in _members_at(axis, each, end) if id(m) not in used]
    used = used_at(before[-1]) if loose and len(before) == 2 else set()
    if loose := [member for member in loose if id(axis.at(member, before[-1])) in used]:
        axis.model.add_component(f"_end_of_{axis.domain.local_name}", added := ConstraintList())
        for member in loose:
            far, near = (axis.at(member, point) for point in before)
            added.add(member == near + (near - far) * (end - before[1]) / (before[1] - before[0]))


def _members_at(axis: Axis, component: Any, point: float) -> Iterator[Any]:
    place = axis.position(component) or 0
    members = component._data.items()
    return (m for i, m in members if as_tuple(i)[place] == point and getattr(m, "active", True))
