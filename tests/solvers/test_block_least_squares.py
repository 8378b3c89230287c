"""Many small least-squares problems, against solving each alone."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from ident_solvers.block_least_squares import BlockQR, Blocks, minimise_blocks


@pytest.mark.parametrize("seed", range(5))
def test_the_factors_project_as_each_pseudoinverse_does(seed):
    rng = np.random.default_rng(seed)
    blocks, vector = Blocks(rng.integers(12, size=50), 13), rng.normal(size=50)
    matrix = rng.normal(size=(50, 4)) * 10 ** rng.uniform(-3, 3, 4)
    matrix[:, 2] = np.where(blocks.of_row % 2, matrix[:, 2], 3 * matrix[:, 0])
    factors = BlockQR(blocks, matrix)
    fitted = blocks.products(matrix, factors.solve(vector))
    for number in np.unique(blocks.of_row):
        own = blocks.of_row == number
        projector = matrix[own] @ np.linalg.pinv(matrix[own], 1e-12)
        assert fitted[own] == pytest.approx(projector @ vector[own], abs=1e-7)
        assert factors.leverage[own] == pytest.approx(np.diag(projector), abs=1e-7)
    assert factors.rest(vector) == pytest.approx(vector - fitted, abs=1e-7)
    assert not factors.kept[12].any()


def curved(x):
    return np.stack([x[..., 0], x[..., 1], 3 * x[..., 0] * x[..., 1], np.log(x[..., 0])], -1)


@dataclass
class Distances:
    """From some points to a surface, which is undefined where x0 is not positive."""

    targets: np.ndarray
    x: np.ndarray

    def __post_init__(self):
        self.residuals = (curved(self.x) - self.targets).ravel()
        self.costs, self.errors = (self.residuals.reshape(-1, 4) ** 2).sum(1), 0 * self.residuals
        steps = [curved(self.x + 1e-20j * unit).imag.ravel() * 1e20 for unit in np.eye(2)]
        self.jacobian = np.column_stack(steps)

    def moved(self, x):
        return x[:, 0] <= 0 if (x[:, 0] <= 0).any() else replace(self, x=x)


def test_each_block_ends_at_a_minimum_within_its_bounds():
    rng, count = np.random.default_rng(0), 40
    targets = curved(rng.uniform(0.1, 2, (count, 2))) + rng.normal(0, 1, (count, 4))
    blocks, box = Blocks(np.repeat(np.arange(count), 4), count), ([-np.inf, 0.3], [np.inf, 1.5])
    bounds = tuple(np.tile(side, (count, 1)) for side in box)
    found, _, done = minimise_blocks(blocks, Distances(targets, np.ones((count, 2))), bounds, 1e-17)
    assert done.all() and (found.x[:, 1] == 0.3).any()
    for x, target, cost in zip(found.x, targets, found.costs, strict=True):
        alone = least_squares(lambda x, t=target: curved(x) - t, x, bounds=box, ftol=1e-14)
        assert cost <= 2 * alone.cost + 1e-10
