"""A first guess from the `initialize` methods of a flowsheet's own units, as IDAES has them.

The units are taken in the direction of flow, each with its inlets copied from upstream. Passing
over them again is direct substitution on the recycles.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pyomo.core import Block, Constraint, Var, value
from pyomo.network import Arc

from ident_solvers import deadline
from pyomo_ident.aliases import use_as_ipopt

_PASSES = 4  # Newton's method closes a recycle better than more of them would.


def units_of(block: Any) -> list[Any]:
    """Return the outermost blocks that can initialise themselves."""
    if _initialises(block):
        return [block]
    units = []
    for component in block.component_objects(Block, active=True, descend_into=False):
        if component.is_indexed() and _initialises(component):  # As IDAES's state blocks do.
            units.append(component)
        elif not component.is_reference():
            units += [unit for each in component.values() if each.active for unit in units_of(each)]
    return units


def _initialises(block: Any) -> bool:
    own = vars(block).get("initialize", getattr(type(block), "initialize", None))
    return callable(own) and not hasattr(own, "ctype")


def initialising(model: Block) -> Iterator[None]:
    """Initialise the model in place, and yield after each pass. Its structure stays as it is."""
    units = {id(unit): unit for unit in units_of(model)}
    inlets: dict[int, list[tuple[Any, int | None]]] = {key: [] for key in units}
    for arc in model.component_data_objects(Arc):
        if arc.directed and (owner := _owner(arc.destination, units)) is not None:
            inlets[owner].append((arc, _owner(arc.source, units)))
    order, done = _along_the_flow(inlets), {None}
    recycles = any(
        source in order[place:] for place, key in enumerate(order) for _, source in inlets[key]
    )
    for _ in range(_PASSES if recycles else int(bool(units))):
        for key in order:
            deadline.check()
            fed = [arc.source for arc, source in inlets[key] if source in done]
            for arc, source in inlets[key]:
                # A recycle is first taken to be like the feed that it joins.
                for port in [arc.source] if source in done else fed[:1]:
                    _copy_values(port, arc.destination)
            _initialise(units[key])
            done.add(key)  # type: ignore[arg-type]
        yield


def _owner(port: Any, units: dict[int, Any]) -> int | None:
    block = port.parent_block()
    while block is not None and id(block) not in units:
        block = block.parent_block()
    return None if block is None else id(block)


def _along_the_flow(inlets: dict[int, list[tuple[Any, int | None]]]) -> list[int]:
    """Order the units so that each follows its sources. A loop is entered where it is fed."""
    order: list[int] = []
    while waiting := [key for key in inlets if key not in order]:
        known = {key: [source not in waiting for _, source in inlets[key]] for key in waiting}
        order.append(min(waiting, key=lambda key: (not all(known[key]), not any(known[key]))))
    return order


def _copy_values(source: Any, destination: Any) -> None:
    for name, members in destination.vars.items():
        for index in members if name in source.vars else ():
            member = members[index]
            with suppress(KeyError, ValueError):
                if member.is_variable_type() and not member.fixed:
                    member.set_value(value(source.vars[name][index]), skip_validation=True)


def _initialise(unit: Any) -> None:
    """Try both of IDAES's interfaces. A unit that fails still leaves a better guess than it had."""
    for method in (lambda: unit.initialize(), lambda: unit.default_initializer().initialize(unit)):
        with suppress(Exception), _quiet(), use_as_ipopt(), _structure_kept(unit):
            method()
            return


@contextmanager
def _quiet() -> Iterator[None]:
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(level)


@contextmanager
def _structure_kept(unit: Any) -> Iterator[None]:
    """Undo the fixing and deactivating that a failed initialiser leaves behind."""
    blocks = list(unit.values()) if unit.is_indexed() else [unit]
    variables = [(v, v.fixed, v.value) for b in blocks for v in b.component_data_objects(Var)]
    parts = [(c, c.active) for b in blocks for c in b.component_data_objects((Block, Constraint))]
    try:
        yield
    finally:
        for variable, fixed, number in variables:
            variable.fixed = fixed
            if fixed:
                variable.set_value(number, skip_validation=True)
        for part, active in parts:
            if part.active != active:
                (part.activate if active else part.deactivate)()
