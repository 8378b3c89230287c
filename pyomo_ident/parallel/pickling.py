"""Pickling what cloudpickle alone cannot: models with units of measure, and IDAES flowsheets."""

from pkgutil import resolve_name
from typing import Any

import cloudpickle
from pyomo.common.config import UninitializedMixin
from pyomo.core.base.units_container import units


class ModelPickler(cloudpickle.Pickler):
    """Pickles lambdas, local functions, and the Pyomo objects that those refer to."""

    def reducer_override(self, thing: Any) -> Any:
        if thing is units:
            return resolve_name, ("pyomo.core.base.units_container:units",)
        if issubclass(type(thing), UninitializedMixin):
            thing._data  # noqa: B018  A default's first use changes its class, so it comes first.
        return super().reducer_override(thing)
