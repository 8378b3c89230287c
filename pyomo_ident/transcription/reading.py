"""What a Pyomo model holds: its equations, its limits, and the role of each quantity in them."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from pyomo import core
from pyomo.core import Block, Constraint, value
from pyomo.core.base.param import ParamData
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericConstant
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Port

from pyomo_ident.errors import ModelError
from pyomo_ident.transcription.formula import Formula, Leaf, Resolver, Symbol, record

_KNOWN = {
    *(core.Var, core.Param, core.Expression, core.Constraint, core.Block, core.ExternalFunction),
    *(ContinuousSet, DerivativeVar, Integral),
    # These add no equation.
    *(core.Set, core.RangeSet, core.SetOf, core.Objective, core.Suffix, core.BooleanVar, Port),
    *(core.BuildAction, core.BuildCheck),
}
_DISCRETE = {"Disjunct", "Disjunction", "LogicalConstraint", "SOSConstraint", "Complementarity"}


class Relations(NamedTuple):
    """Expressions that must be zero, and limits, which must not be negative."""

    equations: list[Formula]
    limits: list[Formula]


def require_known_components(model: Block) -> None:
    """Refuse an active component of any type that we neither translate nor know to be harmless."""
    for component in model.component_objects(active=True):
        kind = component.ctype.__name__
        if (
            component.ctype in _KNOWN
            or component.is_reference()
            or kind == "PiecewiseLinearFunction"
        ):
            continue
        members = component.values() if hasattr(component, "values") else [component]
        if not any(getattr(member, "active", True) for member in members):
            continue
        if kind in _DISCRETE:
            raise ModelError(
                f"{component.name} is a {kind}, and the model must be continuous. Fix the choice "
                "that it makes, and deactivate it."
            )
        mend = "Apply network.expand_arcs" if kind == "Arc" else "Transform it to Constraints"
        raise ModelError(
            f"{component.name} is of type {kind}, which is not supported: any equations that it "
            f"stands for would be left out. {mend}, or deactivate it."
        )


def active_constraints(model: Block) -> Iterator[Any]:
    """Yield the model's constraints, after checking that they are all that it has."""
    require_known_components(model)
    yield from model.component_data_objects(Constraint, active=True)


def relations(constraints: Iterable[Any], resolve: Resolver, source: Any = None) -> Relations:
    """Record constraints, each under its own name unless `source` gives another."""
    found = Relations([], [])
    for constraint in constraints:
        name = constraint if source is None else source
        lower, body, upper = constraint.to_bounded_expression()
        if constraint.equality:
            found.equations.append(record(resolve, name, body, upper))
            continue
        if lower is not None:
            found.limits.append(record(resolve, name, body, lower))
        if upper is not None:
            found.limits.append(record(resolve, name, upper, body))
    return found


def is_given(leaf: Any) -> bool:
    """Whether the model itself gives this quantity's value."""
    return not leaf.is_variable_type() or leaf.fixed


def given_value(leaf: Any) -> float:
    """Return the value of a Param, a fixed Var or a unit."""
    if isinstance(leaf, _PyomoUnit):
        return 1.0
    if not isinstance(leaf, ParamData | VarData | NumericConstant):
        raise ModelError(
            f"The model's expressions contain {leaf!s:.60}, of type {type(leaf).__name__}, which "
            "is not supported. Use a Var, a Param or an Expression."
        )
    number = value(leaf, exception=False)
    if number is None:
        raise ModelError(f"{leaf.name} has no value. Give it one, or map a column to it in inputs.")
    return float(number)


class Quantities:
    """Resolves the leaves of a model: declared ones by role, others as constants or unknowns."""

    def __init__(self, roles: dict[int, Symbol]) -> None:
        self.roles = roles
        self.variables: dict[Symbol, Any] = {}

    def __call__(self, leaf: Any) -> Leaf:
        role = self.roles.get(id(leaf))
        if role is not None:
            return role
        return given_value(leaf) if is_given(leaf) else self.unknown(leaf)

    def unknown(self, variable: Any) -> Symbol:
        """Return the symbol of a variable that the equations have to determine."""
        symbol = Symbol("unknown", id(variable))
        if symbol not in self.variables:
            if not variable.is_continuous():
                raise ModelError(
                    f"{variable.name} is discrete, and the model must be continuous. Fix it."
                )
            self.variables[symbol] = variable
        return symbol

    def name(self, symbol: Symbol) -> str:
        return self.variables[symbol].name


def bounds_of(variable: Any) -> tuple[float, float]:
    """Return a Var's bounds, infinite where it has none."""
    lower, upper = variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def guess_of(variable: Any) -> float:
    """Return a Var's value, or failing that a number at which few formulas are undefined."""
    if variable.value is not None:
        return float(variable.value)
    try:
        lower, upper = bounds_of(variable)
    except ValueError:  # A bound is an input, which has no value of its own.
        return 1.0
    if lower < 1 < upper:
        return 1.0
    if math.isfinite(upper - lower):
        return (lower + upper) / 2
    return lower * 1.1 if math.isfinite(lower) else upper - 1
