"""Which parameters of a Pyomo model the data can determine, and how far to trust them."""

from pyomo_ident import plugin  # noqa: F401 (it registers the solver and transformations)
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
from pyomo_ident.identifiability import (
    Dependencies,
    LargestSubset,
    Ranking,
    RankingComparison,
    Selection,
    SelectionCurve,
    Sensitivity,
    SubsetTable,
    compare_rankings,
    largest_subset,
    rank,
    select,
    selection_curve,
    selection_model,
    solve_selection,
    subset_table,
    subset_value,
)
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
from pyomo_ident.uncertainty import (
    Bootstrap,
    Candidates,
    HiddenShares,
    MonteCarlo,
    PredictionBands,
    Profiles,
    Region,
    SobolIndices,
    bootstrap,
    hidden_shares,
    monte_carlo,
    prediction_bands,
    profile,
    rank_candidates,
    region,
    sobol,
)

__all__ = [
    "Adequacy",
    "Arrhenius",
    "Bootstrap",
    "Candidates",
    "Check",
    "Comparison",
    "DataError",
    "DataFile",
    "Dependencies",
    "Derived",
    "EstimatedNoise",
    "Fit",
    "HiddenShares",
    "IdentError",
    "IdentWarning",
    "Identification",
    "LargestSubset",
    "LinearNoise",
    "LogNoise",
    "Loss",
    "Mesh",
    "ModelError",
    "MonteCarlo",
    "Optimum",
    "OptionError",
    "Output",
    "Parameter",
    "PredictionBands",
    "Prior",
    "Problem",
    "Profiles",
    "Ranking",
    "RankingComparison",
    "Region",
    "ReplicateNoise",
    "Search",
    "Selection",
    "SelectionCurve",
    "Sensitivity",
    "SobolIndices",
    "SolveError",
    "Study",
    "StudyError",
    "StudyResult",
    "SubsetTable",
    "Validation",
    "__version__",
    "adequacy",
    "arrhenius",
    "bootstrap",
    "check",
    "compare",
    "compare_rankings",
    "derive",
    "estimate",
    "hidden_shares",
    "identify",
    "largest_subset",
    "load_study",
    "monte_carlo",
    "optimize",
    "plot_correlation",
    "plot_fit",
    "plot_parity",
    "plot_profiles",
    "plot_ranking",
    "plot_region",
    "plot_residuals",
    "plot_sensitivities",
    "plot_sizes",
    "plot_steps",
    "prediction_bands",
    "profile",
    "rank",
    "rank_candidates",
    "region",
    "select",
    "selection_curve",
    "selection_model",
    "sensitivity",
    "simulate",
    "sobol",
    "solve_selection",
    "subset_table",
    "subset_value",
    "validate",
    "write_report",
]
