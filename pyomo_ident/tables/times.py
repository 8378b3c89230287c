"""The time column, in whatever form, to the model's time."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, time

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyomo_ident.errors import DataError, OptionError
from pyomo_ident.tables import moments
from pyomo_ident.tables.datafile import DataFile, setting
from pyomo_ident.tables.headings import cell_text
from pyomo_ident.tables.numbers import (
    INFINITY,
    is_missing_word,
    parse_number,
    read_numbers,
    typed,
)
from pyomo_ident.tables.sheet import Cells, Column
from pyomo_ident.tables.units import seconds_in

Floats = NDArray[np.float64]

_NO_TIME = "gives no time, but every row needs one. Fill it in, or remove the row."


@dataclass
class TimeReader:
    """Reads one sheet's time column.

    Attributes
    ----------
    labels
        Each row's experiment.
    variables
        In the long layout, each row's variable: every variable has its own run of times.
    days
        A column of dates that goes with clock times, if the sheet has one.
    unit, from_first_row
        Set by `read`: the unit of the result, and whether times count from the earliest row.
    """

    column: Column
    options: DataFile
    labels: Cells
    variables: Cells | None = None
    days: Column | None = None
    unit: str = ""
    from_first_row: bool = False

    def read(self, mark: str) -> Floats:
        """Return the times as floats, none of them missing. Those of steady states are infinite."""
        if self._is_numeric():
            return self._numbers(mark)
        words = [INFINITY.fullmatch(typed(cell)) for cell in self.column.cells]
        times = np.array([float(f"{word[1]}inf") if word else 0.0 for word in words])
        finite = np.isfinite(times)
        if finite.any():
            rest = self if finite.all() else self._of_rows(finite)
            times[finite] = rest._converted()
            self.unit, self.from_first_row = rest.unit, rest.from_first_row
        return times

    def _of_rows(self, rows: NDArray[np.bool_]) -> "TimeReader":
        sheet = replace(self.column.sheet, rows=self.column.sheet.rows[rows])
        column, days = (
            each and replace(each, sheet=sheet, cells=each.cells[rows])
            for each in (self.column, self.days)
        )
        assert column is not None
        variables = None if self.variables is None else self.variables[rows]
        return TimeReader(column, self.options, self.labels[rows], variables, days)

    def _converted(self) -> Floats:
        for row, cell in enumerate(self.column.cells):
            if is_missing_word(cell, self.options.missing):
                raise self.column.error(row, _NO_TIME)
        seconds, meaning = self._seconds()
        self.unit = self.options.time_unit or self.column.unit
        length = seconds_in(self.unit)
        if length is None:
            choices = setting('time_unit="s", "min", "h" or "d"')
            raise self.column.error(
                0, f"is not a plain number. To give the model's unit of time, {choices}."
            )
        self.column.note(f"{meaning} were converted to {self.unit}")
        return np.round(seconds, 6) / length

    def _is_numeric(self) -> bool:
        """Judge by the first cell that is not 0 or inf, which may head a column of any form."""
        if self.column.cells.dtype != object:
            return self.options.date_format is None
        for cell in self.column.cells:
            anywhere = typed(cell) == "0" or INFINITY.fullmatch(typed(cell))
            if not (anywhere or is_missing_word(cell, self.options.missing)):
                if self.options.date_format:
                    return False
                if any(parse_number(typed(cell), mark) is not None for mark in ".,"):
                    return True
                return not re.match(r"\d|[A-Za-z]{3,9} \d+,? \d", typed(cell)) and (
                    moments.duration_seconds(cell) is None
                )
        return True

    def _numbers(self, mark: str) -> Floats:
        column, wanted = self.column, self.options.time_unit
        if self.options.time_zero is not None:
            raise OptionError(
                f"time_zero is for clock times and dates, but {column.place(0)} is a plain "
                "number. Leave it out."
            )
        values = read_numbers(column, mark, self.options, infinite=True)
        if np.isnan(values).any():
            raise column.error(int(np.isnan(values).argmax()), _NO_TIME)
        # The years 1990 to 2050, in Excel's days and in Unix's seconds.
        for low, high, span in ((32874, 54789, 1e3), (6.3e8, 2.6e9, 1e8)):
            if low < values.min() and values.max() < min(high, values.min() + span):
                column.note(
                    "times were taken as they stand, but look like a program's serial numbers for "
                    "dates; if they are, save them as dates"
                )
        self.unit = column.unit
        have, want = seconds_in(column.unit), seconds_in(wanted or "")
        if not (wanted and have and want):
            return values
        self.unit = wanted
        if have == want:
            return values
        column.note(f"times were converted from {column.unit} to {wanted}")
        return values * have / want

    def _seconds(self) -> tuple[Floats, str]:
        """Return seconds from each experiment's start, and what the cells were taken for."""
        column, form = self.column, self.options.date_format
        if form and not self._day_format():
            return self._clock_times(self._formatted_clocks(form), "clock times")
        clocks = [0.0 if typed(c) == "0" else moments.clock_seconds(c) for c in column.cells]
        spans = [moments.duration_seconds(cell) for cell in column.cells]
        either = [
            clock if span is None else span for clock, span in zip(clocks, spans, strict=True)
        ]
        if either[0] is None:
            stamps = moments.read_dates(column, self.options)
            return self._from_start(moments.date_seconds(column, stamps), "dates", dated=True)
        if None in either:
            raise column.error(
                either.index(None), "is not a time of the same form as those above it. Correct it."
            )
        if any(span is not None for span in spans):
            return np.array(either, float), "durations"
        return self._clock_times(np.array(clocks, float), self._clock_form())

    def _formatted_clocks(self, form: str) -> Floats:
        cells = self.column.cells
        if form == "%M:%S" and all(re.fullmatch(r"\d+:[0-5]\d", typed(cell)) for cell in cells):
            # strptime stops at 59 minutes; a stopwatch does not.
            return np.array([moments.clock_seconds(cell) for cell in cells], float) / 60
        stamps = moments.read_dates(self.column, self.options)
        return np.array([moments.clock_seconds(stamp.time()) for stamp in stamps], float)

    def _clock_form(self) -> str:
        """Take "1:30" for hours and minutes, as spreadsheets do, unless the heading disagrees."""
        cells, unit = self.column.cells, self.column.unit
        short = [row for row, cell in enumerate(cells) if re.fullmatch(r"\d+:\d\d", typed(cell))]
        if not short:
            return "clock times"
        if (seconds_in(unit) or 3600) < 3600 or re.fullmatch("m+(in)?:s+(ec)?", unit.lower()):
            choices = setting('date_format="%H:%M" or "%M:%S"')
            raise self.column.error(
                short[-1], f"can be hours:minutes or minutes:seconds. To say which, {choices}."
            )
        return "clock times (hours:minutes)"

    def _clock_times(self, seconds: Floats, meaning: str) -> tuple[Floats, str]:
        """Tell elapsed times from times of day."""
        zero = self.options.time_zero
        firsts = pd.Series(seconds).groupby(self._runs()).transform("first").to_numpy()
        if moments.clock_seconds(zero) == 0 or (
            zero is None and (seconds.max() >= 86400 or not firsts.any())
        ):
            return seconds, f"elapsed {meaning}"
        if self.days is not None:
            days = moments.read_dates(
                self.days, replace(self.options, date_format=self._day_format())
            )
            start = moments.date_seconds(self.days, [datetime.combine(d, time()) for d in days])
            meaning = f"{meaning} on the days in column {self.days.heading!r}"
            return self._from_start(start + seconds, meaning, dated=True)
        if zero is None:
            choices = setting('time_zero="0:00"')
            raise self.column.error(
                int(firsts.astype(bool).argmax()),
                f"can be an elapsed time or a time of day. For elapsed times, {choices}. For "
                'times of day, set it to the time of the start, or to "first" for the first row.',
            )
        self._require_one_day(seconds)
        return self._from_start(seconds, meaning, dated=False)

    def _day_format(self) -> str | None:
        form = self.options.date_format
        return form if form and re.search("%[djcx]", form) else None

    def _require_one_day(self, seconds: Floats) -> None:
        keys = [self._runs()]
        if self.variables is not None:
            keys.append(pd.factorize(self.variables)[0])
        back = (pd.Series(seconds).groupby(keys).diff() < 0).to_numpy()
        if back.any():
            raise self.column.error(
                int(back.argmax()),
                "is earlier than the row before it: either the next day or out of order. "
                'Add a column "date", or sort the rows.',
            )

    def _runs(self) -> NDArray[np.intp]:
        return pd.factorize(self.labels)[0]

    def _from_start(self, seconds: Floats, meaning: str, *, dated: bool) -> tuple[Floats, str]:
        runs, labels = pd.factorize(self.labels)
        earliest = pd.Series(seconds).groupby(runs).min().to_numpy()
        given = [self._given_start(label, dated) for label in labels]
        starts = np.array([e if g is None else g for e, g in zip(earliest, given, strict=True)])
        self.from_first_row = None in given
        origin = "each experiment's earliest row" if self.from_first_row else "time_zero"
        return seconds - starts[runs], f"{meaning}, counted from {origin},"

    def _given_start(self, label: object, dated: bool) -> float | None:
        zero = self.options.time_zero
        if isinstance(zero, Mapping):
            by_text = {cell_text(key): moment for key, moment in zero.items()}
            if cell_text(label) not in by_text:
                raise DataError(f"time_zero has no entry for the experiment {label!r}. Add one.")
            zero = by_text[cell_text(label)]
        if zero is None or zero == "first":
            return None
        return self._date_start(zero) if dated else self._clock_start(zero)

    def _clock_start(self, zero: str | date | time) -> float:
        seconds = moments.clock_seconds(zero)
        if seconds is None:
            raise OptionError(f'time_zero must be "first" or a time such as "8:30", not {zero!r}.')
        return seconds

    def _date_start(self, zero: str | date | time) -> float:
        start = moments.as_datetime(zero)
        if start is None:
            raise OptionError(
                f'time_zero must be "first" or a date such as "2025-04-03 08:30", not {zero!r}.'
            )
        first = moments.as_datetime(self.column.cells[0])
        zoned = bool(first and first.tzinfo) or "%z" in (self.options.date_format or "")
        if zoned != bool(start.tzinfo):
            raise OptionError("Give a time zone in both time_zero and the data, or in neither.")
        return moments.epoch_seconds(start)
