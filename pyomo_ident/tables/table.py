"""The clean table, which remembers where each row came from."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Table:
    """Measurements after cleaning.

    Attributes
    ----------
    frame
        The columns that were asked for, rows in the order given. Numbers are floats or NaN, and
        only times can be infinite.
    experiment
        The name of the column of experiment labels, if there is one.
    index
        The index of the user's DataFrame, for the rows that were kept.
    order
        The names that come first in a table that the user gets back: those of their DataFrame.
    notes
        One sentence on each thing that was interpreted or skipped.
    groups
        The other columns of labels, which are text.
    censored
        For the columns that have any, the cells whose number is a limit that the value lies below.
    units, model_units
        The unit that each column is in, where it is known, and those that the model asks for.
    """

    frame: pd.DataFrame
    experiment: str | None
    index: pd.Index
    notes: tuple[str, ...]
    _prefixes: tuple[str, ...]
    _sources: NDArray[np.intp]
    _rows: pd.Index
    order: tuple[object, ...] = ()
    groups: tuple[str, ...] = ()
    censored: Mapping[str, NDArray[np.bool_]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    model_units: Mapping[str, Any] = field(default_factory=dict)

    def place(self, row: int) -> str:
        """Say where a row of `frame` came from, as in "data.csv, line 7"."""
        return f"{self._prefixes[self._sources[row]]} {self._rows[row]}"

    @cached_property
    def digest(self) -> str:
        """A SHA-256 of the cleaned values, whatever form the file had."""
        frame = self.frame
        texts = [name for name in dict.fromkeys((self.experiment, *self.groups)) if name in frame]
        names = sorted((name for name in frame.columns if name not in texts), key=str)
        labels = [str(label) for name in texts for label in frame[name]]
        labels += [f"{n}<{row}" for n in names for row in np.flatnonzero(self.censored.get(n, ()))]
        values = frame[names].to_numpy(float)
        # NaN and zero each have several bit patterns.
        canonical = np.where(np.isnan(values), np.inf, values + 0.0).astype("<f8")
        heading = repr((list(map(str, names)), labels)).encode()
        return hashlib.sha256(heading + canonical.tobytes()).hexdigest()
