"""Whether a column holds calendar codes, and of which kind: settled by evidence, or asked."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support.errors import InputError
from . import entries as cells
from .calendar import UNITS, WEEK_RULES, Clock, Code, winter
from .headers import calendar_named, names_elapsed_time
from .table import SAMPLE_ROWS, Row, Table

# A step this many times the longest other step is a leap, and not one missed sample.
LEAP = 2
_MOST_ROUTINE_STEP = 4  # weeks or months; 2019.1, 2019.3, 2019.5 is no weekly or monthly routine
_ENOUGH_WINTERS = 3  # 2001-02, 2002-03, 2003-04 as months would be samples 13 months apart
_MEANINGS = {
    "year-week": "a year and a week",
    "year-month": "a year and a month",
    "year-day": "a year and a day of the year",
    "year-quarter": "a year and a quarter",
    "winter": "a season that spans two years",
    "clock": "hours and minutes",
    "number": "a plain number",
}


class Coded(NamedTuple):
    """A column read by one `code`. A date is None where the cell is no such code."""

    code: Code
    dates: list[datetime.datetime | None]

    @property
    def share(self) -> float:
        return 1 - self.dates.count(None) / len(self.dates)

    @property
    def clock(self) -> Clock:
        return Clock(min(filter(None, self.dates)), 1.0, UNITS[self.code.kind], self.code)

    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The steps between its distinct times: those within a year, and those over New Year."""
        dates = sorted(set(filter(None, self.dates)))
        # A week belongs to the year of its middle.
        middle = datetime.timedelta(days=3 * (self.code.kind == "year-week"))
        crosses = np.diff([(date + middle).year for date in dates]) > 0
        steps = np.diff(self.clock.times(dates))
        return steps[~crosses], steps[crosses]

    def runs_on(self) -> bool:
        """Whether it passes New Year at its usual pace, where plain numbers would leap."""
        within, across = self.steps()
        return bool(across.size) and across.min() <= LEAP * within.max(initial=0.5)


def find_code(table: Table, rows: Sequence[Row], column: int) -> Coded | None:
    """The column as calendar codes; None if it holds numbers or ordinary dates."""
    header, sample = table.headers[column], _texts(table, rows[:SAMPLE_ROWS], column)
    if names_elapsed_time(f"{header} {table.units[column]}") or not any(map(_may_be_code, sample)):
        return None
    named, texts = calendar_named(header), _texts(table, rows, column)
    numeric = 2 * sum(cells.is_number(row.at(column)) for row in rows) > len(rows)
    if numeric and not all(text.isdigit() and len(text) > 5 for text in texts if text[0].isdigit()):
        _ask_if_disguised(table, rows, column, named)
        return None
    readings = {kind: _read(texts, kind) for kind in UNITS}
    fitting = {kind: found for kind, found in readings.items() if found.share == 1}
    if "year-month" in fitting and named != "year-week" and all(map(cells.is_date, texts)):
        return None  # 2019-11 is a date, counted in days
    if named in readings and readings[named].share > 1 / 2:
        return complete(table, rows, column, readings[named])
    best = max(readings.values(), key=lambda found: found.share)
    if not fitting:
        mistyped = best.share > 1 / 2 and (named == "date" or not numeric or _spares_the_rest(best))
        return complete(table, rows, column, best) if mistyped else None
    running = [found for found in fitting.values() if found.runs_on()]
    if len(running) == 1:
        return running[0]
    if numeric and named != "date":
        if len({text[:4] for text in texts}) == 1:
            return None  # within one year, plain numbers are spaced as the codes are
        raise question(table, rows[0], column, [*fitting, "number"])
    if len(fitting) > 1:
        raise question(table, rows[0], column, list(fitting))
    return best


def stated_code(table: Table, rows: Sequence[Row], column: int, kind: str) -> Coded:
    """The column as the `kind` of code that the user says it is."""
    texts = [_two_decimals(text) for text in _texts(table, rows, column)]
    return complete(table, rows, column, _read(texts, kind, short_years=kind != "year-quarter"))


def complete(table: Table, rows: Sequence[Row], column: int, found: Coded) -> Coded:
    """`found`, if it reads every row."""
    if found.share < 1:
        row = rows[found.dates.index(None)]
        text = cells.as_text(row.at(column))
        week_zero = found.code.kind == "year-week" and text.endswith("00")
        example = f"%Y{text[4:-2]}%W" if week_zero else "number"
        raise InputError(
            f"{table.place(row)}: {text!r} is not "
            f"{_MEANINGS[found.code.kind]}. Correct it, leave it out with skip=[{row.line}], or "
            f"say what the column holds, as in date_format={example!r}."
        )
    return found


def winters(table: Table, rows: Sequence[Row], column: int, stated: bool) -> np.ndarray | None:
    """The year in which each season such as 1998/99 begins; None for any other column."""
    if not stated and all(cells.is_number(row.at(column)) for row in rows[:SAMPLE_ROWS]):
        return None
    texts = _texts(table, rows, column)
    years = list(map(winter, texts))
    could_be_months = all(map(Code("year-month").date, texts))
    if None in years:
        if not stated and (could_be_months or 2 * years.count(None) >= len(years)):
            return None
        row = rows[years.index(None)]
        raise InputError(
            f"{table.place(row)}: {cells.as_text(row.at(column))!r} is not a season such as "
            f"1998/99. Correct it, or leave it out with skip=[{row.line}]."
        )
    named = calendar_named(table.headers[column])
    sure = named == "winter" or (named != "year-month" and len(set(years)) >= _ENOUGH_WINTERS)
    if could_be_months and not (stated or sure):
        raise question(table, rows[0], column, ["winter", "year-month"])
    first = np.array(years, float)
    if first.max() < 100 and np.diff(np.unique(first)).max(initial=0) > 50:  # 98/99, 00/01
        first[first < 50] += 100
    return first


def question(table: Table, row: Row, column: int, kinds: Sequence[str]) -> InputError:
    return InputError(
        f"{table.place(row)}: {cells.as_text(row.at(column))!r} in column "
        f"{table.headers[column]!r} could be {' or '.join(_MEANINGS[kind] for kind in kinds)}. "
        f"Which is it? Give {' or '.join(f'date_format={kind!r}' for kind in kinds)}."
    )


def _texts(table: Table, rows: Sequence[Row], column: int) -> list[str]:
    """The cells, with a code that a spreadsheet took for a number as plain digits again."""
    # Elsewhere 201.911 is more likely a time with decimals than 201911 with its thousands marked.
    sure = calendar_named(table.headers[column]) in ("date", "year-week", "year-month")

    def digits(text: str) -> str:
        if text.isdigit() or (cells.decimal_marks(text) == ".," and not sure and " " not in text):
            return text
        values = (cells.number(text, mark) for mark in ".,")
        return next((f"{x:.0f}" for x in values if x and x.is_integer() and 1e5 < x < 1e7), text)

    return [digits(cells.as_text(row.at(column))) for row in rows]


def _may_be_code(text: str) -> bool:
    return re.search(r"(?<![\d.,])(1[6-9]|20)\d\d|^\d{4,5}$", text) is not None


def _two_decimals(text: str) -> str:
    """A spreadsheet writes 2019.10, for the tenth week, as 2019.1."""
    return text.replace(",", ".").ljust(7, "0") if re.fullmatch(r"\d{4}[.,]\d+", text) else text


def _read(texts: list[str], kind: str, short_years: bool = False) -> Coded:
    """Of the rules for numbering weeks, the first that reads most and skips the fewest weeks."""

    def by(rule: str) -> Coded:
        code = Code(kind, rule, short_years)
        dates = {text: code.date(text) for text in set(texts)}
        return Coded(code, [dates[text] for text in texts])

    def merit(found: Coded) -> tuple[float, bool, int]:
        usual = found.code.week_rule != WEEK_RULES[-1]
        return found.share, usual, int(np.sum(found.steps()[1] == 1)) if found.share else 0

    return max(map(by, WEEK_RULES if kind == "year-week" else WEEK_RULES[:1]), key=merit)


def _spares_the_rest(found: Coded) -> bool:
    """Whether all but a stray row run on as codes. Plain numbers would fill 53 to 99 too."""
    return found.dates.count(None) == 1 and found.runs_on()


def _ask_if_disguised(table: Table, rows: Sequence[Row], column: int, named: str | None) -> None:
    """2019.52 and 1952 are ordinary numbers, unless 2020.01 or 2001 comes next."""
    texts = [_two_decimals(text) for text in _texts(table, rows, column)]
    for kind in ("year-month", "year-week", "year-day"):
        if not Code(kind, WEEK_RULES[-1], named == kind).date(texts[0]):
            continue
        found = _read(texts, kind, short_years=named == kind)
        if found.share < 1 or not found.runs_on() or not (within := found.steps()[0]).size:
            continue
        if kind == "year-day" or np.median(within) <= _MOST_ROUTINE_STEP:
            raise question(table, rows[0], column, [kind, "number"])
