"""The times at which a model's rules jump, bend or peak, whatever else the model is.

On the general route a rule gets time as a plain number, so these leave no trace in its equations.
Here each rule is called with a `SymbolicTime`, which shows its comparisons. What stays symbolic,
such as floor(t / 24) or a Gaussian in t, is searched as a formula.
"""

import logging
from contextlib import suppress
from functools import partial
from io import StringIO
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.core import Block, Constraint, Expression
from pyomo.core.base.constraint import ConstraintData
from pyomo.dae import Integral

from pyomo_ident.errors import listing
from pyomo_ident.problem.cloning import private_copy
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.axis import Axis, as_tuple
from pyomo_ident.transcription.domains import open_domains
from pyomo_ident.transcription.extension import extend
from pyomo_ident.transcription.fidelity import calls_code, is_skip
from pyomo_ident.transcription.formula import Formula, Leaf, Symbol, record
from pyomo_ident.transcription.general.breaks import breaks_in_time
from pyomo_ident.transcription.general.formulas_of_time import MOST_BREAKS, FormulaSearch
from pyomo_ident.transcription.instants import on_instants
from pyomo_ident.transcription.reading import is_given, relations
from pyomo_ident.transcription.stencil.symbolic_time import Reading, SymbolicTime
from pyomo_ident.transcription.stencil.tracing import agree, sampled
from pyomo_ident.transcription.time_domain import TimeDomain
from pyomo_ident.transcription.time_profiles import follow_rules, held_series

_PROBE = 0.6180339887498949  # Irrational, so that no rule singles it out.
_MOST_SAMPLED = 8  # Rules, each of which is called a thousand times.


class RuleChanges(NamedTuple):
    """When the rules jump, the other times that a mesh needs, and what to say of them."""

    breaks: list[float]
    marks: list[float]
    notes: list[str]


def rule_changes(spec: Specification, end: float) -> RuleChanges:
    """Search the rules up to the time `end`."""
    with LoggingIntercept(StringIO(), "pyomo", logging.WARNING), np.errstate(all="ignore"):
        try:
            rules = _Rules(spec)
        except Exception:  # The translation says why the model cannot be built at other times.
            return RuleChanges([], [], [])
        start, end = rules.start, max(end, rules.last)
        traced = {rules.probe: rules.at(rules.probe)}
        if rules.plain:
            rules.compared.update(breaks_in_time(spec))
        while True:
            breaks = sorted(time for time in rules.compared if start < time <= end)
            spans = list(pairwise([start, *breaks, end]))
            middles = [(left + right) / 2 for left, right in spans]
            if len(breaks) > MOST_BREAKS or not (new := {*middles, *breaks} - traced.keys()):
                break
            traced |= {time: rules.at(time) for time in new}
        if len(breaks) > MOST_BREAKS:
            note = f"The model's rules change over {MOST_BREAKS} times, and the mesh may miss some."
            return RuleChanges([], [], [note])
        search = FormulaSearch(end - start)
        for span, middle in zip(spans, middles, strict=True):
            for formula in {
                t.content: t for formulas in traced[middle].values() for t in formulas
            }.values():
                search.look_at(formula, *span)
            for number in sorted(rules.plain)[:_MOST_SAMPLED]:
                search.sample(partial(rules.value, number), *span)
        asides = [(time, 1e-11 * max(abs(time), end - start)) for time in breaks]
        notes = on_instants((t, rules.at(t - d), traced[t], rules.at(t + d)) for t, d in asides)
    marks = [time for time in sorted(search.marks) if start < time < end]
    return RuleChanges(sorted({*breaks, *search.breaks}), marks, notes)


def on_steps_at_start(spec: Specification) -> list[str]:
    """Say so if a rule steps as time starts, since a steady start follows its later side."""
    with LoggingIntercept(StringIO(), "pyomo", logging.WARNING), np.errstate(all="ignore"):
        try:
            rules = _Rules(spec)
        except Exception:
            return []
        start = float(rules.start)
        first, later = rules.at(start), rules.at(start + max(np.spacing(start), 1e-100))
        names = [
            name
            for name, formulas in first.items()
            for ours, theirs in zip(formulas, later.get(name, ()), strict=False)
            if set(ours.unknowns) == set(theirs.unknowns) and not agree(ours, theirs, start)
        ]
    return [
        f"The rule of {listing(dict.fromkeys(names), 4)} steps at the start, and the steady start "
        "is that after the step. Make the step an input with a row at time -inf, or let it come "
        "later."
    ] * bool(names)


class _Time(float):
    """A plain time, which as an index selects the point `index`."""

    index: float

    def __hash__(self) -> int:
        return hash(self.index)

    def __eq__(self, other: object) -> bool:
        return other == self.index or other == float(self)


class _Rules:
    """A copy of the model with a point inside each set, at which its rules are called."""

    def __init__(self, spec: Specification) -> None:
        self._time_domain = time_domain = TimeDomain(private_copy(spec.model), spec)
        self.start, self.last = time_domain.time.first(), time_domain.time.last()
        self._series, self.compared = held_series(time_domain), set[float]()
        self.plain: set[int] = set()
        """The numbers of the rules that need time as a plain number."""
        self._replaced = follow_rules(time_domain, symbolically=True)
        for domain in open_domains(time_domain.model):
            if domain is not time_domain.time:
                inside = domain.first() + _PROBE * (domain.last() - domain.first())
                extend(Axis(time_domain.model, domain), [inside], is_time=False)
        self.probe = self.start + _PROBE * (self.last - self.start)
        time_domain.extend([self.probe])
        self._calls = [
            (component, index)
            for kinds in ((Block,), (Expression, Integral), (Constraint,))
            for component in time_domain.components(*kinds)
            for index in (component.index_set() if calls_code(component._rule) else ())
            if as_tuple(index)[time_domain.position(component) or 0] == self.probe
        ]

    def at(self, time: float) -> dict[str, list[Formula]]:
        """Return each rule's expressions at a time, and note the times that it compares with."""
        symbolic_time, found = SymbolicTime(Reading(time, self.probe, self.compared)), {}
        for number, (component, index) in enumerate(self._calls):
            name = str(self._time_domain.located(component, index)[0])
            try:
                found[name] = self._called(component, index, symbolic_time)
            except Exception:
                self.plain.add(number)
                with suppress(Exception):
                    found[name] = self._called(component, index, self._plain_time(time))
        return found

    def value(self, number: int, time: float) -> float:
        """Return what a rule gives at a plain time, with its other quantities held."""
        try:
            formulas = self._called(*self._calls[number], self._plain_time(time))
            return sum(sampled(formula, time) for formula in formulas)
        except Exception:
            return np.nan

    def _plain_time(self, time: float) -> float:
        plain = _Time(time)
        plain.index = self.probe
        return plain

    def _called(self, component: Any, index: Any, time: Any) -> list[Formula]:
        symbolic = self._time_domain.moved(component, index, time)
        if component.ctype is Block:
            block = component[index]
            for part in list(block.component_objects(descend_into=False)):
                block.del_component(part)
            component._rule(block, symbolic)
            members = block.component_data_objects(Constraint, active=True)
            return relations(members, self._resolve).equations
        body = component._rule(component.parent_block(), symbolic)
        if is_skip(body) or body is Expression.Skip:
            return []
        if component.ctype is Constraint:
            return relations([ConstraintData(body, component)], self._resolve, "").equations
        component[index].set_value(body)
        return [record(self._resolve, "", body)]

    def _resolve(self, leaf: Any) -> Leaf:
        if isinstance(leaf, SymbolicTime):
            return Symbol("input", ("time", leaf.slope, leaf.offset))
        time_domain = self._time_domain
        if not hasattr(leaf, "parent_component") or id(leaf) in time_domain.quantities.roles:
            return time_domain.quantities(leaf)
        family, time = time_domain.locate(leaf)
        steps = family in self._series and self._series[family].steps
        if family in time_domain.inputs or steps or not is_given(leaf):
            return Symbol("unknown", (family, time))
        return time_domain.quantities(leaf)
