"""The times of a table's rows, however they are written, and the span that the user keeps."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import InputError
from . import codes
from . import entries as cells
from .calendar import UNITS, Clock, hours
from .dates import holds_dates, read_dates
from .headers import names_elapsed_time, part_named
from .numbers import NumberReader
from .parts import joined
from .table import Row, Table
from .wrapping import Runs, unwrapped

_WITHOUT_DATES = ("number", "clock", "wrapping")
_NAMED_FORMATS = (*UNITS, "winter", *_WITHOUT_DATES)


class Times(NamedTuple):
    values: np.ndarray
    clock: Clock
    label: str


def read_times(
    reader: NumberReader, rows: Sequence[Row], columns: Sequence[int], form: str | None, runs: Runs
) -> Times:
    """The time of each row. Dates and calendar codes count from the earliest."""
    table = reader.table
    for row in rows:
        if gaps := [column for column in columns if reader.is_missing(row.at(column))]:
            raise InputError(
                f"{table.place(row)} has no time in column {table.headers[gaps[0]]!r}. "
                f"Fill it in, or leave the row out with skip=[{row.line}]."
            )
    if form is not None and "%" not in str(form) and form not in _NAMED_FORMATS:
        raise InputError(
            f"date_format={form!r} is not known. Give a pattern such as '%d/%m/%Y', or one of: "
            f"{', '.join(_NAMED_FORMATS)}."
        )
    if len(columns) == 1:
        return _read_column(reader, rows, columns[0], form, runs)
    whole, implied = joined(table, rows, columns)
    reader = dataclasses.replace(reader, table=whole)
    return _read_column(
        reader, whole.rows, 0, form if form and "%" in form else implied or form, runs
    )


def _read_column(
    reader: NumberReader, rows: Sequence[Row], column: int, form: str | None, runs: Runs
) -> Times:
    table, header = reader.table, reader.table.headers[column]
    years = codes.winters(table, rows, column, bool(form)) if form in (None, "winter") else None
    if years is not None:
        return Times(years, Clock(), header)
    if form is None or form in UNITS:
        read = codes.stated_code(table, rows, column, form) if form else None
        if coded := read or codes.find_code(table, rows, column):
            values = coded.clock.times(list(filter(None, coded.dates)))
            if coded.code.kind == "year-week":
                _check_the_year_of_weeks(table, rows, column, values, runs)
            return Times(values, coded.clock, coded.clock.label)
    of_day = _hours(table, rows, column, form) if form in (None, *_WITHOUT_DATES) else None
    if of_day is None and form not in _WITHOUT_DATES and (form or _dated(table, rows, column)):
        return _dates(table, rows, column, form)
    values = reader.read(rows, column) if of_day is None else of_day
    if form != "number":
        how = {"clock": of_day is not None, "stated": form == "wrapping"}
        values = unwrapped(table, rows, column, values, runs, **how)
    has_unit = of_day is None or names_elapsed_time(header)
    return Times(values, Clock(), header if has_unit else "hours")


def _check_the_year_of_weeks(
    table: Table, rows: Sequence[Row], column: int, weeks: np.ndarray, runs: Runs
) -> None:
    """A week that spans New Year is often given the year of its sample, and so lands a year off."""
    for run in runs:
        steps = np.diff(weeks[run])
        a_year_off = np.isin(steps, (-52, -51))
        if a_year_off.sum() == (steps < 0).sum() > 0 and (steps == 1).any():
            before, after = (rows[i] for i in run[int(np.argmax(a_year_off)) :][:2])
            if np.isin(steps, (53, 54)).any() or (
                a_year_off[-1] and len(set(weeks[run])) == len(run)
            ):
                raise InputError(
                    f"{table.place(before, after)}: {cells.as_text(after.at(column))} follows "
                    f"{cells.as_text(before.at(column))}. A week that spans New Year belongs to "
                    "the year that has most of its days. Correct the year, or sort the rows."
                )


def _dated(table: Table, rows: Sequence[Row], column: int) -> bool:
    """Whether the column holds dates, and not seconds or the like that look like 20000101."""
    named = names_elapsed_time(table.headers[column])
    counts = named and all(cells.is_number(row.at(column)) for row in rows)
    return not counts and holds_dates(table, rows, column)


def _dates(table: Table, rows: Sequence[Row], column: int, form: str | None) -> Times:
    # Rows that the user's filters leave out still tell day from month.
    lines = {row.line for row in rows}
    others = [row for row in table.rows if row.line not in lines and cells.is_date(row.at(column))]
    try:
        dates = read_dates(table, [*rows, *others], column, form)[: len(rows)]
    except InputError:
        dates = read_dates(table, rows, column, form)
    weekly = form and re.search("%[UWV]", form) and not re.search("%[aAwu]", form)
    clock = Clock(min(dates), unit="weeks" if weekly else "days")
    return Times(clock.times(dates), clock, clock.label)


def _hours(table: Table, rows: Sequence[Row], column: int, form: str | None) -> np.ndarray | None:
    """A column of times such as 8:30, in hours; None for any other."""
    found = [row.at(column) for row in rows]
    if form != "clock" and not any(re.search(r"[:hH]|^0\d{3}$", str(cell)) for cell in found):
        return None
    texts = list(map(cells.as_text, found))
    if form == "clock":  # also 0830 and 8.30
        texts = [f"{cell:.2f}" if isinstance(cell, float) and cell < 25 else cell for cell in found]
        found = [re.sub(r"^(\d+)[.,]?(\d\d)$", r"\1:\2", cells.as_text(x).zfill(3)) for x in texts]
    elif form is None and all(re.fullmatch(r"([01]\d|2[0-4])[0-5]\d", text) for text in texts):
        padded = any(text[0] == "0" for text in texts) and len({text[:2] for text in texts}) > 1
        if padded and part_named(table.headers[column]) in ("clock", "hour"):
            raise codes.question(table, rows[-1], column, ["clock", "number"])
    values = list(map(hours, found))
    written = sum(isinstance(cell, str) and hours(cell) is not None for cell in found)
    if form != "clock" and (not written or 2 * values.count(None) > len(values)):
        return None
    if None in values:
        row = rows[values.index(None)]
        raise InputError(
            f"{table.place(row)}: {cells.as_text(row.at(column))!r} is not a time such as 8:30. "
            f"Correct it, or leave it out with skip=[{row.line}]."
        )
    return np.array(values)


def within(times: Times, between: Any) -> np.ndarray:
    """Which of `times` lie in `between`, ends included."""
    values, clock = times.values, times.clock
    if between is None:
        return np.ones(len(values), bool)
    if isinstance(between, str) or np.shape(between) != (2,):
        raise InputError(f"between must be (first, last), not {between!r}.")
    first = -math.inf if between[0] is None else clock.time_of(between[0], "between")
    last = math.inf if between[1] is None else clock.time_of(between[1], "between")
    keep = (first <= values) & (values <= last)
    if not keep.any():
        since = f" {clock.label}" if clock.origin else ""
        raise InputError(
            f"No time lies between {between[0]} and {between[1]}: the data run from "
            f"{values.min():g} to {values.max():g}{since}. Change between=."
        )
    return keep
