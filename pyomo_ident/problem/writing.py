"""Writing parameter values into a user's model, which only ever happens on request."""

from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_ident.errors import ModelError, OptionError, listing, suggestion
from pyomo_ident.problem.components import require_settable
from pyomo_ident.problem.specification import Specification


def write_values(spec: Specification, values: np.ndarray, model: Any, experiment: Any) -> None:
    """Set every parameter of `model`, or none if one cannot be set."""
    if not isinstance(model, BlockData):
        raise ModelError(f"Values are written into a Pyomo model, not a {type(model).__name__}.")
    numbers = values[_slots(spec, experiment)].tolist()
    members = []
    for address, number in zip(spec.parameters.addresses, numbers, strict=True):
        require_settable(address, model, "given a value")
        member = address.find(model)
        if member.is_indexed():
            raise ModelError(
                f"{address} is indexed in this model, but was estimated as one number."
            )
        if not isinstance(member, VarData) and number not in member.parent_component().domain:
            raise ModelError(f"{number:g} is outside the domain of {address}. Widen the domain.")
        members.append(member)
    for member, number in zip(members, numbers, strict=True):
        member.set_value(number)


def _slots(spec: Specification, experiment: Any) -> np.ndarray:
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
