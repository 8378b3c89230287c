"""Estimating parameters, and what can be said of one fit."""
