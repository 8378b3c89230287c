"""How the general route lays a translated model over the rows of the data."""

from collections.abc import Hashable, Sequence

import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from ident_solvers.radau import lagrange_weights
from pyomo_ident.errors import DataError
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.axis import is_discretised
from pyomo_ident.transcription.general.discretisation import Translator
from pyomo_ident.transcription.general.grids import Halvings, survey
from pyomo_ident.transcription.general.operating_points import OperatingPoints, SteadyAssembly
from pyomo_ident.transcription.route import LEAST_ELEMENTS
from pyomo_ident.transcription.schedule import SAME_TIME, schedule_of, subdivisions
from pyomo_ident.transcription.sheet import Assembly, Copies, assemble
from pyomo_ident.transcription.system import require_size
from pyomo_ident.transcription.time_profiles import held_series, notes_on
from pyomo_ident.transcription.timeline import Timeline

_GRADING = (0.04, 0.12, 0.36)  # Cuts in an element that follows a step at a wall.
_INSTANT = 1e-8  # The length, as a share of the duration, of an element that crosses a jump.
_PYOMO_ROUNDING = 1e-6


class SteadyLayout:
    """One copy of the model for each operating point."""

    def __init__(self, spec: Specification) -> None:
        self._spec, self._families = spec, dict[Hashable, int]()
        measurements = spec.measurements
        self._rows, self._point_of_cell = np.unique(measurements.rows, return_inverse=True)
        self._inputs = measurements.input_values[self._rows]
        for point, number in np.argwhere(np.isnan(self._inputs))[:1]:
            raise DataError(
                f"{measurements.table.place(self._rows[point])}: the input "
                f"{measurements.inputs[number]!r} is empty. Each operating point needs every input."
            )
        self.block_names = [measurements.table.place(row) for row in self._rows]
        self._space = survey(spec)
        self.directions = ("space",) * bool(self._space)

    def __call__(self, halvings: Halvings) -> Assembly:
        spec, measurements = self._spec, self._spec.measurements
        grids = {each.name: each.grid(spec, halvings.space) for each in self._space}
        wanted = [(number, None) for number in range(len(spec.outputs))]
        with PauseGC():
            sheet, inputs = Translator(spec, None, grids, self._families).translate(wanted)
        slots = spec.parameters.slots[measurements.experiment_of_row[self._rows]]
        copies = Copies(sheet, slots, self._inputs[:, [number for number, _ in inputs]])
        columns = self._point_of_cell * len(wanted) + measurements.columns
        cells = np.arange(len(columns))
        shape = (len(cells), len(slots) * len(wanted))
        pick = sparse.csr_array((np.ones(len(cells)), (cells, columns)), shape)
        assembly = assemble([copies], len(spec.parameters.names), pick)
        points = OperatingPoints(spec, copies, [number for number, _ in inputs], self.block_names)
        return SteadyAssembly(**vars(assembly), points=points)


class DynamicLayout:
    """One copy for each experiment. Experiments that have the same stops share a translation.

    `breaks` are times at which the model's rules are known to change.
    """

    def __init__(self, spec: Specification, breaks: Sequence[float]) -> None:
        self._spec, self._families = spec, dict[Hashable, int]()
        timeline = Timeline(spec.model, spec)
        self.fixed = is_discretised(timeline.time)
        self._own = np.array(list(timeline.time), dtype=float)
        self._ends = np.array(timeline.time.get_finite_elements(), dtype=float)
        series = {} if self.fixed else held_series(timeline)
        self._breaks = np.array([*breaks, *(t for each in series.values() for t in each.steps)])
        self._schedule = schedule = schedule_of(
            spec.measurements, self._own[0], list(timeline.inputs.values()), self._breaks.tolist()
        )
        steps = (schedule.inputs != np.roll(schedule.inputs, 1, axis=0)).any(axis=1)
        self._jumps = (steps | _near(schedule.times, self._breaks)) & ~schedule.is_first
        self._stops = schedule.stops_by_experiment()
        groups: dict[bytes, list[int]] = {}
        for experiment, stops in enumerate(self._stops):
            key = schedule.times[stops].tobytes() + self._jumps[stops].tobytes()
            groups.setdefault(b"" if self.fixed else key, []).append(experiment)
        self._groups = list(groups.values())
        labels = spec.measurements.experiments
        self.block_names = [f"experiment {labels[e]}" for group in self._groups for e in group]
        self.notes = [*schedule.notes, *notes_on(series)]
        self._space = survey(spec)
        self.directions = ("time",) * (not self.fixed) + ("space",) * bool(self._space)
        if self.fixed:
            self._check_fixed_mesh(timeline.time.name)

    def _check_fixed_mesh(self, name: str) -> None:
        times, end = self._schedule.times, self._own[-1]
        if times.max() > end + SAME_TIME * (end - self._own[0]):
            raise DataError(
                f"The data runs to time {times.max():g}, but {name} is discretised only up to "
                f"{end:g}. Extend it, or leave the model undiscretised."
            )
        if (self._jumps & ~_near(times, self._ends)).any():
            self.notes.append(
                f"An input steps inside an element of {name}, which blurs the step. Put its time "
                "in the ContinuousSet, or leave the model undiscretised."
            )

    def __call__(self, halvings: Halvings) -> Assembly:
        groups, entries, first_output = [], [], 0
        for experiments in self._groups:
            with PauseGC():  # It would search the growing model again and again, to find nothing.
                copies, readings = self._translated(experiments, halvings)
            groups.append(copies)
            size = copies.sheet.templates["outputs"].size
            entries += [(w, c, first_output + k * size + n) for w, c, k, n in readings]
            first_output += len(experiments) * size
        weights, cells, outputs = np.array(entries).reshape(-1, 3).T
        shape = (len(self._schedule.stop_of_cell), first_output)
        pick = sparse.csr_array((weights, (cells.astype(int), outputs.astype(int))), shape)
        return assemble(groups, len(self._spec.parameters.names), pick)

    def _translated(
        self, experiments: list[int], halvings: Halvings
    ) -> tuple[Copies, list[tuple[float, int, int, int]]]:
        """Return a group's copies, and each weight with its cell, copy and output of the sheet."""
        spec, schedule = self._spec, self._schedule
        experiment_of_cell = schedule.experiments[schedule.stop_of_cell]
        stops = self._stops[experiments[0]]
        boundaries = None if self.fixed else self._boundaries(stops, halvings.time)
        grids = {each.name: each.grid(spec, halvings.space) for each in self._space}
        translator = Translator(spec, boundaries, grids, self._families)
        wanted: dict[tuple[int, float | None], int] = {}
        readings = []
        for cell in np.flatnonzero(np.isin(experiment_of_cell, experiments)).tolist():
            copy = experiments.index(experiment_of_cell[cell])
            for time, weight in self._reading(schedule.stop_of_cell[cell], translator.points):
                key = (spec.measurements.columns[cell], time)
                readings.append((weight, cell, copy, wanted.setdefault(key, len(wanted))))
        sheet, inputs = translator.translate(list(wanted))
        values = np.array([self._input_values(e, inputs) for e in experiments])
        return Copies(sheet, spec.parameters.slots[experiments], values), readings

    def _boundaries(self, stops: np.ndarray, halvings: int) -> np.ndarray:
        """Return the elements' ends: the model's own points, the stops, and even cuts between.

        A Radau element ends in a point of its own. So a jump gets an instant-long element after
        it, whose end is where samples see the new value, and a change of rule one before it too.
        """
        times = self._schedule.times[stops]
        duration = times[-1] - times[0] or self._own[-1] - self._own[0]
        apart = np.abs(times[:, None] - self._own).min(axis=1) > SAME_TIME * duration
        anchors = np.union1d(self._own, times[apart])
        spans = np.where(anchors[1:] > times[-1], anchors[-1] - anchors[0], duration)
        longest = spans / (self._spec.mesh.elements or LEAST_ELEMENTS)
        pieces = subdivisions(np.diff(anchors), longest)
        require_size(pieces.sum() * 2**halvings * self._spec.mesh.points)
        coarse, jumps = _cut(anchors, pieces), times[self._jumps[stops]]
        if any(not each.marches for each in self._space):
            # What diffuses after a step goes as the root of time, which no polynomial follows.
            steps = np.searchsorted(coarse, np.append(coarse[0], jumps) - SAME_TIME * duration)
            steps = steps[steps < len(coarse) - 1]
            coarse = np.union1d(coarse, coarse[steps] + np.outer(_GRADING, np.diff(coarse)[steps]))
        cuts = _cut(coarse, np.full(len(coarse) - 1, 2**halvings))
        instants = [
            jumps + _INSTANT * duration,
            jumps[_near(jumps, self._breaks)] - _INSTANT * duration,
        ]
        return np.unique(np.concatenate([cuts, *instants]))

    def _reading(self, stop: int, points: np.ndarray) -> list[tuple[float, float]]:
        """Return the points of time, with weights, from which a stop's outputs are read."""
        schedule = self._schedule
        time, duration = schedule.times[stop], schedule.durations[schedule.experiments[stop]]
        if not self.fixed:
            steps = (schedule.inputs[stop] != schedule.inputs[stop - 1]).any()
            time += _INSTANT * duration * (self._jumps[stop] and steps)
        nearest = points[np.abs(points - time).argmin()]
        slack = min(_PYOMO_ROUNDING, 1e-4 * np.diff(points).min()) + SAME_TIME * duration
        if not self.fixed or abs(nearest - time) <= slack:
            return [(float(nearest), 1.0)]
        element = np.searchsorted(self._ends, time)
        nodes = points[(points >= self._ends[element - 1]) & (points <= self._ends[element])]
        return list(zip(nodes.tolist(), lagrange_weights(nodes, time), strict=True))

    def _input_values(self, experiment: int, inputs: list[tuple[int, float]]) -> list[float]:
        schedule, stops = self._schedule, self._stops[experiment]
        places = np.searchsorted(schedule.times[stops], [time for _, time in inputs], side="right")
        return list(schedule.inputs[stops[(places - 1).clip(min=0)], [n for n, _ in inputs]])


def _cut(ends: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Cut each interval into some number of equal pieces."""
    spans = zip(ends, ends[1:], pieces + 1, strict=False)
    return np.unique(np.concatenate([np.linspace(*span) for span in spans]))


def _near(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which of `times` are among `others`, but for round-off."""
    return np.isclose(times[:, None], others, rtol=SAME_TIME, atol=0).any(axis=1)
