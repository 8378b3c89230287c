"""Weights that depend on the fit: estimated noise and robust losses."""
