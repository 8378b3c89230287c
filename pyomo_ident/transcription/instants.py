"""Pointing out a rule that holds at one instant only, as a dose written with t == 12 does."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pyomo_ident.errors import listing
from pyomo_ident.transcription.formula import Formula
from pyomo_ident.transcription.stencil.tracing import agree

Equations = Mapping[Any, Sequence[Formula]]


def on_instants(breaks: Iterable[tuple[float, Equations, Equations, Equations]]) -> list[str]:
    """Name the equations that differ at a break from what they are on both sides of it.

    Each break is its time, and the equations before it, at it and after it.
    """
    times: dict[str, list[str]] = {}
    for time, before, at, after in breaks:
        for name, formulas in at.items():
            sides = (each.get(name, ()) for each in (before, after))
            if formulas and all(side and not _agree(formulas, side, time) for side in sides):
                times.setdefault(str(name), []).append(f"{time:g}")
    instants = dict.fromkeys(time for each in times.values() for time in each)
    return [
        f"The rule of {listing(times, 4)} differs at time {listing(instants, 6)} alone, and an "
        "instant has no effect on a state. To give a dose, put it in a column of the data and "
        "declare inputs={'dose': Input(state, how='add')}; or let the rule hold over an interval."
    ] * bool(times)


def _agree(first: Sequence[Formula], second: Sequence[Formula], time: float) -> bool:
    return len(first) == len(second) and all(map(agree, first, second, [time] * len(first)))
