"""Where members lie in space and time at once, and what the model means at its edges."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from pyomo.core import Var, value
from pyomo.dae import DerivativeVar

from pyomo_ident.transcription.axis import Axis, as_tuple, derivative_variables, order_in
from pyomo_ident.transcription.fidelity import calls_code
from pyomo_ident.transcription.formula import Formula, Resolver, Symbol
from pyomo_ident.transcription.matching import Matching
from pyomo_ident.transcription.structure import is_identity
from pyomo_ident.transcription.time_domain import TimeDomain


class Place(NamedTuple):
    """What a member is but for its continuous coordinates, and those, None where it has none."""

    kind: Hashable
    time: float | None
    space: tuple[float | None, ...]


class Places:
    """Locates members in time and along several axes of space."""

    def __init__(self, time_domain: TimeDomain, axes: list[Axis]) -> None:
        self.time_domain, self.axes = time_domain, axes

    def locate(self, member: Any) -> Place:
        space = tuple(axis.locate(member)[1] for axis in self.axes)
        return Place(self._kind(member), self.time_domain.locate(member)[1], space)

    def _kind(self, member: Any) -> Hashable:
        component = member.parent_component()
        if component.parent_block() is None:
            return None
        continuous = {axis.position(component) for axis in (self.time_domain, *self.axes)}
        index = (part for n, part in enumerate(as_tuple(member.index())) if n not in continuous)
        return self._kind(component.parent_block()), component.local_name, *index

    def walls(self, member: Any) -> int:
        """Count the sets at an end of which a member lies. Of time, only the start counts."""
        time = self.time_domain.time
        ends = ((axis.domain.first(), axis.domain.last()) for axis in self.axes)
        count = sum(
            axis.locate(member)[1] in each for axis, each in zip(self.axes, ends, strict=True)
        )
        return count + (time is not None and self.time_domain.locate(member)[1] == time.first())


class LinearRelation(NamedTuple):
    """The equation own * members[0] + sum(weight * (member - members[1])) = constant.

    The sum runs over the members after the second. A formula has this as its source.
    """

    what: str
    members: list[Any]
    own: float
    weights: list[float]
    constant: float = 0.0

    @property
    def name(self) -> str:
        return f"the {self.what} {self.members[0].name}"

    def equation(self, members: list[Any]) -> Any:
        """Return it as Pyomo's relation between these members."""
        terms = (w * (each - members[1]) for w, each in zip(self.weights, members[2:], strict=True))
        return sum(terms, self.own * members[0]) == self.constant


class Profile(NamedTuple):
    """The new members of a Var that is fixed at all the user's points of space.

    Each takes the value of `source`, or its own if that is None. The user may have meant no more
    than two boundary conditions, so the values hold only if nothing else determines these members.
    """

    members: list[Any]
    source: Any
    is_initial: bool

    def equations(self, time_domain: TimeDomain, resolve: Resolver) -> list[Formula]:
        """Return member = value, at the start alone or at every time."""
        pairs = [(member, self.source) for member in self.members]
        if not self.is_initial and time_domain.locate(self.members[0])[1] is not None:
            pairs = [
                (
                    time_domain.at(member, time),
                    source if source is None else time_domain.at(source, time),
                )
                for member, source in pairs
                for time in time_domain.time
            ]
        formulas = []
        for member, source in pairs:
            unknown, given = resolve(member), member.value if source is None else resolve(source)
            if isinstance(unknown, Symbol) and unknown.kind == "unknown":
                relation = (
                    LinearRelation("value of", [member], 1.0, [], member.value)
                    if source is None
                    else LinearRelation("value of", [member, member, source], 0.0, [1.0])
                )
                formulas.append(Formula.of(given, relation).defining(unknown))
        return formulas


def presumed_values(places: Places, own: list[set[float]]) -> list[Profile]:
    """Return the profiles that `fix` gives, as in ``u[:, 0].fix(1)``. Time is not extended yet."""
    time_domain, model = places.time_domain, places.time_domain.model
    derivatives = derivative_variables(model)
    in_space = [d for d in derivatives if any(order_in(d, axis.domain) for axis in places.axes)]
    differentiated = {id(each) for d in in_space for each in (d, d.get_state_var())}
    start = None if time_domain.time is None else time_domain.time.first()
    profiles = []
    for component in model.component_objects((Var, DerivativeVar), active=True):
        is_spread = any(axis.spans(component) for axis in places.axes)
        if is_spread and any(member.fixed for member in component.values()):
            profiles.append(component)
    groups: dict[Hashable, tuple[list[Any], list[Any]]] = {}
    for member in (member for component in profiles for member in component.values()):
        kind, time, space = places.locate(member)
        is_own = all(x is None or x in points for x, points in zip(space, own, strict=True))
        if time == start:
            groups.setdefault(kind, ([], []))[not is_own].append(member)
    found = []
    for held, new in groups.values():
        if not held or not new or not all(member.fixed for member in held):
            continue
        lasting = [_lasts(time_domain, member) for member in held]
        if all(lasting) and id(held[0].parent_component()) in differentiated:
            continue
        # On a wall that is fixed at all times, the boundary value has replaced the initial one.
        held = [
            each for each, lasts in zip(held, lasting, strict=True) if all(lasting) or not lasts
        ]
        if all(map(_follows_rule, held)):
            found.append(Profile(new, None, not all(lasting)))
        elif len({time_domain.quantities(member) for member in held}) == 1:
            found.append(Profile(new, held[0], not all(lasting)))
    return found


def _lasts(time_domain: TimeDomain, member: Any) -> bool:
    """Whether a member that is fixed at the start is so at the end as well, or has no time."""
    family, time = time_domain.locate(member)
    return (
        time is None
        or family in time_domain.inputs
        or time_domain.at(member, time_domain.time.last()).fixed
    )


def _follows_rule(member: Any) -> bool:
    component = member.parent_component()
    rule = component._rule_init
    return (
        calls_code(rule) and value(rule(component.parent_block(), member.index())) == member.value
    )


def _is_indexed_by_time(source: Any, time_domain: TimeDomain) -> bool:
    return hasattr(source, "parent_component") and time_domain.locate(source)[1] is not None


def without_corner_clashes(
    equations: list[Formula], places: Places
) -> tuple[list[Formula], Matching]:
    """Keep one of the conditions that meet in a corner, and return the rest with their matching.

    An initial and a boundary condition may both be given where they meet. No other value depends
    on that one, so the initial condition is kept.
    """
    equations = [formula for formula in equations if not is_identity(formula)]
    matching = Matching(formula.unknowns for formula in equations)
    if not matching.excess:
        return equations, matching
    variables, corners, rest = (
        places.time_domain.quantities.variables,
        list[Formula](),
        list[Formula](),
    )
    for formula in equations:
        members = [*(variables[symbol] for symbol in formula.unknowns), *formula.fixed]
        spread = [each for each in members if any(x is not None for x in places.locate(each).space)]
        is_corner = spread and all(places.walls(each) > 1 for each in spread)
        (corners if is_corner else rest).append(formula)
    matching = Matching(formula.unknowns for formula in rest)
    corners.sort(key=lambda formula: _is_indexed_by_time(formula.source, places.time_domain))
    return rest + [formula for formula in corners if matching.admit(formula.unknowns)], matching
