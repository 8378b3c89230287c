"""The responses of any model, by the route that a fit takes: many designs as one long table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_ident.errors import SolveError, listing
from pyomo_ident.estimation.caveats import mesh_error, on_mesh
from pyomo_ident.estimation.simulation import output_sizes, predicted_state
from pyomo_ident.experiment_design.responses.response import (
    FINE,
    ROUGH,
    OutputLimit,
    Response,
    Responses,
)
from pyomo_ident.experiment_design.template import Template
from pyomo_ident.problem.cells import every_cell
from pyomo_ident.problem.declarations import Mesh
from pyomo_ident.problem.specification import Specification
from pyomo_ident.tables import load_table
from pyomo_ident.transcription.system import State
from pyomo_ident.transcription.transcribe import transcribe

_LABEL = "design and experiment"
_UNDERSHOOT = 1e-3  # Collocation takes a state that decays to its bound a little past it.


class TableResponses(Responses):
    """Solves on one mesh for all designs; or, if `checked`, on a mesh that is refined."""

    _latest: tuple[Specification, State]

    def __init__(
        self, template: Template, limits: Sequence[OutputLimit], mesh: Mesh, checked: bool
    ) -> None:
        super().__init__(template)
        self._limits, self._mesh, self._checked = limits, mesh, checked
        self.limit_names = ["the model's own limits", *(each.name for each in limits)]
        self.failure: SolveError | None = None
        self._known: dict[bytes, Response] = {}

    def _specification(self, points: np.ndarray) -> Specification:
        template, spec, cells = self.template, self.template.spec, self.template.spec.measurements
        settings = template.filled(points).reshape(len(points) * len(template.settings), -1)
        frame = pd.DataFrame(settings, columns=template.columns)
        firsts = len(cells.experiments) * np.arange(len(points))[:, None]
        frame[_LABEL] = (firsts + cells.experiment_of_row).ravel()
        numeric = [name for name in cells.how if name != cells.time]
        table = load_table(frame, numeric=numeric, time=cells.time, experiment=_LABEL)
        every = every_cell(table, cells.time, cells.outputs, cells.how)
        slots = np.tile(spec.parameters.slots, (len(points), 1))
        many = replace(
            spec,
            measurements=replace(every, steady_start=cells.steady_start),
            parameters=replace(spec.parameters, slots=slots),
            mesh=self._mesh,
        )
        many.cache["stencils"] = spec.cache["stencils"]
        return many

    def _solved(self, points: np.ndarray, values: np.ndarray) -> Response:
        if (key := points.tobytes() + values.tobytes()) not in self._known:
            self._known = {key: self._solution(points, values)}
        return self._known[key]

    def _solution(self, points: np.ndarray, values: np.ndarray) -> Response:
        spec, shape = self._specification(points), (len(points), *self.template.measured.shape)
        route = transcribe(spec)
        if not self._checked:
            state = route.linearise(values, np.full(np.prod(shape), np.inf), route.guess(values))
        else:
            state = predicted_state(spec, values)
            if route.refines:
                state = route.solve(
                    values, route.finest * output_sizes(spec.measurements, state), state
                )
        self._latest, outputs = (spec, state), state.best.reshape(shape)
        own = np.zeros(len(points)) if self._checked else self._least_slack(state, len(points))
        given = [each.sign * (outputs[..., each.output] - each.level) for each in self._limits]
        limits = np.stack([np.broadcast_to(own[:, None], shape[:2]), *given], axis=2)
        return Response(outputs, state.derivatives.reshape(*shape, -1), limits)

    def notes(self) -> Iterator[str]:
        """Say what qualifies the last solution."""
        spec, state = self._latest
        route, sizes = transcribe(spec), output_sizes(spec.measurements, state)
        yield from route.notes
        yield from on_mesh(mesh_error(route, state, sizes), ROUGH, "an output's size")
        if broken := state.broken_limits(route.meshed):
            yield f"The solution for these experiments breaks {listing(broken)}."

    def _least_slack(self, state: State, count: int) -> np.ndarray:
        """Return for each design the least of the model's limits, as a share of its terms."""
        system, least = state.system, np.ones(count)
        jacobian = abs(system.limits.jacobian(state.vector)).tocsr()
        sizes = jacobian @ np.append(np.abs(state.values), system.unknowns.scale(state.unknowns))
        cells, columns = system.in_unknowns(state.output_jacobian).nonzero()
        design_of_block = np.zeros(system.unknowns.blocks.max(initial=0) + 1, dtype=int)
        design_of_block[system.unknowns.blocks[columns]] = cells * count // len(state.best)
        rows, columns = jacobian[:, len(state.values) :].nonzero()
        designs = design_of_block[system.unknowns.blocks[columns]]
        np.minimum.at(least, designs, system.limits(state.vector)[rows] / sizes[rows] + _UNDERSHOOT)
        return least

    def at(self, points: np.ndarray, values: np.ndarray, accuracy: float = FINE) -> Response:
        if (values == values[0]).all():
            try:
                return self._solved(points, values[0])
            except SolveError as error:
                self.failure = error
        if len(points) == 1:
            shape = (1, *self.template.measured.shape)
            shapes = shape, (*shape, values.shape[1]), (*shape[:2], len(self.limit_names))
            return Response(*(np.full(each, np.nan) for each in shapes))
        groups = np.unique(values, axis=0, return_inverse=True)[1].ravel()
        if not groups.any():
            groups[len(points) // 2 :] = 1
        members = [np.flatnonzero(groups == each) for each in np.unique(groups)]
        parts = [self.at(points[m], values[m]) for m in members]
        order = np.argsort(np.hstack(members))
        return Response(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))
