"""A parameter's own bounds that depend on other parameters or on inputs, which no box can hold."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import Block, ComponentUID, Constraint, value
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_ident.problem.components import Address
from pyomo_ident.problem.declarations import Parameter

MovingBound = tuple[ComponentUID, str]
"""A Var, and "lower" or "upper"."""


def split_bounds(
    model: Block, parameters: list[Parameter], inputs: Iterable[Address]
) -> tuple[list[Parameter], list[MovingBound]]:
    """Return the parameters with their constant bounds alone, and the bounds that move."""
    members = [
        Address.of(each.component, model, "a parameter").members(model) for each in parameters
    ]
    declared = {id(m) for group in (*members, *(a.members(model) for a in inputs)) for m in group}
    boxed, moving = [], []
    for parameter, group in zip(parameters, members, strict=True):
        sides = [[] if parameter.bounds else _moving_sides(member, declared) for member in group]
        if not any(sides):
            boxed.append(parameter)
            continue
        for member, own in zip(group, sides, strict=True):
            pairs = zip(("lower", "upper"), member.domain.bounds(), strict=True)
            bounds = [widest if s in own else value(getattr(member, s)) for s, widest in pairs]
            boxed.append(replace(parameter, component=member, bounds=(bounds[0], bounds[1])))
            moving += [(ComponentUID(member), side) for side in own]
    return boxed, moving


def _moving_sides(member: Any, declared: set[int]) -> list[str]:
    bounds = {"lower": getattr(member, "_lb", None), "upper": getattr(member, "_ub", None)}
    return [
        side
        for side, bound in bounds.items()
        if type(bound) not in native_types
        and not declared.isdisjoint(map(id, identify_mutable_parameters(bound)))
    ]


def with_inequalities(copy: Block, moving: list[MovingBound]) -> Block:
    """Add the moving bounds to our copy of the model, as its own inequalities."""
    for uid, side in moving:
        member = uid.find_component_on(copy)
        relation = member >= member._lb if side == "lower" else member <= member._ub
        copy.add_component(f"the {side} bound of {uid}", Constraint(expr=relation))
    return copy
