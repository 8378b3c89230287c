"""Functions that are known only by their values and derivatives, as nodes of CasADi expressions.

A call f(x) is one node. Its derivative is a second node, the gradient g(x), and that of g is the
Hessian H(x), so CasADi's chain rule gives exact first and second derivatives of whatever is built
around it. Every kernel and integrator then takes such a model like any other.
"""

import copyreg
from collections.abc import Sequence
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple, Protocol
from weakref import WeakValueDictionary

import casadi as ca
import numpy as np

_numbers = count()
_nodes: WeakValueDictionary[str, "_Node"] = WeakValueDictionary()


class Differentiable(Protocol):
    """A scalar function of `size` numbers, which is NaN where it is not defined."""

    @property
    def size(self) -> int: ...

    def derivative(self, x: np.ndarray, order: int) -> np.ndarray | float:
        """Return the value, the gradient or the Hessian, for the order 0, 1 or 2."""


class External:
    """Puts a `Differentiable` into expressions, which are valid for as long as this lives."""

    def __init__(self, function: Differentiable) -> None:
        self.function = function

    def __eq__(self, other: object) -> bool:
        return isinstance(other, External) and self.function == other.function

    def __hash__(self) -> int:
        return hash(self.function)

    def __reduce__(self) -> tuple[Any, ...]:
        return External, (self.function,)

    @cached_property
    def nodes(self) -> list["_Node"]:
        nodes: list[_Node] = []
        for order in (2, 1, 0):
            nodes.insert(0, _Node(self, order, nodes[0] if nodes else None))
        return nodes

    def __call__(self, *arguments: Any) -> ca.SX:
        return self.nodes[0](ca.SX(ca.vertcat(*arguments)))


class _Node(ca.Callback):
    """One derivative of an external function, as a dense vector."""

    def __init__(self, owner: External, order: int, following: "_Node | None") -> None:
        super().__init__()
        self.owner, self.order, self._following = owner, order, following
        self._width, self._height = owner.function.size, owner.function.size**order
        name = f"external_{next(_numbers)}"
        self.construct(name, {"never_inline": True})
        _nodes[name] = self

    def get_sparsity_in(self, _position: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._width)

    def get_sparsity_out(self, _position: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._height)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        if results[0]:
            x = np.frombuffer(arguments[0]).copy()
            np.frombuffer(results[0])[:] = np.ravel(self.owner.function.derivative(x, self.order))
        return 0

    def has_forward(self, _count: int) -> bool:
        return self._following is not None

    has_reverse = has_forward

    def get_forward(self, count: int, name: str, *signature: Any) -> ca.Function:
        return self._product(ca.SX.sym("seeds", self._width, count), False, name, *signature)

    def get_reverse(self, count: int, name: str, *signature: Any) -> ca.Function:
        return self._product(ca.SX.sym("seeds", self._height, count), True, name, *signature)

    def _product(
        self, seeds: ca.SX, transposed: bool, name: str, inputs: Any, outputs: Any, options: Any
    ) -> ca.Function:
        assert self._following is not None
        x, unused = ca.SX.sym("x", self._width), ca.SX(self._height, 1)
        jacobian = ca.reshape(self._following(x), self._height, self._width)
        product = ca.mtimes(jacobian.T if transposed else jacobian, seeds)
        return ca.Function(name, [x, unused, seeds], [product], inputs, outputs, options)


def calls_out(function: ca.Function) -> bool:
    """Whether a function contains an external one, so that it cannot be compiled."""
    return bool(_nodes) and any(each.name() in _nodes for each in function.find_functions())


def self_contained(function: ca.Function) -> ca.Function:
    """Return an SX function that makes each external call once, and keeps its callees alive."""
    return _Listing.of(function).function() if calls_out(function) else function


class _Listing(NamedTuple):
    """An SX function as a list of (operation, operands, results, constant or callee)."""

    name: str
    inputs: dict[str, ca.Sparsity]
    outputs: dict[str, ca.Sparsity]
    instructions: list[tuple[int, Sequence[int], Sequence[int], Any]]

    @classmethod
    def of(cls, function: ca.Function) -> "_Listing":
        instructions = []
        for k, element in enumerate(ca.vertsplit(function.instructions_sx())):
            operation, extra = function.instruction_id(k), None
            if operation == ca.OP_CONST:
                extra = function.instruction_constant(k)
            elif operation == ca.OP_CALL:
                callee = element.which_function()
                node = _nodes.get(callee.name())
                extra = cls.of(callee) if node is None else (node.owner, node.order)
            places = function.instruction_input(k), function.instruction_output(k)
            instructions.append((operation, *places, extra))
        inputs = {name: function.sparsity_in(name) for name in function.name_in()}
        outputs = {name: function.sparsity_out(name) for name in function.name_out()}
        return cls(function.name(), inputs, outputs, instructions)

    def function(self) -> ca.Function:
        arguments = [ca.SX.sym(name, pattern) for name, pattern in self.inputs.items()]
        calls: dict[Any, Any] = {}
        entries = self._run([entry for each in arguments for entry in each.nonzeros()], calls)
        results = [
            ca.SX(pattern, ca.vertcat(ca.SX(0, 1), *own))
            for pattern, own in zip(self.outputs.values(), entries, strict=True)
        ]
        function = ca.Function(self.name, arguments, results, [*self.inputs], [*self.outputs])
        function.callees = [owner for owner, *_ in calls]
        return function

    def _run(self, arguments: list[ca.SX], calls: dict[Any, Any]) -> list[list[ca.SX]]:
        """Return each output's nonzeros, given those of all the inputs in one list."""
        first = np.cumsum([0, *(pattern.nnz() for pattern in self.inputs.values())])
        results = [[ca.SX(0.0)] * pattern.nnz() for pattern in self.outputs.values()]
        work: dict[int, ca.SX] = {}
        for operation, reads, writes, extra in self.instructions:
            if operation == ca.OP_OUTPUT:
                results[writes[0]][writes[1]] = work[reads[0]]
            elif operation == ca.OP_INPUT:
                work[writes[0]] = arguments[first[reads[0]] + reads[1]]
            elif operation == ca.OP_CONST:
                work[writes[0]] = ca.SX(extra)
            elif operation == ca.OP_CALL:
                work.update(
                    zip(writes, _called(extra, [work[i] for i in reads], calls), strict=True)
                )
            else:
                apply = ca.SX.unary if len(reads) == 1 else ca.SX.binary
                work[writes[0]] = apply(operation, *(work[i] for i in reads))
        return results


def _called(callee: Any, operands: list[ca.SX], calls: dict[Any, Any]) -> list[ca.SX]:
    if isinstance(callee, _Listing):
        return [entry for each in callee._run(operands, calls) for entry in each]
    owner, order = callee
    key = (owner, order, *(operand.element_hash() for operand in operands))
    if key not in calls:  # The operands are kept too, so that no other can take their hashes.
        calls[key] = owner.nodes[order](ca.vertcat(*operands)).nonzeros(), operands
    return calls[key][0]


def _reduced(function: ca.Function) -> tuple[Any, ...]:
    """Pickle a function by its instructions, where CasADi cannot: it stores no Python."""
    if calls_out(function):
        return _Listing.function, (_Listing.of(function),)
    return function.__reduce_ex__(2)


copyreg.pickle(ca.Function, _reduced)
