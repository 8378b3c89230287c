"""Estimate what the fit needs, and select exactly among the rest.

1. The parameters whose starts the reference fit rejects are *needed*.
2. At the present estimates, choose a size, and select exactly a subset that holds those needed.
3. Estimate it. If that fails, set aside the parameter to blame. If the residuals reject further
   starts, those parameters are needed too.
4. Go back to 2 until a subset comes up again.

This runs down from the reference fit, and if it ends without a subset that fits within noise of
that, up from the starts too. Then the neighbouring sizes are tried.
"""

from dataclasses import replace

import numpy as np

from pyomo_ident.procedures.estimability import imprecise, linear_fault
from pyomo_ident.procedures.proposal import Proposer, missing_from, rejected_starts
from pyomo_ident.procedures.search import Search, joined
from pyomo_ident.procedures.settings import Subset
from pyomo_ident.procedures.trial import Trial

_ROUNDS = 12  # Selection and estimation can chase each other through many near-equal subsets.
_CLEARLY = 2.0  # Variances by which a subset must fit better to displace a proven one of its size.


def optimal(search: Search) -> None:
    """Keep the best subset of each size that is tried, and prefer the best of those."""
    rounds = _Rounds(search)
    try:
        rounds.run()
    finally:
        rounds.choose()


class _Rounds:
    def __init__(self, search: Search) -> None:
        self.search, self.settings = search, search.settings
        # A pull that spoils the fit comes from starts that are far off, and is no guide.
        self.is_anchored = search.rule.fits(0, search.anchor.total)
        self.guide = search.anchor if self.is_anchored else search.reference
        self.rejected = rejected_starts(search, self.guide)
        self.wanted: dict[Trial, int] = {}
        """Each sound trial, and the size that the sensitivities at its estimates call for."""

    def run(self) -> None:
        search, size = self.search, self.settings.size
        # At a given size the reference fit is no better a guide than the starts.
        ends = [*dict.fromkeys([self.guide, search.reference, search.origin])][
            :: -1 if isinstance(size, int) else 1
        ]
        for base in ends:
            if not self._is_done():
                self._settle(base)
        if not (self._is_done() or isinstance(size, int)):
            self._settle(search.reference, search.rank, shrink=True)
        if not (
            self._is_done() or isinstance(size, int) or search.rule.fits(0, search.origin.total)
        ):
            self._forgive()
        if self.wanted and not isinstance(size, int):
            self._try_neighbours()

    def _is_done(self) -> bool:
        if not self.wanted:
            return False
        leader, size = self._leader(), self.settings.size
        if isinstance(size, int):
            return len(leader.subset) == min(size, self.search.rank)
        return self.search.rule.fits(len(leader.subset), leader.total)

    def _forgive(self) -> None:
        """Take the smallest subset that fits although an interval is wide: the fit needs that."""
        search, limits = self.search, self.settings.limits
        rough = [
            trial
            for trial in search.trials.values()
            if trial.fault and trial.fault.kind == "imprecise" and limits.relative_error is None
            if search.rule.fits(len(trial.subset), trial.total)
        ]
        if trial := min(rough, key=lambda each: (len(each.subset), each.total), default=None):
            view = search.view(trial)
            needed = joined(self.rejected, imprecise(view, trial.subset, limits))
            trial.fault, trial.needed = None, tuple(j for j in needed if j in trial.subset)
            self._keep(trial, Proposer(search, view, needed))

    def _try_neighbours(self) -> None:
        """Step down and up from the leader while that pays, since forecasts are only linear."""
        for step in (-1, 1) if self.settings.size else (-1,):
            while True:
                leader = self._leader()
                size, tried = len(leader.subset) + step, {len(t.subset) for t in self.wanted}
                if size in tried or not max(len(self.settings.include), 1) <= size:
                    break
                self._settle(leader, size, rounds=_ROUNDS if self.settings.size else 1)
                if self._leader() is leader:
                    break

    def _settle(
        self, base: Trial, size: int | None = None, *, shrink: bool = False, rounds: int = _ROUNDS
    ) -> None:
        """Select and estimate in turns, at one size, or at that which each linearisation wants."""
        search, visited = self.search, set[Subset]()
        needed, aside, spoilers, least = list(self.rejected), set[int](), set[int](), 0
        is_free = shrink or (size is None and not isinstance(self.settings.size, int))
        proposer = Proposer(search, search.view(base), tuple(needed))
        for _ in range(rounds):
            subset = self._propose(proposer, size, is_free, least)
            if not subset or subset in visited:
                return
            starts = [search.space.start, self.guide.values]
            starts.append(proposer.view.forecast(subset).values)
            trial = search.estimate(subset, base, others=starts, needed=tuple(needed))
            if trial.fault is None:
                visited.add(subset)
                base = trial
                if is_free:
                    needed += missing_from(search, search.view(base), subset, spoilers)
                    aside -= set(needed) - spoilers
            elif (
                is_free
                and not search.rule.fits(len(subset), trial.total)
                and len(subset) < len(proposer.order)
            ):
                # Estimates that must make up for a wrong start go astray, but are not to blame.
                least = len(subset) + 1
            elif (culprit := self._culprit(trial, base, needed)) is None:
                return
            else:
                aside.add(culprit)
                # Too wide an interval is forgiven if the parameter turns out to be needed.
                if trial.fault.kind != "imprecise" or culprit in needed:
                    spoilers.add(culprit)
            proposer = Proposer(search, search.view(base), tuple(needed), frozenset(aside))
            if trial.fault is None:
                self._keep(trial, proposer)

    def _propose(self, proposer: Proposer, size: int | None, is_free: bool, least: int) -> Subset:
        """Select a subset. If the size is free, lower it until the sensitivities are sound."""
        limits = self.settings.limits
        count = self._size(proposer) if size is None else min(size, len(proposer.order))
        while True:
            count = max(count, min(least, len(proposer.order)))
            subset = proposer.select(count)[0] if count else ()
            if not (
                subset and is_free and size is None and count > max(len(proposer.forced), least)
            ):
                return subset
            fault = linear_fault(proposer.view, subset, limits, proposer.needed)
            if fault is None:
                return subset
            if self.settings.size and fault.culprit not in proposer.forced:
                proposer = replace(proposer, aside={*proposer.aside, fault.culprit})  # type: ignore[arg-type]
                count = min(self._size(proposer), count)
            else:
                count -= 1

    def _size(self, proposer: Proposer) -> int:
        """Choose a size at the anchor, since a subset's own estimates flatter their precision."""
        if self.is_anchored and self.settings.size is None:
            return min(
                replace(proposer, view=self.search.view(self.guide)).size(), len(proposer.order)
            )
        return proposer.size()

    def _keep(self, trial: Trial, proposer: Proposer) -> None:
        """Record a sound trial, and whether selection at its own estimates returns it."""
        size = len(trial.subset)
        self.wanted[trial] = self._size(proposer)
        again, proven = proposer.select(size)
        if again == trial.subset and proven:
            trial.proven, trial.aside = True, tuple(sorted(set(proposer.aside) - set(again)))
            trial.needed = tuple(sorted(set(proposer.held_in(size)) & set(proposer.needed)))
        trial.keep(
            "Selected again at its own estimates."
            if trial.proven
            else "At its estimates another subset of this size is selected."
        )

    def _culprit(self, trial: Trial, base: Trial, needed: list[int]) -> int | None:
        """Return the parameter to set aside: the one at fault, or else the weakest newcomer."""
        blamed = trial.fault.culprit if trial.fault else None
        if blamed is not None and blamed not in self.settings.include:
            return blamed
        optional = [j for j in trial.subset if j not in self.settings.include]
        effects = np.linalg.norm(self.search.view(base).matrix, axis=0)
        return min(
            optional, key=lambda j: (j in needed, j in base.subset, effects[j]), default=None
        )

    def _standing(self, trial: Trial) -> tuple[float, ...]:
        """Order the sound trials: the lowest is the answer."""
        rule, size = self.search.rule, len(trial.subset)
        score = rule(size, trial.total)
        if self.settings.size is not None:
            least = min(each.total for each in self.wanted if len(each.subset) == size)
            return rule(size, least), size, trial.total - _CLEARLY * rule.unit * trial.proven
        if not rule.fits(size, trial.total):
            return 2, score, size
        # Too small a subset widens the total intervals, and too large a one fits the noise.
        return not trial.proven, size < self.wanted[trial], size > self.wanted[trial], score, size

    def _leader(self) -> Trial:
        return min(self.wanted, key=self._standing)

    def choose(self) -> None:
        sizes = set[int]()
        for trial in sorted(self.wanted, key=self._standing):
            if len(trial.subset) in sizes:
                trial.drop(f"{trial.remark} It is not the best of its size.")
            elif trial.kept:
                sizes.add(len(trial.subset))
                self.search.preferred.append(trial)
