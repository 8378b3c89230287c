"""How far to trust a fit: profiles, regions, resampling, prediction bands and Sobol indices."""

from pyomo_ident.uncertainty.hidden import HiddenShares, hidden_shares
from pyomo_ident.uncertainty.profiles import Profiles, profile

__all__ = ["HiddenShares", "Profiles", "hidden_shares", "profile"]
