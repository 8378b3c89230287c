"""Which parameters of a Pyomo model the data can determine, and how far to trust them."""

from pyomo_ident import plugin  # Registers the solver and the transformations with Pyomo.
from pyomo_ident.errors import (
    DataError,
    IdentError,
    IdentWarning,
    ModelError,
    OptionError,
    SolveError,
    StudyError,
)
from pyomo_ident.estimation.estimate import estimate
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.estimation.search_result import Search
from pyomo_ident.estimation.simulation import simulate
from pyomo_ident.identifiability import *  # noqa: F403
from pyomo_ident.identifiability.of_model import sensitivity
from pyomo_ident.identifiability.procedures.identification import Identification
from pyomo_ident.identifiability.procedures.identify import identify
from pyomo_ident.problem.declarations import Mesh, Output, Parameter
from pyomo_ident.problem.problem import Problem
from pyomo_ident.problem.tables import DataFile
from pyomo_ident.study.study import Study, load_study
from pyomo_ident.uncertainty import *  # noqa: F403

__version__ = "0.1.0"
