"""`cycle_branch`: a cycle followed in one parameter, with its bifurcations."""

from collections.abc import Callable
from typing import Any

from .._bifurcation.checks import checked_name
from .._bifurcation.continuation import CLOSED, Curve, Point
from .._bifurcation.results import HopfPoint
from .._equilibria import Equilibrium
from .._model.base import Model
from .._model.forcing import forcing, require_continuous
from .._model.laws import Laws
from .._model.system import require_autonomous
from .._support.errors import InputError, NumericalError, briefly, count_between
from .._support.progress import progress_bar
from . import starts
from .arguments import (
    check_model,
    check_states,
    checked_range,
    number_between,
    require_followable,
)
from .clock import Along
from .crossings import bifurcations, examined
from .curve import (
    SYMMETRIC,
    UNFINISHED,
    follow_cycles,
)
from .cycle import Cycle
from .forced import period_along
from .invaded import from_invasion
from .locked import first_look
from .orbit import periodic_orbit
from .polish import polished
from .results import CycleBranch, CyclePoint, PeriodicOrbit
from .run import Run
from .search import Found
from .seasonal import solution_near

_FIRST_RTOL = 1e-6


def cycle_branch(
    model: Model,
    parameter: str,
    range: tuple[float, float],
    start: HopfPoint | PeriodicOrbit | CyclePoint | Equilibrium | None = None,
    *,
    rtol: float = 1e-6,
    max_points: int = 300,
    progress: bool | None = None,
) -> CycleBranch:
    """Follow a cycle, stable or not, as `parameter` varies, by pseudo-arclength continuation.

    A branch that cannot go on returns what it has, with the `reason`.

    Args:
        model: Equations with or without delays: autonomous, or with periodic forcing or pulses.
        parameter: The name of the parameter to vary. It may be a forcing's amplitude or period.
        range: Its lowest and highest value.
        start: A Hopf point in `parameter`; an orbit, which is followed both ways; or a point of
            another branch: a period doubling, to follow the doubled cycle, or one with
            `invaders`, to follow the cycle that holds them. Under forcing, also an equilibrium of
            the unforced model. By default `periodic_orbit(model)`.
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
    interval = checked_range(model, checked_name(parameter), range)
    require_continuous(model, "cycle_branch", [parameter])
    require_followable(model, "cycle_branch")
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
    beat, follows = period_along(model, parameter, interval, value)
    if beat is None or isinstance(start, HopfPoint):
        require_autonomous(model, "free-running cycle to follow", [parameter])
    if isinstance(start, HopfPoint):
        return starts.from_hopf(model, start, interval, error), False
    model = model.replace(**{parameter: value})
    cycle = _first_cycle(model, starts.laws_along(model, parameter), start, beat)
    if cycle.clock is not None and beat is not None:
        along = Along(model, parameter, interval, None if follows else beat)
        cycle = starts.with_beat(cycle, beat, along)
    if isinstance(start, CyclePoint):
        switch = from_invasion if start.invaders else starts.from_doubling
        return switch(cycle, start, interval, error), False
    return starts.from_cycle(cycle, parameter, interval, error), True


def _first_cycle(model: Model, held: Laws, start: Any, beat: float | None) -> Cycle:
    """`beat` is the forcing's period along the branch; at its start the amplitude may be zero."""
    own = forcing(model).period
    if isinstance(start, CyclePoint):
        check_states(model, start.orbit.states)
        return starts.under(model, held, start.orbit, own)
    if isinstance(start, Equilibrium) and beat is None:
        raise InputError(
            f"{model.name} has no periodic forcing that would make a cycle of an equilibrium. "
            "Give one Hopf point, a periodic orbit, a period doubling or a point with invaders."
        )
    if beat is not None and own is None and not isinstance(start, PeriodicOrbit):
        if start is None:
            seen = first_look(Run(model, None, None, "tsit5"), beat)
            cycle = solution_near(model, beat, seen.mean)
        else:
            cycle = starts.from_equilibrium(model, start, beat)
        start = polished(Found(cycle, isolated=True), _FIRST_RTOL)
    elif not isinstance(start, PeriodicOrbit):
        start = periodic_orbit(model, start, rtol=_FIRST_RTOL, progress=False)
    return starts.from_orbit(model, start, held, own or (None if start.multiple else beat))


def _starting_value(model: Model, parameter: str, start: Any) -> float:
    if start is None or isinstance(start, Equilibrium):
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


def _examine(curve: Curve, rtol: float, advance: Callable[[float], None]) -> CycleBranch:
    """Verify each cycle of a curve and locate the bifurcations, as far as that succeeds."""
    parameter = curve.points[0].problem.setting.parameter
    orbits: list[PeriodicOrbit] = []
    points: list[CyclePoint] = []
    reason, complete = curve.reason, curve.complete and curve.reason not in UNFINISHED
    before = None
    try:
        for point in curve.points:
            after = examined(point, rtol)
            found = bifurcations(before, after, rtol) if before else []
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
        vanishes = last._cycle.size < 0.01
        reason = "the cycle shrinks to a Hopf point" if vanishes else "the cycle's period halves"
    reason = f"at {parameter} = {last.model.parameters[parameter]:.6g} {reason}"
    return CycleBranch(parameter, tuple(orbits), tuple(points), reason, complete)
