"""`periodic_orbit`: one cycle, with its multipliers and a measured error."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

from .._bifurcation.results import HopfPoint
from .._model.base import Model
from .._model.forcing import require_continuous
from .._model.laws import laws
from .._model.system import require_autonomous
from .._support.errors import InputError, NumericalError, ResultWarning, briefly
from .._support.progress import progress_bar
from .arguments import check_model, number_between
from .collocation import ROUGH_ERROR, one_copy, refine
from .curve import follow_cycles
from .cycle import Cycle
from .results import PeriodicOrbit
from .run import Run
from .search import Found, find_cycle
from .starts import from_hopf, from_orbit
from .verify import MOST_UNKNOWNS, Solve, verified

_SIMULATION_RTOL = 1e-10
_NEUTRAL_SHIFT = 0.02
_DOUBTFUL_MULTIPLIERS = 1e-3


def periodic_orbit(
    model: Model,
    start: HopfPoint | PeriodicOrbit | None = None,
    *,
    y0: Any = None,
    history: Any = None,
    rtol: float = 1e-8,
    solver: Any = "tsit5",
    progress: bool | None = None,
) -> PeriodicOrbit:
    """A cycle of `model`, y(t + period) = y(t), by collocation on an adaptive mesh.

    Raises `NumericalError`, with the reason, where it finds none.

    Args:
        model: Autonomous equations, with or without delays.
        start: By default, the cycle is the one that a simulation approaches. From a Hopf point
            it is the one born there, followed to the model's parameters. From an orbit at nearby
            parameters it is that orbit's neighbour. These two find unstable cycles as well.
        y0: Where the simulation starts, as in `simulate`.
        history: The simulation's history, as in `simulate`.
        rtol: The relative error allowed in the period and the profile.
        solver: The simulation's solver; "kvaerno5" for stiff equations.
        progress: Whether to show progress. By default, in a terminal after a second.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> orbit = ee.periodic_orbit(model)
        >>> print(f"period {orbit.period:.3f}, stable: {orbit.stable}")
        period 26.888, stable: True
    """
    check_model(model, "periodic_orbit")
    require_continuous(model, "periodic_orbit")
    require_autonomous(model, "free-running cycle to solve for")
    rtol = number_between("rtol", rtol, 1e-11, 1e-2)
    if start is not None and (y0 is not None or history is not None):
        raise InputError("y0 and history start a simulation, which `start` replaces. Give one.")
    with progress_bar("Looking for a cycle", None, progress) as advance:
        if start is None:
            found = find_cycle(Run(model, y0, history, solver, _SIMULATION_RTOL), advance)
        elif isinstance(start, HopfPoint):
            found = Found(_follow_from_hopf(model, start, advance), isolated=True)
        elif isinstance(start, PeriodicOrbit):
            found = Found(from_orbit(model, start, laws(model)), isolated=True)
        else:
            raise InputError(
                f"start is {briefly(start)}. Give one of hopf_points' points or a periodic orbit; "
                "to start a simulation from a state, pass y0."
            )
        orbit = _refine(found, rtol)
    return _with_caveats(orbit, found.isolated)


def _follow_from_hopf(model: Model, hopf: HopfPoint, advance: Callable[[float], None]) -> Cycle:
    name = hopf.parameter
    model.replace(**{name: hopf.value})  # refuses a point of another model's parameter
    target = model.parameters[name]
    distance = hopf.value - target
    if abs(distance) <= 1e-10 * abs(hopf.value):
        raise NumericalError(
            f"At the Hopf point itself the cycle has no amplitude. Move {name} away from "
            f"{hopf.value:.10g} with model.replace."
        )
    # The cycles may set out in the other direction, and come back round a fold.
    beyond = hopf.value + distance * max(10, abs(hopf.value / distance) * 0.99)
    interval = min(target, beyond), max(target, beyond)
    first = from_hopf(model, hopf, interval, ROUGH_ERROR)
    curve = follow_cycles(first, 300, advance)
    last = curve.points[-1]
    cycle = last.problem.cycle_at(last.u)
    if cycle.model.parameters[name] != target:
        raise NumericalError(
            f"The cycles born at {name} = {hopf.value:.8g} do not reach {name} = {target:.8g}. "
            f"They were followed to {name} = {cycle.model.parameters[name]:.8g}. "
            "cycle_branch shows where they go."
        )
    return cycle


def _refine(found: Found, rtol: float) -> PeriodicOrbit:
    solve = functools.partial(refine, shift=0.0 if found.isolated else _NEUTRAL_SHIFT)
    cycle, error = found.cycle.rescaled(), min(rtol, 1e-7) / 5
    try:
        cycle = _solve_finely(cycle, solve, error, passes=2)
        while cycle.profile.mismatch(2) < 1e-5:  # a doubled cycle has fallen onto its parent
            cycle = _solve_finely(one_copy(cycle, 2), solve, error, passes=2)
        with contextlib.suppress(NumericalError):
            return verified(cycle, solve, rtol)[0]
        # A kink in the equations needs a mesh that has closed in on it.
        return verified(_solve_finely(cycle, solve, error / 100, passes=8), solve, rtol)[0]
    except NumericalError as failure:
        raise NumericalError(
            f"{cycle.model.name} seems to have a cycle of period {cycle.period:.5g}, but "
            f"{failure}. It may be very near a bifurcation, or the equations may not be smooth. "
            "Try a larger rtol."
        ) from failure


def _solve_finely(cycle: Cycle, solve: Solve, error: float, passes: int) -> Cycle:
    for _ in range(passes):
        mesh = cycle.profile.adapted_mesh(error)
        solved = solve(cycle.on(mesh)) if len(mesh.nodes) < MOST_UNKNOWNS / 10 else None
        if solved is None:
            raise NumericalError("Newton's method fails on a finer mesh")
        cycle = solved
    return cycle


def _with_caveats(orbit: PeriodicOrbit, isolated: bool) -> PeriodicOrbit:
    if not isolated:
        message = (
            f"This cycle of {orbit.model.name} is not isolated, as far as can be told: a second "
            "multiplier is 1. Around a centre there is a family of cycles, "
            "and another start gives another member."
        )
        warnings.warn(message, ResultWarning, stacklevel=3)
        return dataclasses.replace(orbit, stable=None) if orbit.stable else orbit
    if orbit.multiplier_error > _DOUBTFUL_MULTIPLIERS:
        message = (
            f"The cycle of {orbit.model.name} is accurate, but its multipliers only to "
            f"{orbit.multiplier_error:.1g}. Try a smaller rtol."
        )
        warnings.warn(message, ResultWarning, stacklevel=3)
    return orbit
