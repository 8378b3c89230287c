"""The route of a problem with noisy inputs, whose states have those inputs eliminated."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from pyomo_ident.errors import SolveError
from pyomo_ident.estimation.inputs.lifting import lifted, true_inputs
from pyomo_ident.estimation.inputs.state import Elimination, ReconciledState
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.route import Route
from pyomo_ident.transcription.system import State
from pyomo_ident.transcription.transcribe import transcribe


@dataclass(frozen=True, eq=False)
class ReconcilingRoute:
    """Stands for a `Route` in the user's parameters. What it lacks is the lifted problem's.

    The best inputs depend on the objective. Until one is `chosen`, that is the objective of the
    state to start from, and else the one that the problem declares.
    """

    elimination: Elimination
    chosen: bool = False

    @classmethod
    def of(cls, spec: Specification) -> "ReconcilingRoute":
        if "reconciling route" not in spec.cache:
            inputs, objective = true_inputs(spec), Objective.of(spec)
            route = transcribe(lifted(spec, inputs))
            spec.cache["reconciling route"] = cls(Elimination(route, inputs, objective))
        return spec.cache["reconciling route"]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "elimination":
            raise AttributeError(name)
        return getattr(self.elimination.route, name)

    @property
    def grid_errors(self) -> Any:
        own = self.elimination.route.grid_errors
        return own and (lambda state: own(cast(ReconciledState, state).lifted))

    def under(self, objective: Objective) -> "ReconcilingRoute":
        """Return the route whose inputs minimise this objective."""
        return ReconcilingRoute(replace(self.elimination, objective=objective), chosen=True)

    def at_readings(self) -> "ReconcilingRoute":
        """Return the route that takes the readings as exact, and seeks only unmeasured inputs."""
        unknowns = self.elimination.unknowns.at_readings()
        return replace(self, elimination=replace(self.elimination, unknowns=unknowns))

    def adopted(self, state: Any) -> Any:
        """Return a state of this problem with the inputs that this route would give it."""
        own, other = self.elimination, state.elimination
        if other.objective is own.objective and other.unknowns is own.unknowns:
            return state
        if not state.solved:
            return ReconciledState.unadjusted(own, state.lifted)
        return own.applied(state.lifted)

    def _for(self, near: Any) -> Elimination:
        if self.chosen or near is None:
            return self.elimination
        return replace(self.elimination, objective=near.elimination.objective)

    def _vector(self, values: np.ndarray, near: Any) -> np.ndarray:
        start = self.elimination.unknowns.start
        return np.append(values, start) if near is None else near.vector_at(values)

    def solve(self, values: np.ndarray, tolerance: np.ndarray, near: Any = None) -> Any:
        elimination, route = self._for(near), self.elimination.route
        vector = self._vector(values, near)
        if near is None:
            found = elimination.applied(elimination.defined(self._from_cold(vector, tolerance)))
            if not route.meshed:
                return found
            vector, near = found.lifted.values, found  # The mesh must suit the true inputs.
        state = route.solve(vector, tolerance, near.lifted)
        unchanged = near.elimination.objective is elimination.objective
        if near.limited and unchanged and np.array_equal(values, near.values):
            return near.limited_at(state)
        return elimination.applied(state)

    def _from_cold(self, vector: np.ndarray, tolerance: np.ndarray) -> State:
        """Solve at the readings. Of two solutions, take the one that is nearer to the data."""
        route, objective, found = self.elimination.route, self.elimination.objective, []
        try:
            found.append(route.solve(vector, tolerance))
        except SolveError:
            if route.meshed:
                raise
            with suppress(SolveError):
                return through(route.guess(vector), objective.observed).settled()
            raise
        if not route.meshed and found[0].size:
            with suppress(SolveError):
                found.append(through(found[0], objective.observed).settled())
        usable = [found[0], *(each for each in found[1:] if not each.broken_limits(False))]
        shared = vector[: self.elimination.unknowns.shared]
        return min(
            usable, key=lambda state: np.nan_to_num(objective(shared, state.best), nan=np.inf)
        )

    def linearise(self, values: np.ndarray, tolerance: np.ndarray, near: Any = None) -> Any:
        if near is None:
            return self.solve(values, tolerance)
        route = self.elimination.route
        state = route.linearise(near.vector_at(values), tolerance, near.lifted)
        return self._for(near).applied(state)

    def predict(
        self, population: np.ndarray, tolerance: np.ndarray, near: Any = None
    ) -> np.ndarray:
        """Return the predictions with the inputs of `near`, which do not follow the parameters."""
        vectors = np.array([self._vector(values, near) for values in population])
        return self.elimination.route.predict(vectors, tolerance, near and near.lifted)

    def reconciled(self, population: np.ndarray, tolerance: np.ndarray, near: Any) -> np.ndarray:
        """Return the predictions with the best inputs for each row of values, or else NaN."""
        predictions = np.full((len(population), len(tolerance)), np.nan)
        for row, values in zip(predictions, population, strict=True):
            with suppress(SolveError):
                row[:] = self.linearise(values, tolerance, near).best
        return predictions

    def guess(self, values: np.ndarray) -> Any:
        route: Route = self.elimination.route
        guess = route.guess(self._vector(values, None))
        if not route.meshed:
            guess = through(guess, self.elimination.objective.observed)
        return ReconciledState.unadjusted(self.elimination, guess)


@np.errstate(all="ignore")
def through(state: State, targets: np.ndarray) -> State:
    """Return a guess in which the unknowns that are outputs have these values, unless NaN.

    A plant may run at any of a model's steady states, and its readings tell which.
    """
    slopes = state.system.in_unknowns(state.output_jacobian).tocsr()
    cells = np.flatnonzero((np.diff(slopes.indptr) == 1) & ~np.isnan(targets))
    places, unknowns = slopes.indices[slopes.indptr[cells]], state.unknowns.copy()
    direct = (slopes.data[slopes.indptr[cells]] == 1) & (
        state.predictions[cells] == unknowns[places]
    )
    unknowns[places[direct]] = targets[cells[direct]]
    bounds = state.system.unknowns
    return state.at(state.values, np.clip(unknowns, bounds.lower, bounds.upper))
