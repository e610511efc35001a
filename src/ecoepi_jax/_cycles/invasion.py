"""`invasion_rates` and `reproduction_number`, wherever the residents are: at rest or not."""

from typing import Any

import numpy as np

from .._equilibria import invasion as at_rest
from .._model.base import Model
from .._model.laws import laws
from .._support.errors import InputError
from .arguments import check_model, check_states
from .cycle import Cycle
from .growth import Growth, growth_by_state
from .reproduction import number_along
from .results import CyclePoint, PeriodicOrbit
from .trajectory import Trajectory, as_cycle

_SAME_RATES = 1e-9  # as a share of the largest; far above rounding, and below an orbit's error


def invasion_rates(model: Model, state: Any) -> dict[str, Any]:
    """The growth rate, when rare, of each population that is absent from `state`.

    States that produce each other, such as the exposed and the infectious, share one rate. On a
    cycle it is the logarithm of their largest Floquet multiplier, over the period.

    Args:
        model: The equations, with or without delays. For an orbit, they may differ from its own
            in parameters that leave the residents alone.
        state: An equilibrium or a point near one, with shape (state,); a periodic orbit; or one
            of `attractors`.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> print(f"{ee.invasion_rates(model, [8, 0])['y']:.4f}")
        0.1800
    """
    residents = _residents(state)
    if not isinstance(residents, PeriodicOrbit | Trajectory):
        return at_rest.invasion_rates(model, residents)
    rates = growth_by_state(_as_solution_of(model, residents, "invasion_rates"))
    return {name: growth.rate for name, growth in rates.items()}


def reproduction_number(model: Model, state: Any) -> Any:
    """R0 where the disease is absent: the spectral radius of the next-generation operator.

    At an equilibrium that is F V^-1, where F is the Jacobian of `model.incidence` and -V that of
    the rest of the infected states' rates. A delay shifts infections in time without changing
    their number, so there delayed terms count as present ones; a survival factor such as
    exp(-mu tau) stays in. On an orbit, R0 is the divisor of F that brings the growth rate to zero.

    Args:
        model: Equations with an `incidence`.
        state: A disease-free equilibrium or a point near one, with shape (state,); a periodic
            orbit; or one of `attractors`.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> print(f"{ee.reproduction_number(model, [0, 0]):.4f}")  # b k / c
        5.0000
    """
    residents = _residents(state)
    if not isinstance(residents, PeriodicOrbit | Trajectory):
        return at_rest.reproduction_number(model, residents)
    return number_along(_as_solution_of(model, residents, "reproduction_number"))


def growth_rates(residents: PeriodicOrbit | Trajectory) -> dict[str, Growth]:
    """The invasion rates under the residents' own model, each with its error."""
    return growth_by_state(_as_cycle(residents))


def _residents(given: Any) -> Any:
    return given.orbit if isinstance(given, CyclePoint) else getattr(given, "_residents", given)


def _as_cycle(residents: PeriodicOrbit | Trajectory) -> Cycle:
    return residents._cycle if isinstance(residents, PeriodicOrbit) else as_cycle(residents)


def _as_solution_of(model: Model, residents: PeriodicOrbit | Trajectory, caller: str) -> Cycle:
    check_model(model, f"On an orbit, {caller}")
    check_states(model, residents.model.states)
    own = _as_cycle(residents).replace()  # a copy, so that the result does not keep its caches
    cycle = own.replace(model=model)
    gaps = np.abs(cycle.velocity - own.velocity).max(axis=0, initial=0)
    alike = (gaps <= _SAME_RATES * np.abs(own.velocity).max(axis=0, initial=1)).all()
    unread = set(own.laws.counters) <= set(laws(model).counters)
    if alike and unread and cycle.keeps_its_community():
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
