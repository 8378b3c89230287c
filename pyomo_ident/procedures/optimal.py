"""Select exactly, estimate, and select again at the estimates, for each size that could win."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np

from pyomo_ident.errors import OptionError
from pyomo_ident.identifiability.selection.exact import select
from pyomo_ident.procedures.estimability import Fault, imprecision, linear_fault
from pyomo_ident.procedures.search import FEW, Search, joined
from pyomo_ident.procedures.settings import Subset
from pyomo_ident.procedures.trial import Trial

_ROUNDS = 8  # of selection and estimation, for one size
_MARGIN = 2  # sizes beyond those that the sensitivities say can be estimated
_PROOF_SECONDS, _SECONDS_WITHOUT_PROOF = 20.0, 2.0
_SETBACK = 1.2  # times the misfit so far, at which a subset is not worth estimating
_FAR_OFF = 3.0  # variances a residual, beyond which a failure says nothing of other sizes
_CLEARLY = 2.0  # variances by which an unstable subset must beat a stable one


def optimal(search: Search) -> None:
    """Keep the best subset of each size that the size rule might choose."""
    _Sizes(search).run()


class _Sizes:
    def __init__(self, search: Search) -> None:
        self.search, self.settings = search, search.settings
        self.top = int(min(search.rank, self.settings.most))
        self.best: dict[int, Trial | None] = {}
        self.blamed: list[tuple[int, Fault]] = []
        self.seconds = _PROOF_SECONDS
        self.reach = max(self._reach(search.origin), self._reach(search.reference))

    def run(self) -> None:
        reference = self.search.reference
        if reference.fault is None and 0 < len(reference.subset) <= self.top:
            self._settle(len(reference.subset))
        if self.top == self.settings.size and self.top not in self.best:
            self._settle(self.top)
        while hopes := self._open():
            self._settle(self._next(hopes))

    def _next(self, hopes: dict[int, float]) -> int:
        """Return the most hopeful size, or among many the middle of the gap that holds it."""
        best = min(hopes, key=hopes.__getitem__)
        if self.top <= FEW:
            return best
        below = max((size for size in self.best if size < best), default=0)
        above = min((size for size in self.best if size > best), default=self.top + 1)
        gap = [size for size in hopes if below < size < above]
        return gap[len(gap) // 2]

    def _open(self) -> dict[int, float]:
        """Return the untried sizes that could still win, with the best score each can hope for."""
        rule, tried = self.search.rule, self.best
        fits = {size: trial.total for size, trial in tried.items() if trial}
        leader = min((rule(*each) for each in fits.items()), default=np.inf)
        top = min(self.top, self.reach + _MARGIN)
        if self.top > FEW:
            failed = [size for size in tried if size > max(fits, default=0)]
            top = min([top, *failed])

        def hope(size: int) -> float:
            # Among many sizes, none is taken to fit better than the next larger one tried.
            larger = [k for k in fits if k > size and self.top > FEW]
            return rule(size, fits[min(larger)] if larger else rule.least)

        sizes = range(max(len(self.settings.include), 1), top + 1)
        # A reference fit that is in trouble may sit in a poor minimum, and then bounds nothing.
        doubt = self.top <= FEW and rule.is_statistical and self.search.reference.fault
        return {
            k: hope(k) for k in sizes if k not in tried and (hope(k) < leader or doubt or not fits)
        }

    def _settle(self, size: int) -> None:
        """Select and estimate in turns, setting aside whatever spoils an estimation."""
        search, aside, rule = self.search, self._inherited(size), self.search.rule
        smaller = [trial for k, trial in sorted(self.best.items()) if trial and k < size]
        base, visited = smaller[-1] if smaller else search.origin, list[Trial]()
        self.best[size] = None
        for remaining in range(_ROUNDS, -1, -1):
            subset, proven = self._select(size, base, aside)
            if visited and subset == base.subset:
                base.proven, base.aside = proven, tuple(sorted(aside))
                base.remark = "Selected again at its own estimates."
            elif subset and self._is_setback(subset, base):
                if visited:
                    break
                subset = self._select(size, base, aside, base.subset)[0]
            if not (subset and remaining) or any(subset == each.subset for each in visited):
                break
            starts = [search.space.start, search.reference.values]
            if not set(base.subset) <= set(subset):  # The others must make up for those dropped.
                starts.append(search.view(base).forecast(subset).values)
            trial = search.estimate(subset, base, others=starts)
            if trial.fault is None:
                visited.append(base := trial)
                trial.keep("At its estimates another subset of this size is selected.")
                self.reach = max(self.reach, size, self._reach(trial))
            elif (culprit := self._culprit(trial, base)) is not None:
                aside.add(culprit)
                if not trial.total > rule.least + _FAR_OFF * rule.count * rule.unit:
                    self.blamed.append((size, Fault(trial.fault.kind, trial.fault.reason, culprit)))
            else:
                break
        if visited:
            self._choose(size, visited)

    def _choose(self, size: int, visited: list[Trial]) -> None:
        bonus = _CLEARLY * self.search.rule.unit
        self.best[size] = best = min(visited, key=lambda trial: trial.total - bonus * trial.proven)
        for trial in visited:
            if trial is not best:
                trial.drop(f"{trial.remark} It is not the best of its size.")
        if not best.proven:
            best.remark += " It has the lowest objective of its size."

    def _is_setback(self, subset: Subset, base: Trial) -> bool:
        """Whether a subset drops a parameter that the fit needs, which the criterion cannot see."""
        if set(base.subset) <= set(subset):
            return False
        search, view, rule = self.search, self.search.view(base), self.search.rule
        values, total, _ = view.forecast(subset)
        if self.top > FEW:  # Here a fit that goes astray is dear, so the forecast is checked.
            total = search.estimator.totals(search.objective, values[None], view.state)[0]
        misfit = base.total - rule.least + _CLEARLY * rule.unit
        return not total - rule.least <= _SETBACK * misfit

    def _select(
        self, size: int, base: Trial, aside: Collection[int], held: Subset = ()
    ) -> tuple[Subset, bool]:
        """Return the best subset at `base`, or at the reference fit if there is none at `base`."""
        search, settings, names = self.search, self.settings, self.search.space.names
        include = [names[j] for j in joined(settings.include, held)]
        exclude = [names[j] for j in joined(settings.exclude, set(aside) - set(held))]
        for trial in (base, search.reference):
            matrix = search.view(trial).scaled(settings.scaling)
            seconds = min(self.seconds, search.budget.seconds_left)
            with suppress(OptionError):
                found = select(matrix, size, settings.criterion, include, exclude, None, seconds)
                if not found.proven and self.seconds == _PROOF_SECONDS:
                    self.seconds = _SECONDS_WITHOUT_PROOF
                    search.warnings.append(
                        f"An exact selection of {size} parameters ran out of time before its "
                        "proof, so a faster or slower machine may choose other subsets."
                    )
                return tuple(search.space.positions(found.subset).tolist()), found.proven
        return (), False

    def _culprit(self, trial: Trial, base: Trial) -> int | None:
        """Return the parameter to set aside: the one at fault, or else the weakest newcomer."""
        blamed = trial.fault.culprit if trial.fault else None
        if blamed is not None and blamed not in self.settings.include:
            return blamed
        optional = [j for j in trial.subset if j not in self.settings.include]
        suspects = [j for j in optional if j not in base.subset] or optional
        effects = np.linalg.norm(self.search.view(base).matrix, axis=0)
        return min(suspects, key=effects.__getitem__, default=None)

    def _inherited(self, size: int) -> set[int]:
        """Return what spoilt another size, and is in trouble with everything else free too.

        The rest get a new chance: a small subset may fail only because it leaves out a parameter
        whose start is wrong.
        """
        blamed = {f.culprit for k, f in self.blamed if k < size or f.kind == "bound"}
        return {j for j in blamed if j is not None and self._is_doubtful(j)}

    def _is_doubtful(self, position: int) -> bool:
        search, space = self.search, self.search.space
        value, basis = search.reference.values[position], search.ranked(search.reference)
        if position not in basis or value in (space.lower[position], space.upper[position]):
            return True
        excess = imprecision(search.view(search.reference), basis, self.settings.limits)
        return bool(excess[basis.index(position)] > 1)

    def _reach(self, trial: Trial) -> int:
        """Count how many parameters the sensitivities at a trial say can be estimated together."""
        view, chosen = self.search.view(trial), list[int]()
        for position in self.search.ranked(trial):
            if linear_fault(view, [*chosen, position], self.settings.limits) is None:
                chosen.append(position)
        return len(chosen)
