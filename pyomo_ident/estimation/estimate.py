"""Estimate parameters, from one start or by a global search."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pyomo_ident.errors import OptionError, require_choice
from pyomo_ident.estimation.estimator import Effort, Estimator
from pyomo_ident.estimation.fit import Fit, fit_from
from pyomo_ident.estimation.noise.reweighting import minimise_reweighted
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.estimation.search.box import Box
from pyomo_ident.estimation.search.run import Budget, search_globally
from pyomo_ident.parallel import resolve_seed, worker_count
from pyomo_ident.problem.declarations import require_positive
from pyomo_ident.problem.parameters import Values
from pyomo_ident.problem.problem import Problem, specification


def estimate(
    problem: Problem,
    subset: Any = None,
    method: str = "ipopt",
    search: str | None = None,
    seed: int | None = None,
    *,
    start: Values | None = None,
    box: Mapping[Any, tuple[float, float]] | None = None,
    evaluations: int | None = None,
    local_solves: int | None = None,
    populations: int | None = None,
    time_limit: float | None = None,
    workers: int = 1,
    executor: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Minimise sum(((y - measured) / sigma)^2) + sum(((p - mean) / sd)^2) within the bounds.

    Where the problem's noise model or loss makes the weights depend on the fit, they are estimated
    with it.

    Parameters
    ----------
    subset
        The parameters to estimate, by name or component; by default all. The others stay at
        their starts.
    method
        "ipopt" solves for the parameters and the collocated states together, and falls back on
        "lm" if that fails. "lm" is Levenberg-Marquardt over the integrator.
    search
        "multistart", "swarm" or "collision", to look for the best of several minima. Each explores
        a box, and ends with local solves by `method`. `Fit.search` holds what it found.
    seed
        Makes a search repeatable. By default one is drawn, and reported.
    start
        Values by name that replace the problem's starts, such as an earlier fit's `values`.
    box
        The ranges to search, by parameter. By default the bounds. An open side ends four standard
        deviations from a prior's mean, or else a factor of 100 from the start.
    evaluations
        The points to try. For p parameters the default is 40 (p + 1), up to 400, for each local
        solve of a multistart, and otherwise 300 (p + 1), up to 10,000, for each population.
    local_solves
        The most to run, of which one is from the start: by default 20 in a multistart, and
        otherwise two for each population.
    populations
        The independent swarms or populations of particles, 4 by default. Each is one task.
    time_limit
        Seconds after which the best point so far is returned. A solve under way is cut short.
    workers, executor
        The number of processes for a search, or a Dask client or `concurrent.futures.Executor`.
        The result does not depend on them.
    progress
        Whether a search shows bars. By default it does on a terminal and in Jupyter.

    Raises
    ------
    SolveError
        If the model could not be solved at the start or anywhere near. A fit that merely fails to
        converge is returned, and says so.
    """
    spec = specification(problem)
    require_choice("method", method, ("ipopt", "lm"))
    free, values = spec.parameters.positions(subset), spec.parameters.vector(start)
    spec.parameters.require_within_bounds(values)
    seed, objective = resolve_seed(seed), Objective.of(spec)
    worker_count(workers, executor)
    if search is None:
        _refuse(
            box=box, evaluations=evaluations, local_solves=local_solves, populations=populations
        )
        estimator, effort = Estimator(spec), Effort(method)
        if time_limit is not None:
            require_positive("time_limit", time_limit)
            effort = replace(effort, seconds=time_limit)
        minimum = minimise_reweighted(estimator, objective, values, free, effort=effort)
        return fit_from(problem, estimator, minimum)

    budget = Budget(search, evaluations, local_solves, populations, time_limit)
    if not len(free):
        raise OptionError("The subset is empty, so there is nothing to search. Leave search out.")
    ranges, estimator = Box.around(spec.parameters, values, free, box), Estimator(spec)
    how = {"workers": workers, "executor": executor, "progress": progress}
    minimum, record = search_globally(estimator, objective, ranges, method, budget, seed, **how)
    return replace(fit_from(problem, estimator, minimum.noting(*record.warnings)), search=record)


def _refuse(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise OptionError(f"{name} applies to a search. Add search='multistart', or drop it.")
