"""The options that settle how measurements are read."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from datetime import date, time
from typing import Any, Self, TypeAlias

import pandas as pd

from pyomo_ident.errors import OptionError, require_choice
from pyomo_ident.tables.units import seconds_in

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Moment = str | date | time

SHARE_OF_LIMIT = {"missing": float("nan"), "zero": 0.0, "half": 0.5, "limit": 1.0}
SHARE_OF_LIMIT["censored"] = 1.0  # The cell holds the limit, and the table marks it.


@dataclass(frozen=True)
class DataFile:
    """Measurements, with options that settle whatever is ambiguous in them.

    Most files need no option. Where one is needed, the error says which.

    Parameters
    ----------
    path
        A text or Excel file, or a DataFrame. For one file per experiment: a list, a pattern
        such as ``"runs/*.csv"``, or a mapping from each experiment's label to its file.
    sheet
        The Excel sheet, or a list with one sheet for each experiment.
    encoding
        The encoding of a text file that has no byte-order mark, such as ``"cp1251"``.
    delimiter
        The character between cells; ``" "`` stands for any run of blanks.
    decimal
        ``"."`` or ``","``. The other mark may then separate thousands.
    header
        The line that holds the headings, counted from 1; 0 if there is none.
    skip
        Lines or Excel rows to leave out, counted from 1.
    columns
        Maps a name in the problem to the column's exact heading, or its number counted from 1.
    fill_down
        Columns in which an empty cell repeats the one above, as under merged cells.
    missing
        Further words or numbers that mark a missing value.
    below_limit
        What "<0.01" stands for. With ``"censored"`` it enters the likelihood as just that. The
        substitutes ``"missing"``, ``"zero"``, ``"half"`` and ``"limit"`` bias the fit.
    date_format
        A `strptime` format for the time column, such as ``"%d/%m/%Y %H:%M"`` or ``"%M:%S"``.
    time_unit
        The model's unit of time: ``"ms"``, ``"s"``, ``"min"``, ``"h"``, ``"d"`` or ``"week"``.
    time_zero
        When the model's time is 0: ``"first"`` for each experiment's earliest row, a clock time,
        an ISO date and time, or a mapping from experiment to either. ``"0:00"`` says that
        clock times are elapsed times.
    units
        Maps a name in the problem to its column's unit, in place of any that the heading states.
    variable, value
        In the long layout, the columns that hold each measurement's name and its value.
    """

    path: Source | Sequence[Source] | Mapping[Any, Source]
    _: KW_ONLY
    sheet: str | Sequence[str] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    skip: Sequence[int] = ()
    columns: Mapping[str, str | int] | None = None
    fill_down: Sequence[str] = ()
    missing: Sequence[str | float] = ()
    below_limit: str | None = None
    date_format: str | None = None
    time_unit: str | None = None
    time_zero: Moment | Mapping[Any, Moment] | None = None
    units: Mapping[str, str] | None = None
    variable: str | None = None
    value: str | None = None

    def __new__(cls, *_: Any, **options: Any) -> Self:
        # Python's own TypeError would not suggest the nearest option.
        known = [field.name for field in fields(cls)]
        for option in options:
            require_choice("data option", option, known)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for option in ("skip", "fill_down", "missing"):
            given = getattr(self, option)
            several = isinstance(given, list | tuple | range | set)
            object.__setattr__(self, option, tuple(given) if several else (given,))
        for option, (is_valid, expected) in _RULES.items():
            given = getattr(self, option)
            if (given is not None or option == "path") and not is_valid(given):
                raise OptionError(f"The data's {option} must be {expected}, not {given!r:.80}.")
        if self.below_limit is not None:
            require_choice("below_limit", self.below_limit, SHARE_OF_LIMIT)
        if (self.variable is None) != (self.value is None) or (
            self.variable is not None and self.variable == self.value
        ):
            raise OptionError("The long layout needs two columns: give both variable and value.")


def setting(example: str) -> str:
    """Word an option for a message, so that it serves in Python and in a study file."""
    return f"set {example} (in DataFile, or under [data] in a study file)"


_Check = Callable[[Any], bool]


def _is(kind: Any) -> _Check:
    return lambda given: isinstance(given, kind) and not isinstance(given, bool)


def _whole_from(least: int) -> _Check:
    return lambda given: _is(int)(given) and given >= least


def _list_of(check: _Check) -> _Check:
    return lambda given: isinstance(given, list | tuple) and all(map(check, given))


def _mapping_to(check: _Check) -> _Check:
    return lambda given: isinstance(given, Mapping) and all(map(check, given.values()))


def _either(*checks: _Check) -> _Check:
    return lambda given: any(check(given) for check in checks)


def _is_encoding(given: Any) -> bool:
    try:
        "0".encode(given)
    except (LookupError, TypeError, ValueError):
        return False
    return True


_source = _is(str | os.PathLike | pd.DataFrame)
_RULES: dict[str, tuple[_Check, str]] = {
    "path": (
        _either(_source, _list_of(_source), _mapping_to(_source)),
        "a file's path or a DataFrame, a list of them, or a mapping from experiment to one",
    ),
    "sheet": (
        _either(_is(str), lambda given: _list_of(_is(str))(given) and len(given) > 0),
        "a sheet's name or a list of names",
    ),
    "encoding": (_is_encoding, 'the name of a text encoding, such as "utf-8" or "cp1252"'),
    "delimiter": (
        lambda given: _is(str)(given) and len(given) == 1 and given not in '"\r\n',
        'one character, such as ";" or "\\t"',
    ),
    "decimal": (lambda given: given in (".", ","), '"." or ","'),
    "header": (_whole_from(0), "a line number counted from 1, or 0 for none"),
    "skip": (_list_of(_whole_from(1)), "a list of line numbers counted from 1"),
    "columns": (
        _mapping_to(_either(_is(str), _whole_from(1))),
        "a mapping from name to heading, or to a column number counted from 1",
    ),
    "fill_down": (_list_of(_is(str)), "a list of column names"),
    "missing": (_list_of(_is(str | int | float)), "a list of words or numbers"),
    "date_format": (
        lambda given: _is(str)(given) and "%" in given,
        'a strptime format such as "%d/%m/%Y %H:%M"',
    ),
    "time_unit": (
        lambda given: _is(str)(given) and seconds_in(given) is not None,
        '"ms", "s", "min", "h", "d" or "week"',
    ),
    "time_zero": (
        _either(_is(Moment), _mapping_to(_is(Moment))),
        '"first", a clock time, a date, or a mapping from experiment to one of these',
    ),
    "units": (_mapping_to(_is(str)), 'a mapping from name to unit, such as {"A": "mmol/L"}'),
    "variable": (_is(str), "a column's name"),
    "value": (_is(str), "a column's name"),
}
