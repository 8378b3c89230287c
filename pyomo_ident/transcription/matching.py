"""Which further equations a system has room for.

An equation has room if it makes the maximum matching of equations to unknowns larger, which is so
if an alternating path leads from it to an unmatched unknown (Berge's theorem).
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_ident.transcription.formula import Symbol


class Matching:
    """A maximum matching that grows. Each equation is given as its unknowns."""

    def __init__(self, equations: Iterable[Sequence[Symbol]]) -> None:
        self._numbers: dict[Symbol, int] = {}
        self._rows = [self._columns(unknowns) for unknowns in equations]
        columns = np.array([column for row in self._rows for column in row], dtype=np.int32)
        pointers = np.cumsum([0, *map(len, self._rows)], dtype=np.int32)
        shape = (len(self._rows), len(self._numbers))
        incidence = sparse.csr_array((np.ones(len(columns)), columns, pointers), shape)
        rows = maximum_bipartite_matching(incidence, "row").tolist() if len(columns) else []
        self._row_of = {column: row for column, row in enumerate(rows) if row >= 0}
        self._determined: set[int] = set()
        self.excess = len(self._rows) - len(self._row_of)
        """How many of the first equations had no room."""

    def _columns(self, unknowns: Sequence[Symbol]) -> list[int]:
        numbers = self._numbers
        return [numbers.setdefault(symbol, len(numbers)) for symbol in unknowns]

    def _path(self, columns: list[int]) -> list[int]:
        """Return unknowns from an unmatched one back to one of these, or none if there is none."""
        came_from = {column: -1 for column in columns if column not in self._determined}
        queue = list(came_from)
        for column in queue:
            if column not in self._row_of:
                path = [column]
                while came_from[path[-1]] >= 0:
                    path.append(came_from[path[-1]])
                return path
            for other in self._rows[self._row_of[column]]:
                if other not in came_from and other not in self._determined:
                    came_from[other] = column
                    queue.append(other)
        self._determined.update(queue)  # No equation that is added later can change that.
        return []

    def has_room(self, unknowns: Sequence[Symbol]) -> bool:
        """Whether the equations leave any of these unknowns undetermined."""
        return bool(self._path(self._columns(unknowns)))

    def admit(self, unknowns: Sequence[Symbol]) -> bool:
        """Add an equation in these unknowns if there is room for it, and say whether there was."""
        columns = self._columns(unknowns)
        if not (path := self._path(columns)):
            return False
        rows = [*(self._row_of[column] for column in path[1:]), len(self._rows)]
        self._row_of.update(zip(path, rows, strict=True))
        self._rows.append(columns)
        return True

    def admit_all(self, equations: Iterable[Sequence[Symbol]]) -> bool:
        """Add all the equations, or none if any has no room."""
        before = dict(self._row_of), set(self._determined)
        if not (admitted := all(map(self.admit, equations))):
            self._row_of, self._determined = before
        return admitted
