"""Which parameters of a Pyomo model the data can determine, and how far to trust them."""

from pyomo_ident import plugin  # Registers the solver and the transformations with Pyomo.
from pyomo_ident._version import __version__
from pyomo_ident.errors import (
    DataError,
    IdentError,
    IdentWarning,
    ModelError,
    OptionError,
    SolveError,
    StudyError,
)
from pyomo_ident.estimation.comparison import Comparison, compare
from pyomo_ident.estimation.derived import Derived, derive
from pyomo_ident.estimation.estimate import estimate
from pyomo_ident.estimation.fit import Fit
from pyomo_ident.estimation.goodness import Adequacy, adequacy
from pyomo_ident.estimation.reference_temperature import Arrhenius, arrhenius
from pyomo_ident.estimation.search_result import Search
from pyomo_ident.estimation.simulation import simulate
from pyomo_ident.estimation.validation import Validation, validate
from pyomo_ident.identifiability import *  # noqa: F403
from pyomo_ident.identifiability.of_model import sensitivity
from pyomo_ident.identifiability.procedures.identification import Identification
from pyomo_ident.identifiability.procedures.identify import identify
from pyomo_ident.optimization.optimize import optimize
from pyomo_ident.optimization.optimum import Optimum
from pyomo_ident.problem.declarations import Mesh, Output, Parameter
from pyomo_ident.problem.noise import EstimatedNoise, LinearNoise, LogNoise, Loss, ReplicateNoise
from pyomo_ident.problem.priors import Prior
from pyomo_ident.problem.problem import Problem
from pyomo_ident.problem.tables import DataFile
from pyomo_ident.reporting.plots import (
    plot_correlation,
    plot_fit,
    plot_parity,
    plot_profiles,
    plot_ranking,
    plot_region,
    plot_residuals,
    plot_sensitivities,
    plot_sizes,
    plot_steps,
)
from pyomo_ident.reporting.writing import write_report
from pyomo_ident.study.checking import Check, check
from pyomo_ident.study.study import Study, StudyResult, load_study
from pyomo_ident.uncertainty import *  # noqa: F403
