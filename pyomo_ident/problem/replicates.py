"""Which measurements were made under the same conditions, and how they scatter."""

from typing import NamedTuple

import numpy as np
import pandas as pd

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
    has a value for each experiment, they are of one experiment too.
    """
    runs = measurements.experiment_of_row
    inputs = pd.DataFrame(measurements.input_values)
    if measurements.time is None:
        keys = inputs.assign(run=runs * apart)
    else:
        times = np.array([float(f"{time:.12g}") for time in measurements.times])
        keys = pd.DataFrame({"run": runs if apart else _designs(inputs, times, runs), "at": times})
    rows = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    return rows[measurements.rows] * len(measurements.outputs) + measurements.columns


def _designs(inputs: pd.DataFrame, times: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Label the rows, so that experiments whose inputs take the same course share a label."""
    known: dict[tuple[object, ...], int] = {}
    labels = np.zeros(len(runs), dtype=int)
    for rows in inputs.groupby(runs).indices.values():
        course = inputs.iloc[rows].set_axis(times[rows]).sort_index(kind="stable")
        design = tuple(_steps(course[column].dropna()) for column in course)
        labels[rows] = known.setdefault(design, len(known))
    return labels


def _steps(values: pd.Series) -> tuple[object, ...]:
    changes = values[values != values.shift()]
    return (*changes, *changes.index[1:])
