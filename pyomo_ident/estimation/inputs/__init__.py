"""Inputs that are estimated with the parameters, and eliminated block by block."""
