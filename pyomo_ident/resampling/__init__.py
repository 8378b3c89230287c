"""Estimating again from synthetic data sets: the bootstrap, and other levels of noise."""
