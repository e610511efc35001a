"""What the runner needs to know about a map or a sweep."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any

import numpy as np

from .._model import Model
from .._support.devices import Device
from .cells import SAMPLE, Cells, Columns, Tile
from .cutting import TileRule

# What a store holds in a cell that has not been computed, by the kind of the variable.
PENDING = -1
_FILL = {"f": math.nan, "i": PENDING, "O": "pending"}


@dataclasses.dataclass(frozen=True)
class Variable:
    """One array of the result. Its dimensions are `before`, the grid's, then `after`."""

    name: str
    dtype: str  # "object" for words: the cells then share a few strings, at 8 bytes a cell
    attrs: Mapping[str, Any]
    before: tuple[str, ...] = ()
    after: tuple[str, ...] = ()

    @property
    def fill(self) -> Any:
        return _FILL[np.dtype(self.dtype).kind]

    def dims(self, cells: Cells) -> tuple[str, ...]:
        return (*self.before, *cells.dims, *self.after)

    def region(self, tile: Tile) -> Tile:
        return (slice(None),) * len(self.before) + tile


@dataclasses.dataclass(frozen=True)
class Job:
    """A computation that is the same in every cell. It travels to a cluster's workers."""

    kind: str
    model: Model
    # (model, columns, device) -> for each variable, an array of shape (cell, *before, *after)
    compute: Callable[[Model, Columns, Device], Columns]
    variables: tuple[Variable, ...]
    labels: Mapping[str, np.ndarray]  # the coordinates of the dimensions that are not the grid's
    options: Mapping[str, Any]  # whatever else decides the results, as JSON values
    tiles: TileRule
    failures: Mapping[int, str]  # the statuses that deserve a warning, in words
    advice: str  # ... and what that warning suggests
    span: tuple[float, float] = (0.0, 0.0)  # the times at which the equations are read

    def run(self, block: Cells, device: Device) -> Columns:
        """Each variable in `block`, with its dimensions in their final order."""
        results = self.compute(self.model, block.columns(), device)
        arranged = {}
        for variable in self.variables:
            values = np.asarray(results[variable.name], dtype=variable.dtype)
            values = np.moveaxis(values, 0, len(variable.before))
            arranged[variable.name] = values.reshape(self.shape(variable, block.shape))
        return arranged

    def renamed(self, cells: Cells) -> dict[str, str]:
        """Another name for each varied parameter whose own name the result uses, as `period`."""
        own = {*self.labels, *(variable.name for variable in self.variables)}
        own |= {SAMPLE} if cells.is_table else set()
        names = {name: f"{name}_" for name in cells.axes if name in own}
        for name in names:
            while names[name] in self.model.parameters:
                names[name] += "_"
        return names

    def labelled(self, cells: Cells) -> Cells:
        """`cells` under the names that they have in the result."""
        names = self.renamed(cells)
        return Cells({names.get(n, n): axis for n, axis in cells.axes.items()}, cells.is_table)

    def shape(self, variable: Variable, grid_shape: tuple[int, ...]) -> tuple[int, ...]:
        before = (len(self.labels[dim]) for dim in variable.before)
        after = (len(self.labels[dim]) for dim in variable.after)
        return (*before, *grid_shape, *after)

    @property
    def bytes_per_cell(self) -> int:
        return sum(
            np.dtype(variable.dtype).itemsize * math.prod(self.shape(variable, ()))
            for variable in self.variables
        )


def status_variable(statuses: type[IntEnum], before: tuple[str, ...] = ()) -> Variable:
    """The `status` variable, whose codes are explained by CF flag attributes."""
    meanings = {PENDING: "pending", **{int(code): code.name.lower() for code in statuses}}
    attrs = {
        "long_name": "0 where all is well",
        "flag_values": list(meanings),
        "flag_meanings": " ".join(meanings.values()),
    }
    return Variable("status", "int8", attrs, before)


def in_words(code: IntEnum) -> str:
    return code.name.lower().replace("_", " ")
