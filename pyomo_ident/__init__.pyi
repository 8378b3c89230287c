from ._version import __version__
from .aliases import use_as_ipopt
from .assessment.comparison import Comparison, compare
from .assessment.derived import Derived, derive
from .assessment.goodness import Adequacy, adequacy
from .assessment.reference_temperature import Arrhenius, arrhenius
from .assessment.validation import Validation, validate
from .errors import (
    DataError,
    IdentError,
    IdentWarning,
    ModelError,
    OptionError,
    SolveError,
    StudyError,
)
from .estimation.estimate import estimate
from .estimation.fit import Fit
from .estimation.search.result import Search
from .estimation.simulation import simulate
from .experiment_design.design import design
from .experiment_design.result import Design
from .experiment_design.sensors import Sensor, SensorChoice, choose_sensors
from .identifiability import (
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
from .identifiability.of_model import sensitivity
from .identifiability.sobol_indices import SobolIndices, sobol
from .optimization.optimize import optimize
from .optimization.optimum import Optimum
from .predictions.bands import PredictionBands, prediction_bands
from .predictions.candidates import Candidates, rank_candidates
from .predictions.hidden import HiddenShares, hidden_shares
from .problem.declarations import Input, Mesh, Output, Parameter
from .problem.noise import EstimatedNoise, LinearNoise, LogNoise, Loss, ReplicateNoise
from .problem.priors import Prior
from .problem.problem import Problem
from .procedures.comparison import ProcedureComparison, compare_procedures
from .procedures.identification import Identification
from .procedures.identify import identify
from .profiles.likelihood import Profiles, profile
from .profiles.regions import Region, region
from .reconciliation.reconcile import reconcile
from .reconciliation.result import Reconciliation
from .reporting.loading import load_fit
from .reporting.plots import (
    plot_correlation,
    plot_design,
    plot_fit,
    plot_inputs,
    plot_parity,
    plot_profiles,
    plot_ranking,
    plot_region,
    plot_residuals,
    plot_sensitivities,
    plot_sizes,
    plot_steps,
)
from .reporting.writing import write_report
from .resampling.bootstrapping import Bootstrap, bootstrap
from .resampling.noise_levels import MonteCarlo, monte_carlo
from .structure.verdict import Structure, structural
from .study.checking import Check, check
from .study.study import Study, StudyResult, load_study
from .tables import DataFile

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
    "Design",
    "EstimatedNoise",
    "Fit",
    "HiddenShares",
    "IdentError",
    "IdentWarning",
    "Identification",
    "Input",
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
    "ProcedureComparison",
    "Profiles",
    "Ranking",
    "RankingComparison",
    "Reconciliation",
    "Region",
    "ReplicateNoise",
    "Search",
    "Selection",
    "SelectionCurve",
    "Sensitivity",
    "Sensor",
    "SensorChoice",
    "SobolIndices",
    "SolveError",
    "Structure",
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
    "choose_sensors",
    "compare",
    "compare_procedures",
    "compare_rankings",
    "derive",
    "design",
    "estimate",
    "hidden_shares",
    "identify",
    "largest_subset",
    "load_fit",
    "load_study",
    "monte_carlo",
    "optimize",
    "plot_correlation",
    "plot_design",
    "plot_fit",
    "plot_inputs",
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
    "reconcile",
    "region",
    "select",
    "selection_curve",
    "selection_model",
    "sensitivity",
    "simulate",
    "sobol",
    "solve_selection",
    "structural",
    "subset_table",
    "subset_value",
    "use_as_ipopt",
    "validate",
    "write_report",
]
