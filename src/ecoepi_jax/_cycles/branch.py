"""`cycle_branch`: a cycle followed in one parameter, with its bifurcations."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._bifurcation.checks import checked_family, checked_name
from .._bifurcation.continuation import CLOSED, Curve, Point, locate
from .._bifurcation.results import HopfPoint
from .._model.base import Model
from .._model.forcing import require_continuous
from .._model.system import require_autonomous
from .._support.errors import InputError, NumericalError, briefly
from .._support.progress import progress_bar
from . import starts
from .arguments import check_model, count_between, number_between
from .curve import (
    PARAMETER,
    SYMMETRIC,
    UNFINISHED,
    CycleProblem,
    corrected,
    follow_cycles,
    moved_to,
    problem_on,
)
from .cycle import Cycle
from .floquet import Multipliers, multipliers
from .invaded import from_invasion, invaders_at
from .orbit import periodic_orbit
from .results import CycleBranch, CyclePoint, Kind, PeriodicOrbit
from .verify import margin, verified

_TRANSVERSE = 1  # its place among the groups of multipliers


def cycle_branch(
    model: Model,
    parameter: str,
    range: tuple[float, float],
    start: HopfPoint | PeriodicOrbit | CyclePoint | None = None,
    *,
    rtol: float = 1e-6,
    max_points: int = 300,
    progress: bool | None = None,
) -> CycleBranch:
    """Follow a cycle, stable or not, as `parameter` varies, by pseudo-arclength continuation.

    A branch that cannot go on returns what it has, with the `reason`.

    Args:
        model: Autonomous equations, with or without delays.
        parameter: The name of the parameter to vary.
        range: Its lowest and highest value.
        start: A Hopf point in `parameter`; an orbit, which is followed both ways; or a point of
            another branch: a period doubling, to follow the doubled cycle, or one with
            `invaders`, to follow the cycle that holds them. By default `periodic_orbit(model)`.
        rtol: The relative error allowed in each period and profile.
        max_points: The most steps in each direction.
        progress: Whether to show progress. By default, in a terminal after a second.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> (point,) = ee.hopf_points(model, "k", (1, 12))
        >>> branch = ee.cycle_branch(model, "k", (7, 8.5), start=point)
        >>> print(branch["i"][-1].round(2))  # the least and the most i, at k = 8.5
        [0.89 3.78]
    """
    check_model(model, "cycle_branch")
    require_continuous(model, "cycle_branch", [checked_name(parameter)])
    require_autonomous(model, "free-running cycle to follow", [parameter])
    _, ((low, high),) = checked_family(model, {checked_name(parameter): range})
    interval = float(low), float(high)
    rtol = number_between("rtol", rtol, 1e-10, 1e-2)
    max_points = count_between("max_points", max_points, 1, 100_000)
    first, both_ways = _first_point(model, parameter, interval, start, min(rtol, 1e-5) / 10)
    with progress_bar(f"Following cycles in {parameter}", None, progress) as advance:
        ahead = _examine(follow_cycles(first, max_points, advance), rtol, advance)
        if not both_ways or ahead.reason.endswith(CLOSED):
            return ahead
        behind = _examine(follow_cycles(first.reversed(), max_points, advance), rtol, advance)
    return CycleBranch(
        parameter,
        orbits=behind.orbits[:0:-1] + ahead.orbits,
        points=behind.points[::-1] + ahead.points,
        reason=f"{behind.reason}; {ahead.reason}",
        complete=behind.complete and ahead.complete,
    )


def _first_point(
    model: Model, parameter: str, interval: starts.Interval, start: Any, error: float
) -> tuple[Point, bool]:
    """The point to follow, and whether the curve also goes on behind it."""
    value = _starting_value(model, parameter, start)
    if not interval[0] <= value <= interval[1]:
        raise InputError(
            f"The branch starts at {parameter} = {value:.8g}, outside the range "
            f"{interval[0]:g} to {interval[1]:g}. Widen the range, or start elsewhere."
        )
    if isinstance(start, HopfPoint):
        return starts.from_hopf(model, start, interval, error), False
    if isinstance(start, CyclePoint):
        switch = from_invasion if start.invaders else starts.from_doubling
        return switch(model, start, interval, error), False
    orbit = start or periodic_orbit(model, rtol=1e-6, progress=False)
    cycle = starts.from_orbit(
        model.replace(**{parameter: value}), orbit, starts.laws_along(model, parameter)
    )
    return starts.from_cycle(cycle, parameter, interval, error), True


def _starting_value(model: Model, parameter: str, start: Any) -> float:
    if start is None:
        return model.parameters[parameter]
    if isinstance(start, PeriodicOrbit):
        return start.model.parameters.get(parameter, model.parameters[parameter])
    forks = isinstance(start, CyclePoint) and (start.kind == "period doubling" or start.invaders)
    if not (forks or isinstance(start, HopfPoint)):
        raise InputError(
            f"start is {briefly(start)}. "
            "Give one Hopf point, a periodic orbit, a period doubling or a point with invaders."
        )
    if start.parameter != parameter:
        raise InputError(
            f"The starting point was found in {start.parameter}, not {parameter}. "
            f"Find one in {parameter}, or start from an orbit."
        )
    return start.value


class _Examined(NamedTuple):
    point: Point
    orbit: PeriodicOrbit
    spectrum: Multipliers


def _examine(curve: Curve, rtol: float, advance: Callable[[float], None]) -> CycleBranch:
    """Verify each cycle of a curve and locate the bifurcations, as far as that succeeds."""
    parameter = curve.points[0].problem.setting.parameter
    orbits: list[PeriodicOrbit] = []
    points: list[CyclePoint] = []
    reason, complete = curve.reason, curve.complete and curve.reason not in UNFINISHED
    before = None
    try:
        for point in curve.points:
            after = _verify(point, rtol)
            found = _bifurcations(before, after, rtol) if before else []
            points += found
            orbits += [*(point.orbit for point in found), after.orbit]
            before = after
            advance(1)
    except NumericalError as error:
        if not orbits:
            raise NumericalError(f"The branch has no first cycle: {error}.") from error
        reason, complete = str(error), False
    last = orbits[-1]
    if reason == SYMMETRIC:
        vanishes = last._cycle.profile.amplitude < 0.01
        reason = "the cycle shrinks to a Hopf point" if vanishes else "the cycle's period halves"
    reason = f"at {parameter} = {last.model.parameters[parameter]:.6g} {reason}"
    return CycleBranch(parameter, tuple(orbits), tuple(points), reason, complete)


def _verify(point: Point, rtol: float) -> _Examined:
    def solve(guess: Cycle) -> Cycle | None:
        problem = CycleProblem(point.problem.setting, guess)
        tangent = moved_to(point, problem).tangent
        finer = corrected(Point(problem.unknowns(guess), tangent, problem))
        return finer and problem.cycle_at(finer.u)

    return _Examined(point, *verified(point.problem.cycle_at(point.u), solve, rtol))


def _bifurcations(before: _Examined, after: _Examined, rtol: float) -> list[CyclePoint]:
    """The points between two neighbours where a multiplier crosses the unit circle, in order."""
    crossings = list(_crossings(before, after))
    if not crossings:
        return []
    problem = problem_on(after.point, after.point.problem.reference.mesh.divided(2))
    first, last = (corrected(moved_to(end.point, problem)) for end in (before, after))
    if first is None or last is None:
        raise NumericalError("a bifurcation just ahead cannot be located")
    turns = first.tangent[PARAMETER] * last.tangent[PARAMETER] < 0
    found, partner = [], None
    for group, rank in crossings:
        if (group, rank) == partner:
            continue
        point, multiplier = _locate_crossing(first, last, group, rank)
        partner = (group, rank + 1) if multiplier.imag > 0 else None
        orbit = _verify(point, rtol).orbit
        name = problem.setting.parameter
        special = CyclePoint(
            _kind(multiplier, group, turns or _is_upright(point)),
            name,
            orbit.model.parameters[name],
            multiplier,
            dataclasses.replace(orbit, stable=False if _others_repel(orbit) else None),
            invaders_at(orbit._cycle) if group == _TRANSVERSE and multiplier.real > 0 else (),
        )
        found.append((np.linalg.norm((point.u - first.u) / problem.scale), special))
    return [special for _, special in sorted(found, key=lambda pair: pair[0])]


def _crossings(before: _Examined, after: _Examined) -> Iterator[tuple[int, int]]:
    """The groups and ranks of the multipliers that are on different sides of the circle."""
    doubt = margin(max(before.orbit.multiplier_error, after.orbit.multiplier_error))
    for group, pair in enumerate(zip(before.spectrum.groups, after.spectrum.groups, strict=True)):
        first, last = np.abs(pair[0]), np.abs(pair[1])
        for rank in range(min(len(first), len(last))):
            # One that hugs the circle at both ends crosses only by its errors.
            clear = max(abs(first[rank] - 1), abs(last[rank] - 1)) > doubt
            if clear and doubt < 0.1 and (first[rank] > 1) != (last[rank] > 1):
                yield group, rank


def _locate_crossing(first: Point, last: Point, group: int, rank: int) -> tuple[Point, complex]:
    @functools.cache
    def multiplier(point: Point) -> complex:
        values = multipliers(point.problem.cycle_at(point.u), 2).groups[group]
        return complex(values[min(rank, len(values) - 1)])

    def excess(point: Point) -> float:
        # Rounded, so that the search ends where the multiplier is as good as its errors allow.
        return round(float(np.log(max(abs(multiplier(point)), 1e-300))), 10)

    if excess(first) * excess(last) < 0:
        point = locate(first, last, excess)
    else:  # within its error of an end
        point = min(first, last, key=lambda end: abs(excess(end)))
    return point, multiplier(point)


def _kind(multiplier: complex, group: int, turns: bool) -> Kind:
    if multiplier.imag != 0:
        return "torus"
    if multiplier.real < 0:
        return "period doubling"
    if group == _TRANSVERSE:
        return "transcritical"
    return "fold of cycles" if turns else "branch point"


def _is_upright(point: Point) -> bool:
    """Whether the parameter stands still, as in a canard explosion, so that its turn is unseen."""
    return bool(abs(point.tangent[PARAMETER]) < 1e-6 * point.problem.scale[PARAMETER])


def _others_repel(orbit: PeriodicOrbit) -> bool:
    return bool(np.abs(orbit.multipliers[0]) > 1 + max(1e-3, margin(orbit.multiplier_error)))
