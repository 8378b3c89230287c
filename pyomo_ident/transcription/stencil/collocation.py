"""The stencil at every Radau point of every element of every experiment, as one system."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ident_solvers.mapped import SparseFunction, Term
from ident_solvers.radau import differentiation_matrix, radau_points
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.schedule import SAME_TIME, schedule_of, subdivisions
from pyomo_ident.transcription.sheet import Copies, LimitNames, assemble
from pyomo_ident.transcription.stencil.dae import Stencil
from pyomo_ident.transcription.system import System, Unknowns, require_size

_WIDEST_BAND = 100  # With more states, an ordering that uses their own sparsity does better.


class Plan:
    """The stencil, and the conditions under which it is run. This does not depend on the mesh.

    Attributes
    ----------
    data_at, data_after
        The kernels' data at each stop, and on the interval that follows it. Time is left out.
    opens
        Whether anything jumps at a stop. Algebraic variables there are unknowns of their own.
    """

    def __init__(self, spec: Specification, stencil: Stencil) -> None:
        self.stencil, self.slots = stencil, spec.parameters.slots
        self.parameter_count = len(spec.parameters.names)
        self.output_of_cell = spec.measurements.columns
        self.schedule = schedule = schedule_of(
            spec.measurements, stencil.start, stencil.timed_inputs, stencil.breaks.tolist()
        )
        first = schedule.is_first
        inputs = np.hstack([schedule.inputs, schedule.inputs[first][schedule.experiments]])
        slack = SAME_TIME * schedule.durations[schedule.experiments]
        passed = np.searchsorted(stencil.breaks, schedule.times + slack, side="right")
        before = np.searchsorted(stencil.breaks, schedule.times - slack, side="left")
        self.data_after = np.column_stack([inputs, stencil.regimes[2 * passed]])
        self.data_at = np.column_stack([inputs, stencil.regimes[2 * passed - (passed > before)]])
        previous = np.roll(self.data_after, 1, axis=0)
        self.opens = first | ((self.data_at != previous) | (self.data_after != previous)).any(
            axis=1
        )
        copies = Copies(stencil.initial, self.slots, inputs[first])
        self.initial = assemble([copies], self.parameter_count)


@dataclass(frozen=True, eq=False)
class Elements:
    """A mesh: each element's start and length, and the stop that it follows."""

    stops: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def between_stops(cls, plan: Plan, least: int = 1) -> "Elements":
        """Return a mesh with no element longer than its experiment's duration over `least`."""
        schedule = plan.schedule
        stops = np.flatnonzero(~schedule.is_last)
        whole = cls(stops, schedule.times[stops], np.diff(schedule.times)[stops])
        longest = schedule.durations[schedule.experiments[stops]] / least
        return whole.split(subdivisions(whole.lengths, longest))

    def __len__(self) -> int:
        return len(self.stops)

    def split(self, pieces: np.ndarray) -> "Elements":
        """Cut each element into equal pieces."""
        require_size(pieces.sum())
        parents = np.repeat(np.arange(len(self)), pieces)
        places = np.arange(len(parents)) - (np.cumsum(pieces) - pieces)[parents]
        lengths = (self.lengths / pieces)[parents]
        return Elements(self.stops[parents], self.starts[parents] + places * lengths, lengths)


class Collocation:
    """The layout of the unknowns on a mesh, and the system in them.

    The unknowns are those of the initial system, then (x, z) at each node, then z at each stop
    that opens. Each attribute that ends in `columns` holds places in v = (parameters, unknowns).
    """

    def __init__(self, plan: Plan, elements: Elements, points: int) -> None:
        self.plan, self.elements, self.points = plan, elements, points
        stencil, schedule = plan.stencil, plan.schedule
        nx, nz = stencil.state_count, stencil.algebraic_count
        self.openings = np.flatnonzero(plan.opens)
        self.node_stops = np.repeat(elements.stops, points)
        shapes = [
            (len(plan.slots), stencil.initial.size),
            (len(self.node_stops), nx + nz),
            (len(self.openings), nz),
        ]
        edges = plan.parameter_count + np.cumsum([0, *(a * b for a, b in shapes)])
        self.size = int(edges[-1] - edges[0])
        require_size(self.size)
        self.initial_columns, self.node_columns, opening_columns = (
            np.arange(edges[i], edges[i + 1]).reshape(shape) for i, shape in enumerate(shapes)
        )
        offsets = elements.lengths[:, None] * radau_points(points)
        self.node_times = (elements.starts[:, None] + offsets).ravel()

        self.stop_columns = np.zeros((len(schedule.times), nx + nz), dtype=int)
        last_nodes = np.flatnonzero(np.diff(self.node_stops, append=-1))
        self.stop_columns[self.node_stops[last_nodes] + 1] = self.node_columns[last_nodes]
        self.stop_columns[schedule.is_first, :nx] = self.initial_columns[:, :nx]
        self.stop_columns[self.openings, nx:] = opening_columns
        statics = self.initial_columns[:, nx : nx + stencil.static_count]
        self.constant_columns = np.hstack([statics, plan.slots])

    def at_stops(self, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the kernels' columns and data at some stops."""
        schedule = self.plan.schedule
        constants = self.constant_columns[schedule.experiments[stops]]
        data = np.column_stack([self.plan.data_at[stops], schedule.times[stops]])
        return np.hstack([self.stop_columns[stops], constants]), data

    @property
    def node_experiments(self) -> np.ndarray:
        return self.plan.schedule.experiments[self.node_stops]

    @cached_property
    def system(self) -> System:
        plan, stencil = self.plan, self.plan.stencil
        initial, first = plan.initial.system, plan.parameter_count
        width = first + self.size
        columns = np.hstack([self.node_columns, self.constant_columns[self.node_experiments]])
        data = np.column_stack([plan.data_after[self.node_stops], self.node_times])

        terms = [
            *initial.equations.terms,
            Term(stencil.dynamics, columns, data, self.node_columns - first),
        ]
        rows = self.stop_columns[self.openings, stencil.state_count :] - first
        terms.append(Term(stencil.algebra, *self.at_stops(self.openings), rows))
        equations = SparseFunction((self.size, width), terms, self._slopes((self.size, width)))

        count, nodes = len(stencil.limit_names), len(columns)
        rows = initial.limits.shape[0] + np.arange(nodes * count).reshape(nodes, count)
        terms = [*initial.limits.terms, Term(stencil.limits, columns, data, rows)]
        limits = SparseFunction((initial.limits.shape[0] + rows.size, width), terms)
        names = [(stencil.initial.limit_names, len(plan.slots)), (stencil.limit_names, nodes)]

        cells = len(plan.output_of_cell)
        outputs = SparseFunction((cells, width), self._output_terms())
        pick = sparse.eye_array(cells, format="csr")
        return System(equations, outputs, pick, limits, LimitNames(names), self._unknowns())

    def _output_terms(self) -> list[Term]:
        terms = []
        for number, kernel in enumerate(self.plan.stencil.outputs):
            cells = np.flatnonzero(self.plan.output_of_cell == number)
            where = self.at_stops(self.plan.schedule.stop_of_cell[cells])
            terms.append(Term(kernel, *where, cells[:, None]))
        return terms

    def _slopes(self, shape: tuple[int, int]) -> sparse.coo_array:
        """Return minus the slope of each state's polynomial at each node, as a matrix on v."""
        elements, nx = self.elements, self.plan.stencil.state_count
        nodes = self.node_columns[:, :nx].reshape(len(elements), self.points, nx)
        follows_stop = np.diff(elements.stops, prepend=-1) != 0
        previous = np.roll(nodes[:, -1], 1, axis=0)
        starts = np.where(follows_stop[:, None], self.stop_columns[elements.stops, :nx], previous)
        weights = -differentiation_matrix(self.points) / elements.lengths[:, None, None]
        entries, rows, columns = np.broadcast_arrays(
            weights[..., None],
            nodes[:, :, None] - self.plan.parameter_count,
            np.concatenate([starts[:, None], nodes], axis=1)[:, None],
        )
        return sparse.coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape)

    def _unknowns(self) -> Unknowns:
        stencil, first = self.plan.stencil, self.plan.parameter_count
        nx, nz = stencil.state_count, stencil.algebraic_count
        blocks, families = np.zeros((2, self.size), dtype=int)
        families[self.initial_columns - first] = nx + nz + np.arange(stencil.initial.size)
        blocks[self.initial_columns - first] = np.arange(len(self.initial_columns))[:, None]
        for columns, experiments in (
            (self.node_columns, self.node_experiments),
            (self.stop_columns, self.plan.schedule.experiments),
        ):
            families[columns - first] = np.arange(nx + nz)
            blocks[columns - first] = experiments[:, None]
        unbounded = np.full(self.size, np.inf)
        return Unknowns(blocks, families, -unbounded, unbounded, banded=nx + nz <= _WIDEST_BAND)
