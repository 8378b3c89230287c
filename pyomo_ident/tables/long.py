"""The long layout, one measurement a row, to one column a variable."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyomo_ident.errors import listing
from pyomo_ident.tables.columns import match_once
from pyomo_ident.tables.headings import heading_text
from pyomo_ident.tables.sheet import Cells, Column
from pyomo_ident.tables.units import split_unit


def split_variables(variable: Column, value: Column, names: Sequence[str]) -> dict[str, Column]:
    """Return for each name the column of values, emptied in the rows of other variables."""
    sheet = variable.sheet
    texts = np.array([heading_text(cell) for cell in variable.cells], object)
    if (unnamed := (texts == "") & pd.notna(value.cells)).any():
        raise variable.error(int(unnamed.argmax()), "names no variable for its value. Fill it in.")
    distinct = list(dict.fromkeys(texts))
    sheet.notes.append(
        f"read in the long layout, names in {variable.heading!r} and values in {value.heading!r}"
    )
    found = match_once(names, distinct, sheet, "variable")
    if unused := [text for at, text in enumerate(distinct) if at not in found.values()]:
        sheet.notes.append(f"left out the rows of {listing(map(repr, unused))} (not asked for)")
    return {
        name: Column(
            sheet,
            value.position,
            np.where(texts == distinct[at], value.cells.astype(object), np.array(None)),
            rows=texts == distinct[at],
            own_unit=split_unit(distinct[at])[1] if distinct[at] != name else "",
        )
        for name, at in found.items()
    }


def gather_rows(
    keys: Sequence[Cells], variables: Sequence[Column]
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """Group the long rows that agree in every key into wide rows.

    A variable's second value under the same keys is a replicate, and opens a second wide row.

    Returns
    -------
    The long rows that are used, the wide row of each, and which replicate each is.
    """
    which = np.full(len(keys[0]), -1)
    for number, column in enumerate(variables):
        which[column.rows] = number
    used = np.flatnonzero(which >= 0)
    codes = np.column_stack([pd.factorize(key[used])[0] for key in keys])
    point = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
    replicate = pd.Series(point).groupby([point, which[used]]).cumcount().to_numpy()
    return used, pd.factorize(point * len(used) + replicate)[0], replicate
