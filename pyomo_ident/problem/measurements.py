"""The data table as arrays: which cells were measured, when, under which inputs, and how well."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_ident.errors import DataError
from pyomo_ident.problem.declarations import DOSES, NoiseModel, Output
from pyomo_ident.problem.input_readings import with_input_readings
from pyomo_ident.problem.noise import LogNoise
from pyomo_ident.problem.tables import Table, load_table
from pyomo_ident.problem.tables.headings import cell_text

if TYPE_CHECKING:
    from pyomo_ident.problem.noise_plan import NoisePlan

LONG_LOG = 200
"""Up to this many changes of an input in an experiment cost little, and are kept exactly."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """A table, and the cells of it that the model has to predict.

    Cell i is output ``outputs[columns[i]]`` in table row ``rows[i]``. Cells run row by row, and
    every vector of predictions, residuals or deviations is in their order. An input that has a
    sigma is among the `outputs` too.
    """

    table: Table
    time: str | None
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    """The columns that set a quantity of the model. Those that change a state are `doses`."""
    rows: np.ndarray
    columns: np.ndarray
    observed: np.ndarray
    sigma: np.ndarray
    """The standard deviation of each cell, NaN where none is given."""
    declared: tuple[float | str | NoiseModel | None, ...] = ()
    """Each output's sigma, as the user gave it."""
    noise: "NoisePlan | None" = None
    how: Mapping[str, str] = field(default_factory=dict)
    """The `Input.how` of every input and dose."""
    groups: tuple[str, ...] = ()
    """The columns that some parameters have a value for each label of."""
    steady_start: bool = False
    logged: tuple[str, ...] = ()
    """The held inputs that change so often that smooth curves may stand for their steps."""

    @cached_property
    def _grouping(self) -> tuple[np.ndarray, list[Any]]:
        frame, column = self.table.frame, self.table.experiment
        if column is None and self.groups and self.time is None:
            labels = zip(*map(self._texts, self.groups), strict=True)
            codes, joined = pd.factorize(np.array([", ".join(each) for each in labels], object))
            return codes, joined.tolist()
        if column is None:
            return np.zeros(len(frame), dtype=int), [1]
        codes, labels = pd.factorize(frame[column])
        return codes, labels.tolist()

    @property
    def experiment_of_row(self) -> np.ndarray:
        return self._grouping[0]

    @property
    def experiments(self) -> list[Any]:
        """The experiments' labels, in the order in which they first appear."""
        return self._grouping[1]

    def _texts(self, column: str) -> list[str]:
        return ["" if pd.isna(cell) else cell_text(cell) for cell in self.table.frame[column]]

    def labels(self, column: str) -> list[str]:
        """Return each experiment's label in a column of `groups`, which any one row may give."""
        labels, place = [""] * len(self.experiments), self.table.place
        for row, text in enumerate(self._texts(column)):
            number = self.experiment_of_row[row]
            if text and labels[number] not in ("", text):
                raise DataError(
                    f"{place(row)}: {column!r} is {text!r}, but {labels[number]!r} earlier in the "
                    "same experiment, where a parameter has one value. Give the rows different "
                    "experiments."
                )
            labels[number] = labels[number] or text
        if "" in labels:
            row = int(np.argmax(self.experiment_of_row == labels.index("")))
            raise DataError(
                f"{place(row)}: {column!r} has no label for this experiment. Fill it in."
            )
        return labels

    @cached_property
    def times(self) -> np.ndarray:
        return self.table.frame[self.time].to_numpy(dtype=float)

    @cached_property
    def input_values(self) -> np.ndarray:
        return self.table.frame[list(self.inputs)].to_numpy(dtype=float)

    @property
    def varying(self) -> list[int]:
        """The numbers of the inputs that may vary between two stops of the mesh."""
        names = {*self.logged, *(name for name, how in self.how.items() if how == "linear")}
        return [number for number, name in enumerate(self.inputs) if name in names]

    @property
    def noisy(self) -> dict[str, Any]:
        """The sigma of each input that has one."""
        declared = zip(self.outputs, self.declared, strict=False)
        return {name: sigma for name, sigma in declared if name in self.inputs}

    @property
    def doses(self) -> tuple[str, ...]:
        return tuple(name for name, how in self.how.items() if how in DOSES)

    @cached_property
    def dose_values(self) -> np.ndarray:
        return self.table.frame[list(self.doses)].to_numpy(dtype=float)

    @cached_property
    def censored(self) -> np.ndarray:
        """Which cells are only known to lie below their `observed`."""
        grid = np.zeros((len(self.table.frame), len(self.outputs)), dtype=bool)
        for column, name in enumerate(self.outputs):
            grid[:, column] = self.table.censored.get(name, False)
        return grid[self.rows, self.columns] & ~np.isnan(self.observed)

    @cached_property
    def index(self) -> pd.MultiIndex:
        """Labels of the cells: experiment, time (or row, at steady state) and output."""
        labels = np.array(self.experiments, dtype=object)[self.experiment_of_row[self.rows]]
        where = self.rows if self.time is None else self.times[self.rows]
        outputs = np.array(self.outputs, dtype=object)[self.columns]
        names = ["experiment", "row" if self.time is None else "time", "output"]
        return pd.MultiIndex.from_arrays([labels, where, outputs], names=names)

    def as_table(self, cells: np.ndarray) -> pd.DataFrame:
        """Return the table with `cells` in the outputs' columns, and NaN in their other cells."""
        grid = np.full((len(self.table.frame), len(self.outputs)), np.nan)
        for name in set(self.outputs) & set(self.inputs):  # An exact value is no cell.
            grid[:, self.outputs.index(name)] = self.table.frame[name]
        grid[self.rows, self.columns] = cells
        frame, values = self.table.frame, pd.DataFrame(grid, columns=list(self.outputs))
        table = pd.concat([frame.drop(columns=values.columns, errors="ignore"), values], axis=1)
        names = [
            name for name in dict.fromkeys([*self.table.order, *frame, *values]) if name in table
        ]
        return table[names].set_axis(self.table.index)

    def magnitudes(self, cells: np.ndarray) -> np.ndarray:
        """Return for each cell the largest absolute value of its output, or 1 if that is zero."""
        largest = np.zeros(len(self.outputs))
        np.fmax.at(largest, self.columns, np.abs(cells))
        return np.where(largest > 0, largest, 1.0)[self.columns]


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
