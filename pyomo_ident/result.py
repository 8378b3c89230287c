"""What all results share: they cannot be changed, and they show as text and as HTML."""

from collections.abc import Iterable
from html import escape
from textwrap import fill
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Section: TypeAlias = str | pd.DataFrame
"""A paragraph or a table."""

_MUTABLE = (pd.DataFrame, pd.Series, np.ndarray, list, dict)


class Result:
    """Base of the frozen dataclasses that the verbs return.

    A subclass is declared ``@dataclass(frozen=True, eq=False, repr=False)`` and writes
    `_sections`. Its public tables and lists are handed out as copies.
    """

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
