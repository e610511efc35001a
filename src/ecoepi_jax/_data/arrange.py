"""From single readings to rows in order of replicate and time, each with its conditions."""

import collections
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._support.errors import InputError
from . import entries as cells
from .headers import part_named
from .numbers import NumberReader
from .table import Row, Table

_FEWEST_ROWS_OF_A_RUN = 5  # on average; a column with more values than that is measured
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


class Reading(NamedTuple):
    name: str
    replicate: str
    time: float
    value: float
    censored: int
    row: Row


class Arranged(NamedTuple):
    labels: np.ndarray
    ts: Float[np.ndarray, " row"]
    ys: Float[np.ndarray, "row series"]
    censored: Int[np.ndarray, "row series"]
    lines: Int[np.ndarray, "row series"]  # as in `Lines`


def arrange(
    table: Table, readings: Iterable[Reading], names: tuple[str, ...], repeats: str | None
) -> Arranged:
    """A row for each replicate and time, and further rows for repeats that are kept."""
    groups = collections.defaultdict(lambda: {name: [] for name in names})
    for reading in readings:
        earlier = groups[reading.replicate, reading.time][reading.name]
        if not math.isnan(reading.value):
            if earlier and repeats is None:
                raise _repeated(table, earlier[0], reading)
            earlier.append(reading)
    keys, entries = [], []
    for key in sorted(groups, key=lambda key: (_natural_order(key[0]), *key)):
        series = [_entries(table, found, repeats) for found in groups[key].values()]
        for index in range(max(1, *map(len, series))):
            keys.append(key)
            entries.append([x[index] if index < len(x) else (np.nan, 0, 0) for x in series])
    ys, censored, lines = np.moveaxis(np.array(entries), -1, 0)
    for name, values in zip(names, ys.T, strict=True):
        if np.isnan(values).all():
            raise InputError(
                f"{table.source} has no value for {name} in the rows chosen. "
                "Check columns=, where= and between=."
            )
    labels, times = map(np.array, zip(*keys, strict=True))
    return Arranged(labels, times, ys.copy(), censored.astype(np.int8), lines.astype(int))


def _entries(
    table: Table, found: list[Reading], repeats: str | None
) -> list[tuple[float, int, int]]:
    """The value, the censoring and the line of what one series has at one time."""
    if repeats != "mean" or len(found) < 2:
        return sorted((reading.value, reading.censored, reading.row.line) for reading in found)
    if limit := next((reading for reading in found if reading.censored), None):
        raise InputError(
            f"{table.place(limit.row)} gives only a limit for {limit.name}, which cannot be "
            "averaged. Give repeats='keep'."
        )
    return [(math.fsum(reading.value for reading in found) / len(found), 0, -found[0].row.line)]


def condition(reader: NumberReader, readings: Sequence[Reading], column: int) -> dict[str, float]:
    """The one value that each replicate has in `column`. It need not be on every line."""
    table, header = reader.table, reader.table.headers[column]
    values = _condition_values(reader, [reading.row for reading in readings], column)
    first: dict[str, tuple[float, Row]] = {}
    for reading, value in zip(readings, values, strict=True):
        if math.isnan(value):
            continue
        known, row = first.setdefault(reading.replicate, (value, reading.row))
        if value != known:
            within = f" in replicate {reading.replicate}" if reading.replicate else ""
            raise InputError(
                f"{table.place(row, reading.row)}: {header} is both {known:g} and {value:g}"
                f"{within}, but a condition is constant within a replicate. Tell the runs apart "
                "with replicate=; or, if it changes in time, put it in the model's [inputs]."
            )
    for reading in readings:
        if reading.replicate not in first:
            whose = f"replicate {reading.replicate}" if reading.replicate else "the series"
            raise InputError(f"{table.place(reading.row)}: {whose} has no {header}. Fill it in.")
    return {replicate: value for replicate, (value, _) in first.items()}


def _condition_values(reader: NumberReader, rows: list[Row], column: int) -> list[float]:
    words = ["" if reader.is_missing(r.at(column)) else cells.fold(str(r.at(column))) for r in rows]
    if set(words) <= {"", *_TRUTH}:
        return [_TRUTH.get(word, math.nan) for word in words]
    for row, word in zip(rows, words, strict=True):
        # A treatment called "none" is a level, such as no predators, and not a gap.
        if (word and not cells.is_number(row.at(column))) or cells.fold(
            str(row.at(column))
        ) == "none":
            raise InputError(
                f"{reader.describe(row, column)} is not a number, which a condition must be. "
                "Write numbers, or TRUE and FALSE; or state each replicate's value with the "
                "fit's given=."
            )
    return reader.read(rows, column).tolist()


def _natural_order(text: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", text)]


def _repeated(table: Table, first: Reading, second: Reading) -> InputError:
    return InputError(
        f"{table.place(first.row, second.row)} both give {first.name} at time {first.time:g}. "
        "If they belong to different runs or species, give replicate=, where= or long=. If they "
        f"are repeated measurements, give repeats='keep' or repeats='mean'; or leave one out with "
        f"skip=[{second.row.line}].{_what_differs(table, first.row, second.row)}"
    )


def _what_differs(table: Table, one: Row, other: Row) -> str:
    """A remedy in the table's own names, where one column tells the two rows apart."""
    differing = [(i, h) for i, h in enumerate(table.headers) if h and one.at(i) != other.at(i)]
    for column, header in differing:
        if part_named(header):
            return f" If {header} is a part of the time, name every part with time=."
        if cells.is_word(one.at(column)):
            values = [h for i, h in differing if cells.is_number(one.at(i))]
            return (
                f" They differ in {header}: give replicate={header!r} if it names runs, or "
                f"long={[header, *values]} if it names species."
            )
    for column, header in differing:
        if _FEWEST_ROWS_OF_A_RUN * len({row.at(column) for row in table.rows}) <= len(table.rows):
            return f" They differ in {header}: give replicate={header!r} if it numbers the runs."
    return ""
