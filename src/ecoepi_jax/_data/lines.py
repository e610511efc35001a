"""The line of the file that each value came from, for messages and for the columns beside it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._support.errors import InputError
from .numbers import NumberReader
from .table import Row


class Lines(NamedTuple):
    """`numbers` is 0 at a gap, and negative for a mean of several lines: minus the first."""

    reader: NumberReader
    numbers: Int[np.ndarray, "row series"]
    measured: tuple[str, ...]  # what the file calls each series
    grouping: str  # ... and its replicates, such as "tank"

    def part(self, rows: np.ndarray, series: np.ndarray) -> "Lines":
        measured = tuple(self.measured[i] for i in series)
        return self._replace(numbers=self.numbers[np.ix_(rows, series)], measured=measured)

    def place(self, row: int, series: int | None) -> str | None:
        numbers = np.abs(self.numbers[row])
        line = (series is not None and numbers[series]) or numbers.max()
        return self.reader.table.place(Row(int(line), [])) if line else None

    def beside(self, name: str, series: int) -> Float[np.ndarray, " row"]:
        """The numbers of the column `name` on the lines of one series; NaN where that has a gap."""
        table, numbers = self.reader.table, self.numbers[:, series]
        column = table.column(name)
        if (numbers < 0).any():
            raise InputError(
                f"{self.place(int(np.argmin(numbers)), series)} is averaged with other lines, so "
                f"its {name} is not known. Give repeats='keep'."
            )
        by_line = {row.line: row for row in table.rows}
        rows = [by_line[line] for line in numbers[numbers > 0].tolist()]
        values = np.full(len(numbers), np.nan)
        values[numbers > 0] = found = self.reader.read(rows, column)
        if np.isnan(found).any():
            row = rows[int(np.argmax(np.isnan(found)))]
            raise InputError(
                f"{table.place(row)} has no {table.headers[column]}. Fill it in, or leave the row "
                f"out with skip=[{row.line}]."
            )
        return values
