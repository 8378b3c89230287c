"""Experiments written for parmest or Pyomo.DoE, as one specification.

Each experiment keeps its own model. Their labelled outputs are gathered into an ordinary table, so
that everything after transcription treats them like any other data.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo.core import Block, ComponentUID, Reference
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import ContinuousSet
from pyomo.util.slices import slice_component_along_sets

from pyomo_ident.errors import IdentError, ModelError, OptionError, listing
from pyomo_ident.problem import labels
from pyomo_ident.problem.cells import every_cell
from pyomo_ident.problem.cloning import connected_copy
from pyomo_ident.problem.components import Address, require_settable
from pyomo_ident.problem.declarations import Mesh, Parameter, is_number
from pyomo_ident.problem.error_model import with_noise
from pyomo_ident.problem.measurements import Measurements
from pyomo_ident.problem.own_objective import on_own_objectives
from pyomo_ident.problem.parameters import ParameterSpace, as_list, parameter_space
from pyomo_ident.problem.priors import with_priors
from pyomo_ident.problem.spare_variables import noting_spare, spare_variables
from pyomo_ident.problem.specification import Specification
from pyomo_ident.tables import load_table


class _Cell(NamedTuple):
    """One labelled output. `time` is None unless `address` is a slice."""

    experiment: int
    address: Address
    time: float | None
    reading: labels.Reading


def parmest_specification(
    experiments: Any, parameters: Any, prior: Any, loss: Any, solver_options: Mapping[str, Any]
) -> Specification:
    """Copy each experiment's model, and read its suffixes."""
    named = _by_label(experiments)
    models, readings = {}, []
    for label, experiment in named.items():
        with naming_experiment(label):
            models[label] = model = connected_copy(labels.labelled_model(experiment))
            labels.fix_inputs(model)
            readings.append(labels.readings(model))
    space = _shared_parameters(models, parameters)
    copies = tuple(models.values())
    cells, column = _cells(copies, readings)
    cells, notes = _without_settings(cells, space)
    notes += on_own_objectives(copies, readings)
    measurements, outputs = _tabulated(cells, list(named), column, notes)
    spare = {}
    if not space.names:
        if measurements.time is None:
            named = dict(zip(measurements.outputs, outputs, strict=True))
            spare = spare_variables(copies[0], named, {})
        measurements = noting_spare(measurements, spare, bool(spare))
    space = with_priors(space, prior, measurements.observed)
    measurements = with_noise(measurements, None, loss, apart=True)
    time_domain = time_of(copies[0])
    time = None if time_domain is None else Address(ComponentUID(time_domain))
    parts = copies[0], space, measurements, outputs, (), time, Mesh(), solver_options
    return Specification(*parts, models=models, adjusted=spare)


@contextmanager
def naming_experiment(label: Any) -> Iterator[None]:
    """Say in which experiment a mistake lies."""
    try:
        yield
    except IdentError as error:
        raise type(error)(f"Experiment {label!r}: {error}") from None


def time_of(model: Block) -> ContinuousSet | None:
    """Return the ContinuousSet that is called t or time, or else the first one."""
    domains = list(model.component_objects(ContinuousSet))
    return min(domains, key=lambda each: each.local_name not in ("t", "time"), default=None)


def _by_label(experiments: Any) -> dict[Any, Any]:
    single = isinstance(experiments, Block) or hasattr(experiments, "get_labeled_model")
    if single or not isinstance(experiments, Mapping):
        experiments = dict(enumerate([experiments] if single else as_list(experiments)))
    if not experiments:
        raise OptionError("There are no experiments. Pass a list of at least one.")
    return dict(experiments)


def _shared_parameters(models: Mapping[Any, Block], declared: Any) -> ParameterSpace:
    """Return the first experiment's parameters, after checking that all the others have them."""
    first = next(iter(models.values()))
    space = parameter_space(first, _listed(models) if declared is None else declared, list(models))
    for label, model in models.items():
        with naming_experiment(label):
            for address in space.addresses:
                require_settable(address, model, "a parameter")
    return space


def _listed(models: Mapping[Any, Block]) -> list[Parameter]:
    """Return the `unknown_parameters`, each within the bounds that every experiment gives it."""
    listed: list[dict[str, Any]] = []
    for label, model in models.items():
        with naming_experiment(label):
            listed.append(labels.unknown_parameters(model))
            if odd := sorted(listed[0].keys() ^ listed[-1].keys()):
                raise ModelError(
                    f"Its unknown_parameters differ from the first experiment's in {listing(odd)}. "
                    "List the same ones in each, or name them in parameters=."
                )
    parameters = []
    for name, member in listed[0].items():
        bounds = [each[name].bounds for each in listed if each[name].is_variable_type()]
        lower = max((low for low, _ in bounds if low is not None), default=None)
        upper = min((high for _, high in bounds if high is not None), default=None)
        parameters.append(Parameter(member, bounds=(lower, upper) if bounds else None))
    return parameters


def _cells(
    models: tuple[Block, ...], readings: list[list[labels.Reading]]
) -> tuple[list[_Cell], str]:
    """Place the outputs along time, and return the name of that column.

    Without a ContinuousSet, parmest takes a first index for the sample. So does this, where that
    index is a number, and there are more such samples than experiments.
    """
    axes, column = [time_of(model) for model in models], "time"
    if all(axis is None for axis in axes):
        indexed = [[r.member for r in own if r.member.index() is not None] for own in readings]
        samples = {_leading(member.index()) for own in indexed for member in own}
        if all(map(is_number, samples)) and len(samples) > len(models):
            axes, column = [_first_set(own[0]) if own else None for own in indexed], "index"
    cells = []
    for number, (axis, own) in enumerate(zip(axes, readings, strict=True)):
        places: dict[int, tuple[Address, float | None]] = {}
        for reading in own:
            if id(reading.member) not in places:
                places |= _places_along(reading.member, axis)
            cells.append(_Cell(number, *places[id(reading.member)], reading))
    return cells, column


def _first_set(member: Any) -> Any:
    return next(iter(member.parent_component().index_set().subsets()))


def _leading(index: Any) -> Any:
    return index[0] if isinstance(index, tuple) else index


def _places_along(member: Any, axis: Any) -> dict[int, tuple[Address, float | None]]:
    """Return the address and the time of a member, and of those that differ in time alone."""
    line = member if axis is None else slice_component_along_sets(member, (axis,))
    if isinstance(line, IndexedComponent_slice):
        address, members = Address(ComponentUID(line)), dict(Reference(line).items())
        if all(map(is_number, members)):
            return {id(each): (address, float(time)) for time, each in members.items()}
    return {id(member): (Address(ComponentUID(member)), None)}


def _without_settings(cells: list[_Cell], space: ParameterSpace) -> tuple[list[_Cell], list[str]]:
    """Drop the outputs that only repeat a setting. As measurements, they would hide the noise."""
    kept = set(space.addresses) | {c.address for c in cells if not c.reading.repeats_a_setting}
    dropped = dict.fromkeys(cell.address for cell in cells if cell.address not in kept)
    if not dropped or len(dropped) == len({cell.address for cell in cells}):
        return cells, []
    note = (
        f"Not counted as measurements: {listing(dropped)}. They are among the experiment_outputs, "
        "but only repeat constants of the models."
    )
    return [cell for cell in cells if cell.address in kept], [note]


def _tabulated(
    cells: list[_Cell], experiments: list[Any], time_column: str, notes: list[str]
) -> tuple[Measurements, tuple[Address, ...]]:
    """Return a row for each experiment, time and replicate, and each column's address.

    An output that has no time stands in its experiment's last row. If nothing at all is measured,
    as in a design, the cells are kept without values: they still have sensitivities.
    """
    columns = {address: n for n, address in enumerate(dict.fromkeys(c.address for c in cells))}
    names = [str(address).removesuffix("[*]") for address in columns]
    timed = sorted((cell.experiment, cell.time) for cell in cells if cell.time is not None)
    ends, taken, entries = dict(timed), Counter[Any](), []
    for experiment, address, time, reading in cells:
        place = (experiment, ends.get(experiment, 0.0) if time is None else time)
        for number in reading.values:
            entries.append((*place, taken[place, address], columns[address], number, reading.sigma))
            taken[place, address] += 1
    found = np.array(sorted(entries))
    keys, rows = np.unique(found[:, :3], axis=0, return_inverse=True)
    rows, places, (observed, sigma) = rows.ravel(), found[:, 3].astype(int), found[:, 4:].T
    grid = np.full((len(keys), len(names)), np.nan)
    grid[rows, places] = observed

    label_column = "experiment" + "_" * ("experiment" in names)
    column = time_column + "_" * (time_column in names) if timed else None
    frame = pd.DataFrame(grid, columns=names)
    frame.insert(0, label_column, [experiments[int(number)] for number in keys[:, 0]])
    if column is not None:
        frame.insert(1, column, keys[:, 1])
    table = load_table(frame, numeric=names, time=column, experiment=label_column)
    everything = every_cell(replace(table, notes=(*table.notes, *notes)), column, names, {})
    kept = ~np.isnan(observed) | np.isnan(observed).all()
    given = [~np.isnan(sigma[places == number]).all() for number in range(len(names))]
    measurements = replace(
        everything,
        rows=rows[kept],
        columns=places[kept],
        observed=observed[kept],
        sigma=sigma[kept],
        declared=tuple("measurement_error" if each else None for each in given),
    )
    return measurements, tuple(columns)
