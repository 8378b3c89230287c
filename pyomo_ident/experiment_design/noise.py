"""The noise that a template's measurements will have."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.errors import DataError, listing
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.experiment_design.template import Template
from pyomo_ident.predictions.expected_noise import LEAST_NOISE, fitted_law, given_law
from pyomo_ident.problem.noise import LinearNoise, LogNoise
from pyomo_ident.problem.specification import Specification


class FutureNoise:
    """sigma = relative |y| + absolute in each cell, and the correlation within a row.

    An output keeps the noise of the fit, or else that of the problem, unless `outputs` gives it
    another. On a log scale, the noise is relative.
    """

    def __init__(
        self,
        spec: Specification,
        fit: Fit | None,
        template: Template,
        outputs: Mapping[str, Any] | None,
    ) -> None:
        cells, measured = spec.measurements, template.measured
        names = dict(zip(spec.outputs, cells.outputs, strict=True))
        labels = template.spec.measurements.outputs
        self._laws, kept, self._unknown = np.tile([0.0, 1.0], (*measured.shape, 1)), {}, list[str]()
        for column in np.flatnonzero(measured.any(axis=0)):
            label = labels[column]
            given = getattr((outputs or {}).get(labels[column]), "sigma", None)
            name = label if outputs is None else names.get(template.spec.outputs[column])
            if given is None and name is not None:
                kept[cells.outputs.index(name)] = column
            sigma = cells.declared[cells.outputs.index(name)] if name and given is None else given
            source = getattr(sigma, "sigma", sigma)
            if isinstance(source, str) and source in template.frame:
                own = _sigma_column(template.frame[source], measured[:, column])
                self._laws[:, column] = np.outer(
                    own, [1, 0] if isinstance(sigma, LogNoise) else [0, 1]
                )
            elif given is not None or name is None:
                self._laws[:, column] = given_law(given, label)
            else:
                self._laws[:, column] = (
                    fitted_law(fit, name, label) if fit else self._declared(spec, name)
                )
        known = (
            fit.noise_correlation.to_numpy() if fit else getattr(cells.noise, "correlation", None)
        )
        self.correlation = np.eye(len(labels))
        if known is not None:
            self.correlation[np.ix_(*[list(kept.values())] * 2)] = known[np.ix_(*[list(kept)] * 2)]
        self._whitening = np.zeros((*measured.shape, len(labels)))
        for row, seen in enumerate(measured):
            root = np.linalg.cholesky(self.correlation[np.ix_(seen, seen)])
            self._whitening[row][np.ix_(seen, seen)] = np.linalg.inv(root)
        self._measured, self._least = measured, np.zeros(len(labels))
        self._is_censored = bool(cells.censored.any())
        self._has_noisy_inputs = bool(spec.adjusted)

    def _declared(self, spec: Specification, name: str) -> tuple[float, float]:
        """Return the law of an output that no fit has estimated the noise of."""
        cells = spec.measurements
        column = cells.outputs.index(name)
        sigma, own = cells.declared[column], cells.columns == column
        size = sigma.sigma if isinstance(sigma, LogNoise) else sigma
        if isinstance(sigma, LinearNoise) or isinstance(size, float | int):
            return given_law(sigma, name)
        if own.any() and not np.isnan(cells.sigma[own]).all():
            size = float(np.nanmedian(Objective.of(spec).sigma[own]))
        else:
            size = 1.0
            self._unknown.append(name)
        return (size, 0.0) if isinstance(sigma, LogNoise) else (0.0, size)

    def notes(self) -> Iterator[str]:
        if self._unknown:
            yield (
                f"No sigma is known for {listing(self._unknown)}, so it was taken as 1. The "
                "standard errors are in units of it."
            )
        if self._is_censored:
            yield "The new measurements are taken to lie above their limits of detection."
        if self._has_noisy_inputs:
            yield "The template's inputs are taken as exact, though the problem's are noisy."

    def set_sizes(self, outputs: np.ndarray) -> None:
        """Take note of typical outputs, so that a relative error does not make a zero exact."""
        largest = np.abs(np.nan_to_num(outputs, posinf=0, neginf=0)).max(axis=1)
        typical = np.median(largest, axis=0)
        self._least = LEAST_NOISE * np.where(typical > 0, typical, 1.0)

    def weights(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return 1 / sigma for some designs' outputs, and its derivative in them."""
        relative, absolute = np.moveaxis(self._laws, 2, 0)
        outputs = np.where(self._measured, outputs, 0.0)
        sigma, least = relative * np.abs(outputs) + absolute, self._least * (absolute == 0)
        weights = 1 / np.maximum(sigma, least)
        return weights, -relative * np.sign(outputs) * weights**2 * (sigma > least)

    def whitened(self, cells: np.ndarray) -> np.ndarray:
        """Make independent the weighted cells of an array by design, row, output and whatever."""
        flat = np.where(self._measured[:, :, None], cells.reshape(*cells.shape[:3], -1), 0.0)
        return (self._whitening @ flat).reshape(cells.shape)


def _sigma_column(column: pd.Series, used: np.ndarray) -> np.ndarray:
    sigma = pd.to_numeric(column, errors="coerce").to_numpy(float)
    if not (sigma[used] > 0).all():
        raise DataError(f"The template's column {column.name!r} needs a sigma above 0 in each row.")
    return np.where(used, sigma, 1.0)
