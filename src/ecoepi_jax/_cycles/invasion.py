"""`invasion_rates` and `reproduction_number`, wherever the residents are: at rest or not."""

from typing import Any

import numpy as np

from .._equilibria import invasion as at_rest
from .._equilibria.steady import _as_state as as_state
from .._model.base import Model
from .._model.forcing import forcing
from .._model.laws import laws
from .._model.system import initial_values
from .._support.errors import InputError
from .arguments import check_model, check_states
from .collocation import refine
from .cycle import Cycle
from .floquet import multipliers
from .forced import dormant_period, forcing_period, in_time_with
from .growth import Growth, groups, growth_by_state
from .polish import polished
from .remeshing import resolving_forcing
from .reproduction import number_along
from .results import CyclePoint, PeriodicOrbit
from .search import Found, is_neutral
from .seasonal import periodic_solutions, solution_near
from .trajectory import Trajectory, as_cycle
from .verify import distance

_RTOL = 1e-8  # of a periodic solution that is found here
_SAME_RATES = 1e-9  # as a share of their size; far above rounding, and below an orbit's error


def invasion_rates(model: Model, state: Any) -> dict[str, Any]:
    """The growth rate, when rare, of each population that is absent from `state`.

    States that produce each other, such as the exposed and the infectious, share one rate. On a
    cycle it is the logarithm of their largest Floquet multiplier, over the period.

    Args:
        model: The equations, with or without delays. For an orbit, they may differ from its own
            in parameters that leave the residents alone.
        state: An equilibrium or a point near one, with shape (state,); a periodic orbit; or one
            of `attractors`. Under periodic forcing, a point stands for the solution near it.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> print(f"{ee.invasion_rates(model, [8, 0])['y']:.4f}")
        0.1800
    """
    residents = _residents(model, state, "invasion_rates")
    if not isinstance(residents, PeriodicOrbit | Trajectory):
        return at_rest.invasion_rates(model, residents)
    rates = growth_by_state(_as_solution_of(model, residents, "invasion_rates"))
    return {name: growth.rate for name, growth in rates.items()}


def reproduction_number(model: Model, state: Any = None) -> Any:
    """R0 where the disease is absent: the spectral radius of the next-generation operator.

    At an equilibrium that is F V^-1, where F is the Jacobian of `model.incidence` and -V that of
    the rest of the infected states' rates. A delay shifts infections in time without changing
    their number, so there delayed terms count as present ones; a survival factor such as
    exp(-mu tau) stays in. On an orbit, R0 is the divisor of F that brings the growth rate to zero.

    Args:
        model: Equations with an `incidence`.
        state: A disease-free equilibrium or a point near one, with shape (state,); a periodic
            orbit; or one of `attractors`. Under periodic forcing, a point stands for the solution
            near it, and the default is the stable disease-free solution of the forcing's period.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> print(f"{ee.reproduction_number(model, [0, 0]):.4f}")  # b k / c
        5.0000
    """
    residents = _disease_free(model) if state is None else _residents(model, state, "R0")
    if not isinstance(residents, PeriodicOrbit | Trajectory):
        return at_rest.reproduction_number(model, residents)
    return number_along(_as_solution_of(model, residents, "reproduction_number"))


def growth_rates(residents: PeriodicOrbit | Trajectory) -> dict[str, Growth]:
    """The invasion rates under the residents' own model, each with its error."""
    return growth_by_state(_as_cycle(residents))


def _residents(model: Model, given: Any, caller: str) -> Any:
    """An orbit, a trajectory, or a guess at an equilibrium."""
    given = given.orbit if isinstance(given, CyclePoint) else getattr(given, "_residents", given)
    if isinstance(given, PeriodicOrbit | Trajectory) or not forcing(model).is_periodic:
        return given
    check_model(model, f"Under forcing, {caller}")
    state = np.asarray(as_state(model, given))
    if not np.isfinite(state).all():
        raise InputError(f"The state {state.tolist()} is not finite. Give a number for each state.")
    cycle = solution_near(model, forcing_period(model, caller) or 0.0, state)
    isolated = not is_neutral(multipliers(cycle).within, _RTOL)
    return polished(Found(cycle, isolated), _RTOL)


def _disease_free(model: Model) -> PeriodicOrbit:
    """The one solution without disease that those who are there at the start cannot leave."""
    if not (forcing_period(model, "R0") or dormant_period(model)):
        raise InputError(
            f"Say where to take the R0 of {model.name}: give a disease-free state or orbit. "
            "equilibria(model) lists the states, each with its R0."
        )
    sources, start = at_rest.incidence_states(model), initial_values(model)

    def lasts(orbit: PeriodicOrbit) -> bool:
        cycle, absent = orbit._cycle, np.flatnonzero(orbit._cycle.coordinates.absent)
        healthy = [g for g in groups(cycle.rare) if not np.isin(absent[g], sources).any()]
        there = {
            model.states[i] for g in healthy for i in absent[g] if start.get(model.states[i], 1)
        }
        rates = [growth.rate for name, growth in growth_by_state(cycle).items() if name in there]
        invaded = any(rate * orbit.period > -_RTOL for rate in rates)  # or they simply stay
        return not invaded and bool((np.abs(multipliers(cycle).within) < 1 + _RTOL).all())

    found = list(filter(lasts, periodic_solutions(model, without=sources)))
    if len(found) == 1:
        return found[0]
    names = ", ".join(orbit.community for orbit in found)
    how_many = (
        f"{len(found)} stable solutions ({names})" if found else "no isolated stable solution"
    )
    raise InputError(
        f"Without the disease, {model.name} has {how_many} of the "
        "forcing's period. Say where to take R0: give a disease-free state or orbit."
    )


def _as_cycle(residents: PeriodicOrbit | Trajectory) -> Cycle:
    return residents._cycle if isinstance(residents, PeriodicOrbit) else as_cycle(residents)


def _as_solution_of(model: Model, residents: PeriodicOrbit | Trajectory, caller: str) -> Cycle:
    check_model(model, f"On an orbit, {caller}")
    check_states(model, residents.model.states)
    own = _as_cycle(residents).replace()  # a copy, so that the result does not keep its caches
    if set(own.laws.counters) <= set(laws(model).counters):
        forced = own.repeats and own.clock is not None
        cycle = _still_locked(model, residents) if forced else _with_same_rates(model, own)
        if cycle is not None and cycle.keeps_its_community():
            return cycle
    theirs = own.model.parameters
    changed = [
        f"{name} = {theirs[name]:g}, not {value:g}"
        for name, value in model.parameters.items()
        if theirs.get(name, value) != value
    ]
    found = f"with {'; '.join(changed)}" if changed else f"for {own.model.name}"
    raise InputError(
        f"The orbit does not solve {model.name}: it was found {found}. "
        "Find this model's own, with periodic_orbit or attractors."
    )


def _with_same_rates(model: Model, own: Cycle) -> Cycle | None:
    if forcing(model).period != (own.clock and own.clock.beat):
        return None
    cycle = own.replace(model=model)
    if own.clock and not own.clock.keeps_time_with(own.mesh, model):
        return None
    theirs = own.velocity
    gaps = cycle.mesh.weights @ np.abs(cycle.velocity - theirs)
    alike = gaps <= _SAME_RATES * np.maximum(1, cycle.mesh.weights @ np.abs(theirs))
    return cycle if alike.all() else None


def _still_locked(model: Model, orbit: Any) -> Cycle | None:
    """The forcing may differ in what it does to the absent, and so needs a mesh of its own."""
    own: Cycle = orbit._cycle
    assert own.clock is not None
    if same := _with_same_rates(model, own.replace()):
        return resolving_forcing(same, _RTOL)
    beat = forcing_period(model, "an invasion rate") or own.clock.beat
    if (guess := in_time_with(own, model, beat, _RTOL / 100)) is None:
        return None
    guess = resolving_forcing(guess, _RTOL / 100)
    cycle = refine(guess)
    return cycle if cycle and distance(cycle, guess) < 100 * max(orbit.error, _RTOL) else None
