"""What all results share: they cannot be changed, and they show as text and as HTML."""

from collections.abc import Iterable
from functools import cached_property
from html import escape
from textwrap import fill
from types import FunctionType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ident_solvers.turns import in_turn

Section: TypeAlias = str | pd.DataFrame
"""A paragraph or a table."""

_MUTABLE = (pd.DataFrame, pd.Series, np.ndarray, list, dict)


def _methods_in_turn(kind: type) -> None:
    """Guard a class's public methods and properties against other threads and a lost Ctrl-C."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_"):
            continue
        if isinstance(member, FunctionType):
            setattr(kind, name, in_turn(member))
        elif isinstance(member, property) and member.fget is not None:
            setattr(kind, name, member.getter(in_turn(member.fget)))
        elif isinstance(member, cached_property):
            member.func = in_turn(member.func)


class Result:
    """Base of the frozen dataclasses that the verbs return.

    A subclass is declared ``@dataclass(frozen=True, eq=False, repr=False)`` and writes
    `_sections`. Its public tables and lists are handed out as copies.
    """

    def __init_subclass__(cls) -> None:
        _methods_in_turn(cls)

    def _sections(self) -> Iterable[Section]:
        raise NotImplementedError

    def summary(self) -> str:
        """Return the result as plain text, with everything that qualifies it."""
        return "\n\n".join(map(_as_text, self._sections()))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return "\n".join(map(_as_html, self._sections()))

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        return value.copy() if name[0] != "_" and isinstance(value, _MUTABLE) else value


def _as_text(section: Section) -> str:
    if isinstance(section, str):
        return "\n".join(fill(line, 100, break_long_words=False) for line in section.split("\n"))
    table = section.to_string(float_format="{:.5g}".format, na_rep="-")
    return "\n".join(line.rstrip() for line in table.split("\n"))


def _as_html(section: Section) -> str:
    if isinstance(section, str):
        return "<p>" + escape(section).replace("\n", "<br>") + "</p>"
    return section.to_html(float_format="{:.5g}".format, na_rep="-")
