"""Numerical engines on arrays and CasADi functions. Internal to pyomo_ident."""
