"""The responses of a steady model, whose rows are independent operating points."""

from collections.abc import Sequence
from functools import partial

import casadi as ca
import numpy as np

from pyomo_ident.errors import DataError
from pyomo_ident.experiment_design.responses.implicit import ImplicitFunction
from pyomo_ident.experiment_design.responses.response import (
    FINE,
    OutputLimit,
    Response,
    Responses,
    once_each,
    with_limits,
)
from pyomo_ident.experiment_design.template import Template
from pyomo_ident.transcription.general.discretisation import Translator
from pyomo_ident.transcription.general.operating_points import OperatingPoints
from pyomo_ident.transcription.reading import require_known_components
from pyomo_ident.transcription.square_model import Copies, assemble
from pyomo_ident.transcription.symbolic import SteadyEquations


class SteadyResponses(Responses):
    """Solves each point by continuation from the middle of the ranges, so on one branch."""

    is_exact = True

    def __init__(
        self, template: Template, limits: Sequence[OutputLimit], values: np.ndarray
    ) -> None:
        super().__init__(template)
        spec, cells = template.spec, template.spec.measurements
        require_known_components(spec.model)
        wanted = [(number, None) for number in range(len(spec.outputs))]
        square_model, inputs = Translator(spec, None, {}, {}).translate(wanted)
        numbers = [number for number, _ in inputs]
        self._columns = [template.columns.index(cells.inputs[number]) for number in numbers]
        self._slots = spec.parameters.slots[cells.experiment_of_row]
        for row, column in np.argwhere(np.isnan(template.settings))[:1]:
            raise DataError(
                f"{cells.table.place(row)}: the input {template.columns[column]!r} is empty. Each "
                "operating point needs every input."
            )
        own = SteadyEquations.of(square_model, self._slots.shape[1], len(numbers))
        results = ca.vertcat(own.outputs, with_limits(own.limits, own.outputs, limits))
        self._function, self._kept = ImplicitFunction(own, results), own.kept
        self.limit_names = [*square_model.limit_names, *(each.name for each in limits)]
        if len(own.kept):
            middle = template.filled((template.lower + template.upper)[None] / 2)[
                0, :1, self._columns
            ]
            copies = Copies(square_model, self._slots[:1], middle.T)
            self._points = OperatingPoints(spec, copies, numbers, ["the middle of the ranges"])
            solution = self._points.solve(assemble([copies], len(values)), values, None)
            self._origin = np.append(values[self._slots[0]], middle), solution

    def _solved(self, inputs: np.ndarray, values: np.ndarray, mixed: bool) -> list[np.ndarray]:
        v = np.hstack([values, inputs])
        if len(self._kept):
            settings, solution = (np.tile(each, (len(v), 1)) for each in self._origin)
            unknowns, arrived = self._points.steady.followed(settings, solution, v)
            v = np.hstack([np.where(arrived[:, None], unknowns[:, self._kept], np.nan), v])
        return self._function(v, mixed)

    def _by_row(self, points: np.ndarray, values: np.ndarray, mixed: bool) -> list[np.ndarray]:
        inputs, own = self.template.filled(points)[:, :, self._columns], values[:, self._slots]
        count = len(points) * len(self._slots)
        cases = inputs.reshape(count, len(self._columns)), own.reshape(count, -1)
        found = once_each(partial(self._solved, mixed=mixed), *cases)
        return [each.reshape(*inputs.shape[:2], *each.shape[1:]) for each in found]

    def _response(self, results: np.ndarray, derivatives: np.ndarray, width: int) -> Response:
        count, placed = len(self.template.spec.outputs), np.eye(width)[self._slots]
        sensitivities = np.einsum("bryj...,rjp->bryp...", derivatives[:, :, :count], placed)
        return Response(results[:, :, :count], sensitivities, results[:, :, count:])

    def at(self, points: np.ndarray, values: np.ndarray, accuracy: float = FINE) -> Response:
        results, derivatives = self._by_row(points, values, mixed=False)
        return self._response(results, derivatives, values.shape[1])

    def slopes(self, point: np.ndarray, values: np.ndarray) -> Response:
        template = self.template
        moves = template.places[:, self._columns, None] == np.arange(template.size)
        first, second = self._by_row(np.tile(point, (len(values), 1)), values, mixed=True)[2:]
        return self._response(first @ moves, second @ moves[:, None], values.shape[1])
