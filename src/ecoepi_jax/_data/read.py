"""`read_series`: from a table's columns to sorted series."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from .._support.errors import InputError
from . import entries as cells
from .arrange import Reading, arrange, condition
from .lines import Lines
from .numbers import NumberReader
from .rows import as_list, data_rows, filtered, label, replicate_labels, select
from .series import TimeSeries
from .sources import load_table
from .table import Row, Table
from .times import Clock, read_times, within


class _Source(NamedTuple):
    """Where one series is found: a column, and in long form the label of its rows."""

    name: str
    column: int
    replicate: str = ""
    only: tuple[int, str] | None = None


def read_series(
    source: Any,
    time: str | None = None,
    columns: Mapping[str, str | Sequence[str]] | Sequence[str] | str | None = None,
    where: Mapping[str, Any] | None = None,
    between: tuple[Any, Any] | None = None,
    *,
    replicate: str | Sequence[str] | None = None,
    conditions: Mapping[str, str] | Sequence[str] | str | None = None,
    long: tuple[str, str] | None = None,
    time_scale: float = 1.0,
    repeats: Literal["keep", "mean"] | None = None,
    missing: Sequence[str | float] = (),
    skip: Sequence[int] = (),
    decimal: Literal[".", ","] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> TimeSeries:
    """Read time series from a text file, an xlsx workbook, a DataFrame or a dict of columns.

    Args:
        source: the path, data frame or dict.
        time: the column of times. Dates become days since the earliest.
        columns: {state or expression: column}. A list of columns is a list of replicates.
            Default: every column of numbers, under its own name.
        where: {column: value or values} of the rows to keep.
        between: the first and last time to keep, in the file's units.
        replicate: the column, or columns, that tell replicates apart.
        conditions: {parameter or initial value: column} for columns that are constant within
            a replicate, such as a treatment. A fit gives each replicate its own value.
        long: for long form, the column of names and the column of values.
        time_scale: multiplies the times.
        repeats: what to do with several values at one time. Default: refuse them.
        missing: further spellings of a gap, such as -999.
        skip: numbers of lines to leave out.
        decimal, date_format, encoding, sheet: needed only where the file leaves them open.

    Example:
        >>> table = {"day": [0, 1, 2], "hares": [30, None, 70]}
        >>> ee.read_series(table, time="day", columns={"u": "hares"})
        TimeSeries: 3 rows, 1 missing
        time   u
        ----  --
           0  30
           1   -
           2  70
    """
    _check_options(where, long, time_scale, repeats, skip)
    chosen, where = _as_mapping(columns), where or {}
    by = [] if replicate is None else as_list(replicate)
    treatments = _as_mapping(conditions)
    observed = long or [column for value in chosen.values() for column in as_list(value)]
    named = (time, *observed, *where, *by, *treatments.values())
    wanted = [cells.as_text(name) for name in named if name is not None]
    table = load_table(source, wanted, encoding, sheet)
    reader = NumberReader(table, decimal, frozenset(map(_spelling, as_list(missing))))

    time_column = table.time_column() if time is None else table.column(time)
    by_columns = [table.column(name) for name in by]
    keys = {time_column, *by_columns, *map(table.column, [*where, *treatments.values()])}
    sources = _long_sources(table, chosen, long) if long else _wide_sources(table, chosen, keys)
    used = {time_column, *(source.column for source in sources)}
    rows = filtered(table, data_rows(table, time_column, used, set(as_list(skip))), where)
    if not rows:
        raise InputError(f"{table.source} has no rows of data below its header.")

    times, origin = read_times(reader, rows, time_column, date_format)
    keep = within(times, between, origin)
    rows = [row for row, kept in zip(rows, keep, strict=True) if kept]
    if long and not chosen:
        sources = _long_sources(table, _labels_in(rows, table.column(long[0])), long)
    readings = list(_readings(reader, rows, times[keep], sources, by_columns))
    names = tuple(dict.fromkeys(source.name for source in sources))
    if both := [name for name in treatments if name in names]:
        raise InputError(
            f"{both[0]} is both a series and a condition. For its initial value, give "
            f"conditions={{'{both[0]}(0)': {treatments[both[0]]!r}}}."
        )
    levels = {name: condition(reader, readings, table.column(c)) for name, c in treatments.items()}
    labels, ts, ys, censored, lines = arrange(table, readings, names, repeats)
    time_label = f"days since {origin:%Y-%m-%d}" if origin else table.headers[time_column]
    return TimeSeries(
        ts=ts * time_scale,
        ys=ys,
        names=names,
        replicate=labels if labels[0] else None,
        units={s.name: table.units[s.column] for s in sources if table.units[s.column]},
        time_label=time_label if time_scale == 1 else f"{time_scale:g} × {time_label}",
        origin=origin,
        conditions={name: np.array([level[x] for x in labels]) for name, level in levels.items()},
        censored=censored if censored.any() else None,
        _clock=Clock(origin, time_scale),
        _lines=Lines(reader, lines),
    )


def _spelling(value: object) -> str:
    return cells.fold(cells.as_text(value))


def _check_options(where: Any, long: Any, time_scale: Any, repeats: Any, skip: Any) -> None:
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"where must be a dict such as {{'set': 4}}, not {where!r}.")
    if long is not None and len(as_list(long)) != 2:
        raise InputError(f"long must be (column of names, column of values), not {long!r}.")
    if not (isinstance(time_scale, numbers.Real) and 0 < float(time_scale) < math.inf):
        raise InputError(f"time_scale must be a positive number, not {time_scale!r}.")
    if repeats not in (None, "keep", "mean"):
        raise InputError(f"repeats must be 'keep' or 'mean', not {repeats!r}.")
    if not all(isinstance(line, numbers.Integral) for line in as_list(skip)):
        raise InputError(f"skip must be line numbers, such as [12, 40], not {skip!r}.")


def _as_mapping(columns: Any) -> dict[str, Any]:
    if isinstance(columns, Mapping):
        return {str(name): column for name, column in columns.items()}
    return {} if columns is None else {str(name): name for name in as_list(columns)}


def _labels_in(rows: Sequence[Row], column: int) -> dict[str, str]:
    spellings = {label(row.at(column)): cells.as_text(row.at(column)) for row in reversed(rows)}
    return {name: name for name in sorted(spellings.values()) if name}


def _long_sources(table: Table, chosen: dict[str, Any], long: Sequence[str]) -> list[_Source]:
    names, values = map(table.column, long)
    chosen = chosen or _labels_in(table.rows, names)
    return [_Source(name, values, only=(names, value)) for name, value in chosen.items()]


def _wide_sources(table: Table, chosen: dict[str, Any], keys: set[int]) -> list[_Source]:
    chosen = chosen or _numeric_columns(table, keys)
    lists = [as_list(value) for value in chosen.values()]
    if len(set(map(len, lists))) > 1 or not lists[0]:
        raise InputError("columns: give every series as many columns, one for each replicate.")
    labels = [cells.as_text(column) for column in lists[0]] if len(lists[0]) > 1 else [""]
    return [
        _Source(name, table.column(column), replicate)
        for name, columns in zip(chosen, lists, strict=True)
        for column, replicate in zip(columns, labels, strict=True)
    ]


def _numeric_columns(table: Table, keys: set[int]) -> dict[str, str]:
    names = [cells.split_unit(header)[0] for header in table.headers]
    chosen = {}
    for column, (name, header) in enumerate(zip(names, table.headers, strict=True)):
        present = [cell for row in table.rows if not cells.is_missing(cell := row.at(column))]
        numeric = present and 2 * sum(map(cells.is_number, present)) >= len(present)
        if name and column not in keys and numeric:
            chosen[name if names.count(name) == 1 else header] = header
    if not chosen:
        raise InputError(f"{table.source} has no column of numbers beside the time. Give columns=.")
    return chosen


def _readings(
    reader: NumberReader, rows: list[Row], times: np.ndarray, sources: list[_Source], by: list[int]
) -> Iterator[Reading]:
    table = reader.table
    time_of = {row.line: time for row, time in zip(rows, times.tolist(), strict=True)}
    group_of = dict(zip(time_of, replicate_labels(table, rows, by), strict=True))
    for source in sources:
        own = select(table, rows, *source.only) if source.only else rows
        values, censored = reader.read_measured(own, source.column)
        for row, value, side in zip(own, values.tolist(), censored.tolist(), strict=True):
            replicate = "/".join(filter(None, (group_of[row.line], source.replicate)))
            yield Reading(source.name, replicate, time_of[row.line], value, side, row)
