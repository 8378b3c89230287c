"""Results as strict JSON, in which NaN is null and an infinity is the text "inf" or "-inf"."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.estimation.fit import Fit
from pyomo_ident.problem.problem import Problem
from pyomo_ident.result import Result

_KINDS = {"f": "number", "i": "integer", "u": "integer", "b": "boolean"}
_TYPES = {"number": float, "integer": int, "boolean": bool}


def encoded(value: Any) -> Any:
    """Return any value as JSON's own types. What has no other form becomes its text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, pd.DataFrame | pd.Series):
        return _encoded_table(pd.DataFrame(value))
    if isinstance(value, Mapping):
        return {str(key): encoded(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [encoded(each) for each in value]
    if isinstance(value, Result):
        public = {f.name: getattr(value, f.name) for f in fields(value) if f.name[0] != "_"}  # type: ignore[arg-type]
        return encoded(
            {k: each for k, each in public.items() if not isinstance(each, Fit | Problem)}
        )
    return None if value is pd.NA else str(value)


def _encoded_table(table: pd.DataFrame) -> dict[str, Any]:
    """The first `index` columns label the rows."""
    index = table.index
    plain = isinstance(index, pd.RangeIndex) and index.start == 0 and index.name is None
    columns = [] if plain else [index.get_level_values(level) for level in range(index.nlevels)]
    names = ["" if column.name is None else str(column.name) for column in columns]
    names += [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in table.columns]
    columns += [table.iloc[:, number] for number in range(table.shape[1])]
    values = [encoded(column.tolist()) for column in columns]
    kinds = [_KINDS.get(column.dtype.kind, "text") for column in columns]
    return {
        "index": 0 if plain else index.nlevels,
        "columns": names,
        "types": [
            "number" if k == "integer" and None in v else k
            for k, v in zip(kinds, values, strict=True)
        ],
        "rows": [list(row) for row in zip(*values, strict=True)],
    }


def decoded_table(stored: Mapping[str, Any]) -> pd.DataFrame:
    """Return a stored table, with the labels of its rows as its first columns."""
    table = pd.DataFrame(stored["rows"], columns=range(len(stored["columns"])), dtype=object)
    types = {number: _TYPES[kind] for number, kind in enumerate(stored["types"]) if kind in _TYPES}
    return table.astype(types).set_axis(stored["columns"], axis=1)


def decoded_parameters(stored: Mapping[str, Any]) -> pd.DataFrame:
    """Return the stored parameters as a table, one a row."""
    return pd.DataFrame(stored).T.rename_axis("parameter").reset_index()
