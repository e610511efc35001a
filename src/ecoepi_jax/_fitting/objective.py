"""Minus the log-likelihood over the unit cube, with its gradient and Gauss-Newton curvature."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._solve import Status
from .._solve.options import Options, ring_sizes
from .blocks import Blocks, summed
from .descent import Quadratic, trust_region
from .noise import Noise
from .observations import Mask, Observations
from .pasts import Past
from .predictor import RING_SIZE, Members, Predictions, Predictor
from .scales import Points
from .unknowns import Unknowns

_JACOBIAN_ENTRIES = 4_000_000  # held at once


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    predictor: Predictor
    unknowns: Unknowns
    noise: Noise
    options: Options
    pasts: Past | None = None  # of each run, if a delayed model restarts
    window: int | None = None  # how many of each run's times count; None for all

    @property
    def observed(self) -> Observations:
        return self.noise.observed

    @functools.cached_property
    def mask(self) -> Mask:
        present = self.observed.present
        return present & (np.arange(present.shape[1]) < (self.window or np.inf))[:, None]

    @functools.cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.unknowns.index, len(self.unknowns))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def with_room(self, predict: Callable[[Self], Predictions]) -> tuple[Self, Predictions]:
        """The objective whose ring is large enough for what `predict` runs, and those runs."""
        found = predict(self)
        for size in ring_sizes(self.options.ring_size or RING_SIZE)[1:]:
            if not (found.status == Status.RING_FULL).any():
                break
            found = predict(self := self.with_options(ring_size=size))
        return self, found

    def with_options(self, **changes: Any) -> Self:
        return self.replace(options=dataclasses.replace(self.options, **changes))

    def __call__(self, points: Points) -> Quadratic:
        entries = self.observed.present.size * len(self.unknowns.free)
        count = min(len(points), 1 + len(points) * entries // _JACOBIAN_ENTRIES)
        with np.errstate(all="ignore"):  # far from the data anything may overflow
            if count == 1:
                return self._quadratic(points)
            return Quadratic.joined([self._quadratic(x) for x in np.array_split(points, count)])

    def descend(
        self, start: Quadratic, steps: int, tolerance: float, **options: Any
    ) -> tuple[Quadratic, Bool[np.ndarray, " batch"]]:
        """`trust_region` on this loss."""
        return trust_region(self, start, steps, tolerance, stepper=self.blocks.step, **options)

    def predict(self, points: Points) -> Predictions:
        """Arrays by point and run, with the Jacobian in the cube's coordinates."""
        return self._predict(points, np.arange(len(self.observed.ts)), *self._times)

    def predict_runs(
        self,
        points: Points,
        runs: Int[np.ndarray, " row"],
        ts: Float[np.ndarray, "row time"],
        since: Int[np.ndarray, "row time series"],
    ) -> Predictions:
        """The same for any `runs`, at other times that begin with the run's own first."""
        return self._predict(points, runs, ts, since, self.predictor.limits(ts, self.options))

    @functools.cached_property
    def _times(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ts = self.observed.ts
        ts = np.minimum(ts, ts[:, self.window - 1, None]) if self.window else ts
        return ts, self.observed.since, self.predictor.limits(ts, self.options)

    def _predict(self, points: Points, runs: np.ndarray, *by_row: np.ndarray) -> Predictions:
        unknowns, index = self.unknowns, self.unknowns.index[runs]
        values, rows = unknowns.values(points), np.arange(len(points) * len(runs)) % len(runs)
        past = self.pasts and jax.tree.map(lambda x: x[runs[rows]], self.pasts)
        ts, since, limits = (x[rows] for x in by_row)
        own = unknowns.by_run(values)[:, runs].reshape(len(rows), -1)
        members = Members(own, ts, since, limits, past)
        flat = self.predictor(members, self.options)
        found = Predictions(*(x.reshape(len(points), len(runs), *x.shape[1:]) for x in flat))
        jacobian = found.jacobian * unknowns.scales.slopes_at(values)[:, index][:, :, None, None]
        if (index < 0).any():
            jacobian = np.where((index >= 0)[:, None, None], jacobian, 0)
        return found._replace(jacobian=jacobian)

    def information_root(
        self, found: Predictions, weights: Float[np.ndarray, "run time series"]
    ) -> Float[np.ndarray, "row unknown"]:
        """A matrix whose square is the information, from the predictions at one point."""
        index, size = self.unknowns.index, len(self.unknowns)
        rows = _weighted(found.jacobian[0], weights)
        short = np.asarray(np.linalg.qr(rows, mode="r"))  # as few rows as a run has unknowns
        root = np.zeros((*short.shape[:2], size + 1))
        np.put_along_axis(root, np.broadcast_to(index[:, None], short.shape), short, axis=2)
        return root.reshape(-1, size + 1)[:, :size]

    def _quadratic(self, points: Points) -> Quadratic:
        found = self.predict(points)
        terms = self.noise.linearised(found.means, self.mask, cautious=True)
        rows = _weighted(found.jacobian, terms.weights)
        pulls = np.where(terms.weights > 0, terms.scores / terms.weights, 0)
        slopes = pulls.reshape(*rows.shape[:2], 1, -1) @ rows
        gradient = -summed(slopes, self.unknowns.index, len(self.unknowns))
        return Quadratic.checked(points, terms.loss, gradient, rows.mT @ rows)


def _weighted(jacobian: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, "*run row free"]:
    """A value that does not count may have any derivative."""
    rows = jacobian * weights[..., None]
    rows[np.broadcast_to(weights == 0, rows.shape[:-1])] = 0
    return rows.reshape(*rows.shape[:-3], -1, rows.shape[-1])
