"""One experiment of a template as intervals of unit length, for many designs at once.

Time is t = begin + length * tau in each, so moving a sample or a step only changes the equations'
data. Those data are plain arithmetic on the settings, and a complex step differentiates them.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ident.experiment_design.template import Template
from pyomo_ident.transcription.stencil.stencil import Stencil


class Courses(NamedTuple):
    """What happens in each interval, by design and interval.

    Attributes
    ----------
    data
        (begin, length, inputs, their rise over the interval, inputs at the start, doses, regime).
        The doses stand in an interval of their own after their instant, which only carries their
        derivatives.
    keep, add
        By state, x <- keep x + add where the interval begins.
    readings
        By design and row, the interval at whose end the row's samples are taken.
    """

    data: np.ndarray
    keep: np.ndarray
    add: np.ndarray
    readings: np.ndarray


class RunIntervals:
    """The intervals of the run with some `rows`, with each stretch between stops cut in `pieces`.

    Attributes
    ----------
    lengths, rates
        Of tau: 0 for an instant, 1, or infinite on the way to a steady state; and 0 while time
        stands still before the start.
    checked
        For each interval, the one at whose end its limits are taken: after a dose's derivative.
    """

    def __init__(self, template: Template, stencil: Stencil, rows: np.ndarray, checks: int) -> None:
        cells, times = template.spec.measurements, template.settings[rows, 0]
        self._stencil, self._finite, self._steady = stencil, np.isfinite(times), cells.steady_start
        self._early, self._settles = int((times == -np.inf).sum()), bool(times[-1] == np.inf)
        self._inputs = [template.columns.index(name) for name in cells.inputs]
        self._doses = [(template.columns.index(name), cells.how[name]) for name in cells.doses]
        self._linear = np.array([cells.how[name] == "linear" for name in cells.inputs], dtype=bool)
        self._untimed = np.setdiff1d(np.arange(len(self._inputs)), stencil.timed_inputs)
        self._pours = any(name in template.ranges for name in cells.doses)

        # For each number of rows passed, the rows that give each input before and after.
        self._before, self._after = np.zeros((2, len(rows) + 1, len(self._inputs)), dtype=int)
        for number, column in enumerate(self._inputs):
            given = np.flatnonzero(~np.isnan(template.settings[rows, column]))
            passed = np.searchsorted(given, np.arange(len(rows) + 1))
            self._before[:, number] = given[(passed - 1).clip(min=0)]
            self._after[:, number] = given[passed.clip(max=len(given) - 1)]
        is_fixed = (template.places[rows, 0] < 0).all()
        self._last_alike = (
            np.searchsorted(times, times, "right") - 1 if is_fixed else np.arange(len(rows))
        )

        stops = int(self._finite.sum()) + len(stencil.breaks)
        self.pieces = max(1, -(-checks // max(stops, 1)))
        self._stride = self.pieces + 1 + self._pours
        self._head = [0.0, np.inf, 0.0] if self._steady else [0.0]
        middle = [*[1.0] * self.pieces, 0.0, *[1.0] * self._pours] * stops
        self.lengths = np.array([*self._head, *middle, *[np.inf] * self._settles])
        self.checked = np.arange(len(self.lengths))
        self.checked[
            len(self._head) + self.pieces : len(self.lengths) - self._settles : self._stride
        ] += self._pours
        self.rates = np.where(np.arange(len(self.lengths)) < len(self._head), 0.0, 1.0)

    def _inputs_at(
        self, settings: np.ndarray, passed: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the inputs and their slopes at some times, after some numbers of rows."""
        designs, before = np.arange(len(settings))[:, None, None], self._before[passed]
        before[..., self._untimed] = self._before[-1, self._untimed]
        values = settings[designs, before, self._inputs]
        if not self._linear.any():
            return values, np.zeros_like(values)
        after, moments = self._after[passed], np.where(self._finite, settings[..., 0], 0)
        spans = moments[designs, after] - moments[designs, before]
        rises = self._linear & self._finite[before] & self._finite[after] & (spans.real > 0)
        slopes = (
            rises * (settings[designs, after, self._inputs] - values) / np.where(rises, spans, 1)
        )
        return values + slopes * (times[..., None] - moments[designs, before]), slopes

    def first_inputs(self, settings: np.ndarray) -> np.ndarray:
        """Return the inputs that the initial equations see."""
        if self._steady:
            return settings[:, self._before[0], self._inputs]
        return self._begun(settings)[:, 0]

    def _begun(self, settings: np.ndarray) -> np.ndarray:
        start = np.full((len(settings), 1), self._stencil.start)
        passed = (settings[..., 0].real <= start).sum(axis=1, keepdims=True)
        return self._inputs_at(settings, passed, start)[0]

    def courses(self, settings: np.ndarray) -> Courses:
        """Lay out the run for each design's settings, which may be complex."""
        stencil, count, kind = self._stencil, len(settings), settings.dtype
        start, own = np.full((count, 1), stencil.start), settings[:, self._finite, 0]
        breaks, last = np.tile(stencil.breaks, (count, 1)), np.hstack([start, own])[:, -1:]
        if not self._settles:
            breaks = np.where(breaks < last.real, breaks, last)
        order = np.argsort(np.hstack([breaks, own]).real, axis=1, kind="stable")
        edges = np.hstack([start, np.take_along_axis(np.hstack([breaks, own]), order, axis=1)])
        is_row = order >= breaks.shape[1]
        passed = self._early + np.hstack([0 * start, np.cumsum(is_row, axis=1)]).astype(int)

        # A stop's stretches begin at the stop before, and its instant and its doses at itself.
        travels = np.arange(self._stride) < self.pieces
        source = (np.arange(order.shape[1])[:, None] + ~travels).ravel()
        lengths = np.diff(edges)[:, :, None] * travels / self.pieces
        offsets = (lengths * np.arange(self._stride)).reshape(count, -1)
        head, tail = len(self._head), int(self._settles)
        source = np.concatenate([[0] * head, source, [-1] * tail]).astype(int)
        begins = edges[:, source] + np.pad(offsets, [(0, 0), (head, tail)])
        lengths = np.pad(lengths.reshape(count, -1), [(0, 0), (head, tail)])
        lengths[:, np.isinf(self.lengths)] = stencil.span
        passed = passed[:, source]
        passed[:, passed.shape[1] - tail :] = len(self._finite)
        inputs, slopes = self._inputs_at(settings, passed, begins)
        slopes[:, np.isinf(self.lengths)] = 0.0
        begun = np.broadcast_to(self._begun(settings), inputs.shape)
        inputs[:, :head] = begun[:, :head]
        inputs[:, : head - 1] = self.first_inputs(settings)[:, None]
        after, at = (
            np.searchsorted(stencil.breaks, begins.real, side) for side in ("right", "left")
        )
        regimes = stencil.regimes[2 * after - ((after > at) & (lengths.real == 0))]

        instants = head + self.pieces + self._stride * np.nonzero(is_row)[1].reshape(count, -1)
        keep, add, poured = self._jumps(settings[:, self._finite], instants)
        readings = np.full((count, len(self._finite)), len(self.lengths) - 1)
        readings[:, : self._early], readings[:, self._finite] = 1, instants + self._pours
        parts = begins, lengths, inputs, slopes * lengths[..., None], begun, poured, regimes
        data = np.concatenate([np.atleast_3d(each).astype(kind) for each in parts], axis=2)
        return Courses(data, keep, add, readings[:, self._last_alike])

    def _jumps(self, settings: np.ndarray, instants: np.ndarray) -> tuple[np.ndarray, ...]:
        shape, designs = (len(settings), len(self.lengths)), np.arange(len(settings))[:, None]
        keep = np.ones((*shape, self._stencil.state_count))
        add = np.zeros((*shape, self._stencil.state_count))
        poured = np.zeros((*shape, len(self._doses)), settings.dtype)
        states = self._stencil.dosed_states
        for number, ((column, how), state) in enumerate(zip(self._doses, states, strict=True)):
            if state < 0:
                continue
            cells = settings[..., column]
            given = ~np.isnan(cells)
            factors = np.where(given, cells.real if how == "scale" else float(how == "add"), 1.0)
            amounts = np.where(given & (how != "scale"), cells, 0.0)
            keep[designs, instants, state] *= factors
            add[designs, instants, state] = add[designs, instants, state] * factors + amounts.real
            if self._pours:
                for earlier in np.flatnonzero(np.equal(states[:number], state)):
                    poured[designs, instants + 1, earlier] *= factors
                poured[designs, instants + 1, number] = amounts - amounts.real
        return keep, add, poured
