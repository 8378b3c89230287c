"""From whatever the user gave to a clean table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.errors import DataError, suggestion
from pyomo_ident.problem.tables.datafile import DataFile, PathLike
from pyomo_ident.problem.tables.table import Table

Data = pd.DataFrame | DataFile | PathLike | Sequence[PathLike] | Mapping[Any, PathLike]


def load_table(
    data: Data,
    *,
    numeric: Sequence[str],
    time: str | None = None,
    experiment: str | None = None,
    optional: Sequence[str] = (),
) -> Table:
    """Read the named columns."""
    if isinstance(data, pd.DataFrame):
        raw, prefix, rows = data, "the DataFrame, row", data.index
    else:
        path = data.path if isinstance(data, DataFile) else data
        raw = pd.read_csv(path, float_precision="round_trip")
        prefix, rows = f"{path}, line", raw.index + 2
    names = [*([time] if time else []), *numeric, *(name for name in optional if name in raw)]
    for name in [*names, *([experiment] if experiment else [])]:
        if name not in raw:
            raise DataError(f"The data have no column {name!r}. {suggestion(name, raw.columns)}")
    frame = raw[list(dict.fromkeys(names))].astype(float).reset_index(drop=True)
    if experiment:
        frame[experiment] = raw[experiment].to_numpy()
    return Table(frame, experiment, raw.index, (), (prefix,), np.zeros(len(raw), np.intp), rows)
