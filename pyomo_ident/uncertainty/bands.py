"""Confidence bands for any quantity of the model, as fitted and with no parameter fixed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.errors import DataError, listing, require_choice
from pyomo_ident.estimation.estimator import Effort
from pyomo_ident.estimation.fit import Fit, fit_from
from pyomo_ident.estimation.reweighting import minimise_reweighted
from pyomo_ident.parallel import run_tasks, worker_count
from pyomo_ident.result import Result, Section
from pyomo_ident.transcription.transcribe import transcribe
from pyomo_ident.uncertainty import walk
from pyomo_ident.uncertainty.hidden import on_shares, share_of, share_table
from pyomo_ident.uncertainty.linear import Information, Predictions, moving, require_fit
from pyomo_ident.uncertainty.prediction_track import PredictionTrack
from pyomo_ident.uncertainty.refitting import Refitter, on_fit, require_noise, rise_of

_MOST_SHOWN = 20
_MESH_ERROR = 1e-5  # Of an output's size, while its profile is followed.


@dataclass(frozen=True, eq=False, repr=False)
class PredictionBands(Result):
    """Confidence bands of the model's predictions. They do not include a new measurement's noise.

    Attributes
    ----------
    table
        By experiment, time (or row) and output: the `value`; its band as fitted, `lower` and
        `upper`; the band with every parameter free, `free_lower` and `free_upper`; whether the data
        have `determined` it at all; and the `hidden_share`, 1 - (width) / (free width).
    by_output
        As `HiddenShares.table`: each output's share, with the widths summed over the rows.
    hidden_share
        1 - prod(1 - share) over the outputs: Alberton's neglected volume.
    predictions
        The values again, in a table shaped like the data, with the times and inputs.
    """

    method: str
    level: float
    simultaneous: bool
    table: pd.DataFrame
    by_output: pd.DataFrame
    hidden_share: float
    predictions: pd.DataFrame
    warnings: list[str]

    def _sections(self) -> Iterator[Section]:
        table, kind = self.table, "simultaneous " * self.simultaneous + self.method
        yield (
            f"{100 * self.level:g}% {kind} bands: the data determine "
            f"{table['determined'].sum()} of {len(table)} predictions."
        )
        yield table if len(table) <= _MOST_SHOWN else self.by_output
        yield from self.warnings


def prediction_bands(
    fit: Fit,
    data: Any = None,
    *,
    outputs: Mapping[str, Any] | None = None,
    method: str = "linear",
    level: float = 0.95,
    simultaneous: bool = False,
    workers: int = 1,
    executor: Any = None,
    progress: bool | None = None,
) -> PredictionBands:
    """Return how far each prediction can move while the model still fits the data.

    Parameters
    ----------
    data
        Conditions that need not have been run: a table of experiments, times and inputs. By
        default the problem's own.
    outputs
        Any quantities of the model by label, measured or not. By default the problem's outputs.
    method
        "linear": y +- t sqrt(g' C g), for the gradient g and the covariance C. "profile": the
        least and the greatest y over the likelihood region, within the bounds, by optimisation.
    simultaneous
        Make the bands hold for all predictions at once. The cut-off is then that of the joint
        region, with as many degrees of freedom as there are determined parameters.
    workers, executor, progress
        Where the profiles are walked, and whether a bar is shown.
    """
    require_fit(fit)
    require_choice("method", method, ("linear", "profile"))
    require_choice("value of simultaneous", simultaneous, (True, False))
    require_noise(fit, "a band")
    worker_count(workers, executor)
    rise_of(fit, level)
    predictions, information = Predictions.of(fit, data, outputs), Information(fit)
    cells, values = predictions.spec.measurements, predictions.state.best
    everything, notes = np.arange(len(fit._minimum.values)), [*on_fit(fit)]
    if method == "linear":
        narrow, wide = (
            _linear(fit, information, predictions, free, level, simultaneous)
            for free in (moving(fit), everything)
        )
    else:
        how = {"workers": workers, "executor": executor, "progress": progress}
        narrow = wide = _profiled(fit, predictions, level, simultaneous, how, notes)
        if len(fit.estimated) < len(everything):
            full = _with_all_free(fit, level, notes)
            wide = _profiled(
                full, Predictions.of(full, data, outputs), level, simultaneous, how, notes
            )

    widths = [np.diff(band)[:, 0] for band in (narrow, wide)]
    unbounded = np.isinf(information.deviations(predictions, everything)) | np.isinf(widths[1])
    table = pd.DataFrame(
        np.column_stack([values, narrow, wide]),
        cells.index,
        ["value", "lower", "upper", "free_lower", "free_upper"],
    ).assign(determined=~unbounded, hidden_share=share_of(*widths))
    by_output = share_table(fit, predictions, widths[0], widths[1], information)
    return PredictionBands(
        method=method,
        level=level,
        simultaneous=bool(simultaneous),
        table=table,
        by_output=by_output,
        hidden_share=float(1 - np.prod(1 - by_output["share"])),
        predictions=cells.as_table(values),
        warnings=[
            *dict.fromkeys(notes),
            *on_shares(by_output, "the free bands"),
            *predictions.notes,
        ],
    )


def _linear(
    fit: Fit,
    information: Information,
    predictions: Predictions,
    free: np.ndarray,
    level: float,
    simultaneous: bool,
) -> np.ndarray:
    """Return the two ends of each linear band, with some parameters free and the fit's noise."""
    rise = rise_of(fit, level, max(information.rank(free), 1) if simultaneous else 1)
    half = np.sqrt(rise) * information.within_bounds(predictions, free, rise)
    return predictions.state.best[:, None] + half[:, None] * [-1, 1]


def _with_all_free(fit: Fit, level: float, notes: list[str]) -> Fit:
    """Estimate every parameter, starting from the fit."""
    estimator, point = fit._estimator, fit._minimum.point
    arguments = point.objective, point.values, np.arange(len(point.values)), point.state
    full = fit_from(
        fit.problem, estimator, minimise_reweighted(estimator, *arguments, Effort("warm"))
    )
    if not full._covariance.variance_freedom > 0:
        raise DataError(
            "With every parameter free, no degree of freedom is left to estimate the noise. Give "
            "sigma, or use method='linear'."
        )
    if not full.converged:
        notes.append("The fit with every parameter free did not converge: its bands may be wrong.")
    freed = full._covariance.rank - fit._covariance.rank
    if freed > 0 and fit.objective - full.objective > rise_of(full, level, freed):
        notes.append(
            "The data contradict the values of the fixed parameters: freeing them lowers the "
            f"objective from {fit.objective:.6g} to {full.objective:.6g}. The two bands have "
            "different centres."
        )
    return full


def _profiled(
    fit: Fit,
    predictions: Predictions,
    level: float,
    simultaneous: bool,
    how: dict[str, Any],
    notes: list[str],
) -> np.ndarray:
    """Return the two ends of each profile band, over the parameters that a fit estimated."""
    free, values, information = fit._minimum.point.free, predictions.state.best, Information(fit)
    band = np.column_stack([values, values])
    if not len(free):
        return band
    rise = rise_of(fit, level, max(information.rank(free), 1) if simultaneous else 1)
    cells = predictions.spec.measurements
    sizes = cells.magnitudes(np.nan_to_num(values, posinf=0.0, neginf=0.0))
    halves = np.sqrt(rise) * information.deviations(predictions, free)
    steps = np.where(halves > 0, np.minimum(halves, 0.3 * sizes), 1e-6 * sizes)
    sizes = np.maximum(sizes, np.where(np.isfinite(halves), halves, 0.0))
    tolerance = _MESH_ERROR * cells.magnitudes(np.nan_to_num(values))
    route = transcribe(predictions.spec)
    track = PredictionTrack(Refitter.of(fit), route, predictions.state, tolerance, rise)
    known = np.flatnonzero(np.isfinite(values))
    items = [(cell, way * steps[cell], sizes[cell]) for cell in known for way in (-1, 1)]
    outcomes = run_tasks(_end, track, items, label="Profiling predictions", **how)
    ends = [outcome.value or (np.nan, walk.FAILED, np.inf) for outcome in outcomes]
    band[known] = np.reshape([end for end, _, _ in ends], (-1, 2))
    notes += _on_ends([cells.outputs[cells.columns[cell]] for cell, _, _ in items], ends)
    if min((least for _, _, least in ends), default=np.inf) < fit._minimum.total - 0.01 * rise:
        notes.append("A profile passed a better optimum than the fit's. Estimate with search=.")
    return band


def _end(track: PredictionTrack, item: tuple[int, float, float]) -> tuple[float, str, float]:
    """Return one end of a band, the reason for it, and the least objective on the way."""
    cell, step, size = item
    side = replace(track, cell=cell, size=size).side(step)
    end = {walk.OPEN: np.sign(step) * np.inf, walk.FAILED: np.nan}.get(side.reason, side.end)
    return end, side.reason, min((node.total for node in side.nodes), default=np.inf)


def _on_ends(labels: list[str], ends: list[tuple[float, str, float]]) -> Iterator[str]:
    for reason, text in [
        (walk.NO_SOLUTION, "end where the model has no solution, and may be too narrow"),
        (walk.FAILED, "could not be followed to their end, which is given as NaN"),
    ]:
        own = [label for label, end in zip(labels, ends, strict=True) if end[1] == reason]
        if own:
            yield f"Some bands of {listing(dict.fromkeys(own))} {text}."
