"""Cutting a grid into rectangular tiles.

The cut never depends on the number of threads, devices or workers. Neighbours in a tile share
solver steps and seeds, so only then are the results the same to the last bit wherever they run.
"""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterator

from .cells import Cells, Tile


@dataclasses.dataclass(frozen=True)
class TileRule:
    """How large a job likes its tiles, in cells."""

    growth: int  # times the root of the grid's size: larger grids get more tiles, and larger ones
    smallest: int
    largest: int
    on_accelerator: int
    short_axes: tuple[str, ...] = ()  # a tile extends along these last

    def shape(self, cells: Cells, backend: str, most: int) -> tuple[int, ...]:
        """The shape of a tile of `cells` that holds `most` cells at the most."""
        size = self.on_accelerator
        if backend == "cpu":
            size = 2 ** round(math.log2(self.growth * math.sqrt(cells.size)))
            size = min(max(size, self.smallest), self.largest)
        short = [axis for axis, dim in enumerate(cells.dims) if dim in self.short_axes]
        return tile_shape(cells.shape, min(size, most), short)


def tile_shape(shape: tuple[int, ...], size: int, short: Collection[int] = ()) -> tuple[int, ...]:
    """A near-square block of at most `size` cells, which fills the `short` axes last."""
    extents, room = list(shape), max(size, 1)
    for last in (False, True):
        axes = sorted((i for i in range(len(shape)) if (i in short) == last), key=shape.__getitem__)
        for done, axis in enumerate(axes):
            share = int(room ** (1 / (len(axes) - done)) + 1e-9)
            pieces = math.ceil(shape[axis] / share)
            extents[axis] = math.ceil(shape[axis] / pieces)  # equal pieces leave no sliver
            room //= extents[axis]
    return tuple(extents)


def cut(shape: tuple[int, ...], extents: tuple[int, ...]) -> Iterator[Tile]:
    """The tiles that cover `shape`, in C order."""
    pieces = [
        [slice(start, min(start + extent, length)) for start in range(0, length, extent)]
        for length, extent in zip(shape, extents, strict=True)
    ]
    return itertools.product(*pieces)


def shape_of(tile: Tile) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in tile)
