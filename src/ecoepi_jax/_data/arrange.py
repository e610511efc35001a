"""From single readings to rows in order of replicate and time, each with its conditions."""

import math
import re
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


class Readings(NamedTuple):
    """One entry for each cell that was read, in the order of the sources and then of the rows."""

    names: tuple[str, ...]
    series: Int[np.ndarray, " reading"]  # places in `names`
    replicate: list[str]
    time: Float[np.ndarray, " reading"]
    value: Float[np.ndarray, " reading"]
    censored: Int[np.ndarray, " reading"]
    rows: list[Row]


class Arranged(NamedTuple):
    labels: np.ndarray
    ts: Float[np.ndarray, " row"]
    ys: Float[np.ndarray, "row series"]
    censored: Int[np.ndarray, "row series"]
    lines: Int[np.ndarray, "row series"]  # as in `Lines`


def arrange(table: Table, readings: Readings, repeats: str | None) -> Arranged:
    """A row for each replicate and time, and further rows for repeats that are kept."""
    names = readings.names
    labels = sorted(set(readings.replicate), key=lambda label: (_natural_order(label), label))
    numbers = {label: number for number, label in enumerate(labels)}
    times, time = np.unique(readings.time, return_inverse=True)
    replicate = np.array([numbers[label] for label in readings.replicate], int)
    moments, moment = np.unique(replicate * len(times) + time, return_inverse=True)

    # A slot is one series at one moment. The readings in it keep their order.
    slot, kept = moment * len(names) + readings.series, np.flatnonzero(~np.isnan(readings.value))
    kept = kept[np.argsort(slot[kept], kind="stable")]
    slot = slot[kept]
    rank = np.arange(len(kept)) - np.searchsorted(slot, slot)
    if repeats is None and rank.any():
        second = int(np.flatnonzero(rank)[kept[rank > 0].argmin()])
        raise _repeated(table, readings, int(kept[second - 1]), int(kept[second]))
    read_at = [row.line for row in readings.rows]
    entries = np.array([readings.value, readings.censored, read_at])[:, kept]
    if repeats == "mean":
        for first in np.flatnonzero(rank == 1) - 1:
            group = kept[first : np.searchsorted(slot, slot[first], "right")]
            entries[:, first] = _mean(table, readings, group), 0, -entries[2, first]
        entries, slot, rank = entries[:, rank == 0], slot[rank == 0], rank[rank == 0]

    (moment, series), heights = np.divmod(slot, len(names)), np.ones(len(moments), int)
    np.maximum.at(heights, moment, rank + 1)
    ys, censored, lines = tables = np.zeros((3, heights.sum(), len(names)))
    ys[:] = np.nan
    places = (heights.cumsum() - heights)[moment] + rank
    tables[:, places, series] = entries[:, np.lexsort([*entries[::-1], slot])]
    for name, values in zip(names, ys.T, strict=True):
        if np.isnan(values).all():
            raise InputError(
                f"{table.source} has no value for {name} in the rows chosen. "
                "Check columns=, where= and between=."
            )
    replicate, time = np.divmod(np.repeat(moments, heights), len(times))
    whole = censored.astype(np.int8), lines.astype(int)
    return Arranged(np.array(labels)[replicate], times[time], ys.copy(), *whole)


def _mean(table: Table, readings: Readings, group: np.ndarray) -> float:
    if len(limits := group[readings.censored[group] != 0]):
        row, name = readings.rows[limits[0]], readings.names[readings.series[limits[0]]]
        raise InputError(
            f"{table.place(row)} gives only a limit for {name}, which cannot be averaged. "
            "Give repeats='keep'."
        )
    return math.fsum(readings.value[group]) / len(group)


def condition(reader: NumberReader, readings: Readings, column: int) -> dict[str, float]:
    """The one value that each replicate has in `column`. It need not be on every line."""
    table, header = reader.table, reader.table.headers[column]
    values = _condition_values(reader, readings.rows, column)
    first: dict[str, tuple[float, Row]] = {}
    for replicate, row, value in zip(readings.replicate, readings.rows, values, strict=True):
        if math.isnan(value):
            continue
        known, first_row = first.setdefault(replicate, (value, row))
        if value != known:
            within = f" in replicate {replicate}" if replicate else ""
            raise InputError(
                f"{table.place(first_row, row)}: {header} is both {known:g} and {value:g}"
                f"{within}, but a condition is constant within a replicate. Tell the runs apart "
                "with replicate=; or, if it changes in time, put it in the model's [inputs]."
            )
    for replicate, row in zip(readings.replicate, readings.rows, strict=True):
        if replicate not in first:
            whose = f"replicate {replicate}" if replicate else "the series"
            raise InputError(f"{table.place(row)}: {whose} has no {header}. Fill it in.")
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


def _repeated(table: Table, readings: Readings, first: int, second: int) -> InputError:
    one, other = readings.rows[first], readings.rows[second]
    name = readings.names[readings.series[first]]
    return InputError(
        f"{table.place(one, other)} both give {name} at time {readings.time[first]:g}. "
        "If they belong to different runs or species, give replicate=, where= or long=. If they "
        f"are repeated measurements, give repeats='keep' or repeats='mean'; or leave one out with "
        f"skip=[{other.line}].{_what_differs(table, one, other)}"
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
