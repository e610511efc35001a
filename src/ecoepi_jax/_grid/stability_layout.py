"""Which cells of a tile lie near each other, whether it is a block of a grid or a table."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

_PATCH = 256  # cells that share an anchor, at most
_FEWEST_ANCHORS = 32
_FINE_PATCH = 16
_REGION = 1024  # cells that share their first guesses of the roots, in a large tile
_MOST_NEIGHBOURS = 8
_DENSE_AXES = 3  # with more axes than this, a tile has too few cells for any to be close


@dataclasses.dataclass(frozen=True)
class Layout:
    """Arrays of cell numbers."""

    tree: KDTree  # of the cells' positions
    anchors: np.ndarray  # a thin cover
    nearest_anchor: np.ndarray  # for each cell, as a position in `anchors`
    patches: tuple[np.ndarray, ...]  # each cell's patch, in ever finer divisions of the tile

    @property
    def order(self) -> np.ndarray:
        """Every cell, such that each n-th of them covers the tile evenly."""
        return self.tree.indices

    @property
    def sparse(self) -> bool:
        """Whether even neighbours are far apart."""
        return self.tree.m > _DENSE_AXES

    @functools.cached_property
    def remoteness(self) -> np.ndarray:
        """How far each cell is from the tile's middle, towards a corner."""
        low, high = self.tree.mins, self.tree.maxes
        return (np.abs(2 * self.tree.data - low - high) / (high - low + (high == low))).sum(axis=1)

    @functools.cached_property
    def neighbours(self) -> np.ndarray:
        """(neighbour, cell). In many dimensions finding them costs as much as the map."""
        count, points = self.tree.n, self.tree.data[self.order]
        wanted = min(2 * self.tree.m, _MOST_NEIGHBOURS, count - 1)
        nearest = KDTree(points).query(points, 1 + wanted)[1]
        found = np.empty((max(wanted, 1), count), dtype=int)
        found[:, self.order] = self.order[np.reshape(nearest, (count, -1)).T[min(wanted, 1) :]]
        return found


def layout(columns: Sequence[np.ndarray]) -> Layout:
    """The layout of the cells whose parameter values are `columns`."""
    if shape := _block_shape(columns):
        return _of_block(shape)
    ranks = [np.unique(column, return_inverse=True)[1] for column in columns]
    return _of_points(np.stack([rank / max(rank.max(), 1) for rank in ranks], axis=1))


def _block_shape(columns: Sequence[np.ndarray]) -> tuple[int, ...] | None:
    """The shape of the block that `columns` are in C order, if they are one."""
    count = len(columns[0])
    strides = [int((column != column[0]).argmax()) for column in columns]
    sizes = sorted({count, 1, *strides} - {0}, reverse=True)
    if any(outer % inner for outer, inner in itertools.pairwise(sizes)):
        return None
    for column, stride in zip(columns, strides, strict=True):
        if stride:
            block = column.reshape(-1, sizes[sizes.index(stride) - 1] // stride, stride)
            steps = np.diff(block[0, :, 0])
            if not ((block == block[:1, :, :1]).all() and (steps * steps[0] > 0).all()):
                return None
    return tuple(outer // inner for outer, inner in itertools.pairwise(sizes)) or (1,)


@functools.lru_cache(maxsize=8)
def _of_block(shape: tuple[int, ...]) -> Layout:
    return _of_points(np.indices(shape, dtype=float).reshape(len(shape), -1).T)


def _of_points(points: np.ndarray) -> Layout:
    count, axes = points.shape
    tree = KDTree(points, leafsize=4)
    order, spacing = tree.indices, int(np.clip(count // _FEWEST_ANCHORS, 1, _PATCH))
    # What exists in only part of a tile most often reaches one of its corners.
    signs = np.array(list(itertools.product([-1, 1], repeat=min(axes, 3))))
    corners = (points[:, :3] @ signs.T).argmax(axis=0)
    anchors = np.union1d(order[spacing // 2 :: spacing], corners)
    # Points that follow each other in the tree's order are near, so searches stay in the cache.
    ordered, position = points[order], np.empty_like(order)
    position[order] = np.arange(count)
    nearest_anchor = np.take(KDTree(points[anchors]).query(ordered)[1], position)
    patches = nearest_anchor, position // min(spacing, _FINE_PATCH)
    if count >= _FEWEST_ANCHORS * _REGION:
        patches = position // _REGION, *patches
    return Layout(tree, anchors, nearest_anchor, patches)
