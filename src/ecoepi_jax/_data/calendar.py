"""Codes such as 202052 or 1998/99 as dates, and dates as times in days, weeks or months."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import InputError
from . import entries as cells
from .dates import parse_date

_DAY = datetime.timedelta(days=1)
_YEAR = r"((?:1[6-9]|20)\d\d)"
_LAYOUTS = {
    "year-week": (rf"{_YEAR}(\d\d)", rf"{_YEAR}[-/._ ]*(?:[-/._ ]|w|wk|week|ew|kw) ?(\d\d?)"),
    "year-month": (rf"{_YEAR}(\d\d)", rf"{_YEAR}[-/._ ]*[-/._ m](\d\d?)"),
    "year-day": (rf"{_YEAR}[-/._ ]?(\d\d\d)",),
    "year-quarter": (rf"{_YEAR}[-/._ ]?q([1-4])",),
}
_YEAR_LAST = re.compile(r"((?:w|wk|week|kw|q)? ?\d\d?)[-/ ]+(\d{4})")
_SHORT_YEAR = {
    "year-week": r"(\d\d)(\d\d)",
    "year-month": r"(\d\d)(\d\d)",
    "year-day": r"(\d\d)(\d{3})",
}
_WINTER = re.compile(r"(?:winter |season )?(\d{4}|\d\d) ?[-/–_] ?(\d{4}|\d\d?)", re.IGNORECASE)
_CLOCK = re.compile(r"(\d+)[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?|h)?", re.IGNORECASE)

UNITS = {"year-week": "weeks", "year-month": "months", "year-day": "days", "year-quarter": "months"}
# Week 1 holds 4 January and begins on a Monday (ISO 8601) or on a Sunday (the CDC's epidemic
# weeks); or it begins on 1 January. They differ in which years have a week 53.
WEEK_RULES = ("monday", "sunday", "january")


class Code(NamedTuple):
    """One way to read a year with a number."""

    kind: str
    week_rule: str = WEEK_RULES[0]
    short_years: bool = False

    def date(self, text: str) -> datetime.datetime | None:
        """The first day of the week or month, if `text` is such a code."""
        text = text.casefold()
        if turned := _YEAR_LAST.fullmatch(text):
            text = f"{turned[2]}-{turned[1]}"
        short = "0" + text if len(text) == 3 else text  # 0901 has lost its zero as a number
        if self.short_years and (match := re.fullmatch(_SHORT_YEAR[self.kind], short)):
            return self._start(datetime.datetime.strptime(match[1], "%y").year, int(match[2]))
        for layout in _LAYOUTS[self.kind]:
            if match := re.fullmatch(layout, text):
                return self._start(int(match[1]), int(match[2]))
        return None

    def _start(self, year: int, number: int) -> datetime.datetime | None:
        if UNITS[self.kind] == "months":
            month = 3 * number - 2 if self.kind == "year-quarter" else number
            return datetime.datetime(year, month, 1) if 1 <= month <= 12 else None
        date = self._first_day(year) + (number - 1) * (7 if self.kind == "year-week" else 1) * _DAY
        return date if number and date < self._first_day(year + 1) else None

    def _first_day(self, year: int) -> datetime.datetime:
        if self.kind != "year-week" or self.week_rule == "january":
            return datetime.datetime(year, 1, 1)
        fourth = datetime.datetime(year, 1, 4)
        return fourth - (fourth.weekday() + (self.week_rule == "sunday")) % 7 * _DAY


def winter(text: str) -> int | None:
    """The year in which a season such as 1998/99 begins; below 100 if it is written so."""
    match = _WINTER.fullmatch(text)
    if match and (int(match[1]) + 1) % 10 ** len(match[2]) == int(match[2]):
        return int(match[1])
    return None


def hours(cell: object) -> float | None:
    """A time of day or a duration such as 26:30, in hours."""
    if isinstance(cell, datetime.datetime) and cell.year == 1900:  # a spreadsheet's 24:00 or more
        return (cell - datetime.datetime(1899, 12, 31)) / datetime.timedelta(hours=1)
    match = _CLOCK.fullmatch(cell) if isinstance(cell, str) else None
    if match is None:
        return None
    hour, minute, second = (float(part.replace(",", ".")) for part in match.groups("0")[:3])
    if minute >= 60 or second >= 60 or (match[4] and hour > 12):
        return None
    hour = hour % 12 + 12 * (match[4].lower() == "p") if match[4] else hour
    return hour + minute / 60 + second / 3600


class Clock(NamedTuple):
    """How times stand for dates: `scale` times the `unit`s since `origin`."""

    origin: datetime.datetime | None = None
    scale: float = 1.0
    unit: str = "days"
    code: Code | None = None  # how the file writes them

    @property
    def label(self) -> str:
        assert self.origin is not None
        hour = f" {self.origin:%H:%M}" if self.origin.time() != datetime.time() else ""
        return f"{self.unit} since {self.origin:%Y-%m-%d}{hour}"

    def times(self, dates: Sequence[datetime.datetime]) -> np.ndarray:
        assert self.origin is not None
        if self.unit == "months":
            return self.scale * (_months(dates) - _months([self.origin]))
        return self.scale * np.array([(date - self.origin) / self._step for date in dates])

    def dates(self, ts: np.ndarray) -> np.ndarray:
        if self.origin is None:
            raise InputError("The times of these data are plain numbers, so they have no dates.")
        if self.unit == "months":
            whole, share = np.divmod(ts / self.scale + _months([self.origin])[0], 1)
            first, length = _month_spans(whole.astype(int).astype("datetime64[M]"))
        else:
            first, share = np.datetime64(self.origin, "ms"), ts / self.scale
            length = np.timedelta64(self._step, "ms")
        return first + np.round(share * length.astype(float)).astype("timedelta64[ms]")

    @property
    def _step(self) -> datetime.timedelta:
        return 7 * _DAY if self.unit == "weeks" else _DAY

    def time_of(self, value: Any, option: str) -> float:
        """A number as it is, and a date or a code as a time. `option` is named in an error."""
        text = cells.as_text(value)
        if self.origin and self.code and (date := self.code.date(text)):
            return float(self.times([date])[0])
        if isinstance(value, float):
            return value
        if (time := cells.number(text.replace("inf", "1e999"), ".")) is not None:
            return time
        if self.origin and (date := parse_date(text, "%Y-%m-%d")):
            return float(self.times([date])[0])
        if not self.origin and (time := winter(text) or hours(text)) is not None:
            return self.scale * time
        kind = f"a number of {self.unit} or a date such as 1978-01-22"
        raise InputError(f"{option}: {value!r} is not {kind if self.origin else 'a number'}.")


def _months(dates: Sequence[datetime.datetime]) -> np.ndarray:
    """Months since 1970, with the share of its own month that each date has passed."""
    moments = np.array(dates, "datetime64[ms]")
    whole = moments.astype("datetime64[M]")
    first, length = _month_spans(whole)
    return whole.astype(float) + (moments - first) / length


def _month_spans(months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first = months.astype("datetime64[ms]")
    return first, (months + np.timedelta64(1, "M")).astype("datetime64[ms]") - first
