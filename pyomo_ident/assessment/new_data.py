"""A fit's model, values and noise, set against measurements that it has not seen."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.errors import DataError
from pyomo_ident.estimation.estimator import Estimator
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.estimation.local.point import Point
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.problem.cells import read_measurements
from pyomo_ident.problem.declarations import Output
from pyomo_ident.problem.error_model import with_noise
from pyomo_ident.problem.measurements import Measurements
from pyomo_ident.problem.problem import specification


def with_new_data(fit: Fit, data: Any) -> tuple[Measurements, Point, np.ndarray]:
    """Return the new cells, the model solved for them, and the variance of each residual."""
    spec, old = specification(fit.problem), fit._minimum.point
    cells = _read(fit, data)
    numbers = [spec.measurements.outputs.index(name) for name in cells.outputs]
    spec = replace(
        spec,
        measurements=cells,
        outputs=tuple(spec.outputs[number] for number in numbers),
        parameters=replace(spec.parameters, slots=spec._slots_of(cells)),
    )
    estimator, objective = Estimator(spec), Objective.of(spec)
    state = estimator.solve(objective, old.values)
    if objective.weighting is not None:
        table = fit.noise[["relative", "absolute"]]
        laws = {new: tuple(table.loc[cells.outputs[new]]) for new in objective.weighting.laws}
        weighting = replace(objective.weighting, laws=laws)
        sigma = weighting.sigma(objective.sigma, objective.observed, state.best)
        objective = replace(objective, sigma=sigma, whitening=weighting.whitening(sigma))
    variances = pd.Series(fit._covariance.variances).groupby(fit._estimator.measurements.columns)
    of_cells = variances.mean()[np.array(numbers)[cells.columns]].to_numpy()
    # Censored data give a sigma to outputs that had none, which is then the unit of residuals.
    unweighted = np.unique(fit._estimator.measurements.columns[old.objective.unweighted])
    rescaled = np.isin(np.array(numbers)[cells.columns], unweighted) & ~objective.unweighted
    of_cells = np.where(rescaled, 1.0, of_cells)
    return cells, estimator.point(objective, old.free, state), of_cells


def _read(fit: Fit, data: Any) -> Measurements:
    """Read the outputs that both tables measure, each with the noise that the fit gave it."""
    own, noise = fit._estimator.measurements, fit.noise
    names, (experiment, groups) = list(noise.index), specification(fit.problem).label_columns(data)
    if isinstance(data, pd.DataFrame):
        names = [name for name in names if name in data] or names
    names = [name for name in names if name not in own.noisy]
    outputs = {}
    for name in names:
        sigma = own.declared[own.outputs.index(name)]
        pooled = getattr(sigma, "pooled", False)  # The new data need no replicates of their own.
        outputs[name] = Output(name, noise["absolute"][name] if pooled else sigma)
    cells = read_measurements(
        data, outputs, own.how, own.time, experiment, groups, own.noisy, own.table.model_units
    )
    cells = replace(cells, steady_start=own.steady_start)
    if not len(cells.rows):
        raise DataError("The new data hold no measurement to compare with.")
    return with_noise(
        cells, fit.noise_correlation.loc[[*cells.outputs], [*cells.outputs]], None, apart=False
    )
