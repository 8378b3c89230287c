"""Measurements that are only known to lie below a detection limit L (the Tobit model).

With z = (y - L) / sigma for the prediction y, such a cell has the likelihood Phi(-z). It enters the
sum of squares as the residual r = sqrt(-2 log Phi(-z)), which vanishes far below the limit and
tends to z far above it. With the hazard h = phi(z) / Phi(-z),

    (r^2 / 2)' = h,    (r^2 / 2)'' = h (h - z),    E[(error / sigma)^2 | below L] = 1 + z h.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pyomo_ident.problem.measurements import Measurements

_FAR_BELOW = -35.0  # Further down, r^2 underflows and r' would be 0 / 0.
_FAR_ABOVE = 1e4  # Further up, h - z is round-off, and h (h - z) is 1.


class Censored(NamedTuple):
    """The censored cells, by number, and how many sigmas each prediction lies above its limit."""

    cells: np.ndarray
    z: np.ndarray

    @property
    def residuals(self) -> np.ndarray:
        return np.sqrt(-2 * special.log_ndtr(-np.maximum(self.z, _FAR_BELOW)))

    @property
    def hazards(self) -> np.ndarray:
        return np.sqrt(2 / np.pi) / special.erfcx(np.maximum(self.z, _FAR_BELOW) / np.sqrt(2))

    @property
    def slopes(self) -> np.ndarray:
        """dr/dz."""
        return self.hazards / self.residuals

    @property
    def information(self) -> np.ndarray:
        """What each cell tells of y, as a share of what a measured one does."""
        return np.where(self.z > _FAR_ABOVE, 1.0, self.hazards * (self.hazards - self.z))

    @property
    def expected_errors(self) -> np.ndarray:
        """The root mean square of the error in sigmas, given that the value is below the limit."""
        return np.sqrt(1 + np.maximum(self.z, _FAR_BELOW) * self.hazards)


def detection_limits(measurements: Measurements) -> np.ndarray | None:
    """Return the limit below which each cell would be censored, or None if none is.

    A measured cell's is the lowest of its output, so that resampled data are censored alike.
    """
    censored, observed = measurements.censored, measurements.observed
    if not censored.any():
        return None
    lowest = np.full(len(measurements.outputs), np.inf)
    np.minimum.at(lowest, measurements.columns[censored], observed[censored])
    limits = lowest[measurements.columns]
    return np.select([censored, observed > limits], [observed, limits], -np.inf)
