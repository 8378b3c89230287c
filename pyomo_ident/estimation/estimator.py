"""Finding a local minimum that holds for the true model, and not just on one mesh."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ident_solvers.ipopt import InvalidOptionError, NlpSolution, backend
from ident_solvers.least_squares import Descent, LinearModel, levenberg_marquardt
from pyomo_ident.errors import OptionError, SolveError, listing
from pyomo_ident.estimation.nlp import EstimationNlp
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.estimation.point import Point
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.system import State
from pyomo_ident.transcription.transcribe import transcribe

# Gains are in units of the mean squared residual: at a gain of g, the minimum is sqrt(g) standard
# errors away.
_GAIN_WITHOUT_MESH, _GAIN_ON_MESH, _GAIN_WHEN_STALLED = 1e-18, 1e-8, 1e-3

_FIRST_LOOSENESS = 100  # The mesh at the start only has to lead the way.
_MOST_CHECKS = 8
_STEPS_BETWEEN_CHECKS = 12
_SMALL_MOVE = 1e-3  # After a move this short, the mesh's error is what it was.
_CHEAP = 2000  # Below this many variables, a second fit takes milliseconds.
_USER_LIMITS = {"max_iter", "max_cpu_time", "max_wall_time"}


@dataclass(frozen=True)
class Effort:
    """How to look for a minimum.

    Attributes
    ----------
    method
        "ipopt"; "lm", over the integrator; or "warm", for a start that is close already:
        Levenberg-Marquardt on the collocation equations, and IPOPT only if that fails.
    gain
        Stop once the objective can fall by less than this times the mean squared residual.
    iterations
        The most steps of Levenberg-Marquardt.
    seconds
        The time after which no further step is taken.
    check
        Whether to check the mesh at the end. Without it the start's mesh is trusted.
    recover
        Whether to try other ways after a failure.
    """

    method: str = "ipopt"
    gain: float | None = None
    iterations: int = 1000
    seconds: float = math.inf
    check: bool = True
    recover: bool = True


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where an estimation ended, and how it got there."""

    point: Point
    converged: bool
    solver: str
    iterations: int
    notes: tuple[str, ...] = ()

    @property
    def values(self) -> np.ndarray:
        return self.point.values

    @property
    def state(self) -> State:
        return self.point.state

    @property
    def total(self) -> float:
        return self.point.total

    def noting(self, *notes: str) -> "Minimum":
        return replace(self, notes=(*notes, *self.notes))


class Estimator:
    """Minimises any objective over any subset of one problem. It can be sent to other processes."""

    def __init__(self, spec: Specification) -> None:
        self.route, self.space = transcribe(spec), spec.parameters
        self.measurements, self.mesh = spec.measurements, spec.mesh
        self._options = dict(spec.solver_options)

    def noise(self, objective: Objective, predictions: np.ndarray | None = None) -> np.ndarray:
        """Return the noise that the mesh's error is measured against."""
        sizes = self.measurements.magnitudes(objective.observed)
        noise = objective.noise(predictions)
        return np.fmin(
            np.where(objective.unweighted, np.maximum(noise, 1e-4 * sizes), noise), 0.1 * sizes
        )

    def tolerance(self, objective: Objective, near: State | None = None) -> np.ndarray:
        """Return the error allowed in each prediction."""
        known = near is not None and near.solved
        return self.mesh.tolerance * self.noise(objective, near.best if near and known else None)

    def solve(self, objective: Objective, values: np.ndarray, near: State | None = None) -> State:
        """Solve the model at `values`, with the mesh checked. Raises `SolveError` on failure."""
        return self.route.solve(values, self.tolerance(objective, near), near)

    def totals(
        self, objective: Objective, population: np.ndarray, near: State | None = None
    ) -> np.ndarray:
        """Return the objective for each row of parameter values, NaN where the model fails."""
        predictions = self.route.predict(population, self.tolerance(objective, near), near)
        return objective(population, predictions)

    def point(self, objective: Objective, free: np.ndarray, state: State) -> Point:
        accuracy = 1e-13 if len(state.unknowns) else 1e-16
        return Point(self.space, objective, free, state, accuracy=accuracy)

    def minimise(
        self,
        objective: Objective,
        start: np.ndarray,
        free: np.ndarray,
        near: State | None = None,
        effort: Effort = Effort(),
    ) -> Minimum:
        """Minimise over the sorted positions `free`, with the other parameters as in `start`.

        Raises
        ------
        SolveError
            If the model could be solved nowhere on the way.
        """
        if not len(free):
            return Minimum(
                self.point(objective, free, self.solve(objective, start, near)), True, "none", 0
            )
        try:
            first = self._first(objective, start, free, near)
        except SolveError as error:
            if not effort.recover:
                raise
            return self._from_the_data(objective, start, free, effort, error)
        if effort.method == "lm":
            return self._within_limits(self._over_integrator(first, effort))
        if effort.method == "warm":
            with suppress(SolveError):
                minimum = self._polished(first, effort, trusted=False)
                if minimum.converged or not effort.recover:
                    return self._within_limits(minimum)
                first = minimum.point
        return self._within_limits(self._simultaneous(first, effort))

    def _first(
        self, objective: Objective, start: np.ndarray, free: np.ndarray, near: State | None
    ) -> Point:
        state = None
        if near is not None:
            with suppress(SolveError):
                state = near.moved(start)
        if state is None:
            looseness = _FIRST_LOOSENESS if near is None else 1
            state = self.route.solve(start, looseness * self.tolerance(objective, near), near)
        point = self.point(objective, free, state)
        if not np.isfinite(point.total):
            cells = np.flatnonzero(~np.isfinite(objective.errors(state.best) / 1e150 * 1e300))
            outputs = dict.fromkeys(
                self.measurements.outputs[c] for c in self.measurements.columns[cells]
            )
            raise SolveError(
                f"The objective is not finite at the starting values, because of {listing(outputs)}. "
                "Start from values at which the model is defined."
            )
        if not point.is_smooth():
            raise SolveError(
                "The model has no derivatives at the starting values. Change them a little."
            )
        return point

    def _from_the_data(
        self,
        objective: Objective,
        start: np.ndarray,
        free: np.ndarray,
        effort: Effort,
        cause: SolveError,
    ) -> Minimum:
        """Let IPOPT reach the model's equations from profiles that do not satisfy them."""
        try:
            _, state = self._ipopt(self.point(objective, free, self.route.guess(start)))
            near = self.solve(objective, state.values, state)
            first = self._first(objective, state.values, free, near)
        except SolveError:
            raise cause from None
        minimum = self._within_limits(self._simultaneous(first, effort))
        return minimum.noting(
            "The model has no solution at the starting values, so IPOPT began from profiles "
            "drawn through the data."
        )

    def _ipopt(self, point: Point, limits: np.ndarray | None = None) -> tuple[NlpSolution, State]:
        try:
            with np.errstate(all="ignore"):
                solution, values, unknowns = EstimationNlp(point, limits).solve(self._options)
        except InvalidOptionError as error:
            raise OptionError(f"Check solver_options: {error}.") from None
        state = point.state
        ended = State(state.system, values, unknowns, state.slots, state.mesh, solved=False)
        if solution.succeeded:
            with suppress(SolveError):
                return solution, ended.settled()
        return solution, ended

    def _simultaneous(self, first: Point, effort: Effort) -> Minimum:
        """Run IPOPT, and then whatever its answer calls for."""
        solution, state = self._ipopt(first)
        solver, reached = f"IPOPT through {backend()}", None
        with suppress(SolveError):
            if effort.check or not state.solved:
                state = self.solve(first.objective, state.values, state)
            reached = replace(first, state=state)
        if reached is not None and not (
            reached.total <= first.total * 1.001 and reached.is_smooth()
        ):
            reached = None
        best = Minimum(reached or first, False, solver, solution.iterations)
        problem = f"IPOPT stopped with the status {solution.status}"
        if solution.succeeded:
            problem = "IPOPT's answer did not hold when it was checked"
            if reached is not None:
                with suppress(SolveError):
                    polished = self._polished(reached, effort, trusted=True)
                    best = replace(polished, solver=solver, iterations=solution.iterations)
        if best.converged:
            return self._second_opinion(first, best, effort) if effort.recover else best
        if not effort.recover or (
            solution.status.startswith("Max") and _USER_LIMITS & set(self._options)
        ):
            return best.noting(f"{problem}.")
        recovered = self._over_integrator(best.point, effort)
        recovered = replace(recovered, iterations=best.iterations + recovered.iterations)
        recovered = recovered.noting(f"{problem}, so Levenberg-Marquardt took over.")
        return self._second_opinion(first, recovered, effort)

    def _second_opinion(self, first: Point, found: Minimum, effort: Effort) -> Minimum:
        """Start again with short steps, where that is cheap or the fit ended on a plateau.

        Newton's long steps can leap over the nearest minimum, to where parameters have no effect.
        """
        size = len(first.state.vector) + first.jacobian.size / 10
        cheap = not self.route.meshed and size < _CHEAP
        if found.converged and not cheap and _effective_rank(found.point) >= _effective_rank(first):
            return found
        try:
            again = self._over_integrator(first, effort, radius=0.1)
        except SolveError:
            return found
        slack = 1e-6 * found.total + 10 * found.point.resolution
        if again.total < found.total - slack:
            return again.noting(
                f"IPOPT led to a worse point, with an objective of {found.total:.6g}, than "
                "Levenberg-Marquardt from the same start. There may be several minima."
            )
        if again.total > found.total + slack or not again.converged:
            return found
        moves = [np.linalg.norm((m.point.x - first.x) / first.sizes) for m in (again, found)]
        return again if not found.converged or moves[0] < 0.9 * moves[1] - 1e-3 else found

    def _enough(self, effort: Effort) -> float:
        return effort.gain or (_GAIN_ON_MESH if self.route.meshed else _GAIN_WITHOUT_MESH)

    def _has_converged(self, descent: Descent[Point], effort: Effort) -> bool:
        point = descent.point
        unit = point.total / len(point.residuals)
        return (
            descent.gain <= max(self._enough(effort), _GAIN_WHEN_STALLED) * unit + point.resolution
        )

    def _polished(self, point: Point, effort: Effort, trusted: bool) -> Minimum:
        """Descend on the present mesh, check it, and go on until the two agree."""
        steps, solver = 0, "Levenberg-Marquardt"
        if not (self.route.meshed and effort.check):
            descent = levenberg_marquardt(point, self._enough(effort), min(effort.iterations, 100))
            return Minimum(
                descent.point, self._has_converged(descent, effort), solver, descent.iterations
            )
        for _ in range(_MOST_CHECKS):
            descent = levenberg_marquardt(point, self._enough(effort), _STEPS_BETWEEN_CHECKS)
            steps += descent.iterations
            move = np.abs((descent.point.x - point.x) / point.sizes).max()
            if trusted and move < _SMALL_MOVE:
                return Minimum(descent.point, self._has_converged(descent, effort), solver, steps)
            state = self.solve(point.objective, descent.point.values, descent.point.state)
            checked = replace(point, state=state)
            if not checked.is_smooth() or (
                trusted and not checked.total <= point.total * (1 + 1e-6)
            ):
                break
            point, trusted = checked, True
        if not trusted:
            raise SolveError("The model has no derivatives where the descent ended.")
        descent = Descent(point, LinearModel(point).step(1.0).gain, steps, stalled=False)
        return Minimum(point, self._has_converged(descent, effort), solver, steps)

    def _over_integrator(self, point: Point, effort: Effort, radius: float = 1.0) -> Minimum:
        """Descend with the model solved afresh, and its mesh checked, at every step."""
        objective, accuracy = point.objective, point.accuracy

        def move(near: State, values: np.ndarray) -> State:
            return self.route.linearise(values, self.tolerance(objective, near), near)

        careful = replace(point, state=move(point.state, point.values), move=move)
        if self.route.meshed:
            careful = replace(careful, accuracy=1e-9)
        descent = levenberg_marquardt(careful, self._enough(effort), effort.iterations, radius)
        ended, solver = descent.point, "Levenberg-Marquardt"
        state = (
            self.solve(objective, ended.values, ended.state) if self.route.meshed else ended.state
        )
        ended = replace(ended, state=state, move=State.moved, accuracy=accuracy)
        minimum = Minimum(ended, self._has_converged(descent, effort), solver, descent.iterations)
        if self.route.meshed and descent.iterations < effort.iterations and ended.is_smooth():
            with suppress(SolveError):
                polished = self._polished(ended, effort, trusted=True)
                if polished.converged:
                    return replace(polished, iterations=descent.iterations + polished.iterations)
        if minimum.converged:
            return minimum
        why = (
            "no step lowers the objective"
            if descent.stalled
            else f"after {descent.iterations} steps"
        )
        return minimum.noting(f"Levenberg-Marquardt stopped short of a minimum: {why}.")

    def _within_limits(self, minimum: Minimum) -> Minimum:
        """Impose the model's own bounds and inequalities, if the minimum breaks any."""
        margin = -1e-3 if self.route.meshed else -1e-7
        imposed: list[str] = []
        for _ in range(_MOST_CHECKS):
            broken = minimum.state.limits_below(margin)
            if not broken and not imposed:
                return minimum
            imposed = list(dict.fromkeys([*imposed, *broken]))
            system = minimum.state.system
            rows = [
                row for row in range(system.limits.shape[0]) if system.limit_name(row) in imposed
            ]
            solution, state = self._ipopt(minimum.point, np.array(rows))
            if not state.solved:
                break
            state = self.solve(minimum.point.objective, state.values, state)
            steps = minimum.iterations + solution.iterations
            minimum = Minimum(
                replace(minimum.point, state=state), True, f"IPOPT through {backend()}", steps
            )
            if state.system is system and not state.limits_below(margin):
                active = [name for name in state.limits_below(-margin * 100) if name in imposed]
                return minimum.noting(
                    f"The fit is held back by {listing(active or imposed)} in the model. The "
                    "standard errors do not allow for that."
                )
        return replace(minimum, converged=False).noting(
            f"No values were found that satisfy {listing(imposed)} in the model. Check that the "
            "limits can be met."
        )


def _effective_rank(point: Point) -> int:
    """Count the directions in which a change of the parameters' own size shows in the fit."""
    weights = np.linalg.svd(point.jacobian * point.sizes, compute_uv=False)
    return int((weights > 1e-6 * np.sqrt(point.total)).sum())
