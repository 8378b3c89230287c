"""The equations that collocate derivatives in space.

On each element, a variable is the polynomial through the element's nodes, and its derivatives at
the points of collocation are that polynomial's. Gauss elements also need joining, by one equation
for each of their ends (de Boor and Swartz, SIAM J. Numer. Anal. 10, 1973):

- where a variable has a second derivative, its slope is the same from both sides;
- where it has only a first, its polynomial has one degree less than the nodes allow.

The model's own differential equation at an element's end then only gives the highest derivative
there. With p points, the values at the ends converge as h^(2p).

A line of values that the model itself gives, such as an initial profile, is not joined.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Param, Var
from pyomo.dae import DerivativeVar

from pyomo_ident.errors import ModelError
from pyomo_ident.transcription.axis import Axis, as_tuple, derivative_variables, order_in
from pyomo_ident.transcription.extension import extend
from pyomo_ident.transcription.formula import Formula, Resolver, Symbol, slope_residual
from pyomo_ident.transcription.general.grids import Grid
from pyomo_ident.transcription.general.profiles import (
    LinearRelation,
    Places,
    presumed_values,
    without_corner_clashes,
)
from pyomo_ident.transcription.general.undershoot import allow_for_undershoot
from pyomo_ident.transcription.matching import Matching
from pyomo_ident.transcription.time_domain import TimeDomain


class _Line(NamedTuple):
    """A variable's members at every node of one grid, and its derivatives' members by order."""

    grid: Grid
    values: list[Any]
    derivatives: dict[int, list[Any]]
    order: int
    """Of the highest derivative in the model's equations; 0 for a line that others determine."""
    is_on_wall: bool

    def element(self, number: int) -> list[Any]:
        step = len(self.grid.shares) - 1
        return self.values[number * step : (number + 1) * step + 1]

    @property
    def ends(self) -> range:
        """The places of the nodes that are no points of collocation."""
        return range(0, len(self.values) if self.grid.gauss else 1, len(self.grid.shares) - 1)


class Space:
    """Builds a model on its grids in space, before time is extended, and then collocates it.

    Parameters
    ----------
    grids
        By the name of each undiscretised set.
    """

    def __init__(self, time_domain: TimeDomain, grids: dict[str, Grid]) -> None:
        model, self._time_domain = time_domain.model, time_domain
        self.grids = [(Axis(model, model.find_component(n)), grid) for n, grid in grids.items()]
        own = [set(axis.domain) for axis, _ in self.grids]
        for (axis, grid), points in zip(self.grids, own, strict=True):
            extend(axis, grid.places, is_time=False)
            _require_no_local_parameters(axis, time_domain, points)
        for axis, grid in self.grids if time_domain.time is not None else ():
            allow_for_undershoot(time_domain, axis, grid)
        self.places = Places(time_domain, [axis for axis, _ in self.grids])
        self._presumed = presumed_values(self.places, own) if grids else []
        self._lines: list[_Line] = []
        self._postponed: list[list[Formula]] = []

    def collocated(
        self, equations: list[Formula], resolve: Resolver, is_used: Callable[[Any], bool]
    ) -> list[Formula]:
        """Return the model's equations with those of collocation.

        `is_used` says whether an output, a limit or an equation has a variable in it.
        """
        if not self.grids:
            return equations
        self._resolve, self._is_used = resolve, is_used
        equations = self._presumed_equations(equations, initial=True)
        equations, matching = without_corner_clashes(equations, self.places)
        in_equations = {symbol.key for formula in equations for symbol in formula.variables}
        added = []
        for line in self._found_lines(in_equations):
            self._lines.append(line)
            ends = set(line.ends)
            added += [
                self._definition(line, order, place)
                for order, members in line.derivatives.items()
                for place, member in enumerate(members)
                if place not in ends and (is_used(member) or member.fixed)
            ]
        # Lines cross at corners, whose values the inner lines must not need.
        self._lines.sort(key=lambda line: (line.is_on_wall, -line.order))
        for line in self._lines:
            added += self._joins(line, matching) if line.grid.gauss and line.order else []
        return equations + added

    def completed(self, equations: list[Formula]) -> list[Formula]:
        """Add what few models need: the fixed profiles, and derivatives at the elements' ends."""
        equations = self._presumed_equations(equations, initial=False)
        matching, added = Matching(formula.unknowns for formula in equations), list[Formula]()
        for formulas in self._postponed:
            added += (
                formulas if matching.admit_all(formula.unknowns for formula in formulas) else []
            )
        for line in sorted(self._lines, key=lambda line: line.order):
            for order, members in line.derivatives.items():
                for place in (place for place in line.ends if self._is_used(members[place])):
                    formula = self._definition(line, order, place)
                    own = self._unknowns([members[place]])
                    # It must not stand in for a boundary condition that the model lacks.
                    is_known = not matching.has_room([s for s in formula.unknowns if s not in own])
                    added += [formula] if is_known and matching.admit(own) else []
        return equations + added

    def _presumed_equations(self, equations: list[Formula], initial: bool) -> list[Formula]:
        profiles = [each for each in self._presumed if each.is_initial == initial]
        matching = Matching(formula.unknowns for formula in equations) if profiles else Matching([])
        for profile in profiles:
            formulas = profile.equations(self._time_domain, self._resolve)
            if matching.admit_all(formula.unknowns for formula in formulas):
                equations = equations + formulas
        return equations

    def _unknowns(self, members: Sequence[Any]) -> list[Symbol]:
        leaves = map(self._resolve, members)
        return [leaf for leaf in leaves if isinstance(leaf, Symbol) and leaf.kind == "unknown"]

    def _found_lines(self, in_equations: set[Hashable]) -> Iterator[_Line]:
        entries = self._differentiated()
        bases = {id(entry[2]) for entry in entries}
        for axis, grid, base, derivatives, is_mixed in entries:
            position = axis.position(base) or 0
            starts = (as_tuple(index) for index in base.index_set())
            found, orders = [], dict[Hashable, int]()
            for start in (index for index in starts if index[position] == grid.places[0]):
                before, after = start[:position], start[position + 1 :]
                indices = [(*before, x, *after) if len(start) > 1 else x for x in grid.places]
                members = {order: [each[i] for i in indices] for order, each in derivatives.items()}
                kind = self.places.locate(members[max(members)][0]).kind
                for order in (order for order, each in derivatives.items() if id(each) in bases):
                    # Another derivative is taken of this one, and will use it.
                    in_equations.update(s.key for s in self._unknowns(members[order]))
                used = [
                    n for n, each in members.items() if not in_equations.isdisjoint(map(id, each))
                ]
                orders[kind] = max([orders.get(kind, 0), *used])
                found.append((kind, [base[index] for index in indices], members))
            for kind, values, members in found:
                is_on_wall = self.places.walls(members[max(members)][0]) > 1
                yield _Line(grid, values, members, 0 if is_mixed else orders[kind], is_on_wall)

    def _differentiated(self) -> list[tuple[Axis, Grid, Var, dict[int, DerivativeVar], bool]]:
        """Return each Var with its derivatives in one set, the mixed ones first."""
        declared = derivative_variables(self._time_domain.model)
        found: dict[tuple[int, int], tuple[Axis, Grid, Var, dict[int, DerivativeVar], bool]] = {}
        for derivative in declared:
            own = [(axis, grid) for axis, grid in self.grids if order_in(derivative, axis.domain)]
            choices = [(*each, _lower(derivative, each[0], declared)) for each in own]
            for axis, grid, base in [each for each in choices if each[2] is not None][:1]:
                is_mixed = base is not derivative.get_state_var()
                entry = found.setdefault((id(axis), id(base)), (axis, grid, base, {}, is_mixed))
                entry[3][order_in(derivative, axis.domain)] = derivative
                break
            else:
                if own:
                    raise ModelError(
                        f"{derivative.name} is a mixed or a third derivative. Give the lower "
                        "derivative a Var of its own, and differentiate that."
                    )
        return sorted(found.values(), key=lambda entry: not entry[4])

    def _definition(self, line: _Line, order: int, place: int) -> Formula:
        """Return derivative = that of the polynomial. At a join, it is the earlier element's."""
        grid, step = line.grid, len(line.grid.shares) - 1
        element = max(place - 1, 0) // step
        row = grid.slopes[place - element * step]
        weights = (row if order == 1 else row @ grid.slopes) / grid.lengths[element] ** order
        members = [line.derivatives[order][place], *line.element(element)]
        leaves = [self._resolve(member) for member in members]
        source = LinearRelation("slope", members, 1.0, (-weights[1:]).tolist())
        return slope_residual(source, source.weights, leaves, members)

    def _balance(self, members: list[Any], weights: np.ndarray) -> Formula:
        """Return the equation sum(weight * member) = 0, for weights that add up to zero."""
        leaves = [0.0, *map(self._resolve, members)]
        source = LinearRelation("join at", [members[0], *members], 0.0, weights[1:].tolist())
        return slope_residual(source, source.weights, leaves, [None, *members])

    def _joins(self, line: _Line, matching: Matching) -> list[Formula]:
        """Return the joins, where the model leaves the values at the elements' ends to them.

        In `matching`, each stands as an equation in the unknowns of its own point alone.
        """
        grid, inner = line.grid, line.ends[1:-1]
        free = [matching.admit(self._unknowns([line.values[place]])) for place in inner]
        if line.order == 1:
            gaps = grid.shares[:, None] - grid.shares + np.eye(len(grid.shares))
            leading = 1 / gaps.prod(axis=1)
            elements = range(len(grid.lengths) if any(free) else 0)
            formulas = [
                self._balance(line.element(each), leading / leading[-1]) for each in elements
            ]
            walls = self._unknowns([line.values[0], line.values[-1]])
            if line.is_on_wall and not matching.has_room(walls):
                # An initial profile need not suit the boundary conditions, but a steady one must.
                self._postponed.append(formulas)
                return []
            return formulas
        formulas = []
        for number in np.flatnonzero(free).tolist():
            before, after = (
                grid.slopes[-1],
                grid.slopes[0] * grid.lengths[number] / grid.lengths[number + 1],
            )
            weights = np.concatenate([before[:-1], [before[-1] - after[0]], -after[1:]])
            formulas.append(
                self._balance(line.element(number) + line.element(number + 1)[1:], weights)
            )
        for place in line.ends if 1 in line.derivatives else ():
            slope, is_wall = line.derivatives[1][place], place not in inner
            if is_wall or self._is_used(slope):
                has_room = matching.admit(
                    self._unknowns([slope, line.values[place]][: 1 + is_wall])
                )
                if has_room or (any(free) and is_wall):
                    formulas.append(self._definition(line, 1, place))
        return formulas


def _require_no_local_parameters(axis: Axis, time_domain: TimeDomain, own: set[float]) -> None:
    """Refuse a Param whose members are all estimated, since the mesh has others between them."""
    for family, members in axis.families(axis.components(Param)).items():
        held = [members.get(point) for point in own]
        if all(id(member) in time_domain.quantities.roles for member in held):
            raise ModelError(
                f"{family} is estimated at the present points of {axis.domain.name} only, which "
                "leaves it unknown between them. Estimate one value, or the coefficients of an "
                "Expression for its profile; or discretise the model yourself."
            )


def _lower(derivative: DerivativeVar, axis: Axis, declared: list[DerivativeVar]) -> Any:
    """Return the Var of which this is the first or second derivative in one set, if any."""
    state = derivative.get_state_var()
    rest = sorted(
        id(each) for each in derivative.get_continuousset_list() if each is not axis.domain
    )
    if order_in(derivative, axis.domain) > 2:
        return None
    kin = (each for each in declared if each.get_state_var() is state)
    lower = (each for each in kin if sorted(map(id, each.get_continuousset_list())) == rest)
    return next(lower, None) if rest else state
