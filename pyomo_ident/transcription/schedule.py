"""When things happen in each experiment: samples, input steps and changes of regime."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ident.errors import DataError
from pyomo_ident.problem.measurements import Measurements

SAME_TIME = 1e-9
"""Times closer than this share of an experiment's duration are one time."""


@dataclass(frozen=True, eq=False)
class Schedule:
    """The stops of all experiments, one experiment after another, each from its start.

    Attributes
    ----------
    inputs
        The inputs' values at each stop, which hold until the next one.
    stop_of_cell
        The stop at which each cell of the measurements is taken.
    """

    times: np.ndarray
    experiments: np.ndarray
    inputs: np.ndarray
    stop_of_cell: np.ndarray
    notes: tuple[str, ...]

    @property
    def is_first(self) -> np.ndarray:
        return np.diff(self.experiments, prepend=-1) != 0

    @property
    def is_last(self) -> np.ndarray:
        return np.roll(self.is_first, -1)

    @property
    def durations(self) -> np.ndarray:
        return self.times[self.is_last] - self.times[self.is_first]

    def stops_by_experiment(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self.times)), np.flatnonzero(self.is_first)[1:])


def schedule_of(
    measurements: Measurements, start: float, timed: Sequence[int], breaks: Sequence[float] = ()
) -> Schedule:
    """Lay out the experiments. `timed` are the inputs that may vary; `breaks` are further stops."""
    wanted = np.zeros(len(measurements.times), dtype=bool)
    wanted[measurements.rows] = True
    stop_of_row = np.zeros(len(wanted), dtype=int)
    all_times, all_inputs, late, count = [], [], set(), 0
    for rows in _rows_by_experiment(measurements):
        times = measurements.times[rows]
        end = times[wanted[rows]].max(initial=start)
        slack = SAME_TIME * (end - start) + 4 * np.spacing(abs(end))
        _require_after_start(measurements, rows[wanted[rows]], start, slack)
        series = [
            _input_series(measurements, rows, number, number in timed, slack)
            for number in range(len(measurements.inputs))
        ]
        steps = [when[1:] for when, _ in series]
        stops = _distinct(np.concatenate([breaks, *steps, times[wanted[rows]]]), start, end, slack)
        stop_of_row[rows] = count + _latest(stops, times + slack)
        held = [values[_latest(when, stops + slack)] for when, values in series]
        late |= {n for n, (w, _) in enumerate(series) if len(w) > 1 and w[0] > start + slack}
        all_times.append(stops)
        all_inputs.append(np.array(held).reshape(len(series), len(stops)).T)
        count += len(stops)
    notes = tuple(
        f"The input {measurements.inputs[number]!r} is not given at the start, time {start:g}, so "
        "its first value was held from there."
        for number in sorted(late)
    )
    experiments = np.repeat(np.arange(len(all_times)), [len(each) for each in all_times])
    stops = stop_of_row[measurements.rows]
    return Schedule(np.concatenate(all_times), experiments, np.vstack(all_inputs), stops, notes)


def _rows_by_experiment(measurements: Measurements) -> Iterator[np.ndarray]:
    codes = measurements.experiment_of_row
    order = np.lexsort([measurements.times, codes])
    yield from np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def _latest(times: np.ndarray, at: np.ndarray) -> np.ndarray:
    return (np.searchsorted(times, at, side="right") - 1).clip(min=0)


def _distinct(times: np.ndarray, start: float, end: float, slack: float) -> np.ndarray:
    stops = [start]
    for time in np.unique(times[times <= end + slack]).tolist():
        if time > stops[-1] + slack:
            stops.append(time)
    return np.array(stops)


def _require_after_start(
    measurements: Measurements, rows: np.ndarray, start: float, slack: float
) -> None:
    if len(rows) and measurements.times[rows[0]] < start - slack:
        raise DataError(
            f"{measurements.table.place(rows[0])}: time {measurements.times[rows[0]]:g} is before "
            f"the model starts, at {start:g}. Shift the times, or start the ContinuousSet earlier."
        )


def _input_series(
    measurements: Measurements, rows: np.ndarray, number: int, timed: bool, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return when an input first has a value and when it changes, and those values."""
    name, table = measurements.inputs[number], measurements.table
    given = rows[~np.isnan(measurements.input_values[rows, number])]
    if not len(given):
        raise DataError(
            f"The input {name!r} has no value in the experiment that starts at "
            f"{table.place(rows[0])}. Give it in that row at least."
        )
    times, values = measurements.times[given], measurements.input_values[given, number]
    changes = np.flatnonzero(np.abs(np.diff(values)) > 1e-12 * np.abs(values[1:])) + 1
    clashes = changes[times[changes] - times[changes - 1] <= slack] if timed else changes
    if len(clashes):
        at = clashes[0]
        mend = (
            "Both rows are at one time. Give one value, or put the rows in different experiments."
            if timed
            else "Its component is not indexed by time, so it has one value in an experiment. "
            "Index it by time, or name the column that tells the experiments apart."
        )
        raise DataError(
            f"The input {name!r} is {values[at - 1]:g} at {table.place(given[at - 1])} and "
            f"{values[at]:g} at {table.place(given[at])}. {mend}"
        )
    kept = np.append(0, changes)
    return times[kept], values[kept]


def subdivisions(lengths: np.ndarray, longest: np.ndarray | float) -> np.ndarray:
    """Return into how many equal parts to cut each length, so that none exceeds `longest`."""
    return np.ceil(lengths / longest - 1e-6).astype(int).clip(min=1)
