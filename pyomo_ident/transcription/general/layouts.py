"""How the general route lays a translated model over the rows of the data."""

from collections.abc import Hashable

import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from ident_solvers.radau import lagrange_weights
from pyomo_ident.errors import DataError
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.breakpoints import SAME_TIME, breakpoints_of
from pyomo_ident.transcription.general.discretisation import Translator
from pyomo_ident.transcription.general.grids import Halvings, survey
from pyomo_ident.transcription.general.operating_points import OperatingPoints, SteadyAssembly
from pyomo_ident.transcription.general.switches import Switch, jumping_switches
from pyomo_ident.transcription.square_model import Assembly, Copies, assemble
from pyomo_ident.transcription.time_domain import TimeDomain

_PYOMO_ROUNDING = 1e-6  # Pyomo.DAE rounds its points to six decimals.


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
            square_model, inputs = Translator(spec, None, grids, self._families).translate(wanted)
        slots = spec.parameters.slots[measurements.experiment_of_row[self._rows]]
        copies = Copies(square_model, slots, self._inputs[:, [number for number, _ in inputs]])
        columns = self._point_of_cell * len(wanted) + measurements.columns
        cells = np.arange(len(columns))
        shape = (len(cells), len(slots) * len(wanted))
        pick = sparse.csr_array((np.ones(len(cells)), (cells, columns)), shape)
        assembly = assemble([copies], len(spec.parameters.names), pick)
        points = OperatingPoints(spec, copies, [number for number, _ in inputs], self.block_names)
        return SteadyAssembly(**vars(assembly), points=points)


class DiscretisedLayout:
    """One copy for each experiment, of a model whose time the user has discretised.

    Attributes
    ----------
    switches
        Those that make an equation jump, which a fixed mesh cannot follow.
    """

    def __init__(self, spec: Specification) -> None:
        self._spec, self._families = spec, dict[Hashable, int]()
        time_domain = TimeDomain(spec.model, spec)
        self._own = np.array(list(time_domain.time), dtype=float)
        self._ends = np.array(time_domain.time.get_finite_elements(), dtype=float)
        timed = list(time_domain.inputs.values())
        self._breakpoints = breakpoints_of(spec.measurements, self._own[0], timed)
        self.block_names = [f"experiment {label}" for label in spec.measurements.experiments]
        self.notes, self.switches = list(self._breakpoints.notes), list[Switch]()
        self._space = survey(spec)
        self.directions = ("space",) * bool(self._space)
        self._check_mesh(time_domain.time.name)

    def _check_mesh(self, name: str) -> None:
        breakpoints, end = self._breakpoints, self._own[-1]
        times, stops = breakpoints.times, np.arange(len(breakpoints.times))
        if times.max() > end + SAME_TIME * (end - self._own[0]):
            raise DataError(
                f"The data runs to time {times.max():g}, but {name} is discretised only up to "
                f"{end:g}. Extend it, or leave the model undiscretised."
            )
        before, after = (breakpoints.inputs_after(each, times) for each in (stops - 1, stops))
        steps = (np.abs(after - before) > 1e-9 * np.abs(after)).any(axis=1) & ~breakpoints.is_first
        if not np.isclose(times[steps, None], self._ends, rtol=SAME_TIME, atol=0).any(axis=1).all():
            self.notes.append(
                f"An input steps inside an element of {name}, which blurs the step. Put its time "
                "in the ContinuousSet, or leave the model undiscretised."
            )

    def __call__(self, halvings: Halvings) -> Assembly:
        spec, breakpoints = self._spec, self._breakpoints
        grids = {each.name: each.grid(spec, halvings.space) for each in self._space}
        wanted: dict[tuple[int, float | None], int] = {}
        entries = [
            (weight, cell, wanted.setdefault((spec.measurements.columns[cell], time), len(wanted)))
            for cell, stop in enumerate(breakpoints.stop_of_cell)
            for time, weight in self._reading(stop)
        ]
        with PauseGC():  # It would search the growing model again and again, to find nothing.
            translator = Translator(spec, None, grids, self._families)
            end = max((time or 0.0 for _, time in wanted), default=np.inf)
            formulas = translator.formulas(translator.members(list(wanted)), end)
            square_model, inputs = translator.translation(formulas)
        self.switches = jumping_switches(spec, translator.time_domain, formulas)
        experiments = breakpoints.stops_by_experiment()
        values = np.array(
            [self._inputs(stops, inputs, translator.looks_ahead) for stops in experiments]
        )
        weights, cells, outputs = np.array(entries).reshape(-1, 3).T
        rows = cells.astype(int)
        columns = breakpoints.experiments[breakpoints.stop_of_cell[rows]] * len(
            wanted
        ) + outputs.astype(int)
        shape = (len(breakpoints.stop_of_cell), len(experiments) * len(wanted))
        pick = sparse.csr_array((weights, (rows, columns)), shape)
        copies = Copies(square_model, spec.parameters.slots, values)
        return assemble([copies], len(spec.parameters.names), pick)

    def _reading(self, stop: int) -> list[tuple[float, float]]:
        """Return the points of time, with weights, from which a stop's outputs are read."""
        breakpoints, points = self._breakpoints, self._own
        time, duration = (
            breakpoints.times[stop],
            breakpoints.durations[breakpoints.experiments[stop]],
        )
        nearest = points[np.abs(points - time).argmin()]
        slack = min(_PYOMO_ROUNDING, 1e-4 * np.diff(points).min()) + SAME_TIME * duration
        if abs(nearest - time) <= slack:
            return [(float(nearest), 1.0)]
        element = np.searchsorted(self._ends, time)
        nodes = points[(points >= self._ends[element - 1]) & (points <= self._ends[element])]
        return list(zip(nodes.tolist(), lagrange_weights(nodes, time), strict=True))

    def _inputs(
        self, stops: np.ndarray, inputs: list[tuple[int, float]], ahead: bool
    ) -> np.ndarray:
        """Read each input on the course that holds in its interval, at its own point."""
        breakpoints, points = self._breakpoints, self._own
        numbers, within = [n for n, _ in inputs], np.array([time for _, time in inputs])
        courses = stops[
            (np.searchsorted(breakpoints.times[stops], within, side="right") - 1).clip(min=0)
        ]
        places = np.searchsorted(points, within, side="right" if ahead else "left") - ahead
        times = np.minimum(points[places.clip(min=0)], breakpoints.times[stops[-1]])
        return breakpoints.inputs_after(courses, times)[np.arange(len(inputs)), numbers]
