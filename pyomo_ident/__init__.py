"""Which parameters of a Pyomo model the data can determine, and how far to trust them."""

from inspect import isfunction as _is_function

import lazy_loader as _lazy_loader

from ident_solvers.turns import in_turn as _in_turn
from pyomo_ident import plugin  # noqa: F401 (it registers the solver and the transformations)

# The public names are listed in __init__.pyi, and each is imported when it is first used.
_load, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    found = _load(name)
    if _is_function(found):
        found = _in_turn(found)
        found.__module__ = __name__  # Where pickle has to find it.
    globals()[name] = found
    return found
