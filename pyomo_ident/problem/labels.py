"""What the suffixes of one parmest or Pyomo.DoE experiment say."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ComponentUID, value
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_ident.errors import DataError, ModelError
from pyomo_ident.problem.components import Address
from pyomo_ident.problem.declarations import is_number


class Reading(NamedTuple):
    """A labelled output, its replicates and their standard deviation. NaN is not given."""

    member: Any
    values: list[float]
    sigma: float

    @property
    def repeats_a_setting(self) -> bool:
        """Whether the output is a constant of the model, measured as exactly that."""
        constant = not self.member.is_expression_type() and self.member.is_fixed()
        return constant and set(self.values) == {value(self.member, exception=False)}


def labelled_model(experiment: Any) -> BlockData:
    """Return an experiment's model, which is still the user's."""
    is_model = isinstance(experiment, BlockData)
    if not is_model and not callable(getattr(experiment, "get_labeled_model", None)):
        raise ModelError(
            f"It is a {type(experiment).__name__}, which has no get_labeled_model(). Pass "
            "parmest's Experiment objects, or their labelled models."
        )
    model = experiment if is_model else experiment.get_labeled_model()
    if not isinstance(model, BlockData):
        raise ModelError(
            f"get_labeled_model() returned a {type(model).__name__}. It must return the model."
        )
    return model


def unknown_parameters(model: BlockData) -> dict[str, Any]:
    """Return the parameters by name. One without a value takes the suffix's, if it is a number."""
    found = {}
    for member, given in _entries(model, "unknown_parameters"):
        if is_number(given) and member.is_variable_type() and member.value is None:
            member.set_value(given)
        found[member.name] = member
    return found


def fix_inputs(model: BlockData) -> None:
    """Hold the design variables at their values, as Pyomo.DoE does to compute information."""
    for member, given in _entries(model, "experiment_inputs", required=False):
        if member.is_variable_type():
            member.fix(given if member.value is None and is_number(given) else member.value)


def readings(model: BlockData) -> list[Reading]:
    """Return the outputs. A list of values is a list of replicates."""
    name = "measurement_error"
    if not (hasattr(model, name) or getattr(model, "unknown_parameters", True)):
        name = "experiment_outputs_std"  # So parmest's example of reconciliation calls it.
    errors = {id(member): e for member, e in _entries(model, name, required=False)}
    found = []
    for member, given in _entries(model, "experiment_outputs"):
        values = [given] if given is None or np.ndim(given) == 0 else list(given) or [None]
        sigma = _number(errors.get(id(member)), name, member)
        if sigma <= 0:
            raise DataError(
                f"The measurement_error of {member.name} is {sigma:g}. Give a standard deviation "
                "above zero, or None."
            )
        numbers = [_number(each, "experiment_outputs", member) for each in values]
        found.append(Reading(member, numbers, sigma))
    if not found:
        raise ModelError("Its experiment_outputs is empty. List what was measured.")
    return found


def _entries(model: BlockData, name: str, required: bool = True) -> Iterator[tuple[Any, Any]]:
    """Yield a suffix's items, with an indexed component standing for all its members."""
    suffix = getattr(model, name, None if required else {})
    if not isinstance(suffix, Mapping):
        raise ModelError(f"The model has no Suffix {name!r}. Add it in get_labeled_model().")
    for key, given in suffix.items():
        if isinstance(key, str | ComponentUID):
            key = Address.of(key, model, f"a key of {name}").find(model)
        indexed = hasattr(key, "is_indexed") and key.is_indexed()
        for index, member in key.items() if indexed else [(None, key)]:
            if not (isinstance(member, NumericValue) and hasattr(member, "parent_component")):
                raise ModelError(
                    f"{name} lists {key!s:.60}, which is no Var, mutable Param or Expression."
                )
            if member.model() is not model:
                raise ModelError(f"{name} lists {member.name}, which belongs to another model.")
            yield member, given.get(index) if indexed and isinstance(given, Mapping) else given


def _number(given: Any, suffix: str, member: Any) -> float:
    try:
        number = math.nan if given is None else float(value(given))
    except (TypeError, ValueError):
        number = math.inf
    if math.isinf(number):
        raise DataError(f"{suffix} gives {given!r} for {member.name}. Give a number, or None.")
    return number
