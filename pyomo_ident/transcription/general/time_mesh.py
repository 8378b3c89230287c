"""The elements of time of one experiment on the general route.

A Radau element ends in a point of its own. So whatever jumps is followed by an element that lasts
an instant, at whose end samples see the new values.

A steady state is reached over elements of geometrically growing length. Radau IIA is L-stable and
keeps linear invariants, so this finds the state that the model reaches, with its conserved totals.
For a steady start these elements lie before the start, but their points in Pyomo's set are crowded
into the first instant, so that the rules see time stand still.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ident.problem.declarations import Mesh
from pyomo_ident.transcription.breakpoints import Breakpoints, subdivisions
from pyomo_ident.transcription.route import LEAST_ELEMENTS
from pyomo_ident.transcription.system import require_size

_INSTANT = 1e-8  # As a share of the duration, or of 10 times the time to the next stop.
_CLEARANCE = 1e-6  # An event's reference time keeps this share of its interval from other points.
_RESOLVED = 2048  # Floats in the shortest element, which its collocation points have to share.
_FIRST_STEP = 0.01  # Towards a steady state, as a share of the duration.
_GROWTH = 1.5  # With more, a slow exponential growth is stepped over as if it were stable.
_GRADING = (0.04, 0.12, 0.36)  # Cuts in an element that follows a step at a wall.

FIRST_HORIZON = 30.0
"""For how many durations a steady state is approached at first."""


@dataclass(frozen=True, eq=False)
class TimeMesh:
    """The boundaries of the elements, and what happens at them.

    Attributes
    ----------
    times, points
        Each boundary's time, and its point in Pyomo's set. They differ before the start.
    stops
        For each element, the stop whose inputs it follows.
    instants
        Which elements last an instant.
    opened
        By stop, the instant that begins at it.
    readings
        By stop, the boundary at which its samples are taken.
    events
        The boundary of each event, which the instant after it follows as it moves.
    settling
        For each steady state, a boundary a good way before it, and its own.
    """

    times: np.ndarray
    points: np.ndarray
    stops: np.ndarray
    instants: np.ndarray
    opened: dict[int, int]
    readings: dict[int, int]
    events: np.ndarray
    settling: list[tuple[int, int]]
    duration: float

    @cached_property
    def event_of_boundary(self) -> np.ndarray:
        """The event with which each boundary moves, or -1."""
        owners = np.full(len(self.times), -1)
        owners[self.events] = owners[self.events + 1] = np.arange(len(self.events))
        return owners

    @cached_property
    def reaches(self) -> np.ndarray:
        """For each event, the longer of the elements on its two sides."""
        lengths = np.diff(self.times)
        return np.maximum(lengths[self.events - 1], lengths[self.events + 1])

    @cached_property
    def units(self) -> np.ndarray:
        """The time by which each event moves as its unknown grows by 1."""
        return np.maximum(self.reaches, self.duration)

    @cached_property
    def moves(self) -> np.ndarray:
        """Which elements have an end that moves."""
        return np.maximum(self.event_of_boundary[1:], self.event_of_boundary[:-1]) >= 0

    def shifted(self, shifts: np.ndarray) -> np.ndarray:
        """Return the boundaries' times, with each event moved by its shift."""
        return self.times + np.append(shifts, 0.0)[self.event_of_boundary]


class Stops:
    """What an experiment's mesh has to respect, whatever its resolution and its events.

    Parameters
    ----------
    own, breaks
        The points of the model's set, and the times at which its rules are known to change.
    graded
        Whether something diffuses. After a step that goes as the root of time, which no polynomial
        follows, so the elements there start short.
    """

    def __init__(
        self,
        breakpoints: Breakpoints,
        stops: np.ndarray,
        own: np.ndarray,
        breaks: np.ndarray,
        mesh: Mesh,
        graded: bool,
    ) -> None:
        self._elements, self._points, self._graded = (
            mesh.elements or LEAST_ELEMENTS,
            mesh.points,
            graded,
        )
        times = breakpoints.times[stops]
        self._before, self._after = stops[times == -np.inf], stops[times == np.inf]
        self._stops = stops = stops[np.isfinite(times)]
        self._times = times = breakpoints.times[stops]
        self._own, self.duration = own, float(times[-1] - times[0] or own[-1] - own[0])
        left, right = (breakpoints.inputs_after(each, times) for each in (stops - 1, stops))
        steps = (np.abs(right - left) > 1e-13 * np.abs(right)).any(axis=1)
        steps[0] = len(self._before) > 0
        self._steps = steps | breakpoints.is_dosed[stops]
        self._breaks = is_among(times, breaks) & (times > times[0])
        parts = (
            times,
            self._steps,
            self._breaks,
            breakpoints.dose_keep[stops],
            breakpoints.dose_add[stops],
        )
        self.key = (len(self._after), *(part.tobytes() for part in parts))
        """Equal for experiments that have the same mesh and the same doses."""
        self.settles = len(self._before) + len(self._after) > 0

    def mesh(
        self, halvings: int, horizon: float, events: Sequence[float], watched: bool
    ) -> TimeMesh:
        """Return a mesh with a boundary at each event, and steady states `horizon` durations away.

        One that is `watched` for events begins with an instant, to show the conditions there.
        """
        times, start, duration = self._times, self._times[0], self.duration
        main = np.union1d(times, self._own[~is_among(self._own, times)])
        if self._graded:
            steps = times[(self._steps | self._breaks | (times == start)) & (times < main[-1])]
            gaps = main[np.searchsorted(main, steps) + 1] - steps
            firsts = gaps / subdivisions(gaps, duration / self._elements)
            main = np.union1d(main, steps + np.outer(_GRADING, firsts))
        count = np.log(horizon / _FIRST_STEP) / np.log(_GROWTH)
        elapsed = duration * np.geomspace(_FIRST_STEP, horizon, int(count) + 2)
        before = (
            start - elapsed[-1] + np.append(0.0, elapsed[:-1])[: len(elapsed) * len(self._before)]
        )
        anchors = np.concatenate(
            [before, main, main[-1] + elapsed[: len(elapsed) * len(self._after)]]
        )

        jumps = self._steps | self._breaks | ((times == start) & watched)
        crowd = 1 + len(before) * 2**halvings + 3 * len(events)
        ends = times + self._instant(anchors, times, 1, np.where(times == start, crowd, 1))
        leads = times - self._instant(anchors, times, -1, 1)
        instants = [*zip(times[jumps], ends[jumps], strict=True)]
        instants += zip(leads[self._breaks], times[self._breaks], strict=True)
        last = max(main[-1], ends[-1] if jumps[-1] else start)
        if len(self._after):
            instants.append((last, last + self._instant(anchors, np.array([last]), 1, 1)[0]))
        anchors, starts = np.union1d(anchors, np.ravel(instants)), [left for left, _ in instants]
        placed = _placed(events, anchors, np.isin(anchors[:-1], starts))
        anchors, starts = np.union1d(anchors, placed), [*starts, *placed[:, 0]]

        lengths, middles = np.diff(anchors), (anchors[1:] + anchors[:-1]) / 2
        spans = np.where(middles > times[-1], main[-1] - start, duration)
        spans[(middles < start) | (middles > main[-1])] = np.inf
        pieces = subdivisions(lengths, spans / self._elements) * 2**halvings
        require_size(pieces.sum() * self._points)
        tiny = lengths < pieces * _RESOLVED * np.spacing(np.abs(middles))
        short = np.isin(anchors[1:], placed[:, 0]) | np.isin(anchors[:-1], placed[:, 1])
        short &= lengths < 1e-4 * duration / pieces
        pieces[np.isin(anchors[:-1], starts) | tiny | short] = 1
        cuts = [anchors[i] + lengths[i] * np.arange(n) / n for i, n in enumerate(pieces)]
        boundaries = np.append(np.concatenate(cuts), anchors[-1])
        return self._described(boundaries, starts, placed[:, 0], jumps, last)

    def _instant(
        self, anchors: np.ndarray, times: np.ndarray, side: int, crowd: np.ndarray | int
    ) -> np.ndarray:
        """Return the length of an instant after each time, or before it, with room for a crowd."""
        padded = np.concatenate([[-np.inf], anchors, [np.inf]])
        places = np.searchsorted(padded, times, side="right" if side > 0 else "left") - (side < 0)
        gaps = np.abs(padded[places] - times)
        least = crowd * _RESOLVED / 8 * np.spacing(np.abs(times))
        return np.minimum(
            np.maximum(_INSTANT * np.minimum(self.duration, 10 * gaps), least), gaps / 3
        )

    def _described(
        self,
        times: np.ndarray,
        instants: Sequence[float],
        events: np.ndarray,
        jumps: np.ndarray,
        last: float,
    ) -> TimeMesh:
        own = np.searchsorted(times, self._times)
        first, final = int(own[0]), int(np.searchsorted(times, last))
        stops = self._stops[
            (np.searchsorted(self._times, times[:-1], side="right") - 1).clip(min=0)
        ]
        readings = dict(zip(self._stops.tolist(), (own + self._steps).tolist(), strict=True))
        points, settling = times.copy(), []
        for stop in self._before.tolist():
            points[: first + 1] = np.linspace(times[first], times[first + 1], first + 2)[:-1]
            stops[:first], readings[stop] = stop, first
            settling.append((_quarter(times[: first + 1]), first))
        for stop in self._after.tolist():
            stops[final:], readings[stop] = stop, len(times) - 1
            settling.append((final + _quarter(times[final:]), len(times) - 1))
        opened = dict(zip(self._stops[jumps].tolist(), own[jumps].tolist(), strict=True))
        arrays = times, points, stops, np.isin(times[:-1], instants)
        places = np.searchsorted(times, events)
        return TimeMesh(*arrays, opened, readings, places, settling, self.duration)


def _quarter(times: np.ndarray) -> int:
    return int(np.searchsorted(times, times[0] + (times[-1] - times[0]) / 4))


def _placed(events: Sequence[float], anchors: np.ndarray, instants: np.ndarray) -> np.ndarray:
    """Return the two ends of an instant at each event, in order and clear of the anchors."""
    lengths = np.diff(anchors)
    roomy = np.flatnonzero(
        ~instants & (lengths * _CLEARANCE > 64 * np.spacing(np.abs(anchors[1:])))
    )
    homes = roomy[np.searchsorted(anchors[roomy + 1], events).clip(max=len(roomy) - 1)]
    placed, earliest = np.zeros((len(homes), 2)), -np.inf
    for number, (time, home) in enumerate(zip(events, homes, strict=True)):
        margin, later = _CLEARANCE * lengths[home], np.sum(homes[number:] == home)
        earliest = max(earliest, anchors[home]) + margin
        time = max(min(time, anchors[home + 1] - 3 * margin * later), earliest)
        earliest = time + max(margin / 10, 64 * np.spacing(abs(time)))
        placed[number] = time, earliest
    return placed


def is_among(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which of `times` are among `others`, but for round-off."""
    if not len(others):
        return np.zeros(len(times), dtype=bool)
    ordered = np.sort(others)
    places = np.searchsorted(ordered, times)
    near = ordered[np.clip([places - 1, places], 0, len(ordered) - 1)]
    return (np.abs(near - times) <= 2e-12 * np.abs(times)).any(axis=0)
