"""Which of a model's ContinuousSets are ours to mesh, and which are grids of the user's."""

from typing import Any

from pyomo.core import Block, Constraint, Expression, Param, Var
from pyomo.core.expr.visitor import identify_variables
from pyomo.dae import ContinuousSet

from pyomo_ident.problem.integrals import integrals_of
from pyomo_ident.transcription.axis import Axis, derivative_variables, is_discretised, order_in
from pyomo_ident.transcription.fidelity import calls_code


def open_domains(model: Block) -> list[ContinuousSet]:
    """Return the sets that a derivative or an integral is taken in, and that have no grid yet."""
    used = [s for each in derivative_variables(model) for s in each.get_continuousset_list()]
    used += [each.get_continuousset() for each in integrals_of(model)]
    domains = {id(domain): domain for domain in used}.values()
    return [each for each in domains if not is_discretised(each) and not is_hand_made(model, each)]


def is_hand_made(model: Block, domain: ContinuousSet) -> bool:
    """Whether the model needs just this set's points: for its own differences, or for a table."""
    has_derivative = any(order_in(each, domain) for each in derivative_variables(model))
    if has_derivative or is_discretised(domain) or len(domain) < 3:
        return False
    is_integrated = any(each.get_continuousset() is domain for each in integrals_of(model))
    tables = filter(_is_table, Axis(model, domain).components(Param, Var, Expression))
    return (is_integrated and next(tables, None) is not None) or links_points(model, domain)


def _is_table(component: Any) -> bool:
    if component.ctype is Var:
        members = list(component.values())
        is_given = all(each.fixed for each in members) and not calls_code(component._rule_init)
        return is_given and len({each.value for each in members}) > 1
    has_default = component.ctype is Param and component.default() is not Param.NoValue
    return not has_default and (component._rule is None or component._rule.contains_indices())


def links_points(model: Block, domain: ContinuousSet) -> bool:
    """Whether an equation of the user's has variables at several points, one of them inside."""
    axis, ends = Axis(model, domain), {domain.first(), domain.last(), None}
    for component in model.component_objects(Constraint, active=True):
        is_pyomos = component.local_name.endswith(("_disc_eq", "_cont_eq"))
        for constraint in () if is_pyomos else component.values():
            points = {axis.locate(each)[1] for each in identify_variables(constraint.expr)} - {None}
            # An equation in all the points is a sum over the set, and no difference.
            is_local = len(points) < len(domain) or axis.locate(constraint)[1] is not None
            if len(points) > 1 and points - ends and is_local:
                return True
    return False


def forget_discretisation(model: Block, domain: ContinuousSet) -> None:
    """Delete the equations with which Pyomo.DAE discretised a set."""
    for derivative in derivative_variables(model):
        names = (
            f"{derivative.local_name}_disc_eq",
            f"{derivative.get_state_var().local_name}_{domain.local_name}_cont_eq",
        )
        for name in names if order_in(derivative, domain) else ():
            if isinstance(equation := derivative.parent_block().component(name), Constraint):
                derivative.parent_block().del_component(equation)
