"""Finding every root that crosses the imaginary axis along a curve of equilibria.

Counts of unstable roots miss a root that crosses and returns, and two that cross in opposite
directions. So each root near the axis is followed with its slope, and a step is split until each
either moves steadily one way or stays clear of the axis.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from .._roots.candidates import nearest_root
from .._support.errors import NumericalError
from . import continuation as core
from .axis_roots import Sample, sample
from .continuation import Point
from .normal_form import is_transverse

_SHORTEST = 1e-9
_MOST_SPLITS = 4000
_SPLIT = 0.4871  # off centre, so that symmetry does not put a sample on a singular point
_FRACTIONS = np.linspace(0, 1, 33)


class Track(NamedTuple):
    """One root at both ends of a step, its slopes per step, and its rounding error."""

    first: complex
    last: complex
    first_slope: complex
    last_slope: complex
    noise: float

    def at(self, s: float | np.ndarray) -> np.ndarray:
        """The cubic through both ends."""
        chord = self.last - self.first
        bend = (1 - s) * (self.first_slope - chord) - s * (self.last_slope - chord)
        return np.asarray(self.first + s * chord + s * (1 - s) * bend)

    @property
    def misses(self) -> np.ndarray:
        """How far the tangent at each end misses the other end."""
        return np.array([self.first_slope, self.last_slope]) - (self.last - self.first)

    @property
    def jump(self) -> int:
        """The change that it makes to the number of unstable roots."""
        return (int(self.last.real > 0) - int(self.first.real > 0)) * (2 if self.first.imag else 1)


@dataclasses.dataclass(frozen=True)
class Step:
    """Two neighbouring samples, and the roots that reach the axis between them."""

    before: Sample
    after: Sample
    tracks: list[Track]
    resolved: bool

    def locate(self, track: Track) -> tuple[Point, complex]:
        """Where the root of `track` is on the axis, and the root there."""
        before, after = self.before.point, self.after.point
        if not track.jump:
            at_start = abs(track.first.real) < abs(track.last.real)
            return (before, track.first) if at_start else (after, track.last)

        chart = after.problem.chart
        own = ~chart.present if self.is_transverse(track) else chart.present

        def root(point: Point) -> complex:
            guess = complex(track.at(self.fraction(point.u)))
            return nearest_root(chart.expand(point.u).block(own), guess)

        ends = track.first.real, track.last.real
        point = core.locate(before, after, lambda p: root(p).real, ends)
        found = root(point)
        if abs(found.real) > 1e-8 * abs(ends[1] - ends[0]) + 100 * track.noise:
            raise NumericalError("a root jumps across the axis, or was mistaken for another")
        return point, found

    def is_transverse(self, track: Track) -> bool:
        """Whether the root belongs to the absent populations, judged where it is off the axis."""
        ends = (track.first, self.before), (track.last, self.after)
        root, end = max(ends, key=lambda pair: abs(pair[0].real))
        return is_transverse(end.point.problem.chart, end.expansion, root)

    def fraction(self, u: np.ndarray) -> float:
        """How far along the step `u` is."""
        start, end = self.before.point, self.after.point
        chord = (end.u - start.u) / end.problem.scale
        return float((u - start.u) / end.problem.scale @ chord / (chord @ chord))


def resolve(points: list[Point]) -> list[Step]:
    """The steps between `points`, split until the roots' motion in each is plain."""
    samples = [sample(points[0])]
    for point in points[1:]:
        samples.append(sample(point, samples[-1]))
    floor = float(np.median([each.noise for each in samples]))
    samples = [each.with_noise(floor) for each in samples]
    pending = list(itertools.pairwise(samples))[::-1]
    steps, splits = [], 0
    while pending:
        before, after = pending.pop()
        length = _length(before.point, after.point)
        if not length:
            continue
        known = before.verified and after.verified
        tracks = _tracks(before, after, length) if known else []
        middle = None
        if tracks is None and length > _SHORTEST and splits < _MOST_SPLITS:
            middle = _middle(before.point, after.point)
        if middle is None:
            steps.append(Step(before, after, tracks or [], tracks is not None or length < 1e-5))
        else:
            splits += 1
            between = sample(middle, before).with_noise(floor)
            pending += [(between, after), (before, between)]
    return steps


def _length(before: Point, after: Point) -> float:
    return float(np.linalg.norm((after.u - before.u) / after.problem.scale))


def _middle(before: Point, after: Point) -> Point | None:
    try:
        return core.between(before, after, _SPLIT)
    except NumericalError:
        return None


def _tracks(before: Sample, after: Sample, length: float) -> list[Track] | None:
    """The roots that reach the axis in this step, or None if it is too long to tell."""
    candidates = _near_axis(before, after, length)
    if candidates is None:
        return None
    # At the tip of a pitchfork a real root touches the axis, and no split would settle it.
    at_tip = length < 1e-2 and before.point.tangent[-1] * after.point.tangent[-1] < 0
    found = []
    for track in candidates:
        if _lies_on_axis(track):
            continue
        miss = np.abs(np.real(track.misses)).max()
        if miss > abs(track.last.real - track.first.real) / 2:
            clear = np.min(np.real(track.at(_FRACTIONS)) * np.sign(track.first.real)) > miss / 4
            if not (clear or (at_tip and not track.first.imag and not track.jump)):
                return None
        elif track.jump or _ends_on_axis(track, before, after):
            if np.abs(track.misses).max() > _gap(track.first, before.roots) / 4:
                return None
            found.append(track)
    comparable = before.neutral == after.neutral
    if comparable and sum(track.jump for track in found) != after.unstable - before.unstable:
        return None
    return found


def _near_axis(before: Sample, after: Sample, length: float) -> list[Track] | None:
    """Each root that might reach the axis, paired across the step; None if one has no partner."""
    scale = after.point.problem.scale
    forward, backward = (
        end.slopes * length / np.linalg.norm(end.point.tangent / scale) for end in (before, after)
    )
    watched = _threatens(before.roots, forward), _threatens(after.roots, -backward)
    chords = after.roots - before.roots[:, None]
    misses = np.maximum(np.abs(chords - forward[:, None]), np.abs(chords - backward))
    misses[(np.imag(before.roots) == 0)[:, None] != (np.imag(after.roots) == 0)] = np.inf
    tracks = []
    while watched[0].any() or watched[1].any():
        if not np.isfinite(misses).any():
            return None
        i, j = np.unravel_index(np.argmin(misses), misses.shape)
        if watched[0][i] or watched[1][j]:
            noise = max(before.noises[i], after.noises[j])
            tracks.append(Track(before.roots[i], after.roots[j], forward[i], backward[j], noise))
        misses[i], misses[:, j] = np.inf, np.inf
        watched[0][i] = watched[1][j] = False
    return tracks


def _threatens(roots: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Whether twice this motion, or a turn of it, could take each root to the axis."""
    nearest = np.minimum(
        np.abs(np.real(roots)), np.sign(np.real(roots)) * np.real(roots + 2 * motion)
    )
    return nearest <= 0.1 * np.abs(motion)


def _lies_on_axis(track: Track) -> bool:
    distance = max(abs(track.first.real), abs(track.last.real))
    speed = max(abs(track.first_slope.real), abs(track.last_slope.real))
    return distance <= 10 * track.noise and speed <= 100 * track.noise + 1e-7 * abs(track.first)


def _ends_on_axis(track: Track, before: Sample, after: Sample) -> bool:
    """Whether the root is on the axis exactly where the range ends."""
    return any(
        abs(root.real) <= track.noise and end.point.u[index] in (low, high)
        for root, end in ((track.first, before), (track.last, after))
        for index, low, high, _ in end.point.problem.limits
    )


def _gap(root: complex, roots: np.ndarray) -> float:
    """The distance to the nearest root that is not a copy of `root`."""
    distances = np.abs(np.append(roots, roots.conj()) - root)
    return float(distances[distances > 1e-7 * abs(root)].min(initial=np.inf))
