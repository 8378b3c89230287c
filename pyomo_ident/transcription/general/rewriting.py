"""Making one tape from another, with some of its steps replaced."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pyomo_ident.transcription.kernels import Step
from pyomo_ident.transcription.tape import Leaf, Symbol, Tape

Edit = Callable[["TapeWriter", int, list[int]], int | None]
"""Given a step's number and its operands in the new tape, returns its replacement or None."""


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


class TapeWriter:
    """Collects the steps of a new tape. Each method returns the number of the step it added."""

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

    def copy(self, tape: Tape, roots: Sequence[int], edit: Edit) -> list[int]:
        """Add what some steps of a tape depend on, and return their new numbers."""
        new: dict[int, int] = {}
        for number in ancestors(tape.steps, roots):
            name, *rest = step = tape.steps[number]
            operands = [new[each] for each in operands_of(step)]
            if (edited := edit(self, number, operands)) is not None:
                new[number] = edited
            elif name in ("variable", "datum"):
                new[number] = self.leaf(leaf_at(tape, number))
            elif name == "constant power":
                new[number] = self.add(name, *operands, rest[1])
            else:
                new[number] = self.add(name, *rest[: name == "external"], *operands)
        return [new[root] for root in roots]

    def finished(self, result: int, like: Tape) -> Tape:
        steps = (*self._steps, ("sum", result))
        return Tape(steps, tuple(self._variables), tuple(self._data), like.source, like.fixed)


def leaf_at(tape: Tape, number: int) -> Leaf:
    """Return the quantity that a step reads."""
    name, place = tape.steps[number]
    return (tape.variables if name == "variable" else tape.data)[place]


def rewritten(tape: Tape, edit: Edit) -> Tape:
    """Return the tape with `edit` applied to each step."""
    writer = TapeWriter()
    return writer.finished(writer.copy(tape, [len(tape.steps) - 1], edit)[0], tape)
