"""Results as CSV, netCDF and JSON, with a record of what produced them."""

import csv
import dataclasses
import enum
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._version import __version__
from .errors import InputError
from .files import replacing

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
TABLE_SUFFIXES = (".csv", ".nc")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")

# A spreadsheet runs a cell that starts like a formula, and splits comments into cells too.
_NEGATIVE_NUMBER = r"-[0-9.]+(?:e[-+]?[0-9]+)?(?:$|, |[\]}])"
_FORMULA_SIGN = rf"(?!{_NEGATIVE_NUMBER})[=+\-@]"
_FORMULA_IN_CELL = re.compile(rf"""(^|[,;\t])(?=["\s]*{_FORMULA_SIGN})""")
_FORMULA_IN_COMMENT = re.compile(rf"""([,;\t]["\s]*)({_FORMULA_SIGN})""")


def check_suffix(path: str | os.PathLike[str], suffixes: Sequence[str]) -> str:
    """The suffix of `path`, which must be one of `suffixes`. Call it before a long computation."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise InputError(f"Cannot tell the format of {path}. End it with {' or '.join(suffixes)}.")
    return suffix


def provenance(model: Any, **options: Any) -> dict[str, Any]:
    """What every stored or printed result says about its origin."""
    record: dict[str, Any] = {"format_version": FORMAT_VERSION, "version": __version__}
    if model is not None:
        record |= {"model": model.name, "parameters": model.parameters}
    return record | options


def plain_data(value: Any) -> Any:
    """`value` in JSON's types. A number that is not finite is None; a complex one is a mapping."""
    if isinstance(value, enum.Enum):
        return value.name.lower()
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, complex):
        return {"real": plain_data(value.real), "imag": plain_data(value.imag)}
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "to_dict"):
        return plain_data(value.to_dict())
    if dataclasses.is_dataclass(value):
        return {f.name: plain_data(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if hasattr(value, "tolist"):
        return plain_data(value.tolist())
    return [plain_data(item) for item in value]


def json_text(value: Any, indent: int | None = None) -> str:
    """Strict JSON: no NaN and no Infinity."""
    return json.dumps(plain_data(value), indent=indent, allow_nan=False)


def write_columns(
    path: str | os.PathLike[str], columns: Mapping[str, Any], record: Mapping[str, Any]
) -> None:
    """Write equally long `columns` as CSV, with `record` in # lines above them, or as netCDF.

    In netCDF a first column named t is the dimension; otherwise that is `row`.
    """
    if check_suffix(path, TABLE_SUFFIXES) == ".nc":
        import numpy as np
        import xarray

        along = "t" if next(iter(columns)) == "t" else "row"
        variables = {name: (along, np.asarray(values)) for name, values in columns.items()}
        write_dataset(path, xarray.Dataset(variables, attrs=dict(record)))
        return
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for key, value in record.items():
            for line in f"{key}: {_attribute(value)}".splitlines():
                file.write(f"# {_inert_comment(line)}\n")
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_inert, columns))
        writer.writerows(zip(*(map(_cell, values) for values in columns.values()), strict=True))


def write_dataset(path: str | os.PathLike[str], dataset: "xarray.Dataset") -> None:
    """Write `dataset` as netCDF, or as CSV with one row for each combination of its dimensions."""
    if check_suffix(path, TABLE_SUFFIXES) == ".csv":
        frame = dataset.to_dataframe().reset_index()
        write_columns(path, {str(name): frame[name] for name in frame}, dataset.attrs)
        return
    stored = dataset.assign_attrs({key: _attribute(value) for key, value in dataset.attrs.items()})
    with replacing(path) as scratch:
        stored.to_netcdf(scratch, engine="h5netcdf")


def _attribute(value: Any) -> str | float:
    value = plain_data(value)
    simple = isinstance(value, str | int | float) and not isinstance(value, bool)
    return value if simple else json_text(value)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return _inert(value)
    return "" if value is None or value != value else value


def _inert(text: str) -> str:
    return _FORMULA_IN_CELL.sub(r"\1'", text)


def _inert_comment(line: str) -> str:
    """`line` with a formula's first sign as an escape, which TOML and JSON read as that sign."""
    return _FORMULA_IN_COMMENT.sub(lambda match: f"{match[1]}\\u{ord(match[2]):04x}", line)
