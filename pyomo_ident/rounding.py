"""Numbers as text, with no more digits than their errors justify."""

import math
import re

import pandas as pd

_DIGITS = 5  # For a number whose error is not known.
_NUMBERS = re.compile(r"([-+.e\d]|inf| to )+")


def rounded(number: float, error: float) -> str:
    """Write a number down to the second digit of its standard error, and to two digits at least."""
    if math.isnan(number):
        return "-"
    if not (0 < error < math.inf and 0 < abs(number) < math.inf):
        return f"{number:.{_DIGITS}g}"
    first, last = math.floor(math.log10(abs(number))), math.floor(math.log10(error)) - 1
    digits = min(max(first - last + 1, 2), 12)
    if -5 < first < 6:
        decimals = digits - 1 - first
        return f"{round(number, decimals):.{max(decimals, 0)}f}"
    return f"{number:.{digits - 1}e}"


def rounded_table(table: pd.DataFrame, errors: pd.Series) -> pd.DataFrame:
    """Write the numbers in each row to the precision of that row's error."""
    return table.assign(
        **{
            column: [rounded(*pair) for pair in zip(table[column], errors, strict=True)]
            for column in table.select_dtypes(float)
        }
    )


def is_rounded(column: pd.Series) -> bool:
    """Whether a column of text holds numbers, and so is set flush right."""
    return all(isinstance(cell, str) and _NUMBERS.fullmatch(cell) for cell in column)
