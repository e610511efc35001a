"""The verified roots near the imaginary axis at a point of a curve, and how fast they move."""

import dataclasses
from typing import Self

import numpy as np

from .._roots.linear import Linearisation
from .._roots.rightmost import rightmost_roots
from .._support.errors import NumericalError
from .chart import Chart
from .continuation import Point
from .taylor import Expansion

_STABLE_ROOTS = 4  # how many roots to the left of the axis a delay equation has watched
_MOST_ROOTS = 400


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """The roots with Im >= 0 at `point`, and their `slopes` along its tangent.

    Where the absent populations have no linearisation, these are the community's own roots.
    Where the community has none either it is not `verified`, and if it should be it has `failed`.
    """

    point: Point
    expansion: Expansion
    roots: np.ndarray
    slopes: np.ndarray
    noise: float  # the rounding error of a small root
    verified: bool = True
    failed: bool = False

    @property
    def noises(self) -> np.ndarray:
        """How near the axis each root must be to count as on it."""
        return self.noise + 1e-12 * np.abs(self.roots)

    @property
    def unstable(self) -> int:
        """The number of roots to the right of the axis."""
        return self._count(np.real(self.roots) > self.noises)

    @property
    def neutral(self) -> int:
        """The number of roots on the axis."""
        return self._count(np.abs(np.real(self.roots)) <= self.noises)

    @property
    def oscillates_neutrally(self) -> bool:
        """Whether a complex pair lies on the axis and is not leaving it."""
        resting = np.abs(np.real(self.slopes)) < 1e-7 * np.imag(self.roots)
        return bool(np.any(resting & (np.abs(np.real(self.roots)) <= self.noises)))

    def with_noise(self, floor: float) -> Self:
        """Where all the roots are small, the rest of the curve tells the rounding error."""
        return dataclasses.replace(self, noise=max(self.noise, floor))

    def without(self, root: complex | None) -> Self:
        """The sample less its root nearest to `root`."""
        if root is None or not len(self.roots):
            return self
        kept = np.arange(len(self.roots)) != np.argmin(np.abs(self.roots - root))
        return dataclasses.replace(self, roots=self.roots[kept], slopes=self.slopes[kept])

    def _count(self, chosen: np.ndarray) -> int:
        return int(np.count_nonzero(chosen) + np.count_nonzero(chosen & (np.imag(self.roots) > 0)))


def sample(point: Point, neighbour: Sample | None = None) -> Sample:
    """The roots at `point`, the critical one of a bifurcation curve apart."""
    chart = point.problem.chart
    expansion = chart.expand(point.u)
    part, own = _linearisable(chart, expansion)
    nothing = np.zeros(0, dtype=complex)
    if not (own.any() and np.isfinite(part.gradient).all()):
        return Sample(point, expansion, nothing, nothing, 0.0, verified=False)
    size = np.abs(np.linalg.eigvals(np.abs(part.gradient) @ part.lift)).max()
    try:
        roots = _watched_roots(part, neighbour.unstable if neighbour else 0)
    except NumericalError:
        return Sample(point, expansion, nothing, nothing, 0.0, verified=False, failed=True)
    motion = (chart.stretch(point.u) @ point.tangent[: chart.size])[own]
    slopes = _slopes(part, roots, motion, chart.values(point.tangent), 1e-12 * size + 1e-200)
    found = Sample(point, expansion, roots, slopes, 1e-14 * size)
    return found.without(point.problem.critical_root(point))


def nearest_root(part: Expansion, guess: complex) -> complex:
    """The root that `guess` approximates, by successive linear problems: repeats do not slow it."""
    root = guess if guess.imag else guess.real
    for _ in range(20):
        try:
            steps = np.linalg.eigvals(np.linalg.solve(part.matrix_slope(root), part.matrix(root)))
        except np.linalg.LinAlgError:
            break
        step = steps[np.argmin(np.abs(steps))]
        root -= step if guess.imag else step.real
        if abs(step) * part.delays.max() < 1e-9:
            return complex(root)
    raise NumericalError("a root is lost between two points of the curve")


def _linearisable(chart: Chart, expansion: Expansion) -> tuple[Expansion, np.ndarray]:
    if expansion.smooth:
        return expansion, np.ones_like(chart.present)
    return expansion.restricted(chart.present), chart.present


def _watched_roots(part: Expansion, expected: int) -> np.ndarray:
    """Every unstable root and the next few, with Im >= 0."""
    terms = part.gradient.T[:, :, None] * part.lift[:, None]
    delayed = part.delays > 0
    linear = Linearisation(terms[~delayed].sum(axis=0), terms[delayed], part.delays[delayed])
    count = expected + _STABLE_ROOTS if delayed.any() else len(part.state)
    while count <= _MOST_ROOTS:
        roots = rightmost_roots(linear, count)
        clearly_stable = np.count_nonzero(np.real(roots) < -1e-9 * np.abs(roots).max())
        if not delayed.any() or len(roots) < count or clearly_stable >= 2:
            return roots[np.imag(roots) >= 0]
        count = 2 * count
    raise NumericalError(f"more than {_MOST_ROOTS} roots are unstable")


def _slopes(
    part: Expansion, roots: np.ndarray, state: np.ndarray, values: np.ndarray, floor: float
) -> np.ndarray:
    """Each root's derivative as the state and the parameters move.

    The quotient of the determinant's derivatives is taken on both sides of the root. Unlike the
    formula with eigenvectors, that holds for a repeated root too.
    """
    points = roots + np.outer([1, -1], 1e-5 * np.abs(roots) + floor)
    with np.errstate(all="ignore"):
        try:
            inverse = np.linalg.inv(part.matrix(points))
        except np.linalg.LinAlgError:
            return np.zeros_like(roots)
        change, slope = (
            np.einsum("...ij,...ji", inverse, derivative)
            for derivative in (part.matrix_change(points, state, values), part.matrix_slope(points))
        )
        slopes = -(change / slope).mean(axis=0)
    return np.where(np.isfinite(slopes), slopes, 0.0)
