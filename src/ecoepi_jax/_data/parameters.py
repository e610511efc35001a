"""A table of parameter sets: a column for each name, and a number in every cell."""

import dataclasses
import io
import os
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._support.errors import InputError
from . import entries as cells
from .numbers import NumberReader
from .rows import without_footers
from .sources import file_table, read_bytes
from .table import Row, Table

Column = tuple[str, np.ndarray]

# Before 3.1, pandas gets a number's last bit right only if asked; from then on the option warns.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
# pandas would take a row that starts with a spreadsheet's error for a comment, and drop it.
_ERROR_ROW = re.compile(rb"\n#(?:N/A|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?)")


def read_parameter_sets(
    path: str | os.PathLike[str],
    names: Sequence[str],
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """The table at `path`, whose columns are expected to be among `names`."""
    content = read_bytes(path, most=-1)
    plain = not (decimal or encoding or sheet or _ERROR_ROW.search(content))
    columns = _plain_columns(content) if plain else None
    if columns is None:
        table = file_table(str(path), content, names, encoding, sheet, needs=any)
        columns = _columns(_rejoined(table), names, decimal)
    bare = [(header, cells.split_unit(header)[0]) for header, _ in columns]
    headers = [name if header not in names and name in names else header for header, name in bare]
    return pd.DataFrame(np.column_stack([values for _, values in columns]), columns=headers)


def _plain_columns(content: bytes) -> list[Column] | None:
    """The columns of a CSV that holds only names and numbers; None for any other file.

    Programs write these, with millions of rows, and pandas reads them far faster than we can.
    """
    try:
        # pandas only warns of a row that is too long.
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.BytesIO(content), comment="#", skipinitialspace=True, index_col=False, **_EXACT
            )
        # R and pandas write the rows' labels in a first column without a name.
        frame = frame.drop(columns="Unnamed: 0", errors="ignore")
        columns = [(str(name).strip(), frame[name].to_numpy(float)) for name in frame]
    except (ValueError, OverflowError, pd.errors.ParserWarning):
        return None
    odd = (cells.is_value(name) or not np.isfinite(values).all() for name, values in columns)
    return columns if columns and not any(odd) and "bool" not in map(str, frame.dtypes) else None


def _rejoined(table: Table) -> Table:
    """A lone column has no separator, so its commas are decimal marks."""
    if table.separator != "," or len(table.headers) > 1:
        return table
    rows = [Row(row.line, [",".join(map(str, row.cells))]) for row in table.rows]
    return dataclasses.replace(table, rows=rows)


def _columns(table: Table, names: Sequence[str], decimal: str | None) -> list[Column]:
    """The columns that have a header, but for those of labels and remarks."""
    named = {
        column: header
        for column, header in enumerate(table.headers)
        if header in names or (header and any(cells.is_number(r.at(column)) for r in table.rows))
    }
    if not named:
        raise InputError(f"{table.source}: no column of numbers has a name. Add a header.")
    # Below a lone column, a note cannot be told from a mistake.
    rows = without_footers(table, table.rows, min(named)) if len(named) > 1 else [*table.rows]
    rows += [row for row in table.rows[len(rows) :] if row.has_only_gaps]  # sets, not notes
    for count, row in enumerate(rows, 1):
        for column in range(max(len(row.cells), len(table.headers))):
            is_number = cells.is_number(row.at(column))
            if column in named and not is_number:
                raise InputError(
                    f"Cannot read {table.place(row)}: the table's row {count} has no number for "
                    f"{named[column]}. Fill it in, or remove the row."
                )
            if column not in named and column > min(named) and is_number:
                raise InputError(
                    f"Cannot read {table.place(row)}: {row.at(column)} is in a column without a "
                    "name. Name the column, or put quotes round a number that holds a comma."
                )
    reader = NumberReader(table, decimal, frozenset())
    return [(header, reader.read(rows, column)) for column, header in named.items()]
