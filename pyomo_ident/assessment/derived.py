"""Functions of the parameters, with their own standard errors and intervals."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core import value
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import (
    identify_mutable_parameters,
    identify_variables,
    replace_expressions,
)

from pyomo_ident.errors import IdentError, ModelError, OptionError, listing, suggestion
from pyomo_ident.estimation.fit import Fit, fit_of
from pyomo_ident.problem.components import Address
from pyomo_ident.problem.parameters import as_list
from pyomo_ident.problem.problem import specification
from pyomo_ident.problem.specification import Specification
from pyomo_ident.result import Result, Section

_STEP = 1e-5

_Formula = Callable[[pd.Series], float]


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Result):
    """Quantities computed from a fit.

    Attributes
    ----------
    table
        By label: `value`, `std_error`, and the interval at `level` as `lower` and `upper`.
    covariance
        G C G', for the fit's covariance C and the quantities' gradients G.
    """

    table: pd.DataFrame
    covariance: pd.DataFrame
    level: float
    warnings: list[str]

    def _sections(self) -> Iterator[Section]:
        yield f"Derived quantities, with {100 * self.level:g}% intervals:"
        yield self.table
        yield from self.warnings


def derive(
    fit: Fit, quantities: Mapping[str, Any], *, level: float = 0.95, log: Any = False
) -> Derived:
    """Return functions of the parameters, with intervals by the delta method.

    A combination of tied parameters has a finite interval if the data determine it.

    Parameters
    ----------
    quantities
        By label: a Pyomo expression of the parameters, the name of an Expression of the model, or
        a function of the Series of values, such as ``lambda p: p["k1"] / p["k2"]``.
    log
        True, or some of the labels, for intervals q exp(+- t s / q), as suit products and ratios.
    """
    fit = fit_of(fit)
    if not (isinstance(quantities, Mapping) and quantities):
        raise OptionError("quantities must map labels to formulas: {'ratio': m.k1 / m.k2}.")
    labels, covariance = list(quantities), fit._covariance
    quantile, spec = covariance.quantile(level), specification(fit.problem)
    logged = (labels if log else []) if isinstance(log, bool) else as_list(log)
    for label in logged:
        if label not in labels:
            raise OptionError(
                f"log names {label!r}, which is no label. {suggestion(label, labels)}"
            )
    found = [_linearised(fit, label, _formula(spec, label, quantities[label])) for label in labels]
    values, gradients = (np.array(each) for each in zip(*found, strict=True))

    loose = ~covariance.determines(gradients)
    held = gradients[:, covariance.at_bound].any(axis=1)
    matrix = gradients @ covariance.generalised @ gradients.T
    unknown = loose | (held & (np.diag(matrix) == 0))
    matrix[unknown | unknown[:, None]] = np.nan
    matrix[loose, loose] = np.inf
    errors = np.sqrt(np.diag(matrix))
    table = pd.DataFrame({"value": values, "std_error": errors}, labels)
    reach, on_log = np.where(loose, np.inf, quantile * errors), table.index.isin(logged)
    with np.errstate(all="ignore"):
        ends = np.array([-reach, reach])
        table["lower"], table["upper"] = np.where(
            on_log & (values != 0), values * np.exp(ends / values), values + ends
        )
    remarks = {
        "The data do not determine {}.": table.index[loose],
        "The interval of {} takes a parameter at its bound as exact.": table.index[held],
        "No estimated parameter enters {}.": table.index[~gradients.any(axis=1)],
    }
    warnings = [text.format(listing(names)) for text, names in remarks.items() if len(names)]
    warnings += ["The fit did not converge, so these values may be wrong."] * (not fit.converged)
    return Derived(table, pd.DataFrame(matrix, labels, labels), level, warnings)


def _linearised(fit: Fit, label: str, formula: _Formula) -> tuple[float, np.ndarray]:
    """Return the value, and its gradient in the estimated parameters by central differences."""
    values, point = fit.values, fit._minimum.point

    def at(position: int, number: float) -> float:
        moved = values.copy()
        moved.iloc[position] = number
        try:
            with np.errstate(all="ignore"):
                found = float(formula(moved))
        except KeyError as error:
            mend = suggestion(error.args[0], values.index)
            raise OptionError(
                f"{label!r} asks for {error}, which is no parameter. {mend}"
            ) from None
        except (ArithmeticError, ValueError, TypeError) as error:
            if isinstance(error, IdentError):
                raise
            raise OptionError(f"{label!r} gives no number near the estimates: {error}") from error
        if not np.isfinite(found):
            raise OptionError(f"{label!r} is not finite near the estimates. Check its formula.")
        return found

    sizes = np.where(point.log, values.iloc[point.free], point.sizes)
    gradient = np.zeros(len(point.free))
    for column, position in enumerate(point.free):
        ends = values.iloc[position] + _STEP * sizes[column] * np.array([-1, 1])
        low, high = np.clip(ends, point.space.lower[position], point.space.upper[position])
        gradient[column] = (at(position, high) - at(position, low)) / (high - low)
    return at(0, values.iloc[0]), gradient


def _formula(spec: Specification, label: str, quantity: Any) -> _Formula:
    if isinstance(quantity, str):
        if quantity in spec.parameters.names:
            return lambda values, name=quantity: values[name]  # type: ignore[misc]
        quantity = Address.of(quantity, spec.model, "a derived quantity").find(spec.model)
    if not isinstance(quantity, NumericValue):
        if callable(quantity) and not hasattr(quantity, "is_indexed"):
            return quantity
        raise OptionError(f"{label!r} must be one Pyomo expression, its name, or a function.")
    inputs = {each.name for address in spec.inputs for each in address.members(spec.model)}
    shared = {address.find(spec.model).name for address in spec.parameters.addresses}
    names = {}
    for leaf in [*identify_variables(quantity), *identify_mutable_parameters(quantity)]:
        if leaf.name in spec.parameters.names:
            names[id(leaf)] = leaf.name
        elif leaf.name in shared:
            raise ModelError(
                f"{label!r} holds {leaf.name}, which has a value for each experiment. Use a "
                f"function, such as lambda p: p['{leaf.name}@{spec.measurements.experiments[0]}']."
            )
        elif leaf.name in inputs or not leaf.is_fixed():
            raise ModelError(
                f"{label!r} holds {leaf.name}, which is an input or an unknown of the model. A "
                "derived quantity depends on parameters alone: use a prediction band for others."
            )
    return lambda values: value(
        replace_expressions(quantity, {key: float(values[name]) for key, name in names.items()})
    )
