"""Adding points to a ContinuousSet, so that the model means there what it means at its own.

Pyomo builds new members from rules alone. What the user did afterwards to all the members of a
family, such as `setlb` or `deactivate`, is meant for every point, so the new members inherit it.
"""

import logging
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from io import StringIO
from operator import attrgetter
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Constraint, Expression, Param, Reals, Var, value
from pyomo.core.base.initializer import IndexedCallInitializer, Initializer
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.dae.misc import expand_components

from pyomo_ident.errors import IdentError, ModelError
from pyomo_ident.problem.rewriting import rewrite_as_equations
from pyomo_ident.transcription.axis import Axis, Family, derivative_variables, order_in
from pyomo_ident.transcription.fidelity import (
    calls_code,
    require_faithful_blocks,
    require_faithful_numbers,
    require_faithful_rules,
)
from pyomo_ident.transcription.final_point import continue_to_the_end

Members = dict[float, Any]


@contextmanager
def building() -> Iterator[None]:
    """Run the user's rules at new points, quietly, and explain any that fails."""
    try:
        with LoggingIntercept(StringIO(), "pyomo", logging.WARNING):
            yield
    except IdentError:
        raise
    except Exception as error:
        raise ModelError(
            "The model cannot be built at the points of the mesh, so its rules do not take "
            f"every point: {type(error).__name__}: {error}. To set a quantity from data, list "
            "it in inputs; or discretise the model yourself."
        ) from error


def extend(axis: Axis, points: Iterable[float], *, is_time: bool) -> set[Family]:
    """Add points, past the upper bound too, and build the model there.

    Returns the families of constraints that the user has switched off.

    Raises
    ------
    UnfaithfulRuleError
        If the rules do not give what the model holds.
    """
    model, domain = axis.model, axis.domain
    own = list(domain)
    new = sorted(set(points).difference(own))
    require_faithful_numbers(axis)
    require_faithful_blocks(axis)
    held = [
        (each, [index for index, member in each._data.items() if getattr(member, "active", True)])
        for each in axis.components(Constraint, Expression)
        if not isinstance(each, Integral)
    ]
    partial = [
        (each, set(each._data))
        for each in model.component_objects((Constraint, Block))
        if axis.spans(each) and _has_gaps(each)
    ]
    variables = axis.families(model.component_objects((Var, DerivativeVar), active=True))
    settings = axis.families(each for each in _parameters(model) if each.mutable)

    _add(domain, new)
    # These come first, since a rule may take their value().
    for family, members in [*settings.items(), *(variables.items() if is_time else ())]:
        if axis.position(next(iter(members.values())).parent_component()) is not None:
            if is_time:
                _hold_value(axis, members, new)
            else:
                _inherit_value(axis, family, members, new)
    expand_components(model)
    rewrite_as_equations(model)  # New blocks may hold grey boxes and tables.
    domain.set_changed(False)
    require_faithful_rules(axis, held, own[:1] if is_time else [own[0], own[-1]])
    if new:
        for members in variables.values():
            _inherit_bounds(axis, members, new)
            if not is_time:
                _inherit_guess(axis, members, new)
        for family, members in () if is_time else settings.items():
            if axis.position(next(iter(members.values())).parent_component()) is None:
                _inherit_value(axis, family, members, new)
        if is_time:
            _hold_boundary_values(axis, variables, new)
    switched_off = _switch_off(axis, partial, own, is_time)
    if is_time and len(new) > 2:  # Fewer are the stencil's probes.
        continue_to_the_end(axis, own[-1])
    return switched_off


def _parameters(model: Block) -> list[Any]:
    return [each for each in model.component_objects(Param, active=True) if not each.is_reference()]


def _add(domain: ContinuousSet, points: list[float]) -> None:
    first, last, at = domain.first(), domain.last(), domain.at
    domain._domain = Reals
    for point in points:
        domain.add(point)
    domain.set_changed(True)
    if points and points[-1] > last:  # The data outlast the set, but its end stays the user's.
        domain.last, domain.bounds = lambda: last, lambda: (first, last)
        domain.at = lambda place: last if place == -1 else at(place)


def _others(axis: Axis, member: Any, points: Iterable[float]) -> list[Any]:
    found = []
    for point in points:
        with suppress(KeyError):
            found.append(axis.at(member, point))
    return found


def plain(setting: Any) -> Any:
    """Return what compares equal for equal bounds or domains."""
    return setting if type(setting) in native_types else str(setting)


def _is_uniform(members: Iterable[Any], setting: Callable[[Any], Any]) -> bool:
    return len({plain(setting(member)) for member in members}) == 1


def _inherit_bounds(axis: Axis, members: Members, new: list[float]) -> None:
    held = list(members.values())
    component = held[0].parent_component()
    if len(held) < 2 or not (nearest := _others(axis, held[0], new[:1])):
        return
    for side, name in enumerate(("_lb", "_ub", "_domain")):
        read = attrgetter(name)
        setting = read(held[0])
        if setting is read(nearest[0]) or _is_uniform([held[0], nearest[0]], read):
            continue
        rule = component._rule_domain if name == "_domain" else component._rule_bounds
        others = _others(axis, held[0], new)
        if not calls_code(rule):
            was_set = _is_uniform(others, read)
        elif was_set := name != "_domain":
            ruled = (rule(component.parent_block(), each.index())[side] for each in held)
            was_set = plain(setting) not in map(plain, ruled)
        for other in others if was_set and _is_uniform(held, read) else ():
            setattr(other, name, setting)


def _inherit_guess(axis: Axis, members: Members, new: list[float]) -> None:
    """Start the new members between the values of their neighbours."""
    known = sorted((point, each.value) for point, each in members.items() if each.value is not None)
    member = next(iter(members.values()))
    if known and not calls_code(member.parent_component()._rule_init):
        for point, guess in zip(
            new, np.interp(new, *zip(*known, strict=True)).tolist(), strict=True
        ):
            for other in _others(axis, member, [point]):
                other.set_value(other.value if other.fixed else guess, skip_validation=True)


def _inherit_value(axis: Axis, family: Family, members: Members, new: list[float]) -> None:
    """Spread the value of a mutable Param that was set, at all its points, after it was made."""
    member = next(iter(members.values()))
    component = member.parent_component()
    numbers = [value(each, exception=False) for each in members.values()]
    if len(members) < 2 or None in numbers:
        return
    others = _others(axis, member, new)
    if axis.position(component) is None:
        fresh = {value(other, exception=False) for other in others}
        was_set = len(fresh) == 1 and not fresh.intersection(numbers)
    else:
        declared = (_declared_value(component, each.index()) for each in members.values())
        was_set = all(first != now for first, now in zip(declared, numbers, strict=True))
    if was_set and len(set(numbers)) > 1:
        raise ModelError(
            f"{family} has values at the present points of {axis.domain.name} only. Give it a rule "
            "or write it as an Expression, or discretise the model yourself."
        )
    for other in others if was_set else ():
        other.set_value(numbers[0])


def _hold_value(axis: Axis, members: Members, new: list[float]) -> None:
    """Give a mutable Param or a wholly fixed Var its latest value, unless it follows a rule."""
    held = [members[time] for time in sorted(members)]
    if not all(each.is_fixed() and each(exception=False) is not None for each in held):
        return
    component = held[0].parent_component()
    is_param = component.ctype is Param
    rules = (component._rule, default_of(component)) if is_param else (component._rule_init,)
    rule = next((each for each in rules if isinstance(each, IndexedCallInitializer)), None)
    block = component.parent_block()
    if rule is not None and all(value(rule(block, each.index())) == each() for each in held):
        return
    times = sorted(members)
    for time in new:
        axis.at(held[0], time).value = held[max(bisect_right(times, time) - 1, 0)]()


def default_of(parameter: Any) -> Any:
    """Return a Param's default as an initializer, or None. Pyomo's versions keep it differently."""
    default = parameter.default()
    return None if default is Param.NoValue else Initializer(default)


def _declared_value(parameter: Any, index: Any) -> Any:
    """Return what a Param's declaration gives wherever it is asked, or None if it is a table."""
    rule, default = parameter._rule, default_of(parameter)
    is_table = rule is not None and rule.contains_indices()
    if rule is None or (is_table and (default is None or index not in rule.indices())):
        rule = default
    return None if rule is None else value(rule(parameter.parent_block(), index), exception=False)


def _hold_boundary_values(axis: Axis, variables: dict[Family, Members], new: list[float]) -> None:
    """Keep fixed a state or a slope that is fixed on a wall at all times: ``u[0, :].fix(1)``."""
    derivatives = derivative_variables(axis.model)
    kinds = {id(each.get_state_var()) for each in derivatives if order_in(each, axis.domain)}
    kinds |= {id(each) for each in derivatives if each.ctype is DerivativeVar}
    space = [
        Axis(axis.model, domain)
        for domain in axis.model.component_objects(ContinuousSet)
        if domain is not axis.domain
    ]
    for members in variables.values() if space else ():
        later = [member for time, member in members.items() if time != axis.domain.first()]
        if not later or id(later[0].parent_component()) not in kinds:
            continue
        is_held = all(each.fixed for each in later) and _is_uniform(later, lambda each: each.value)
        if is_held and any(other.locate(later[0])[1] in other.domain.bounds() for other in space):
            for member in _others(axis, later[0], new):
                member.fix(later[0].value, skip_validation=True)


def _has_gaps(component: Any) -> bool:
    members = component._data.values()
    is_dense = not component.is_indexed() or not component.index_set().isfinite()
    is_dense = is_dense or len(members) == len(component.index_set())
    return not is_dense or not all(member.active for member in members)


def _switch_off(
    axis: Axis, partial: list[tuple[Any, set[Any]]], own: list[float], is_time: bool
) -> set[Family]:
    """Undo Pyomo's rebuilding of deleted members, and keep off what was off at every point."""
    families, switched_off, own_points = axis.families(each for each, _ in partial), set(), set(own)
    present = {id(each): indices for each, indices in partial}
    for family, members in families.items():
        held = [member for point, member in members.items() if point in own_points]
        for member in held:
            if member.index() not in present[id(member.parent_component())]:
                member.deactivate()
        if not held or any(member.active for member in held):
            continue
        points = {axis.locate(member)[1] for member in held}
        if points <= set(own[:1] if is_time else (own[0], own[-1])):
            continue  # That only makes room for initial or boundary conditions.
        switched_off.add(family)
        for member in _others(axis, held[0], axis.domain):
            member.deactivate()
    return switched_off
