"""Translating a Pyomo model as it stands, after Pyomo.DAE has built it on a mesh if need be."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.dae import DerivativeVar

from ident_solvers.radau import differentiation_matrix
from pyomo_ident.errors import ModelError
from pyomo_ident.problem.cloning import private_copy
from pyomo_ident.problem.integrals import rebuild_integrals
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.axis import as_tuple
from pyomo_ident.transcription.bounds import bounds_in
from pyomo_ident.transcription.extension import building
from pyomo_ident.transcription.formula import Formula, Leaf, Symbol, record, slope_residual
from pyomo_ident.transcription.general.grids import Grid
from pyomo_ident.transcription.general.space import Space
from pyomo_ident.transcription.reading import (
    active_constraints,
    guess_of,
    is_given,
    relations,
)
from pyomo_ident.transcription.square_model import SquareModel, Unknown
from pyomo_ident.transcription.structure import DegreesOfFreedomError, determining
from pyomo_ident.transcription.time_domain import Family, TimeDomain
from pyomo_ident.transcription.time_profiles import Series, follow_rules, held_series


class Translation(NamedTuple):
    """A square model, and for each of its inputs the data's input and the time to read that at."""

    square_model: SquareModel
    inputs: list[tuple[int, float]]


class Formulas(NamedTuple):
    """A translated model, before its formulas are grouped into a square model."""

    equations: list[Formula]
    outputs: list[Formula]
    limits: list[Formula]
    unknowns: list[Unknown]
    inputs: list[Symbol]


class Slope(NamedTuple):
    """The source of a collocation equation in time. Pyomo is slow to give names."""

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
    grids
        For each other undiscretised set, by its name.
    families
        Numbers the families, alike for all translations of a problem.
    """

    def __init__(
        self,
        spec: Specification,
        boundaries: np.ndarray | None,
        grids: dict[str, Grid],
        families: dict[Hashable, int],
    ) -> None:
        self._spec, self._families = spec, families
        changes = boundaries is not None or grids
        self.time_domain = time_domain = TimeDomain(
            private_copy(spec.model) if changes else spec.model, spec
        )
        self._inputs: dict[Symbol, None] = {}
        self._leaves: dict[int, tuple[Leaf, Any]] = {}
        self._time_grid = None if boundaries is None else Grid(boundaries, spec.mesh.points)
        self.series: dict[Family, Series] = {}
        with building():
            self._space = Space(time_domain, grids)
            quadratures = {id(a.domain): list(g.quadrature(np.inf)) for a, g in self._space.grids}
            if self._time_grid is not None:
                self.series = held_series(time_domain)
                self._replaced = follow_rules(time_domain, symbolically=False)
                end = time_domain.time.last()
                time_domain.extend(self._time_grid.places)
                quadratures[id(time_domain.time)] = list(self._time_grid.quadrature(end))
            if changes:
                rebuild_integrals(time_domain.model, quadratures)
        self._boundaries = boundaries
        self.points = np.array(
            [] if time_domain.time is None else list(time_domain.time), dtype=float
        )
        info = {} if time_domain.time is None else time_domain.time.get_discretization_info()
        self.looks_ahead = "FORWARD" in info.get("scheme", "")

    def members(self, wanted: Sequence[tuple[int, float | None]]) -> list[Any]:
        """Return the model's members for outputs, by number, at points of time."""
        model = self.time_domain.model
        components = [
            address.members(model)[0] if address.varies_over(model) is None else address.find(model)
            for address in self._spec.outputs
        ]
        return [_member(components[number], time) for number, time in wanted]

    def translate(self, wanted: Sequence[tuple[int, float | None]]) -> Translation:
        """Return the square model whose outputs are the `wanted` outputs at points of time."""
        end = max((time for _, time in wanted if time is not None), default=np.inf)
        return self.translate_members(self.members(wanted), end)

    def translate_members(self, members: Sequence[Any], end: float = np.inf) -> Translation:
        """Return the square model with these outputs, and with its limits up to the time `end`."""
        return self.translation(self.formulas(members, end))

    def translation(self, formulas: Formulas) -> Translation:
        """Group some of this translator's formulas into a square model."""
        equations, outputs, limits, unknowns, inputs = formulas
        count = len(self._spec.parameters.addresses)
        square_model = SquareModel(equations, outputs, limits, unknowns, count, inputs)
        keys: list[Any] = [symbol.key for symbol in inputs]
        return Translation(
            square_model, [k if isinstance(k, tuple) else (k, -np.inf) for k in keys]
        )

    def formulas(self, members: Sequence[Any], end: float = np.inf) -> Formulas:
        """Return the square system that these outputs and the limits up to `end` depend on."""
        model, quantities = self.time_domain.model, self.time_domain.quantities
        equations, limits = relations(active_constraints(model), self._resolve)
        outputs = [record(self._resolve, member, member) for member in members]
        equations += self._collocation_equations()
        equations = self._space.collocated(equations, self._resolve, self._is_resolved)
        limits = [
            formula
            for formula in limits
            if (self.time_domain.locate(formula.source)[1] or 0) <= end
        ]
        needed = [symbol for formula in (*outputs, *limits) for symbol in formula.unknowns]
        try:
            equations, symbols = determining(equations, needed, quantities.name)
        except DegreesOfFreedomError:
            if not self._space.grids:
                raise
            equations, symbols = determining(
                self._space.completed(equations), needed, quantities.name
            )
        unknowns = self._described(symbols)
        inputs = list({**self._inputs, **dict.fromkeys(_inputs_among(quantities.roles.values()))})
        return Formulas(equations, outputs, limits, unknowns, inputs)

    def _resolve(self, leaf: Any) -> Leaf:
        known = self._leaves.get(id(leaf))
        if known is None:  # The leaf is kept too, so that no other object can take its id.
            known = self._leaves[id(leaf)] = self._meaning(leaf), leaf
        return known[0]

    def _is_resolved(self, leaf: Any) -> bool:
        return id(leaf) in self._leaves

    def _meaning(self, leaf: Any) -> Leaf:
        time_domain = self.time_domain
        if (time_domain.inputs or self.series) and hasattr(leaf, "parent_component"):
            family, time = time_domain.locate(leaf)
            if time is not None and family in time_domain.inputs:
                symbol = time_domain.input_symbol(
                    family, (time_domain.inputs[family], self._held_at(time))
                )
                self._inputs |= dict.fromkeys(_inputs_among([symbol]))
                return symbol
            if time is not None and family in self.series:
                return self.series[family].at(self._held_at(time))
        return time_domain.quantities(leaf)

    def _held_at(self, time: float) -> float:
        """Return a time inside the interval that a point's equations stand for."""
        place = int(np.searchsorted(self.points, time))
        other = place + 1 if self.looks_ahead else place - 1
        return (time + self.points[min(max(other, 0), len(self.points) - 1)]) / 2

    def _collocation_equations(self) -> list[Formula]:
        """Return slope = derivative at every node, for the derivatives that the model uses."""
        if self._time_grid is None:
            return []
        time_domain, points = self.time_domain, self._spec.mesh.points
        nodes, matrix = self._time_grid.nodes, differentiation_matrix(points)
        weights = [row[1:] for each in nodes for row in (matrix / (each[0] - each[-1])).tolist()]
        times, first_end = [nodes[0, 0].item(), *nodes[:, 1:].ravel().tolist()], nodes[0, -1].item()
        formulas: list[Formula] = []
        for base, derivative in time_domain.derivatives():
            place = time_domain.position(derivative)
            for member in list(derivative.values()):
                index = member.index()
                time = time_domain.locate(member)[1] if place is None else as_tuple(index)[place]
                if time == first_end and self._is_used(member, base):
                    states = [time_domain.at(base[index], time) for time in times]
                    slopes = [time_domain.at(member, time) for time in times[1:]]
                    formulas += self._slope_equations(states, slopes, weights)
        return formulas

    def _slope_equations(
        self, states: list[Any], slopes: list[Any], weights: list[list[float]]
    ) -> Iterator[Formula]:
        """Yield one family's equations. Each row of `weights` is for a slope and its element."""
        points, leaves = self._spec.mesh.points, [self._resolve(state) for state in states]
        for number, (slope, row) in enumerate(zip(slopes, weights, strict=True)):
            first = number - number % points
            element = slice(first, first + points + 1)
            terms = [self._resolve(slope), *leaves[element]]
            yield slope_residual(Slope(slope), row, terms, [slope, *states[element]])

    def _is_used(self, derivative: Any, base: Any) -> bool:
        seen = Symbol("unknown", id(derivative)) in self.time_domain.quantities.variables
        return seen or not is_given(base[derivative.index()])

    def _described(self, symbols: list[Symbol]) -> list[Unknown]:
        time_domain = self.time_domain
        variables = [time_domain.quantities.variables[symbol] for symbol in symbols]
        places = [time_domain.locate(variable) for variable in variables]
        guesses = self._guesses(variables, places)
        ends = self.points if self._boundaries is None else self._boundaries
        if self._boundaries is None and time_domain.time is not None:
            ends = np.array(time_domain.time.get_finite_elements(), dtype=float)
        times = [(ends[0] if len(ends) else 0.0) if time is None else time for _, time in places]
        members = dict(zip((family for family, _ in places), variables, strict=True))
        shared = {family: self._shared(family, member) for family, member in members.items()}
        stages = np.searchsorted(ends, times).tolist()
        return [
            Unknown(
                symbol, name, guess, bounds_in(variable, self._resolve), number, time, stage, *rest
            )
            for symbol, variable, guess, time, stage, (name, number, *rest) in zip(
                symbols,
                variables,
                guesses,
                times,
                stages,
                (shared[f] for f, _ in places),
                strict=True,
            )
        ]

    def _shared(self, family: Family, member: Any) -> tuple[Any, ...]:
        """Return the name, family, slope_of, span and place that `Unknown` has at all times."""
        places, owner = self._space.places, member.parent_component()
        kind, _, space = places.locate(member) if places.axes else (family, None, ())
        shares = tuple(
            0.0 if x is None else (x - grid.boundaries[0]) / grid.lengths.sum()
            for x, (_, grid) in zip(space, self._space.grids, strict=True)
        )
        number, slope_of, span = self._families.setdefault(kind, len(self._families)), None, None
        domains = owner.get_continuousset_list() if isinstance(owner, DerivativeVar) else ()
        lengths = {id(axis.domain): grid.lengths.sum() for axis, grid in self._space.grids}
        is_in_space = bool(domains) and all(id(domain) in lengths for domain in domains)
        if is_in_space or [domain is self.time_domain.time for domain in domains] == [True]:
            state = owner.get_state_var()[member.index()]
            kind = places.locate(state).kind if places.axes else self.time_domain.locate(state)[0]
            slope_of = self._families.setdefault(kind, len(self._families))
            span = np.prod([lengths[id(domain)] for domain in domains]) if is_in_space else None
        return str(family), number, slope_of, span, shares

    def _guesses(
        self, variables: list[Any], places: list[tuple[Family, float | None]]
    ) -> list[Leaf]:
        """Start each family at its value at the start, unless the user gave it a profile."""
        time_domain = self.time_domain
        values: dict[Family, set[float | None]] = {}
        for variable, (family, _) in zip(variables, places, strict=True):
            values.setdefault(family, set()).add(variable.value)
        flat: dict[Family, Leaf] = {}
        for variable, (family, _) in zip(variables, places, strict=True):
            own_index = time_domain.position(variable.parent_component()) is not None
            if own_index and family not in flat and len(values[family] - {None}) <= 1:
                first = time_domain.at(variable, time_domain.time.first())
                known = is_given(first) or id(first) in time_domain.quantities.roles
                flat[family] = self._resolve(first) if known else guess_of(first)
        return [flat.get(f, guess_of(v)) for v, (f, _) in zip(variables, places, strict=True)]


def _member(component: Any, time: float | None) -> Any:
    try:
        return component[time] if component.is_indexed() else component
    except KeyError:
        raise ModelError(f"The output {component.name} is not defined at time {time:g}.") from None


def _inputs_among(symbols: Iterable[Symbol]) -> list[Symbol]:
    return [symbol for symbol in symbols if symbol.kind == "input"]
