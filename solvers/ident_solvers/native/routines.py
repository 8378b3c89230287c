"""Translating routines in a small part of Python to LLVM.

numba would take tens of seconds to compile the sweep, and half a second to import. These routines
need only numbers, flat arrays, records, loops and calls, and those translate line by line.

A variable keeps the type of its first value, and a routine is compiled for the types that it is
called with. ``array[first:]`` is a pointer. Nothing is allocated, and no index is checked. `min`
and `max` return their first argument if the second is NaN, as Python's do.
"""

import ast
import inspect
import math
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

from ident_solvers.native.machine_code import literal
from ident_solvers.native.records import LANES, Floats, Function, Ints, Vectors

_INT, _FLOAT, _BOOL, _VECTOR = "i64", "double", "i1", f"<{LANES} x double>"
_WIDENING = [_BOOL, _INT, _FLOAT, _VECTOR]
_SCALARS = {int: _INT, float: _FLOAT, bool: _INT}
_ELEMENTS = {Floats: _FLOAT, Ints: _INT, Vectors: _VECTOR}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Mod: "rem"}
_COMPARISONS = {
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
}
_INTRINSICS = {abs: "fabs", math.sin: "sin", math.pow: "pow"}

_PREAMBLE = [
    "declare double @llvm.fabs.f64(double)",
    "declare double @llvm.sin.f64(double)",
    "declare double @llvm.pow.f64(double, double)",
]


class _Value(NamedTuple):
    """An operand. Its kind is LLVM's name for a number, and the annotation of anything else."""

    text: str
    kind: Any

    def __str__(self) -> str:
        return f"{_type(self.kind)} {self.text}"


def _type(kind: Any) -> str:
    return kind if isinstance(kind, str) else "ptr"


def translated(entries: Sequence[Callable[..., Any]]) -> str:
    """Return a module with each entry, under its own name, and all that it calls."""
    routines: dict[Any, _Routine] = {}
    for entry in entries:
        kinds = [kind for name, kind in inspect.get_annotations(entry).items() if name != "return"]
        _Routine(entry, tuple(_SCALARS.get(kind, kind) for kind in kinds), routines, public=True)
    return "\n".join([*_PREAMBLE, *(routine.text for routine in routines.values())])


@cache
def _definitions(module: str) -> dict[str, ast.FunctionDef]:
    body = ast.parse(inspect.getsource(sys.modules[module])).body
    return {node.name: node for node in body if isinstance(node, ast.FunctionDef)}


class _Routine:
    """One function, translated for arguments of some kinds. Each method handles one node."""

    def __init__(
        self, function: Any, kinds: tuple[Any, ...], routines: dict[Any, Any], public: bool = False
    ) -> None:
        self.name = function.__name__ + f".{len(routines)}" * (not public)
        self.result = "void"
        routines[function, kinds] = self
        self._routines, self._globals = (
            routines,
            vars(sys.modules["builtins"]) | function.__globals__,
        )
        self._lines: list[str] = []
        self._variables: dict[str, Any] = {}
        self._loops: list[tuple[str, str]] = []
        self._label_count = 0
        definition = _definitions(function.__module__)[function.__name__]
        arguments = [_Value(f"%argument{n}", kind) for n, kind in enumerate(kinds)]
        for argument, value in zip(definition.args.args, arguments, strict=True):
            self._store(ast.Name(argument.arg), value)
        self._block(definition.body[bool(ast.get_docstring(definition)) :])
        head = f"define {'' if public else 'internal'} {self.result} @{self.name}"
        slots = [f"%{name}.slot = alloca {_type(kind)}" for name, kind in self._variables.items()]
        last = "ret void }" if self.result == "void" else "unreachable }"
        signature = f"{head}({', '.join(map(str, arguments))}) nounwind {{"
        self.text = "\n".join([signature, *slots, *self._lines, last])

    def _emit(self, kind: Any, instruction: str) -> _Value:
        self._lines.append(f"%v{len(self._lines)} = {instruction}")
        return _Value(f"%v{len(self._lines) - 1}", kind)

    def _labels(self, count: int) -> list[str]:
        self._label_count += count
        return [f"block{self._label_count - n}" for n in range(count)]

    def _jump(self, target: str, following: str | None = None) -> None:
        self._lines += [f"br label %{target}", f"{following or self._labels(1)[0]}:"]

    def _branch(self, test: _Value, yes: str, no: str, following: str) -> None:
        self._lines += [f"br {self._as(test, _BOOL)}, label %{yes}, label %{no}", f"{following}:"]

    def _as(self, value: _Value, kind: Any) -> _Value:
        if value.kind == kind:
            return value
        if (value.kind, kind) == (_INT, _BOOL):
            return self._emit(kind, f"icmp ne {value}, 0")
        if kind == _VECTOR:
            first = f"insertelement {kind} poison, {self._as(value, _FLOAT)}, i32 0"
            mask = f"<{LANES} x i32> zeroinitializer"
            return self._emit(
                kind, f"shufflevector {self._emit(kind, first)}, {kind} poison, {mask}"
            )
        casts = {(_BOOL, _INT): "zext", (_BOOL, _FLOAT): "uitofp", (_INT, _FLOAT): "sitofp"}
        return self._emit(kind, f"{casts[value.kind, kind]} {value} to {kind}")

    def _alike(self, *values: _Value, least: str = _INT) -> list[_Value]:
        kind = max(least, *(value.kind for value in values), key=_WIDENING.index)
        return [self._as(value, kind) for value in values]

    def _place(self, node: Any) -> tuple[str, Any]:
        """Return the pointer to a variable, field or element, and its kind."""
        if isinstance(node, ast.Name):
            return f"%{node.id}.slot", self._variables[node.id]
        owner = self._value(node.value)
        if isinstance(node, ast.Attribute):
            position, kind = owner.kind._fields[node.attr]
            pointer = self._emit(None, f"getelementptr inbounds i64, {owner}, i64 {position}")
            return pointer.text, _SCALARS.get(kind, kind)
        index = self._value(node.slice.lower if isinstance(node.slice, ast.Slice) else node.slice)
        kind = _ELEMENTS[owner.kind]
        pointer = self._emit(None, f"getelementptr {kind}, {owner}, {self._as(index, _INT)}")
        return pointer.text, kind

    def _store(self, target: Any, value: _Value) -> None:
        if isinstance(target, ast.Name):
            self._variables.setdefault(target.id, value.kind)
        pointer, kind = self._place(target)
        self._lines.append(f"store {self._as(value, kind)}, ptr {pointer}, align 8")

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self._value(statement)

    def _value(self, node: Any) -> Any:
        return getattr(self, f"_{type(node).__name__.lower()}")(node)

    def _expr(self, node: ast.Expr) -> None:
        self._value(node.value)

    def _assign(self, node: ast.Assign) -> None:
        several = isinstance(node.value, ast.Tuple)
        values = [self._value(each) for each in getattr(node.value, "elts", [node.value])]
        for targets in node.targets:
            for target, value in zip(
                vars(targets)["elts"] if several else [targets], values, strict=True
            ):
                self._store(target, value)

    def _augassign(self, node: ast.AugAssign) -> None:
        self._store(node.target, self._binop(ast.BinOp(node.target, node.op, node.value)))

    def _if(self, node: ast.If) -> None:
        yes, no, end = self._labels(3)
        self._branch(self._value(node.test), yes, no, yes)
        self._block(node.body)
        self._jump(end, no)
        self._block(node.orelse)
        self._jump(end, end)

    def _loop(self, test: Callable[[], _Value], body: list[ast.stmt], step: list[ast.stmt]) -> None:
        head, inside, following, end = self._labels(4)
        self._jump(head, head)
        self._branch(test(), inside, end, inside)
        self._loops.append((following, end))
        self._block(body)
        self._loops.pop()
        self._jump(following, following)
        self._block(step)
        self._jump(head, end)

    def _while(self, node: ast.While) -> None:
        self._loop(lambda: self._value(node.test), node.body, [])

    def _for(self, node: Any) -> None:
        """Translate a loop over a `range`, whose step is a literal."""
        limits = node.iter.args if len(node.iter.args) > 1 else [ast.Constant(0), *node.iter.args]
        step, stop = ast.literal_eval(limits[2]) if limits[2:] else 1, self._value(limits[1])
        self._store(node.target, self._value(limits[0]))
        order = "slt" if step > 0 else "sgt"
        self._loop(
            lambda: self._emit(_BOOL, f"icmp {order} {self._value(node.target)}, {stop.text}"),
            node.body,
            [ast.AugAssign(node.target, ast.Add(), ast.Constant(step))],
        )

    def _continue(self, _: ast.Continue) -> None:
        self._jump(self._loops[-1][0])

    def _break(self, _: ast.Break) -> None:
        self._jump(self._loops[-1][1])

    def _return(self, node: ast.Return) -> None:
        value = node.value and self._value(node.value)
        if value and self.result == "void":
            self.result = value.kind
        returned = self._as(value, self.result) if value else "void"
        self._lines += [f"ret {returned}", f"{self._labels(1)[0]}:"]

    def _constant(self, node: Any) -> _Value:
        if isinstance(node.value, float):
            return _Value(literal(node.value), _FLOAT)
        return _Value(str(int(node.value)), _BOOL if isinstance(node.value, bool) else _INT)

    def _name(self, node: Any) -> _Value:
        if isinstance(node, ast.Name) and node.id not in self._variables:
            return self._constant(ast.Constant(self._globals[node.id]))
        pointer, kind = self._place(node)
        if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Slice):
            return _Value(pointer, next(k for k, element in _ELEMENTS.items() if element == kind))
        return self._emit(kind, f"load {_type(kind)}, ptr {pointer}, align 8")

    _attribute = _subscript = _name

    def _binop(self, node: ast.BinOp) -> _Value:
        name, operands = (
            _ARITHMETIC[type(node.op)],
            (self._value(node.left), self._value(node.right)),
        )
        left, right = self._alike(*operands, least=_FLOAT if name == "div" else _INT)
        name = f"f{name}" if left.kind != _INT else "srem" if name == "rem" else f"{name} nsw"
        return self._emit(left.kind, f"{name} {left}, {right.text}")

    def _unaryop(self, node: ast.UnaryOp) -> _Value:
        value = self._value(node.operand)
        if isinstance(node.op, ast.Not):
            return self._emit(_BOOL, f"xor {self._as(value, _BOOL)}, true")
        return self._emit(value.kind, f"mul {value}, -1" if value.kind == _INT else f"fneg {value}")

    def _compared(self, operator: Any, *operands: _Value) -> _Value:
        (left, right), (whole, real) = self._alike(*operands), _COMPARISONS[operator]
        test = f"icmp {whole}" if left.kind == _INT else f"fcmp {real}"
        return self._emit(_BOOL, f"{test} {left}, {right.text}")

    def _compare(self, node: ast.Compare) -> _Value:
        operands = [self._value(each) for each in (node.left, *node.comparators)]
        result = _Value("true", _BOOL)
        for number, operator in enumerate(node.ops):
            test = self._compared(type(operator), *operands[number : number + 2])
            result = self._emit(_BOOL, f"and {result}, {test.text}")
        return result

    def _boolop(self, node: ast.BoolOp) -> _Value:
        (end,) = self._labels(1)
        outcome = ast.Name(f"{end}.outcome")
        for operand in node.values:
            test, (following,) = self._as(self._value(operand), _BOOL), self._labels(1)
            self._store(outcome, test)
            yes, no = (following, end) if isinstance(node.op, ast.And) else (end, following)
            self._branch(test, yes, no, following)
        self._jump(end, end)
        return self._name(outcome)

    def _ifexp(self, node: ast.IfExp) -> _Value:
        outcome = ast.Name(f"{self._labels(1)[0]}.outcome")
        yes, no = (ast.Assign([outcome], each, lineno=0) for each in (node.body, node.orelse))
        self._if(ast.If(node.test, [yes], [no]))
        return self._name(outcome)

    def _call(self, node: Any) -> _Value | None:
        arguments = [self._value(argument) for argument in node.args]
        if isinstance(node.func, ast.Attribute):
            callee, result = self._value(node.func), "void"
            assert callee.kind is Function
            name = callee.text
        elif (function := self._globals[node.func.id]) in (min, max):
            first, second = self._alike(*arguments)
            test = self._compared(ast.Lt if function is min else ast.Gt, second, first)
            return self._emit(first.kind, f"select {test}, {second}, {first}")
        elif function in _INTRINSICS:
            name, result = f"@llvm.{_INTRINSICS[function]}.f64", _FLOAT
            arguments = self._alike(*arguments, least=_FLOAT)
        else:
            key = function, tuple(argument.kind for argument in arguments)
            routine = self._routines.get(key) or _Routine(*key, self._routines)
            name, result = f"@{routine.name}", routine.result
        call = f"call {result} {name}({', '.join(map(str, arguments))})"
        if result != "void":
            return self._emit(result, call)
        self._lines.append(call)
        return None
