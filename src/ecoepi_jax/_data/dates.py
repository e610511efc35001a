"""A column of dates, with the order of day and month settled by the whole column."""

import itertools
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from .._support.errors import InputError
from . import entries as cells
from .table import Row, Table

_DAY_FIRST = ("%d/%m/%Y", "%d/%m/%y", "%d-%m-%Y", "%d-%m-%y")
_MONTH_FIRST = ("%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y", "%m-%d-%y")
_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%Y-%m", "%d.%m.%Y", "%d.%m.%y"),
    *("%G-W%V-%u", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"),
    *_DAY_FIRST,
    *_MONTH_FIRST,
    *(
        layout.replace("M", month)
        for month in ("%b", "%B")
        for layout in ("%d M %Y", "%d M %y", "%d-M-%Y", "%d-M-%y", "M %d, %Y", "M %d %Y", "M %Y")
    ),
    *("%b-%Y", "%B-%Y", "%Y-%b", "%Y-%B"),
)
_CLOCK = re.compile(
    r"[T ,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?$", re.I
)
_DIGITS_OF_A_DATE = re.compile(
    r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])[0-3]\d( \d+:.*)?|\d{4}-[Ww]\d\d-\d"
    r"|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d([0-5]\d){0,2}"
)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def holds_dates(table: Table, rows: Sequence[Row], column: int) -> bool:
    """Whether a time column is dates, which may be written as 19780122 or as serial numbers."""
    found = [row.at(column) for row in rows]
    if 2 * sum(map(cells.is_date, found)) >= len(found):
        return True
    texts = list(map(cells.as_text, found))
    if all(_DIGITS_OF_A_DATE.fullmatch(text) for text in texts):
        return True
    named_date = cells.fold(table.headers[column]) == "date"
    return named_date and all(re.fullmatch(r"[1-6]\d{4}(\.\d+)?", text) for text in texts)


def read_dates(
    table: Table, rows: Sequence[Row], column: int, date_format: str | None
) -> list[datetime]:
    """The dates in `rows`. Those with a time zone are converted to UTC."""
    formats = _FORMATS if date_format is None else (date_format,)
    readings = {form: _read_until_failure(rows, column, form) for form in formats}
    complete = {form: dates for form, dates in readings.items() if len(dates) == len(rows)}
    if not complete:
        row = rows[max(map(len, readings.values()))]
        kind = f"in the format {date_format}" if date_format else "like the others"
        text = cells.as_text(row.at(column))
        example = "%b-%y" if parse_date(text, "%b-%y") else "%d/%m/%Y"  # a spreadsheet's Nov-19
        raise InputError(
            f"{table.place(row)}: {text!r} is not a date {kind}. Correct "
            f"it, give date_format= (such as {example!r}), or leave it out with skip=[{row.line}]."
        )
    (form, dates), *others = complete.items()
    for other_form, other_dates in others:
        for row, one, other in zip(rows, dates, other_dates, strict=True):
            if one != other:
                raise InputError(
                    f"{table.place(row)}: {row.at(column)!r} could be {one:%d %B %Y} or "
                    f"{other:%d %B %Y}. Give date_format='{form}' or date_format='{other_form}'."
                )
    return _in_one_century(dates) if "%y" in form else dates


def _read_until_failure(rows: Sequence[Row], column: int, form: str) -> list[datetime]:
    dates = []
    for row in rows:
        if (date := parse_date(row.at(column), form)) is None:
            break
        dates.append(date)
    return dates


def parse_date(cell: object, form: str) -> datetime | None:
    """`cell` as a date in the format `form`, which a time of day may follow."""
    if isinstance(cell, datetime):
        return cell.astimezone(UTC).replace(tzinfo=None) if cell.tzinfo else cell
    text, clock = cells.as_text(cell), timedelta()
    if re.fullmatch(r"\d{5}(\.\d+)?", text) and form in _FORMATS:
        return _SPREADSHEET_EPOCH + timedelta(days=float(text))
    if not re.search("%[HI]", form) and (match := _CLOCK.search(text)):
        text, clock = text[: match.start()], _time_of_day(*match.groups())
    # strptime lets a field have one digit, and so would find an hour in 20200115.
    if form in _FORMATS and form.startswith("%Y%m%d%") and len(text) != len(form) + 2:
        return None
    if re.search("%[UWV]", form) and not re.search("%[aAwu]", form):  # a week needs its first day
        text += " 0" if "%U" in form else " 1"
        form = (form.replace("%Y", "%G") if "%V" in form else form) + " %w"
    try:
        return parse_date(datetime.strptime(text, form) + clock, form)
    except (ValueError, OverflowError, re.error):
        return None


def _time_of_day(
    hour: str, minute: str, second: str | None, half: str | None, zone: str | None
) -> timedelta:
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    clock = timedelta(hours=hours, minutes=int(minute), seconds=float(second or 0))
    if zone and zone[0] in "+-":
        clock -= int(zone[0] + "1") * timedelta(hours=int(zone[1:3]), minutes=int(zone[-2:]))
    return clock


def _in_one_century(dates: list[datetime]) -> list[datetime]:
    """Two-digit years are read as 1969 to 2068, which would tear a series from 65 to 72 apart."""
    years = sorted({date.year for date in dates})
    for earlier, later in itertools.pairwise(years):
        if later - earlier > 50:
            return [d.replace(year=d.year - 100) if d.year >= later else d for d in dates]
    return dates
