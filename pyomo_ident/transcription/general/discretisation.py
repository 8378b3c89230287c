"""Translating a Pyomo model as it stands, after Pyomo.DAE has built it on a mesh if need be."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from io import StringIO
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.core import Expression, TransformationFactory
from pyomo.dae import DerivativeVar, Integral

from ident_solvers.radau import differentiation_matrix, radau_points
from pyomo_ident.errors import IdentError, ModelError
from pyomo_ident.problem.cloning import private_copy
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.axis import as_tuple
from pyomo_ident.transcription.bounds import bounds_in
from pyomo_ident.transcription.reading import (
    active_constraints,
    guess_of,
    is_given,
    relations,
)
from pyomo_ident.transcription.sheet import Sheet, Unknown
from pyomo_ident.transcription.structure import determining
from pyomo_ident.transcription.tape import Leaf, Symbol, Tape, record, slope_residual
from pyomo_ident.transcription.time_profiles import Series, follow_rules, held_series
from pyomo_ident.transcription.timeline import Family, Timeline, open_domains


class Translation(NamedTuple):
    """A sheet, and for each of its inputs the data's input and the time to read that at."""

    sheet: Sheet
    inputs: list[tuple[int, float]]


class _Slope(NamedTuple):
    """A collocation equation's source. Pyomo is slow to give names, and few are ever shown."""

    derivative: Any

    @property
    def name(self) -> str:
        return f"the slope {self.derivative.name}"


class Translator:
    """Translates one copy of the model, on one mesh.

    Parameters
    ----------
    boundaries
        The ends of the elements of time. None takes time as the model has it.
    space_elements
        How many elements any other ContinuousSet gets, unless it is discretised already.
    families
        Numbers the families, alike for all translations of a problem.
    """

    def __init__(
        self,
        spec: Specification,
        boundaries: np.ndarray | None,
        space_elements: int,
        families: dict[Family, int],
    ) -> None:
        self._spec, self._families = spec, families
        changes = boundaries is not None or open_domains(spec.model)
        self.timeline = timeline = Timeline(
            private_copy(spec.model) if changes else spec.model, spec
        )
        self.series: dict[Family, Series] = {} if boundaries is None else held_series(timeline)
        self._replaced = [] if boundaries is None else follow_rules(timeline, symbolically=False)
        self._inputs: dict[Symbol, None] = {}
        self._leaves: dict[int, tuple[Leaf, Any]] = {}
        self._discretise(boundaries, space_elements)
        self._boundaries = boundaries
        self.points = np.array([] if timeline.time is None else list(timeline.time), dtype=float)
        info = {} if timeline.time is None else timeline.time.get_discretization_info()
        self._looks_ahead = "FORWARD" in info.get("scheme", "")

    def _discretise(self, boundaries: np.ndarray | None, space_elements: int) -> None:
        timeline, points = self.timeline, self._spec.mesh.points
        try:
            with LoggingIntercept(StringIO(), "pyomo", logging.WARNING):
                for domain in open_domains(timeline.model):
                    if domain is not timeline.time:
                        TransformationFactory("dae.collocation").apply_to(
                            timeline.model, wrt=domain, nfe=space_elements, ncp=points
                        )
                if boundaries is not None:
                    # Pyomo's own transformation rounds points to 1e-6, too coarse for fast runs.
                    timeline.extend(_nodes(boundaries, points).ravel().tolist())
                    _rebuild_integrals(timeline.model)
        except IdentError:
            raise
        except Exception as error:
            raise ModelError(
                "The model cannot be built at the points of the mesh, so its rules do not take "
                f"every time: {type(error).__name__}: {error}. To set a quantity from data, list "
                "it in inputs; or discretise the model yourself."
            ) from error

    def translate(self, wanted: Sequence[tuple[int, float | None]]) -> Translation:
        """Return the sheet whose outputs are the `wanted` outputs at points of time."""
        model = self.timeline.model
        components = [
            address.members(model)[0] if address.varies_over(model) is None else address.find(model)
            for address in self._spec.outputs
        ]
        members = [_member(components[number], time) for number, time in wanted]
        end = max((time for _, time in wanted if time is not None), default=np.inf)
        return self.translate_members(members, end)

    def translate_members(self, members: Sequence[Any], end: float = np.inf) -> Translation:
        """Return the sheet with these outputs, and with the model's limits up to the time `end`."""
        spec, model, quantities = self._spec, self.timeline.model, self.timeline.quantities
        equations, limits = relations(active_constraints(model), self._resolve)
        equations += self._collocation_equations()
        outputs = [record(self._resolve, member, member) for member in members]
        limits = [tape for tape in limits if (self.timeline.locate(tape.source)[1] or 0) <= end]
        needed = [symbol for tape in (*outputs, *limits) for symbol in tape.unknowns]
        equations, symbols = determining(equations, needed, quantities.name)
        unknowns = self._described(symbols)
        inputs = list({**self._inputs, **dict.fromkeys(_inputs_among(quantities.roles.values()))})
        sheet = Sheet(equations, outputs, limits, unknowns, len(spec.parameters.addresses), inputs)
        keys: list[Any] = [symbol.key for symbol in inputs]
        return Translation(sheet, [k if isinstance(k, tuple) else (k, -np.inf) for k in keys])

    def _resolve(self, leaf: Any) -> Leaf:
        known = self._leaves.get(id(leaf))
        if known is None:  # The leaf is kept too, so that no other object can take its id.
            known = self._leaves[id(leaf)] = self._meaning(leaf), leaf
        return known[0]

    def _meaning(self, leaf: Any) -> Leaf:
        timeline = self.timeline
        if (timeline.inputs or self.series) and hasattr(leaf, "parent_component"):
            family, time = timeline.locate(leaf)
            if time is not None and family in timeline.inputs:
                symbol = Symbol("input", (timeline.inputs[family], self._held_at(time)))
                self._inputs[symbol] = None
                return symbol
            if time is not None and family in self.series:
                return self.series[family].at(self._held_at(time))
        return timeline.quantities(leaf)

    def _held_at(self, time: float) -> float:
        """Return a time inside the interval that a point's equations stand for."""
        place = int(np.searchsorted(self.points, time))
        other = place + 1 if self._looks_ahead else place - 1
        return (time + self.points[min(max(other, 0), len(self.points) - 1)]) / 2

    def _collocation_equations(self) -> list[Tape]:
        """Return slope = derivative at every node, for the derivatives that the model uses."""
        if self._boundaries is None:
            return []
        timeline, points = self.timeline, self._spec.mesh.points
        nodes, matrix = _nodes(self._boundaries, points), differentiation_matrix(points)
        weights = [row[1:] for each in nodes for row in (matrix / (each[0] - each[-1])).tolist()]
        times, first_end = [nodes[0, 0].item(), *nodes[:, 1:].ravel().tolist()], nodes[0, -1].item()
        tapes: list[Tape] = []
        for base, derivative in timeline.derivatives():
            place = timeline.position(derivative)
            for member in list(derivative.values()):
                index = member.index()
                time = timeline.locate(member)[1] if place is None else as_tuple(index)[place]
                if time == first_end and self._is_used(member, base):
                    states = [timeline.at(base[index], time) for time in times]
                    slopes = [timeline.at(member, time) for time in times[1:]]
                    tapes += self._slope_equations(states, slopes, weights)
        return tapes

    def _slope_equations(
        self, states: list[Any], slopes: list[Any], weights: list[list[float]]
    ) -> Iterator[Tape]:
        """Yield one family's equations. Each row of `weights` is for a slope and its element."""
        points, leaves = self._spec.mesh.points, [self._resolve(state) for state in states]
        for number, (slope, row) in enumerate(zip(slopes, weights, strict=True)):
            first = number - number % points
            element = slice(first, first + points + 1)
            terms = [self._resolve(slope), *leaves[element]]
            yield slope_residual(_Slope(slope), row, terms, [slope, *states[element]])

    def _is_used(self, derivative: Any, base: Any) -> bool:
        seen = Symbol("unknown", id(derivative)) in self.timeline.quantities.variables
        return seen or not is_given(base[derivative.index()])

    def _described(self, symbols: list[Symbol]) -> list[Unknown]:
        timeline = self.timeline
        variables = [timeline.quantities.variables[symbol] for symbol in symbols]
        places = [timeline.locate(variable) for variable in variables]
        guesses = self._guesses(variables, places)
        ends = self.points if self._boundaries is None else self._boundaries
        if self._boundaries is None and timeline.time is not None:
            ends = np.array(timeline.time.get_finite_elements(), dtype=float)
        times = [(ends[0] if len(ends) else 0.0) if time is None else time for _, time in places]
        slopes_of = self._states(
            dict(zip((family for family, _ in places), variables, strict=True))
        )
        return [
            Unknown(
                symbol,
                str(family),
                guess,
                bounds_in(variable, self._resolve),
                self._families.setdefault(family, len(self._families)),
                time,
                stage,
                slopes_of.get(family),
            )
            for symbol, variable, (family, _), guess, time, stage in zip(
                symbols,
                variables,
                places,
                guesses,
                times,
                np.searchsorted(ends, times),
                strict=True,
            )
        ]

    def _states(self, members: dict[Family, Any]) -> dict[Family, int]:
        """Return the number of the state's family, for each family of derivatives in time."""
        states = {}
        for family, member in members.items():
            owner = member.parent_component()
            domains = owner.get_continuousset_list() if isinstance(owner, DerivativeVar) else ()
            if [domain is self.timeline.time for domain in domains] == [True]:
                state = self.timeline.located(owner.get_state_var(), member.index())[0]
                states[family] = self._families.setdefault(state, len(self._families))
        return states

    def _guesses(
        self, variables: list[Any], places: list[tuple[Family, float | None]]
    ) -> list[Leaf]:
        """Start each family at its value at the start, unless the user gave it a profile."""
        timeline = self.timeline
        values: dict[Family, set[float | None]] = {}
        for variable, (family, _) in zip(variables, places, strict=True):
            values.setdefault(family, set()).add(variable.value)
        flat: dict[Family, Leaf] = {}
        for variable, (family, _) in zip(variables, places, strict=True):
            own_index = timeline.position(variable.parent_component()) is not None
            if own_index and family not in flat and len(values[family] - {None}) <= 1:
                first = timeline.at(variable, timeline.time.first())
                known = is_given(first) or id(first) in timeline.quantities.roles
                flat[family] = self._resolve(first) if known else guess_of(first)
        return [flat.get(f, guess_of(v)) for v, (f, _) in zip(variables, places, strict=True)]


def _nodes(boundaries: np.ndarray, points: int) -> np.ndarray:
    """Return each element's start and its Radau points, one element a row."""
    shares = np.append(0.0, radau_points(points))
    rows = [[*(left + shares[:-1] * (right - left)), right] for left, right in pairwise(boundaries)]
    return np.array(rows)


def _member(component: Any, time: float | None) -> Any:
    try:
        return component[time] if component.is_indexed() else component
    except KeyError:
        raise ModelError(f"The output {component.name} is not defined at time {time:g}.") from None


def _inputs_among(symbols: Iterable[Symbol]) -> list[Symbol]:
    return [symbol for symbol in symbols if symbol.kind == "input"]


def _rebuild_integrals(model: Any) -> None:
    for integral in model.component_objects((Integral, Expression)):
        if isinstance(integral, Integral):
            for index, member in integral.items():
                member.set_value(integral._rule(integral.parent_block(), index))
