"""Which measurements were made under the same conditions, and how they scatter."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_ident.problem.declarations import DOSES
from pyomo_ident.problem.measurements import Measurements


class Scatter(NamedTuple):
    """Sets of replicates: the set of each value, and each set's squares about its mean."""

    sets: np.ndarray
    squares: np.ndarray
    freedom: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, values: np.ndarray) -> "Scatter":
        _, first, sets, counts = np.unique(
            labels, return_index=True, return_inverse=True, return_counts=True
        )
        shifted = values - values[first][sets]  # Equal readings then scatter by exactly 0.
        means = np.bincount(sets, shifted) / counts
        return cls(sets, np.bincount(sets, (shifted - means[sets]) ** 2), counts - 1)


def conditions(measurements: Measurements, apart: bool) -> np.ndarray:
    """Label the cells, so that replicates share a label.

    They are of one output, at one time, under the same inputs. With `apart`, as where a parameter
    has a value for each experiment, they are of one experiment too. A censored cell shows no
    scatter, and stands alone.
    """
    runs = measurements.experiment_of_row
    inputs = pd.DataFrame(measurements.input_values)
    if measurements.time is None:
        keys = inputs.assign(run=runs * apart)
        if measurements.noisy:  # Equal readings need not be of equal inputs.
            keys["row"] = np.arange(len(runs))
    else:
        times = np.array([float(f"{time:.12g}") for time in measurements.times])
        keys = pd.DataFrame({"run": runs if apart else _designs(measurements, times), "at": times})
    for number, column in enumerate(measurements.groups):
        keys[f"group {number}"] = np.array(measurements.labels(column))[runs]
    rows = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    labels = rows[measurements.rows] * len(measurements.outputs) + measurements.columns
    return np.where(measurements.censored, -1 - np.arange(len(labels)), labels)


def _designs(measurements: Measurements, times: np.ndarray) -> np.ndarray:
    """Label the rows, so that experiments whose inputs take the same course share a label."""
    known: dict[tuple[object, ...], int] = {}
    runs, how = measurements.experiment_of_row, measurements.how
    inputs, labels = measurements.table.frame[list(how)], np.zeros(len(runs), dtype=int)
    for rows in inputs.groupby(runs).indices.values():
        course = inputs.iloc[rows].set_axis(times[rows]).sort_index(kind="stable")
        design = tuple(_steps(course[column].dropna(), how[column]) for column in course)
        labels[rows] = known.setdefault(design, len(known))
    return labels


def _steps(values: pd.Series, how: str) -> tuple[object, ...]:
    if how in DOSES:
        return tuple(values[values != 0].items() if how == "add" else values.items())
    if how == "linear" and values.nunique() > 1:
        return tuple(dict.fromkeys(values.items()))
    changes = values[values != values.shift()]
    return (*changes, *changes.index[1:])
