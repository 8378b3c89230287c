"""Cells to floats: missing values, decimal marks and detection limits."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from pyomo_ident.errors import listing
from pyomo_ident.tables.datafile import SHARE_OF_LIMIT, DataFile, setting
from pyomo_ident.tables.headings import cell_text
from pyomo_ident.tables.sheet import Column

_MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "nd", "n/d", "nm", "null", "none", "missing", "?"}
    | {"-", "--", "---", "\u2014"}
)
# Not NFKC, which would turn 10² into 102.
_TYPOGRAPHY = str.maketrans(
    {0xFF01 + code: 0x21 + code for code in range(94)}
    | dict.fromkeys(map(ord, "\u2212\u2013"), ord("-"))
    | dict.fromkeys(map(ord, "\u00a0\u2009\u202f"), ord(" "))
    | {0x2019: ord("'")}
)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NUMBER = {
    mark: re.compile(
        rf"([+-]?)(\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?:[{mark}](\d*))?(?:[eEdD]([+-]?\d+))?"
    )
    for mark, other in (".,", ",.")
}
_BELOW = re.compile(r"(?:<=?|≤) ?(.*)|bdl|bql|blq|bloq", re.IGNORECASE)
INFINITY = re.compile(r"([+-]?) ?(?:inf|infinity|∞)", re.IGNORECASE)


def typed(cell: object) -> str:
    """Return a cell's text with typographic signs replaced by those of a keyboard."""
    return cell_text(cell).translate(_TYPOGRAPHY)


def is_missing_word(cell: object, extra: Iterable[object] = ()) -> bool:
    """Say whether a cell is empty or holds a word for a missing value."""
    text = typed(cell).casefold()
    return text.replace(".", "").replace(" ", "") in _MISSING or any(
        text == typed(word).casefold() for word in extra
    )


def parse_number(text: str, mark: str) -> float | None:
    """Read a number with the given decimal mark, or return None."""
    match = _NUMBER[mark].fullmatch(text)
    if not match:
        return None
    sign, whole, gap, fraction, exponent = match.groups("")
    if not whole and not fraction:
        return None
    return float(f"{sign}{whole.replace(gap, '')}.{fraction}e{exponent or 0}")


def find_decimal_mark(columns: Sequence[Column], options: DataFile) -> str:
    """Settle the decimal mark from the cells that can be read in only one way.

    "1,234" follows them if it then is a decimal fraction. It is read as a thousand only if
    another cell, such as "1,234.5", proves that this file separates thousands.
    """
    if options.decimal:
        return options.decimal
    proofs, doubts, grouped = _evidence(columns, options)
    if len(proofs) == 2:
        (column, row), (other, other_row) = proofs[","], proofs["."]
        raise column.error(
            row,
            f"has a decimal comma, but {other.place(other_row)} has a decimal point "
            f"({other.cells[other_row]!r}). Use one mark throughout.",
        )
    mark = next(iter(proofs), ".")
    for sign, (column, row) in doubts.items():
        # Semicolons are the delimiter of the countries that write 1.234 for a thousand.
        is_decimal = sign == mark and (bool(proofs) or column.sheet.delimiter != ";")
        if not is_decimal and not grouped:
            text = _BELOW.sub(r"\1", typed(column.cells[row]))
            choices = setting('decimal="." or decimal=","')
            raise column.error(
                row,
                f"is {parse_number(text, '.'):g} with a decimal point and "
                f"{parse_number(text, ','):g} with a decimal comma. To say which, {choices}.",
            )
    if mark == ",":
        columns[0].sheet.notes.append("numbers were read with a decimal comma")
    return mark


_Witnesses = dict[str, tuple[Column, int]]


def _evidence(columns: Sequence[Column], options: DataFile) -> tuple[_Witnesses, _Witnesses, bool]:
    """Find cells that prove a mark, cells in doubt, and whether thousands are separated."""
    proofs: _Witnesses = {}
    doubts: _Witnesses = {}
    grouped = False
    for column in columns:
        for row, cell in enumerate(column.cells if column.cells.dtype == object else ()):
            if not isinstance(cell, str):
                continue
            if "." in proofs and _PLAIN.fullmatch(cell):
                continue
            text = _BELOW.sub(r"\1", typed(cell))
            signs = [sign for sign in ".," if sign in text]
            if not signs or is_missing_word(cell, options.missing):
                continue
            marks = [mark for mark in ".," if parse_number(text, mark) is not None]
            if len(marks) == 2:
                doubts.setdefault(signs[0], (column, row))
            elif marks and marks[0] in signs:  # "1.234.567" alone proves nothing.
                proofs.setdefault(marks[0], (column, row))
                grouped |= len(signs) == 2
    return proofs, doubts, grouped


def read_numbers(
    column: Column, mark: str, options: DataFile, *, infinite: bool = False
) -> NDArray[np.float64]:
    """Return a column as floats, with NaN for a missing value. Only times may be `infinite`."""
    if column.cells.dtype == object:
        values = _read_objects(column, mark, options)
    else:
        values = column.cells.astype(float)
    codes = [parse_number(typed(w), mark) if isinstance(w, str) else w for w in options.missing]
    if codes and (coded := np.isin(values, [code for code in codes if code is not None])).any():
        column.note(f"read as missing: {listing(map(cell_text, set(values[coded].tolist())))}")
        values[coded] = np.nan
    if not infinite and (bad := np.isinf(values)).any():
        raise column.error(int(bad.argmax()), "is infinite. Correct it, or leave the cell empty.")
    return values


def _read_objects(column: Column, mark: str, options: DataFile) -> NDArray[np.float64]:
    values = np.full(len(column.cells), np.nan)
    words: Counter[str] = Counter()
    limits: Counter[str] = Counter()
    for row, cell in enumerate(column.cells):
        if cell is None:
            continue
        is_plain = isinstance(cell, str) and mark == "." and _PLAIN.fullmatch(cell)
        if is_plain or isinstance(cell, Real | Decimal | np.bool_):
            values[row] = float(cell)
        elif (number := parse_number(text := typed(cell), mark)) is not None:
            values[row] = number
        elif is_missing_word(cell, options.missing):
            words[text] += 1
        elif below := _BELOW.fullmatch(text):
            values[row] = _below_limit(column, row, parse_number(below[1] or "", mark), options)
            limits[text] += 1
            column.censored += [row] * (options.below_limit == "censored")
        elif infinity := INFINITY.fullmatch(text):
            values[row] = -np.inf if infinity[1] == "-" else np.inf
        else:
            raise column.error(row, _why_no_number(column, row))
    words.pop("", None)
    if words:
        column.note(f"read as missing: {_tally(words)}")
    if limits:
        column.note(f"read with below_limit={options.below_limit!r}: {_tally(limits)}")
    return values


def _tally(counts: Counter[str]) -> str:
    return listing(f"{text!r} ({n} cell{'s' * (n > 1)})" for text, n in counts.items())


def _below_limit(column: Column, row: int, limit: float | None, options: DataFile) -> float:
    if options.below_limit is None:
        choices = setting('below_limit="censored", "missing", "zero", "half" or "limit"')
        raise column.error(row, f"is below a detection limit. To say what it counts as, {choices}.")
    share = SHARE_OF_LIMIT[options.below_limit]
    if share == 0 or math.isnan(share):
        return share
    if limit is None:
        raise column.error(row, 'does not say what the limit is. Write it as in "<0.01".')
    return share * limit


def _why_no_number(column: Column, row: int) -> str:
    cell = column.cells[row]
    text = typed(cell)
    if isinstance(cell, date | time | timedelta):
        return "is a date or a time, not a number. A spreadsheet may have converted it: retype it."
    if text.startswith("="):
        return "is a formula with no stored result. Open the file in a spreadsheet and save it."
    if text.endswith("%"):
        return "is a percentage. Write it as a plain number, in the model's unit."
    as_missing = setting(f'missing=["{text:.60}"]')
    mend = f"is not a number. Correct it or, if it marks a missing value, {as_missing}."
    if column.sheet.is_file:
        mend += f" skip=[{column.sheet.rows[row]}] leaves the whole row out."
    return mend
