"""Saying so when an input that is held in steps looks like a smooth signal, and that matters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_ident.errors import IdentError, listing
from pyomo_ident.estimation.covariance import Covariance
from pyomo_ident.estimation.estimator import Estimator
from pyomo_ident.estimation.local.point import Point
from pyomo_ident.problem.measurements import Measurements
from pyomo_ident.problem.specification import Specification

_LEAST_CHANGES = 4  # Fewer look like a step test whatever their sizes.
_CHANGING = 0.6  # A sampled signal changes in more than this share of its cells while it moves.
_ROUGH = 1.0  # Von Neumann's ratio is 2 for levels in random order, and near 0 for a smooth signal.
_ROUNDED = (
    0.05  # A signal whose steps are all under this share of its range may repeat by rounding.
)


def on_held_inputs(spec: Specification, point: Point, covariance: Covariance) -> Iterator[str]:
    """Simulate with such inputs interpolated, and compare the change with the noise."""
    cells = spec.measurements
    if cells.time is None:
        return
    names = [
        name
        for number, (name, address) in enumerate(zip(cells.inputs, spec.inputs, strict=True))
        if cells.how.get(name) == "hold"
        and address.varies_over(spec.model) is not None
        and any(map(_looks_smooth, _series(cells, number)))
    ]
    if not names:
        return
    objective, how = point.objective, {**cells.how, **dict.fromkeys(names, "linear")}
    key = f"interpolating {names}"
    other = spec.cache.setdefault(key, replace(spec, measurements=replace(cells, how=how)))
    try:
        predictions = Estimator(other).solve(objective, point.values).best
    except IdentError:
        return
    change = objective.whitened(predictions) - objective.whitened(point.state.best)
    with np.errstate(all="ignore"):
        distance = np.sqrt(np.sum(change**2 / covariance.variances))
    if distance > 1:
        yield (
            f"The input {listing(map(repr, names))} looks like a sampled smooth signal, but each "
            f"value is held until the next. Interpolating it moves the predictions by "
            f"{distance:.2g} times the noise in all, and the estimates by up to as many standard "
            "errors. Unless it does change in steps, declare it as Input(component, how='linear')."
        )


def _series(cells: Measurements, number: int) -> Iterator[np.ndarray]:
    """Yield each experiment's values of an input, one for each time, in order."""
    values = cells.input_values[:, number]
    given = np.flatnonzero(np.isfinite(values + cells.times))
    given = given[np.argsort(cells.experiment_of_row[given], kind="stable")]
    for rows in np.split(given, np.flatnonzero(np.diff(cells.experiment_of_row[given])) + 1):
        yield values[rows[np.unique(cells.times[rows], return_index=True)[1]]]


def _looks_smooth(values: np.ndarray) -> bool:
    changes = np.flatnonzero(np.diff(values))
    if len(changes) < _LEAST_CHANGES:
        return False
    moving = values[changes[0] : changes[-1] + 2]
    steps = np.diff(moving)
    # A ramp between two plateaus changes in runs, and a staircase in single cells.
    in_runs = np.isin(changes, [changes - 1, changes + 1]).mean() > _CHANGING
    is_fine = np.abs(steps).max() < _ROUNDED * np.ptp(moving)
    return bool(is_fine or (in_runs and np.mean(steps**2) < _ROUGH * moving.var()))
