"""Which parameters of a Pyomo model the data can determine, and how far to trust them."""

from pyomo_ident.errors import *  # noqa: F403
from pyomo_ident.identifiability import *  # noqa: F403
