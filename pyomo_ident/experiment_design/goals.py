"""What a design maximises: information on the parameters, or the misfit of a rival model."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pyomo_ident.experiment_design.criteria import Criterion
from pyomo_ident.experiment_design.knowledge import Knowledge
from pyomo_ident.experiment_design.noise import FutureNoise
from pyomo_ident.experiment_design.responses.response import FINE, Response, Responses
from pyomo_ident.identifiability.of_model import typical_sizes

_LARGEST_BATCH = 5_000_000  # Sensitivities that are held at once.
_RIVAL_STEPS = 40


class Scored(NamedTuple):
    """Scores, and the model's limits at the present values; or else the slopes of both."""

    scores: np.ndarray
    limits: np.ndarray


class Goal(ABC):
    """A score for each design, which is -inf where the model has no solution.

    A point holds the template's variables. If there are `groups`, which number the rows, it goes
    on with a v for each group, whose share of all the runs is v^2 / sum(v^2).
    """

    def __init__(self, responses: Responses, noise: FutureNoise, groups: np.ndarray | None) -> None:
        self.responses, self.noise, self.groups = responses, noise, groups
        self._size = responses.template.size

    def factors(self, points: np.ndarray) -> np.ndarray:
        """Return the square root of the number of times that each row is run."""
        if self.groups is None:
            return np.ones((len(points), len(self.responses.template.measured)))
        roots = points[:, self._size :]
        return (roots / np.sqrt(np.mean(roots**2, axis=1, keepdims=True)))[:, self.groups]

    def _with_weights(self, point: np.ndarray, slopes: Scored, by_row: np.ndarray) -> Scored:
        """Add the slopes in v, given those in the logarithm of each row's factor."""
        if self.groups is None:
            return slopes
        roots, by_group = point[self._size :], np.bincount(self.groups, by_row)
        in_roots = by_group / roots - by_group.sum() * roots / (roots @ roots)
        return Scored(
            np.append(slopes.scores, in_roots),
            np.pad(slopes.limits, [(0, 0), (0, 0), (0, len(roots))]),
        )

    def __call__(self, points: np.ndarray, accuracy: float = FINE) -> Scored:
        template = self.responses.template
        size = template.measured.size * len(template.sources) * len(points)
        parts = np.array_split(points, min(len(points), 1 + size // _LARGEST_BATCH))
        with np.errstate(all="ignore"):
            found = [self._scored(part, accuracy) for part in parts]
        scores, limits = map(np.concatenate, zip(*found, strict=True))
        return Scored(np.where(np.isnan(scores), -np.inf, scores), limits)

    @abstractmethod
    def _scored(self, points: np.ndarray, accuracy: float) -> Scored: ...

    @abstractmethod
    def slopes(self, point: np.ndarray) -> Scored:
        """Return the derivatives in the point's variables, along a last axis."""


def information_rows(noise: FutureNoise, response: Response, sizes: np.ndarray) -> np.ndarray:
    """Return S in the "noise" scaling, by design, row, output and parameter."""
    weights = noise.weights(response.outputs)[0]
    return noise.whitened(response.sensitivities * weights[..., None] * sizes[..., None, None, :])


class InformationGoal(Goal):
    """A criterion on the parameters at `positions`, averaged over `samples` of all their values."""

    def __init__(
        self,
        responses: Responses,
        noise: FutureNoise,
        groups: np.ndarray | None,
        knowledge: Knowledge,
        samples: np.ndarray,
        positions: np.ndarray,
        criterion: Criterion,
    ) -> None:
        super().__init__(responses, noise, groups)
        self.samples, self.positions, self.criterion = samples, positions, criterion
        self._sizes = np.array([typical_sizes(knowledge.space, each)[0] for each in samples])
        self._latest: tuple[bytes, Response] | None = None

    def _solved(self, points: np.ndarray, accuracy: float) -> tuple[Response, np.ndarray]:
        """Return the response of each design at each sample, and its rows of information."""
        count = len(self.samples)
        key = (
            points.tobytes() + repr((accuracy, self.responses.checks, id(self.responses))).encode()
        )
        points, values = np.repeat(points, count, axis=0), np.tile(self.samples, (len(points), 1))
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self.responses.at(points, values, accuracy)
        response, sizes = self._latest[1], np.tile(self._sizes, (len(points) // count, 1))
        rows = information_rows(self.noise, response, sizes)[..., self.positions]
        return response, rows * self.factors(points)[:, :, None, None]

    def _scored(self, points: np.ndarray, accuracy: float) -> Scored:
        response, rows = self._solved(points, accuracy)
        rows, scores = rows.reshape(len(rows), -1, len(self.positions)), np.full(len(rows), np.nan)
        solved = np.abs(rows).max(axis=(1, 2)) < 1e100
        scores[solved] = self.criterion.scores(rows[solved])
        return Scored(
            scores.reshape(len(points), -1).mean(axis=1), response.limits[:: len(self.samples)]
        )

    def slopes(self, point: np.ndarray) -> Scored:
        (response, rows) = self._solved(point[None], FINE)
        moves = self.responses.slopes(point, self.samples)
        roots = self.criterion.slopes(rows.reshape(len(rows), -1, len(self.positions)))[1]
        in_rows = 2 * rows @ (roots @ roots.swapaxes(1, 2))[:, None] / len(rows)
        weights, in_outputs = self.noise.weights(response.outputs)
        changes = (
            moves.sensitivities * weights[..., None, None]
            + response.sensitivities[..., None]
            * (in_outputs[..., None] * moves.outputs)[..., None, :]
        )
        changes = self.noise.whitened(changes * self._sizes[:, None, None, :, None])[
            ..., self.positions, :
        ]
        slopes = np.einsum("sryp,srypx,r->x", in_rows, changes, self.factors(point[None])[0])
        return self._with_weights(
            point, Scored(slopes, moves.limits[0]), (in_rows * rows).sum(axis=(0, 2, 3))
        )


class DiscriminationGoal(Goal):
    """The log of the least sum of squares that a rival can reach, if the first model is true.

    This is Atkinson and Fedorov's T criterion. The rival is fitted again to each design, at the
    price that moving its parameters has in its present data. At that minimum the derivative in
    the design needs none of the parameters' own movement.
    """

    def __init__(
        self,
        responses: Responses,
        noise: FutureNoise,
        groups: np.ndarray | None,
        values: np.ndarray,
        rival_responses: Responses,
        rival: Knowledge,
    ) -> None:
        super().__init__(responses, noise, groups)
        self._values, self.rival_responses, self._rival = values[None], rival_responses, rival

    def _refitted(
        self, points: np.ndarray, accuracy: float
    ) -> tuple[Response, np.ndarray, np.ndarray, np.ndarray]:
        """Return the truth, and the rival's best values with their outputs and sum of squares."""
        rival, count, free = self._rival, len(points), self._rival.estimated
        truth = self.responses.at(points, np.repeat(self._values, count, axis=0), accuracy)
        weights = self.noise.weights(truth.outputs)[0] * self.factors(points)[:, :, None]
        best, trial = np.tile(rival.values, (2, count, 1))
        outputs = truth.outputs.copy()
        totals = np.full(count, np.inf)
        damping = np.full(count, 1e-10)
        normal, gradient = np.zeros((count, len(free), len(free))), np.zeros((count, len(free)))
        active = np.arange(count)
        for _ in range(_RIVAL_STEPS):
            found = self.rival_responses.at(points[active], trial[active], accuracy)
            misfits = (found.outputs - truth.outputs[active])[..., None]
            both = np.concatenate([found.sensitivities * rival.sizes, misfits], axis=3)
            both = self.noise.whitened(both * weights[active, :, :, None]).reshape(
                len(active), -1, both.shape[3]
            )
            moved = (trial[active] - rival.values) / rival.sizes @ rival.present.T
            old = np.dstack([np.tile(rival.present, (len(active), 1, 1)), moved])
            products = (both := np.hstack([both, old])[..., [*free, -1]]).swapaxes(1, 2) @ both
            is_better = (products[:, -1, -1] < totals[active]) & np.isfinite(products).all(
                axis=(1, 2)
            )
            better, products = active[is_better], products[is_better]
            best[better] = trial[better]
            outputs[better] = found.outputs[is_better]
            totals[better] = products[:, -1, -1]
            normal[better], gradient[better] = products[:, :-1, :-1], products[:, :-1, -1]
            damping[active] = np.where(
                is_better, damping[active] / 10, np.maximum(damping[active] * 10, 1e-3)
            )
            trial, gains = self._stepped(best, normal, gradient, damping)
            active = np.flatnonzero(gains > accuracy / 100 * totals + 1e-20)
            if not len(active):
                break
        return truth, best, outputs, np.where(np.isfinite(totals), totals, np.nan)

    def _stepped(
        self, values: np.ndarray, normal: np.ndarray, gradient: np.ndarray, damping: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a Levenberg-Marquardt step within the bounds, and the fall that it promises."""
        space, free, moved = self._rival.space, self._rival.estimated, values.copy()
        own = values[:, free]
        inside = np.where(gradient > 0, own > space.lower[free], own < space.upper[free])
        normal, gradient = normal * inside[:, None] * inside[:, :, None], gradient * inside
        diagonal = np.diagonal(normal, axis1=1, axis2=2)
        ridge = np.where(diagonal > 0, np.maximum(damping, 1e-14)[:, None] * diagonal, 1.0)
        steps = -np.linalg.solve(normal + ridge[:, None] * np.eye(len(free)), gradient[..., None])[
            ..., 0
        ]
        changes = steps * self._rival.sizes[free]
        moved[:, free] = np.where(
            space.log[free], own * np.exp((changes / own).clip(-3, 3)), own + changes
        )
        return moved.clip(space.lower, space.upper), -np.sum(steps * gradient, axis=1)

    def _scored(self, points: np.ndarray, accuracy: float) -> Scored:
        truth, _, _, totals = self._refitted(points, accuracy)
        return Scored(np.log(totals + 1e-30), truth.limits)

    @np.errstate(all="ignore")
    def slopes(self, point: np.ndarray) -> Scored:
        truth, values, outputs, (total,) = self._refitted(point[None], FINE)
        moves = self.responses.slopes(point, self._values)
        others = self.rival_responses.slopes(point, values)
        (weights, in_outputs), misfits = self.noise.weights(truth.outputs), outputs - truth.outputs
        changes = (
            weights[..., None] * (others.outputs - moves.outputs)
            + (in_outputs * misfits)[..., None] * moves.outputs
        )
        residuals = self.noise.whitened(weights * misfits)[0]
        runs = self.factors(point[None])[0] ** 2
        in_residuals = 2 * runs[:, None] * residuals / (total + 1e-30)
        slopes = np.einsum("ry,ryx->x", in_residuals, self.noise.whitened(changes)[0])
        return self._with_weights(
            point, Scored(slopes, moves.limits[0]), (in_residuals * residuals).sum(axis=1)
        )
