"""What each column of inputs acts on in the model."""

from collections.abc import Mapping
from typing import Any

from pyomo.core import Block

from pyomo_ident.errors import ModelError, OptionError
from pyomo_ident.problem.components import Address, require_settable
from pyomo_ident.problem.declarations import DOSES, Input


def input_addresses(
    model: Block, inputs: Mapping[str, Input], time: str | None
) -> tuple[dict[str, Address], dict[str, Address]]:
    """Return by column the quantities that are held or interpolated, and the dosed states."""
    courses: dict[str, Address] = {}
    doses: dict[str, Address] = {}
    for column, declared in inputs.items():
        address, how = Address.of(declared.component, model, "an input"), declared.how
        require_settable(address, model, "an input")
        if how != "hold" and time is None:
            raise OptionError(
                f"The input {column!r} has how={how!r}, which needs times. Give time=..., or "
                "leave how out."
            )
        domain, first = address.varies_over(model), address.members(model)[0]
        if how == "linear" and domain is None:
            raise ModelError(
                f"The input {column!r} is to be interpolated, but {address} is not indexed by time "
                "alone. Index it by time, or name a slice such as u[:, 'A']."
            )
        if how in DOSES and (domain is None or not _is_state(first, domain)):
            raise ModelError(
                f"The input {column!r} has how={how!r}, which changes a state, but {address} is "
                "none. Name a Var over time that has a DerivativeVar, or a slice such as "
                "c[:, 'A']."
            )
        (doses if how in DOSES else courses)[column] = address
    return courses, doses


def _is_state(member: Any, time: Any) -> bool:
    references = getattr(member.parent_component(), "_derivative", {}).values()
    derivatives = filter(None, (reference() for reference in references))
    return any(domain is time for each in derivatives for domain in each.get_continuousset_list())
