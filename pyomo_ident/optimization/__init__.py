"""Optimising a flowsheet at a fit's estimates, with the uncertainty that the parameters leave."""
