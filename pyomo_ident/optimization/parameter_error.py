"""How wrong the parameters may be: from the noise, and from the values of the fixed ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import spsolve

from pyomo_ident.collinearity import columns
from pyomo_ident.errors import SolveError
from pyomo_ident.estimation.estimator import Effort, Estimator
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.estimation.local.point import Point
from pyomo_ident.estimation.total_error import shifted

_ALONG_A_TIE = 1e-4  # The share of a gradient that may lie along a tie by numerical error.
_NEGLIGIBLE = 1e-7  # Of a quantity's size.


@dataclass(frozen=True, eq=False)
class ParameterError:
    """The error of a vector: the fit's parameters, and then further uncertain quantities.

    To first order it is ``noise @ a + shifts @ b + ties @ c``, where a and b are standard normal
    and nothing limits c.

    Attributes
    ----------
    held, deviations
        The positions that the fit did not move, and their standard deviations.
    shifts
        One column for each of those: its own error, and what the fit does to make up for it.
    """

    values: np.ndarray
    sizes: np.ndarray
    held: np.ndarray
    deviations: np.ndarray
    noise: np.ndarray
    shifts: np.ndarray
    ties: np.ndarray

    @classmethod
    def of(cls, fit: Fit, values: np.ndarray, deviations: np.ndarray) -> "ParameterError":
        """Linearise. An error dq in held parameters moves the others by -pinv(A_p) A_q dq."""
        point, covariance = fit._minimum.point, fit._covariance
        inside = ~covariance.at_bound
        moving = point.free[inside]
        held = np.setdiff1d(np.arange(len(values)), moving)
        sizes = np.where(values, np.abs(values), 1.0)
        jacobian = np.pad(point.derivatives, [(0, 0), (0, len(values) - len(point.values))])
        effects = columns.lengths(jacobian[:, moving] * sizes[moving])
        own = jacobian[:, moving] * (effects > columns.ROUND_OFF * effects.max(initial=0.0))
        lengths = np.where(own.any(axis=0), columns.lengths(own), 1.0)
        left, weights, right = np.linalg.svd(own / lengths, len(own) < len(moving))
        rank, right = covariance.rank, right.T / lengths[:, None]

        def embedded(rows: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(values), rows.shape[1]))
            whole[moving] = rows
            return whole

        inverse = right[:, :rank] / weights[:rank] @ left[:, :rank].T
        shifts = np.eye(len(values))[:, held] - embedded(inverse @ jacobian[:, held])
        noise = _root(covariance.generalised[np.ix_(inside, inside)] * lengths * lengths[:, None])
        ties = np.linalg.qr(right[:, rank:] / sizes[moving, None])[0] * sizes[moving, None]
        noise, shifts = embedded(noise / lengths[:, None]), shifts * deviations[held]
        return cls(values, sizes, held, deviations[held], noise, shifts, embedded(ties))

    def std_errors(self, gradients: np.ndarray, sizes: np.ndarray | float) -> np.ndarray:
        """Return the standard error of each quantity: infinite if it changes along a tie."""
        spread = np.linalg.norm(gradients @ np.hstack([self.noise, self.shifts]), axis=1)
        slack = _ALONG_A_TIE * np.linalg.norm(gradients * self.sizes, axis=1) + _NEGLIGIBLE * sizes
        return np.where(np.linalg.norm(gradients @ self.ties, axis=1) > slack, np.inf, spread)


def _root(covariance: np.ndarray) -> np.ndarray:
    if not np.isfinite(covariance).all():  # No freedom was left to estimate the noise.
        return covariance
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(variances.clip(min=0))


@dataclass(frozen=True, eq=False)
class ParameterSampler:
    """Draws the vector without linearising: it draws the held values and the data, and fits again.

    Estimates lie along curved valleys, which a Gaussian draw of them would leave.
    """

    estimator: Estimator
    origin: Point
    variance: float
    error: ParameterError

    def __call__(self, generator: np.random.Generator) -> np.ndarray:
        origin, error, count = self.origin, self.error, len(self.origin.values)
        change = error.shifts @ generator.standard_normal(len(error.held))
        values = error.values + change
        values[:count] = shifted(origin.space, error.values[:count], change[:count])
        objective = origin.objective
        spread = np.where(objective.unweighted, np.sqrt(self.variance), 1.0)
        noise = spsolve(objective.whitening, spread * generator.standard_normal(len(spread)))
        observed, targets = objective.observed, objective.prior_targets
        with np.errstate(over="ignore", invalid="ignore"):
            observed = np.where(objective.log, observed * np.exp(noise), observed + noise)
        targets = targets + generator.standard_normal(len(targets))
        drawn = replace(objective, observed=observed, prior_targets=targets)
        free = np.setdiff1d(origin.free, error.held)
        effort = Effort("warm", gain=1e-4)
        minimum = self.estimator.minimise(drawn, values[:count], free, origin.state, effort)
        if not minimum.converged:
            raise SolveError("The fit did not converge.")
        return np.append(minimum.values, values[count:])
