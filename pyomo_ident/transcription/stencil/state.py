"""The model solved by the sweep, on a mesh that can be followed to other parameter values."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ident_solvers.newton import Factorisation
from ident_solvers.sweep import structures
from ident_solvers.sweep.solution import NEWTON_TOLERANCE, Accuracy, Boundaries, Solution, sweep
from ident_solvers.sweep.stepping import RELATIVE_ONLY
from pyomo_ident.errors import SolveError, listing
from pyomo_ident.transcription.stencil.collocation import Collocation
from pyomo_ident.transcription.stencil.experiments import Experiments
from pyomo_ident.transcription.system import Event, State, System

_FAILURES = {
    structures.NO_STEP: "a state may grow without limit, or leave the range in which the "
    "equations are defined",
    structures.TOO_MANY_STEPS: "it changes too often and too fast for any mesh",
    structures.INCONSISTENT: "its algebraic equations have no solution",
    structures.CHATTERS: "the condition {condition} chatters: each branch drives it back to the "
    "other. Give it hysteresis through a state, or smooth it, as with tanh",
    structures.NO_STEADY_STATE: "it reaches no steady state",
}


@dataclass(frozen=True, eq=False)
class Mesh:
    """Element boundaries, and the accuracy that they were chosen for.

    Attributes
    ----------
    fixed
        Whether the user chose them, so that they are kept whatever their error.
    strictness
        For each experiment, by how much the check has tightened its tolerance.
    """

    experiments: Experiments
    boundaries: Boundaries | None
    accuracy: Accuracy
    strictness: np.ndarray
    fixed: bool = False

    def solve(self, values: np.ndarray, tolerance: float = NEWTON_TOLERANCE) -> "SweptState":
        """Follow the mesh, or make one where it has no elements. Raises `SolveError` on failure."""
        own = self.experiments
        initial = own.start.unknowns(values[None])
        given = own.dae, own.intervals, own.problems(values[None], initial), self.accuracy
        solution = sweep(*given, self.boundaries, obey=self.fixed, newton_tolerance=tolerance)
        if solution.outcomes.any():
            raise SolveError(_failure(own, solution))
        mesh = self
        if self.boundaries is None or not _same_boundaries(self.boundaries, solution.mesh):
            mesh = replace(self, boundaries=solution.mesh, accuracy=solution.accuracy)
        return SweptState(values, mesh, initial, solution, tolerance <= 10 * NEWTON_TOLERANCE)

    @cached_property
    def layout(self) -> Collocation:
        """The layout of every state on this mesh, if the model has no switches."""
        assert self.boundaries is not None
        count = len(self.boundaries.ends)
        return Collocation(self.experiments, self.boundaries, np.empty((count, 0)), np.zeros(count))

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "layout"}


def _same_boundaries(old: Boundaries, new: Boundaries) -> bool:
    """Whether two meshes differ only in their events. Both must have their instants."""
    if len(old.ends) == len(new.ends) and (old.ends == new.ends).all():
        return True
    ends = [each.ends[each.causes == structures.PLANNED] for each in (old, new)]
    return bool((old.causes >= 0).any() or (new.causes >= 0).any()) and np.array_equal(*ends)


def _where(own: Experiments, numbers: Any) -> str:
    return "" if own.labels is None else f" in experiment {listing(own.labels[n] for n in numbers)}"


def _failure(own: Experiments, solution: Solution) -> str:
    first = np.flatnonzero(solution.outcomes)[0]
    outcome, names = solution.outcomes[first], own.stencil.switch_names
    where = _where(own, np.flatnonzero(solution.outcomes == outcome))
    if outcome == structures.MESH_TOO_COARSE:
        return (
            f"The collocation equations cannot be solved on so few elements{where}. Use more, or "
            "Mesh(refine=True)."
        )
    if np.isnan(solution.problems.starts[first]).any():
        return f"The model's initial conditions have no solution at these parameter values{where}."
    condition = names[solution.culprits[first]] if outcome == structures.CHATTERS else ""
    return (
        f"The model cannot be integrated at these parameter values{where}, beyond time "
        f"{solution.last_times[first]:.6g}: {_FAILURES[outcome].format(condition=condition)}."
    )


class Profiles(State):
    """Unknowns on a mesh that need not satisfy the equations: a guess, or IPOPT's answer."""

    def settled(
        self, factors: Factorisation | None = None, tolerance: float = NEWTON_TOLERANCE
    ) -> State:
        state: State = self.mesh.solve(self.values, tolerance)
        return state

    def _solved_at(self, values: np.ndarray, tolerance: float) -> State:
        return replace(self, values=values).settled(None, tolerance)


class SweptState(State):
    """A state whose `system` and `unknowns`, which only IPOPT needs, are laid out on demand."""

    mesh: Mesh

    def __init__(
        self, values: np.ndarray, mesh: Mesh, initial: np.ndarray, solution: Solution, exact: bool
    ) -> None:
        self._initial, self.solution, self.exact = initial, solution, exact
        vars(self).update(values=values, mesh=mesh, slots=mesh.experiments.slots_of_cell)

    def __getstate__(self) -> dict[str, Any]:
        laid_out = {"_layout", "system", "unknowns", "vector", "jacobian", "output_jacobian"}
        return {name: each for name, each in super().__getstate__().items() if name not in laid_out}

    @cached_property
    def _layout(self) -> Collocation:
        own, solution = self.mesh.experiments, self.solution
        if not own.dae.switch_count:
            return self.mesh.layout
        return Collocation(own, solution.mesh, solution.modes, solution.crossing_rates != 0)

    @cached_property
    def system(self) -> System:  # type: ignore[override]
        return self._layout.system

    @cached_property
    def unknowns(self) -> np.ndarray:  # type: ignore[override]
        parts = self._initial, self.solution.stages, self._layout.event_unknowns
        return np.concatenate([part.ravel() for part in parts])

    @property
    def size(self) -> int:
        moving = np.count_nonzero(self.solution.crossing_rates)
        return int(self._initial.size + self.solution.stages.size + moving)

    @cached_property
    def predictions(self) -> np.ndarray:
        solution = self.solution
        return self.mesh.experiments.predictions(solution.ends, solution.problems.constants)[0]

    def shares_mesh(self, other: State) -> bool:
        return self.mesh is other.mesh

    def at(self, values: np.ndarray, unknowns: np.ndarray) -> State:
        return Profiles(self.system, values, unknowns, self.slots, self.mesh, solved=False)

    def settled(
        self, factors: Factorisation | None = None, tolerance: float = NEWTON_TOLERANCE
    ) -> State:
        return self if self.exact else self.mesh.solve(self.values, tolerance)

    def _solved_at(self, values: np.ndarray, tolerance: float) -> State:
        return self.mesh.solve(values, tolerance)

    @cached_property
    def _output_entries(self) -> np.ndarray:
        own, solution = self.mesh.experiments, self.solution
        return own.stencil.all_outputs.jacobian(
            *own.at_readings(solution.ends, solution.problems.constants)
        )

    @cached_property
    def slot_derivatives(self) -> np.ndarray:
        own, outputs = self.mesh.experiments, self.mesh.experiments.stencil.all_outputs.jacobian
        initial, (count, directions) = (
            own.start.derivatives(self.values, self._initial),
            own.slots.shape,
        )
        identity = np.broadcast_to(np.eye(directions), (count, directions, directions))
        seeds = np.hstack([initial[:, : own.dae.state_count + own.stencil.static_count], identity])
        pattern, entries = (outputs.rows, outputs.columns), self._output_entries
        found = self.solution.derivatives(
            seeds, own.readings, pattern, entries, own.stencil.output_count
        )
        found = found[own.reading_of_cell, own.output_of_cell]
        if not np.isfinite(found).all():
            failed = np.unique(own.experiment_of_cell[~np.isfinite(found).all(axis=1)])
            raise SolveError(
                f"The model has no derivatives at these values{_where(own, failed)}: those of "
                f"{self._not_differentiable(initial, failed[0])} are not finite."
            )
        return found

    def multipliers(self, gradient: np.ndarray) -> np.ndarray:
        own, solution, initial = self.mesh.experiments, self.solution, self._initial
        nx, statics = own.dae.state_count, own.stencil.static_count
        in_outputs = self.system.outputs.weighted_gradient(self.vector, gradient)[
            len(self.values) :
        ]
        in_initial, in_stages, _ = np.split(
            in_outputs, [initial.size, initial.size + solution.stages.size]
        )
        found = solution.adjoints(in_stages)
        if found.singular:
            raise SolveError("The model has no derivatives at these values: it is singular.")
        in_initial = in_initial.reshape(initial.shape)
        in_initial[:, :nx] += found.of_start[:, :nx]
        in_initial[:, nx : nx + statics] += found.of_start[:, own.dae.size :][:, :statics]
        found.multipliers[..., :nx] *= self._layout.divisors[:, None, None]
        of_initial = own.start.multipliers(self.values, initial, in_initial)
        of_events = found.of_events[solution.crossing_rates != 0]
        return np.concatenate([of_initial, found.multipliers.ravel(), of_events])

    def _not_differentiable(self, initial: np.ndarray, experiment: int) -> str:
        own, mesh = self.mesh.experiments, self.solution.mesh
        if not np.isfinite(initial[experiment]).all():
            return "its initial conditions"
        stencil, elements = (
            own.stencil,
            np.flatnonzero((mesh.problems == experiment) & (mesh.ends > mesh.begins)),
        )
        columns, data = self._layout.at_stages(elements)
        entries = stencil.dynamics.jacobian(self.vector[columns], data)
        for place, entry in np.argwhere(~np.isfinite(entries))[:1]:
            name = stencil.equation_names[stencil.dynamics.jacobian.rows[entry]]
            return f"{name} at time {data[place, -1]:.6g}"
        entries = self._output_entries[own.experiment_of_interval[own.readings] == experiment]
        rows = stencil.all_outputs.jacobian.rows[~np.isfinite(entries).all(axis=0)]
        return (
            listing(dict.fromkeys(stencil.output_names[row] for row in rows))
            if len(rows)
            else "its states"
        )

    @property
    def scales(self) -> np.ndarray:
        """A state that returns from a deep trough is measured against itself, as its error is."""
        solution, scales = self.solution, super().scales
        stages = scales[self._initial.size :][: solution.stages.size].reshape(solution.stages.shape)
        is_relative = solution.accuracy.shares[solution.mesh.problems, None] <= RELATIVE_ONLY
        np.copyto(stages, np.abs(solution.stages), where=is_relative & (solution.stages != 0))
        return scales

    @cached_property
    def term_sizes(self) -> np.ndarray:
        own = self.mesh.experiments
        outputs, nx = own.stencil.all_outputs.jacobian, own.dae.state_count
        statics = np.abs(self._initial[:, nx : nx + own.stencil.static_count])
        sizes = np.hstack([self.solution.reached, statics, np.zeros(own.slots.shape)])
        terms = (
            np.abs(self._output_entries)
            * sizes[own.experiment_of_interval[own.readings]][:, outputs.columns]
        )
        totals = np.zeros((own.stencil.output_count, len(terms)))
        np.add.at(totals, outputs.rows, terms.T)
        return totals[own.output_of_cell, own.reading_of_cell]

    def limits_below(self, margin: float) -> list[str]:
        stencil = self.mesh.experiments.stencil
        if not (stencil.limit_names or stencil.initial.limit_names):
            return []
        if margin <= 0 and not (self._layout.limits(self.vector) < 0).any():
            return []
        return super().limits_below(margin)

    @property
    def events(self) -> list[Event]:
        own, mesh = self.mesh.experiments, self.solution.mesh
        names, problems = own.stencil.switch_names, mesh.problems
        times = own.intervals.origins[mesh.intervals] + mesh.ends
        in_time = own.intervals.rates[mesh.intervals] > 0
        return [
            Event(int(problems[n]), float(times[n]), names[mesh.causes[n]])
            for n in np.flatnonzero((mesh.causes >= 0) & in_time)
            if names[mesh.causes[n]]
        ]
