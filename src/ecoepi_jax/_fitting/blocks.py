"""Gauss-Newton steps whose cost grows in proportion to the number of runs.

An unknown that only one run uses meets no other run's in the curvature. Each run's own unknowns
are therefore eliminated in a small system, which leaves one in those that runs share.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .descent import Proposal, Quadratic, bounded_step, dense_step

_PASSES = 3  # each finds the damping, and the bounds, that the last one's step called for
_FLATTEST = 1e-9  # a curvature that changes no log-likelihood across the whole cube
_OVERSHOOT = 1.5  # of the radius; a longer step is solved for again


class Blocks:
    """For a curvature of shape (batch, run, free, free), whose rows `index` names."""

    def __init__(self, index: Int[np.ndarray, "run free"], size: int) -> None:
        self.index, self.size = index, size
        uses = np.bincount(index[index >= 0], minlength=size)
        self.is_own: Bool[np.ndarray, " unknown"] = (uses == 1) & (len(index) > 1)
        self.shared = np.flatnonzero(~self.is_own)
        # The columns of each kind, packed to the left, and their unknowns; -1 pads a row.
        self._own_columns, self._own = _packed(index, (index >= 0) & self.is_own[index])
        self._common_columns, common = _packed(index, (index >= 0) & ~self.is_own[index])
        self._common = np.where(common >= 0, np.searchsorted(self.shared, common), -1)

    def step(self, here: Quadratic, radii: np.ndarray, ridge: float, held: np.ndarray) -> Proposal:
        """The radius bounds the step in the shared unknowns, and that in each run's own."""
        if not self.is_own.any():
            curvature = _summed_pairs(here.curvature, self.index, self.size)
            return dense_step(here._replace(curvature=curvature), radii, ridge, held)
        common, own = self._solve(here, radii, ridge, held)
        longest = np.linalg.norm(own, axis=-1).max(axis=1)
        step = summed(own, self._own, self.size)
        step[:, self.shared] = common
        step *= np.minimum(1, _OVERSHOOT * radii / (longest + 1e-300))[:, None]
        step = np.clip(here.points + step, -1e-15, 1 + 1e-15) - here.points
        by_run = (step[:, self.index] * (self.index >= 0))[..., None]
        bend = (by_run.mT @ here.curvature @ by_run).sum((1, 2, 3))
        length = np.maximum(np.minimum(longest, radii), np.linalg.norm(common, axis=1))
        return Proposal(step, -(here.gradient * step).sum(1) - 0.5 * bend, length)

    def _solve(
        self, here: Quadratic, radii: np.ndarray, ridge: float, held: np.ndarray
    ) -> tuple[Float[np.ndarray, "batch shared"], Float[np.ndarray, "batch run own"]]:
        mine, ours = self._own_columns, self._common_columns
        inner, cross, outer = (
            here.curvature[
                :, np.arange(len(mine))[:, None, None], rows[:, :, None], columns[:, None]
            ]
            for rows, columns in ((mine, mine), (mine, ours), (ours, ours))
        )
        points, gradient = here.points[:, self._own], here.gradient[:, self._own]
        stopped = (self._own < 0) | held[:, self._own]
        stopped |= ((points <= 0) & (gradient > 0)) | ((points >= 1) & (gradient < 0))
        to_faces = drag = own = np.zeros(points.shape)
        damping, count, radius = 0.0, len(self.shared), radii[:, None, None]
        common = np.zeros((len(points), count))
        for _ in range(_PASSES):
            loose = ~stopped[..., None]
            values, vectors = np.linalg.eigh(inner * loose * loose.mT)
            values = np.maximum(values, 1e-14 * values[..., -1:]) + ridge + _FLATTEST
            vectors, pull = vectors * loose, gradient + _times(inner, to_faces)
            wanted = np.abs(_times(vectors.mT, pull + drag)) / radius - values
            damping = np.maximum(damping, wanted.max(axis=-1, keepdims=True))
            inverse = (vectors / (values + damping)[..., None, :]) @ vectors.mT
            if count:
                slope = _times(cross.mT, to_faces - _times(inverse, pull))
                reduced = Quadratic(
                    here.points[:, self.shared],
                    here.loss,
                    here.gradient[:, self.shared] + summed(slope, self._common, count),
                    _summed_pairs(outer - cross.mT @ inverse @ cross, self._common, count),
                )
                common = bounded_step(reduced, radii, ridge, held[:, self.shared])
                drag = _times(cross, common[:, self._common] * (self._common >= 0))
            own = to_faces - _times(inverse, pull + drag)
            far = np.linalg.norm(own, axis=-1, keepdims=True) > _OVERSHOOT * radius
            leaving = ~stopped & ~far & ((points + own < 0) | (points + own > 1))
            if not (far.any() or leaving.any()):
                break
            to_faces = np.where(leaving, (own > 0) - points + 1e-15 * np.sign(own), to_faces)
            stopped = stopped | leaving
        return common, own


def summed(
    values: Any, places: Int[np.ndarray, "..."], size: int
) -> Float[np.ndarray, "batch size"]:
    """For each of a batch, the sum of the `values` at each place; -1 is nowhere."""
    flat = (places.ravel() % (size + 1)) + (size + 1) * np.arange(len(values))[:, None]
    sums = np.bincount(flat.ravel(), np.ravel(values), len(values) * (size + 1))
    return sums.reshape(len(values), size + 1)[:, :size]


def _summed_pairs(blocks: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    rows, columns = index[:, :, None], index[:, None]
    places = np.where((rows >= 0) & (columns >= 0), rows * size + columns, -1)
    return summed(blocks, places, size * size).reshape(-1, size, size)


def _packed(index: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    columns = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
    return columns, np.take_along_axis(np.where(chosen, index, -1), columns, axis=1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
