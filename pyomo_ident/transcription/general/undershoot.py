"""Bounds on a variable that varies in both time and meshed space.

Just after a step at a wall, the polynomials overshoot by a share of the step however fine the mesh
is (Gibbs's phenomenon), so a concentration that starts from zero dips under it. A bound therefore
holds up to what the mesh does not resolve: the root of the sum of the squares of the highest
Legendre coefficients along the line. That vanishes as the profile becomes smooth.
"""

import operator
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Constraint, Var, sqrt
from pyomo.dae import DerivativeVar

from pyomo_ident.transcription.axis import Axis, derivative_variables, order_in
from pyomo_ident.transcription.bounds import bound_name, only_guide
from pyomo_ident.transcription.extension import plain
from pyomo_ident.transcription.fidelity import calls_code
from pyomo_ident.transcription.general.grids import Grid

_NEGLIGIBLE = 1e-3  # Under this share of the profile's rise, the root is rounded off for IPOPT.
_TINY = 1e-100  # Keeps the derivatives finite on a flat profile.


def allow_for_undershoot(time_domain: Axis, axis: Axis, grid: Grid) -> None:
    """Replace such bounds by inequalities with that allowance. Time is not extended yet."""
    derivatives = derivative_variables(axis.model)
    states = {id(each.get_state_var()) for each in derivatives if order_in(each, axis.domain)}
    for component in list(axis.components(Var)) if states else ():
        time = time_domain.position(component)
        if time is None or isinstance(component, DerivativeVar) or hasattr(component, "_guides"):
            continue
        families = time_domain.families([component]).values()
        is_constant = all(len({_bounds(each) for each in f.values()}) == 1 for f in families)
        is_bounded = any(_bounds(each) != (None,) * 4 for each in component.values())
        is_free = not all(each.fixed for each in component.values())
        if is_bounded and is_free and (is_constant or calls_code(component._rule_bounds)):
            only_guide(component)
            _add_limits(time_domain, axis, grid, component, id(component) in states)


def _bounds(member: Any) -> tuple[Any, ...]:
    return plain(member._lb), plain(member._ub), *member.domain.bounds()


def _add_limits(time_domain: Axis, axis: Axis, grid: Grid, component: Var, is_state: bool) -> None:
    # At the elements' ends, only a state is sure to be determined.
    own = slice(None) if is_state else slice(1, grid.points + 1)
    shares, elements = grid.shares[own], grid.nodes[:, own].tolist()
    inverse = np.linalg.inv(np.polynomial.legendre.legvander(2 * shares - 1, len(shares) - 1))
    highest, linear = inverse[-2 if len(shares) > 4 else -1 :].tolist(), inverse[1:2].tolist()
    place, time = axis.position(component) or 0, time_domain.position(component) or 0
    first, points = grid.places[0], {point for element in elements for point in element}
    (start, end), is_ruled = time_domain.domain.bounds(), calls_code(component._rule_bounds)

    def squares(rows: list[list[float]], index: tuple[Any, ...]) -> Any:
        values = [[component[_with(index, place, x)] for x in element] for element in elements]
        return sum(sum(map(operator.mul, row, each)) ** 2 for each in values for row in rows)

    def unresolved(_: Block, *index: Any) -> Any:
        if index[place] != first or index[time] == start:
            return Constraint.Skip
        total, floor = squares(highest, index), _NEGLIGIBLE**2 * squares(linear, index) + _TINY
        return allowance[index] == (total / (total + floor)) ** 2 * sqrt(total + floor)

    def limit(sign: int, block: Block, *index: Any) -> Any:
        if index[place] not in points or index[time] == start:
            return Constraint.Skip
        last, side = component[_with(index, time, end)], sign < 0
        given = component._rule_bounds(block, index) if is_ruled else (last._lb, last._ub)
        bound, widest = given[side], last.domain.bounds()[side]
        if widest is not None and type(bound) in native_types:
            bound = widest if bound is None else sign * max(sign * bound, sign * widest)
        if bound is None:
            return Constraint.Skip
        return sign * (component[index] - bound) + allowance[_with(index, place, first)] >= 0

    block, name, indices = component.parent_block(), component.local_name, component.index_set()
    block.add_component(f"_allowance_of_{name}", allowance := Var(indices, initialize=0.0))
    block.add_component(f"_unresolved_in_{name}", Constraint(indices, rule=unresolved))
    for sign in (1, -1):
        block.add_component(bound_name(name, sign), Constraint(indices, rule=partial(limit, sign)))


def _with(index: tuple[Any, ...], place: int, point: Any) -> tuple[Any, ...]:
    return *index[:place], point, *index[place + 1 :]
