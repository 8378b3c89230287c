"""Read the user's linear constraints off a selection model."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.repn import generate_standard_repn

from ident_solvers.subset import Rules
from pyomo_ident.errors import IdentError, ModelError, OptionError

_EXAMPLE = 'constraints=lambda m: [m.selected["k1"] + m.selected["k2"] <= 1]'
_READABLE = {pyo.Block, pyo.Constraint, pyo.Expression, pyo.ExternalFunction, pyo.Objective}
_READABLE |= {pyo.Param, pyo.RangeSet, pyo.Set, pyo.SetOf, pyo.Suffix, pyo.Var}

_Row = tuple[dict[int, float], float]
"""Coefficients by column, and the limit that their sum may not exceed."""


def add_constraints(model: Any, constraints: Any) -> None:
    """Call the user's function on a selection model, and add what it returns."""
    if not callable(constraints):
        raise OptionError(f"constraints must be a function of the selection model: {_EXAMPLE}.")
    before = _restrictions(model)
    try:
        returned = constraints(model)
        given = list(_flattened(returned))
    except IdentError:
        raise
    except Exception as error:
        raise OptionError(
            f"The constraints function failed with {type(error).__name__}: {error}\n"
            f"It should return linear constraints, as in {_EXAMPLE}."
        ) from error
    if returned is None and _restrictions(model) == before:
        raise OptionError(f"The constraints function returned nothing. Write it as {_EXAMPLE}.")
    for number, constraint in enumerate(given, start=1):
        _add(model, number, constraint)


def _restrictions(model: Any) -> tuple[object, ...]:
    """Sum up what a function that returns nothing may have done to the model instead."""
    binaries = [(each.fixed, each.value, each.bounds) for each in model.selected.values()]
    return len(model.component_map()), len(model.constraints), binaries


def _flattened(returned: Any) -> Iterable[Any]:
    if isinstance(returned, Mapping):
        returned = returned.values()
    if _is_range(returned) or isinstance(returned, str) or hasattr(returned, "ctype"):
        yield returned
    elif isinstance(returned, Iterable):
        for each in returned:
            yield from _flattened(each)
    elif returned is not None:
        yield returned


def _is_range(value: Any) -> bool:
    """Recognise Pyomo's (lower, body, upper) and (body, value), as against several constraints."""
    return (
        isinstance(value, tuple)
        and len(value) in (2, 3)
        and any(hasattr(each, "is_numeric_type") and each.is_numeric_type() for each in value)
        and not any(isinstance(each, RelationalExpression) for each in value)
    )


def _add(model: Any, number: int, constraint: Any) -> None:
    if isinstance(constraint, bool | np.bool_):  # as from a sum over an empty group
        if not constraint:
            raise OptionError(f"Constraint {number} is False whatever is selected. Remove it.")
    elif isinstance(constraint, RelationalExpression) or _is_range(constraint):
        try:
            model.constraints.add(constraint)
        except ValueError as error:
            raise OptionError(f"Constraint {number} cannot be used: {error}") from error
    elif constraint is not pyo.Constraint.Skip and not _is_attached(constraint, model):
        raise OptionError(
            f"Constraint {number}, {constraint}, is not an equation or an inequality. "
            f"Compare it with <=, >= or ==, as in {_EXAMPLE}."
        )


def _is_attached(constraint: Any, model: Any) -> bool:
    return getattr(constraint, "ctype", None) is pyo.Constraint and constraint.model() is model


def rules_of(model: Any) -> Rules:
    """Return a selection model's constraints as a matrix."""
    if foreign := sorted(kind.__name__ for kind in model.collect_ctypes(active=True) - _READABLE):
        raise ModelError(
            f"The selection model holds a {foreign[0]}, which the solver cannot read. State it as "
            "linear constraints, or apply the Pyomo transformation that does."
        )
    columns = ComponentMap((each, j) for j, each in enumerate(model.selected.values()))
    rows = [row for j, each in enumerate(columns) for row in _bound_rows(each, j)]
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        if constraint is not model.size:
            rows += _constraint_rows(constraint, columns, model)
    matrix = np.zeros((len(rows), len(columns)))
    for i, (coefficients, _) in enumerate(rows):
        matrix[i, list(coefficients)] = list(coefficients.values())
    scale = np.abs(matrix).max(axis=1)
    scale[scale == 0] = 1.0
    extra = list(columns)[len(model.selected) :]
    bounds = [_limits(each.lb, each.ub) for each in extra]
    return Rules(
        matrix / scale[:, None],
        np.array([limit for _, limit in rows]) / scale,
        np.array(bounds).reshape(-1, 2),
        np.array([each.is_integer() for each in extra], dtype=bool),
    )


def _limits(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _bound_rows(binary: Any, column: int) -> list[_Row]:
    lower, upper = _limits(binary.lb, binary.ub)
    return [({column: -1.0}, -lower)] * (lower > 0) + [({column: 1.0}, upper)] * (upper < 1)


def _constraint_rows(constraint: Any, columns: Any, model: Any) -> list[_Row]:
    """Write a constraint as at most two rows. Variables not met before get new columns."""
    try:
        terms = generate_standard_repn(constraint.body, quadratic=False)
        lower, upper = _limits(constraint.lb, constraint.ub)
    except ValueError as error:
        raise OptionError(f"The constraint {constraint.name} cannot be read: {error}") from error
    if not terms.is_linear():
        raise OptionError(
            f"The constraint {constraint.expr} is not linear. Write 'not both' as a + b <= 1, "
            "'both or neither' as a == b, and 'a only with b' as a <= b."
        )
    if (
        not np.isfinite([terms.constant, *terms.linear_coefs]).all()
        or np.isnan([lower, upper]).any()
    ):
        raise OptionError(f"The constraint {constraint.expr} holds a number that is not finite.")
    for variable in terms.linear_vars:
        if variable.model() is not model:
            raise OptionError(
                f"The constraint {constraint.expr} uses {variable.name}, which belongs to another "
                'model. The choice of a parameter is m.selected["name"].'
            )
        columns.setdefault(variable, len(columns))
    row = {columns[v]: float(c) for v, c in zip(terms.linear_vars, terms.linear_coefs, strict=True)}
    sides = (row, upper - terms.constant), ({j: -c for j, c in row.items()}, terms.constant - lower)
    return [side for side in sides if side[1] < np.inf]
