"""Quantities that the model itself prescribes over time, and what they are between its points.

One that has a rule follows the rule. Any other keeps each value until the next.
"""

from bisect import bisect_right
from typing import Any, NamedTuple

from pyomo.core import Expression, Param, Suffix, Var, value
from pyomo.core.base.initializer import IndexedCallInitializer

from pyomo_ident.errors import ModelError, listing
from pyomo_ident.problem.declarations import is_number
from pyomo_ident.transcription.extension import default_of
from pyomo_ident.transcription.formula import Leaf
from pyomo_ident.transcription.time_domain import Family, TimeDomain


class Series(NamedTuple):
    """A quantity that keeps each value until the next time."""

    times: list[float]
    values: list[Leaf]

    def at(self, time: float) -> Leaf:
        return self.values[max(bisect_right(self.times, time) - 1, 0)]

    @property
    def steps(self) -> list[float]:
        changes = zip(self.times[1:], self.values, self.values[1:], strict=False)
        return [time for time, before, after in changes if before != after]


def held_series(time_domain: TimeDomain) -> dict[Family, Series]:
    """Return the mutable Params and wholly fixed Vars with no rule, and the Simulator's inputs."""
    states = {id(base) for base, _ in time_domain.derivatives()}
    members: dict[Family, list[tuple[Any, Any]]] = {}
    for component in time_domain.model.component_objects((Var, Param)):
        settable = component.ctype is Var or component.mutable
        if settable and not component.is_reference() and id(component) not in states:
            for member in component.values() if _rule_of(time_domain, component) is None else ():
                family, time = time_domain.locate(member)
                if time is not None:
                    members.setdefault(family, []).append((time, member))
    series = {}
    for family, timed in members.items():
        times, ordered = zip(*sorted(timed, key=lambda pair: pair[0]), strict=True)
        if family not in time_domain.inputs and all(
            _has_value(time_domain, each) for each in ordered
        ):
            series[family] = Series(list(times), [time_domain.quantities(each) for each in ordered])
    return series | _simulator_inputs(time_domain)


def notes_on(series: dict[Family, Series]) -> list[str]:
    """Say which of the held series change, since Pyomo itself would not hold them."""
    names = [family for family, each in series.items() if each.steps]
    note = f"The model gives {listing(names)} at some times only. Each is held until the next."
    return [note] if names else []


def follow_rules(time_domain: TimeDomain, symbolically: bool) -> list[Any]:
    """Make the quantities that have a rule follow it at new points. This changes the model.

    A Var becomes an Expression, and so does a Param if its rule is to be traced `symbolically`.
    Returns the replaced components, which the existing constraints need to be kept alive.
    """
    replaced = []
    for component in list(time_domain.components(Var, Param)):
        if (rule := _rule_of(time_domain, component)) is None:
            continue
        if component.ctype is Param and not symbolically:
            component._default_val = rule
            continue
        block, name = component.parent_block(), component.local_name
        block.del_component(component)
        block.add_component(name, Expression(component.index_set(), rule=rule))
        replaced.append(component)
    return replaced


def require_no_spikes(time_domain: TimeDomain) -> None:
    """Refuse an immutable Param whose values would last for an instant, between its defaults."""
    for parameter in time_domain.components(Param):
        if not parameter.mutable and is_number(default := parameter.default()):
            for index, number in parameter.items():
                family, time = time_domain.located(parameter, index)
                if time != time_domain.time.first() and value(number) != default:
                    raise ModelError(
                        f"{family} is {value(number):g} at time {time:g} alone: at every point of "
                        "a "
                        f"mesh it would be its default, {default:g}. Declare it with mutable=True "
                        "to hold each value until the next, or write it as an Expression."
                    )


def _rule_of(time_domain: TimeDomain, component: Any) -> Any:
    """Return the function of time that gives all of a Param's or a fixed Var's values, if any."""
    if time_domain.position(component) is None:
        return None
    rule = component._rule if component.ctype is Param else component._rule_init
    if component.ctype is Param and component.default() is not Param.NoValue:
        rule = default_of(component)
    if not isinstance(rule, IndexedCallInitializer) or getattr(component, "_derivative", None):
        return None
    for index, member in component.items():
        declared = time_domain.located(component, index)[0] in time_domain.inputs
        if (
            declared
            or id(member) in time_domain.quantities.roles
            or not getattr(member, "fixed", True)
        ):
            return None
        if value(member, exception=False) != value(rule(component.parent_block(), index), False):
            return None
    return rule._fcn


def _has_value(time_domain: TimeDomain, member: Any) -> bool:
    if id(member) in time_domain.quantities.roles:
        return True
    return member.is_fixed() and member(exception=False) is not None


def _simulator_inputs(time_domain: TimeDomain) -> dict[Family, Series]:
    """Read the Suffix `var_input`, in which Pyomo.DAE's Simulator is given steps."""
    suffix, series = time_domain.model.component("var_input"), {}
    for component, steps in suffix.items() if isinstance(suffix, Suffix) else ():
        if component.is_indexed() and component.index_set() is time_domain.time and steps:
            family = time_domain.located(component, time_domain.time.first())[0]
            if family not in time_domain.inputs:
                series[family] = Series(sorted(steps), [float(steps[t]) for t in sorted(steps)])
    return series
