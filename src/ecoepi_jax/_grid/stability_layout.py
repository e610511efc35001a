"""Which cells of a tile lie near each other, whether it is a block of a grid or a table."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

_PATCH = 256  # cells that share an anchor, at most
_FEWEST_ANCHORS = 32


class Layout(NamedTuple):
    """Arrays of cell numbers."""

    order: np.ndarray  # every cell, such that each n-th of them covers the tile evenly
    anchors: np.ndarray  # a thin cover
    patches: tuple[np.ndarray, np.ndarray]  # each cell's nearest anchor, and its finer patch
    neighbours: np.ndarray  # (neighbour, cell)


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
    coarse, fine = (
        KDTree(points[c]).query(points)[1] for c in (anchors, order[:: min(spacing, 16)])
    )
    nearest = np.reshape(tree.query(points, k=min(2 * axes + 1, 9, count))[1], (count, -1))
    others = nearest[:, 1:] if count > 1 else nearest
    return Layout(order, anchors, (coarse, fine), np.ascontiguousarray(others.T))  # pyright: ignore
