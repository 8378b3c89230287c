"""results.json: everything that the report shows, and what it takes to repeat the run."""

import json
import os
import platform
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ident._version import __version__
from pyomo_ident.errors import IdentError, StudyError
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.experiment_design.result import Design
from pyomo_ident.identifiability import rank
from pyomo_ident.identifiability.of_model import sensitivity_at
from pyomo_ident.predictions.candidates import Candidates
from pyomo_ident.predictions.hidden import hidden_shares
from pyomo_ident.procedures.identification import Identification
from pyomo_ident.profiles.likelihood import Profiles
from pyomo_ident.profiles.regions import Region
from pyomo_ident.reconciliation.result import Reconciliation
from pyomo_ident.reporting import meters, tables, verdict
from pyomo_ident.reporting.encoding import encoded
from pyomo_ident.reporting.experiments import event_table, input_table
from pyomo_ident.result import Result

FORMAT = 1
_PACKAGES = ("pyomo", "casadi", "cyipopt", "cyipopt-wheels", "numpy", "scipy", "pandas")


def record_of(
    fit: Fit,
    identification: Identification | None,
    analyses: Mapping[str, Result],
    *,
    title: str,
    options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    failures: Mapping[str, str] | None = None,
    notes: tuple[str, ...] = (),
) -> dict[str, Any]:
    """Return the content of results.json. docs/study.md describes it."""
    cells = fit._estimator.measurements
    candidates = next((a for a in analyses.values() if isinstance(a, Candidates)), None)
    profiles = [each for each in analyses.values() if isinstance(each, Profiles)]
    warnings = (identification or fit).warnings
    reconciled = [each for each in analyses.values() if isinstance(each, Reconciliation)]
    try:
        shares = len(fit.values) and (getattr(identification, "hidden", None) or hidden_shares(fit))
        hidden = list(verdict.on_hidden(shares)) if shares else []
    except IdentError as error:
        hidden = [f"What the fixed parameters hide could not be found. {error}"]
    return encoded(
        {
            "format": FORMAT,
            "title": title,
            "converged": fit.converged,
            "objective": fit.objective,
            "parameters": dict(_parameters(fit, identification, verdict.open_profiles(profiles))),
            "verdict": {
                "estimated": [
                    *verdict.on_estimates(fit, identification, profiles),
                    *([identification._account] if identification else []),
                ],
                "hidden": hidden,
                "next": [
                    *verdict.on_designs(analyses),
                    *(verdict.on_next(fit, candidates) if len(fit.values) else []),
                ],
                "meters": [text for each in reconciled[:1] for text in meters.on_meters(each)],
            },
            "warnings": [*warnings, *notes],
            "failures": failures or {},
            "fit": {
                name: getattr(fit, name)
                for name in ("degrees_of_freedom", "mesh_error", "solver", "iterations", "route")
            },
            "identification": identification
            and {
                name: getattr(identification, name)
                for name in ("procedure", "subset", "proven", "complete", "size_rule", "removable")
            },
            "data": {
                "sha256": cells.table.digest,
                "measurements": len(cells.rows),
                "experiments": len(cells.experiments),
                "x": tables.abscissa(fit)[0],
            },
            "units": tables.units(fit),
            "options": options or {},
            "seed": seed,
            "versions": dict(_versions()),
            "tables": _tables(fit, identification),
            "analyses": {name: _analysis(result) for name, result in analyses.items()},
        }
    )


def _parameters(
    fit: Fit, identification: Identification | None, remarks: dict[str, str]
) -> Iterator[tuple[str, Any]]:
    reasons = identification.reasons if identification else {}
    for name, row in tables.parameter_table(fit).to_dict("index").items():
        # Other programs read these, so each is a number or null. `status` says why it is null.
        entry = {
            k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()
        }
        fixed = row["status"] == "fixed"
        reason = reasons.get(name, "It was left out of the subset." if fixed else None)
        yield name, entry | {"estimated": not fixed, "reason": reason, "profile": remarks.get(name)}


def _tables(fit: Fit, identification: Identification | None) -> dict[str, pd.DataFrame]:
    measurements, point = tables.measurement_table(fit), fit._minimum.point
    shown = tables.shown_experiments(measurements)
    stored = {"measurements": measurements, "curves": tables.curve_table(fit, measurements, shown)}
    if not len(fit.values):
        return stored
    found = sensitivity_at(fit._estimator, point.objective, point.state)
    ranking = rank(found)
    names = sorted(ranking.order, key=lambda name: name not in fit.estimated)[: tables.MOST_LINES]
    stored |= {
        "sensitivities": tables.sensitivity_table(found, tables.abscissa(fit)[1], names, shown[0]),
        "ranking": tables.ranking_table(ranking, fit.estimated),
        "covariance": fit.covariance,
        "correlation": fit.correlation,
    }
    done = {"inputs": input_table(fit, shown), "events": event_table(fit)}
    stored |= done if any(map(len, done.values())) else {}
    if identification is not None:
        stored |= {"sizes": tables.size_table(identification), "steps": identification.steps}
    return stored


def _analysis(result: Result) -> dict[str, Any]:
    stored = {"type": type(result).__name__, "summary": list(result._sections()), "values": result}
    if isinstance(result, Profiles):
        stored["figure"] = tables.profile_table(result)
    elif isinstance(result, Region):
        stored["figure"] = tables.region_table(result)
    elif isinstance(result, Reconciliation):
        stored["figure"] = meters.adjustment_table(result)
    elif isinstance(result, Design):
        stored["figure"] = result._profiles
    return stored


def _versions() -> Iterator[tuple[str, str]]:
    yield "pyomo_ident", __version__
    yield "python", platform.python_version()
    for package in _PACKAGES:
        try:
            yield package, metadata.version(package)
        except metadata.PackageNotFoundError:
            continue


def read_record(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read results.json, given as the file or its folder."""
    file = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
    try:
        record = json.loads(file.read_bytes())
    except OSError as error:
        raise StudyError(f"{file} cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise StudyError(f"{file} is not valid JSON ({error}). Run the study again.") from None
    version = record.get("format") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise StudyError(f"{file} is not a results.json of pyomo_ident: it has no format number.")
    if version > FORMAT:
        raise StudyError(
            f"{file} has format {version}, and this release reads up to {FORMAT}. Upgrade "
            "pyomo_ident."
        )
    return record
