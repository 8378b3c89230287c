"""A private copy of a model, whose rules build on the copy and mean what they mean now.

Pyomo's `clone` shares rule functions with the original. A rule that reaches the model other than
through its first argument would read and extend the user's model when it is called at a new point,
and one that reads a Python variable would follow its later changes.
"""

from functools import partial
from types import FunctionType, MethodType
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, ComponentUID, TransformationFactory, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.base.initializer import InitializerBase
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.dae import ContinuousSet
from pyomo.network import Arc

from pyomo_ident.problem.integrals import update_integrals
from pyomo_ident.problem.rewriting import rewrite_as_equations
from pyomo_ident.problem.snapshot import Snapshot

_CODE = ("_fcn", "_grad", "_hess", "_fgh", "_expr")
_BLOCKS_OWN = frozenset(vars(Block(concrete=True)))


def private_copy(model: Block) -> Block:
    """Clone `model`, and give the clone a snapshot of its rules."""
    with PauseGC():
        copy, memo = _cloned(model, [])
        # Quantities of other models stand in its expressions, and may change later too.
        borrowed = (each for key, each in memo.items() if id(each) == key)
        lenders = {id(m := e.model()): m for e in borrowed if isinstance(e, ParamData | VarData)}
        if lenders:
            copy, memo = _cloned(model, list(lenders.values()))
            vars(copy)["_lenders"] = [memo[key] for key in lenders]
        _take_snapshot(copy, memo)
    return copy


def connected_copy(model: Block) -> Block:
    """Return a private copy in which Arcs, tables and grey boxes have become equations."""
    copy = private_copy(model)
    rewrite_as_equations(copy)
    update_integrals(copy)
    if any(True for _ in copy.component_data_objects(Arc, active=True)):
        TransformationFactory("network.expand_arcs").apply_to(copy)
    return copy


def _cloned(model: Block, lenders: list[Block]) -> tuple[Block, dict[Any, Any]]:
    memo: dict[Any, Any] = {}
    for lender in lenders:
        lender.clone(memo)
        memo = {key: each for key, each in memo.items() if id(each) != key}
    # Pyomo would copy a method's whole object, and drop the rule if that holds a file or a lock.
    for component in model.component_objects():
        rule = getattr(vars(component).get("_rule"), "_fcn", None)
        if isinstance(rule, MethodType | partial) and not isinstance(_inner(rule), InitializerBase):
            memo[id(rule)] = rule
    return model.clone(memo), memo


def _inner(rule: Any) -> Any:
    return _inner(rule.func) if isinstance(rule, partial) else rule


def _take_snapshot(copy: Block, memo: dict[Any, Any]) -> None:
    holders = (InitializerBase, BlockData, Var, PythonCallbackFunction)
    members = [each for key, each in memo.items() if isinstance(each, holders) and id(each) != key]
    code = [
        (member, name, function)
        for member in members
        if not isinstance(member, BlockData)
        for name in _CODE
        if isinstance(function := getattr(member, name, None), FunctionType | MethodType | partial)
    ]
    snapshot = Snapshot(memo, [_inner(each) for *_, each in code], partial(_namesake, copy))
    for member, name, function in code:
        setattr(member, name, snapshot(function))
    for member in members:
        if isinstance(member, BlockData) and member.ctype is Block:
            # Rules may call a function that is kept on the model.
            attributes = vars(member)
            for name in attributes.keys() - _BLOCKS_OWN:
                if not isinstance(attributes[name], ComponentBase):
                    attributes[name] = snapshot(attributes[name])
            attributes.update(snapshot.of_methods(member) | attributes)
        elif isinstance(member, Var) and hasattr(member, "_derivative"):
            member._derivative = {}  # Weak references to the original's.
    snapshot.finish()


def _namesake(copy: Block, component: Any) -> Any:
    """Return our component of the same name, if this one's model is of the same make.

    The rules of a user's own clone, or of an abstract model's instance, still name the original.
    """
    other = component.model()
    domains = [
        [each.name for each in model.component_objects(ContinuousSet)] for model in (copy, other)
    ]
    if domains[0] != domains[1] or not domains[0]:
        return component
    found = copy if component is other else ComponentUID(component).find_component_on(copy)
    return component if found is None else found
