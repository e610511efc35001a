"""The cells to compute: every combination of some axes, or the rows of a table."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from .._support.errors import InputError

Grid = Mapping[str, ArrayLike | Sequence[float]] | pd.DataFrame | Sequence[Mapping[str, float]]
Tile = tuple[slice, ...]
Columns = dict[str, np.ndarray]

SAMPLE = "sample"  # the dimension of a table
LONGEST_AXIS = 2**28


@dataclasses.dataclass(frozen=True)
class Cells:
    """Named axes; those of a table have one length and run together."""

    axes: Columns
    is_table: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        return (SAMPLE,) if self.is_table else tuple(self.axes)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())[: len(self.dims)]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def block(self, tile: Tile) -> "Cells":
        """The cells inside `tile`."""
        parts = tile * len(self.axes) if self.is_table else tile
        pairs = zip(self.axes.items(), parts, strict=True)
        return Cells({name: values[part] for (name, values), part in pairs}, self.is_table)

    def columns(self) -> Columns:
        """For each name, its value in every cell, in C order."""
        if self.is_table:
            return self.axes
        spread = np.meshgrid(*self.axes.values(), indexing="ij")
        return {name: values.ravel() for name, values in zip(self.axes, spread, strict=True)}

    def at(self, position: int) -> dict[str, float]:
        """The values in one cell, counted in C order."""
        index = np.unravel_index(position, self.shape)
        cell = self.block(tuple(slice(i, i + 1) for i in index))
        return {name: float(values[0]) for name, values in cell.axes.items()}

    def describe(self, position: int) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in self.at(position).items())


def read_cells(grid: Grid) -> Cells:
    """The cells of a user's `grid`: a mapping of axes, a DataFrame, or a list of mappings."""
    if isinstance(grid, list | tuple) and grid and all(isinstance(row, Mapping) for row in grid):
        grid = pd.DataFrame(list(grid))
    if not isinstance(grid, Mapping | pd.DataFrame):
        raise InputError(
            'The grid must map names to values, as in {"tau": [0.5, 1, 2]}, or be a table: '
            f"a DataFrame or a list of dicts. It is a {type(grid).__name__}."
        )
    is_table = isinstance(grid, pd.DataFrame)
    axes: Columns = {}
    for name, values in grid.items():
        if not isinstance(name, str):
            raise InputError(f"The grid has an axis called {name!r}. Name it after a parameter.")
        if name in axes:
            raise InputError(f"The table has two columns called {name!r}. Remove one.")
        axes[name] = _read_axis(name, values)
        if not is_table:
            _refuse_repeats(name, axes[name])
    if not axes:
        raise InputError('The grid is empty. Give it an axis, as in {"tau": [0.5, 1, 2]}.')
    return Cells(axes, is_table)


def check_length(name: str, count: int) -> None:
    if count > LONGEST_AXIS:
        raise InputError(
            f"{name} has {count:,} values, and the limit is {LONGEST_AXIS:,}. Split the run."
        )


def _read_axis(name: str, values: Any) -> np.ndarray:
    if isinstance(values, Sized) and getattr(values, "ndim", 1):
        check_length(name, len(values))
    numbers = np.atleast_1d(_real_numbers(name, values))
    if numbers.ndim > 1:
        raise InputError(
            f"The values of {name} have shape {numbers.shape}. Give one list of values for each "
            "axis, without meshgrid; or a table, with one row for each set of parameters."
        )
    if not numbers.size:
        raise InputError(f"{name} has no values. Give it at least one.")
    finite = np.isfinite(numbers)
    if not finite.all():
        position = int(finite.argmin())
        raise InputError(
            f"{name} is {numbers[position]} at position {position}. Give only finite values."
        )
    return numbers


def _real_numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.ma.asarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
        if array.dtype.kind in "fiuO":
            return np.ma.filled(array.astype(np.float64), np.nan)
    except jax.errors.TracerArrayConversionError:
        raise InputError(
            f"{name} is traced, and a grid cannot run under jit, vmap or grad. "
            "Transform simulate or roots instead."
        ) from None
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"The values of {name} must be real numbers in a list or an array, "
        "as from numpy.linspace(0, 3, 200)."
    )


def _refuse_repeats(name: str, values: np.ndarray) -> None:
    ordered = np.sort(values)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeated.size:
        raise InputError(
            f"The axis {name} holds {repeated[0]:g} more than once, so that value names no single "
            "cell. Remove the repeats; or, to pair values row by row, pass a pandas.DataFrame."
        )
