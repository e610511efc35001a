"""The map between the unknowns' ranges and the unit cube in which they are searched."""

import dataclasses
import functools
from typing import Self

import numpy as np
from jaxtyping import Float

# A range from zero is at first logarithmic down to this share of its upper bound.
LINEAR_SHARE = 1e-3

Points = Float[np.ndarray, "*batch unknown"]


@dataclasses.dataclass(frozen=True, eq=False)
class Scales:
    """Linear in values smaller than the `knee`, and logarithmic in larger ones of either sign."""

    lower: Float[np.ndarray, " unknown"]
    upper: Float[np.ndarray, " unknown"]
    knee: Float[np.ndarray, " unknown"]  # zero: all logarithmic; infinite: all linear

    @classmethod
    def usual(cls, lower: np.ndarray, upper: np.ndarray) -> Self:
        knee = np.select([lower > 0, lower == 0], [0.0, LINEAR_SHARE * upper], np.inf)
        return cls(lower, upper, knee)

    @property
    def largest(self) -> Float[np.ndarray, " unknown"]:
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    def values(self, points: Points) -> Points:
        """The values at `points` of the unit cube."""
        low, width = self._span
        scaled = low + points * width
        size = np.where(self._linear, 0, scaled)
        bent = np.sign(size) * self._unit * np.expm1(np.abs(size) * (self.knee > 0))
        values = np.where(self._linear, scaled, np.where(self.knee > 0, bent, np.exp(size)))
        values = np.clip(values, self.lower, self.upper)
        return np.where(points <= 0, self.lower, np.where(points >= 1, self.upper, values))

    def points(self, values: Points) -> Points:
        """The nearest points of the unit cube."""
        low, width = self._span
        return (self._scaled(np.clip(values, self.lower, self.upper)) - low) / width

    def slopes(self, points: Points) -> Points:
        """d(value)/d(point)."""
        return self.slopes_at(self.values(points))

    def slopes_at(self, values: Points) -> Points:
        return self._span[1] * np.where(self._linear, 1, np.abs(values) + self.knee)

    @functools.cached_property
    def _linear(self) -> np.ndarray:
        return np.isinf(self.knee)

    @functools.cached_property
    def _unit(self) -> np.ndarray:
        return np.where(self._linear | (self.knee == 0), 1, self.knee)

    @functools.cached_property
    def _span(self) -> tuple[np.ndarray, np.ndarray]:
        low = self._scaled(self.lower)
        return low, self._scaled(self.upper) - low

    def _scaled(self, values: Points) -> Points:
        bent = np.sign(values) * np.log1p(np.abs(values) / self._unit)
        logarithms = np.log(np.where(self.knee == 0, values, 1))
        return np.where(self._linear, values, np.where(self.knee > 0, bent, logarithms))
