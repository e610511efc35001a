"""Pseudo-arclength continuation of a curve F(u) = 0: N equations in N + 1 unknowns.

A caller describes its curve by a `Problem`, gets a first point from `correct`, and calls `follow`.
The iteration runs on the host, so a new problem compiles nothing here.
"""

import abc
import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._support.errors import NumericalError
from .._support.newton import Stopping, newton, solve_linear

Vector = Float[np.ndarray, " unknown"]

CLOSED = "the curve closes on itself"
STALLED = "Newton's method fails however short the step"

SAME_POINT = 1e-6  # a distance in the problem's scale: far above Newton's error, far below a step
DETOUR = 1.5  # a point between two neighbours makes the way between them at most this much longer
# Beside a crossing curve, rounding errors grow as one over the distance. These shares of a step
# are far enough from it, widest first, and short enough for a cubic to bridge.
_BESIDE = (1e-2, 1e-3, 1e-4, 1e-5)


class Limit(NamedTuple):
    """The curve ends exactly where `u[index]` reaches `low` or `high`."""

    index: int
    low: float
    high: float
    reason: str


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """A solution of `problem`, and the direction of travel, of length one in its scale."""

    u: Vector
    tangent: Vector
    problem: Any

    def reversed(self) -> "Point":
        """The same point, heading the other way."""
        return Point(self.u, -self.tangent, self.problem)


class Problem(abc.ABC):
    """The equations of a curve. Treat an instance as immutable: `adapted` makes the next one."""

    scale: Vector  # the unit of each unknown: lengths are Euclidean in u / scale
    limits: Sequence[Limit] = ()
    tolerance: float = 1e-10  # on the length of Newton's last correction

    @abc.abstractmethod
    def equations(self, u: Vector) -> tuple[np.ndarray, Any]:
        """F(u) and its N by N + 1 Jacobian, dense or scipy.sparse. NaN shortens the step."""

    def tests(self, point: Point) -> Mapping[str, float]:
        """Functions whose changes of sign are located. The signs must survive `adapted`."""
        return {}

    def adapted(self, point: Point) -> Point:
        """`point` in the problem for the next step: a new mesh, phase condition or scale.

        If u changes, it need only be near the curve, and its tangent roughly right.
        """
        return point

    def stop(self, before: Point, after: Point) -> str | None:
        """A reason to end the curve with this step."""
        return None

    def offset(self, point: Point, origin: Point) -> np.ndarray:
        """`point` less `origin` in this scale, to tell when a curve has closed.

        Override it where one solution has many forms: compare what mesh and phase leave alone.
        """
        return (point.u - origin.u) / self.scale


@dataclasses.dataclass(frozen=True)
class Steps:
    """Step lengths in the problem's scale, the most steps, and what shape a step may have.

    `turn` limits the angles between the chord and the two tangents, and `skew` their difference:
    they are equal on a short arc, and not after a jump to a nearby curve. A step shorter than
    `corner` may have any shape, which lets the curve past a kink in the equations.
    """

    first: float = 0.02
    smallest: float = 1e-9
    largest: float = 0.25
    count: int = 2000
    turn: float = 0.25
    skew: float = np.inf
    corner: float = 0.0


class Event(NamedTuple):
    """A test that changed sign, and where. The point is also among the curve's points."""

    name: str
    point: Point


@dataclasses.dataclass(frozen=True)
class Curve:
    """What `follow` found and why it ended. It is not `complete` if it gave up."""

    points: list[Point]
    events: list[Event]
    reason: str
    complete: bool


def correct(problem: Problem, guess: Vector, direction: Vector) -> Point | None:
    """The solution in the plane through `guess` normal to `direction`, heading that way.

    A unit vector as `direction` holds that unknown fixed. None if Newton's method fails.
    """
    normal = _unit(direction / problem.scale)

    def step(point: Point) -> tuple[Point, float] | None:
        solved = _solve_bordered(*problem.equations(point.u), problem.scale, normal)
        if solved is None:
            return None
        correction, tangent = solved.T
        u = point.u - (correction - normal * (normal @ correction)) * problem.scale
        return Point(u, _unit(tangent) * problem.scale, problem), float(np.linalg.norm(correction))

    # A guess that needs many steps, or whose steps grow, may be on its way to another curve.
    stopping = Stopping(problem.tolerance, steps=10, growth=2, rounding=1e3 * problem.tolerance)
    return newton(step, Point(np.array(guess, dtype=float), direction, problem), stopping)


def follow(
    start: Point, steps: Steps | None = None, on_step: Callable[[Point], None] | None = None
) -> Curve:
    """Follow the curve from `start` along its tangent. A failure ends it; nothing is raised."""
    steps = steps or Steps()
    points: list[Point] = [start]
    events: list[Event] = []
    size = steps.first
    try:
        tests = start.problem.tests(start)
        for _ in range(steps.count):
            before = _adapt(points[-1])
            if reason := _leaving(before):
                return Curve(points, events, reason, True)
            after, size = _advance(before, size, steps)
            home = _passage(before, after, start) if len(points) > 2 else None
            after = home or after
            tests, previous = after.problem.tests(after), tests
            found = _events(before, after, previous, tests)
            events += found
            points += [*(event.point for event in found), after]
            if on_step:
                on_step(after)
            if reason := CLOSED if home else after.problem.stop(before, after):
                return Curve(points, events, reason, True)
    except NumericalError as error:
        return Curve(points, events, str(error), False)
    return Curve(points, events, f"the limit of {steps.count} steps is reached", False)


def follow_both_ways(
    start: Point, steps: Steps | None = None, on_step: Callable[[Point], None] | None = None
) -> tuple[Curve, Curve]:
    """The curve behind `start` and the curve ahead, each leading away from `start`."""
    ahead = follow(start, steps, on_step)
    if ahead.reason == CLOSED:
        return Curve([start.reversed()], [], CLOSED, True), ahead
    return follow(start.reversed(), steps, on_step), ahead


def interpolate(before: Point, after: Point, fraction: float) -> Vector:
    """The cubic through two neighbouring points with their tangents, at `fraction` of the way."""
    scale, chord, s = after.problem.scale, after.u - before.u, fraction
    length = np.linalg.norm(chord / scale)
    first, last = (_unit(end.tangent / scale) * scale * length for end in (before, after))
    return before.u + s * chord + s * (1 - s) * ((1 - s) * (first - chord) - s * (last - chord))


def between(before: Point, after: Point, fraction: float) -> Point:
    """The point of the curve at `fraction` of the way between two neighbours on one mesh."""
    point = correct(after.problem, interpolate(before, after, fraction), after.u - before.u)
    if point is None:
        raise NumericalError("Newton's method fails between two points of the curve")
    return point


def locate(
    before: Point,
    after: Point,
    function: Callable[[Point], float],
    ends: tuple[float, float] | None = None,
) -> Point:
    """The zero of `function`, whose values `ends` at two neighbours differ in sign."""
    first, last = ends or (function(before), function(after))
    tried = [0.0]

    def on_curve(fraction: float) -> Point:
        tried.append(fraction)
        return between(before, after, fraction)

    try:
        return _zero(function, on_curve, (first, before), (last, after))
    except NumericalError:
        # Where another curve crosses, Newton's method fails at the zero itself but not beside it.
        for gap in _BESIDE:
            with contextlib.suppress(NumericalError):
                sides = np.clip([tried[-1] - gap, tried[-1] + gap], 0, 1)
                return _bridged_zero(function, *(between(before, after, side) for side in sides))
        raise


def _bridged_zero(function: Callable[[Point], float], left: Point, right: Point) -> Point:
    """The zero on the cubic between two close points, without Newton's method."""

    def on_cubic(fraction: float) -> Point:
        tangent = left.tangent + fraction * (right.tangent - left.tangent)
        return Point(interpolate(left, right, fraction), tangent, right.problem)

    return _zero(function, on_cubic, (function(left), left), (function(right), right))


def _zero(
    function: Callable[[Point], float],
    path: Callable[[float], Point],
    start: tuple[float, Point],
    end: tuple[float, Point],
) -> Point:
    """The zero of `function` along `path`, given its value and the point at fractions 0 and 1."""
    from scipy.optimize import brentq

    seen = {0.0: start, 1.0: end}

    def value(fraction: float) -> float:
        if fraction not in seen:
            point = path(fraction)
            seen[fraction] = function(point), point
        if np.isnan(seen[fraction][0]):
            raise NumericalError("a test function is undefined between two points of the curve")
        return seen[fraction][0]

    if np.sign(start[0]) * np.sign(end[0]) > 0:
        raise NumericalError("a test function keeps its sign between two points of the curve")
    zero: Any = brentq(value, 0.0, 1.0, xtol=1e-14, disp=False)
    value(zero)
    return seen[zero][1]


def _passage(before: Point, after: Point, target: Point) -> Point | None:
    """The point between two neighbours that coincides with `target`, if there is one."""
    offset = after.problem.offset
    first, last = offset(before, target), offset(after, target)
    chord = last - first
    length = np.linalg.norm(chord)
    if np.linalg.norm(first) + np.linalg.norm(last) > 1.2 * length + SAME_POINT:
        return None
    nearest = before if np.linalg.norm(first) < np.linalg.norm(last) else after
    if first @ chord < 0 < last @ chord:
        try:
            nearest = locate(before, after, lambda point: offset(point, target) @ chord)
        except NumericalError:
            return None
    return nearest if np.linalg.norm(offset(nearest, target)) < SAME_POINT else None


def _adapt(point: Point) -> Point:
    adapted = point.problem.adapted(point)
    scale = adapted.problem.scale
    if np.array_equal(adapted.u, point.u):
        return Point(point.u, _unit(adapted.tangent / scale) * scale, adapted.problem)
    if _leaving(point):  # a correction could carry it back inside the limit
        return point
    return correct(adapted.problem, adapted.u, adapted.tangent) or point


def _leaving(point: Point) -> str | None:
    for index, low, high, reason in point.problem.limits:
        value, slope = point.u[index], point.tangent[index]
        if (value <= low and slope < 0) or (value >= high and slope > 0):
            return reason
    return None


def _advance(before: Point, size: float, steps: Steps) -> tuple[Point, float]:
    """The next point, and the length for the step after it."""
    scale = before.problem.scale
    while size >= steps.smallest:
        after = _step(before, size)
        if after is not None:
            chord = _unit((after.u - before.u) / scale)
            first, last = (end.tangent / scale - chord for end in (before, after))
            turn = np.linalg.norm(first) + np.linalg.norm(last)
            regular = turn <= steps.turn and np.linalg.norm(first + last) <= steps.skew + turn / 3
            if regular or size < steps.corner:
                growth = np.clip(0.7 * steps.turn / max(turn, 1e-9), 0.5, 2.0)
                return after, min(steps.largest, size * growth)
        size /= 2
    raise NumericalError(STALLED)


def _step(before: Point, size: float) -> Point | None:
    target = before.u + size * before.tangent
    if _first_limit(before, target) is None:
        after = correct(before.problem, target, before.tangent)
        if after is None or _first_limit(before, after.u) is None:
            return after
        target = after.u
    return _land(before, target)


def _first_limit(before: Point, target: Vector) -> tuple[float, int, float] | None:
    """The fraction of the way to `target` at which a limit is passed, its index and its value."""
    passed = [
        ((edge - before.u[index]) / (target[index] - before.u[index]), index, edge)
        for index, low, high, _ in before.problem.limits
        for edge, outward in ((low, -1), (high, 1))
        if outward * (target[index] - edge) > 0 and target[index] != before.u[index]
    ]
    return min(passed, default=None)


def _land(before: Point, target: Vector) -> Point | None:
    """The point exactly on the limit: beyond it the equations may mean nothing."""
    fraction, index, edge = _first_limit(before, target) or (0.0, 0, 0.0)
    if fraction <= 0:
        return None
    guess = before.u + fraction * (target - before.u)
    guess[index] = edge
    outward = np.zeros_like(guess)
    outward[index] = target[index] - before.u[index]
    return correct(before.problem, guess, outward)


def _events(
    before: Point, after: Point, first: Mapping[str, float], last: Mapping[str, float]
) -> list[Event]:
    found = []
    for name in sorted(first.keys() & last.keys()):
        if first[name] < 0 <= last[name] or first[name] > 0 >= last[name]:
            ends = first[name], last[name]
            zero = locate(before, after, lambda p, name=name: p.problem.tests(p)[name], ends)
            found.append(Event(name, zero))
    scale = after.problem.scale
    return sorted(found, key=lambda event: np.linalg.norm((event.point.u - before.u) / scale))


def _solve_bordered(
    residual: np.ndarray, jacobian: Any, scale: Vector, normal: Vector
) -> Float[np.ndarray, "unknown 2"] | None:
    """Newton's correction within the plane, and the tangent, both in the problem's scale."""
    right = np.zeros((len(scale), 2))
    right[:-1, 0], right[-1, 1] = residual, 1.0
    # Each row is scaled to size one, so that pivoting does not depend on the equations' units.
    if isinstance(jacobian, np.ndarray):
        matrix = np.vstack([jacobian * scale, normal])
        rows = np.abs(matrix).max(axis=1)
        return solve_linear(matrix / rows[:, None], right / rows[:, None])
    from scipy import sparse

    scaled = sparse.csr_array(jacobian) @ sparse.diags_array(scale)
    bordered: Any = sparse.vstack([scaled, sparse.csr_array(normal[None])], format="csr")
    rows = abs(bordered).max(axis=1).toarray().ravel()
    return solve_linear(sparse.diags_array(1 / rows) @ bordered, right / rows[:, None])


def _unit(vector: Vector) -> Vector:
    return vector / (np.linalg.norm(vector) or 1.0)
