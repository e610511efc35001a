"""The verified roots near the imaginary axis at a point of a curve, and how fast they move."""

import dataclasses
from typing import Self

import numpy as np

from .._roots.blocks import split
from .._roots.circles import CLEARANCE, root_slopes
from .._roots.linear import Linearisation, magnitudes, neighbourhood, restrict
from .._roots.rightmost import Memory, UnresolvedError, rightmost_roots
from .._roots.totals import total_count
from .._support.errors import NumericalError
from .._support.newton import solve_linear
from .continuation import Point
from .taylor import Taylor

UNRESOLVED = "an integral has too few nodes for these frequencies (raise its fifth argument)"
_UNVERIFIED = "the roots could not be verified"

_STABLE_ROOTS = 4  # how many roots to the left of the axis a delay equation has watched
_MOST_ROOTS = 400
_NOISE = 1e-14  # the rounding error of a small root, relative to the fastest rate
_ROOT_NOISE = 1e-12  # ... and that of a large root, relative to itself
_RESTING = 1e-7  # a pair that leaves the axis more slowly than this, beside its frequency, stays
_CLEARLY_STABLE = 1e-9  # a real part, relative to the largest root, that is no rounding error
_SEPARATE = 1e-3  # eigenvalues this far apart, relative to the fastest rate, keep their digits
_TOGETHER = 1e-5  # roots relatively nearer than this move as one repeated root


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """The roots with Im >= 0 at `point`, and their `slopes` along its tangent.

    Where the absent populations have no linearisation, these are the community's own roots.
    Where the community has none either it is not `verified`, and if it should be it has `failed`.
    """

    point: Point
    expansion: Taylor
    roots: np.ndarray
    slopes: np.ndarray
    noise: float  # the rounding error of a small root
    verified: bool = True
    failed: str = ""  # and why
    memory: Memory = dataclasses.field(default_factory=dict)  # for its neighbours

    @property
    def noises(self) -> np.ndarray:
        """How near the axis each root must be to count as on it."""
        return self.noise + _ROOT_NOISE * np.abs(self.roots)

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
        resting = np.abs(np.real(self.slopes)) < _RESTING * np.imag(self.roots)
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
    own = chart.present | expansion.smooth
    linear = expansion.linear if expansion.smooth else expansion.block(own)
    nothing = np.zeros(0, dtype=complex)
    if not (own.any() and np.isfinite(magnitudes(linear)).all()):
        return Sample(point, expansion, nothing, nothing, 0.0, verified=False)
    size = np.abs(np.linalg.eigvals(magnitudes(linear))).max()
    change = expansion.change(
        chart.stretch(point.u) @ point.tangent[: chart.size], chart.values(point.tangent)
    )
    change = change if expansion.smooth else restrict(change, np.flatnonzero(own))
    memory = dict(neighbour.memory) if neighbour else {}
    if simple := _simple_eigenvalues(linear, change, size):
        roots, slopes = simple
    else:
        try:
            roots = _watched_roots(linear, neighbour.unstable if neighbour else 0, memory)
        except NumericalError as error:
            why = UNRESOLVED if isinstance(error, UnresolvedError) else _UNVERIFIED
            return Sample(point, expansion, nothing, nothing, 0.0, verified=False, failed=why)
        slopes = _slopes(linear, change, roots, size)
    found = Sample(point, expansion, roots, slopes, _NOISE * size, memory=memory)
    return found.without(point.problem.critical_root(point))


def _simple_eigenvalues(
    linear: Linearisation, change: Linearisation, size: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The roots and their slopes from one decomposition, if they are well separated eigenvalues."""
    if linear.delays.any() or change.delays.any() or linear.conserved is not None:
        return None
    roots, vectors = np.linalg.eig(linear.A0 + linear.As.sum(axis=0))
    if np.count_nonzero(np.abs(roots[:, None] - roots) <= _SEPARATE * size) > len(roots):
        return None
    moved = solve_linear(vectors, (change.A0 + change.As.sum(axis=0)) @ vectors)
    if moved is None:
        return None
    upper = np.imag(roots) >= 0
    slopes = np.where(np.imag(roots), moved.diagonal(), np.real(moved.diagonal()))
    return roots[upper].astype(complex), slopes[upper].astype(complex)


def _watched_roots(linear: Linearisation, expected: int, memory: Memory) -> np.ndarray:
    """Every unstable root and the next few, with Im >= 0."""
    delayed = linear.delays.any()
    count = expected + _STABLE_ROOTS if delayed else len(linear.A0)
    while count <= _MOST_ROOTS:
        roots = rightmost_roots(linear, count, memory, beyond=0.0)
        margin = _CLEARLY_STABLE * np.abs(roots).max(initial=0)
        clearly_stable = np.count_nonzero(np.real(roots) < -margin)
        if not delayed or len(roots) < count or clearly_stable >= 2:
            return roots[np.imag(roots) >= 0]
        count = 2 * count
    raise NumericalError(f"more than {_MOST_ROOTS} roots are unstable")


def _slopes(
    linear: Linearisation, change: Linearisation, roots: np.ndarray, size: float
) -> np.ndarray:
    """Each root's derivative along `change`; zero where it has none."""
    least = _TOGETHER * np.abs(roots) + _ROOT_NOISE * size + 1e-200
    gaps = np.abs(roots[:, None] - np.concatenate([roots, roots.conj()]))
    gap = np.where(gaps > least[:, None], gaps, np.inf).min(axis=1, initial=np.inf)
    # The roots beyond those watched are unknown, so a circle is small beside its neighbourhood.
    room = neighbourhood(linear, roots)
    radius = CLEARANCE * np.minimum(gap, CLEARANCE * room + least)
    parts = [] if linear.conserved is None else split(linear)[0]
    totals = sum(total_count(block) for _, block in parts)
    with np.errstate(all="ignore"):
        try:
            (slopes,) = root_slopes(linear, [change], roots, radius, totals)
        except np.linalg.LinAlgError:
            return np.zeros_like(roots)
    clear = linear.spreads is None or room > 10 * radius  # of the singular point of a gamma delay
    return np.where(np.isfinite(slopes) & clear, slopes, 0.0)
