"""The numbers in a column, with the decimal mark settled from evidence and never guessed."""

import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from .._support.errors import InputError, ResultWarning
from . import entries as cells
from .table import SAMPLE_ROWS, Row, Table

_MARK_NAMES = {".": "point", ",": "comma"}
_USUAL_CODES = (-99.0, -999.0, -9999.0, -99999.0)
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")
_UNDETECTED = re.compile(r"[<≤].*|b\.?d\.?l?\.?|n\.?d\.?|l?lo[dq]|bl[dq]|(below|not det|undet).*")


def warn(message: str) -> None:
    warnings.warn(message, ResultWarning, stacklevel=2)


@dataclasses.dataclass(frozen=True)
class NumberReader:
    """Reads the columns of one table, given the user's `decimal` and `missing`."""

    table: Table
    decimal: str | None
    missing: frozenset[str]

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}.")

    def is_missing(self, cell: cells.Cell) -> bool:
        return cells.is_missing(cell) or bool(
            self.missing and cells.fold(cells.as_text(cell)) in self.missing
        )

    def read(self, rows: Sequence[Row], column: int) -> np.ndarray:
        """The column's numbers in `rows`; NaN where one is missing."""
        values, censored = self.read_measured(rows, column)
        if censored.any():
            row = rows[int(np.flatnonzero(censored)[0])]
            raise InputError(
                f"{self.describe(row, column)} is a limit, and a number is needed here. Correct it."
            )
        return values

    def read_measured(self, rows: Sequence[Row], column: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, and for each -1 if it is an upper limit such as <10, 1 if a lower, or 0."""
        values = self._plain([row.at(column) for row in rows])
        censored, divisors = np.zeros(len(rows), int), np.ones(len(rows))
        if values is None:
            present = {i: row for i, row in enumerate(rows) if not self.is_missing(row.at(column))}
            decimal = self.decimal or self._column_mark(list(present.values()), column)
            values = np.full(len(rows), np.nan)
            for index, row in present.items():
                cell = row.at(column)
                if isinstance(cell, str):
                    censored[index], cell, divisors[index] = cells.undecorated(cell)
                values[index] = self._number(cell, row, column, decimal)
        codes = [float(code) for code in self.missing if cells.number(code, ".") is not None]
        values[np.isin(values, codes)] = np.nan
        negative = np.flatnonzero(values < 0)
        if negative.size and len(set(values[negative])) == 1:
            self._warn_of_code(rows[negative[0]], column, float(values[negative[0]]))
        bare = np.flatnonzero((divisors == 1) & (np.abs(values) > 0))
        if bare.size and divisors.max() > 1:
            raise InputError(
                f"{self.describe(rows[bare[0]], column)} stands among percentages, and could be "
                "one or a fraction. Write % after every number in the column, or after none."
            )
        return values / divisors, np.where(np.isnan(values), 0, censored)

    def _plain(self, found: list[cells.Cell]) -> np.ndarray | None:
        """A whole column at once, if it has only numbers that can be read in only one way."""
        texts = [cell for cell in found if isinstance(cell, str)]
        if len(texts) < len(found) or self.decimal == "," or not all(map(_PLAIN.fullmatch, texts)):
            return None
        sure = (cells.decimal_marks(text) == "." for text in texts if "." in text)
        if any("." in text for text in texts) and not any(sure):
            return None
        values = np.array(texts, float)
        return values if np.isfinite(values).all() else None

    def _number(self, cell: cells.Cell, row: Row, column: int, decimal: str) -> float:
        value = cells.number(cell, decimal) if isinstance(cell, str) else cell
        other = "," if decimal == "." else "."
        if isinstance(cell, str) and value is None and cells.number(cell, other) is not None:
            value = cells.number(cell, other)
            warn(
                f"{self.describe(row, column)} has a decimal {_MARK_NAMES[other]} among decimal "
                f"{_MARK_NAMES[decimal]}s. It is read as {value:g}."
            )
        if not isinstance(value, float) or not math.isfinite(value):
            text = cells.as_text(row.at(column))
            limit = " If it is below a detection limit, write that limit, as in <10."
            raise InputError(
                f"{self.describe(row, column)} is not a finite number. Correct it, read it as a "
                f"gap with missing=[{text!r}], or leave the row out with skip=[{row.line}]."
                + (limit if _UNDETECTED.fullmatch(text.casefold()) else "")
            )
        return value

    def _column_mark(self, rows: list[Row], column: int) -> str:
        texts = [(row, cell) for row in rows if isinstance(cell := row.at(column), str)]
        marks = [cells.decimal_marks(text) for _, text in texts]
        own = {mark: marks.count(mark) for mark in ".," if mark in marks}
        evidence = own or self._table_marks
        mark = max(evidence, key=evidence.__getitem__, default=".")
        grouping = "," if mark == "." else "."
        either = [pair for pair, found in zip(texts, marks, strict=True) if found == ".,"]
        for row, text in either:  # such as 1,270
            if grouping in text and not self._groups_thousands(texts, own, mark):
                raise self._ambiguous(row, column)
        if not evidence and self.table.separator in (";", "\t"):
            # 948 beside 1.270, in a file that may come from a spreadsheet with decimal commas
            pointed = [row for row, text in either if "." in text]
            if pointed and any(text.isdigit() and 1 < len(text) < 4 for _, text in texts):
                raise self._ambiguous(pointed[0], column)
        return mark

    def _groups_thousands(
        self, texts: list[tuple[Row, str]], own: dict[str, int], mark: str
    ) -> bool:
        """Whether the other mark in this column is sure to group thousands."""
        grouping = "," if mark == "." else "."
        if len(own) == 1:
            return any(grouping in t and cells.decimal_marks(t) == mark for _, t in texts)
        return not own and len(self._table_marks) == 1

    @functools.cached_property
    def _table_marks(self) -> dict[str, int]:
        sample = (cell for row in self.table.rows[:SAMPLE_ROWS] for cell in row.cells)
        marks = [cells.decimal_marks(cell) for cell in sample if isinstance(cell, str)]
        return {mark: marks.count(mark) for mark in ".," if mark in marks}

    def _ambiguous(self, row: Row, column: int) -> InputError:
        digits = cells.undecorated(str(row.at(column)))[1]
        point, comma = (cells.number(digits, mark) for mark in ".,")
        return InputError(
            f"{self.describe(row, column)} could be {point:g} or {comma:g}. "
            "Give decimal='.' for the first, or decimal=',' for the second."
        )

    def _warn_of_code(self, row: Row, column: int, value: float) -> None:
        if value in _USUAL_CODES:
            warn(
                f"{self.describe(row, column)} is read as a number. "
                f"If it marks a gap, give missing=[{value:g}]."
            )

    def describe(self, row: Row, column: int) -> str:
        text = cells.as_text(row.at(column))[:60]
        return f"{self.table.place(row)}: {text!r} in column {self.table.headers[column]!r}"
