"""Periodic piecewise polynomials on [0, 1], and meshes that fit them.

Each interval's nodes are its Radau points. Collocation there is L-stable, so the fast modes of a
stiff model get multipliers near 0; Gauss points would put them near the unit circle.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import legendre, polynomial

DEGREE = 6
FEWEST_INTERVALS = 10

# On [-1, 1], where powers are well conditioned. The left end belongs to the interval before.
_NODES = np.r_[-1.0, np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real)[:-1], 1.0]
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, DEGREE))
_TO_SLOPES = polynomial.polyder(_TO_POWERS)
_TO_INTEGRALS = np.linalg.inv((polynomial.polyvander(_NODES[1:], DEGREE - 1) @ _TO_SLOPES)[:, 1:])
_QUADRATURE = (1 + _NODES[1:]) / (DEGREE * legendre.Legendre.basis(DEGREE - 1)(_NODES[1:])) ** 2 / 2
_SAMPLES = np.linspace(-1, 1, 4 * DEGREE + 1)

# An interval of width h has the error _ERROR_CONSTANT * h^(DEGREE + 1) * |u^(DEGREE + 1)|.
_ERROR_CONSTANT = np.abs(
    polynomial.polyval(_SAMPLES, polynomial.polyint(polynomial.polyfromroots(_NODES[1:]), lbnd=-1))
).max() / (2 ** (DEGREE + 1) * math.factorial(DEGREE))

Phases = Float[np.ndarray, " phase"]


class Stencil(NamedTuple):
    """How values and slopes at some phases follow from those at the nodes."""

    nodes: Int[np.ndarray, "phase term"]  # counted on through earlier and later periods
    value: Float[np.ndarray, "phase term"]
    slope: Float[np.ndarray, "phase term"]


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    edges: Float[np.ndarray, " edge"]

    @classmethod
    def uniform(cls, intervals: int = FEWEST_INTERVALS) -> Self:
        return cls(np.linspace(0, 1, intervals + 1))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @functools.cached_property
    def widths(self) -> Float[np.ndarray, " interval"]:
        return np.diff(self.edges)

    @functools.cached_property
    def nodes(self) -> Float[np.ndarray, " node"]:
        return (self.edges[1:, None] - self.widths[:, None] * (1 - _NODES[1:]) / 2).ravel()

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, " node"]:
        """Of the quadrature over the nodes; they sum to 1."""
        return np.outer(self.widths, _QUADRATURE).ravel()

    @functools.cached_property
    def own_stencil(self) -> Stencil:
        interval = np.repeat(np.arange(len(self)), DEGREE)
        return self._stencil(interval, np.tile(_NODES[1:], len(self)), 0)

    def stencil(self, phases: Phases) -> Stencil:
        """An edge counts to the interval on its left, so that no phase reads its future."""
        turns = np.ceil(phases).astype(int) - 1
        within = phases - turns
        interval = np.clip(np.searchsorted(self.edges, within) - 1, 0, len(self) - 1)
        local = 2 * (within - self.edges[interval]) / self.widths[interval] - 1
        return self._stencil(interval, local, turns)

    def divided(self, parts: int | Int[np.ndarray, " interval"]) -> "Mesh":
        counts = np.r_[0, np.cumsum(np.broadcast_to(parts, len(self)))]
        return Mesh(np.interp(np.arange(counts[-1] + 1), counts, self.edges))

    def integral(self, slopes: Float[np.ndarray, "node component"]) -> np.ndarray:
        """At each node, the integral of `slopes` from the phase 0."""
        pieces = slopes.reshape(len(self), DEGREE, -1)
        within = _TO_INTEGRALS @ pieces * (self.widths[:, None, None] / 2)
        before = np.cumsum(within[:, -1:], axis=0) - within[:, -1:]
        return (before + within).reshape(slopes.shape)

    def _stencil(self, interval: np.ndarray, local: np.ndarray, turns: np.ndarray | int) -> Stencil:
        powers = polynomial.polyvander(local, DEGREE)
        nodes = DEGREE * (interval + turns * len(self))[:, None] + np.arange(-1, DEGREE)
        slope = powers[:, :-1] @ _TO_SLOPES * (2 / self.widths[interval, None])
        return Stencil(nodes, powers @ _TO_POWERS, slope)


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """A continuous function of period 1, given by its values at the nodes of a mesh."""

    mesh: Mesh
    values: Float[np.ndarray, "node component"]

    @classmethod
    def fitted(
        cls, function: Callable[[Phases], np.ndarray], mesh: Mesh, error: float, passes: int = 4
    ) -> Self:
        """`function`, on a mesh that is adapted to it, starting from `mesh`."""
        for _ in range(passes):
            mesh = cls(mesh, function(mesh.nodes)).adapted_mesh(error)
        return cls(mesh, function(mesh.nodes))

    def __call__(self, phases: Phases) -> Float[np.ndarray, "phase component"]:
        nodes, weights, _ = self.mesh.stencil(phases)
        return self.combine(nodes, weights)

    def on(self, mesh: Mesh) -> "Profile":
        return Profile(mesh, self(mesh.nodes))

    @property
    def slopes(self) -> Float[np.ndarray, "node component"]:
        nodes, _, weights = self.mesh.own_stencil
        return self.combine(nodes, weights)

    @property
    def oscillation(self) -> Float[np.ndarray, "node component"]:
        return self.values - self.mesh.weights @ self.values

    @property
    def amplitude(self) -> float:
        """Half the range of the component that varies most."""
        return float(np.ptp(self.values, axis=0).max() / 2)

    def mismatch(self, copies: int) -> float:
        """How far this is from equal copies of a shorter profile, as a share of its amplitude."""
        gaps = self(self.mesh.nodes + 1 / copies) - self.values
        return float(np.sqrt(self.mesh.weights @ gaps**2).max() / self.amplitude)

    def maximum(self) -> Float[np.ndarray, " component"]:
        """By Newton's method from the highest sample of every interval."""
        powers = self._powers()
        first, second = polynomial.polyder(powers), polynomial.polyder(powers, 2)
        sampled = polynomial.polyval(_SAMPLES, powers)
        at = _SAMPLES[sampled.argmax(axis=-1)]
        for _ in range(4):
            slope, bend = (polynomial.polyval(at, p, tensor=False) for p in (first, second))
            at = np.clip(at - slope / np.where(bend < 0, bend, -np.inf), -1, 1)
        peaks = polynomial.polyval(at, powers, tensor=False)
        return np.maximum(peaks, sampled.max(axis=-1)).max(axis=0)

    def minimum(self) -> Float[np.ndarray, " component"]:
        return -Profile(self.mesh, -self.values).maximum()

    def local_error(self) -> float:
        """An estimate of the largest error that one interval commits."""
        return _ERROR_CONSTANT * np.max(self._roughness() * self.mesh.widths) ** (DEGREE + 1)

    def adapted_mesh(self, error: float) -> Mesh:
        """A mesh on which every interval commits about `error`, with at most thrice as many."""
        roughness, widths = self._roughness(), self.mesh.widths
        density = roughness * (_ERROR_CONSTANT / error) ** (1 / (DEGREE + 1))
        density = np.maximum(density, max(FEWEST_INTERVALS, 0.2 * density @ widths))
        counts = np.r_[0, np.cumsum(density * widths)]
        intervals = min(math.ceil(counts[-1] - 1e-9), 3 * len(self.mesh))
        return Mesh(np.interp(np.linspace(0, counts[-1], intervals + 1), counts, self.mesh.edges))

    def _roughness(self) -> Float[np.ndarray, " interval"]:
        """|u^(DEGREE + 1)|^(1 / (DEGREE + 1)), from the jumps of the highest derivative."""
        widths = self.mesh.widths[:, None]
        highest = math.factorial(DEGREE) * self._powers()[-1] * (2 / widths) ** DEGREE
        jumps = np.abs(highest - np.roll(highest, 1, 0)) * 2 / (widths + np.roll(widths, 1))
        at_left_edge = jumps.max(axis=1) ** (1 / (DEGREE + 1))
        return (at_left_edge + np.roll(at_left_edge, -1)) / 2

    def _powers(self) -> Float[np.ndarray, "power interval component"]:
        nodes = self.mesh.own_stencil.nodes[::DEGREE]
        return np.einsum("pt,itc->pic", _TO_POWERS, self.values[nodes])

    def combine(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.einsum("pt,ptc->pc", weights, self.values[nodes % len(self.values)])
