"""What importing the package registers with Pyomo: a solver and two transformations."""

from pyomo_ident.plugin import solver, transformations  # noqa: F401
