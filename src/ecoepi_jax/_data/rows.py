"""Choosing the rows of a table: the user's filters, footers, and rows of the wrong length."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from .._support.errors import InputError
from . import entries as cells
from .numbers import warn
from .table import Row, Table

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median)\W*", re.IGNORECASE)


def as_list(value: Any) -> list[Any]:
    """`value` if it is several things, else a list of the one."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def label(cell: object) -> str:
    """A cell as a key, so that 4, "4.0" and "4,0" are one label, and so are "A" and "a"."""
    text = cells.as_text(cell)
    if re.fullmatch(r"[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?", text):
        return cells.as_text(float(text.replace(",", ".")))
    return cells.fold(text)


def data_rows(table: Table, time: int, used: Collection[int], skip: Collection[int]) -> list[Row]:
    """The rows that hold data, checked for cells that may have slipped to another column."""
    rows = without_footers(table, [row for row in table.rows if row.line not in skip], time)
    if table.separator:
        _check_lengths(table, rows, max(used))
    return [row for row in rows if not all(cells.is_missing(row.at(i)) for i in used)]


def without_footers(table: Table, rows: Sequence[Row], key: int) -> list[Row]:
    """`rows` without repeated headers, or notes and totals below the last value in column `key`."""
    rows = list(rows)
    while rows and not cells.is_value(rows[-1].at(key)) and _is_footer(table, rows[-1]):
        rows.pop()
    return [row for row in rows if row.cells != table.headers]


def _is_footer(table: Table, row: Row) -> bool:
    if any(_SUMMARY.fullmatch(str(cell)) for cell in row.cells):
        warn(f"{table.place(row)} is a summary of the rows above it, and is left out.")
        return True
    return not any(map(cells.is_value, row.cells))


def _check_lengths(table: Table, rows: list[Row], last_used: int) -> None:
    width = len(table.headers)
    spaced = table.separator == " "
    for row in rows:
        too_long = any(cell != "" for cell in row.cells[width:])
        if too_long or (spaced and len(row.cells) < width):
            remedy = {
                " ": "Write NA for a gap and put quotes round text with spaces",
                ",": "Put quotes round a cell that holds a comma",
            }.get(table.separator, "Correct it")
            raise InputError(
                f"{table.place(row)} has {len(row.cells)} cells, and the header has {width}. "
                f"{remedy}, or leave the row out with skip=[{row.line}]."
            )
    if short := [row for row in rows if len(row.cells) <= last_used]:
        warn(
            f"{table.place(short[0])} has {len(short[0].cells)} cells, and the header has {width}. "
            f"The last columns are read as gaps in {len(short)} such row(s)."
        )


def select(table: Table, rows: Sequence[Row], column: int, values: Any) -> list[Row]:
    """The rows in which `column` has one of `values`."""
    header = table.headers[column]
    labels = [label(row.at(column)) for row in rows]
    wanted = {label(value): value for value in as_list(values)}
    for key, value in wanted.items():
        if key not in labels:
            known = list(dict.fromkeys(cells.as_text(row.at(column)) for row in rows))
            listed = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
            raise InputError(
                f"{table.source}: no row has {header} = {value}. The column holds: {listed}."
            )
    if "" in labels and "" not in wanted:
        warn(
            f"{table.place(rows[labels.index('')])} has no {header}, so it is left out "
            f"({labels.count('')} such row(s)). Fill the column in if they belong to the data."
        )
    return [row for row, key in zip(rows, labels, strict=True) if key in wanted]


def filtered(table: Table, rows: list[Row], where: Mapping[str, Any]) -> list[Row]:
    for name, values in where.items():
        rows = select(table, rows, table.column(name), values)
    return rows


def replicate_labels(table: Table, rows: Sequence[Row], columns: Sequence[int]) -> list[str]:
    """Each row's replicate, spelt as it is at its first appearance."""
    spellings: dict[tuple[str, ...], str] = {}
    labels = []
    for row in rows:
        parts = [cells.as_text(row.at(column)) for column in columns]
        if "" in parts:
            raise InputError(
                f"{table.place(row)} has no {table.headers[columns[parts.index('')]]}, so its "
                f"replicate is unknown. Fill it in, or leave the row out with skip=[{row.line}]."
            )
        labels.append(spellings.setdefault(tuple(map(cells.fold, parts)), "/".join(parts)))
    return labels
