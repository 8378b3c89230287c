"""How far to trust a fit: profiles, regions, resampling, prediction bands and Sobol indices."""

from pyomo_ident.uncertainty.bands import PredictionBands, prediction_bands
from pyomo_ident.uncertainty.bootstrapping import Bootstrap, bootstrap
from pyomo_ident.uncertainty.candidates import Candidates, rank_candidates
from pyomo_ident.uncertainty.hidden import HiddenShares, hidden_shares
from pyomo_ident.uncertainty.noise_levels import MonteCarlo, monte_carlo
from pyomo_ident.uncertainty.profiles import Profiles, profile
from pyomo_ident.uncertainty.regions import Region, region
from pyomo_ident.uncertainty.sobol_indices import SobolIndices, sobol

__all__ = [
    "Bootstrap",
    "Candidates",
    "HiddenShares",
    "MonteCarlo",
    "PredictionBands",
    "Profiles",
    "Region",
    "SobolIndices",
    "bootstrap",
    "hidden_shares",
    "monte_carlo",
    "prediction_bands",
    "profile",
    "rank_candidates",
    "region",
    "sobol",
]
