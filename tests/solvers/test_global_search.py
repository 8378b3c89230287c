"""Particle swarm, particle collision and space-filling starts."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from ident_solvers import box_search
from ident_solvers.box_search import space_filling
from ident_solvers.collision import particle_collision
from ident_solvers.swarm import particle_swarm

each_search = pytest.mark.parametrize("search", [particle_swarm, particle_collision])
rng = np.random.default_rng

TIMES = np.sort(rng(5).uniform(0, 10, 40))
NOISE = rng(6).normal(0, 0.1, 40)
TURN = 2 * np.pi

# Synthetic fits: the model, the true values, and the upper corner of a box that starts at zero.
FITS = {
    "sine": (lambda w, phase: np.sin(w * TIMES + phase), [11.2, 2], [50, TURN]),
    "sine on a level": (
        lambda w, phase, size, level: size * np.sin(w * TIMES + phase) + level,
        [21.4, 4, 2, 1],
        [30, TURN, 10, 10],
    ),
    "two sines": (
        lambda w, a, v, b: np.sin(w * TIMES + a) + 0.6 * np.sin(v * TIMES + b),
        [3.1, 2, 8.2, 4],
        [10, TURN, 10, TURN],
    ),
}


def misfit(model, truth):
    measured = model(*truth) + NOISE
    return lambda points: ((model(*np.atleast_2d(points).T[:, :, None]) - measured) ** 2).sum(1)


def bowl(points):
    return ((points - 0.3) ** 2).sum(axis=1)


@each_search
@pytest.mark.parametrize(
    "fit", ["sine", *(pytest.param(name, marks=pytest.mark.slow) for name in list(FITS)[1:])]
)
def test_the_global_basin_is_found_where_a_local_solve_fails(search, fit):
    model, truth, upper = FITS[fit]
    objective, lower = misfit(model, truth), np.zeros(len(upper))

    def polished(start):
        return minimize(lambda x: objective(x)[0], start, bounds=np.c_[lower, upper]).fun

    best = polished(truth)
    assert polished(np.divide(upper, 2)) > 5 * best
    found = [polished(search(objective, lower, upper, rng(seed)).point) for seed in range(20)]
    assert np.isclose(found, best, rtol=1e-4).sum() >= 19


@each_search
@pytest.mark.parametrize("seed", range(12))
def test_every_evaluation_is_kept_within_the_box_and_the_budget(search, seed):
    draw = rng(seed)
    lower = draw.normal(size=draw.integers(1, 6))
    upper = lower + draw.choice([0, 1e-6, 1, 1e6], lower.size)
    budget, seen = int(10 ** draw.uniform(0, 3.2)), []

    def objective(points):
        seen.append(points.copy())
        values = bowl(points) - 5
        points[:] = np.nan  # An objective may do as it likes with its argument.
        return values

    result = search(objective, lower, upper, rng(seed), evaluations=budget)
    assert result.points.shape == (budget, lower.size)
    assert result.stopped_by == "evaluations"
    assert ((lower <= result.points) & (result.points <= upper)).all()
    np.testing.assert_array_equal(result.points, np.vstack(seen))
    np.testing.assert_array_equal(result.values, bowl(result.points) - 5)
    again = search(objective, lower, upper, rng(seed), evaluations=budget)
    np.testing.assert_array_equal(again.points, result.points)


@each_search
@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf])
def test_a_model_that_fails_on_most_of_the_box(search, failure):
    def objective(points):
        return np.where(bowl(points) < 1, bowl(points), failure)

    result = search(objective, [-10, -10], [10, 10], rng(0))
    assert result.point == pytest.approx([0.3, 0.3], abs=0.01)
    assert result.failures == (bowl(result.points) >= 1).sum() > 0


@each_search
def test_a_model_that_always_fails(search):
    result = search(lambda p: np.full(len(p), np.nan), [0, 0], [1, 1], rng(0), evaluations=500)
    assert (result.value, result.failures) == (np.inf, 500)


@each_search
def test_a_minimum_on_a_bound(search):
    assert search(bowl, [1, -1], [2, 1], rng(0)).point == pytest.approx([1, 0.3], abs=0.01)


@each_search
def test_starts_come_first(search):
    result = search(bowl, [0, 0], [1, 1], rng(0), starts=[[0.3, 0.3], [5, 0]], evaluations=100)
    assert result.points[:2].tolist() == [[0.3, 0.3], [1, 0]]
    assert result.value == 0


@each_search
def test_the_clock_stops_a_search(search, monkeypatch):
    monkeypatch.setattr(box_search.time, "monotonic", itertools.count().__next__)
    result = search(bowl, [0, 0], [1, 1], rng(0), seconds=5)
    assert result.stopped_by == "seconds"
    assert 0 < len(result.values) <= 5 * 30


@each_search
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"upper": [1, np.inf]}, "finite"),
        ({"upper": [1, -1]}, "above"),
        ({"upper": [1]}, "one length"),
        ({"evaluations": 0}, "positive"),
        ({"particles": 1}, "at least 2"),
        ({"starts": [[0, 0, 0]]}, "2 finite"),
        ({"objective": np.sum}, "shape"),
    ],
)
def test_bad_arguments(search, change, message):
    with pytest.raises(ValueError, match=message):
        search(**{"objective": bowl, "lower": [0, 0], "upper": [1, 1], "rng": rng(0)} | change)


def test_space_filling_starts_leave_no_slice_empty():
    points = space_filling([0, 16, -16], [16, 32, 0], 16, rng(0))
    assert (np.arange(16) == np.sort(np.floor(points % 16), axis=0).T).all()
    np.testing.assert_array_equal(space_filling([0, 16, -16], [16, 32, 0], 5, rng(0)), points[:5])
