"""`read_series`: from a table's columns to sorted series."""

import contextlib
import gc
import math
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from .._support.errors import InputError
from . import entries as cells
from .arrange import Readings, arrange, condition
from .columns import Source, captions, long_sources, wide_sources
from .lines import Lines
from .numbers import NumberReader, warn
from .parts import completed, default_columns
from .rows import as_list, data_rows, filtered, label, replicate_labels, select
from .series import TimeSeries
from .sources import load_table
from .table import Row, Table
from .times import read_times, within

_PERCENT = re.compile("%|percent|pct", re.IGNORECASE)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Rows are many small objects and no garbage, which Python would search again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_collector_paused()
def read_series(
    source: Any,
    time: str | Sequence[str] | None = None,
    columns: Mapping[str, str | Sequence[str]] | Sequence[str] | str | None = None,
    where: Mapping[str, Any] | None = None,
    between: tuple[Any, Any] | None = None,
    *,
    replicate: str | Sequence[str] | None = None,
    conditions: Mapping[str, str] | Sequence[str] | str | None = None,
    long: Sequence[str | Sequence[str]] | str | None = None,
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
        time: the column of times, or several such as year, month and day. Dates become days
            since the earliest; codes such as 2020-W52 or 202012, weeks or months.
        columns: {state or expression: column}. A list of columns is a list of replicates.
            Default: every column of numbers, under its own name.
        where: {column: value or values} of the rows to keep.
        between: the first and last time to keep, in the file's units.
        replicate: the column, or columns, that tell replicates apart.
        conditions: {parameter or initial value: column} for columns that are constant within
            a replicate, such as a treatment. A fit gives each replicate its own value.
        long: for long form, the column of names and the column of values. Several columns of
            values are replicates.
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
    _check_options(where, time_scale, repeats, skip)
    chosen, treatments, where = _as_mapping(columns), _as_mapping(conditions), where or {}
    when, by, stacked = _names(time), _names(replicate), _names(long)
    observed = stacked or _names(list(chosen.values()))
    others = [*where, *by, *treatments.values()]
    table = load_table(source, list(map(cells.as_text, when + observed + others)), encoding, sheet)
    reader = NumberReader(table, decimal, frozenset(map(_spelling, as_list(missing))))

    by_columns = [table.column(name) for name in by]
    taken = {*by_columns, *map(table.column, [*observed, *treatments.values()])}
    time_columns = _time_columns(table, when) or default_columns(table, taken)
    keys = {*time_columns, *map(table.column, others)}

    def find_sources(rows: Sequence[Row]) -> list[Source]:
        if stacked:
            return long_sources(table, rows, chosen, stacked, keys)
        return wide_sources(table, chosen, keys)

    used = {*time_columns, *(source.column for source in find_sources(table.rows))}
    rows = filtered(table, data_rows(table, time_columns[0], used, set(as_list(skip))), where)
    if not rows:
        raise InputError(f"{table.source} has no rows of data below its header.")

    runs = _runs(rows, by_columns + [table.column(name) for name in stacked[:1]])
    if len(time_columns) == 1 and date_format not in ("number", "wrapping") and repeats is None:
        time_columns = completed(table, rows, time_columns[0], taken, runs)
        keys.update(time_columns)
    times = read_times(reader, rows, time_columns, date_format, runs)
    keep = within(times, between)
    rows = [row for row, kept in zip(rows, keep, strict=True) if kept]
    sources = find_sources(rows)
    readings = _readings(reader, rows, times.values[keep], sources, by_columns)
    names = readings.names
    _check_percentages(table, rows, sources)
    if both := [name for name in treatments if name in names]:
        raise InputError(
            f"{both[0]} is both a series and a condition. For its initial value, give "
            f"conditions={{'{both[0]}(0)': {treatments[both[0]]!r}}}."
        )
    levels = {name: condition(reader, readings, table.column(c)) for name, c in treatments.items()}
    labels, ts, ys, censored, lines = arrange(table, readings, repeats)
    return TimeSeries(
        ts=ts * time_scale,
        ys=ys,
        names=names,
        replicate=labels if labels[0] else None,
        units={
            s.name: unit
            for s in sources
            if (unit := table.units[s.column]) and not _has_percent_signs(rows, s.column)
        },
        time_label=times.label if time_scale == 1 else f"{time_scale:g} × {times.label}",
        origin=times.clock.origin,
        conditions={name: np.array([level[x] for x in labels]) for name, level in levels.items()},
        censored=censored if censored.any() else None,
        _clock=times.clock._replace(scale=time_scale),
        _lines=Lines(
            reader, lines, captions(table, sources), "/".join(table.headers[i] for i in by_columns)
        ),
    )


def _spelling(value: object) -> str:
    return cells.fold(cells.as_text(value))


def _check_options(where: Any, time_scale: Any, repeats: Any, skip: Any) -> None:
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"where must be a dict such as {{'set': 4}}, not {where!r}.")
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


def _names(value: Any) -> list[Any]:
    """The columns in an argument that holds none, one, a list, or lists within a list."""
    return [] if value is None else [name for item in as_list(value) for name in as_list(item)]


def _time_columns(table: Table, names: list[Any]) -> list[int]:
    """One name such as "year,week" is several, unless a column is called just that."""
    if len(names) == 1 and not cells.matching(cells.as_text(names[0]), table.headers):
        names = cells.as_text(names[0]).split(",")
    return [table.column(name) for name in names]


def _runs(rows: Sequence[Row], by: Sequence[int]) -> list[np.ndarray]:
    """The positions of the rows that have the same labels in the columns `by`."""
    if not by:
        return [np.arange(len(rows))]
    runs: dict[tuple[str, ...], list[int]] = {}
    for position, row in enumerate(rows):
        runs.setdefault(tuple(label(row.at(column)) for column in by), []).append(position)
    return list(map(np.array, runs.values()))


def _readings(
    reader: NumberReader, rows: list[Row], times: np.ndarray, sources: list[Source], by: list[int]
) -> Readings:
    names = tuple(dict.fromkeys(source.name for source in sources))
    table, parts, replicates, read = reader.table, [], [], []
    place_of = {row.line: place for place, row in enumerate(rows)}
    groups = replicate_labels(table, rows, by) if by else [""] * len(rows)
    for source in sources:
        own = select(table, rows, *source.only) if source.only else rows
        places = [place_of[row.line] for row in own]
        series = np.full(len(own), names.index(source.name))
        parts.append((series, times[places], *reader.read_measured(own, source.column)))
        labels = {x: "/".join(filter(None, (x, source.replicate))) for x in set(groups)}
        replicates += [labels[groups[place]] for place in places]
        read += own
    series, time, value, censored = map(np.concatenate, zip(*parts, strict=True))
    return Readings(names, series, replicates, time, value, censored, read)


def _check_percentages(table: Table, rows: Sequence[Row], sources: Sequence[Source]) -> None:
    """Warn where a share of the states meets numbers out of 100, or the reverse."""
    for name, column in dict.fromkeys((source.name, source.column) for source in sources):
        header, in_hundreds = table.headers[column], re.search(r"(?<![\w.])100(?!\d)", name)
        if name in header:
            continue
        if _has_percent_signs(rows, column):
            if in_hundreds:
                warn(f"{header!r} is read as fractions, 12% as 0.12. Take the 100 out of {name}.")
        elif "/" in name and not in_hundreds and _PERCENT.search(header + table.units[column]):
            warn(
                f"{header!r} is in percent, and its numbers are read as they stand. If {name} "
                f"is a fraction, give columns={{'100*{name}': {header!r}}}."
            )


def _has_percent_signs(rows: Sequence[Row], column: int) -> bool:
    return any(str(row.at(column)).endswith("%") for row in rows)
