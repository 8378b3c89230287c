"""A problem's experiments, reduced to what matters when sampling is continuous and exact."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ComponentUID

from ident_solvers.taylor.graph import UnsupportedError
from pyomo_ident.problem.components import Address
from pyomo_ident.problem.parmest import time_of
from pyomo_ident.problem.specification import Specification
from pyomo_ident.structure.equations import Algebra, Dynamics
from pyomo_ident.transcription.breakpoints import Breakpoints, breakpoints_of
from pyomo_ident.transcription.domains import open_domains
from pyomo_ident.transcription.general.discretisation import Translator
from pyomo_ident.transcription.reading import require_known_components
from pyomo_ident.transcription.stencil.stencil import Stencil
from pyomo_ident.transcription.stencil.symbolic_time import NotAStencilError
from pyomo_ident.transcription.structure import DegreesOfFreedomError
from pyomo_ident.transcription.symbolic import stencil_until
from pyomo_ident.transcription.transcribe import transcribe


class Stage(NamedTuple):
    """A stretch of time after some doses, with one polynomial for each input and one regime."""

    inputs: np.ndarray
    regime: float
    keep: np.ndarray
    add: np.ndarray


class Run(NamedTuple):
    """One experiment, or one operating point.

    Attributes
    ----------
    algebra, inputs
        The steady model or the initial equations, and their data.
    numbers
        For each of `inputs`, its number among the problem's.
    measured
        Which outputs it measures.
    settles
        Whether it starts from the steady state under `inputs`.
    """

    algebra: Algebra
    inputs: np.ndarray
    numbers: np.ndarray
    slots: np.ndarray
    measured: np.ndarray
    dynamics: Dynamics | None = None
    stages: tuple[Stage, ...] = ()
    settles: bool = False

    @property
    def content(self) -> tuple[Any, ...]:
        arrays = self.inputs, self.slots, self.measured, *(a for s in self.stages for a in s)
        return id(self.algebra), *(np.asarray(each).tobytes() for each in arrays)


def runs_of(spec: Specification, further: Mapping[str, Any] | None = None) -> list[Run]:
    """Return the runs. `further` outputs follow the problem's own, and are not measured."""
    if spec.models:
        return list(_separate_runs(spec))
    cells, every = spec.measurements, spec.for_prediction()
    units = np.arange(len(cells.table.frame)) if spec.time is None else cells.experiment_of_row
    measured = np.zeros((units.max() + 1, len(cells.outputs)), dtype=bool)
    measured[units[cells.rows], cells.columns] = True
    measured[:, ~measured.any(axis=0)] = True
    measured = measured[:, [cells.outputs.index(name) for name in every.measurements.outputs]]
    if further:
        own = dict(zip(every.measurements.outputs, (a.uid for a in every.outputs), strict=True))
        every = spec.for_prediction(outputs=own | {f"+{k}": v for k, v in further.items()})
        measured = np.pad(measured, [(0, 0), (0, len(further))])
    return list((_steady_runs if spec.time is None else _dynamic_runs)(every, measured))


def _steady_runs(spec: Specification, measured: np.ndarray) -> Iterator[Run]:
    require_known_components(spec.model)
    if open_domains(spec.model):
        raise UnsupportedError("it has derivatives in space, and the problem has no time")
    wanted = [(number, None) for number in range(len(spec.outputs))]
    square_model, inputs = Translator(spec, None, {}, {}).translate(wanted)
    algebra, cells = (
        Algebra(square_model, len(spec.parameters.addresses), len(inputs)),
        spec.measurements,
    )
    numbers = np.array([number for number, _ in inputs], dtype=int)
    for row, values in enumerate(cells.input_values[:, numbers]):
        if measured[row].any():
            if np.isnan(values).any():
                raise UnsupportedError(f"an input is empty at {cells.table.place(row)}")
            slots = spec.parameters.slots[cells.experiment_of_row[row]]
            yield Run(algebra, values, numbers, slots, measured[row])


def _stencil(spec: Specification) -> Stencil:
    times = spec.measurements.times
    try:
        return stencil_until(spec, float(times[np.isfinite(times)].max(initial=-np.inf)))
    except (NotAStencilError, DegreesOfFreedomError) as obstacle:
        if not spec.models:
            transcribe(spec)  # A fault of the model itself raises its usual error here.
        raise UnsupportedError(f"it is no ODE or DAE of index 1 ({obstacle})") from None


def _equations(spec: Specification, stencil: Stencil) -> tuple[Algebra, Dynamics]:
    count, wanted = len(spec.inputs), stencil.state_count + stencil.static_count
    initial = Algebra(stencil.initial, len(spec.parameters.addresses), 2 * count, wanted)
    return initial, Dynamics(stencil, count)


def _dynamic_runs(spec: Specification, measured: np.ndarray) -> Iterator[Run]:
    stencil, cells = _stencil(spec), spec.measurements
    initial, dynamics = _equations(spec, stencil)
    breaks = stencil.breaks.tolist()
    breakpoints = breakpoints_of(cells, stencil.start, stencil.timed_inputs, breaks)
    numbers = np.tile(np.arange(len(spec.inputs)), 2)
    for experiment, stops in enumerate(breakpoints.stops_by_experiment()):
        if measured[experiment].any():
            own = spec.parameters.slots[experiment], measured[experiment]
            stages = tuple(_stages(stencil, breakpoints, stops))
            inputs = breakpoints.inputs[stops[0], numbers]
            yield Run(initial, inputs, numbers, *own, dynamics, stages, cells.steady_start)


def _stages(stencil: Stencil, breakpoints: Breakpoints, stops: np.ndarray) -> Iterator[Stage]:
    """Yield a stage wherever something changes, and time is left to see its effect."""
    stops, previous, dosed = (
        stops[breakpoints.times[stops] >= stencil.start],
        None,
        breakpoints.is_dosed,
    )
    ends_at_once = len(stops) > 1 and np.isfinite(breakpoints.times[stops[-1]])
    for stop in stops[: len(stops) - ends_at_once]:
        regime = stencil.regimes[
            2 * np.searchsorted(stencil.breaks, breakpoints.times[stop], "right")
        ]
        inputs = breakpoints.input_coefficients[stop].copy()
        course = inputs.tobytes(), breakpoints.input_origins[stop].tobytes(), regime
        if course != previous or dosed[stop]:
            inputs[:, 0] = breakpoints.inputs[stop]
            yield Stage(inputs, regime, breakpoints.dose_keep[stop], breakpoints.dose_add[stop])
        previous = course


def _separate_runs(spec: Specification) -> Iterator[Run]:
    """Yield the runs of experiments that each have a model of their own, as parmest's do."""
    cells, members = spec.measurements, spec.members_of_cells()
    empty, numbers = np.empty(0), np.empty(0, dtype=int)
    for experiment, label in enumerate(cells.experiments):
        own = np.flatnonzero(cells.experiment_of_row[cells.rows] == experiment)
        model, slots = spec.models[label], spec.parameters.slots[experiment]
        if not len(own):
            continue
        if (time_domain := time_of(model)) is None:
            translator = Translator(replace(spec, model=model, time=None), None, {}, {})
            square_model = translator.translate_members(
                [members[cell] for cell in own]
            ).square_model
            yield Run(
                Algebra(square_model, len(slots), 0), empty, numbers, slots, np.ones(len(own), bool)
            )
            continue
        outputs = tuple(spec.outputs[column] for column in np.unique(cells.columns[own]))
        alone = replace(spec, model=model, time=Address(ComponentUID(time_domain)), outputs=outputs)
        initial, dynamics = _equations(alone, stencil := _stencil(alone))
        stages = tuple(Stage(np.empty((0, 1)), each, empty, empty) for each in stencil.regimes[::2])
        yield Run(initial, empty, numbers, slots, np.ones(len(outputs), bool), dynamics, stages)
