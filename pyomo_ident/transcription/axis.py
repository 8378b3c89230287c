"""How a model's components lie along one of its ContinuousSets."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core import Block, Var
from pyomo.dae import ContinuousSet, DerivativeVar


class Family(NamedTuple):
    """The members of a component that differ in one coordinate, for which `index_` has None."""

    block: "Family | None"
    name: str
    index_: tuple[Any, ...]

    def __str__(self) -> str:
        index = ",".join("*" if part is None else str(part) for part in self.index_)
        own = f"{self.name}[{index}]" if index else self.name
        return own if self.block is None else f"{self.block}.{own}"


class Axis:
    """A model and one of its ContinuousSets, or None for no set."""

    def __init__(self, model: Block, domain: Any) -> None:
        self.model, self.domain = model, domain
        self._positions: dict[int, int | None] = {}
        self._blocks: dict[int, tuple[Family | None, float | None]] = {id(model): (None, None)}

    def position(self, component: Any) -> int | None:
        """Return where the set stands in the component's index, if anywhere."""
        if id(component) not in self._positions:
            found, offset = None, 0
            for factor in component.index_set().subsets() if component.is_indexed() else ():
                if factor is self.domain:
                    found = offset
                offset += factor.dimen if isinstance(factor.dimen, int) else 1
            self._positions[id(component)] = found
        return self._positions[id(component)]

    def locate(self, member: Any) -> tuple[Family, float | None]:
        """Return a member's family, and its point if the set indexes it or a block around it."""
        return self.located(member.parent_component(), member.index())

    def located(self, component: Any, index: Any) -> tuple[Family, float | None]:
        """As `locate`, for an index at which the component need not have a member."""
        outer, point = self._place_of_block(component)
        index, position = as_tuple(index), self.position(component)
        if position is not None:
            point, index = index[position], (*index[:position], None, *index[position + 1 :])
        return Family(outer, component.local_name, index), point

    def _place_of_block(self, component: Any) -> tuple[Family | None, float | None]:
        block = component.parent_block()
        if block is not None and id(block) not in self._blocks:
            self._blocks[id(block)] = self.locate(block)
        return self._blocks.get(id(block), (None, None))

    def at(self, member: Any, point: float) -> Any:
        """Return the member of the same family at another point. Raises KeyError if it has none."""
        component = member.parent_component()
        if self.position(component) is not None:
            return component[self.moved(component, member.index(), point)]
        namesake = self.at(component.parent_block(), point).component(component.local_name)
        if namesake is None:
            raise KeyError(point)
        return namesake[member.index()]

    def moved(self, component: Any, index: Any, point: Any) -> Any:
        """Return an index of the component with another point in it."""
        parts = list(as_tuple(index))
        parts[self.position(component) or 0] = point
        return tuple(parts) if len(parts) > 1 else parts[0]

    def components(self, *kinds: type) -> Iterator[Any]:
        """Yield the active components of some types that are indexed by the set."""
        for component in self.model.component_objects(kinds, active=True):
            if not component.is_reference() and self.position(component) is not None:
                yield component

    def spans(self, component: Any) -> bool:
        """Whether the set indexes the component, or a block around it."""
        inside = self._place_of_block(component)[1] is not None
        return not component.is_reference() and (inside or self.position(component) is not None)

    def families(self, components: Any) -> dict[Family, dict[float, Any]]:
        """Return the members that these components have now, by family and point."""
        found: dict[Family, dict[float, Any]] = {}
        for component in filter(self.spans, components):
            for index, member in component._data.items():
                family, point = self.located(component, index)
                found.setdefault(family, {})[point] = member  # type: ignore[index]
        return found


def as_tuple(index: Any) -> tuple[Any, ...]:
    """Return a Pyomo index as a tuple, which is empty for a scalar."""
    return index if isinstance(index, tuple) else () if index is None else (index,)


def is_discretised(domain: ContinuousSet) -> bool:
    """Whether Pyomo.DAE has discretised a set."""
    return "scheme" in domain.get_discretization_info()


def derivative_variables(model: Block) -> list[DerivativeVar]:
    """Return the DerivativeVars, of which Pyomo files the discretised ones among the Vars."""
    variables = model.component_objects((Var, DerivativeVar), active=True)
    return [each for each in variables if isinstance(each, DerivativeVar)]


def order_in(derivative: DerivativeVar, domain: ContinuousSet) -> int:
    """Return how many times the derivative is taken in one set."""
    return sum(each is domain for each in derivative.get_continuousset_list())
