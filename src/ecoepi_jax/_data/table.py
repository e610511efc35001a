"""A table with a header, and how it is found among the titles and notes of a file."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

from .._support.errors import InputError, unknown_name
from . import entries as cells
from .entries import Cell

SAMPLE_ROWS = 400
_TIME_NAME = re.compile(
    r"(t|ts|time|times|date|datetime|timestamp|(day|year|week|month|hour|minute)s?)([\W_].*)?"
)


class Row(NamedTuple):
    line: int
    cells: list[Cell]
    comment: bool = False

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def has_only_gaps(self) -> bool:
        """Whether the row says NA or the like, and nothing else. Dashes may be a ruled line."""
        spelt = [cell for cell in self.cells if str(cell).strip("-–—")]
        return bool(spelt) and all(map(cells.is_missing, spelt))


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows below a header. `separator` is "" for a workbook or a data frame."""

    source: str
    headers: list[str]
    units: list[str]
    rows: list[Row]
    separator: str = ""

    def place(self, *rows: Row) -> str:
        """Where rows are, for a message."""
        noun = ("line" if self.separator else "row") + ("s" if len(rows) > 1 else "")
        return f"{self.source}, {noun} {' and '.join(str(row.line) for row in rows)}"

    def column(self, name: object) -> int:
        """The position of the one column called `name`."""
        found = cells.matching(cells.as_text(name), self.headers)
        if not found:
            known = [header for header in self.headers if header]
            garbled = self.separator and not "".join(known).isascii()
            hint = " If these look garbled, give encoding=." if garbled else ""
            raise InputError(f"{self.source}: {unknown_name('column', name, known)}{hint}")
        if len(found) > 1:
            both = " and ".join(f"{i + 1} ({self.headers[i]!r})" for i in found)
            raise InputError(
                f"{self.source}: {name!r} could be columns {both}. "
                "Give the whole header, or rename one in the file."
            )
        return found[0]


def find_table(source: str, rows: list[Row], wanted: Sequence[str], separator: str = "") -> Table:
    """The table in `rows`; the header is the row above the numbers that is most like one."""
    rows = [row for row in rows if any(cell != "" for cell in row.cells)]
    numeric, width = _numeric_columns(rows)
    if not numeric:
        raise InputError(
            f"{source} has no rows of numbers. It needs a header, then rows of numbers, "
            "with commas, semicolons, tabs or spaces between the columns."
        )
    first = next((i for i, row in enumerate(rows) if _is_data(row, numeric)), SAMPLE_ROWS)
    above = [i for i, row in enumerate(rows[:first]) if any(map(cells.is_word, row.cells))]
    if not above:
        headers = [f"column {i + 1}" for i in range(width)]
        body = [row for row in rows if not row.comment]
        return Table(source, headers, [""] * width, body, separator)

    def likeness(index: int) -> tuple[int, ...]:
        row = rows[index]
        names = [cells.as_text(cell) for cell in row.cells]
        return (
            abs(len(names) - width) <= 1 or separator != " ",
            sum(bool(cells.matching(name, names)) for name in wanted),
            len(names) >= width - 1 and sum(map(bool, names)) > 1,
            not row.comment,
            any(map(names_time, names)),
            sum(cells.is_word(row.at(column)) for column in numeric),
        )

    index = max(above, key=likeness)
    below = [row for row in rows[index + 1 :] if not row.comment]
    return _with_header(source, rows[index], below, separator)


def _with_header(source: str, header: Row, below: list[Row], separator: str) -> Table:
    headers = [cells.as_text(cell) for cell in header.cells]
    units = [cells.split_unit(name)[1] for name in headers]
    # A row of units, or a ruled line.
    while below and not (any(map(cells.is_value, below[0].cells)) or below[0].has_only_gaps):
        for column, cell in enumerate(below.pop(0).cells[: len(units)]):
            if cells.is_word(cell) and str(cell).strip("-=_:"):
                units[column] = units[column] or str(cell).strip("()[]")
    if separator != "," and _has_row_numbers(below, len(headers)):
        headers, units = ["", *headers], ["", *units]
    if separator == " ":
        below = [_date_and_clock_apart(row, len(headers)) for row in below]
    return Table(source, headers, units, below, separator)


def _date_and_clock_apart(row: Row, width: int) -> Row:
    """Between spaces a date and a clock are taken for one cell, but the header may name both."""
    if len(row.cells) != width - 1:
        return row
    apart = [part for cell in row.cells for part in re.split(r"(?<=\d)T(?=\d+:)", str(cell))]
    return row._replace(cells=apart)


def _has_row_numbers(rows: list[Row], width: int) -> bool:
    """R's write.table gives its row numbers no header."""
    return bool(rows) and all(
        len(row.cells) == width + 1 and row.cells[0] == str(count) and row.cells[-1] != ""
        for count, row in enumerate(rows, 1)
    )


def _numeric_columns(rows: list[Row]) -> tuple[list[int], int]:
    """The columns that mostly hold numbers or dates, and the usual length of a row."""
    sample = [row for row in rows if not row.comment][:SAMPLE_ROWS]
    values = [[i for i, cell in enumerate(row.cells) if cells.is_value(cell)] for row in sample]
    least = min(2, max(map(len, values), default=0)) or 1
    full = [(row, found) for row, found in zip(sample, values, strict=True) if len(found) >= least]
    if not full:
        return [], 0
    counts = collections.Counter(column for _, found in full for column in found)
    widths = collections.Counter(len(row.cells) for row, _ in reversed(full))
    numeric = [column for column, count in counts.items() if 2 * count >= max(counts.values())]
    return sorted(numeric), widths.most_common(1)[0][0]


def _is_data(row: Row, numeric: list[int]) -> bool:
    values = sum(cells.is_value(row.at(column)) for column in numeric)
    words = any(cells.is_word(row.at(column)) for column in numeric)
    return not row.comment and not words and values >= min(2, len(numeric))


def names_time(header: str) -> bool:
    return bool(_TIME_NAME.fullmatch(cells.fold(header)))
