"""A whole curve in a chart, from end to end."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from . import continuation as core
from .chart import DELAY_END, RANGE_END
from .continuation import Curve, Event, Point, Steps

# The first step is no round number, since bifurcations favour those.
_STEPS = Steps(first=0.0731, count=3000, skew=1e-3, corner=1e-7)
_JUST_BEYOND = 1e-6  # a step that is far longer than the last one that failed
_UPRIGHT = 1e-4  # a tangent with less than this share in the parameters leaves them where they are


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """Points in order with their tangents forward, and why the curve stops at each end."""

    points: list[Point]
    events: list[Event]
    ends: tuple[str, str]
    complete: tuple[bool, bool]

    def contains(self, target: Point) -> bool:
        """Whether the curve passes through `target`, a point of a problem of the same form."""
        chart = target.problem.chart
        offsets = chart.plain(self._table - target.u) / chart.plain(target.problem.scale)
        distances, chords = (np.linalg.norm(x, axis=1) for x in (offsets, np.diff(offsets, axis=0)))
        near = np.flatnonzero(
            distances[:-1] + distances[1:] < core.DETOUR * chords + 10 * core.SAME_POINT
        )
        return any(_passes(self.points[i], self.points[i + 1], target) for i in near)

    def failures(self) -> list[str]:
        """A sentence for each end at which the continuation gave up."""
        sentences = []
        for side in (0, -1):
            end, chart = self.points[side], self.points[side].problem.chart
            pairs = zip(chart.family.names, chart.values(end.u), strict=True)
            place = ", ".join(f"{name} = {value:.8g}" for name, value in pairs)
            if not self.complete[side]:
                sentences.append(f"At {chart.community}, {place}: stopped, as {self.ends[side]}.")
        return sentences

    @functools.cached_property
    def _table(self) -> np.ndarray:
        return np.array([point.u for point in self.points])


@np.errstate(all="ignore")
def trace(start: Point, on_step: Callable[[Point], None] | None = None) -> Trace:
    """The curve through `start`, heading the way in which the last unknown rises there."""
    if start.tangent[-1] < 0:
        start = start.reversed()
    behind, ahead = core.follow_both_ways(start, _STEPS, on_step)
    points = [point.reversed() for point in behind.points[:0:-1]] + ahead.points
    (first, first_complete), (last, last_complete) = _ending(behind), _ending(ahead)
    events = [*behind.events[::-1], *ahead.events]
    return Trace(points, events, (first, last), (first_complete, last_complete))


def _passes(before: Point, after: Point, target: Point) -> bool:
    """Whether the curve meets `target` where it crosses the plane through it, across this step."""
    problem = after.problem

    def is_target(point: Point | None) -> bool:
        return point is not None and bool(
            np.linalg.norm(problem.offset(point, target)) < core.SAME_POINT
        )

    across = np.zeros_like(after.u)
    plain = problem.chart.plain(np.arange(len(across)))
    across[plain] = (after.u - before.u)[plain]
    along = across / problem.scale**2 / np.sum((across / problem.scale) ** 2)
    fraction = along @ (target.u - before.u)
    if not 0 < fraction < 1:
        return is_target(before) or is_target(after)
    u = core.interpolate(before, after, fraction)
    guess = Point(u + across * (along @ (target.u - u)), across, problem)
    return is_target(guess) or is_target(core.correct(problem, guess.u, across))


def _ending(curve: Curve) -> tuple[str, bool]:
    """Why the curve ends. A stall at a singular edge of the range or states is no failure."""
    end = curve.points[-1]
    chart = end.problem.chart
    if curve.reason != core.STALLED:
        return curve.reason, curve.complete
    if chart.is_at_edge(end.u):
        return RANGE_END, True
    if chart.reads_future(chart.expand(end.u + _JUST_BEYOND * end.tangent)):
        return DELAY_END, True
    settled = np.all(np.abs(chart.values(end.tangent)) < _UPRIGHT * chart.value_units(end.u))
    reason = chart.runaway_reason(end) if settled else ""
    return reason or curve.reason, bool(reason)
