"""Checking the options of a study's analyses by starting each, with no time to finish.

Every function checks its arguments before it computes, so this needs no second list of what each
allows. The fit that they get stands at the starting values.
"""

from ident_solvers import deadline
from pyomo_ident.errors import DataError, IdentError, SolveError
from pyomo_ident.estimation.estimator import Estimator, Minimum
from pyomo_ident.estimation.fit import Fit, fit_from
from pyomo_ident.estimation.noise.reweighting import weighted_point
from pyomo_ident.estimation.objective import Objective
from pyomo_ident.parallel import worker_count
from pyomo_ident.problem.problem import Problem, specification
from pyomo_ident.study.analyses import MAIN_JOBS, Request
from pyomo_ident.study.study import Study

_SECONDS = 0.2  # For the solves that some functions need before they can judge an option.


def rehearse(study: Study) -> None:
    """Raise the error that an option of the main job or of an analysis would raise in a run."""
    problem, main = study.problem, study._main
    with study._file.blamed():
        worker_count(study._file.entries.get("workers", 1), None)
    spec = specification(problem)
    estimator, free = Estimator(spec), spec.parameters.positions(main.section.entries.get("subset"))
    point = weighted_point(estimator, Objective.of(spec), spec.parameters.start, free)
    fit = fit_from(problem, estimator, Minimum(point, True, "none", 0))
    for request in (main, *study._requests):
        subject = None if request.function in MAIN_JOBS.values() else fit
        with request.section.blamed():
            worker_count(request.section.entries.get("workers", 1), None)
        error = _refusal(request.without("workers", "checkpoint"), problem, subject)
        if error is not None and not _is_fault_of(fit, error):
            raise error


def _is_fault_of(fit: Fit, error: IdentError) -> bool:
    """Whether an error is about what the starts leave open, as the run's own fit may not."""
    words = {word.strip(".,:;'\"()") for word in str(error).split()}
    is_about_noise = isinstance(error, DataError) and fit.degrees_of_freedom < 2
    return is_about_noise or not words.isdisjoint([*fit.undetermined, *fit.at_bound])


def _refusal(request: Request, problem: Problem, fit: Fit | None) -> IdentError | None:
    try:
        with deadline.within(_SECONDS):
            request(problem, fit, {"seed": 0, "workers": 1, "executor": None, "progress": False})
    except (deadline.OutOfTime, SolveError):
        return None
    except IdentError as error:
        return error
    return None
