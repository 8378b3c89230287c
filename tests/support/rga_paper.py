"""The two case studies of the paper on the relative gain array, set up as it sets them up."""

import runpy
from pathlib import Path

import pyomo_ident as pi

FLOWSHEETS = Path(__file__).parents[2] / "flowsheets"


def study_problem(case):
    """The flowsheet as it ships, with the starts 5% low."""
    return pi.load_study(FLOWSHEETS / case / "study.toml").problem


def paper_problem(case, inputs):
    """The paper's fit: data without noise, and squared residuals without weights."""
    maker = runpy.run_path(str(FLOWSHEETS / case / "make_data.py"))
    model = runpy.run_path(str(FLOWSHEETS / case / "model.py"))["build"]()
    parameters = [
        pi.Parameter(row.Index, start=row.start, bounds=(row.lower, row.upper), log=row.log)
        for row in study_problem(case).parameters.itertuples()
    ]
    outputs = {name: name for name in maker["SIGMA"]}
    return pi.Problem(model, maker["exact"](), parameters, outputs, {n: n for n in inputs}, "time")


def paper_matrix(problem, scaling):
    """The sensitivities averaged over time, which the paper then conditions and ranks."""
    if scaling == "condition":
        return pi.sensitivity(problem, scaling="mean").averaged().conditioned()
    return pi.sensitivity(problem, scaling=scaling).averaged()
