"""Linear constraints on which columns are chosen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ident_solvers.subset.arrays import TOLERANCE, Floats, Indices, Mask


@dataclass(frozen=True)
class Rules:
    """The inequalities ``matrix @ (z, x) <= upper``, each scaled to a largest coefficient of 1.

    z is 1 for a chosen column of S and 0 otherwise. x holds further variables, if any. Only a
    mixed-integer solver can judge rules that have them: the methods here are for those without.

    Attributes
    ----------
    extra_bounds, extra_integer
        For each of x: its lower and upper bound, and whether it is a whole number.
    prices
        Lagrange multipliers of the rules for log det, if they are known.
    """

    matrix: Floats
    upper: Floats
    extra_bounds: Floats
    extra_integer: Mask
    prices: Floats | None = None

    @cached_property
    def limits(self) -> Floats:
        """The limits, with room for round-off but for no whole term, however large another is."""
        smallest = np.where(self.matrix != 0, np.abs(self.matrix), 1.0).min(axis=1)
        return self.upper + np.clip(1e-3 * smallest, 4 * np.finfo(float).eps, TOLERANCE)

    def charges(self) -> tuple[Floats, float]:
        """Return each column's charge at the prices, and the most that a subset can be charged."""
        prices = np.zeros(len(self.upper)) if self.prices is None else self.prices
        return prices @ self.matrix, float(prices @ self.limits)

    def allow(self, subset: Indices) -> bool:
        """Say whether a whole subset keeps the rules."""
        return bool((self.matrix[:, subset].sum(axis=1) <= self.limits).all())

    def swaps(self, subset: Indices, outside: Indices) -> Mask:
        """Say, for each member and each column outside, whether they may change places."""
        allowed = np.ones((len(subset), len(outside)), dtype=bool)
        leaving, entering = self.matrix[:, subset], self.matrix[:, outside]
        slack = self.limits - leaving.sum(axis=1)
        for row in np.flatnonzero(entering.max(axis=1, initial=0) - leaving.min(axis=1) > slack):
            allowed &= entering[row] - leaving[row, :, None] <= slack[row]
        return allowed

    def settle(self, chosen: Indices, free: Indices, size: int) -> tuple[Indices, Indices] | None:
        """Fix the columns that one rule decides, until none does. None if one cannot be kept.

        Each rule is judged by its cheapest way to complete the subset.
        """
        while 0 < (wanted := size - len(chosen)) < len(free):
            costs = self.matrix[:, free]
            ordered = np.sort(costs, axis=1)
            least = self.matrix[:, chosen].sum(axis=1) + ordered[:, :wanted].sum(axis=1)
            slack = (self.limits - least)[:, None]
            if (slack < 0).any():
                return None
            barred = (costs - ordered[:, [wanted - 1]] > slack).any(axis=0)
            needed = (ordered[:, [wanted]] - costs > slack).any(axis=0)
            if (barred & needed).any():
                return None
            if not (barred | needed).any():
                return chosen, free
            chosen, free = np.concatenate([chosen, free[needed]]), free[~(barred | needed)]
        whole = np.concatenate([chosen, free])[:size]
        return (chosen, free) if wanted >= 0 and len(whole) == size and self.allow(whole) else None
