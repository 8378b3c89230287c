"""What importing the package registers with Pyomo: a solver and two transformations.

Each is loaded when Pyomo first asks for it, because CasADi and SciPy take a second to import.
"""

from typing import Any

from pyomo.core import TransformationFactory
from pyomo.opt import SolverFactory


@SolverFactory.register("ident_ipopt", doc="IPOPT with exact derivatives, and no executable")
def _solver(**keywords: Any) -> Any:
    from pyomo_ident.plugin.solver import IdentIpopt

    return IdentIpopt(**keywords)


@TransformationFactory.register(
    "ident.write_estimates", doc="Write a fit's parameter values into a model, and fix them"
)
def _write_estimates(**keywords: Any) -> Any:
    from pyomo_ident.plugin.transformations import WriteEstimates

    return WriteEstimates(**keywords)


@TransformationFactory.register(
    "ident.free_subset", doc="Free the chosen parameters of a model, and fix the rest"
)
def _free_subset(**keywords: Any) -> Any:
    from pyomo_ident.plugin.transformations import FreeSubset

    return FreeSubset(**keywords)
