"""Which method runs when, so that a fit ends at a minimum without the user's help."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ident_solvers import deadline
from pyomo_ident.errors import SolveError, listing
from pyomo_ident.estimation.local.descents import LM, Descents, ipopt_name
from pyomo_ident.estimation.local.minimum import Effort, Minimum
from pyomo_ident.estimation.local.point import Point
from pyomo_ident.estimation.local.stationary_starts import off_stationary_start
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.transcription.system import State

if TYPE_CHECKING:
    from pyomo_ident.estimation.estimator import Estimator

_FIRST_LOOSENESS = 3000  # The mesh at the start only has to lead the way.
_MOST_LIMIT_ROUNDS = 8
_USER_LIMITS = {"max_iter", "max_cpu_time", "max_wall_time"}


class Strategy:
    """One estimation, from its start to a checked minimum."""

    def __init__(self, estimator: "Estimator", effort: Effort) -> None:
        self._estimator, self._effort = estimator, effort
        self._descents = Descents(estimator, effort)
        # Whoever limits IPOPT does not want other methods to go on in its place.
        self._ipopt_alone = bool(_USER_LIMITS & set(estimator.options))

    def minimise(
        self, objective: Objective, start: np.ndarray, free: np.ndarray, near: State | None
    ) -> Minimum:
        descents = self._descents
        try:
            with deadline.within(self._effort.seconds):
                minimum = self._within_limits(self._unlimited(objective, start, free, near))
        except deadline.OutOfTime:
            if descents.lowest is None:
                raise SolveError("The time limit passed before the model was solved.") from None
            minimum = Minimum(descents.lowest, False, LM, 0, ("The time limit stopped the fit.",))
        return replace(minimum, iterations=descents.iterations)

    def _unlimited(
        self, objective: Objective, start: np.ndarray, free: np.ndarray, near: State | None
    ) -> Minimum:
        """Minimise, with no regard to the model's own bounds and inequalities."""
        try:
            with deadline.extended(deadline.GRACE if near is None else 0.0):
                self._descents.lowest = first = self._first(objective, start, free, near)
        except SolveError as error:
            return self._from_the_data(objective, start, free, error)
        return self._from(first if self._effort.method == "warm" else off_stationary_start(first))

    def _first(
        self, objective: Objective, start: np.ndarray, free: np.ndarray, near: State | None
    ) -> Point:
        estimator, state = self._estimator, None
        if near is not None:
            with suppress(SolveError):
                state = near.moved(start)
        if state is None:
            looseness = _FIRST_LOOSENESS if near is None and self._effort.check else 1
            tolerance = looseness * estimator.tolerance(objective, near)
            state = estimator.route.solve(start, tolerance, near)
        point = estimator.point(objective, free, state)
        if not np.isfinite(point.total):
            columns = estimator.measurements.columns[
                ~(np.abs(objective.errors(state.best)) < 1e100)
            ]
            outputs = dict.fromkeys(estimator.measurements.outputs[column] for column in columns)
            raise SolveError(
                "The objective is not finite at the starting values, because of "
                f"{listing(outputs)}. Start from values at which the model is defined."
            )
        if not point.is_smooth():
            raise SolveError("The model has no derivatives at the starting values. Change them.")
        return point

    def _from_the_data(
        self, objective: Objective, start: np.ndarray, free: np.ndarray, cause: SolveError
    ) -> Minimum:
        """Let IPOPT reach the model's equations from profiles that do not satisfy them."""
        if not self._effort.recover:
            raise cause
        try:
            guess = self._estimator.point(objective, free, self._estimator.route.guess(start))
            first = self._descents.checked(self._descents.ipopt(guess)[1])
        except SolveError:
            raise cause from None
        return self._from(first).noting(
            "The model has no solution at the starting values, so IPOPT began from profiles "
            "drawn through the data."
        )

    def _from(self, first: Point) -> Minimum:
        descents, effort = self._descents, self._effort
        if effort.method == "lm":
            return self._off_plateaus(first, descents.over_integrator(first), ["short steps"])
        if effort.method == "warm":
            with suppress(SolveError):
                minimum = descents.on_the_mesh(first, checked=False, rounds=3)
                if minimum.converged or descents.exhausted or not effort.recover:
                    return minimum
                first = minimum.point
            return self._by_ipopt(first)
        if self._ipopt_alone:
            return self._by_ipopt(first)
        minimum = self._by_ipopt(descents.approach(first))
        return self._off_plateaus(first, minimum, ["short steps", "long steps", "IPOPT alone"])

    def _by_ipopt(self, point: Point) -> Minimum:
        minimum, status = self._descents.simultaneous(point)
        if minimum.converged:
            return minimum
        problem = f"IPOPT stopped with the status {status}"
        if status.startswith("Solve"):
            problem = "IPOPT's answer did not hold when it was checked"
        limited = self._ipopt_alone and status.startswith("Maximum")
        if self._effort.recover and not (limited or self._descents.exhausted):
            with suppress(SolveError):
                recovered = self._descents.over_integrator(minimum.point)
                return recovered.noting(f"{problem}, so Levenberg-Marquardt took over.")
        return minimum.noting(f"{problem}.")

    def _off_plateaus(self, first: Point, found: Minimum, ways: list[str]) -> Minimum:
        """Start again in other ways, while the fit ends where parameters have lost their effect."""
        methods: dict[str, Callable[[Point], Minimum]] = {
            "short steps": lambda point: self._descents.over_integrator(point, radius=0.1),
            "long steps": self._descents.over_integrator,
            "IPOPT alone": self._by_ipopt,
        }
        worst = found.total
        for way in ways[: None if _is_cheap(first) else 1] if self._effort.recover else ():
            if self._descents.exhausted or (
                found.converged and not _is_plateau(first, found.point)
            ):
                break
            with suppress(SolveError):
                again = methods[way](first)
                slack = 1e-4 * found.total + 10 * found.point.resolution
                if again.total < found.total - slack:
                    found = again.noting(
                        f"The first descent ended on a plateau, at an objective of {worst:.6g}. "
                        f"This minimum was reached by starting again with {way}."
                    )
                elif again.total < found.total + slack and again.converged > found.converged:
                    found = again
        return found

    def _within_limits(self, minimum: Minimum) -> Minimum:
        """Impose the model's own bounds and inequalities, if the minimum breaks any."""
        imposed: set[str] = set()
        meshed, point = self._estimator.route.meshed, minimum.point
        for _ in range(_MOST_LIMIT_ROUNDS):
            imposed.update(point.state.broken_limits(meshed))
            if not imposed:
                return minimum
            system = point.state.system
            rows = [r for r in range(system.limits.shape[0]) if system.limit_name(r) in imposed]
            reached = self._descents.ipopt(point, np.array(rows))[1]
            if not reached.state.solved:
                break
            point = self._descents.checked(reached)
            if point.state.system is system and not point.state.broken_limits(meshed):
                active = imposed.intersection(point.state.limits_below(1e-3)) or imposed
                return Minimum(point, True, ipopt_name(), 0).noting(
                    f"The fit is held back by {listing(sorted(active))} in the model"
                    f"{', imposed at the points of the mesh' * meshed}. The standard errors do "
                    "not allow for that."
                )
        return replace(minimum, converged=False).noting(
            f"No values were found that satisfy {listing(sorted(imposed))} in the model. Check "
            "that the limits can be met."
        )


def _is_cheap(point: Point) -> bool:
    """Whether another try takes milliseconds."""
    return point.state.checked is None and len(point.state.vector) + point.jacobian.size < 5000


def _is_plateau(first: Point, last: Point) -> bool:
    """Whether a parameter has lost its effect, or in a cheap problem any direction has none."""
    before, after = (p.jacobian * p.sizes / (np.sqrt(p.total) or 1.0) for p in (first, last))
    if _is_cheap(first):
        return bool(np.linalg.svd(after, compute_uv=False)[-1] < 1e-6)
    had, has = np.linalg.norm(before, axis=0), np.linalg.norm(after, axis=0)
    return bool(((has < 1e-6) & (had > 1e-3)).any())
