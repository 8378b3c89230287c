"""A dynamic Pyomo model as one semi-explicit DAE in CasADi, translated once for all times."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ident_solvers.mapped import Kernel
from pyomo_ident.problem.specification import Specification
from pyomo_ident.transcription.bounds import Bounds, bounds_in
from pyomo_ident.transcription.reading import guess_of
from pyomo_ident.transcription.sheet import Sheet, Unknown, inputs_in
from pyomo_ident.transcription.stencil.clock import NotAStencilError
from pyomo_ident.transcription.stencil.elimination import eliminate
from pyomo_ident.transcription.stencil.tracing import Regime, Tracer
from pyomo_ident.transcription.structure import DegreesOfFreedomError, determining
from pyomo_ident.transcription.tape import Symbol, Tape
from pyomo_ident.transcription.time_profiles import notes_on
from pyomo_ident.transcription.timeline import Family

_MOST_BREAKS = 200


@dataclass(frozen=True, eq=False)
class Stencil:
    """The DAE x' = f, 0 = g with its outputs and limits.

    Every kernel takes the variables (x, z, statics, parameters) and the data (inputs, inputs at
    the start, regime, time). Statics are what `initial` determines for a whole experiment.

    Attributes
    ----------
    dynamics
        The kernel of (f, g).
    algebra
        The kernel of g alone.
    initial
        Its first unknowns are x at the start, and then the statics.
    algebraics
        The guess, lower bound and upper bound of z, one a row.
    measured_states
        For each output, the state that it is, or -1.
    regimes
        The regime before the first of `breaks`, at it, after it, at the second, and so on.
    """

    dynamics: Kernel
    algebra: Kernel
    outputs: list[Kernel]
    limits: Kernel
    limit_names: list[str]
    initial: Sheet
    state_count: int
    static_count: int
    algebraics: np.ndarray
    measured_states: list[int]
    start: float
    timed_inputs: list[int]
    used_inputs: set[int]
    breaks: np.ndarray
    regimes: np.ndarray
    notes: list[str]

    @property
    def algebraic_count(self) -> int:
        return self.algebraics.shape[1]


def build_stencil(spec: Specification, tracer: Tracer, end: float) -> Stencil:
    """Translate the model for times up to `end`.

    Raises
    ------
    NotAStencilError, DegreesOfFreedomError
        If it is not an initial-value problem of index at most 1.
    """
    breaks, places = _regimes(tracer, max(end, tracer.timeline.time.last()))
    tracer.verify(lambda time: places[2 * bisect_left(breaks, time) + (time in breaks)])
    distinct = {_content(regime): regime for regime in places}
    regimes, numbers = list(distinct.values()), {key: n for n, key in enumerate(distinct)}

    timeline = tracer.timeline
    bases = {id(derivative): base for base, derivative in timeline.derivatives()}
    states: dict[Symbol, Symbol] = {}  # By derivative.
    pending = list(tracer.members.items())
    for family, member in pending:
        if (base := bases.get(id(member.parent_component()))) is not None:
            own = base[member.index()]
            state = timeline.locate(own)[0]
            if state in timeline.inputs:
                raise NotAStencilError(f"{family} is the derivative of an input")
            states[Symbol("unknown", family)] = Symbol("unknown", state)
            if state not in tracer.members:
                tracer.members[state] = own
                pending.append((state, own))

    equations, unknowns = _square_dynamics(regimes, states)
    outputs = list(zip(*(regime.outputs for regime in regimes), strict=True))
    limits = _limits(tracer, regimes, [*states.values(), *unknowns])
    tapes = [tape for group in (*equations, *outputs, *limits) for tape in group]
    statics = [s for s in _unknowns_in(tapes) if not isinstance(s.key, Family)]
    soon = (tracer.start + (breaks[0] if breaks else max(end, timeline.time.last()))) / 2
    initial = _initial_sheet(spec, tracer, list(states.values()), statics, soon)

    symbols = _Symbols(spec, tracer.start, end, [*states.values()], unknowns, statics)
    reduced = eliminate(symbols.vector(equations), symbols.unknowns)
    variables, data = symbols.arguments(reduced.kept)
    slopes = ca.vertcat(*(symbols(derivative) for derivative in states)) if states else ca.SX(0)
    slopes, outputs_now, limits_now = ca.substitute(
        [slopes, symbols.vector(outputs), symbols.vector(limits)],
        [symbols.unknowns],
        [reduced.unknowns],
    )
    algebraic = [_guess_and_bounds(tracer, regimes, unknowns[number]) for number in reduced.kept]
    state_numbers = {symbols(state).element_hash(): n for n, state in enumerate(states.values())}
    return Stencil(
        dynamics=Kernel(variables, data, ca.vertcat(slopes, reduced.residuals)),
        algebra=Kernel(variables, data, reduced.residuals),
        outputs=[Kernel(variables, data, each) for each in ca.vertsplit(outputs_now)],
        limits=Kernel(variables, data, limits_now),
        limit_names=[group[0].name for group in limits],
        initial=initial,
        state_count=max(len(states), 1),
        static_count=len(statics),
        algebraics=np.array(algebraic).reshape(-1, 3).T,
        measured_states=[
            state_numbers.get(y.element_hash(), -1) for y in ca.vertsplit(outputs_now)
        ],
        start=float(tracer.start),
        timed_inputs=list(timeline.inputs.values()),
        used_inputs=inputs_in(tapes) | initial.used_inputs,
        breaks=np.array(breaks, dtype=float),
        regimes=np.array([numbers[_content(regime)] for regime in places]),
        notes=notes_on(tracer.series),
    )


def _regimes(tracer: Tracer, end: float) -> tuple[list[float], list[Regime]]:
    """Trace between and at the times that rules compare with, until no new one turns up."""
    traced: dict[float, Regime] = {}
    while True:
        breaks = sorted(time for time in tracer.compared if tracer.start < time <= end)
        if len(breaks) > _MOST_BREAKS:
            raise NotAStencilError(f"its rules change at more than {_MOST_BREAKS} times")
        edges = [tracer.start, *breaks, end]
        times = [time for left, right in pairwise(edges) for time in (left, (left + right) / 2)][1:]
        if all(time in traced for time in times):
            return breaks, [traced[time] for time in times]
        traced |= {time: tracer.trace(time) for time in times if time not in traced}


def _content(regime: Regime) -> Any:
    groups = [*(tapes for found in regime.constraints.values() for tapes in found), regime.outputs]
    bounds = tuple(each.content for each in regime.bounds.values())
    return tuple(tuple(tape.content for tape in tapes) for tapes in groups), bounds


def _guess_and_bounds(tracer: Tracer, regimes: list[Regime], symbol: Symbol) -> list[float]:
    """Return an unknown's guess, and the constant bounds that hold in every regime."""
    first = tracer.timeline.at(tracer.members[_family(symbol)], tracer.start)
    lower, upper, _ = zip(*(tracer.bounds(_family(symbol), each) for each in regimes), strict=True)
    return [guess_of(first), min(lower), max(upper)]


def _family(symbol: Symbol) -> Any:
    return symbol.key


def _unknowns_in(tapes: Iterable[Tape]) -> list[Symbol]:
    return list(dict.fromkeys(symbol for tape in tapes for symbol in tape.unknowns))


def _square_dynamics(
    regimes: list[Regime], states: dict[Symbol, Symbol]
) -> tuple[list[Sequence[Tape]], list[Symbol]]:
    """Return the unknowns besides the states, and for each its equation in every regime."""
    known = set(states.values())

    def is_unknown(symbol: Symbol) -> bool:
        return isinstance(symbol.key, Family) and symbol not in known

    everything = [
        tape
        for regime in regimes
        for tapes in (*(t for found in regime.constraints.values() for t in found), regime.outputs)
        for tape in tapes
    ]
    needed = list(filter(is_unknown, dict.fromkeys([*states, *_unknowns_in(everything)])))
    columns = []
    for regime in regimes:
        tapes = [tape for found in regime.constraints.values() for tape in found.equations]
        columns.append(determining(tapes, needed, lambda s: str(s.key), is_unknown)[0])
    return list(zip(*columns, strict=True)), needed


def _limits(tracer: Tracer, regimes: list[Regime], unknowns: list[Symbol]) -> list[Sequence[Tape]]:
    """Return each inequality and bound in every regime. Where it is skipped, it is 1 >= 0."""
    limits: dict[Any, list[Tape]] = {}
    for number, regime in enumerate(regimes):
        for family, found in regime.constraints.items():
            for side, tape in enumerate(found.limits):
                absent = [Tape.of(1.0, tape.name)] * len(regimes)
                limits.setdefault((family, side), absent)[number] = tape
        for symbol in unknowns:
            bounds = tracer.bounds(_family(symbol), regime)
            for kind, tape in bounds.limits_by_kind(symbol, str(symbol.key)):
                absent = [Tape.of(1.0, tape.name)] * len(regimes)
                limits.setdefault((symbol, kind), absent)[number] = tape
    return list(limits.values())


def _initial_sheet(
    spec: Specification, tracer: Tracer, states: list[Symbol], statics: list[Symbol], soon: float
) -> Sheet:
    """Return the equations for the states at the start, and for the statics."""
    timeline, quantities = tracer.timeline, tracer.timeline.quantities
    members = [timeline.at(tracer.members[_family(state)], tracer.start) for state in states]
    sources = [tracer.at_start(member) for member in members] or [0.0]
    definitions = [Tape.of(leaf, "the start") for leaf in [*sources, *statics]]
    own, limits = tracer.initial_relations()
    # Limits at the start on what is not needed there must not make it needed.
    static = [tape for tape in limits if timeline.locate(tape.source)[1] is None]
    needed = _unknowns_in([*definitions, *static])
    try:
        equations, unknowns = determining(own, needed, quantities.name)
    except DegreesOfFreedomError:
        if not (skipped := tracer.skipped_at_start(soon)):
            raise
        equations, unknowns = determining(own + skipped, needed, quantities.name)

    copies = [Symbol("unknown", ("copy", number)) for number in range(len(definitions))]
    described = [Unknown(s, "", 0.0, Bounds(), n) for n, s in enumerate(copies)]
    for symbol in unknowns:
        variable = quantities.variables[symbol]
        bounds = bounds_in(variable, tracer.at_start)
        described.append(Unknown(symbol, variable.name, guess_of(variable), bounds, len(described)))
    defining = [tape.defining(copy) for tape, copy in zip(definitions, copies, strict=True)]
    numbers = range(len(spec.inputs))
    inputs = [Symbol("input", key) for key in (*numbers, *(("start", n) for n in numbers))]
    return Sheet(
        defining + equations, [], static, described, len(spec.parameters.addresses), inputs
    )


class _Symbols:
    """The CasADi symbol behind each symbol of the traced tapes."""

    def __init__(
        self,
        spec: Specification,
        start: float,
        end: float,
        states: list[Symbol],
        unknowns: list[Symbol],
        statics: list[Symbol],
    ) -> None:
        numbers = range(len(spec.inputs))
        groups = {
            "states": states or [Symbol("unknown", "none")],  # An integrator needs a state.
            "unknowns": unknowns,
            "statics": statics,
            "parameters": [Symbol("parameter", n) for n in range(len(spec.parameters.addresses))],
            "inputs": [
                Symbol("input", key) for key in (*numbers, *(("start", n) for n in numbers))
            ],
        }
        self._vectors = {name: ca.SX.sym(name, len(group)) for name, group in groups.items()}
        self._members = {
            symbol: member
            for name, group in groups.items()
            for symbol, member in zip(group, ca.vertsplit(self._vectors[name]), strict=False)
        }
        self.unknowns = self._vectors["unknowns"]
        self._regime, self._time = ca.SX.sym("regime"), ca.SX.sym("time")
        # A rule such as sin(t) / t is only meant for times after the start.
        self._later = ca.fmax(self._time, start + 1e-14 * (end - start))

    def __call__(self, symbol: Symbol) -> ca.SX:
        if symbol in self._members:
            return self._members[symbol]
        _, slope, offset = _family(symbol)
        return slope * self._later + offset

    def vector(self, groups: Sequence[Sequence[Tape]]) -> ca.SX:
        """Return one expression for each group, which holds a tape for every regime."""
        return ca.vertcat(ca.SX(0, 1), *map(self._switched, groups))

    def _switched(self, tapes: Sequence[Tape]) -> ca.SX:
        expression = ca.SX(tapes[0].evaluated(self))
        for number, tape in enumerate(tapes):
            if tape.content != tapes[0].content:
                expression = ca.if_else(self._regime == number, tape.evaluated(self), expression)
        return expression

    def arguments(self, implicit: np.ndarray) -> tuple[ca.SX, ca.SX]:
        """Return the variables and the data that every kernel takes."""
        vectors, members = self._vectors, ca.vertsplit(self.unknowns)
        algebraics = [members[number] for number in implicit]
        variables = [vectors["states"], *algebraics, vectors["statics"], vectors["parameters"]]
        return ca.vertcat(*variables), ca.vertcat(vectors["inputs"], self._regime, self._time)
