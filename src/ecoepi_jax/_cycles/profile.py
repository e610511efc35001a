"""Periodic piecewise polynomials on [0, 1], and the meshes that fit them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.polynomial import polynomial

from .mesh import DEGREE, ERROR_CONSTANT, FEWEST_INTERVALS, NUDGE, SAMPLES, TO_POWERS, Mesh, Phases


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
            mesh = cls.sampled(function, mesh).adapted_mesh(error)
        return cls.sampled(function, mesh)

    @classmethod
    def sampled(cls, function: Callable[[Phases], np.ndarray], mesh: Mesh) -> Self:
        """`function` at the nodes. In a sliver it is taken from after the break."""
        in_sliver = np.repeat(mesh.slivers, DEGREE)
        values = function(np.where(in_sliver, mesh.nodes + NUDGE, mesh.inner_nodes))
        return cls(mesh, values)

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
    def opening_slopes(self) -> Float[np.ndarray, "interval component"]:
        """At the left edge of each interval."""
        slopes = polynomial.polyval(-1, polynomial.polyder(self._powers()))
        return slopes * 2 / self.mesh.widths[:, None]

    @property
    def oscillation(self) -> Float[np.ndarray, "node component"]:
        return self.values - self.mesh.weights @ self.values

    @property
    def amplitude(self) -> float:
        """Half the range of the component that varies most."""
        return float(np.ptp(self.values, axis=0).max(initial=0) / 2)

    def mismatch(self, copies: int) -> float:
        """How far this is from equal copies of a shorter profile, as a share of its amplitude."""
        gaps = self(self.mesh.inner_nodes + 1 / copies) - self.values
        return float(np.sqrt(self.mesh.weights @ gaps**2).max(initial=0) / (self.amplitude or 1))

    def maximum(self) -> Float[np.ndarray, " component"]:
        """By Newton's method from the highest sample of every interval."""
        powers = self._powers()
        first, second = polynomial.polyder(powers), polynomial.polyder(powers, 2)
        sampled = polynomial.polyval(SAMPLES, powers)
        at = SAMPLES[sampled.argmax(axis=-1)]
        for _ in range(4):
            slope, bend = (polynomial.polyval(at, p, tensor=False) for p in (first, second))
            at = np.clip(at - slope / np.where(bend < 0, bend, -np.inf), -1, 1)
        peaks = polynomial.polyval(at, powers, tensor=False)
        highest = np.maximum(peaks, sampled.max(axis=-1))
        return highest[~self.mesh.slivers].max(axis=0)

    def minimum(self) -> Float[np.ndarray, " component"]:
        return -Profile(self.mesh, -self.values).maximum()

    def local_error(self) -> float:
        """An estimate of the largest error that one interval commits."""
        return ERROR_CONSTANT * np.max(self._roughness() * self.mesh.widths) ** (DEGREE + 1)

    def adapted_mesh(self, error: float) -> Mesh:
        """A mesh on which every interval commits about `error`, with at most thrice as many."""
        roughness, widths = self._roughness(), self.mesh.widths
        density = roughness * (ERROR_CONSTANT / error) ** (1 / (DEGREE + 1))
        density = np.maximum(density, max(FEWEST_INTERVALS, 0.2 * density @ widths))
        return self.mesh.spread(density)

    def _roughness(self) -> Float[np.ndarray, " interval"]:
        """|u^(DEGREE + 1)|^(1 / (DEGREE + 1)), from the jumps of the highest derivative."""
        widths = self.mesh.widths[:, None]
        highest = math.factorial(DEGREE) * self._powers()[-1] * (2 / widths) ** DEGREE
        jumps = np.abs(highest - np.roll(highest, 1, 0)) * 2 / (widths + np.roll(widths, 1))
        smooth = ~self.mesh.slivers & ~np.roll(self.mesh.slivers, 1)
        smooth[self.mesh.breaks] = False
        at_left_edge = smooth * jumps.max(axis=1, initial=0) ** (1 / (DEGREE + 1))
        return (at_left_edge + np.roll(at_left_edge, -1)) / np.maximum(
            1, 1 * smooth + np.roll(smooth, -1)
        )

    def _powers(self) -> Float[np.ndarray, "power interval component"]:
        nodes = self.mesh.own_stencil.nodes[::DEGREE]
        return np.einsum("pt,itc->pic", TO_POWERS, self.values[nodes])

    def combine(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.einsum("pt,ptc->pc", weights, self.values[nodes % len(self.values)])
