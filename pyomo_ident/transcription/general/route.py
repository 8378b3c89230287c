"""The general route: any continuous Pyomo model, translated once for each distinct structure."""

from collections.abc import Callable, Sequence

import numpy as np

from ident_solvers.newton import block_maxima
from pyomo_ident.errors import SolveError, listing
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.route import Route
from pyomo_ident.transcription.sheet import Assembly
from pyomo_ident.transcription.solving import solve_many, solve_patiently
from pyomo_ident.transcription.system import State

_MOST_HALVINGS = 7
_LARGEST_REFINED = 20_000  # Unknowns of one experiment, past which its mesh is not halved again.
_LARGEST_BATCH = 100_000  # Unknowns of a population that are solved at once.


class GeneralRoute:
    """Implements `Route` on assembled sheets. A state's `mesh` is its number of halvings.

    Parameters
    ----------
    build
        Returns the assembly on a mesh that is halved some number of times.
    block_names
        What to call each block in a message.
    halvable
        Whether `build` chooses the mesh. Its error is then the change when it is halved.
    reference
        Another route to check a fixed mesh against.
    """

    name = "general"
    finest = 1e-5

    def __init__(
        self,
        spec: Specification,
        build: Callable[[int], Assembly],
        block_names: Sequence[str],
        *,
        halvable: bool = False,
        meshed: bool = False,
        reference: Route | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        measurements = spec.measurements
        self.meshed, self.notes = meshed or halvable, list(notes)
        self._build, self._assemblies = build, {0: build(0)}
        self.used_inputs = self._assemblies[0].used_inputs
        self._block_names, self._reference = block_names, reference
        self._halvable, self.refines = halvable, bool(halvable and spec.mesh.refine)
        self._slots = spec.parameters.slots[measurements.experiment_of_row[measurements.rows]]

    def _assembly(self, halvings: int) -> Assembly:
        if halvings not in self._assemblies:
            self._assemblies[halvings] = self._build(halvings)
        return self._assemblies[halvings]

    def solve(self, values: np.ndarray, tolerance: np.ndarray, near: State | None = None) -> State:
        state = self._first_solvable(values, near)
        if self._reference is not None:
            checked = self._reference.predict(values[None], tolerance)[0]
            return state.checked_by(checked if np.isfinite(checked).all() else None, corrects=False)
        while self._halvable:
            finer = self._solved(values, state.mesh + 1, state)
            with np.errstate(invalid="ignore"):
                coarse = (np.abs(finer.predictions - state.predictions) > tolerance).any()
            if not (coarse and self._may_halve(state.mesh)):
                return state.checked_by(finer.predictions, corrects=self.refines)
            state = finer
        return state

    def _first_solvable(self, values: np.ndarray, near: State | None) -> State:
        """Solve on the mesh of `near`, or on a finer one if that is too coarse to have a root."""
        first = 0 if near is None else near.mesh
        for halvings in range(first, first + 2):
            try:
                return self._solved(values, halvings, near)
            except SolveError:
                if not self._may_halve(halvings):
                    raise
        return self._solved(values, first + 2, near)

    def _may_halve(self, halvings: int) -> bool:
        largest = np.bincount(self._assembly(halvings).system.unknowns.blocks).max(initial=0)
        return bool(self.refines and halvings < _MOST_HALVINGS and 2 * largest <= _LARGEST_REFINED)

    def linearise(self, values: np.ndarray, tolerance: np.ndarray, near: State) -> State:
        return self._solved(values, near.mesh, near)

    def _solved(self, values: np.ndarray, halvings: int, near: State | None) -> State:
        assembly, guess = self._assembly(halvings), None
        if near is not None and near.is_solution_of(assembly.system, values):
            return near
        if near is not None and near.mesh == halvings:
            guess = near.unknowns
        elif near is not None:
            guess = _transferred(self._assembly(near.mesh), near.unknowns, assembly, values)
        unknowns, solved = solve_patiently(assembly, values, guess)
        if not solved.all():
            failed = np.unique(assembly.system.unknowns.blocks[~solved])
            raise SolveError(
                "No solution of the model was found at these parameter values, for "
                f"{listing((self._block_names[block] for block in failed), 4)}. Check the values, "
                "or initialise the model's variables nearer to a solution."
            )
        return State(assembly.system, values, unknowns, self._slots, halvings)

    def predict(
        self, population: np.ndarray, tolerance: np.ndarray, near: State | None = None
    ) -> np.ndarray:
        assembly = self._assembly(0 if near is None else near.mesh)
        size = assembly.system.equations.shape[1] + len(self._slots)
        predictions = []
        for part in np.array_split(population, 1 + len(population) * size // _LARGEST_BATCH):
            if len(part):
                guesses = [assembly.first_guess(v) if near is None else near.unknowns for v in part]
                unknowns = solve_many(assembly, part, np.array(guesses))
                predictions.append(assembly.system.predictions_of_many(part, unknowns))
        return np.vstack(predictions)

    def guess(self, values: np.ndarray) -> State:
        assembly = self._assembly(0)
        unknowns = assembly.first_guess(values)
        return State(assembly.system, values, unknowns, self._slots, 0, solved=False)


def _transferred(
    source: Assembly, unknowns: np.ndarray, target: Assembly, values: np.ndarray
) -> np.ndarray:
    """Interpolate each family's profile in each block onto another mesh."""
    old, new = source.system.unknowns, target.system.unknowns
    if not len(unknowns):
        return target.first_guess(values)
    count = max(old.families.max(), new.families.max()) + 1
    old_keys, new_keys = old.blocks * count + old.families, new.blocks * count + new.families
    start = min(source.times.min(), target.times.min())
    span = 2 * (max(source.times.max(), target.times.max()) - start) or 1.0
    old_shares, new_shares = (source.times - start) / span, (target.times - start) / span
    size = max(old_keys.max(), new_keys.max()) + 1
    latest, earliest = (block_maxima(each, old_keys, size) for each in (old_shares, 1 - old_shares))
    # With each profile on an interval of its own, one call interpolates them all.
    places = old_keys + old_shares
    order = np.argsort(places)
    wanted = new_keys + np.clip(new_shares, 1 - earliest[new_keys], latest[new_keys])
    interpolated = np.interp(wanted, places[order], unknowns[order])
    return np.where(earliest[new_keys] > 0, interpolated, target.first_guess(values))
