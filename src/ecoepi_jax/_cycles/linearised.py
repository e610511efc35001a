"""A linear equation with periodic coefficients, delays and pulses, on a mesh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .mesh import DEGREE, Mesh, Stencil

_NOTHING_LEFT = 1e-14  # what rounding leaves of a population that a pulse takes all of


class Lag(NamedTuple):
    """One delayed term of a linear equation: component `source`, at `delay` periods before."""

    source: int
    delay: Any  # one number, or one for each node
    index: int  # among the `lags` of the cycle's `Lookback`
    stencil: Stencil
    gain: Float[np.ndarray, "node component"]


class Linearised(NamedTuple):
    """v' = now v + the lags' terms, at the nodes of a mesh, with the period as the unit of time.

    In the sliver of a pulse, `now` acts on the value before it. `acts_on` has that node.
    """

    mesh: Mesh
    now: Float[np.ndarray, "node component component"]
    lags: list[Lag]
    acts_on: Int[np.ndarray, " node"]

    @property
    def pulsed(self) -> Bool[np.ndarray, " node"]:
        return self.acts_on != np.arange(len(self.acts_on))

    def own_rises(self) -> Float[np.ndarray, "interval component"]:
        """The factors of e by which a component that only multiplies itself grows."""
        rates = self.mesh.weights[:, None] * np.diagonal(self.now, axis1=1, axis2=2)
        rises = rates.reshape(len(self.mesh), DEGREE, self.now.shape[1]).sum(axis=1)
        pulses = self.pulsed[::DEGREE]
        factors = np.abs(1 + rises[pulses])
        with np.errstate(divide="ignore"):
            rises[pulses] = np.log(factors * (factors > _NOTHING_LEFT))
        return rises

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.now, *(lag.gain for lag in self.lags)))

    def summed(
        self, each: Callable[[np.ndarray], np.ndarray] = np.array
    ) -> Float[np.ndarray, "node component component"]:
        """The gains, now and at all delays, added up after `each` has made a copy of them."""
        total = each(self.now)
        for lag in self.lags:
            total[:, :, lag.source] += each(lag.gain)
        return total

    def links(self) -> Bool[np.ndarray, "component component"]:
        """Whether the row's component ever feels the column's."""
        return np.asarray(self.summed(np.abs).any(axis=0))

    def among(self, chosen: Bool[np.ndarray, " component"]) -> "Linearised":
        lags = [
            lag._replace(source=int(chosen[: lag.source].sum()), gain=lag.gain[:, chosen])
            for lag in self.lags
            if chosen[lag.source]
        ]
        return self._replace(now=self.now[:, chosen][:, :, chosen], lags=lags)

    def plus(self, other: "Linearised", factor: float) -> "Linearised":
        """With a multiple of the terms of `other`, which is on the same mesh."""
        lags = {(lag.source, lag.index): lag for lag in self.lags}
        for lag in other.lags:
            key = lag.source, lag.index
            own = lags[key].gain if key in lags else 0.0
            lags[key] = lag._replace(gain=own + factor * lag.gain)
        return self._replace(now=self.now + factor * other.now, lags=list(lags.values()))

    def entries(self, shift: float = 0.0) -> tuple[Int[np.ndarray, " e"], np.ndarray, np.ndarray]:
        """Rows, columns and values of the collocation matrix, for solutions exp(shift s) v(s).

        Columns of earlier periods are negative. A row is scaled by the weight of its node.
        """
        count, size = self.now.shape[:2]
        rows = np.arange(count * size).reshape(count, size, 1)
        own = self.mesh.own_stencil
        blocks = [
            (own.nodes[:, None] * size + np.arange(size)[:, None], own.slope[:, None]),
            (self.acts_on[:, None, None] * size + np.arange(size), shift * np.eye(size) - self.now),
        ]
        for lag in self.lags:
            gain = lag.gain[:, :, None] * np.exp(-shift * np.reshape(lag.delay, (-1, 1, 1)))
            nodes, value, _ = lag.stencil
            blocks.append((nodes[:, None] * size + lag.source, -gain * value[:, None]))
        weights = self.mesh.weights[:, None, None]
        parts = [np.broadcast_arrays(rows, column, value * weights) for column, value in blocks]
        row, column, value = (np.concatenate(p, axis=2).ravel() for p in zip(*parts, strict=True))
        kept = value != 0
        return row[kept], column[kept], value[kept]
