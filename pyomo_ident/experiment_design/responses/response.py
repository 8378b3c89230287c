"""What every way of solving a template returns, and derivatives where no exact ones can be had."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_ident.experiment_design.template import Template

ROUGH, FINE = 1e-4, 1e-8
"""Relative accuracies: for comparing designs on a grid, and for the optimiser."""

_STEP = 1e-4  # Of a variable's range: a central difference then has about eight digits.


class Response(NamedTuple):
    """Arrays for each of several designs. They are NaN where the model has no solution.

    Attributes
    ----------
    outputs, sensitivities
        By design, row and output, and then by parameter.
    limits
        By design, point along the paths, and limit: not negative where it holds.
    """

    outputs: np.ndarray
    sensitivities: np.ndarray
    limits: np.ndarray


class OutputLimit(NamedTuple):
    """A limit of the user's on one of the template's outputs: sign * (output - level) >= 0."""

    output: int
    sign: float
    level: float
    name: str


def with_limits(own: ca.SX, outputs: ca.SX, limits: Sequence[OutputLimit]) -> ca.SX:
    return ca.vertcat(own, *(each.sign * (outputs[each.output] - each.level) for each in limits))


class Responses(ABC):
    """Solves a template.

    Attributes
    ----------
    checks
        At about how many times in each experiment the limits are evaluated, beside its rows.
    is_exact
        Whether `slopes` are exact derivatives.
    """

    limit_names: list[str]
    checks, is_exact = 0, False

    def __init__(self, template: Template) -> None:
        self.template = template

    @abstractmethod
    def at(self, points: np.ndarray, values: np.ndarray, accuracy: float = FINE) -> Response:
        """Solve for each row of the design's variables, with the same row of parameter values."""

    def slopes(self, point: np.ndarray, values: np.ndarray) -> Response:
        """Differentiate in the variables, along a last axis, for each row of parameter values."""
        template, count = self.template, self.template.size
        steps = np.diag(_STEP * (template.upper - template.lower))
        points = (point[:count] + np.stack([steps, -steps])).clip(template.lower, template.upper)
        for rows, gap in zip(template.runs, template.gaps, strict=True):
            times = template.filled(points.reshape(-1, count))[:, rows, 0]
            if gap and template.time in template.ranges:  # A row must not pass its neighbour.
                points[(np.diff(times) <= 0).any(axis=1).reshape(2, count)] = point[:count]
        lengths = np.diag(points[0] - points[1])
        everything = np.tile(points.reshape(-1, count), (len(values), 1))
        found = self.at(everything, np.repeat(values, 2 * count, axis=0))
        sides = [each.reshape(len(values), 2, count, *each.shape[1:]) for each in found]
        changes = [np.moveaxis(each[:, 0] - each[:, 1], 1, -1) for each in sides]
        return Response(*(each / np.where(lengths > 0, lengths, np.inf) for each in changes))


def once_each(
    solve: Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]],
    settings: np.ndarray,
    values: np.ndarray,
) -> list[np.ndarray]:
    """Solve each distinct case once. The designs of an exchange differ in one run at a time."""
    keys, numbers = np.hstack([settings.reshape(len(values), -1), values]), dict[bytes, int]()
    copies = np.array([numbers.setdefault(key.tobytes(), len(numbers)) for key in keys])
    firsts = np.unique(copies, return_index=True)[1]
    return [each[copies] for each in solve(settings[firsts], values[firsts])]
