"""The readings of noisy inputs, as further measured cells.

A noisy input has two roles: an unknown of each row or experiment, and an output that measures that
unknown. So its readings are weighted, resampled and tested like any other measurement.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.errors import DataError, OptionError
from pyomo_ident.problem.declarations import NoiseModel
from pyomo_ident.problem.measurements import Measurements
from pyomo_ident.problem.noise import LinearNoise, LogNoise


def known_noise(column: str, sigma: Any) -> Any:
    """Return an input's sigma with nothing left to estimate.

    Data cannot tell the noise of an input from that of the outputs, unless one of them is known.
    """
    if isinstance(sigma, LinearNoise) and (sigma.relative or sigma.absolute):
        return LinearNoise(sigma.relative or 0.0, sigma.absolute or 0.0, of=sigma.of)
    if isinstance(sigma, NoiseModel) and getattr(sigma, "sigma", None) is None:
        raise OptionError(
            f"The noise of the input {column!r} cannot be estimated, since the data cannot tell it "
            "from the outputs'. Give a number, a column, or LinearNoise(relative=0.02)."
        )
    return sigma


def with_input_readings(cells: Measurements, sigmas: Mapping[str, Any]) -> Measurements:
    """Return the measurements with these inputs among the outputs, and a cell for each reading."""
    parts, notes = [(cells.rows, cells.columns, cells.observed, cells.sigma)], []
    for column, (name, declared) in enumerate(sigmas.items(), len(cells.outputs)):
        values = cells.table.frame[name].to_numpy(dtype=float)
        sigma, rows = _sigma_by_row(cells, values, declared), np.flatnonzero(~np.isnan(values))
        if cells.time is not None:
            rows = _distinct_readings(cells, name, rows, sigma)
            if len(rows) > len(np.unique(cells.experiment_of_row[rows])):
                notes.append(
                    f"The input {name!r} differs between the rows of an experiment. Those were "
                    "taken as repeated readings of one constant."
                )
        for row in rows[~(sigma[rows] >= 0)][:1]:
            found = "empty" if np.isnan(sigma[row]) else f"{sigma[row]:g}"
            raise DataError(
                f"{cells.table.place(row)}: the input {name!r} is given, but its sigma is {found}. "
                "Give a standard deviation, or 0 for an exact value."
            )
        rows = rows[sigma[rows] > 0]
        given = np.full(len(rows), np.nan) if isinstance(declared, LinearNoise) else sigma[rows]
        parts.append((rows, np.full(len(rows), column), values[rows], given))
    rows, columns, observed, sigma = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort([columns, rows])
    return replace(
        cells,
        table=replace(cells.table, notes=(*cells.table.notes, *notes)),
        outputs=(*cells.outputs, *sigmas),
        rows=rows[order],
        columns=columns[order],
        observed=observed[order],
        sigma=sigma[order],
        declared=(*cells.declared, *sigmas.values()),
    )


def _sigma_by_row(cells: Measurements, values: np.ndarray, declared: Any) -> np.ndarray:
    """Return each reading's sigma. A relative error leaves a zero exact, as of a shut valve."""
    if isinstance(declared, LinearNoise):
        return declared.relative * np.abs(values) + declared.absolute  # type: ignore[operator]
    given = declared.sigma if isinstance(declared, LogNoise) else declared
    sigma = cells.table.frame[given] if isinstance(given, str) else np.full(len(values), given)
    return np.asarray(sigma, dtype=float) * (values != 0 if isinstance(declared, LogNoise) else 1)


def _distinct_readings(
    cells: Measurements, name: str, rows: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """Return the rows that count. A value that an experiment's rows all repeat is one reading."""
    values, runs = cells.table.frame[name].to_numpy(dtype=float), cells.experiment_of_row
    varies = pd.Series(values[rows]).groupby(runs[rows]).transform("nunique").to_numpy() > 1
    for row in rows[varies & ((sigma[rows] == 0) | np.isinf(cells.times[rows]))][:1]:
        raise DataError(
            f"{cells.table.place(row)}: the input {name!r} has a sigma, so it is one constant in "
            "an experiment, but its rows give different values. Give one."
        )
    # Of equal cells, one beside a sample is at a time that the model reaches anyway.
    same = rows[~varies]
    same = same[np.lexsort([~np.isin(same, cells.rows), np.isnan(sigma[same])])]
    return np.union1d(rows[varies], same[np.unique(runs[same], return_index=True)[1]])


def require_constant(cells: Measurements, name: str) -> None:
    """Refuse readings that change within an experiment, of an input that is indexed by time."""
    column = cells.table.frame[name]
    changes = (
        column != column.groupby(cells.experiment_of_row).transform("first")
    ) & column.notna()
    for row in np.flatnonzero(changes)[:1]:
        raise DataError(
            f"{cells.table.place(row)}: the input {name!r} changes within an experiment. Only a "
            "constant input can have a sigma. Leave sigma out, or give one value."
        )
