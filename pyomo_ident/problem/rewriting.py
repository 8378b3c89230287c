"""Grey boxes and `Piecewise` tables, rewritten as the plain equations that they stand for."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import (
    Block,
    Constraint,
    Expr_if,
    Expression,
    Piecewise,
    SOSConstraint,
    Var,
    inequality,
    value,
)
from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_ident.errors import ModelError
from pyomo_ident.problem.grey_boxes import GreyBox

GREY_BOX_OBJECTIVE = "grey_box_objective"
"""The name of the Expression that holds a grey box's term of the objective."""
_EQUATIONS = "grey_box_equations"


def rewrite_as_equations(model: Block) -> ExitStack:
    """Rewrite the model in place. Leaving the returned context puts it back as it was."""
    with ExitStack() as undo:
        blocks = [model]
        while blocks:
            block = blocks.pop()
            if hasattr(type(block), "get_external_model") and not hasattr(block, _EQUATIONS):
                _open_grey_box(block, undo)
            for component in list(block.component_objects(active=True, descend_into=False)):
                if isinstance(component, Piecewise) and _is_discrete(component):
                    _replace_table(component, undo)
                elif component.ctype.__name__ == "ExternalGreyBoxBlock":
                    undo.callback(block.reclassify_component_type, component, component.ctype)
                    block.reclassify_component_type(component, Block)
                    component.update_after_discretization = partial(_extend, component)
                    undo.callback(delattr, component, "update_after_discretization")
            blocks += block.component_data_objects(Block, active=True, descend_into=False)
        return undo.pop_all()


def _add(block: Any, name: str, component: Any, undo: ExitStack) -> None:
    block.add_component(unique_component_name(block, name), component)
    undo.callback(block.del_component, component)


def _open_grey_box(block: Any, undo: ExitStack) -> None:
    """Add the box's equalities, ``outputs = f(inputs)``, and its term of the objective."""
    if (model := getattr(block, "_ex_model", None)) is None:
        raise ModelError(
            f"The grey box {block.name} has no external model, or one that cannot be copied. Call "
            "set_external_model, with an object that copy.deepcopy takes."
        )
    box, inputs = GreyBox(model, block.name), list(block.inputs.values())
    outputs = zip(block.outputs.values(), box.functions("outputs"), strict=True)
    equations = [f(*inputs) == 0 for f in box.functions("equalities")]
    equations += [output == f(*inputs) for output, f in outputs]
    names = [*model.equality_constraint_names(), *model.output_names()]
    keys = names if len(set(names)) == len(equations) else range(len(equations))
    _add(block, _EQUATIONS, Constraint(keys, rule=dict(zip(keys, equations, strict=True))), undo)
    for f in box.functions("objective"):
        _add(block, GREY_BOX_OBJECTIVE, Expression(expr=f(*inputs)), undo)


def _extend(component: Any) -> None:
    """Build a grey box at the points that Pyomo.DAE has added to its index."""
    for index in component.index_set():
        if index not in component:
            if component._init_model is None:
                raise ModelError(
                    f"{component.name} has no external model at the points of the mesh. Declare it "
                    "with external_model=, or put a grey box in a Block that has a rule over time."
                )
            model = component._init_model(component.parent_block(), index)
            component[index].set_external_model(model)
            rewrite_as_equations(component[index])


def _is_discrete(table: Any) -> bool:
    return any(
        any(True for _ in block.component_objects(SOSConstraint))
        or any(not (v.is_continuous() or v.fixed) for v in block.component_data_objects(Var))
        for block in table.values()
    )


def _replace_table(table: Any, undo: ExitStack) -> None:
    """Put ``y = f(x)``, or its inequality, in place of the binary or SOS form of a table."""
    parent, active = table.parent_block(), [each for each in table.values() if each.active]
    index = [table.index_set()] if table.is_indexed() else []
    skipped = [key for key, each in table.items() if not each.active]
    for block in active:
        undo.callback(block.activate)
    table.deactivate()
    for name, rule in (("table", _relation), ("range", _within_table)):
        constraint = Constraint(*index, rule=_TableRule(rule, table.local_name, skipped))
        _add(parent, f"{table.local_name}_{name}", constraint, undo)


class _TableRule:
    """A Constraint's rule, which holds at every index that the table's own would."""

    def __init__(self, relation: Any, name: str, skipped: list[Any]) -> None:
        self._relation, self._name, self._skipped = relation, name, skipped

    def __call__(self, block: Any, *index: Any) -> Any:
        key = index[0] if len(index) == 1 else index or None
        skipped = any(key == each for each in self._skipped)
        return Constraint.Skip if skipped else self._relation(block.component(self._name)[key])


def _relation(table: Any) -> Any:
    (x, y), side = table.referenced_variables(), table._bound_type.name
    f = interpolation(x, [*map(value, table._domain_pts)], table._range_pts)
    return y == f if side == "Equal" else y <= f if side == "Upper" else y >= f


def _within_table(table: Any) -> Any:
    x, first, last = table.referenced_variables()[0], table._domain_pts[0], table._domain_pts[-1]
    covered = x.has_lb() and x.has_ub() and value(first) <= x.lb and x.ub <= value(last)
    return Constraint.Skip if covered else (value(first), x, value(last))


def table_expression(call: Any) -> Any:
    """Return a call of a `PiecewiseLinearFunction`, which is undefined off its table."""
    table, x = call.pw_linear_function, call.args[0]
    if len(call.args) > 1:
        raise ModelError(
            f"{table.name} is a table in several variables, which is not supported. Interpolate "
            "it in an ExternalFunction."
        )
    pieces = zip(table._simplices, table._linear_functions, strict=True)
    ends = sorted(
        (sorted(table._points[end][0] for end in simplex), number, line)
        for number, (simplex, line) in enumerate(pieces)
    )
    knots = dict.fromkeys((point, value(line(point))) for pair, _, line in ends for point in pair)
    points, values = zip(*knots, strict=True)
    return Expr_if(inequality(points[0], x, points[-1]), interpolation(x, points, values), math.nan)


def interpolation(x: Any, points: Sequence[float], values: Sequence[float]) -> Any:
    """Return the lines through the points, continued past both ends. A repeated point is a step.

    It is y0 + s0 (x - x0) + sum of (s_i - s_(i-1)) max(x - x_i, 0), for the slopes s.
    """
    total, slope = values[0], None
    for (left, low), (right, high) in pairwise(zip(points, values, strict=True)):
        if left == right:
            total = total + Expr_if(x >= left, high - low, 0)
            continue
        previous, slope = slope, (high - low) / (right - left)
        if previous is None:
            total = total + slope * (x - left)
        else:
            total = total + (slope - previous) * MaxExpression([x - left, 0])
    return total
