"""Turning mutable Params into fixed Vars of the same names, in place."""

from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.core import Block, Constraint, Expression, Objective, Reals, Suffix, Var, value
from pyomo.core import expr as nodes
from pyomo.core.expr.visitor import identify_mutable_parameters, replace_expressions

from pyomo_ident.errors import ModelError


def params_to_vars(model: Block, params: Sequence[Any]) -> None:
    """Replace whole Params in the model, and in its expressions and suffixes."""
    params = list({id(param): param for param in params}.values())
    if not params:
        return
    _require_not_in_bounds(model, {id(param) for param in params})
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


def _require_not_in_bounds(model: Block, params: set[int]) -> None:
    for owner, bound in _bounds(model):
        for member in () if bound is None else identify_mutable_parameters(bound):
            if id(member.parent_component()) in params:
                raise ModelError(
                    f"{member.name} cannot become a Var, because it is in a bound of {owner.name}. "
                    "Write that bound as an inequality of its own."
                )


def _bounds(model: Block) -> Iterator[tuple[Any, Any]]:
    for variable in model.component_data_objects(Var):
        yield from ((variable, variable.lower), (variable, variable.upper))
    for constraint in model.component_data_objects(Constraint):
        if isinstance(constraint.expr, nodes.RangedExpression):
            yield from ((constraint, bound) for bound in constraint.expr.args[::2])
