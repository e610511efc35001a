"""The tables that equations look values up in."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._support.batches import namespace

FOR_EVER = 1e30  # the end of a held table that has none; finite, since derivatives multiply it
_TIME_ROUNDING = 64  # in units of the last digit: t - tau may miss a table's end by this much


@dataclasses.dataclass(frozen=True)
class Numbers:
    """An array that the equations close over, compared by its contents."""

    digest: bytes
    array: np.ndarray = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, values: Any) -> "Numbers":
        array = np.ascontiguousarray(values, float)
        return cls(hashlib.sha256(array.data).digest(), array)


class Table(NamedTuple):
    """A lookup. Each column is `Numbers`, or the path of one of the model's arrays.

    Segment m runs from edge m to edge m + 1, so segment -1 is all that lies before the table.
    """

    kind: Literal["lines", "held", "count", "count below"]  # the counts are `searchsorted`
    edges: Numbers | str
    values: Numbers | str
    bounded: bool = False  # whether it is wrong to read outside it; otherwise its ends hold

    @property
    def name(self) -> str:
        path = self.edges if self.bounded else self.values
        names = re.findall(r"\w+", path.removesuffix(".edges")) if isinstance(path, str) else []
        return names[-1] if names else "table"

    def filled(self, array_at: Callable[[str], Any]) -> "Lookup":
        columns = (x.array if isinstance(x, Numbers) else array_at(x) for x in self[1:3])
        return Lookup(self.kind, *(x.astype(float) for x in columns))


class Lookup(NamedTuple):
    """A table with its numbers. It works in NumPy and in JAX."""

    kind: str
    edges: Any
    values: Any

    def segment(self, x: Any) -> Any:
        side = "left" if self.kind == "count below" else "right"
        return namespace(x, self.edges).searchsorted(self.edges, x, side=side) - 1.0

    def bounds(self, segment: Any) -> tuple[Any, Any]:
        xp, last = namespace(segment, self.edges), len(self.edges) - 1
        low = xp.where(segment < 0, -np.inf, _entry(self.edges, segment))
        return low, xp.where(segment >= last, np.inf, _entry(self.edges, segment + 1))

    def line(self, segment: Any) -> tuple[Any, Any, Any]:
        """In `segment` the value at x is level + slope * (x - start). These three, in order."""
        if self.kind != "lines":
            return _entry(self.values, segment) if self.kind == "held" else segment + 1, 0.0, 0.0
        level, start = _entry(self.values, segment), _entry(self.edges, segment)
        width = _entry(self.edges, segment + 1) - start
        rise = _entry(self.values, segment + 1) - level
        return level, rise / (width + (width == 0)), start

    def __call__(self, x: Any) -> Any:
        level, slope, start = self.line(self.segment(x))
        return level + slope * (x - start)

    def is_outside(self, x: Any) -> Any:
        first, last = self.edges[0], self.edges[-1]
        size = abs(x) + abs(self.edges[1] - first) * (self.edges[1] < FOR_EVER)
        slack = _TIME_ROUNDING * np.finfo(self.edges.dtype).eps * size
        return (x < first - slack) | (x > last + slack)


def _entry(column: Any, place: Any) -> Any:
    xp = namespace(column, place)
    place = xp.clip(xp.asarray(place).astype(np.int32), 0, len(column) - 1)
    return column[place] if xp is np else jnp.asarray(column).at[place].get(mode="clip")
