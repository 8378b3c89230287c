"""Which parameters can be estimated: sensitivities, rankings, subsets and procedures."""

from pyomo_ident.identifiability.sensitivity import Sensitivity

__all__ = ["Sensitivity"]
