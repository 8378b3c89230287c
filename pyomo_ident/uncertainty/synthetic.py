"""Data that were not measured: the ways of drawing them, and the noise that they would have."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_ident.errors import DataError, OptionError
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.identifiability import columns
from pyomo_ident.problem.measurements import Measurements
from pyomo_ident.problem.problem import specification
from pyomo_ident.uncertainty.linear import Predictions, moving

_LEAST_POOL = 8  # An output with this many residuals is resampled from its own.
_FEW = 10
_SERIAL = 0.3


@dataclass(frozen=True, eq=False)
class _AroundTheFit:
    """Draws data about a fit's predictions, and the priors' means about its values."""

    objective: Objective
    values: np.ndarray
    predictions: np.ndarray

    def _with(self, residuals: np.ndarray, rng: np.random.Generator) -> Objective:
        """Return the objective whose whitened residuals at the fit are these."""
        objective = self.objective
        errors = spsolve(objective.whitening.tocsc(), residuals)
        factors = np.exp(-errors * objective.log)
        observed = np.where(objective.log, self.predictions * factors, self.predictions - errors)
        means = objective.prior_rows @ self.values
        return replace(objective, observed=observed, prior_targets=rng.normal(means))


@dataclass(frozen=True, eq=False)
class GaussianNoise(_AroundTheFit):
    """Whitened residuals are normal, with the standard deviations `spread`."""

    spread: np.ndarray

    @classmethod
    def of(cls, fit: Fit, factor: float = 1.0) -> "GaussianNoise":
        """The fit's own noise, times a factor that the weights allow for."""
        objective, state = fit._minimum.point.objective, fit._minimum.state
        spread = np.where(objective.unweighted, factor * np.sqrt(fit._covariance.variance), 1.0)
        scale = np.where(objective.unweighted, 1.0, factor)
        whitening = (sparse.diags_array(1 / scale) @ objective.whitening).tocsr()
        scaled = replace(objective, whitening=whitening, sigma=scale * objective.sigma)
        return cls(scaled, state.values, state.best, spread)

    @classmethod
    def independent(cls, fit: Fit, sigma: np.ndarray) -> "GaussianNoise":
        """Additive noise of known size, whatever the fit assumed."""
        own, state, never = fit._minimum.point.objective, fit._minimum.state, sigma < 0
        whitening = sparse.diags_array(1 / sigma, format="csr")
        priors = own.prior_rows, own.prior_targets
        objective = Objective(own.observed, never, whitening, sigma, never, *priors)
        return cls(objective, state.values, state.best, np.ones(len(sigma)))

    def __call__(self, rng: np.random.Generator) -> Objective:
        return self._with(self.spread * rng.standard_normal(len(self.spread)), rng)

    def remarks(self) -> list[str]:
        return []


@dataclass(frozen=True, eq=False)
class ResampledResiduals(_AroundTheFit):
    """Each cell draws from a pool of the fit's residuals (Davison and Hinkley's modified ones)."""

    pools: list[tuple[np.ndarray, np.ndarray]]
    notes: list[str]

    @classmethod
    def of(cls, fit: Fit) -> "ResampledResiduals":
        point, cells = fit._minimum.point, fit._estimator.measurements
        objective, count = point.objective, len(cells.columns)
        left, weights, _ = np.linalg.svd(
            columns.unit_columns(point.derivatives[:, moving(fit)]), full_matrices=False
        )
        room = 1 - (left[:count, weights > columns.TOLERANCE] ** 2).sum(axis=1)
        usable = room > 1e-6  # The others are fitted exactly, whatever their noise.
        residuals = point.residuals[:count] / np.sqrt(np.where(usable, room, 1.0))
        pools = []
        for column in np.unique(cells.columns):
            own = cells.columns == column
            source = own & usable
            if source.sum() < _LEAST_POOL:
                source = usable & (objective.unweighted == objective.unweighted[own][0])
            pools.append((np.flatnonzero(own), _centred(residuals[source])))
        notes = [*_on_residuals(fit, cells, residuals)]
        return cls(objective, point.values, point.state.best, pools, notes)

    def __call__(self, rng: np.random.Generator) -> Objective:
        residuals = np.empty(len(self.predictions))
        for cells, pool in self.pools:
            residuals[cells] = rng.choice(pool, len(cells))
        return self._with(residuals, rng)

    def remarks(self) -> list[str]:
        return self.notes


def _centred(residuals: np.ndarray) -> np.ndarray:
    """Take away the mean, and keep the mean square."""
    if len(residuals) < 2:
        raise DataError("There are too few residuals to resample. Use method='parametric'.")
    spread = residuals.std()
    return (residuals - residuals.mean()) * (
        np.sqrt(np.mean(residuals**2)) / spread if spread else 1
    )


def _on_residuals(fit: Fit, cells: Measurements, residuals: np.ndarray) -> Iterator[str]:
    if fit.degrees_of_freedom < _FEW:
        yield (
            f"With only {fit.degrees_of_freedom} degrees of freedom, the residuals say little of "
            "the noise, and these intervals tend to be too narrow."
        )
    if cells.time is not None:
        series = cells.experiment_of_row[cells.rows] * len(cells.outputs) + cells.columns
        order = np.lexsort([cells.times[cells.rows], series])
        follows, ordered = np.diff(series[order]) == 0, residuals[order]
        before, after = ordered[:-1][follows], ordered[1:][follows]
        serial = before @ after / (np.linalg.norm(before) * np.linalg.norm(after) or 1.0)
        if serial > _SERIAL and serial * np.sqrt(len(before)) > 3:
            yield (
                f"Successive residuals have a correlation of {serial:.2f}. Resampling them one by "
                "one gives intervals too narrow: improve the model, or use method='experiments'."
            )


@dataclass(frozen=True, eq=False)
class ResampledExperiments:
    """An experiment that is drawn n times has its squares counted n times: no new NLP is needed."""

    objective: Objective
    experiment_of_cell: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> "ResampledExperiments":
        cells = fit._estimator.measurements
        by_row = cells.time is None and cells.table.experiment is None
        labels = cells.rows if by_row else cells.experiment_of_row[cells.rows]
        numbers = np.unique(labels, return_inverse=True)[1]
        if not numbers.any():
            raise OptionError(
                "There is only one experiment, so every sample would be the data again. Use "
                "method='residuals' or 'parametric'."
            )
        return cls(fit._minimum.point.objective, numbers)

    @property
    def count(self) -> int:
        return int(self.experiment_of_cell.max()) + 1

    def __call__(self, rng: np.random.Generator) -> Objective:
        objective = self.objective
        drawn = np.bincount(rng.integers(self.count, size=self.count), minlength=self.count)
        weights = sparse.diags_array(np.sqrt(drawn[self.experiment_of_cell]))
        whitening = (weights @ objective.whitening).tocsr()
        return replace(
            objective, whitening=whitening, prior_targets=rng.normal(objective.prior_targets)
        )

    def remarks(self) -> list[str]:
        note = f"With only {self.count} experiments to draw from, the intervals are unreliable."
        return [note] * (self.count < _FEW)


def whitened_gradients(
    fit: Fit, predictions: Predictions, outputs: Mapping[str, Any] | None
) -> np.ndarray:
    """Return the gradients of new measurements, each divided by the noise that it would have."""
    own, cells = specification(fit.problem), predictions.spec.measurements
    objective, values = fit._minimum.point.objective, predictions.state.best
    known, sigma = fit.sigma.to_numpy(), np.empty(len(values))
    for column, (label, address) in enumerate(
        zip(cells.outputs, predictions.spec.outputs, strict=True)
    ):
        given, wanted = getattr((outputs or {}).get(label), "sigma", None), cells.columns == column
        same = np.isin(
            own.measurements.columns, [n for n, a in enumerate(own.outputs) if a == address]
        )
        if isinstance(given, int | float):
            sigma[wanted] = given
        elif given is None and same.any():
            sigma[wanted] = np.median(known[same]) * np.where(
                objective.log[same][0], values[wanted], 1
            )
        else:
            raise OptionError(
                f"The noise of {label!r} is not known. Give it as a number: "
                f"outputs={{{label!r}: Output(..., sigma=0.02)}}."
            )
    return predictions.gradients / sigma[:, None]
