"""Finding a user's components, given as objects, slices or names, in any copy of the model."""

import re
from dataclasses import dataclass
from typing import Any

from pyomo.core import Block, ComponentUID, Expression, Param, Reference, Var
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_ident.errors import ModelError, suggestion

_MUTABLE = "Declare it with mutable=True, or as a fixed Var."


@dataclass(frozen=True)
class Address:
    """Where a component, or a slice of one, stands in the model and in each of its copies."""

    uid: ComponentUID

    @classmethod
    def of(cls, reference: Any, model: Block, role: str) -> "Address":
        """Return the address of what the user gave as `role`, after checking that it exists."""
        address = cls(_uid(reference, model, role))
        address.find(model)
        return address

    def __str__(self) -> str:
        return str(self.uid)

    def find(self, model: Block) -> Any:
        """Return the component, which for a slice is a Pyomo Reference."""
        try:
            found = _found(self.uid, model)
        except (ValueError, KeyError, IndexError, TypeError):
            found = None
        if _is_number_of_param(found):
            raise ModelError(f"{self} is an immutable Param, whose value is built in. {_MUTABLE}")
        if not isinstance(found, Component | ComponentData) or _is_empty_slice(found):
            raise ModelError(f"The model has no component {str(self)!r}. {self._nearest(model)}")
        return found

    def members(self, model: Block) -> list[Any]:
        """Return the scalar members, in Pyomo's order."""
        found = self.find(model)
        return [found[index] for index in found.keys()] if found.is_indexed() else [found]  # noqa: SIM118

    def varies_over(self, model: Block) -> ContinuousSet | None:
        """Return the ContinuousSet, if that is the one index left."""
        found = self.find(model)
        index = found.index_set() if found.is_indexed() else None
        return index if isinstance(index, ContinuousSet) else None

    def _nearest(self, model: Block) -> str:
        components = list(model.component_objects((Var, DerivativeVar, Param, Expression)))
        stem = re.sub(r"\[[^\]]*\]$", "", str(self))
        same = [each for each in components if each.name == stem and each.is_indexed()]
        names = [f"{stem}[{_text(index)}]" for each in same for index in each.index_set()]
        return suggestion(self, names[:2000] or [each.name for each in components])


def _found(uid: ComponentUID, model: Block) -> Any:
    """As `find_component_on`, which cannot refer to a slice of a DerivativeVar or an Integral."""
    found = uid._resolve_cuid(model)
    if not isinstance(found, IndexedComponent_slice):
        return found
    found.key_errors_generate_exceptions = found.attribute_errors_generate_exceptions = False
    kind = getattr(next(iter(found), None), "ctype", None)
    plain = {DerivativeVar: Var, Integral: Expression}
    return Reference(found, ctype=plain[kind]) if kind in plain else Reference(found)


def _is_number_of_param(found: object) -> bool:
    """Whether this is a plain number, which is what indexing an immutable Param gives."""
    return isinstance(found, int | float)


def require_settable(address: Address, model: Block, role: str) -> None:
    """Raise `ModelError` unless the address holds Vars or mutable Params."""
    found = address.find(model)
    owner = found.parent_component()
    if owner.ctype is Param and not owner.is_reference() and not owner.mutable:
        raise ModelError(
            f"{address} is an immutable Param, whose value is built into the equations, so it "
            f"cannot be {role}. {_MUTABLE}"
        )
    if not all(isinstance(member, VarData | ParamData) for member in address.members(model)):
        raise ModelError(
            f"{address} is of type {owner.ctype.__name__}, but {role} must be a Var or a mutable "
            "Param. Name the Var or Param that it is made from."
        )


def name_in(member: Any, model: Block) -> str:
    """Return Pyomo's name of a member."""
    return member.getname(fully_qualified=True, relative_to=model)


def _uid(reference: Any, model: Block, role: str) -> ComponentUID:
    if isinstance(reference, ComponentUID):
        return reference
    if isinstance(reference, str):
        compact = re.sub(r"(?<=[\[,])\s+|\s+(?=[\],])", "", reference.strip())
        try:
            return ComponentUID(re.sub(r"(?<=[\[,]):(?=[\],])", "*", compact))
        except (OSError, ValueError, AssertionError):
            raise ModelError(
                f"{reference!r} is not a component's name, such as 'k', 'unit[1].eta' or 'c[*,A]'."
            ) from None
    if isinstance(reference, Component) and reference.parent_block() is None:
        reference = getattr(reference, "referent", reference)  # A Reference outside any model.
    if isinstance(reference, IndexedComponent_slice):
        return ComponentUID(reference)
    if isinstance(reference, Component | ComponentData):
        if reference.model() is not model:
            raise ModelError(
                f"{reference.name}, given as {role}, belongs to another model. Take it from the "
                "model that is passed, or give its name."
            )
        return ComponentUID(reference)
    if _is_number_of_param(reference):
        raise ModelError(
            f"The number {reference!r} was given as {role}. That is what a member of an immutable "
            f"Param is. {_MUTABLE}"
        )
    raise ModelError(
        f"{reference!s:.60} was given as {role}, which must be a component of the model, a slice "
        "or a name. To use a formula, add it to the model as an Expression."
    )


def _is_empty_slice(found: Any) -> bool:
    return isinstance(found, Component) and found.is_reference() and not any(True for _ in found)


def _text(index: Any) -> str:
    return ",".join(map(str, index)) if isinstance(index, tuple) else str(index)
