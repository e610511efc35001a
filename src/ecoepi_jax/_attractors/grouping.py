"""Sorting runs that have settled by the attractor that they are on."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

# For each run and state: the minimum, the maximum and the mean.
Extents = Float[np.ndarray, "member figure state"]
Alike = Callable[[Extents, Float[np.ndarray, "figure state"]], Bool[np.ndarray, " member"]]

SAME = 0.05  # of a state's size on the attractor: members this close have reached the same one
SAME_PERIOD = 0.02  # twice what a sweep's period may be off by
_SAME_MEAN = 0.2  # of a state's range, in chaos; a finite run's mean is this uncertain
_COVERED = 0.75  # of its range: what a state that mixes covers in each quarter of a run
_FURTHER = 3.0  # times its range so far: where a state that wanders may yet go


def groups(extents: Extents, alike: Alike, most: int) -> list[Int[np.ndarray, " member"]]:
    """The members that lie together, the most typical first; none if there are over `most` sets."""
    found, rest = [], np.arange(len(extents))
    while len(rest) and len(found) < most:
        # The member nearest the median is well inside its group, where a straggler would split it.
        middle = np.quantile(extents[rest], 0.5, axis=0, method="lower")
        rest = rest[np.abs(extents[rest] - middle).sum(axis=(1, 2)).argsort(kind="stable")]
        near = alike(extents[rest], extents[rest[0]])
        found.append(rest[near])
        rest = rest[~near]
    return [] if len(rest) else found


def within(floor: np.ndarray, share: float = SAME) -> Alike:
    """Every figure agrees to a `share` of the state's size, or to within its `floor`."""

    def alike(extents: Extents, leader: np.ndarray) -> np.ndarray:
        tolerance = share * np.abs(leader).max(axis=0) + floor
        return (np.abs(extents - leader) <= tolerance).all(axis=(1, 2))

    return alike


def overlapping(floor: np.ndarray) -> Alike:
    """For chaos, whose extremes are rare: the ranges mostly overlap, and the means are close."""

    def alike(extents: Extents, leader: np.ndarray) -> np.ndarray:
        low, high, mean = extents.swapaxes(0, 1)
        shared = np.minimum(high, leader[1]) - np.maximum(low, leader[0])
        narrow, wide = (f(high - low, leader[1] - leader[0]) for f in (np.minimum, np.maximum))
        close = np.abs(mean - leader[2]) <= _SAME_MEAN * wide + floor
        return (close & (shared + floor >= narrow / 2)).all(axis=1)

    return alike


def wandering(
    extents: Extents, in_a_part: Float[np.ndarray, "member state"]
) -> Float[np.ndarray, " state"]:
    """How far apart runs on one chaotic set may be, in the states too slow to show their range."""
    whole = extents[:, 1] - extents[:, 0]
    return np.where(in_a_part.sum(0) < _COVERED * whole.sum(0), _FURTHER * whole.max(axis=0), 0)
