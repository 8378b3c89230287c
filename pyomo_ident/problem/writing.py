"""Writing parameter values into a user's model, which only ever happens on request."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_ident.errors import ModelError, OptionError, listing, suggestion
from pyomo_ident.problem.components import Address, require_settable
from pyomo_ident.problem.specification import Specification


def write_values(spec: Specification, values: np.ndarray, model: Any, experiment: Any) -> None:
    """Set every parameter of `model`, or none if one cannot be set."""
    numbers = values[slots_of(spec, experiment)].tolist()
    write_numbers(dict(zip(spec.parameters.addresses, numbers, strict=True)), model)


def write_numbers(numbers: Mapping[Address, float], model: Any) -> None:
    """Set some Vars and mutable Params of `model`, or none if one cannot be set."""
    if not isinstance(model, BlockData):
        raise ModelError(f"Values are written into a Pyomo model, not a {type(model).__name__}.")
    members = []
    for address, number in numbers.items():
        require_settable(address, model, "given a value")
        member = address.find(model)
        if member.is_indexed():
            raise ModelError(
                f"{address} is indexed in this model, but was estimated as one number."
            )
        if not isinstance(member, VarData) and number not in member.parent_component().domain:
            raise ModelError(f"{number:g} is outside the domain of {address}. Widen the domain.")
        members.append(member)
    for member, number in zip(members, numbers.values(), strict=True):
        member.set_value(number)


def slots_of(spec: Specification, experiment: Any) -> np.ndarray:
    """Return which entry of the parameter vector each of the model's parameters takes."""
    slots, labels = spec.parameters.slots, spec.measurements.experiments
    if experiment is None:
        if (slots != slots[0]).any():
            raise OptionError(
                "Some parameters have a value for each experiment. Say whose to write, with "
                f"experiment= one of {listing(labels)}."
            )
        return slots[0]
    if experiment not in labels:
        raise OptionError(
            f"There is no experiment {experiment!r}. {suggestion(experiment, labels)}"
        )
    return slots[labels.index(experiment)]
