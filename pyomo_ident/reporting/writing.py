"""Writing a report's files, so that nothing is ever left half written."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_ident.errors import OptionError, StudyError
from pyomo_ident.estimation.fit import Fit, fit_of
from pyomo_ident.files import write_atomically
from pyomo_ident.problem.problem import specification
from pyomo_ident.procedures.identification import Identification
from pyomo_ident.reconciliation.reconcile import reconcile
from pyomo_ident.reconciliation.result import Reconciliation
from pyomo_ident.reporting.encoding import decoded_parameters, decoded_table
from pyomo_ident.reporting.page import page_of
from pyomo_ident.reporting.record import read_record, record_of
from pyomo_ident.result import Result

FILES = ("results.json", "report.html", "estimates.csv", "residuals.csv")


def write_report(
    result: Fit | Identification | Reconciliation,
    folder: str | os.PathLike[str],
    analyses: Iterable[Result] = (),
    *,
    title: str = "Parameter estimation",
) -> Path:
    """Write report.html, results.json and two CSV tables into a folder. Returns the page's path.

    Parameters
    ----------
    analyses
        Further results to include, such as those of `profile` and `bootstrap`. A fit with noisy
        inputs is reconciled, unless one of these is its reconciliation.
    """
    named: dict[str, Result] = {}
    for analysis in [analyses] if isinstance(analyses, Result) else analyses:
        if not isinstance(analysis, Result):
            raise OptionError(
                f"analyses must be results of pyomo_ident, not {type(analysis).__name__}."
            )
        name = type(analysis).__name__
        named[name if name not in named else f"{name} {len(named) + 1}"] = analysis
    if not any(isinstance(each, Reconciliation) for each in named.values()):
        if isinstance(result, Reconciliation):
            named["Reconciliation"] = result
        elif specification(fit_of(result).problem).adjusted:
            named["Reconciliation"] = reconcile(fit_of(result))
    identification = result if isinstance(result, Identification) else None
    return write_record(record_of(fit_of(result), identification, named, title=title), Path(folder))


def write_record(record: Mapping[str, Any], folder: Path) -> Path:
    """Write every file of a record. Those of an earlier run give way only to a sound run."""
    parameters = decoded_parameters(record["parameters"])
    measurements = decoded_table(record["tables"]["measurements"])
    contents = [
        json.dumps(record, allow_nan=False, ensure_ascii=False) + "\n",
        page_of(record),
        _as_csv(parameters),
        _as_csv(measurements.rename(columns={"x": record["data"]["x"]})),
    ]
    require_writable(folder)
    try:
        if not is_sound(record):
            _set_aside(folder)
        write_atomically({folder / name: text for name, text in zip(FILES, contents, strict=True)})
    except OSError as error:
        raise StudyError(f"The results cannot be written to {folder}: {error}.") from None
    return folder / "report.html"


def rebuild_report(results: Path, page: Path | None = None) -> Path:
    """Write the page again from results.json, by default beside it."""
    record = read_record(results)
    try:
        text = page_of(record)
    except Exception as error:  # Whatever a damaged file may lack.
        raise StudyError(
            f"{results} is damaged ({type(error).__name__}: {error}). Run the study again."
        ) from error
    page = page or (results if results.is_dir() else results.parent)
    page = page if page.suffix.lower() in (".html", ".htm") else page / "report.html"
    require_writable(page.parent)
    try:
        write_atomically({page: text})
    except OSError as error:
        raise StudyError(f"{page} cannot be written: {error.strerror}.") from None
    return page


def is_sound(record: Mapping[str, Any]) -> bool:
    """Whether the fit converged, and everything that was asked for was finished."""
    complete = (record["identification"] or {}).get("complete", True)
    return bool(record["converged"] and complete and not record["failures"])


def require_writable(folder: Path, create: bool = True) -> None:
    """Raise `StudyError` unless files can be written in the folder."""
    try:
        if create:
            folder.mkdir(parents=True, exist_ok=True)
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise StudyError(
            f"Results cannot be written to the folder {folder}: {error.strerror}."
        ) from None


def _set_aside(folder: Path) -> None:
    """Copy a sound earlier run to the subfolder `previous`."""
    try:
        if not is_sound(read_record(folder)):
            return
    except (StudyError, KeyError):
        if not (folder / FILES[0]).exists():
            return
    (folder / "previous").mkdir(exist_ok=True)
    for name in FILES:
        if (folder / name).is_file():
            shutil.copy2(folder / name, folder / "previous" / name)


def _as_csv(table: pd.DataFrame) -> str:
    """Return CSV in which a spreadsheet takes no text for a formula, and knows the encoding."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    return "\ufeff" + table.map(inert).rename(columns=inert).to_csv(
        index=False, lineterminator="\n"
    )
