"""How far to trust a fit: profiles, regions, resampling, prediction bands and Sobol indices."""

from pyomo_ident.uncertainty.hidden import HiddenShares, hidden_shares

__all__ = ["HiddenShares", "hidden_shares"]
