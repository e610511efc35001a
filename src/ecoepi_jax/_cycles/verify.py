"""From a collocation solution to a result whose errors have been measured."""

from collections.abc import Callable

import numpy as np

from .._support.errors import NumericalError
from .collocation import unknowns
from .cycle import Cycle
from .floquet import Multipliers, by_modulus, multipliers
from .results import PeriodicOrbit

MOST_UNKNOWNS = 200_000
_HALVINGS = 4
_PLOTTED_INTERVALS = 40

Solve = Callable[[Cycle], Cycle | None]


def verified(cycle: Cycle, solve: Solve, rtol: float) -> tuple[PeriodicOrbit, Multipliers]:
    """Halve the mesh of a solution until that changes it by less than `rtol`."""
    rougher, error = multipliers(cycle), np.inf
    result = None
    for halvings in range(1, _HALVINGS + 1):
        guess = cycle.on(cycle.mesh.divided(2))
        finer = solve(guess) if guess.profile.values.size <= MOST_UNKNOWNS else None
        if finer is None:
            break
        cycle, error = finer, float(np.abs(unknowns(finer) - unknowns(guess)).max())
        spectrum = multipliers(cycle, 2**halvings)
        doubt, rougher = spectrum.difference(rougher), spectrum
        if error <= rtol:
            second_try, result = result, (_describe(cycle, spectrum, error, doubt), spectrum)
            if second_try or doubt <= 100 * rtol:
                break
    if result is None:
        reached = f"; it reached {error:.1g}" if np.isfinite(error) else ""
        raise NumericalError(f"the cycle's error cannot be brought below rtol = {rtol:g}{reached}")
    return result


def margin(multiplier_error: float) -> float:
    """How near the unit circle a multiplier may be on either side of it."""
    return max(3 * multiplier_error, 1e-9)


def _describe(cycle: Cycle, spectrum: Multipliers, error: float, doubt: float) -> PeriodicOrbit:
    coordinates, profile = cycle.coordinates, cycle.profile
    plotted = cycle.mesh.divided(-(-_PLOTTED_INTERVALS // len(cycle.mesh)))
    phases = np.append(0.0, plotted.nodes)
    names = np.array(cycle.model.states)[coordinates.present]
    return PeriodicOrbit(
        period=cycle.period,
        community="+".join(names),
        minimum=coordinates.decode(profile.minimum()),
        maximum=coordinates.decode(profile.maximum()),
        mean=cycle.mesh.weights @ coordinates.decode(profile.values),
        multipliers=by_modulus(np.concatenate([[spectrum.trivial], *spectrum.groups])),
        stable=_verdict(spectrum, doubt),
        error=error,
        multiplier_error=doubt,
        transverse_multipliers=spectrum.groups[1],
        ts=phases * cycle.period,
        ys=cycle.states_at(phases),
        model=cycle.model,
        # A copy leaves the cached Jacobians behind.
        _cycle=cycle.replace(),
    )


def _verdict(spectrum: Multipliers, doubt: float) -> bool | None:
    largest = np.abs(np.concatenate(spectrum.groups)).max(initial=0)
    if largest * (1 - margin(doubt)) > 1:
        return False
    return True if largest < 1 - margin(doubt) and spectrum.transverse is not None else None
