"""Taking a fit up again from results.json, which holds numbers and text and nothing that runs."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident.errors import OptionError, SolveError, StudyError, listing
from pyomo_ident.estimation.caveats import place_of
from pyomo_ident.estimation.estimator import Effort, Estimator, Minimum
from pyomo_ident.estimation.fit import Fit, fit_from
from pyomo_ident.estimation.noise.reweighting import weighted_point
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.problem.problem import Problem, specification
from pyomo_ident.problem.specification import Specification
from pyomo_ident.reporting.encoding import decoded_table
from pyomo_ident.reporting.record import read_record
from pyomo_ident.reporting.tables import measurement_table

_SAME_MODEL = 0.05  # Of the noise. Two releases' meshes differ by far less.
_SAME_MINIMUM = 0.25  # A fall of the objective by this many variances is half a standard error.
_EXACT = 1e-6  # Under this objective, standard errors may be those of round-off.
_KEPT_WARNINGS = ("The fit is held back", "No values were found that satisfy")


class _MismatchError(Exception):
    """The stored fit is not one of this problem. The message says where they differ."""


def load_fit(path: str | os.PathLike[str], problem: Problem) -> Fit:
    """Return the fit that a results.json holds, of this release or of an earlier one.

    The model is solved once at the stored values, and the statistics are computed anew. Every
    analysis then takes the fit. The record of a search or a selection stays in the file.

    Parameters
    ----------
    path
        The file, or its folder.
    problem
        The problem that was fitted, such as ``load_study(...).problem``. Its starts may differ.

    Raises
    ------
    StudyError
        If the file is damaged, or the parameters, the data, the predictions, the noise or the
        minimum are not those of this problem.
    """
    spec, record = specification(problem), read_record(path)
    try:
        stored = _Stored(record)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise StudyError(
            f"{path} is damaged ({type(error).__name__}: {error}). Run the study again."
        ) from None
    try:
        return stored.fit_of(problem, spec)
    except _MismatchError as error:
        raise StudyError(
            f"{path} holds the fit of another problem: {error}. Give the problem that was fitted, "
            "or estimate again."
        ) from None


class _Stored:
    """What a record says of its fit."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        entries, fit = record["parameters"], record["fit"]
        self.values = {name: float(each["value"]) for name, each in entries.items()}
        self.estimated = [name for name, each in entries.items() if each["estimated"]]
        self.errors = pd.Series({n: entries[n]["std_error"] for n in self.estimated}, dtype=float)
        table = decoded_table(record["tables"]["measurements"])
        self.outputs, self.digest = table["output"].tolist(), str(record["data"]["sha256"])
        self.numbers = table[["x", "measured", "predicted", "misfit"]].astype(float)
        self.mesh_error = float(fit["mesh_error"] or 0.0)
        self.outcome = bool(record["converged"]), str(fit["solver"]), int(fit["iterations"])
        self.notes = tuple(each for each in record["warnings"] if each.startswith(_KEPT_WARNINGS))

    def fit_of(self, problem: Problem, spec: Specification) -> Fit:
        space = spec.parameters
        if others := self.values.keys() ^ set(space.names):
            raise _MismatchError(f"only one of the two has the parameter {listing(sorted(others))}")
        self._require_same_measurements(spec)
        estimator = Estimator(spec)
        try:
            values = space.vector(self.values)
            space.require_within_bounds(values)
            point = weighted_point(
                estimator, Objective.of(spec), values, space.positions(self.estimated)
            )
        except OptionError:
            raise _MismatchError("a stored value lies outside its bounds") from None
        except SolveError:
            raise _MismatchError("this model has no solution at the stored values") from None
        fit = fit_from(problem, estimator, Minimum(point, *self.outcome, self.notes))
        self._require_same_model(fit)
        if fit.converged and fit.estimated and not self.notes:
            _require_minimum(fit)
        return replace(fit, warnings=[*fit.warnings, *self._remarks(fit)])

    def _require_same_measurements(self, spec: Specification) -> None:
        cells = spec.measurements
        if len(cells.rows) != len(self.outputs):
            raise _MismatchError(
                f"its data have {len(self.outputs)} measurements, not {len(cells.rows)}"
            )
        same = np.isclose(cells.observed, self.numbers["measured"], rtol=1e-12, atol=0)
        same &= np.array([str(name) for name in cells.outputs])[cells.columns] == self.outputs
        if cells.time is not None:
            same &= np.isclose(cells.times[cells.rows], self.numbers["x"], rtol=1e-12, atol=0)
        if not same.all():
            raise _MismatchError(
                f"the data differ, first in {place_of(cells.index, int(same.argmin()))}"
            )

    def _require_same_model(self, fit: Fit) -> None:
        """Compare the predictions and the standardised residuals, which no renaming changes."""
        point, own = fit._minimum.point, measurement_table(fit, total=False)
        noise = fit._estimator.noise(point.objective, point.state.best)
        gaps = np.abs(own["predicted"] - self.numbers["predicted"]).to_numpy()
        excess = gaps / noise - 10 * np.nansum([self.mesh_error, fit.mesh_error])
        if excess.max() > _SAME_MODEL:
            at = int(excess.argmax())
            raise _MismatchError(
                f"{place_of(fit.residuals.index, at)} was predicted as "
                f"{self.numbers['predicted'][at]:.6g} and is now {own['predicted'][at]:.6g}, so "
                "the model or the data's inputs differ, or an earlier release solved it wrongly"
            )
        with np.errstate(all="ignore"):
            # An estimated sigma follows the residuals, and so the mesh's error if they are tiny.
            slack = 0.02 + 5 * np.nanmax(gaps / fit.sigma.to_numpy(), initial=0.0)
            changes = np.abs(own["misfit"] - self.numbers["misfit"]) / (1 + own["misfit"].abs())
        if changes.max() > slack:
            place = place_of(fit.residuals.index, int(changes.idxmax()))
            raise _MismatchError(f"the sigma of {place} differs")

    def _remarks(self, fit: Fit) -> Iterator[str]:
        if fit._estimator.measurements.table.digest != self.digest:
            yield (
                "The stored fit had the same measurements and predictions, but its table was not "
                "the same to the last digit."
            )
        ratios = fit.std_errors / self.errors
        if (
            len(changed := ratios.index[(ratios - 1).abs() > _SAME_MODEL])
            and fit.objective > _EXACT
        ):
            yield (
                f"The standard error of {listing(changed)} is not the stored one. A prior may "
                "differ, or an earlier release computed it otherwise."
            )


def _require_minimum(fit: Fit) -> None:
    """Refuse values from which the problem's priors, bounds or loss lead elsewhere."""
    point, estimator = fit._minimum.point, fit._estimator
    noise = estimator.noise(point.objective, point.state.best) * point.objective.slopes(
        point.state.best
    )
    least = np.mean((noise / point.objective.sigma) ** 2) if point.objective.unweighted.all() else 0
    allowed = (
        _SAME_MINIMUM * max(np.nan_to_num(fit._covariance.unit), least) + 10 * point.resolution
    )
    effort = Effort("warm", gain=1e-3, recover=False)
    try:
        lower = estimator.minimise(point.objective, point.values, point.free, point.state, effort)
    except SolveError:
        return
    if point.total - lower.total > allowed:
        raise _MismatchError(
            "its values are no minimum of this one, so the priors, the bounds or the loss differ, "
            "or an earlier release stopped short"
        )
