"""Making one formula from another, with some of its steps replaced."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pyomo_ident.transcription.formula import Formula, Leaf, Symbol
from pyomo_ident.transcription.kernels import Step

Edit = Callable[["FormulaWriter", int, list[int]], int | None]
"""Given a step's number and its operands in the new formula, returns its replacement or None."""


def operands_of(step: Step) -> Sequence[int]:
    """Return the earlier steps that a step uses."""
    if step[0] in ("variable", "datum"):
        return ()
    return step[1:2] if step[0] == "constant power" else step[1 + (step[0] == "external") :]


def ancestors(steps: Sequence[Step], roots: Iterable[int]) -> list[int]:
    """Return the steps that `roots` depend on, themselves included, in order."""
    needed = set(roots)
    for number in range(max(needed), -1, -1):
        if number in needed:
            needed.update(operands_of(steps[number]))
    return sorted(needed)


class FormulaWriter:
    """Collects the steps of a new formula. Each method returns the number of the step it added."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._variables: dict[Symbol, int] = {}
        self._data: list[Leaf] = []

    def add(self, *step: Any) -> int:
        self._steps.append(step)
        return len(self._steps) - 1

    def leaf(self, leaf: Leaf) -> int:
        if isinstance(leaf, Symbol) and leaf.kind != "input":
            if leaf not in self._variables:
                self._variables[leaf] = self.add("variable", len(self._variables))
            return self._variables[leaf]
        self._data.append(leaf)
        return self.add("datum", len(self._data) - 1)

    def affine(self, constant: float, terms: Iterable[tuple[float, int]]) -> int:
        """Add constant + sum(weight * step)."""
        products = [self.add("multiply", self.leaf(float(w)), step) for w, step in terms]
        return self.add("sum", self.leaf(float(constant)), *products)

    def copy(self, formula: Formula, roots: Sequence[int], edit: Edit) -> list[int]:
        """Add what some steps of a formula depend on, and return their new numbers."""
        new: dict[int, int] = {}
        for number in ancestors(formula.steps, roots):
            name, *rest = step = formula.steps[number]
            operands = [new[each] for each in operands_of(step)]
            if (edited := edit(self, number, operands)) is not None:
                new[number] = edited
            elif name in ("variable", "datum"):
                new[number] = self.leaf(leaf_at(formula, number))
            elif name == "constant power":
                new[number] = self.add(name, *operands, rest[1])
            else:
                new[number] = self.add(name, *rest[: name == "external"], *operands)
        return [new[root] for root in roots]

    def finished(self, result: int, like: Formula) -> Formula:
        steps = (*self._steps, ("sum", result))
        return Formula(steps, tuple(self._variables), tuple(self._data), like.source, like.fixed)


def leaf_at(formula: Formula, number: int) -> Leaf:
    """Return the quantity that a step reads."""
    name, place = formula.steps[number]
    return (formula.variables if name == "variable" else formula.data)[place]


def rewritten(formula: Formula, edit: Edit) -> Formula:
    """Return the formula with `edit` applied to each step."""
    writer = FormulaWriter()
    return writer.finished(writer.copy(formula, [len(formula.steps) - 1], edit)[0], formula)
