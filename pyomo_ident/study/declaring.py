"""From the sections of a study file to a `Problem`."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from pyomo_ident.problem.declarations import Mesh, Output, Parameter
from pyomo_ident.problem.problem import Problem
from pyomo_ident.problem.tables import DataFile
from pyomo_ident.study.model_file import build_model
from pyomo_ident.study.sections import Section

PROBLEM_KEYS = (
    *("model", "model_options", "data", "inputs", "outputs", "parameters"),
    *("mesh", "solver_options"),
)


def problem_of(study: Section) -> Problem:
    """Check every section first, and only then run the model file."""
    study.require("data", dict, '[data] file = "data.csv"')
    study.require("outputs", dict, '[outputs] A = { model = "ca", sigma = 0.02 }')
    study.require("parameters", dict, "[parameters] k1 = { start = 1.0 }")
    data, inputs, mesh = (study.child(key) for key in ("data", "inputs", "mesh"))
    with mesh.blamed():
        arguments: dict[str, Any] = {"mesh": Mesh(**mesh.keywords(Mesh))}
    arguments |= {
        "data": _data_file(data),
        "time": data.get("time", str),
        "experiment": data.get("experiment", str),
        "inputs": {column: inputs.get(column, str) for column in inputs.entries},
        "outputs": dict(_outputs(study.child("outputs"))),
        "parameters": list(_parameters(study.child("parameters"))),
        "solver_options": study.child("solver_options").entries,
    }
    with study.blamed():
        return Problem(build_model(study), **arguments)


def _data_file(data: Section) -> DataFile:
    names = [field.name for field in fields(DataFile) if field.name != "path"]
    data.allow(["file", "time", "experiment", *names])
    files = data.require("file", object, 'file = "data.csv"')

    def located(name: Any) -> Any:
        if not isinstance(name, str):
            raise data.error(f"file must be a path in quotes, or several, not {name!r}.")
        return data.file.parent / name

    if isinstance(files, dict):
        source: Any = {label: located(name) for label, name in files.items()}
    else:
        source = list(map(located, files)) if isinstance(files, list) else located(files)
    with data.blamed():
        return DataFile(source, **{key: data.entries[key] for key in names if key in data.entries})


def _outputs(outputs: Section) -> Iterator[tuple[str, Output]]:
    for column, entry in outputs.entries.items():
        if isinstance(entry, str):
            yield column, Output(entry)
            continue
        section = outputs.child(column).allow(["model", "sigma"])
        with section.blamed():
            component = section.require("model", str, 'model = "ca"')
            yield column, Output(component, section.entries.get("sigma"))


def _parameters(parameters: Section, prefix: str = "") -> Iterator[Parameter]:
    for name, entry in parameters.entries.items():
        if isinstance(entry, int | float):
            with parameters.blamed():
                yield Parameter(prefix + name, start=entry)
            continue
        section = parameters.child(name)
        if entry and all(isinstance(each, dict) for each in entry.values()):
            yield from _parameters(section, f"{prefix}{name}.")  # TOML nests a dotted name.
            continue
        with section.blamed():
            yield Parameter(prefix + name, **section.keywords(Parameter, hidden=["component"]))
