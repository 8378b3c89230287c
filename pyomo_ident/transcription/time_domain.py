"""How a model's components relate to its time set."""

from collections.abc import Iterable
from typing import Any

from pyomo.core import Block

from pyomo_ident.errors import ModelError
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.axis import (
    Axis,
    Family,
    derivative_variables,
    order_in,
)
from pyomo_ident.transcription.extension import extend
from pyomo_ident.transcription.formula import Symbol
from pyomo_ident.transcription.reading import Quantities


class TimeDomain(Axis):
    """A model, its time set if it has one, and the roles that a problem gives its quantities.

    Attributes
    ----------
    quantities
        Resolves parameters and the inputs that are constant in time.
    inputs
        The number of each input that varies in time, by family. It is -1 for a noisy one, which
        is one parameter at all times.
    switched_off
        The constraints that the user deactivated at all times, once the model is extended.
    """

    def __init__(self, model: Block, spec: Specification) -> None:
        self.time: Any = None if spec.time is None else spec.time.find(model)
        super().__init__(model, self.time)
        self.switched_off: set[Family] = set()
        roles = {
            id(address.find(model)): Symbol("parameter", number)
            for number, address in enumerate(spec.parameters.addresses)
        }
        self.inputs: dict[Family, int] = {}
        self._estimated: dict[Family, Symbol] = {}
        for number, address in enumerate(spec.parameters.addresses):
            if address.varies_over(model) is not None:
                family = self.locate(address.members(model)[0])[0]
                self.inputs[family], self._estimated[family] = -1, Symbol("parameter", number)
        for number, address in enumerate(spec.inputs):
            first = address.members(model)[0]
            if address.varies_over(model) is None:
                roles[id(first)] = Symbol("input", number)
            else:
                self.inputs[self.locate(first)[0]] = number
        self.quantities = Quantities(roles)

    def input_symbol(self, family: Family, key: Any) -> Symbol:
        """Return what stands for an input that is indexed by time. `key` says when it is read."""
        return self._estimated.get(family, Symbol("input", key))

    def derivatives(self) -> list[tuple[Any, Any]]:
        """Return each Var that has a DerivativeVar in time, with that derivative."""
        found = derivative_variables(self.model)
        orders = {(id(each.get_state_var()), order_in(each, self.time)): each for each in found}
        pairs = []
        for derivative in found:
            state, order = derivative.get_state_var(), order_in(derivative, self.time)
            if not order:
                continue
            base = state if order == 1 else orders.get((id(state), order - 1))
            if base is None or order != len(derivative.get_continuousset_list()):
                raise ModelError(
                    f"{derivative.name} is a mixed or higher derivative in {self.time.name}. Give "
                    "the lower derivative a Var of its own, and differentiate that."
                )
            pairs.append((base, derivative))
        return pairs

    def extend(self, times: Iterable[float]) -> None:
        """Add points to time, past its upper bound too, and build the model there."""
        self.switched_off |= extend(self, times, is_time=True)
