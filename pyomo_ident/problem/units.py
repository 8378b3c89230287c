"""The units that a model declares for what the data measure and set.

Only a Var or a Param is taken at its word. An Expression's unit cannot show a factor such as 1000
with which its author may have converted it already.
"""

import re
from collections.abc import Mapping
from typing import Any

from pyomo.core import Block, Var
from pyomo.core.base.units_container import units
from pyomo.dae import DerivativeVar

from pyomo_ident.problem.components import Address
from pyomo_ident.problem.declarations import Input, Output
from pyomo_ident.tables.conversion import ModelUnit


def unit_of(member: Any) -> str:
    """Return the unit that a Var or a Param declares, or nothing."""
    declared = getattr(member.parent_component(), "_units", None)
    return "" if declared is None else f"{_pint_unit(declared):~C}" or "dimensionless"


def model_units(
    model: Block,
    declared: Mapping[str, Output | Input],
    addresses: Mapping[str, Address],
    time: tuple[str, Address] | None,
) -> dict[str, ModelUnit]:
    """Return the unit of each column of outputs, inputs, sigmas and times that the model gives."""
    found = {}
    for column, address in addresses.items():
        how, sigma = getattr(declared[column], "how", None), declared[column].sigma
        if (unit := unit_of(member := address.members(model)[0])) and how != "scale":
            parts = ",".join(re.findall(r"\[([^]]*)]", member.name)).split(",")
            indices = frozenset({"*", ":", *(part.strip("'").removesuffix(".0") for part in parts)})
            found[column] = ModelUnit(unit, difference=how == "add", indices=indices)
            if isinstance(sigma, str):
                found.setdefault(sigma, ModelUnit(unit, difference=True, follows=column))
    if time is not None and (unit := _unit_of_time(model, time[1].find(model))):
        found[time[0]] = ModelUnit(unit)
    return found


def _unit_of_time(model: Block, time: Any) -> str:
    """Return a state's unit over that of its derivative, if all that declare both agree."""
    ratios = set()
    for derivative in model.component_objects((Var, DerivativeVar), active=True):
        if isinstance(derivative, DerivativeVar) and derivative._units is not None:
            state, domains = derivative.get_state_var(), derivative.get_continuousset_list()
            if [each is time for each in domains] == [True] and state._units is not None:
                ratio = _pint_unit(state._units) / _pint_unit(derivative._units)
                ratios.add(f"{ratio:~C}" if ratio.is_compatible_with("s") else "")
    return ratios.pop() if len(ratios) == 1 else ""


def _pint_unit(declared: Any) -> Any:
    return units.get_units(declared)._get_pint_unit()
