"""From a collocation solution to a result whose errors have been measured."""

import contextlib
from collections.abc import Callable

import numpy as np

from .._model.structure import structure
from .._model.switches import switched
from .._model.system import populations
from .._support.errors import NumericalError
from .conserved import amounts
from .counters import with_counters
from .cycle import Cycle
from .floquet import Multipliers, by_modulus, multipliers
from .mesh import NUDGE, SLIVER
from .remeshing import defects
from .results import PeriodicOrbit

MOST_UNKNOWNS = 200_000
_HALVINGS = 4
_CLOSINGS = 8  # each cuts a kink's error sixteenfold
_PLOTTED_INTERVALS = 40

Solve = Callable[[Cycle], Cycle | None]


def verified(
    cycle: Cycle, solve: Solve, rtol: float, local_error: float
) -> tuple[PeriodicOrbit, Multipliers]:
    """A solution whose intervals commit about `local_error`, refined until it is within `rtol`."""
    if cycle.lookback.reads_future():
        raise NumericalError("a delay is negative on the cycle, so that it would read the future")
    if not _has_loose_kinks(cycle):
        with contextlib.suppress(NumericalError):  # a kink may be out of the reader's sight
            return _by_halving(cycle, solve, rtol)
    return _by_halving(_closed_in(cycle, solve, local_error), solve, rtol)


def _has_loose_kinks(cycle: Cycle) -> bool:
    """Whether the state switches a rate, or a delay that varies passes a break on."""
    echoed = len(cycle.mesh.breaks) > 0 and any(structure(cycle.model).varying)
    return echoed or any(switched(cycle.model).of_state)


def _closed_in(cycle: Cycle, solve: Solve, error: float) -> Cycle:
    """With ever shorter intervals about each kink, whose error halving alone may not show."""
    for _ in range(_CLOSINGS):
        if not (rough := defects(cycle) > error).any():
            break
        cycle = solved(cycle.on(cycle.mesh.divided(np.where(rough, 4, 1))), solve)
    return cycle


def solved(guess: Cycle, solve: Solve) -> Cycle:
    cycle = solve(guess) if len(guess.mesh.nodes) < MOST_UNKNOWNS / 10 else None
    if cycle is None:
        raise NumericalError("Newton's method fails on a finer mesh")
    return cycle


def _by_halving(cycle: Cycle, solve: Solve, rtol: float) -> tuple[PeriodicOrbit, Multipliers]:
    """Halve the mesh of a solution until that changes it by less than `rtol`."""
    rougher, error = multipliers(cycle), np.inf
    result = None
    for halvings in range(1, _HALVINGS + 1):
        guess = cycle.halved()
        finer = solve(guess) if guess.bulk <= MOST_UNKNOWNS else None
        if finer is None:
            break
        cycle, error = finer, distance(finer, guess)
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


def distance(cycle: Cycle, other: Cycle) -> float:
    """Between two cycles on one mesh."""
    apart = cycle.mesh.largest(cycle.profile.values - other.profile.values)
    return max(apart, float(abs(np.log(cycle.period / other.period))))


def _plotted_phases(cycle: Cycle) -> np.ndarray:
    """From the time 0 to the period, with both sides of each break."""
    mesh = cycle.mesh.divided(-(-_PLOTTED_INTERVALS // len(cycle.mesh)))
    if not len(mesh.breaks):
        return np.append(0.0, mesh.nodes)
    inner = mesh.nodes[mesh.nodes == mesh.inner_nodes]
    breaks = ((cycle.origin + mesh.edges[mesh.breaks]).round(10)) % 1
    return np.unique(np.r_[0, (cycle.origin + inner) % 1, breaks, (breaks - 3 * NUDGE) % 1, 1])


def margin(multiplier_error: float) -> float:
    """How near the unit circle a multiplier may be on either side of it."""
    return max(3 * multiplier_error, 1e-9)


def _describe(cycle: Cycle, spectrum: Multipliers, error: float, doubt: float) -> PeriodicOrbit:
    coordinates, profile = cycle.coordinates, cycle.profile
    phases = _plotted_phases(cycle)
    trivial = [] if spectrum.trivial is None else [spectrum.trivial]
    # A copy leaves the cached Jacobians behind.
    counted, model = with_counters(cycle.replace(), error), cycle.model
    extremes = [profile.minimum(), profile.maximum()]
    summary = np.vstack(
        [
            *map(coordinates.decode, extremes),
            cycle.mesh.weights @ coordinates.decode(profile.values),
        ]
    )
    named = coordinates.present.copy()
    for state, counter in counted.counters.items():
        summary[:, state] = counter.extremes()
        named[state] = (
            state in cycle.laws.ledgers
            and not counter.gain
            and summary[1, state] > summary[0, state]
        )
    # A stock that empties is known only to a share of its largest size.
    rounded_off = populations(model) & (summary[0] < 0) & (-summary[0] < 10 * error * summary[1])
    emptied = populations(model) & coordinates.spread(~coordinates.logarithmic, False)
    rounded_off |= emptied & (np.abs(summary[0]) < SLIVER * summary[1])
    gains = {model.states[i]: counter.gain for i, counter in sorted(counted.counters.items())}
    return PeriodicOrbit(
        period=cycle.period,
        community="+".join(np.array(model.states)[named]) or "none",
        minimum=np.where(rounded_off, 0.0, summary[0]),
        maximum=summary[1],
        mean=summary[2],
        multipliers=by_modulus(np.concatenate([trivial, *spectrum.known])),
        stable=_verdict(spectrum, doubt),
        error=error,
        multiplier_error=doubt,
        transverse_multipliers=spectrum.known[1],
        ts=phases * cycle.period,
        ys=counted.at_times(phases * cycle.period),
        model=model,
        _cycle=counted.cycle,
        totals={total.text(model): amount for total, amount in amounts(cycle).items()},
        growing={name: gain / cycle.period for name, gain in gains.items() if gain},
        _counters=counted.counters,
        multiple=cycle.clock.multiple if cycle.clock else None,
    )


def _verdict(spectrum: Multipliers, doubt: float) -> bool | None:
    largest = np.abs(np.concatenate(spectrum.groups)).max(initial=0)
    if largest * (1 - margin(doubt)) > 1:
        return False
    return True if largest < 1 - margin(doubt) and spectrum.transverse is not None else None
