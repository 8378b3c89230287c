"""A study: a problem, and the analyses that its file asks for."""

import os
from dataclasses import dataclass
from pathlib import Path

from pyomo_ident.problem.problem import Problem
from pyomo_ident.study.declaring import PROBLEM_KEYS, problem_of
from pyomo_ident.study.sections import read_toml


@dataclass(frozen=True, eq=False)
class Study:
    """What a study file declares."""

    path: Path
    problem: Problem


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file and its data, and run its model file as Python."""
    study = read_toml(Path(path)).allow(PROBLEM_KEYS)
    return Study(Path(path), problem_of(study))
