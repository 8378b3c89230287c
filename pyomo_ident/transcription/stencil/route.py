"""The stencil route: collocation on a mesh that is refined against an adaptive integrator."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ident_solvers.newton import block_maxima, newton
from pyomo_ident.errors import SolveError, listing
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.route import LEAST_ELEMENTS
from pyomo_ident.transcription.solving import solve_patiently
from pyomo_ident.transcription.stencil.collocation import Collocation, Elements, Plan
from pyomo_ident.transcription.stencil.dae import Stencil
from pyomo_ident.transcription.stencil.integration import Integrator
from pyomo_ident.transcription.system import State

_MOST_PASSES = 25
_MOST_ADDED_ELEMENTS = 2000  # In one experiment.
# Unmeasured states must be roughly right too, for the derivatives' sake. Their error may be ten
# times that of the predictions, within these limits.
_STATE_TOLERANCES = (1e-3, 3e-2)
_MARGIN = 0.4  # A new mesh aims this far under the tolerance, so that it lasts while values move.
_LARGEST_BATCH = 2_000_000  # Unknowns of a population that are held at once.


class Mesh(NamedTuple):
    """A collocation, and how many elements it had when it was last adapted from scratch."""

    layout: Collocation
    fresh_size: int


class StencilRoute:
    """Implements `Route` for a model that is one DAE."""

    name = "stencil"
    meshed = True
    finest = 1e-7

    def __init__(self, spec: Specification, stencil: Stencil) -> None:
        self.refines, self._measurements = bool(spec.mesh.refine), spec.measurements
        self._plan = plan = Plan(spec, stencil)
        self._integrate = Integrator(stencil)
        self._samples = Collocation(plan, Elements.between_stops(plan), 1)
        elements = Elements.between_stops(plan, spec.mesh.elements or LEAST_ELEMENTS)
        self._coarsest = Collocation(plan, elements, spec.mesh.points)
        self._experiment_of_cell = plan.schedule.experiments[plan.schedule.stop_of_cell]
        self._slots = plan.slots[self._experiment_of_cell]
        self._magnitudes = spec.measurements.magnitudes(spec.measurements.observed)
        self.used_inputs = stencil.used_inputs
        self.notes = [*stencil.notes, *plan.schedule.notes]

    def predict(
        self, population: np.ndarray, tolerance: np.ndarray, near: State | None = None
    ) -> np.ndarray:
        layout, accuracy = self._samples, self._accuracy(tolerance, near)
        parts = np.array_split(population, 1 + len(population) * layout.size // _LARGEST_BATCH)
        return np.vstack(
            [
                layout.system.predictions_of_many(part, self._integrate(layout, part, accuracy))
                for part in parts
                if len(part)
            ]
        )

    def solve(self, values: np.ndarray, tolerance: np.ndarray, near: State | None = None) -> State:
        return self._adapted(values, tolerance, near, self.refines)

    def linearise(self, values: np.ndarray, tolerance: np.ndarray, near: State) -> State:
        return self._adapted(values, tolerance, near, refine=True)

    def _accuracy(self, tolerance: np.ndarray, near: State | None) -> float:
        """Return the integrator's relative tolerance, a power of ten well under the mesh's."""
        sizes = self._magnitudes
        if near is not None and np.isnan(self._measurements.observed).all():
            sizes = self._measurements.magnitudes(near.predictions)
        strictest = (tolerance / sizes).min(initial=1.0)
        return 10.0 ** np.clip(np.floor(np.log10(3e-3 * strictest)), -12, -6)

    def _adapted(
        self, values: np.ndarray, tolerance: np.ndarray, near: State | None, refine: bool
    ) -> State:
        layout, fresh_size = self._coarsest, None
        if near is not None and refine:
            layout, fresh_size = near.mesh
        accuracy, allowed = self._accuracy(tolerance, near), 1.0 if fresh_size else _MARGIN
        for remaining in reversed(range(_MOST_PASSES)):
            truth = self._integrated(layout, values, accuracy)
            state, converged = _collocated(truth, near)
            mesh = Mesh(layout, fresh_size or len(layout.elements))
            state = state.checked_by(truth.predictions, corrects=refine, mesh=mesh)
            if not (refine and remaining):
                break
            pieces = self._pieces(layout, truth, state, converged, allowed * tolerance)
            if (pieces == 1).all():
                break
            if fresh_size and pieces.sum() > 1.5 * fresh_size + 10:
                # Splitting never undoes itself, so a front that moves leaves a fine trail.
                return self._adapted(values, tolerance, None, refine)
            layout = Collocation(self._plan, layout.elements.split(pieces), layout.points)
        if not converged.all():
            unknowns, converged = newton(layout.system.at(values), state.unknowns)
            if not converged.all():
                raise SolveError(
                    f"The collocation equations cannot be solved on {len(layout.elements)} "
                    "elements. " + ("" if refine else "Use more, or Mesh(refine=True).")
                )
            state = replace(state, unknowns=unknowns)
        return state

    def _integrated(self, layout: Collocation, values: np.ndarray, accuracy: float) -> State:
        unknowns = self._integrate(layout, values[None], accuracy)[0]
        truth = State(layout.system, values, unknowns, self._slots)
        failed = np.unique(layout.system.unknowns.blocks[~np.isfinite(unknowns)])
        if len(failed):
            labels = listing(self._measurements.experiments[number] for number in failed)
            where = f" in experiment {labels}" * (self._measurements.table.experiment is not None)
            raise SolveError(
                f"The model cannot be integrated at these parameter values{where}: a state may "
                "grow without limit, or leave the range in which the equations are defined."
            )
        return truth

    def _pieces(
        self,
        layout: Collocation,
        truth: State,
        state: State,
        converged: np.ndarray,
        tolerance: np.ndarray,
    ) -> np.ndarray:
        """Return into how many pieces to cut each element."""
        first, unknowns = self._plan.parameter_count, layout.system.unknowns
        ends = layout.node_columns[layout.points - 1 :: layout.points].ravel() - first
        share = np.clip(10 * (tolerance / self._magnitudes).min(initial=1.0), *_STATE_TOLERANCES)
        allowed = share * unknowns.scale(truth.unknowns)[ends]
        with np.errstate(all="ignore"):
            of_states = (state.unknowns - truth.unknowns)[ends] / allowed
            of_cells = (state.predictions - truth.predictions) / tolerance
        of_cells[~np.isfinite(truth.predictions)] = 0.0
        count = len(converged)
        excess = np.maximum(
            block_maxima(of_cells, self._experiment_of_cell, count),
            block_maxima(of_states, unknowns.blocks[ends], count),
        )
        experiments = self._plan.schedule.experiments[layout.elements.stops]
        added = np.bincount(experiments, minlength=count) - np.bincount(
            self._coarsest.node_experiments[:: layout.points], minlength=count
        )
        failing = ((excess > 1) | ~converged) & (added < _MOST_ADDED_ELEMENTS)
        if not failing.any():
            return np.ones(len(experiments), dtype=int)

        cell_weights = np.where(np.abs(of_cells) > 0.5, np.sign(of_cells) / tolerance, 0.0)
        weights = np.nan_to_num(truth.output_jacobian[:, first:].T @ cell_weights)
        weights[ends] += np.where(np.abs(of_states) > 0.5, np.sign(of_states) / allowed, 0.0)
        blame = _blame(layout, truth, weights, converged[experiments])
        reduction = np.where(converged, np.clip(2 * excess, 3, 1e4), 10)
        threshold = (block_maxima(blame, experiments, count) / reduction)[experiments]
        ratio = blame / np.maximum(threshold, 1e-300)
        pieces = np.ceil(ratio ** (1 / max(2 * layout.points - 1, 2))).clip(1, 4)
        durations = self._plan.schedule.durations[experiments]
        divisible = failing[experiments] & (layout.elements.lengths > 1e-11 * durations)
        return np.where(divisible, pieces, 1).astype(int)

    def guess(self, values: np.ndarray) -> State:
        plan, stencil = self._plan, self._plan.stencil
        layout, nx = self._coarsest, stencil.state_count
        v = np.concatenate([values, np.zeros(layout.size)])
        found, solved = solve_patiently(plan.initial, values)
        v[layout.initial_columns.ravel()] = np.where(
            solved, found, plan.initial.first_guess(values)
        )
        starts = v[layout.initial_columns[:, :nx]]
        v[layout.stop_columns[:, nx:]] = v[layout.node_columns[:, nx:]] = stencil.algebraics[0]
        v[layout.node_columns[:, :nx]] = starts[layout.node_experiments]
        times, observed = (
            plan.schedule.times[plan.schedule.stop_of_cell],
            self._measurements.observed,
        )
        for experiment, start in enumerate(starts):
            nodes = np.flatnonzero(layout.node_experiments == experiment)
            own = np.flatnonzero((self._experiment_of_cell == experiment) & ~np.isnan(observed))
            own = own[np.argsort(times[own])]
            for output, state in enumerate(stencil.measured_states):
                if state >= 0 and len(cells := own[plan.output_of_cell[own] == output]):
                    known = (
                        np.append(stencil.start, times[cells]),
                        np.append(start[state], observed[cells]),
                    )
                    v[layout.node_columns[nodes, state]] = np.interp(
                        layout.node_times[nodes], *known
                    )
        mesh = Mesh(layout, len(layout.elements))
        return State(layout.system, values, v[len(values) :], self._slots, mesh, solved=False)


def _collocated(truth: State, near: State | None) -> tuple[State, np.ndarray]:
    """Solve the collocation equations next to the true solution, and say where that worked."""
    unknowns = truth.system.unknowns
    if near is not None and near.is_solution_of(truth.system, truth.values):
        distance = np.abs(near.unknowns - truth.unknowns) / unknowns.scale(truth.unknowns)
        if distance.max() < 0.1:  # Otherwise it may be another root.
            return near, np.ones(unknowns.blocks.max() + 1, dtype=bool)
    found, converged = newton(truth.system.at(truth.values), truth.unknowns, iterations=8)
    return replace(truth, unknowns=found), converged


def _blame(
    layout: Collocation, truth: State, weights: np.ndarray, linear: np.ndarray
) -> np.ndarray:
    """Return each element's share in the error of ``weights @ unknowns``.

    The true solution leaves a defect in the collocation equations, and the adjoint says what each
    defect costs: the dual-weighted residual. Where Newton's method failed, that linearisation
    means little, and the relative defect itself is used.
    """
    first = layout.plan.parameter_count
    rows = layout.node_columns.reshape(len(linear), -1) - first
    defect = layout.system.equations(truth.vector)
    size = abs(truth.jacobian[:, first:]) @ layout.system.unknowns.scale(truth.unknowns)
    with np.errstate(all="ignore"):
        blame = np.abs(defect / size)[rows].max(axis=1)
        try:
            weighted = truth.factors.solve_transposed(weights) * defect
            blame = np.where(linear, np.abs(weighted[rows].sum(axis=1)), blame)
        except SolveError:
            pass
    return np.nan_to_num(blame, nan=1e100, posinf=1e100)
