"""Meshes on [0, 1] for periodic piecewise polynomials.

Each interval's nodes are its Radau points. Collocation there is L-stable, so the fast modes of a
stiff model get multipliers near 0; Gauss points would put them near the unit circle.

Forcing can break a profile at known phases. Those are edges of every mesh for it. A jump is drawn
as a ramp over one sliver of an interval, so that a profile is always continuous.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial import legendre, polynomial

DEGREE = 6
FEWEST_INTERVALS = 10
SLIVER = 1e-12  # the least width of an interval: far above rounding, and below every tolerance
NUDGE = 1e-10  # leads from a break to one side of it, past all the slivers that may lie there

# On [-1, 1], where powers are well conditioned. The left end belongs to the interval before.
_NODES = np.r_[-1.0, np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real)[:-1], 1.0]
TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, DEGREE))
_TO_SLOPES = polynomial.polyder(TO_POWERS)
_TO_INTEGRALS = np.linalg.inv((polynomial.polyvander(_NODES[1:], DEGREE - 1) @ _TO_SLOPES)[:, 1:])
_QUADRATURE = (1 + _NODES[1:]) / (DEGREE * legendre.Legendre.basis(DEGREE - 1)(_NODES[1:])) ** 2 / 2
SAMPLES = np.linspace(-1, 1, 4 * DEGREE + 1)

# An interval of width h has the error ERROR_CONSTANT * h^(DEGREE + 1) * |u^(DEGREE + 1)|.
ERROR_CONSTANT = np.abs(
    polynomial.polyval(SAMPLES, polynomial.polyint(polynomial.polyfromroots(_NODES[1:]), lbnd=-1))
).max() / (2 ** (DEGREE + 1) * math.factorial(DEGREE))

Phases = Float[np.ndarray, " phase"]


class Stencil(NamedTuple):
    """How values and slopes at some phases follow from those at the nodes."""

    nodes: Int[np.ndarray, "phase term"]  # counted on through earlier and later periods
    value: Float[np.ndarray, "phase term"]
    slope: Float[np.ndarray, "phase term"]


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """`breaks` number the edges at which a profile need not be smooth. If any, the first is 0."""

    edges: Float[np.ndarray, " edge"]
    breaks: Int[np.ndarray, " break"] = dataclasses.field(default_factory=lambda: np.zeros(0, int))

    @classmethod
    def uniform(cls, intervals: int = FEWEST_INTERVALS) -> Self:
        return cls(np.linspace(0, 1, intervals + 1))

    @classmethod
    def broken(cls, phases: Float[np.ndarray, " break"], intervals: int) -> "Mesh":
        """About so many equal intervals, with breaks at `phases`, of which the first is 0."""
        if not len(phases):
            return cls.uniform(intervals)
        pieces = cls(_kept_apart(np.append(phases, 1.0)), np.arange(len(phases)))
        return pieces.divided(np.maximum(2, np.ceil(intervals * pieces.widths)).astype(int))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @functools.cached_property
    def widths(self) -> Float[np.ndarray, " interval"]:
        return np.diff(self.edges)

    @functools.cached_property
    def nodes(self) -> Float[np.ndarray, " node"]:
        return (self.edges[1:, None] - self.widths[:, None] * (1 - _NODES[1:]) / 2).ravel()

    @functools.cached_property
    def slivers(self) -> Bool[np.ndarray, " interval"]:
        """The intervals that hold a jump, or lie between breaks that coincide."""
        return (self.widths < NUDGE / 10) & bool(len(self.breaks))

    @functools.cached_property
    def inner_nodes(self) -> Float[np.ndarray, " node"]:
        """The nodes, with those at a break moved to the side before it."""
        moved = np.repeat(self.slivers, DEGREE)
        moved[DEGREE * self.breaks - 1] = True
        return self.nodes - NUDGE * moved

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, " node"]:
        """Of the quadrature over the nodes; they sum to 1."""
        return np.outer(self.widths, _QUADRATURE).ravel()

    @functools.cached_property
    def own_stencil(self) -> Stencil:
        interval = np.repeat(np.arange(len(self)), DEGREE)
        return self._stencil(interval, np.tile(_NODES[1:], len(self)), 0)

    def largest(self, values: np.ndarray) -> float:
        """The largest size among `values` at the nodes. How a ramp is drawn means nothing."""
        by_interval = values.reshape(len(self), values.size // len(self))
        return float(np.abs(by_interval[~self.slivers]).max(initial=0))

    def stencil(self, phases: Phases) -> Stencil:
        """An edge counts to the interval on its left, so that no phase reads its future."""
        turns = np.ceil(phases).astype(int) - 1
        within = phases - turns
        interval = np.clip(np.searchsorted(self.edges, within) - 1, 0, len(self) - 1)
        local = 2 * (within - self.edges[interval]) / self.widths[interval] - 1
        return self._stencil(interval, local, turns)

    def divided(self, parts: int | Int[np.ndarray, " interval"]) -> "Mesh":
        counts = np.r_[0, np.cumsum(np.where(self.slivers, 1, parts))]
        return Mesh(np.interp(np.arange(counts[-1] + 1), counts, self.edges), counts[self.breaks])

    def with_breaks_at(self, phases: Float[np.ndarray, " break"]) -> "Mesh":
        """The same intervals, stretched or squeezed between the breaks."""
        old, new = np.append(self.edges[self.breaks], 1.0), np.append(phases, 1.0)
        return Mesh(_kept_apart(np.interp(self.edges, old, new)), self.breaks)

    def twice(self) -> "Mesh":
        edges = np.r_[self.edges[:-1], 1 + self.edges] / 2
        edges = _kept_apart(edges) if len(self.breaks) else edges
        return Mesh(edges, np.r_[self.breaks, len(self) + self.breaks])

    def spread(self, density: Float[np.ndarray, " interval"]) -> "Mesh":
        """A mesh with about this `density` of intervals, but at most thrice as many as this one."""
        counts = np.r_[0, np.cumsum(density * self.widths)]
        if not len(self.breaks):
            intervals = min(math.ceil(counts[-1] - 1e-9), 3 * len(self))
            return Mesh(np.interp(np.linspace(0, counts[-1], intervals + 1), counts, self.edges))
        ends = np.append(self.breaks, len(self))
        wanted = np.ceil(np.diff(counts[ends]) * min(1, 3 * len(self) / counts[-1]) - 1e-9)
        # It takes two intervals to tell how rough a piece is.
        parts = np.where(np.diff(self.edges[ends]) < NUDGE, 1, np.maximum(2, wanted)).astype(int)
        places = np.r_[0, np.cumsum(parts)]
        shares = np.interp(np.arange(places[-1] + 1), places, counts[ends])
        edges = np.interp(shares, counts, self.edges)
        edges[places] = self.edges[ends]
        return Mesh(edges, places[:-1])

    def integral(self, slopes: Float[np.ndarray, "node component"]) -> np.ndarray:
        """At each node, the integral of `slopes` from the phase 0."""
        pieces = slopes.reshape(len(self), DEGREE, slopes.shape[1])
        within = _TO_INTEGRALS @ pieces * (self.widths[:, None, None] / 2)
        before = np.cumsum(within[:, -1:], axis=0) - within[:, -1:]
        return (before + within).reshape(slopes.shape)

    def _stencil(self, interval: np.ndarray, local: np.ndarray, turns: np.ndarray | int) -> Stencil:
        powers = polynomial.polyvander(local, DEGREE)
        nodes = DEGREE * (interval + turns * len(self))[:, None] + np.arange(-1, DEGREE)
        slope = powers[:, :-1] @ _TO_SLOPES * (2 / self.widths[interval, None])
        return Stencil(nodes, powers @ TO_POWERS, slope)


def _kept_apart(edges: Float[np.ndarray, " edge"]) -> Float[np.ndarray, " edge"]:
    """Edges that coincide are pushed forwards, or backwards from 1, to make slivers."""
    steps = SLIVER * np.arange(len(edges))
    pushed = np.maximum.accumulate(edges - steps)
    return np.where(pushed > 1 - steps[-1], 1 - steps[::-1], np.maximum(edges, pushed + steps))
