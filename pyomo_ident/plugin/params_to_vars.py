"""Turning mutable Params into fixed Vars of the same names, in place."""

from collections.abc import Sequence
from typing import Any

from pyomo.core import Block, Constraint, Expression, Objective, Reals, Suffix, Var, value
from pyomo.core.expr.visitor import replace_expressions

from pyomo_ident.plugin.program import require_not_in_bounds


def params_to_vars(model: Block, params: Sequence[Any]) -> None:
    """Replace whole Params in the model, and in its expressions and suffixes."""
    params = list({id(param): param for param in params}.values())
    if not params:
        return
    require_not_in_bounds(model, [m for p in params for m in p.values()], "cannot become a Var")
    substitutes = {}
    for param in params:
        block, name, members = param.parent_block(), param.local_name, dict(param.items())
        indices = [param.index_set()] if param.is_indexed() else []
        domain = param.domain if _is_real(param) else Reals
        variable = Var(*indices, domain=domain, units=param.get_units(), doc=param.doc)
        block.del_component(param)
        block.add_component(name, variable)
        for index, member in members.items():
            variable[index].fix(value(member, exception=False))
            substitutes[id(member)] = variable[index]
    for holder in model.component_data_objects((Expression, Constraint, Objective)):
        if holder.expr is not None:
            replaced = replace_expressions(holder.expr, substitutes, False, False)
            if replaced is not holder.expr:
                holder.set_value(replaced)
    for suffix in model.component_objects(Suffix):
        for key in [key for key in suffix if id(key) in substitutes]:
            suffix[substitutes[id(key)]] = suffix.pop(key)


def _is_real(param: Any) -> bool:
    """Whether the Param's domain is an interval, which the default, Any, is not."""
    return param.domain.get_interval()[2] == 0
