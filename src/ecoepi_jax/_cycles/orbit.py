"""`periodic_orbit`: one cycle, with its multipliers and a measured error."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

from .._bifurcation.results import HopfPoint
from .._equilibria import Equilibrium
from .._model.base import Model
from .._model.forcing import require_continuous
from .._model.laws import laws
from .._model.system import require_autonomous
from .._support.errors import InputError, NumericalError, ResultWarning, briefly, count_between
from .._support.progress import progress_bar
from .arguments import check_model, number_between, require_followable
from .collocation import ROUGH_ERROR
from .curve import follow_cycles
from .cycle import Cycle
from .forced import dormant_period, forcing_period
from .locked import MOST_MULTIPLE, find_locked, first_look
from .polish import COPIES_ALIKE, polished
from .results import PeriodicOrbit
from .run import Run
from .search import Found, find_cycle
from .seasonal import from_run
from .starts import from_equilibrium, from_hopf, from_orbit

_DOUBTFUL_MULTIPLIERS = 1e-3


def periodic_orbit(
    model: Model,
    start: HopfPoint | PeriodicOrbit | Equilibrium | None = None,
    *,
    y0: Any = None,
    history: Any = None,
    multiple: int | None = None,
    rtol: float = 1e-8,
    solver: Any = "tsit5",
    progress: bool | None = None,
) -> PeriodicOrbit:
    """A cycle of `model`, y(t + period) = y(t), by collocation on an adaptive mesh.

    Raises `NumericalError`, with the reason, where it finds none.

    Args:
        model: Equations with or without delays: autonomous, or with periodic forcing or pulses.
        start: By default, the cycle is the one that a simulation approaches. From a Hopf point
            it is the one born there, followed to the model's parameters. From an orbit at nearby
            parameters it is that orbit's neighbour. Under forcing, an equilibrium of the unforced
            model gives the solution that grows out of it. These find unstable cycles as well.
        y0: Where the simulation starts, as in `simulate`.
        history: The simulation's history, as in `simulate`.
        multiple: Solve for a cycle of so many periods of the forcing, stable or not, near the
            simulation.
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
    rtol = number_between("rtol", rtol, 1e-11, 1e-2)
    if start is not None and (y0 is not None or history is not None):
        raise InputError("y0 and history start a simulation, which `start` replaces. Give one.")
    if not isinstance(start, HopfPoint | PeriodicOrbit | Equilibrium | None):
        raise InputError(
            f"start is {briefly(start)}. Give one of hopf_points' points or a periodic orbit; "
            "to start a simulation from a state, pass y0."
        )
    require_continuous(model, "periodic_orbit")
    require_followable(model, "periodic_orbit")
    period = forcing_period(model, "periodic_orbit")
    if period is None or isinstance(start, HopfPoint):
        require_autonomous(model, "free-running cycle to solve for")
    if multiple is not None:
        multiple = count_between("multiple", multiple, 1, MOST_MULTIPLE)
        if start is not None:
            raise InputError("The period is that of `start`. Give start or multiple, not both.")
        period = _needed(model, period)
    with progress_bar("Looking for a cycle", None, progress) as advance:
        if isinstance(start, HopfPoint):
            found = Found(_follow_from_hopf(model, start, advance), isolated=True)
        elif isinstance(start, PeriodicOrbit):
            found = Found(from_orbit(model, start, laws(model), period), isolated=True)
        elif isinstance(start, Equilibrium):
            found = Found(from_equilibrium(model, start, _needed(model, period)), isolated=True)
        else:
            run = Run(model, y0, history, solver)
            found = _from_simulation(run, period, multiple, advance)
        orbit = polished(found, rtol)
    return _with_caveats(orbit, found.isolated)


def _needed(model: Model, period: float | None) -> float:
    if period := period or dormant_period(model):
        return period
    raise InputError(
        f"{model.name} has no periodic forcing, which `multiple` and a start from an equilibrium "
        "need. Give one of hopf_points' points or a periodic orbit, or nothing."
    )


def _from_simulation(
    run: Run, period: float | None, multiple: int | None, advance: Callable[[float], None]
) -> Found:
    if period is not None and multiple is not None:
        return Found(_of_multiple(run, period, multiple), isolated=True)
    if period is not None:
        return find_locked(run, period, advance)
    try:
        return find_cycle(run, advance)
    except NumericalError:
        # At an amplitude of zero, a steady state is the forced cycle that a branch starts from.
        if period := dormant_period(run.model):
            with contextlib.suppress(NumericalError):
                return find_locked(run, period, advance)
        raise


def _of_multiple(run: Run, period: float, multiple: int) -> Cycle:
    for cycle in from_run(first_look(run, period), multiple):
        if all(cycle.mismatch(copies) > 10 * COPIES_ALIKE for copies in range(2, multiple + 1)):
            return cycle
    raise NumericalError(
        f"No solution of {run.model.name} whose shortest period is {multiple} of the forcing's was "
        "found near this run. Try another start; cycle_branch follows one from a period doubling."
    )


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
