"""How the general route lays a model whose time is undiscretised over the experiments."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from pyomo_ident.errors import ModelError
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.breakpoints import breakpoints_of
from pyomo_ident.transcription.formula import Formula, Symbol
from pyomo_ident.transcription.general.discretisation import Formulas, Translator
from pyomo_ident.transcription.general.element_equations import ElementEquations
from pyomo_ident.transcription.general.grids import Halvings, survey
from pyomo_ident.transcription.general.locating import Switching
from pyomo_ident.transcription.general.switches import Switch
from pyomo_ident.transcription.general.time_mesh import FIRST_HORIZON, Stops, TimeMesh
from pyomo_ident.transcription.square_model import Assembly, Copies, SquareModel, assemble
from pyomo_ident.transcription.time_domain import TimeDomain
from pyomo_ident.transcription.time_profiles import held_series, notes_on

_KEPT = 12  # Translations for each experiment. Events that move would otherwise fill the memory.


class Run(NamedTuple):
    """One experiment in an assembly.

    Attributes
    ----------
    switch_rows
        By switch and collocation point, the row of its switching function in the system's outputs.
    shift_columns
        Each event's unknown.
    """

    experiment: int
    mesh: TimeMesh
    switching: Switching | None
    switches: list[Switch]
    switch_rows: np.ndarray
    shift_columns: np.ndarray


class _Group(NamedTuple):
    """Experiments that share a translation, and the output of each cell."""

    copies: Copies
    cells: np.ndarray
    outputs: np.ndarray
    run: Run


class DynamicLayout:
    """One copy for each experiment. Those with the same stops, and no event, share a translation.

    `breaks` are times at which the model's rules are known to change, and `marks` others that the
    mesh needs.

    Attributes
    ----------
    switches
        Those whose events can be located.
    spread, is_joined
        As in `ElementEquations`.
    """

    def __init__(
        self, spec: Specification, breaks: Sequence[float], marks: Sequence[float] = ()
    ) -> None:
        self._spec, self._families = spec, dict[Hashable, int]()
        time_domain = TimeDomain(spec.model, spec)
        own, series = np.array(list(time_domain.time), dtype=float), held_series(time_domain)
        changes = [*breaks, *(time for each in series.values() for time in each.steps)]
        timed = list(time_domain.inputs.values())
        self._breakpoints = breakpoints = breakpoints_of(spec.measurements, own[0], timed, changes)
        self._space = survey(spec)
        self.directions = ("time",) + ("space",) * bool(self._space)
        graded = any(not each.marches for each in self._space)
        self._stops = [
            Stops(breakpoints, stops, np.union1d(own, marks), np.array(changes), spec.mesh, graded)
            for stops in breakpoints.stops_by_experiment()
        ]
        self._first_stops = np.flatnonzero(breakpoints.is_first)
        varies = (
            breakpoints.inputs != breakpoints.inputs[self._first_stops][breakpoints.experiments]
        ).any(0)
        self._stepped = set(np.flatnonzero(varies).tolist()) - set(timed)
        alike: dict[Hashable, list[int]] = {}
        for experiment, stops in enumerate(self._stops):
            alike.setdefault(stops.key, []).append(experiment)
        self._alike, self._kept = list(alike.values()), dict[Hashable, _Group]()
        labels = spec.measurements.experiments
        self.block_names = [f"experiment {labels[e]}" for group in self._alike for e in group]
        self.notes = [*breakpoints.notes, *notes_on(series)]
        self.settles = any(stops.settles for stops in self._stops)
        self.switches, self.spread, self.is_joined = (
            dict[Switch, None](),
            dict[Switch, None](),
            False,
        )
        self.state_names: dict[int, str] = {}
        self._watched = False

    def look_for_switches(self) -> None:
        """Translate the model once. If it has switches, every mesh will begin with an instant."""
        self(Halvings())
        if self.switches:
            self._watched, self._kept = True, {}

    def __call__(self, halvings: Halvings) -> Assembly:
        return self.arranged(halvings, FIRST_HORIZON, {})[0]

    def arranged(
        self, halvings: Halvings, horizon: float, switchings: dict[int, Switching]
    ) -> tuple[Assembly, list[Run]]:
        """Return the assembly with some experiments' events in it, and its blocks."""
        groups, runs, cells, outputs = [], [], [], []
        first_output = first_unknown = 0
        for alike in self._alike:
            for own, members in groupby(alike, lambda e: e if e in switchings else -1):
                experiments = tuple(members)
                group = self._group(experiments, halvings, horizon, switchings.get(own))
                square_model, run = group.copies.square_model, group.run
                groups.append(group.copies)
                cells.append(group.cells)
                outputs.append(first_output + group.outputs)
                for experiment in experiments:
                    rows = np.where(run.switch_rows < 0, -1, first_output + run.switch_rows)
                    columns = first_unknown + run.shift_columns
                    runs.append(Run(experiment, *run[1:4], rows, columns))
                    first_output += square_model.templates["outputs"].size
                    first_unknown += square_model.size
        places = np.concatenate(cells), np.concatenate(outputs)
        shape = (len(self._breakpoints.stop_of_cell), first_output)
        pick = sparse.csr_array((np.ones(len(places[0])), places), shape)
        return assemble(groups, len(self._spec.parameters.names), pick), runs

    def _group(self, *key: Any) -> _Group:
        with PauseGC():  # It would search the growing model again and again, to find nothing.
            self._kept[key] = group = self._kept.pop(key, None) or self._translated(*key)
        if len(self._kept) > _KEPT * len(self._stops):
            del self._kept[next(iter(self._kept))]
        return group

    def _translated(
        self,
        experiments: tuple[int, ...],
        halvings: Halvings,
        horizon: float,
        switching: Switching | None,
    ) -> _Group:
        spec, breakpoints, first = self._spec, self._breakpoints, experiments[0]
        events = [crossing.time for crossing in switching.moving] if switching else []
        mesh = self._stops[first].mesh(halvings.time, horizon, events, self._watched)
        grids = {each.name: each.grid(spec, halvings.space) for each in self._space}
        translator = Translator(spec, mesh.points, grids, self._families)

        owners = breakpoints.experiments[breakpoints.stop_of_cell]
        cells = np.flatnonzero(np.isin(owners, experiments))
        stops = (
            breakpoints.stop_of_cell[cells]
            - self._first_stops[owners[cells]]
            + self._first_stops[first]
        )
        wanted: dict[tuple[int, float | None], int] = {}
        readings = zip(spec.measurements.columns[cells].tolist(), stops.tolist(), strict=True)
        numbers = [
            wanted.setdefault((output, float(mesh.points[mesh.readings[stop]])), len(wanted))
            for output, stop in readings
        ]
        times = [time or 0.0 for _, time in wanted]
        formulas = translator.formulas(translator.members(list(wanted)), max(times, default=np.inf))
        if self._stepped:
            formulas = self._with_stepped_inputs(formulas, translator, times)
        elements = ElementEquations(spec, translator, formulas, mesh)
        self._remember(elements, formulas)

        values = np.array(
            [self._inputs(e, first, mesh, translator, formulas.inputs) for e in experiments]
        )
        doses = {
            element: list(zip(breakpoints.dose_keep[stop], breakpoints.dose_add[stop], strict=True))
            for stop, element in mesh.opened.items()
            if (breakpoints.dose_keep[stop] != 1).any() or breakpoints.dose_add[stop].any()
        }
        known = dict(zip(formulas.inputs, values[0].tolist(), strict=True)).__getitem__
        family = self._families.setdefault("the events", len(self._families))
        formulas, switches, rows = elements.written(doses, switching, known, family)
        square_model = SquareModel(*formulas[:4], len(spec.parameters.addresses), formulas.inputs)
        outputs = np.searchsorted(experiments, owners[cells]) * len(formulas.outputs) + np.array(
            numbers, int
        )
        run = Run(
            first, mesh, switching, switches, rows, square_model.size + np.arange(-len(events), 0)
        )
        return _Group(
            Copies(square_model, spec.parameters.slots[list(experiments)], values),
            cells,
            outputs,
            run,
        )

    def _remember(self, elements: ElementEquations, formulas: Formulas) -> None:
        self.switches |= dict.fromkeys(elements.switches)
        self.spread |= dict.fromkeys(elements.spread)
        self.is_joined |= elements.is_joined
        states = {each.slope_of for each in formulas.unknowns if each.span is None}
        self.state_names |= {u.family: u.name for u in formulas.unknowns if u.family in states}

    def _inputs(
        self,
        experiment: int,
        first: int,
        mesh: TimeMesh,
        translator: Translator,
        inputs: list[Symbol],
    ) -> np.ndarray:
        """Return an experiment's inputs on the mesh of `first`, which has the same stops."""
        keys: list[Any] = [symbol.key for symbol in inputs]
        numbers = [key[0] if isinstance(key, tuple) else key for key in keys]
        within = np.array([key[1] if isinstance(key, tuple) else np.inf for key in keys])
        elements = (np.searchsorted(mesh.points, within) - 1).clip(0, len(mesh.stops) - 1)
        stops = mesh.stops[elements] - self._first_stops[first] + self._first_stops[experiment]
        points = translator.points
        times = points[np.searchsorted(points, within).clip(max=len(points) - 1)]
        return self._breakpoints.inputs_after(stops, times)[np.arange(len(keys)), numbers]

    def _with_stepped_inputs(
        self, formulas: Formulas, translator: Translator, times: list[float]
    ) -> Formulas:
        """Give a time to the inputs that have none, but have another value before the start."""
        added: dict[Symbol, None] = {}

        def timed(formula: Formula, time: float | None, leaf: Any) -> Any:
            if not (isinstance(leaf, Symbol) and leaf.key in self._stepped):
                return leaf
            if time is None:
                raise ModelError(
                    f"The input {self._spec.measurements.inputs[leaf.key]!r} changes at the start, "  # type: ignore[call-overload]
                    f"but {formula.name} is not indexed by time. Index both by time."
                )
            added[symbol := Symbol("input", (leaf.key, time))] = None
            return symbol

        def changed(formula: Formula, time: float | None) -> Formula:
            return replace(formula, data=tuple(map(partial(timed, formula, time), formula.data)))

        def time_of(source: Any) -> float | None:
            is_member = hasattr(source, "parent_component")
            return translator.time_domain.locate(source)[1] if is_member else translator.points[0]

        equations = [changed(formula, time_of(formula.source)) for formula in formulas.equations]
        outputs = list(map(changed, formulas.outputs, times))
        return formulas._replace(
            equations=equations, outputs=outputs, inputs=[*formulas.inputs, *added]
        )
