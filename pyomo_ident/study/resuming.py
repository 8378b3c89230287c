"""Adding analyses to the stored results of a study, without estimating again."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pyomo_ident.errors import require_choice
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.parallel import resolve_seed
from pyomo_ident.reporting.loading import load_fit
from pyomo_ident.reporting.record import read_record, record_of
from pyomo_ident.reporting.writing import require_writable, write_record
from pyomo_ident.result import Result
from pyomo_ident.study.analyses import ANALYSES, Request
from pyomo_ident.study.sections import Section
from pyomo_ident.study.study import Study


def add_analyses(
    study: Study, names: Sequence[str], results: Path, out: Path | None = None, **settings: Any
) -> tuple[dict[str, Result], Path]:
    """Run analyses on a stored fit, and return them and the page that now shows them too.

    Each takes its options from the study's table of its name. `settings` are `seed`, `workers`,
    `executor` and `progress`. Nothing is written unless all of them succeed.
    """
    for name in names:
        require_choice("analysis", name, ANALYSES)
    wanted = [
        request
        for name in dict.fromkeys(names)
        for request in [each for each in study._requests if each.function is ANALYSES[name]]
        or [Request(name, ANALYSES[name], Section({}, study.path, name))]
    ]
    stored, fit = read_record(results), load_fit(results, study.problem)
    folder = out or (results if results.is_dir() else results.parent)
    require_writable(folder, create=False)
    entries = study._file.entries
    if settings.get("seed") is None:
        settings["seed"] = entries.get("seed", stored.get("seed"))
    if settings.get("workers") is None:
        settings["workers"] = 1 if settings.get("executor") else entries.get("workers", 1)
    settings["seed"] = resolve_seed(settings["seed"])
    analyses = {request.name: request(study.problem, fit, settings) for request in wanted}
    return analyses, write_record(_merged(stored, fit, analyses), folder)


def _merged(stored: dict[str, Any], fit: Fit, analyses: Mapping[str, Result]) -> dict[str, Any]:
    """Return the stored record with these analyses, and with what they add to its verdict."""
    fresh = record_of(fit, None, analyses, title=stored["title"])
    kinds = {each["type"] for each in fresh["analyses"].values()}
    verdict = dict(stored["verdict"])
    for kind, part in (("Candidates", "next"), ("Reconciliation", "meters")):
        if kind in kinds:
            verdict[part] = fresh["verdict"][part]
    parameters, warnings = stored["parameters"], stored["warnings"]
    if "Profiles" in kinds:
        opened = {n: e["profile"] for n, e in fresh["parameters"].items() if e["profile"]}
        if any(parameters[name].get("profile") != remark for name, remark in opened.items()):
            account = stored["verdict"]["estimated"][-1:] * bool(stored["identification"])
            verdict["estimated"] = [*fresh["verdict"]["estimated"], *account]
        parameters = {
            name: each | {"profile": opened.get(name, each.get("profile"))}
            for name, each in parameters.items()
        }
        warnings = [each for each in warnings if "add [profile]" not in each]
    return stored | {
        "parameters": parameters,
        "verdict": verdict,
        "warnings": warnings,
        "failures": {name: why for name, why in stored["failures"].items() if name not in analyses},
        "analyses": stored["analyses"] | fresh["analyses"],
    }
