"""Minus the log-likelihood over the unit cube, with its gradient and Gauss-Newton curvature."""

import dataclasses
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from .._solve.options import Options
from .descent import Quadratic
from .noise import Linearised, Mask, Noise
from .observations import Observations
from .predictor import Predictions, Predictor
from .unknowns import Points, Unknowns

_JACOBIAN_ENTRIES = 4_000_000  # held at once


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    predictor: Predictor
    unknowns: Unknowns
    noise: Noise
    options: Options
    window: int | None = None  # how many of each replicate's times count; None for all

    @property
    def observed(self) -> Observations:
        return self.noise.observed

    @property
    def mask(self) -> Mask:
        present = self.observed.present
        return present & (np.arange(present.shape[1]) < (self.window or np.inf))[:, None]

    def with_options(self, **changes: Any) -> Self:
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **changes))

    def with_window(self, window: int) -> Self:
        return dataclasses.replace(self, window=window)

    def __call__(self, points: Points) -> Quadratic:
        entries = self.observed.values.size * len(self.unknowns.free)
        parts = np.array_split(
            points, min(len(points), 1 + len(points) * entries // _JACOBIAN_ENTRIES)
        )
        with np.errstate(all="ignore"):  # far from the data anything may overflow
            return Quadratic.joined([self._quadratic(part) for part in parts])

    def predict(self, points: Points) -> Predictions:
        """Arrays by point and replicate, with the Jacobian in the cube's coordinates."""
        ts, index = self.observed.ts, self.unknowns.index
        if self.window:
            ts = np.minimum(ts, ts[:, self.window - 1, None])
        values = self.unknowns.values(points)[:, index].reshape(-1, index.shape[1])
        flat = self.predictor(values, np.tile(ts, (len(points), 1)), self.options)
        found = Predictions(*(x.reshape(len(points), len(ts), *x.shape[1:]) for x in flat))
        slopes = self.unknowns.slopes(points)[:, index]
        return found._replace(jacobian=found.jacobian * slopes[:, :, None, None])

    def linearised(self, point: Points) -> tuple[Linearised, Float[np.ndarray, "row unknown"]]:
        """The noise's terms at one point, and the Jacobian of the standardised means."""
        found, mask = self.predict(point[None]), self.mask
        terms = self.noise.linearised(found.means[0], mask)
        rows = (found.jacobian[0] * terms.weights[..., None])[mask]
        jacobian = np.zeros((len(rows), len(self.unknowns)))
        np.put_along_axis(jacobian, self.unknowns.index[np.nonzero(mask)[0]], rows, axis=1)
        return terms, jacobian

    def _quadratic(self, points: Points) -> Quadratic:
        found, mask = self.predict(points), self.mask
        terms = self.noise.linearised(found.means, mask, cautious=True)
        scaled = np.where(mask[..., None], found.jacobian * terms.weights[..., None], 0)
        scaled = scaled.reshape(*found.status.shape, -1, scaled.shape[-1])
        residuals = terms.residuals.reshape(*found.status.shape, 1, -1)
        slopes, curvatures = -(residuals @ scaled)[:, :, 0], scaled.mT @ scaled
        gradient, curvature = np.zeros(points.shape), np.zeros((*points.shape, points.shape[1]))
        for replicate, own in enumerate(self.unknowns.index):
            gradient[:, own] += slopes[:, replicate]
            curvature[:, own[:, None], own] += curvatures[:, replicate]
        return Quadratic.checked(points, terms.loss, gradient, curvature)
