"""Turning a model's conditions into switches, so that its equations are smooth between events.

Each comparison, `abs`, `min`, `max`, `floor` and `ceil` of something that varies in time becomes a
*mode*, a symbol that the solver holds, and a function whose crossing of a level changes it.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import casadi as ca

from pyomo_ident.transcription.formula import Formula, Leaf, Symbol
from pyomo_ident.transcription.kernels import OPERATIONS, power_of_amount

_COMPARISONS = {"<", "<="}
_KINKS = {"abs", "min", "max"}
_STAIRS = {"floor": 1.0, "ceil": -1.0}
# The operand at whose zero or extreme a function can peak, or turn, in an arbitrarily short time.
_SHARP = dict.fromkeys(("exp", "tanh", "atan", "cosh", "power", "constant power"), 0) | {
    "divide": 1
}
_NOTABLE = {*_COMPARISONS, *_KINKS, *_STAIRS, *_SHARP, "sqrt"}
_SIGNS = {"sum": " + ", "multiply": "*", "divide": "/", "power": "**"}
_SIGNS |= {sign: f" {sign} " for sign in ("<", "<=", "==", "!=", "and", "or")}


class Switch(NamedTuple):
    """One condition; see `ident_solvers.sweep.dae.Switches`. A mere landmark has no name."""

    mode: ca.SX
    function: ca.SX
    wanted: ca.SX
    jumps: bool
    counts: bool
    name: str


class Conditions:
    """Evaluates expressions on symbols, and collects their switches.

    Parameters
    ----------
    value_of, varies, name_of
        A symbol's CasADi expression, whether it changes between stops, and its name.

    Attributes
    ----------
    sharp
        The operands that may make a narrow pulse of a smooth formula.
    """

    def __init__(
        self,
        value_of: Callable[[Symbol], ca.SX],
        varies: Callable[[Symbol], bool],
        name_of: Callable[[Symbol], str],
    ) -> None:
        self._value_of, self._varies, self._name_of = value_of, varies, name_of
        self._numbers: dict[Hashable, int] = {}
        self._results: list[Any] = []
        self._varying: set[int] = set()
        self.switches: list[Switch] = []
        self.sharp: list[ca.SX] = []

    def evaluate(self, formula: Formula) -> tuple[ca.SX, list[ca.SX]]:
        """Return an expression, and the bases of its powers that must not be negative."""
        if not any(step[0] in _NOTABLE for step in formula.steps):
            return ca.SX(formula.evaluated(self._value_of)), []
        numbers: list[int] = []  # Equal parts of any expressions get one number, and one mode.
        for place, (name, *operands) in enumerate(formula.steps):
            leaf, extra, earlier = _parts(formula, name, operands)
            used = [numbers[each] for each in earlier]
            key = (name, leaf, extra, *used)
            if key not in self._numbers:
                self._numbers[key] = number = len(self._results)
                if self._varying.intersection(used) or (
                    isinstance(leaf, Symbol) and self._varies(leaf)
                ):
                    self._varying.add(number)
                self._results.append(self._result(formula, place, used, number in self._varying))
            numbers.append(self._numbers[key])
        return ca.SX(self._results[numbers[-1]]), self._bases(formula, numbers)

    def _result(self, formula: Formula, place: int, used: list[int], varies: bool) -> Any:
        name, *operands = formula.steps[place]
        leaf, extra, _ = _parts(formula, name, operands)
        if leaf is not None:
            return self._value_of(leaf) if isinstance(leaf, Symbol) else ca.SX(leaf)
        values = [self._results[each] for each in used]
        if name == "external":
            return extra(*values)
        if name in _SHARP and used[_SHARP[name]] in self._varying:
            self.sharp.append(values[_SHARP[name]])
        if name in ("power", "constant power", "sqrt"):
            exponent = values[1] if name == "power" else 0.5 if name == "sqrt" else extra
            power = power_of_amount if used[0] in self._varying else OPERATIONS["power"]
            return power(values[0], exponent)
        if not (varies and name in _NOTABLE) or name in _SHARP:
            return OPERATIONS[name](*values)
        return self._switched(name, values, f"{self._text(formula, place)} in {formula.name}")

    def _switched(self, name: str, values: list[ca.SX], text: str) -> ca.SX:
        def mode(function: ca.SX, wanted: ca.SX) -> ca.SX:
            symbol, kind = ca.SX.sym("mode"), (name not in _KINKS, name in _STAIRS)
            self.switches.append(Switch(symbol, function, wanted, *kind, text))
            return symbol

        def extreme(first: ca.SX, second: ca.SX) -> ca.SX:
            lead = first - second if name == "max" else second - first
            return ca.if_else(mode(lead, lead >= 0), first, second)

        if name in _COMPARISONS:
            return mode(values[1] - values[0], OPERATIONS[name](*values))
        if name in _STAIRS:
            return _STAIRS[name] * mode(
                _STAIRS[name] * values[0], ca.floor(_STAIRS[name] * values[0])
            )
        if name == "abs":
            return (2 * mode(values[0], values[0] >= 0) - 1) * values[0]
        return reduce(extreme, values)

    def _bases(self, formula: Formula, numbers: list[int]) -> list[ca.SX]:
        """Return each base that varies, or 1 while its power is whole or its branch not taken."""
        powers = [
            place
            for place, (name, *operands) in enumerate(formula.steps)
            if (name in ("power", "sqrt") or (name == "constant power" and operands[1] % 1))
            and numbers[operands[0]] in self._varying
        ]
        if not powers:
            return []
        taken: dict[int, Any] = {len(formula.steps) - 1: ca.SX(1)}
        for place in range(len(formula.steps) - 1, powers[0], -1):
            name, *operands = formula.steps[place]
            for position, earlier in enumerate(
                _parts(formula, name, operands)[2] * (place in taken)
            ):
                own = taken[place]
                if name == "if" and position:
                    test = self._results[numbers[operands[0]]]
                    own = ca.logic_and(own, test if position == 1 else ca.logic_not(test))
                taken[earlier] = ca.logic_or(taken[earlier], own) if earlier in taken else own
        bases = []
        for place in filter(taken.__contains__, powers):
            name, base, *exponent = formula.steps[place]
            matters = taken[place]
            if name == "power":
                order = self._results[numbers[exponent[0]]]
                matters = ca.logic_and(matters, order != ca.floor(order))
            bases.append(ca.if_else(matters, self._results[numbers[base]], 1))
        return bases

    def _text(self, formula: Formula, place: int, depth: int = 0) -> str:
        name, *operands = formula.steps[place]
        leaf, extra, earlier = _parts(formula, name, operands)
        if leaf is not None:
            return self._name_of(leaf) if isinstance(leaf, Symbol) else f"{leaf:g}"
        if depth > 3:
            return "..."
        texts = [self._text(formula, each, depth + 1) for each in earlier]
        if name == "constant power":
            name, texts = "power", [*texts, f"{extra:g}"]
        if name in ("multiply", "divide", "power", "negate"):
            texts = [f"({text})" if " " in text else text for text in texts]
        if name in _SIGNS:
            return _SIGNS[name].join(texts).replace("+ -", "- ")
        return f"-{texts[0]}" if name == "negate" else f"{name}({', '.join(texts)})"


def _parts(formula: Formula, name: str, operands: list[Any]) -> tuple[Leaf | None, Any, list[int]]:
    """Return a step's leaf, its constant exponent or outside function, and its earlier steps."""
    if name in ("variable", "datum"):
        return (formula.variables if name == "variable" else formula.data)[operands[0]], None, []
    if name == "constant power":
        return None, operands[1], operands[:1]
    return (None, operands[0], operands[1:]) if name == "external" else (None, None, operands)


def landmarks(sharp: Sequence[ca.SX], time: ca.SX, variables: ca.SX) -> list[Switch]:
    """Return switches that change nothing, where a formula of time alone may have a narrow pulse.

    Far from a Gaussian there is nothing for any error estimate to see. But its operand varies
    slowly, and has a zero or an extreme at the peak. An element that ends there cannot miss it.
    """
    found: dict[str, ca.SX] = {}
    for operand in sharp:
        if ca.depends_on(operand, time) and not ca.depends_on(operand, variables):
            for function in (operand, ca.jacobian(operand, time)):
                if ca.depends_on(function, time):
                    found.setdefault(str(function), function)
    return [Switch(ca.SX.sym("mode"), each, each >= 0, False, False, "") for each in found.values()]
