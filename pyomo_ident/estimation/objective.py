"""The sum of squares that is minimised, with its weights fixed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_ident.errors import DataError, listing
from pyomo_ident.estimation.noise.censoring import Censored, detection_limits
from pyomo_ident.estimation.noise.weighting import Weighting
from pyomo_ident.problem.specification import Specification

_NOTHING = 1e-12  # This share of a limit stands for a prediction that has no logarithm.


@dataclass(frozen=True, eq=False)
class Objective:
    """J = |W (g(y) - g(observed))|^2 + |P p - q|^2, for predictions y and parameters p.

    Attributes
    ----------
    log
        For each cell, whether g is the logarithm. Otherwise it is the identity.
    whitening
        W, which turns the errors into independent ones of equal variance.
    sigma
        The standard deviation of each g(observed) that W stands for.
    unweighted
        The cells for which no sigma is known. Their `sigma` is 1, and they share one variance.
    prior_rows, prior_targets
        P and q, of which each row has a standard deviation of 1.
    prior_weight
        Multiplies both, to put them in the units of data that is unweighted.
    weighting
        The noise model that gave W and `sigma`, unless they were simply given.
    trust
        The factor, from 0 to 1, by which a robust loss multiplies each square.
    limits
        Detection limits. A cell that is observed at or below its limit is censored, and its error
        is the one whose square is -2 log(chance of lying below).
    """

    observed: np.ndarray
    log: np.ndarray
    whitening: sparse.csr_array
    sigma: np.ndarray
    unweighted: np.ndarray
    prior_rows: np.ndarray
    prior_targets: np.ndarray
    prior_weight: float = 1.0
    weighting: Weighting | None = None
    trust: np.ndarray | None = None
    limits: np.ndarray | None = None

    @classmethod
    def of(cls, spec: Specification) -> "Objective":
        """Return the objective that a problem declares."""
        measurements, space = spec.measurements, spec.parameters
        if not len(measurements.observed):
            raise DataError(f"There is no measurement of {listing(measurements.outputs)} to fit.")
        observed, error_model = measurements.observed, measurements.noise
        priors, sigma = (space.prior_rows, space.prior_targets), measurements.sigma
        if error_model is None:
            weighting, log = None, np.zeros(len(sigma), dtype=bool)
        else:
            weighting, log = Weighting.first(error_model), error_model.log[measurements.columns]
            sigma = weighting.sigma(sigma, observed, observed)
        unweighted, sigma = np.isnan(sigma), np.nan_to_num(sigma, nan=1.0)
        whitening = (
            weighting.whitening(sigma) if weighting else sparse.diags_array(1 / sigma, format="csr")
        )
        limits = detection_limits(measurements)
        return cls(
            observed, log, whitening, sigma, unweighted, *priors, weighting=weighting, limits=limits
        )

    @cached_property
    def censored(self) -> np.ndarray:
        """Which cells are only known to lie below their limit."""
        return self.observed <= (-np.inf if self.limits is None else self.limits)

    @np.errstate(all="ignore")
    def below_limits(self, predictions: np.ndarray) -> Censored:
        """Return the censored cells, and how their predictions stand to the limits."""
        cells = np.flatnonzero(self.censored)
        limits = np.empty(0) if self.limits is None else self.limits[cells]
        y = predictions[..., cells]
        logs = np.log(np.maximum(y / limits, _NOTHING))
        return Censored(cells, np.where(self.log[cells], logs, y - limits) / self.sigma[cells])

    @cached_property
    def weights(self) -> sparse.csr_array:
        """W, with each row scaled down as far as a robust loss distrusts it."""
        if self.trust is None:
            return self.whitening
        return (sparse.diags_array(np.sqrt(self.trust)) @ self.whitening).tocsr()

    @cached_property
    def used(self) -> np.ndarray:
        """Which cells count: one is left out by a row of zeros in W."""
        return self.whitening.diagonal() != 0

    @property
    def robust_sigma(self) -> float | None:
        """The standard deviation of the unweighted cells, if a robust loss has estimated it."""
        return None if self.weighting is None or self.trust is None else self.weighting.common

    def whitened(self, predictions: np.ndarray) -> np.ndarray:
        """Return W (g(y) - g(observed)), with the outliers at their full size."""
        return self.whitening @ self.errors(predictions)

    @np.errstate(all="ignore")
    def errors(self, predictions: np.ndarray) -> np.ndarray:
        """Return g(y) - g(observed), for one vector of predictions or for one in each row."""
        errors = predictions - self.observed
        if self.log.any():
            errors = np.where(self.log, np.log(predictions / self.observed), errors)
        if self.limits is not None:
            below = self.below_limits(predictions)
            errors[..., below.cells] = self.sigma[below.cells] * below.residuals
        return errors

    def residuals(self, values: np.ndarray, predictions: np.ndarray) -> np.ndarray:
        """Return what is squared: the data's rows, then the priors'. Takes populations too."""
        of_data = (self.weights @ self.errors(predictions).T).T
        of_priors = self.prior_weight * (values @ self.prior_rows.T - self.prior_targets)
        return np.concatenate([of_data, of_priors], axis=-1)

    @np.errstate(all="ignore")
    def __call__(self, values: np.ndarray, predictions: np.ndarray) -> np.ndarray:
        return (self.residuals(values, predictions) ** 2).sum(axis=-1)

    @np.errstate(all="ignore")
    def slopes(self, predictions: np.ndarray) -> np.ndarray:
        """Return dg/dy."""
        if self.limits is not None:
            positive = np.maximum(np.abs(predictions), _NOTHING * self.limits)
            predictions = np.where(self.censored, positive, predictions)
        return np.where(self.log, 1 / predictions, 1.0)

    def _error_slopes(self, predictions: np.ndarray) -> np.ndarray:
        """Return the derivative of each of `errors` in its prediction."""
        slopes = self.slopes(predictions)
        if self.limits is not None:
            below = self.below_limits(predictions)
            slopes[below.cells] *= below.slopes
        return slopes

    def information_factors(self, predictions: np.ndarray) -> np.ndarray:
        """Return the factors on the rows of `jacobian` that make A'A the observed information."""
        factors = np.ones(len(self.observed) + len(self.prior_rows))
        if self.limits is not None:
            below = self.below_limits(predictions)
            factors[below.cells] = np.sqrt(below.information) / below.slopes
        return factors

    def weighted(self, predictions: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Return the derivatives of the data's residuals, given those of y."""
        return self.weights @ (self._error_slopes(predictions)[:, None] * derivatives)

    def jacobian(self, predictions: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Return the derivatives of `residuals` in every parameter, given dy/dp."""
        of_data = self.weighted(predictions, derivatives)
        return np.vstack([of_data, self.prior_weight * self.prior_rows])

    @cached_property
    def precision(self) -> sparse.csr_array:
        """W'W."""
        return (self.weights.T @ self.weights).tocsr()

    def gradient(self, predictions: np.ndarray) -> np.ndarray:
        """Return dJ/dy."""
        return 2 * self._error_slopes(predictions) * (self.precision @ self.errors(predictions))

    def curvature(self, predictions: np.ndarray) -> sparse.csr_array:
        """Return the second derivatives of J in y."""
        if not self.log.any() and self.limits is None:
            return 2 * self.precision
        slopes = self.slopes(predictions)
        factors = self.information_factors(predictions)[: len(slopes)]
        scale = sparse.diags_array(self._error_slopes(predictions) * factors)
        bend = sparse.diags_array(self.log * slopes * self.gradient(predictions))
        return (2 * scale @ self.precision @ scale - bend).tocsr()

    def noise(self, predictions: np.ndarray | None = None) -> np.ndarray:
        """Return each cell's standard deviation in the units of y.

        For unweighted cells it is their root-mean-square error, or NaN without predictions.
        """
        sigma = np.where(self.unweighted, np.nan, self.sigma)
        if predictions is not None and self.unweighted.any():
            with np.errstate(over="ignore"):
                sigma[self.unweighted] = np.sqrt(
                    np.mean(self.errors(predictions)[self.unweighted] ** 2)
                )
        return sigma * np.where(self.log, np.abs(self.observed), 1.0)
