"""The local methods, each of which ends at a point whose mesh has been checked."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ident_solvers import deadline
from ident_solvers.ipopt import InvalidOptionError, NlpSolution, backend
from ident_solvers.least_squares import Descent, levenberg_marquardt
from pyomo_ident.errors import OptionError, SolveError
from pyomo_ident.estimation.local.minimum import Effort, Minimum
from pyomo_ident.estimation.local.nlp import EstimationNlp
from pyomo_ident.estimation.local.point import Point
from pyomo_ident.transcription.system import State

if TYPE_CHECKING:
    from pyomo_ident.estimation.estimator import Estimator

# Gains are in units of the mean squared residual: at a gain of g, the minimum is sqrt(g) standard
# errors away.
_GAIN_WITHOUT_MESH, _GAIN_ON_MESH, _GAIN_WHEN_STALLED = 1e-18, 1e-8, 1e-3

_STEPS_BETWEEN_CHECKS = 10
_SMALL_MOVE = 1e-3  # After a move this short, the mesh's error is what it was.
_WITHIN_REACH = 0.02  # With only this share of the objective left to gain, Newton's steps are safe.
_ROUGHLY = 1e-6  # How well the equations are solved on the way there.
LM = "Levenberg-Marquardt"


class Descents:
    """The methods, sharing one budget of time and of Levenberg-Marquardt steps."""

    def __init__(self, estimator: "Estimator", effort: Effort) -> None:
        self._estimator, self._effort = estimator, effort
        self._meshed = estimator.route.meshed
        self._enough = effort.gain or (_GAIN_ON_MESH if self._meshed else _GAIN_WITHOUT_MESH)
        self._steps_left = effort.iterations
        self.iterations = 0
        self.lowest: Point | None = None
        """The best point that any descent has reached."""

    @property
    def exhausted(self) -> bool:
        return self._steps_left <= 0 or not deadline.remaining()

    def checked(self, point: Point) -> Point:
        """Return the point on a mesh that suits it, or raise `SolveError`."""
        state = self._estimator.solve(point.objective, point.values, point.state)
        point = replace(point, state=state)
        if not (np.isfinite(point.total) and point.is_smooth()):
            raise SolveError("The model or its derivatives are not finite at these values.")
        return point

    def _descent(self, point: Point, enough: float, steps: int, radius: float) -> Descent[Point]:
        steps = min(steps, max(self._steps_left, 0))
        descent = levenberg_marquardt(point, enough, steps, radius)
        if self.lowest is None or descent.point.total <= self.lowest.total:
            self.lowest = descent.point
        self._steps_left -= descent.iterations
        self.iterations += descent.iterations
        return descent

    def _minimum(self, descent: Descent[Point]) -> Minimum:
        point = descent.point
        allowed = max(self._enough, _GAIN_WHEN_STALLED) * point.total / len(point.residuals)
        return Minimum(point, descent.gain <= allowed + point.resolution, LM, self.iterations)

    def approach(self, point: Point) -> Point:
        """Take trust-region steps until a minimum is within reach of Newton's method."""
        enough, radius = max(_WITHIN_REACH * len(point.residuals), self._enough), 1.0
        move = (
            partial(State.moved, tolerance=_ROUGHLY)
            if self._estimator.route.refines
            else point.move
        )
        for _ in range(3 if self._meshed else 20):
            descent = self._descent(
                replace(point, move=move), enough, _STEPS_BETWEEN_CHECKS, radius
            )
            ended = replace(descent.point, move=point.move)
            if descent.iterations < _STEPS_BETWEEN_CHECKS:
                return ended
            try:
                point, radius = self.checked(ended), descent.radius
            except SolveError:
                break
        return point

    def on_the_mesh(self, point: Point, checked: bool, rounds: int = 8) -> Minimum:
        """Descend on the present mesh, check it, and go on until the two agree."""
        if not (self._meshed and self._effort.check):
            steps = rounds * _STEPS_BETWEEN_CHECKS
            return self._minimum(self._descent(point, self._enough, steps, 1.0))
        radius = 1.0
        for _ in range(rounds):
            descent = self._descent(point, self._enough, _STEPS_BETWEEN_CHECKS, radius)
            if checked and np.abs((descent.point.x - point.x) / point.sizes).max() < _SMALL_MOVE:
                return self._minimum(descent)
            try:
                following = self.checked(descent.point)
            except SolveError:
                if checked:
                    break
                raise
            if checked and following.total > point.total * (1 + 1e-6):
                break  # The descent exploited the mesh's error.
            point, checked, radius = following, True, max(descent.radius, _SMALL_MOVE)
        return self._minimum(self._descent(point, self._enough, 0, radius))

    def over_integrator(self, point: Point, radius: float = 1.0) -> Minimum:
        """Descend with the model solved afresh, and its mesh checked, at every step."""
        estimator, objective = self._estimator, point.objective

        def move(near: State, values: np.ndarray) -> State:
            return estimator.route.linearise(values, estimator.tolerance(objective, near), near)

        careful = replace(point, state=move(point.state, point.values), move=move)
        if self._meshed:
            careful = replace(careful, accuracy=1e-9)
        enough = max(self._enough, _GAIN_WHEN_STALLED / 10 * self._meshed)
        descent = self._descent(careful, enough, self._steps_left, radius)
        ended = replace(descent.point, move=point.move, accuracy=point.accuracy)
        minimum = self._minimum(replace(descent, point=ended))
        if self._meshed:
            polished = self.on_the_mesh(self.checked(ended), checked=True, rounds=3)
            minimum = replace(polished, converged=polished.converged or minimum.converged)
        if minimum.converged:
            return minimum
        why = "no step lowers the objective" if descent.stalled else "its steps or its time ran out"
        return minimum.noting(f"{LM} stopped short of a minimum: {why}.")

    def ipopt(self, point: Point, limits: np.ndarray | None = None) -> tuple[NlpSolution, Point]:
        """Run IPOPT on the present mesh. The point's state says if it solves the equations."""
        options = dict(self._estimator.options)
        try:
            with np.errstate(all="ignore"):
                solution, values, unknowns = EstimationNlp(point, limits).solve(options)
        except InvalidOptionError as error:
            raise OptionError(f"Check solver_options: {error}.") from None
        self.iterations += solution.iterations
        state = point.state.at(values, unknowns)
        if solution.succeeded:
            with suppress(SolveError):
                state = state.settled()
        return solution, replace(point, state=state)

    def simultaneous(self, point: Point) -> tuple[Minimum, str]:
        """Run IPOPT and verify its answer. Return the best point, and IPOPT's status."""
        solution, reached = self.ipopt(point)
        minimum = Minimum(point, False, "", 0)
        with suppress(SolveError):
            if self._effort.check or not reached.state.solved:
                reached = self.checked(reached)
            # The start's objective is off by the error of a loose mesh.
            if reached.is_smooth() and (solution.succeeded or reached.total < point.total):
                minimum = Minimum(reached, False, "", 0)
                if solution.succeeded:
                    minimum = self.on_the_mesh(reached, checked=True)
        if minimum.point is point or minimum.total > point.total:
            with suppress(SolveError):
                point = self.checked(point)
            if minimum.total >= point.total * (1 + 1e-6) + 10 * point.resolution:
                minimum = Minimum(point, False, "", 0)
        return replace(minimum, solver=ipopt_name(), iterations=self.iterations), solution.status


def ipopt_name() -> str:
    return f"IPOPT through {backend()}"
