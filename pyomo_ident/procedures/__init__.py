"""Procedures that select parameters and estimate them in turns."""
