"""Structural identifiability: what exact and continuous data of a given kind would determine."""
