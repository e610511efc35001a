"""A time that is spread over columns: year, month and day; year and week; a date and a clock."""

import datetime
import itertools
import re
from collections.abc import Collection, Sequence

import numpy as np

from .._support.errors import InputError
from . import entries as cells
from .calendar import hours
from .codes import LEAP
from .dates import parse_date
from .headers import names_period, part_named
from .table import SAMPLE_ROWS, Row, Table, names_time
from .wrapping import Runs

Parts = dict[str, int]  # each part's column, from the year down

_DAYS = (
    ("year", "month", "day"), ("year", "day of year"), ("year", "day"), ("date",), ("day",),
    ("day of year",),
)  # fmt: skip
_HOURS = (("clock",), ("hour", "minute"), ("hour",))
# Longer ones come first, so that the day of a month is not taken for a day of the year.
_COMBINATIONS = (
    *(day + hour for day in _DAYS for hour in _HOURS),
    *(day for day in _DAYS if len(day) > 1),
    ("year", "week"),
    ("year", "month"),
)
_RANGES = {
    "year": (1600, 2099), "month": (1, 12), "week": (0, 53), "day": (0, 366), "clock": (0, 24),
    "day of year": (1, 366), "hour": (0, 24), "minute": (0, 59),
}  # fmt: skip
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FORMATS: dict[tuple[str, ...], str] = {
    ("year", "week"): "year-week",
    ("year", "month"): "year-month",
}


def default_columns(table: Table, taken: Collection[int]) -> list[int]:
    """The column whose name says that it is the time, or the columns that make one up."""
    named = [i for i, header in enumerate(table.headers) if names_time(header)]
    named = [i for i in named if i not in taken] or named
    parts = _parts(table, table.rows[:SAMPLE_ROWS], taken)
    largest = next((parts[part] for part in ("year", "date", "day") if part in parts), 0)
    rows = [row for row in table.rows if len(parts) > 1 and cells.is_value(row.at(largest))]
    alone = len(named) == 1 and len({row.at(named[0]) for row in rows}) == len(rows)
    for combination in () if alone else _combinations(parts):
        columns = list(combination.values())
        # A lone date or day is left to `completed`, which adds the clock only if it is needed.
        wanted = set(named) <= set(columns) and (len(named) != 1 or "year" in combination)
        if wanted and _is_one_time(rows, combination):
            return columns
    if not named:
        named = [i for i, name in enumerate(table.headers) if names_period(name) and i not in taken]
    if len(named) != 1:
        choices = ", ".join(table.headers[i] for i in named or range(len(table.headers)))
        raise InputError(
            f"{table.source}: which column is the time? Give time= one of: {choices}; or several, "
            "if together they give it."
        )
    return named


def completed(
    table: Table, rows: Sequence[Row], column: int, taken: Collection[int], runs: Runs
) -> list[int]:
    """`column`, with the other parts of the time if it cannot order the rows alone."""
    parts = _parts(table, rows[:SAMPLE_ROWS], taken)
    part = next((part for part, i in parts.items() if i == column), None)
    if part is None or part in ("year", "minute"):
        return [column]
    repeats = any(len({rows[i].at(column) for i in run}) < len(run) for run in runs)
    for combination in _combinations(parts):
        columns = list(combination.values())
        if column not in columns:
            continue
        larger, smaller = columns[: columns.index(column)], columns[columns.index(column) + 1 :]
        if part == "month" and smaller and not repeats:
            continue
        if larger and _starts_again(table, rows, combination, part, runs):
            return columns
        if smaller and repeats and part != "month":
            return columns if part == "day" and "month" in combination else [column, *smaller]
    if part == "day" and "month" in parts and "year" not in parts and not repeats:
        _ask_for_the_year(table, rows, parts, runs)
    return [column]


def joined(table: Table, rows: Sequence[Row], columns: Sequence[int]) -> tuple[Table, str | None]:
    """A table with the whole time in one column, and its format where the names give it."""
    parts = {part_named(table.headers[i]) or "": i for i in columns}
    last = columns[-1]
    if len(parts) == len(columns) and all(hours(row.at(last)) is not None for row in rows):
        parts = {("clock" if i == last else part): i for part, i in parts.items()}
    known = next((c for c in _combinations(parts) if len(c) == len(columns)), None)
    texts = [_text(table, row, known) if known else _run_together(row, columns) for row in rows]
    header = ", ".join(table.headers[i] for i in columns)
    form = _FORMATS.get(tuple(known or ()))
    if known and "year" in known and not form:
        form = "%Y-%m-%d" if "month" in known else "%Y-%j"
    elif known and "date" not in known and not form:
        header, form = table.headers[next(iter(known.values()))], "number"
    rows = [Row(row.line, [text]) for row, text in zip(rows, texts, strict=True)]
    return Table(table.source, [header], [""], rows, table.separator), form


def _combinations(parts: Parts) -> list[Parts]:
    fitting = (names for names in _COMBINATIONS if set(names) <= set(parts))
    return [{name: parts[name] for name in names} for names in fitting]


def _parts(table: Table, rows: Sequence[Row], taken: Collection[int]) -> Parts:
    """The columns that are named after a part of a date, and mostly hold such parts."""
    found: Parts = {}
    for column, header in enumerate(table.headers):
        if (part := part_named(header)) is None or column in taken:
            continue
        filled = [row.at(column) for row in rows if not cells.is_missing(row.at(column))]
        if part == "hour" and any(hours(cell) is not None for cell in filled):
            part = "clock"
        if part == "date" or 2 * sum(_is_part(part, cell) for cell in filled) > len(filled):
            found.setdefault(part, column)
    return found


def _is_part(part: str, cell: cells.Cell) -> bool:
    value, (low, high) = _value(part, cell), _RANGES[part]
    return value is not None and low <= value <= high


def _in_range(rows: Sequence[Row], parts: Parts, part: str) -> bool:
    found = (row.at(parts[part]) for row in rows)
    return all(_is_part(part, cell) for cell in found if cells.is_value(cell))


def _is_one_time(rows: Sequence[Row], parts: Parts) -> bool:
    """Whether the last part lies within the others, and is not the same time in another unit."""
    *larger, last = parts
    if last in ("clock", "minute") or larger == ["year", "month"]:
        return last != "clock" or _in_range(rows, parts, last)
    constant = len({tuple(row.at(parts[name]) for name in larger) for row in rows}) == 1
    falls = _falls(rows, parts, last, [np.arange(len(rows))])
    return (constant or falls) and _in_range(rows, parts, last)


def _value(part: str, cell: cells.Cell) -> float | None:
    text = cells.as_text(cell).casefold()
    if part == "clock":
        return hours(f"{text[:2]}:{text[2:]}" if re.fullmatch(r"\d{4}", text) else cell)
    if part == "month" and text[:3] in _MONTHS and text.rstrip(".").isalpha():
        return _MONTHS.index(text[:3]) + 1
    value = cells.number(re.sub(r"^w(eek)? ?", "", text).replace(",", "."), ".")
    if value is None or part == "hour":
        return value
    return int(value) if value.is_integer() else None


def _starts_again(table: Table, rows: Sequence[Row], parts: Parts, part: str, runs: Runs) -> bool:
    """Whether `part` counts within the larger parts, rather than on through them."""
    column = parts[part]
    larger = list(itertools.takewhile(lambda i: i != column, parts.values()))
    within, across, again = [0.0], [], False
    for run in runs:
        spans: dict[tuple[cells.Cell, ...], set[float]] = {}
        for row in (rows[i] for i in run):
            if (value := _value(part, row.at(column))) is not None:
                spans.setdefault(tuple(row.at(i) for i in larger), set()).add(value)
        ordered = sorted(map(sorted, spans.values()))
        within += [b - a for span in ordered for a, b in itertools.pairwise(span)]
        across += [b[0] - a[-1] for a, b in itertools.pairwise(ordered)]
        again |= len(set().union(*spans.values())) < sum(map(len, spans.values()))
    falls = _falls(rows, parts, part, runs)
    if not across or not (falls or _in_range(rows, parts, part)):
        return False
    if part == "clock":
        return True
    if min(across) > 0 and max(across) <= LEAP * max(within) and not falls:
        return False
    names = [table.headers[i] for i in parts.values()]
    if again and list(parts)[:2] == ["year", part]:
        # The same few weeks of each year may be one series, or a run for each year.
        cycle = _RANGES[part][1]
        if cycle + min(across) <= LEAP * max(within) or not max(within):
            return True
        remedy = f"if each {names[0]} is a run of its own, replicate={names[0]!r}"
    elif min(across) <= 0 or falls or part == "day of year":
        return True
    else:
        remedy = "if it counts from the start of the study, date_format='number'"
    raise InputError(
        f"{table.source}: is {table.headers[column]!r} a part of the date? If so, give "
        f"time={names}; {remedy}."
    )


def _falls(rows: Sequence[Row], parts: Parts, part: str, runs: Runs) -> bool:
    """Whether `part` ever fails to be larger in a later year, month or day."""
    names = list(itertools.takewhile(lambda name: name != part, parts))
    for run in runs:
        keys = [[_rank(name, rows[i].at(parts[name])) for name in (*names, part)] for i in run]
        # Dates are not read yet, so they are taken in the order of the file.
        ordered = keys if "date" in names else sorted(keys)
        if any(a[:-1] != b[:-1] and b[-1] <= a[-1] for a, b in itertools.pairwise(ordered)):
            return True
    return False


def _rank(part: str, cell: cells.Cell) -> float:
    return hash(cell) if part == "date" else _value(part, cell) or 0


def _ask_for_the_year(table: Table, rows: Sequence[Row], parts: Parts, runs: Runs) -> None:
    both = {name: parts[name] for name in ("month", "day")}
    within_months = all((_value("day", row.at(parts["day"])) or 0) <= 31 for row in rows)
    if within_months and _falls(rows, both, "day", runs):
        raise InputError(
            f"{table.source}: {table.headers[parts['day']]!r} starts again each month, and the "
            "year is not given. Add a column called year; or, if it counts from the start of the "
            "study, give date_format='number'."
        )


def _text(table: Table, row: Row, parts: Parts) -> cells.Cell:
    values = {name: _value(name, row.at(i)) for name, i in parts.items() if name != "date"}
    for name, value in values.items():
        if value is None or (name in ("clock", "hour") and value > 24):
            raise InputError(
                f"{table.place(row)}: {cells.as_text(row.at(parts[name]))!r} in column "
                f"{table.headers[parts[name]]!r} is no {name.replace('clock', 'time of day')}. "
                f"Correct it, or leave the row out with skip=[{row.line}]."
            )
    hour = sum(
        (values.pop(name, 0) or 0) / per
        for name, per in (("clock", 1), ("hour", 1), ("minute", 60))
    )
    minutes, seconds = divmod(round(3600 * hour, 3), 60)
    clock = f" {minutes // 60:.0f}:{minutes % 60:02.0f}" if hour else ""
    clock += f":{seconds:06.3f}" if seconds else ""
    if "date" in parts:
        date = row.at(parts["date"])
        if re.fullmatch(r"\d{5}", cells.as_text(date)):  # a spreadsheet's serial number
            date = parse_date(date, "%Y-%m-%d")
        if isinstance(date, datetime.datetime):
            return date.replace(hour=0, minute=0, second=0) + datetime.timedelta(hours=hour)
        return re.sub(r"[T ]00:00(:00)?$", "", cells.as_text(date)) + clock
    if "year" in parts:
        return "-".join(f"{value:02}" for value in values.values()) + clock
    return sum(filter(None, values.values())) + hour / 24


def _run_together(row: Row, columns: Sequence[int]) -> str:
    """Parts under names that we do not know, in the order given: 2019-11-28 08:00."""
    texts = [cells.as_text(row.at(column)).removesuffix(" 00:00:00") for column in columns]
    texts = [text.zfill(2) if text.isdigit() else text for text in texts]
    return texts[0] + "".join(("-" if hours(text) is None else " ") + text for text in texts[1:])
