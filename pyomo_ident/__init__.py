"""Which parameters of a Pyomo model the data can determine, and how far to trust them."""

import lazy_loader as _lazy_loader

from pyomo_ident import plugin  # noqa: F401 (it registers the solver and the transformations)

# The public names are listed in __init__.pyi, and each is imported when it is first used.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
