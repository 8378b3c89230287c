"""How a model's components relate to its time set."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Reals, Var
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.misc import expand_components

from pyomo_ident.errors import ModelError
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.reading import Quantities
from pyomo_ident.transcription.tape import Symbol


class Family(NamedTuple):
    """The members of a component that differ in time alone. `index_` has None in time's place."""

    block: "Family | None"
    name: str
    index_: tuple[Any, ...]

    def __str__(self) -> str:
        index = ",".join("*" if part is None else str(part) for part in self.index_)
        own = f"{self.name}[{index}]" if index else self.name
        return own if self.block is None else f"{self.block}.{own}"


class Timeline:
    """A model, its time set if it has one, and the roles that a problem gives its quantities.

    Attributes
    ----------
    quantities
        Resolves parameters and the inputs that are constant in time.
    inputs
        The number of each input that varies in time, by family.
    """

    def __init__(self, model: Block, spec: Specification) -> None:
        self.model = model
        self.time: Any = None if spec.time is None else spec.time.find(model)
        self._positions: dict[int, int | None] = {}
        self._blocks: dict[int, tuple[Family | None, float | None]] = {id(model): (None, None)}
        roles = {
            id(address.find(model)): Symbol("parameter", number)
            for number, address in enumerate(spec.parameters.addresses)
        }
        self.inputs: dict[Family, int] = {}
        for number, address in enumerate(spec.inputs):
            first = address.members(model)[0]
            if address.varies_over(model) is None:
                roles[id(first)] = Symbol("input", number)
            else:
                self.inputs[self.locate(first)[0]] = number
        self.quantities = Quantities(roles)

    def position(self, component: Any) -> int | None:
        """Return where time stands in the component's index, if anywhere."""
        if id(component) not in self._positions:
            found, offset = None, 0
            for factor in component.index_set().subsets() if component.is_indexed() else ():
                if factor is self.time:
                    found = offset
                offset += factor.dimen if isinstance(factor.dimen, int) else 1
            self._positions[id(component)] = found
        return self._positions[id(component)]

    def locate(self, member: Any) -> tuple[Family, float | None]:
        """Return a member's family, and its time if it or a block around it is indexed by time."""
        return self.located(member.parent_component(), member.index())

    def located(self, component: Any, index: Any) -> tuple[Family, float | None]:
        """As `locate`, for an index at which the component need not have a member."""
        block = component.parent_block()
        if block is not None and id(block) not in self._blocks:
            self._blocks[id(block)] = self.locate(block)
        outer, time = self._blocks.get(id(block), (None, None))
        index, position = as_tuple(index), self.position(component)
        if position is not None:
            time, index = index[position], (*index[:position], None, *index[position + 1 :])
        return Family(outer, component.local_name, index), time

    def at(self, member: Any, time: float) -> Any:
        """Return the member of the same family at another time. Its own index must have time."""
        component = member.parent_component()
        return component[self.moved(component, member.index(), time)]

    def moved(self, component: Any, index: Any, time: Any) -> Any:
        """Return an index of the component with another time in it."""
        parts = list(as_tuple(index))
        parts[self.position(component) or 0] = time
        return tuple(parts) if len(parts) > 1 else parts[0]

    def components(self, *kinds: type) -> Iterator[Any]:
        """Yield the active components of some types that are indexed by time."""
        for component in self.model.component_objects(kinds, active=True):
            if not component.is_reference() and self.position(component) is not None:
                yield component

    def derivatives(self) -> list[tuple[Any, Any]]:
        """Return each Var that has a DerivativeVar in time, with that derivative."""
        variables = self.model.component_objects((Var, DerivativeVar))
        found = [each for each in variables if isinstance(each, DerivativeVar)]
        orders = {(id(each.get_state_var()), self._order(each)): each for each in found}
        pairs = []
        for derivative in found:
            state, order = derivative.get_state_var(), self._order(derivative)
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

    def _order(self, derivative: Any) -> int:
        return sum(domain is self.time for domain in derivative.get_continuousset_list())

    def forget_discretisation(self) -> None:
        """Delete the equations with which Pyomo.DAE discretised time."""
        for base, derivative in self.derivatives():
            for owner, suffix in (
                (derivative, "disc_eq"),
                (base, f"{self.time.local_name}_cont_eq"),
            ):
                block = owner.parent_block()
                equation = block.component(f"{owner.local_name}_{suffix}")
                if isinstance(equation, Constraint):
                    block.del_component(equation)

    def extend(self, times: Iterable[float]) -> None:
        """Add points to time, past its upper bound too, and let Pyomo.DAE build the model there."""
        self.time._domain = Reals
        for time in times:
            if time not in self.time:
                self.time.add(time)
        self.time.set_changed(True)
        expand_components(self.model)


def as_tuple(index: Any) -> tuple[Any, ...]:
    """Return a Pyomo index as a tuple, which is empty for a scalar."""
    return index if isinstance(index, tuple) else () if index is None else (index,)


def is_discretised(domain: ContinuousSet) -> bool:
    """Whether Pyomo.DAE has discretised a set."""
    return "scheme" in domain.get_discretization_info()


def open_domains(model: Block) -> list[ContinuousSet]:
    """Return the ContinuousSets that some derivative is taken in, and that are not discretised."""
    domains = {
        id(domain): domain
        for derivative in model.component_objects(DerivativeVar)
        for domain in derivative.get_continuousset_list()
    }
    return [domain for domain in domains.values() if not is_discretised(domain)]
