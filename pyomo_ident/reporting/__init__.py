"""Plots, results.json and the HTML report."""
