"""From a table and the declared outputs and inputs to the measured cells."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.errors import DataError
from pyomo_ident.problem.declarations import DOSES, NoiseModel, Output
from pyomo_ident.problem.input_readings import with_input_readings
from pyomo_ident.problem.measurements import Measurements
from pyomo_ident.problem.noise import LogNoise
from pyomo_ident.tables import Table, load_table

LONG_LOG = 200
"""Up to this many changes of an input in an experiment cost little, and are kept exactly."""


def read_measurements(
    data: Any,
    outputs: Mapping[str, Output],
    how: Mapping[str, str],
    time: str | None,
    experiment: str | None,
    groups: Sequence[str] = (),
    noisy: Mapping[str, Any] | None = None,
    units: Mapping[str, Any] | None = None,
) -> Measurements:
    """Load the data. Its cells are those that hold a measurement.

    `how` names the inputs, and `noisy` holds the sigma of those that have one. `units` are the
    model's, by column.
    """
    given = {
        name: each.sigma.sigma if isinstance(each.sigma, LogNoise) else each.sigma
        for name, each in outputs.items()
    }
    of_inputs = [getattr(sigma, "sigma", sigma) for sigma in (noisy or {}).values()]
    sigmas = [sigma for sigma in (*given.values(), *of_inputs) if isinstance(sigma, str)]
    numeric = [name for name in dict.fromkeys([*how, *outputs, *sigmas]) if name != time]
    table = load_table(
        data,
        numeric=numeric,
        time=time,
        experiment=experiment,
        groups=groups,
        measured=[*outputs],
        units=units,
    )
    grid = table.frame[list(outputs)].to_numpy(dtype=float)
    rows, columns = np.nonzero(~np.isnan(grid))
    sigma = np.full(len(rows), np.nan)
    for column, (name, size) in enumerate(given.items()):
        cells = columns == column
        if isinstance(size, str):
            sigma[cells] = _sigma_column(table, size, name, rows[cells])
        elif not isinstance(size, NoiseModel | None):
            sigma[cells] = size
    cells = every_cell(table, time, list(outputs), how, groups)
    cells = replace(
        cells,
        logged=() if time is None else _long_logs(cells),
        rows=rows,
        columns=columns,
        observed=grid[rows, columns],
        sigma=sigma,
        declared=tuple(each.sigma for each in outputs.values()),
    )
    return with_input_readings(cells, noisy) if noisy else cells


def every_cell(
    table: Table,
    time: str | None,
    outputs: Sequence[str],
    how: Mapping[str, str],
    groups: Sequence[str] = (),
) -> Measurements:
    """Return the table with every output wanted in every row, and nothing observed."""
    rows, columns = np.divmod(np.arange(len(table.frame) * len(outputs)), len(outputs))
    unknown = np.full(len(rows), np.nan)
    unlabelled = time is not None and table.experiment is None
    if unlabelled and len(groups) == 1 and table.frame[groups[0]].notna().all():
        table = replace(table, experiment=groups[0])  # Nothing else tells the runs apart.
    inputs = tuple(name for name, each in how.items() if each not in DOSES)
    cells = Measurements(table, time, tuple(outputs), inputs, rows, columns, unknown, unknown)
    return replace(cells, how=dict(how), groups=tuple(groups))


def _long_logs(cells: Measurements) -> tuple[str, ...]:
    if np.bincount(cells.experiment_of_row).max(initial=0) <= LONG_LOG or not cells.inputs:
        return ()
    order = np.argsort(cells.times, kind="stable")
    runs = pd.DataFrame(cells.input_values[order]).groupby(cells.experiment_of_row[order])
    changes = runs.apply(lambda run: run.ffill().diff().abs().gt(0).sum()).max()
    return tuple(
        name for name, count in zip(cells.inputs, changes, strict=True) if count > LONG_LOG
    )


def _sigma_column(table: Table, column: str, output: str, rows: np.ndarray) -> np.ndarray:
    sigma = table.frame[column].to_numpy(dtype=float)[rows]
    bad = np.flatnonzero(~(sigma > 0))
    if len(bad):
        found = "is empty" if np.isnan(sigma[bad[0]]) else f"holds {sigma[bad[0]]:g}"
        raise DataError(
            f"{table.place(rows[bad[0]])}: {output!r} is measured, but its sigma column {column!r} "
            f"{found}. Give a standard deviation above zero."
        )
    return sigma
