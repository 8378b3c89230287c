"""The degrees of freedom of a model that is only balances, for reconciliation.

Any variables will do whose columns can be taken out of the equations' Jacobian without lowering its
rank. The pattern of the equations does not show that: a plant's feed and its product may each be
free, and yet not both. Measured variables are preferred, since their readings are good starts.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Block, ComponentUID, Constraint
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import DerivativeVar
from scipy import linalg

from pyomo_ident.errors import ModelError, listing
from pyomo_ident.problem.components import Address, name_in
from pyomo_ident.problem.measurements import Measurements

_DEPENDENT = 1e-9  # The rows have unit length, so a smaller pivot is round-off.


def spare_variables(
    model: Block, outputs: Mapping[str, Address], given: Mapping[str, Address]
) -> dict[str, Address]:
    """Return variables that make the model square if they are fixed, each by its column or name."""
    if any(True for _ in model.component_objects(DerivativeVar)):
        return {}  # Until it is discretised, such a model lacks equations that it will have.
    known = ComponentSet(member for each in given.values() for member in each.members(model))
    measured = ComponentMap((each.members(model)[0], name) for name, each in outputs.items())
    constraints = model.component_data_objects(Constraint, active=True)
    equations = [each.body for each in constraints if each.equality]
    members = [
        [v for v in identify_variables(expression, include_fixed=False) if v not in known]
        for expression in (*equations, *measured)
    ]
    variables = list(ComponentSet(v for own in members for v in own))
    if len(variables) <= sum(map(bool, members[: len(equations)])):
        return {}
    jacobian = _generic_jacobian(equations, members, variables)
    is_measured = np.array([variable in measured for variable in variables])
    spare: list[int] = []
    for group in np.flatnonzero(~is_measured), np.flatnonzero(is_measured):
        if not (len(group) and len(jacobian)):
            spare += group.tolist()
            continue
        basis, triangle, order = linalg.qr(jacobian[:, group], pivoting=True)
        rank = int((np.abs(np.diag(triangle)) > _DEPENDENT).sum())
        spare += group[order[rank:]].tolist()
        jacobian = basis[:, rank:].T @ jacobian
    chosen = (variables[number] for number in sorted(spare))
    return {measured.get(v, name_in(v, model)): Address(ComponentUID(v)) for v in chosen}


def noting_spare(cells: Measurements, spare: Mapping[str, Address], adjusts: bool) -> Measurements:
    """Say which variables were taken as free, or refuse a problem that `adjusts` nothing."""
    if not adjusts:
        raise ModelError(
            "There are no parameters. List at least one Var or mutable Param; or, to reconcile the "
            "data, give the measured inputs a sigma: Input(model.feed, sigma=0.5)."
        )
    note = (
        f"The model has {len(spare)} degree{'s' * (len(spare) > 1)} of freedom and no parameters, "
        f"so each operating point has its own {listing(spare)}."
    )
    notes = (*cells.table.notes, *[note] * bool(spare))
    return replace(cells, table=replace(cells.table, notes=notes))


def _generic_jacobian(
    equations: list[Any], members: list[list[Any]], variables: list[Any]
) -> np.ndarray:
    """Return the scaled Jacobian a little off the model's values, which are often all alike."""
    rng, saved = np.random.default_rng(0), [variable.value for variable in variables]
    columns = ComponentMap((variable, number) for number, variable in enumerate(variables))
    jacobian = np.zeros((len(equations), len(variables)))
    try:
        for variable in variables:
            variable.set_value((variable.value or 0.5) * rng.uniform(0.9, 1), skip_validation=True)
        for row, equation, own in zip(jacobian, equations, members, strict=False):
            try:
                slopes = differentiate(equation, wrt_list=own, mode=Modes.reverse_numeric)
                entries = np.array([s * v.value for s, v in zip(slopes, own, strict=True)], float)
            except Exception:  # Pyomo cannot differentiate every equation, but has its pattern.
                entries = rng.uniform(1, 2, len(own))
            row[[columns[v] for v in own]] = entries / (np.linalg.norm(entries) or 1.0)
    finally:
        for variable, value in zip(variables, saved, strict=True):
            variable.set_value(value, skip_validation=True)
    return jacobian
