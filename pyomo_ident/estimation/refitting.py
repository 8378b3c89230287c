"""Minimising again near a fit, and the cut-off that such minima are compared with."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ident.errors import DataError, OptionError, SolveError, listing
from pyomo_ident.estimation.estimator import Effort, Estimator, Minimum
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.estimation.local.point import Point
from pyomo_ident.estimation.noise.reweighting import minimise_reweighted
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.transcription.system import State

_SAME_MESH = 0.1  # Within this share of each parameter's size, the fit's mesh is trusted.
_GAIN = 1e-7  # A refit ends within 0.0003 standard errors of its minimum.
_LEAST_NOISE, _LEAST_NOISE_ON_MESH = 1e-7, 1e-5  # Of the measurements' size.


@dataclass(frozen=True, eq=False)
class Refitter:
    """Warm re-solves around `origin`. Unlike a `Fit`, it is all that a worker needs."""

    estimator: Estimator
    origin: Point

    @classmethod
    def of(cls, fit: Fit) -> "Refitter":
        return cls(fit._estimator, fit._minimum.point)

    @cached_property
    def sizes(self) -> np.ndarray:
        """A large but conceivable change of every parameter, in its own units."""
        origin, sizes = self.origin, np.abs(self.origin.values)
        sizes[origin.free] = np.where(origin.log, sizes[origin.free], origin.sizes)
        return sizes

    def is_near(self, values: np.ndarray) -> bool:
        """Whether the origin's mesh holds at these values."""
        near = np.abs(values - self.origin.values) <= _SAME_MESH * self.sizes
        return bool(near.all()) or not self.estimator.route.meshed

    def minimise(self, start: np.ndarray, free: np.ndarray, near: State, recover: bool) -> Minimum:
        """Minimise the origin's own objective over some parameters."""
        estimator, objective = self.estimator, self.origin.objective
        same_mesh = estimator.is_swept or near.shares_mesh(self.origin.state)
        check = not (self.is_near(start) and same_mesh)
        minimum = estimator.minimise(objective, start, free, near, _warm(_GAIN, check, recover))
        if check or self.is_near(minimum.values):
            return minimum
        effort = _warm(_GAIN, True, recover)
        return estimator.minimise(objective, minimum.values, free, minimum.state, effort)

    def estimate(
        self, objective: Objective, gain: float, values: np.ndarray | None = None
    ) -> Minimum:
        """Estimate the origin's parameters from other data, with the noise where it is unknown."""
        estimator, start, free = self.estimator, self.origin.state, self.origin.free
        effort, values = _warm(gain, False, True), start.values if values is None else values
        minimum = minimise_reweighted(estimator, objective, values, free, start, effort)
        if self.is_near(minimum.values):
            return minimum
        objective, start, effort = minimum.point.objective, minimum.state, _warm(gain, True, True)
        return minimise_reweighted(estimator, objective, start.values, free, start, effort)

    def require_within_limits(self, state: State) -> None:
        """Raise `SolveError` if a solution breaks the model's own bounds or inequalities."""
        if broken := state.limits_below(-2e-3 if self.estimator.route.meshed else -1e-6):
            raise SolveError(f"The solution there breaks {listing(broken)}.")


def _warm(gain: float, check: bool, recover: bool) -> Effort:
    return Effort("warm", gain, check=check, recover=recover)


def require_noise(fit: Fit, task: str) -> None:
    """Raise `DataError` if the noise is neither given nor could be estimated."""
    if not fit._covariance.variance_freedom > 0:
        raise DataError(
            f"No degree of freedom is left to estimate the noise, which {task} needs. Give sigma, "
            "or estimate fewer parameters."
        )


def require_estimates(fit: Fit, task: str) -> None:
    """Raise `OptionError` unless the fit estimated something."""
    if not fit.estimated:
        raise OptionError(f"The fit estimated no parameter, and {task} needs at least one.")


def least_variance(fit: Fit) -> float:
    """Return the least variance of unweighted residuals that is more than numerical error."""
    objective = fit._minimum.point.objective
    sizes = np.where(objective.log, 1.0, objective.observed)[objective.unweighted]
    share = _LEAST_NOISE_ON_MESH if fit._estimator.route.meshed else _LEAST_NOISE
    return share**2 * float(np.mean(sizes**2) or 1.0) if objective.unweighted.all() else 0.0


def rise_of(fit: Fit, level: float, dimensions: int = 1) -> float:
    """Return how far the objective rises to the edge of a likelihood region."""
    covariance = fit._covariance
    return max(covariance.unit, least_variance(fit)) * covariance._cutoff(level, dimensions)


def total_at(fit: Fit, other: Fit) -> float:
    """Return a fit's objective, with its own weights and priors, at another fit's values."""
    state = other._minimum.state
    return float(fit._minimum.point.objective(state.values, state.best))


def on_fit(fit: Fit) -> Iterator[str]:
    """Say what makes a fit a poor centre for its own uncertainty."""
    if not fit.converged:
        yield "The fit did not converge, so what is measured from it may be wrong."
    if fit._covariance.unit < least_variance(fit):
        yield (
            "The model fits the data exactly and no sigma is given, so the widths reflect "
            "numerical error alone. Give sigma."
        )
