"""The time column: numbers or dates, and the span that the user keeps."""

import datetime
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import InputError
from . import entries as cells
from .dates import holds_dates, parse_date, read_dates
from .numbers import NumberReader
from .table import Row

_DAY = datetime.timedelta(days=1)


class Clock(NamedTuple):
    """How times stand for dates: `scale` times the days since `origin`."""

    origin: datetime.datetime | None = None
    scale: float = 1.0

    def times(self, dates: Sequence[datetime.datetime]) -> np.ndarray:
        return self.scale * np.array([(date - self.origin) / _DAY for date in dates])

    def dates(self, ts: np.ndarray) -> np.ndarray:
        if self.origin is None:
            raise InputError("The times of these data are plain numbers, so they have no dates.")
        elapsed = np.round(ts / self.scale * 86_400_000).astype("timedelta64[ms]")
        return np.datetime64(self.origin, "ms") + elapsed

    def time_of(self, value: Any, option: str) -> float:
        """A number as it is, and a date as a time. `option` is named in an error."""
        text = cells.as_text(value)
        if isinstance(value, float):
            return value
        if (time := cells.number(text.replace("inf", "1e999"), ".")) is not None:
            return time
        if self.origin and (date := parse_date(text, "%Y-%m-%d")):
            return float(self.times([date])[0])
        kind = "a number of days or a date such as 1978-01-22" if self.origin else "a number"
        raise InputError(f"{option}: {value!r} is not {kind}.")


def read_times(
    reader: NumberReader, rows: Sequence[Row], column: int, date_format: str | None
) -> tuple[np.ndarray, datetime.datetime | None]:
    """The time of each row. Dates become days since the earliest, which is returned too."""
    table = reader.table
    for row in rows:
        if reader.is_missing(row.at(column)):
            raise InputError(
                f"{table.place(row)} has no time in column {table.headers[column]!r}. "
                f"Fill it in, or leave the row out with skip=[{row.line}]."
            )
    if date_format is None and not holds_dates(table, rows, column):
        return reader.read(rows, column), None
    # Rows that the user's filters leave out still tell day from month.
    lines = {row.line for row in rows}
    others = [row for row in table.rows if row.line not in lines and cells.is_date(row.at(column))]
    try:
        dates = read_dates(table, [*rows, *others], column, date_format)[: len(rows)]
    except InputError:
        dates = read_dates(table, rows, column, date_format)
    origin = min(dates)
    return np.array([(date - origin) / _DAY for date in dates]), origin


def within(times: np.ndarray, between: Any, origin: datetime.datetime | None) -> np.ndarray:
    """Which of `times` lie in `between`, ends included."""
    if between is None:
        return np.ones(len(times), bool)
    if isinstance(between, str) or np.shape(between) != (2,):
        raise InputError(f"between must be (first, last), not {between!r}.")
    first = -math.inf if between[0] is None else Clock(origin).time_of(between[0], "between")
    last = math.inf if between[1] is None else Clock(origin).time_of(between[1], "between")
    keep = (first <= times) & (times <= last)
    if not keep.any():
        since = f" days after {origin:%Y-%m-%d}" if origin else ""
        raise InputError(
            f"No time lies between {between[0]} and {between[1]}: the data run from "
            f"{times.min():g} to {times.max():g}{since}. Change between=."
        )
    return keep
