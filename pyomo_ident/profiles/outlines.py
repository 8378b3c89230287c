"""The outline of a likelihood region in two parameters, traced in slices.

One parameter's profile gives the region's extent. Across it, the other is followed from the valley
floor to the cut-off on both sides. Unlike a grid, this does not lose a region that is thin or bent.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_ident.estimation.refitting import Refitter
from pyomo_ident.parallel import run_tasks
from pyomo_ident.profiles.parameter_profile import ParameterProfile
from pyomo_ident.profiles.stepping import FAILED, THRESHOLD, Side

_WINDOW = 10.0  # An open side is drawn this many times as far as the parameter's size.
_COVERED = 0.05  # Of the region's extent: an outline may fall short of it by this much.


class _Job(NamedTuple):
    refitter: Refitter
    cut: float


@dataclass(frozen=True, eq=False)
class Outline:
    """A closed polygon in a pair of parameters.

    Attributes
    ----------
    sides
        Each parameter's lower and upper profile, in that order.
    complete
        Whether the polygon reaches as far as those do, and every slice was found.
    """

    vertices: np.ndarray
    sides: list[Side]
    complete: bool

    def _path(self) -> Any:
        from matplotlib.path import Path

        return Path(self.vertices)

    def holds(self, point: np.ndarray) -> bool:
        return bool(len(self.vertices) and self._path().contains_point(point))

    def meets(self, other: "Outline") -> bool:
        drawn = len(self.vertices) and len(other.vertices)
        return bool(drawn and self._path().intersects_path(other._path()))


def trace(
    refitter: Refitter, pair: tuple[int, int], cut: float, slices: int, how: dict[str, Any]
) -> Outline:
    """Outline the piece of the region J <= `cut` that holds the refitter's origin."""
    job, values = _Job(refitter, cut), refitter.origin.values
    items = [(position, direction) for position in pair for direction in (-1, 1)]
    outcomes = run_tasks(_side, job, items, label="Profiling", **how)
    sides = [
        outcome.value or Side(values[position], FAILED, [], str(outcome.error))
        for outcome, (position, _) in zip(outcomes, items, strict=True)
    ]
    extents = np.array([_extent(refitter, pair[n], sides[2 * n : 2 * n + 2]) for n in (0, 1)])
    best, least = np.empty((0, 2)), np.inf
    for axes in ([0, 1], [1, 0]):  # A region that is bent one way is cut properly only the other.
        along = sides[2 * axes[0] : 2 * axes[0] + 2]
        ordered = pair[axes[0]], pair[axes[1]]
        vertices, lost = _sliced(job, ordered, along, extents[axes], slices, how)
        short = lost + _shortfall(vertices[:, axes], extents, sides)
        if short < least:
            best, least = vertices[:, axes], short
        if short <= _COVERED:
            break
    return Outline(best, sides, bool(least <= _COVERED))


def _profiled(job: _Job, position: int) -> ParameterProfile:
    origin = job.refitter.origin
    others = origin.free[origin.free != position]
    return ParameterProfile(job.refitter, origin, position, others, job.cut)


def _side(job: _Job, item: tuple[int, int]) -> Side:
    return _profiled(job, item[0]).side(item[1], 0.25)


def _extent(refitter: Refitter, position: int, sides: list[Side]) -> list[float]:
    """Return the range in which to draw a parameter."""
    value = refitter.origin.values[position]
    closed = [abs(side.end - value) for side in sides if side.reason == THRESHOLD]
    reach = _WINDOW * max(refitter.sizes[position], abs(value), *closed)
    return [float(np.clip(side.end, value - reach, value + reach)) for side in sides]


def _shortfall(vertices: np.ndarray, extents: np.ndarray, sides: list[Side]) -> float:
    """Return by what share of its extent a polygon misses the farthest closed end."""
    if not len(vertices):
        return np.inf
    if any(side.reason != THRESHOLD for side in sides):
        return 0.0
    reached = np.column_stack([vertices.min(axis=0), vertices.max(axis=0)])
    return float((np.abs(reached - extents) / np.diff(extents)).max())


def _sliced(
    job: _Job,
    pair: tuple[int, int],
    along: list[Side],
    extents: np.ndarray,
    count: int,
    how: dict[str, Any],
) -> tuple[np.ndarray, float]:
    """Return the polygon from slices across the pair's first, and the share that failed."""
    origin, (low, high) = job.refitter.origin, extents[0]
    places = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    places = np.unique(np.append(places.clip(low, high), origin.values[pair[0]]))
    nodes = [node for side in along for node in side.nodes if node.total <= 1.001 * job.cut]
    starts = np.array([origin.values, *(node.values for node in nodes)])
    items = [(pair, u, starts[np.abs(starts[:, pair[0]] - u).argmin()]) for u in places]
    outcomes = run_tasks(_slice, job, items, label="Outlining", **how)
    ends = np.array([outcome.value or (np.nan, np.nan) for outcome in outcomes]).clip(*extents[1])
    found = ~np.isnan(ends).any(axis=1)
    lower, upper = (np.column_stack([places, each])[found] for each in ends.T)
    return np.vstack([lower, upper[::-1], lower[:1]]), float((~found[1:-1]).sum() / count)


def _slice(job: _Job, item: tuple[tuple[int, int], float, np.ndarray]) -> tuple[float, float]:
    """Return the range of the pair's second, with its first at one place."""
    (first, second), place, start = item
    refitter, along = job.refitter, _profiled(job, first)
    with np.errstate(all="ignore"):
        near = refitter.minimise(start, along.others, refitter.origin.state, False).point
        floor = along.at(place, along.node(near)).solution
    if job.cut - floor.total < 1e-4 * (job.cut - refitter.origin.total):
        return floor.values[second], floor.values[second]
    across = ParameterProfile(
        refitter, floor, second, along.others[along.others != second], job.cut
    )
    low, high = (across.side(direction) for direction in (-1, 1))
    return (np.nan, np.nan) if FAILED in (low.reason, high.reason) else (low.end, high.end)
