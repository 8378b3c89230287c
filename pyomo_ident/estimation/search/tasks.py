"""The tasks of a global search, each of which gives the same numbers in any process."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ident_solvers.box_search import SearchResult
from pyomo_ident.errors import OptionError, SolveError
from pyomo_ident.estimation.estimator import Effort, Estimator, Minimum
from pyomo_ident.estimation.noise.reweighting import minimise_reweighted
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.estimation.search.box import Box
from pyomo_ident.estimation.search.minima import Ending


class Job(NamedTuple):
    """What all tasks share. `deadline` is on the wall clock, which other machines have too."""

    estimator: Estimator
    objective: Objective
    box: Box
    deadline: float

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.time(), 0.0)


class Population(NamedTuple):
    """One run of a swarm, or of colliding particles."""

    engine: Callable[..., SearchResult]
    seed: np.random.SeedSequence
    evaluations: int
    seconds: float | None
    starts: np.ndarray | None


class LocalSolve(NamedTuple):
    start: np.ndarray
    effort: Effort


def totals_at(job: Job, points: np.ndarray) -> np.ndarray:
    """Return the objective at points of the unit cube, infinite where the model fails."""
    with np.errstate(all="ignore"):
        totals = job.estimator.totals(job.objective, job.box.values(points))
    return np.where(np.isfinite(totals), totals, np.inf)


def evolve(job: Job, task: Population) -> SearchResult:
    corner = np.ones(len(job.box.free))
    return task.engine(
        lambda points: totals_at(job, points),
        0 * corner,
        corner,
        np.random.default_rng(task.seed),
        evaluations=task.evaluations,
        seconds=task.seconds,
        starts=task.starts,
    )


def solve_locally(job: Job, task: LocalSolve) -> Ending | OptionError:
    try:
        with np.errstate(all="ignore"):
            return Ending.of(task.start, _descended(job, task))
    except SolveError as error:
        return Ending.failed(task.start, str(error))
    except OptionError as error:  # The user's mistake, and no failure of this start.
        return error


def finish(job: Job, task: LocalSolve, ending: Ending) -> Minimum:
    """Solve the model again where a task ended, which is cheaper than sending its state."""
    estimator, free, objective = job.estimator, job.box.free, ending.objective or job.objective
    if objective.weighting is None and objective.prior_weight == job.objective.prior_weight:
        objective = job.objective  # Not a worker's copy: the search's evaluations hold for it.
    minimum = None
    with suppress(SolveError):
        point = estimator.point(objective, free, estimator.solve(objective, ending.values))
        if ending.is_matched_by(point):
            minimum = Minimum(
                point, ending.converged, ending.solver, ending.iterations, ending.notes
            )
    # From cold, a model may fail, or land on another of its solutions.
    minimum = minimum or _descended(job._replace(deadline=math.inf), task)
    if minimum.converged or not job.seconds_left:
        return minimum
    with suppress(SolveError):
        effort = Effort(task.effort.method, seconds=job.seconds_left)
        further = minimise_reweighted(
            estimator, objective, minimum.values, free, minimum.state, effort
        )
        return replace(further, iterations=minimum.iterations + further.iterations)
    return minimum


def _descended(job: Job, task: LocalSolve) -> Minimum:
    effort = replace(task.effort, seconds=job.seconds_left)
    return minimise_reweighted(job.estimator, job.objective, task.start, job.box.free, None, effort)
