"""Converting columns from the units that their headings state to those of the model."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_ident.errors import DataError
from pyomo_ident.tables.datafile import setting
from pyomo_ident.tables.table import Table
from pyomo_ident.tables.units import split_unit

_TEMPERATURES = {"c": "degC", "degc": "degC", "oc": "degC", "f": "degF", "degf": "degF"}


class ModelUnit(NamedTuple):
    """The unit that a column has to be in.

    A `difference`, such as a sigma, ignores the zero of a scale of temperature. One that states no
    unit is in that of the column that it `follows`.
    """

    name: str
    difference: bool = False
    follows: str | None = None
    indices: frozenset[str] = frozenset()
    """Those of the model's component. In a column's name, as in "c[0,A]", they are no unit."""


def in_model_units(table: Table, wanted: Mapping[str, ModelUnit]) -> Table:
    """Convert each column for which both units are known, and say so."""
    frame, units, notes = table.frame, dict(table.units), list(table.notes)
    for column, target in wanted.items():
        # A name that carries its unit would be converted again each time its table is passed on.
        own = split_unit(column)[1] if isinstance(column, str) else ""
        stated = table.units.get(column) or own or table.units.get(target.follows or "")
        if column not in frame:
            continue
        units[column] = target.name
        parts = {part.strip(" '\"").removesuffix(".0") for part in own.split(",")}
        is_index = own and parts <= target.indices and re.search(r"\w\[", column)
        if not stated or (is_index and stated == own):
            continue
        line = _conversion(column, stated, target)
        if line is None:
            notes.append(
                f"The unit of {column!r}, {stated!r}, is not one that Pyomo knows, so its numbers "
                f"were taken to be in the model's {target.name}."
            )
        elif not np.allclose(line, (1, 0), rtol=0, atol=1e-12):
            if stated == own:
                raise DataError(
                    f"{column!r} is in {stated}, but the model has it in {target.name}. To have it "
                    f"converted, name it {split_unit(column)[0]!r} in the problem."
                )
            frame = frame.assign(**{column: line[0] * frame[column] + line[1]})
            notes.append(
                f"{column!r} was converted from {stated} to the model's {target.name}. A number "
                "given beside the data, such as a sigma, is in the model's unit."
            )
    return replace(table, frame=frame, units=units, notes=tuple(notes), model_units=wanted)


def _conversion(column: str, stated: str, target: ModelUnit) -> tuple[float, float] | None:
    """Return the factor and the offset, or None if the stated unit cannot be read."""
    from pyomo.core.base.units_container import units

    registry: Any = units.pint_registry
    goal = registry.Unit(target.name)
    text = re.sub(r"(?<=[A-Za-z])(-?\d)(?![\w.])", r"**\1", stated.replace("·", " "))
    if goal.is_compatible_with("K"):
        text = _TEMPERATURES.get(re.sub(r"[°º\s]", "", stated).casefold(), text)
    try:
        source = registry.Unit("" if text == "-" else text)
    except Exception:  # pint's parser raises whatever Python's own does.
        return None
    if not source.is_compatible_with(goal):
        stating = setting(f'units={{"{column}": "{target.name}"}}')
        raise DataError(
            f"{column!r} is in {stated}, which cannot be converted to the model's {target.name}. "
            f"Convert the column; or, if the heading means something else, {stating}."
        )
    zero, one = (registry.Quantity(each, source).to(goal).magnitude for each in (0.0, 1.0))
    return float(f"{one - zero:.12g}") if zero else one, 0.0 if target.difference else zero
