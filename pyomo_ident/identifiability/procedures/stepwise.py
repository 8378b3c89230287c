"""Alberton's procedures: grow the subset one parameter at a time, or by halves."""

import math
from collections.abc import Iterator

from pyomo_ident.identifiability.procedures.estimability import linear_fault
from pyomo_ident.identifiability.procedures.search import Search, joined
from pyomo_ident.identifiability.procedures.trial import Trial

_ESTIMABLE = "It can be estimated."


def intensive(search: Search) -> None:
    """Add the best parameter that can be estimated, until none can."""
    for trial in one_at_a_time(search, retry=True):
        trial.keep(_ESTIMABLE)


def one_at_a_time(search: Search, *, retry: bool) -> Iterator[Trial]:
    """Yield ever larger subsets that can be estimated, ranking afresh at each one's estimates.

    A parameter that fails is set aside: until the next success if `retry`, and else for good.
    """
    current, aside = _included(search), set[int]()
    if current is not search.origin:
        yield current
    while _room(search, current) > 0 and (ranked := search.next_after(current, aside)):
        trial = search.estimate(
            joined(current.subset, search.settings.include, ranked[:1]), current
        )
        if trial.fault:
            aside.add(ranked[0])
            continue
        trial.added = _additions(search, current, ranked[:1])
        current, aside = trial, set() if retry else aside
        yield trial


def accelerated(search: Search) -> None:
    """Add the better half of the ranking at once, and halve that until it can be estimated."""
    current, aside = _included(search), set[int]()
    if current is not search.origin:
        current.keep(_ESTIMABLE)
    while _room(search, current) > 0 and (ranked := search.next_after(current, aside)):
        view, given = search.view(current), joined(current.subset, search.settings.include)
        limits = search.settings.limits
        hopeful = [j for j in ranked if linear_fault(view, [*given, j], limits) is None]
        count = min(math.ceil(len(hopeful) / 2), _room(search, current))
        # Sensitivities at a poor start mislead, so the last word is that of an estimation.
        trial = _largest_share(search, current, hopeful[:count] or ranked[:1], aside)
        if trial is not None:
            current = trial
            current.keep(_ESTIMABLE if trial.estimated else "Its sensitivities are sound.")
        elif not hopeful:
            return


def _largest_share(
    search: Search, current: Trial, newcomers: list[int], aside: set[int]
) -> Trial | None:
    """Halve the newcomers until they can be added, and set aside those that prove at fault."""
    settings = search.settings
    while newcomers:
        subset, alone = joined(current.subset, settings.include, newcomers), len(newcomers) == 1
        hopeless = not alone and linear_fault(search.view(current), subset, settings.limits)
        attempt = search.estimate if settings.reestimate and not hopeless else search.screen
        trial = attempt(subset, current)
        if trial.fault is None:
            trial.added = _additions(search, current, newcomers)
            return trial
        if alone:
            aside.update(newcomers)
        elif trial.fault.kind == "bound" and trial.fault.culprit in newcomers:
            aside.add(trial.fault.culprit)
        newcomers = [j for j in newcomers if j not in aside][: math.ceil(len(newcomers) / 2)]
    return None


def _included(search: Search) -> Trial:
    """Return the trial of the included parameters alone if it succeeds, and else the origin."""
    settings = search.settings
    if not settings.include:
        return search.origin
    attempt = search.estimate if settings.reestimate else search.screen
    trial = attempt(settings.include, search.origin)
    return search.origin if trial.fault else trial


def _room(search: Search, current: Trial) -> int:
    most = min(search.settings.most, len(search.reference.subset))
    return int(most) - len(joined(current.subset, search.settings.include))


def _additions(search: Search, current: Trial, newcomers: list[int]) -> tuple[int, ...]:
    """Return what a step adds, in the order of the ranking."""
    return (*(j for j in search.settings.include if j not in current.subset), *newcomers)
