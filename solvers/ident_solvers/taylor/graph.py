"""A CasADi expression as a list of operations, and two ways of rewriting its switches."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca

JUMPS = {ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}
KINKS = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX}


class UnsupportedError(Exception):
    """The model has something of which no Taylor series can be taken. The text says what."""


class Graph(NamedTuple):
    """Each node is an operation and its operands: earlier nodes, an argument's place or a value."""

    nodes: list[tuple[int, tuple[int, ...], float]]
    results: list[int]

    @classmethod
    def of(cls, arguments: ca.SX, results: ca.SX) -> "Graph":
        function = ca.Function("graph", [arguments], [ca.densify(results)], {"cse": True})
        graph, node_in = cls([], [0] * results.numel()), dict[int, int]()
        for k in range(function.n_instructions()):
            operation, reads = function.instruction_id(k), function.instruction_input(k)
            if operation == ca.OP_CALL:
                raise UnsupportedError("it calls an external function, whose formula is not known")
            writes = function.instruction_output(k)
            if operation == ca.OP_OUTPUT:
                graph.results[writes[1]] = node_in[reads[0]]
                continue
            if operation == ca.OP_CONST:
                graph.nodes.append((operation, (), function.instruction_constant(k)))
            elif operation == ca.OP_INPUT:
                graph.nodes.append((operation, (reads[1],), 0.0))
            else:
                graph.nodes.append((operation, tuple(node_in[each] for each in reads), 0.0))
            node_in[writes[0]] = len(graph.nodes) - 1
        return graph

    def rewritten(
        self, arguments: ca.SX, rule: Callable[[int, ca.SX, ca.SX], ca.SX | None]
    ) -> ca.SX:
        """Build the results again. `rule` may replace a node, given its first and last operand."""
        symbols, values = arguments.nonzeros(), list[ca.SX]()
        for number, (operation, reads, literal) in enumerate(self.nodes):
            if operation in (ca.OP_CONST, ca.OP_INPUT):
                values.append(symbols[reads[0]] if reads else ca.SX(literal))
                continue
            a, b = values[reads[0]], values[reads[-1]]
            if (value := rule(number, a, b)) is None:
                value = ca.SX.binary(operation, a, b) if reads[1:] else ca.SX.unary(operation, a)
            values.append(value)
        return ca.vertcat(ca.SX(0, 1), *(values[each] for each in self.results))


def unguarded(results: ca.SX, arguments: ca.SX, time: ca.SX) -> ca.SX:
    """Take out what only keeps an integrator safe: |x| under a power, and max(time, start)."""
    graph = Graph.of(arguments, results)
    nodes, signs = graph.nodes, set()
    for operation, reads, _ in nodes:
        if operation == ca.OP_IF_ELSE_ZERO and nodes[reads[0]][0] == ca.OP_LT:
            base, limit = nodes[reads[0]][1]
            if nodes[limit] == (ca.OP_CONST, (), 0) and nodes[reads[1]][:2] == (ca.OP_NEG, (base,)):
                signs.add(reads[0])

    def rule(number: int, a: ca.SX, b: ca.SX) -> ca.SX | None:
        if nodes[number][0] == ca.OP_FMAX and any(ca.is_equal(each, time) for each in (a, b)):
            return time
        return ca.SX(0) if number in signs else None

    is_guarded = signs or any(node[0] == ca.OP_FMAX for node in nodes)
    return graph.rewritten(arguments, rule) if is_guarded else results


class Relaxed(NamedTuple):
    """Expressions in which a signal of its own decides each switch, and where the jumps happen."""

    results: ca.SX
    signals: ca.SX
    thresholds: ca.SX


def relaxed(
    results: ca.SX, constant: ca.SX, varying: ca.SX, modes: ca.SX, discrete: ca.SX
) -> Relaxed:
    """Replace each switch that can turn during a run by a blend of its two sides.

    What holds for all such signals holds on every branch. The `modes` are signals already. A test
    for equality is a switch only on `discrete` symbols: on others it guards a point, such as 0^n.
    """
    groups = {"constant": constant, "varying": varying, "mode": modes, "discrete": discrete}
    kinds = [kind for kind, symbols in groups.items() for _ in range(symbols.numel())]
    arguments = ca.vertcat(*groups.values())
    graph, depends = Graph.of(arguments, results), list[set[str]]()
    for operation, reads, _ in graph.nodes:
        is_input = operation == ca.OP_INPUT
        depends.append({kinds[reads[0]]} if is_input else set().union(*(depends[n] for n in reads)))
    blended = {n for n, node in enumerate(graph.nodes) if node[0] == ca.OP_INPUT}
    blended = {n for n in blended if depends[n] == {"mode"}}
    signals, thresholds = [modes], [ca.SX(0, 1)]

    def rule(number: int, a: ca.SX, b: ca.SX) -> ca.SX | None:
        (operation, reads, _), varies = graph.nodes[number], depends[number] & {"varying", "mode"}
        selects = operation == ca.OP_EQ and depends[number] == {"discrete"}
        if selects or (operation in JUMPS | KINKS and varies):
            signals.append(signal := ca.SX.sym("signal"))
            if operation in KINKS:
                return signal * a if operation == ca.OP_FABS else b + signal * (a - b)
            blended.add(number)
            thresholds.extend([a - b if reads[1:] else a] * (not selects))
            return signal
        if not blended.intersection(reads[: 1 if operation == ca.OP_IF_ELSE_ZERO else 2]):
            return None
        if operation in (ca.OP_NOT, ca.OP_AND, ca.OP_OR) or depends[number] == {"discrete"}:
            blended.add(number)
        blends = {ca.OP_NOT: 1 - a, ca.OP_AND: a * b, ca.OP_OR: a + b - a * b}
        return a * b if operation == ca.OP_IF_ELSE_ZERO else blends.get(operation)

    return Relaxed(graph.rewritten(arguments, rule), ca.vertcat(*signals), ca.vertcat(*thresholds))
