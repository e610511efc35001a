"""A table from a text file, a workbook, a data frame or a mapping of columns."""

import datetime
import io
import math
import numbers
import os
import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._support.errors import InputError, unknown_name
from . import entries as cells
from . import text
from .entries import Cell
from .table import Row, Table, find_table

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000
_MAX_UNPACKED_BYTES = 10 * MAX_BYTES
_REMEDY = "Keep only the rows and columns that you need."

Needs = Callable[[Iterable[bool]], bool]  # `all` or `any` of the wanted names


def load_table(
    source: Any, wanted: Sequence[str], encoding: str | None, sheet: str | None
) -> Table:
    """The table in `source`. `wanted` are names that the caller expects in its header."""
    if isinstance(source, str | os.PathLike):
        return file_table(str(source), read_bytes(source), wanted, encoding, sheet)
    if hasattr(source, "columns") and hasattr(source, "reset_index"):
        return _frame_table(source)
    if isinstance(source, Mapping):
        return _column_table("the table", list(source.items()))
    raise InputError(
        f"Cannot read data from a {type(source).__name__}. "
        "Give a file's path, a pandas DataFrame or a dict of columns."
    )


def read_bytes(path: str | os.PathLike[str], most: int = MAX_BYTES + 1) -> bytes:
    """The start of a file, or with `most` -1 all of it."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return file.read(most)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None


def file_table(
    name: str,
    content: bytes,
    wanted: Sequence[str],
    encoding: str | None,
    sheet: str | None,
    needs: Needs = all,
) -> Table:
    """The table in a file's `content`. Of several sheets, the one with the names it `needs`."""
    if len(content) > MAX_BYTES:
        raise InputError(f"{name} is larger than the limit of {MAX_BYTES // 10**6} MB. {_REMEDY}")
    if not content.strip():
        raise InputError(f"Cannot read {name}: it is empty. Export the data again.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _workbook_table(name, _read_sheets(name, content, sheet), wanted, needs)
    if sheet is not None:
        raise InputError(f"{name} is not an xlsx workbook. Leave out sheet=.")
    rows, separator = text.split_rows(name, text.decode(name, content, encoding, wanted))
    return find_table(name, rows, wanted, separator)


def _as_cell(value: Any) -> Cell:
    if isinstance(value, np.datetime64 | np.timedelta64):
        unit = "datetime64[us]" if isinstance(value, np.datetime64) else "timedelta64[us]"
        value = value.astype(unit).item()
    if value is None or str(value) == "NaT":
        return ""
    if isinstance(value, datetime.datetime):
        return value
    if isinstance(value, datetime.date):
        return datetime.datetime.combine(value, datetime.time())
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return cells.tidy(str(value))


def _check_cells(source: str, count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"{source} has more than the limit of {MAX_CELLS:,} cells. {_REMEDY}")


def _frame_table(frame: Any) -> Table:
    if hasattr(frame.index, "to_timestamp"):  # periods, such as months
        frame = frame.to_timestamp()
    if any(frame.index.names) or frame.index.dtype.kind in "mM":
        if frame.index.nlevels == 1 and frame.index.name is None:
            frame = frame.rename_axis("time")
        repeated = set(frame.index.names) <= set(frame.columns)
        frame = frame.reset_index(drop=repeated)
    return _column_table("the data frame", list(frame.items()))


def _column_table(source: str, columns: list[tuple[Any, Any]]) -> Table:
    arrays = [np.asarray(values) for _, values in columns]
    if not arrays or arrays[0].ndim != 1 or len({array.shape for array in arrays}) > 1:
        shapes = ", ".join(f"{name} {np.shape(values)}" for name, values in columns)
        raise InputError(f"The data must be columns of one length, not: {shapes or 'none'}.")
    _check_cells(source, len(arrays) * len(arrays[0]))
    headers = [cells.as_text(name) for name, _ in columns]
    rows = [Row(n, list(map(_as_cell, row))) for n, row in enumerate(zip(*arrays, strict=True), 1)]
    return Table(source, headers, [cells.split_unit(name)[1] for name in headers], rows)


def _workbook_table(
    source: str, sheets: dict[str, list[Row]], wanted: Sequence[str], needs: Needs
) -> Table:
    tables, problems = {}, []
    for title, rows in sheets.items():
        try:
            table = find_table(f"{source}, sheet {title!r}", rows, wanted)
            found = [len(cells.matching(name, table.headers)) == 1 for name in wanted]
            if len(sheets) > 1 and not needs(found):
                table.column(wanted[found.index(False)])  # raises, and says what the sheet has
            tables[title] = table
        except InputError as problem:
            problems.append(str(problem))
    if len(tables) > 1:
        raise InputError(f"{source} has several tables. Give sheet= one of: {', '.join(tables)}.")
    if not tables:
        raise InputError("\n".join(problems))
    return next(iter(tables.values()))


def _read_sheets(source: str, content: bytes, sheet: str | None) -> dict[str, list[Row]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
                limit = _MAX_UNPACKED_BYTES // 10**6
                raise InputError(f"{source} unpacks to more than the limit, {limit} MB. {_REMEDY}")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
                for data_only in (True, False)
            )
            titles = [worksheet.title for worksheet in values.worksheets]
            chosen = titles if sheet is None else [t for t in titles if cells.matching(sheet, [t])]
            if not chosen:
                raise InputError(f"{source}: {unknown_name('sheet', sheet, titles)}")
            return {t: list(_sheet_rows(source, values[t], formulas[t])) for t in chosen}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged file causes
        raise InputError(
            f"{source} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None


def _sheet_rows(source: str, values: Any, formulas: Any) -> Iterable[Row]:
    values.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    formulas.reset_dimensions()
    count = 0
    for line, pairs in enumerate(zip(values.iter_rows(), formulas.values, strict=True), 1):
        # A formula that was never calculated stays as its text, so that it is not taken for a gap.
        row = [
            _as_cell(formula if cell.value is None and cell.data_type == "n" else cell.value)
            for cell, formula in zip(*pairs, strict=True)
        ]
        count += len(row) + 1
        _check_cells(source, count)
        yield Row(line, row, comment=bool(row) and str(row[0]).startswith(("# ", "##")))
