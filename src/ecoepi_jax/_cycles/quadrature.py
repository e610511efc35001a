"""The nodes over which a cycle sums its distributed delays. They are refined as its mesh is.

A gamma kernel is cut off in its tail, and Gauss-Jacobi nodes take in the power at its start.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

_GROWTH, _LONGER = 1.5, 1.2  # factors of the count and of the tail, in one refinement
_FOR_GAMMA, _TAIL = 54, 24.0
_FLAT_START = 10.0  # a kernel of this shape or more needs no special care where it starts
_SPOILT = 1e-6  # the share of a decaying solution's sum that may lie beyond the cut

Nodes = Float[np.ndarray, " abscissa"]


class Quadrature(NamedTuple):
    count: int
    tail: float = _TAIL  # the share exp(-tail) of a gamma kernel is left out

    @classmethod
    def first(cls, nodes: int, has_gamma: bool) -> "Quadrature":
        return cls(max(nodes, _FOR_GAMMA * has_gamma))

    def denser(self) -> "Quadrature":
        return self._replace(count=math.ceil(self.count * _GROWTH))

    def finer(self) -> "Quadrature":
        return self.denser()._replace(tail=self.tail * _LONGER)

    def stretched(self, factor: float) -> "Quadrature":
        return Quadrature(math.ceil(self.count * factor), self.tail * factor)

    def nodes(self, shape: float) -> tuple[Nodes, Nodes]:
        """Multiples of a gamma kernel's mean, or for the `shape` 0 shares of a window; weights."""
        return _nodes(self, shape)


def fastest_decay(mean: float, shape: float) -> float:
    """The rate beyond which a solution's past grows too fast for a kernel that is cut off."""
    end, felt = special.gammainccinv(shape, [math.exp(-_TAIL), _SPOILT])
    return float(shape / mean * (1 - felt / end)) if mean > 0 else math.inf


@functools.lru_cache(maxsize=64)
def _nodes(rule: Quadrature, shape: float) -> tuple[Nodes, Nodes]:
    if not shape:
        places, weights = special.roots_legendre(rule.count)
        return (places + 1) / 2, weights / 2
    left_out, power = math.exp(-rule.tail), shape - 1 if shape < _FLAT_START else 0.0
    low = 0.0 if shape < _FLAT_START else special.gammaincinv(shape, left_out)
    places, weights = special.roots_jacobi(rule.count, 0.0, power)
    places = low + (special.gammainccinv(shape, left_out) - low) * (places + 1) / 2
    logs = special.xlogy(shape - 1 - power, places) - places
    weights = weights * np.exp(logs - logs.max())
    return places / shape, weights / weights.sum()
