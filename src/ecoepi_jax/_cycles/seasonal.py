"""The solutions that have a forcing's own period, stable or not, community by community."""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from .._model import system
from .._model.base import Model
from .._model.laws import laws
from .._support.errors import Error, InputError, NumericalError, ResultWarning
from .arguments import check_model
from .averaged import averaged_equilibria, constant, typical_state
from .collocation import ROUGH_ERROR, refine
from .conserved import Conditions
from .cycle import Cycle
from .deformation import deformed
from .floquet import multipliers
from .forced import dormant_period, forcing_period
from .growth import growth_by_state
from .locked import Strobe, first_look
from .newcomers import Invaded
from .polish import polished
from .remeshing import adapted
from .results import PeriodicOrbit
from .run import Run
from .search import Found, is_neutral

_MOST_COMMUNITIES = 256
_RTOL = 1e-8
_SAME = 1e-4  # in the coordinates: rough solutions this close are one
_NEUTRAL = 1e-7  # a multiplier this near 1 is that of a family
_TRACE = 1e-3  # of its typical size: how many of an invader a run starts with

States = Bool[np.ndarray, " state"]


def periodic_solutions(model: Model, without: tuple[int, ...] = ()) -> list[PeriodicOrbit]:
    """Smallest community first, leaving out those that hold a state in `without`.

    Each grows out of an equilibrium of the mean rates. Where that gives a community none, it is
    sought from the solutions that lead to it by invasion. One that cannot be verified, or is
    not isolated, is left out with a warning.
    """
    check_model(model, "The search for periodic solutions")
    period = forcing_period(model, "periodic solutions") or dormant_period(model)
    if period is None:
        raise InputError(f"{model.name} has no periodic forcing. Use equilibria.")
    orbits = []
    for cycle in _Search(model, period, without).solutions():
        try:
            _require_isolated(cycle)
            orbits.append(polished(Found(cycle, isolated=True), _RTOL))
        except NumericalError as error:
            warnings.warn(str(error), ResultWarning, stacklevel=2)
    return orbits


def solution_near(model: Model, period: float, state: np.ndarray) -> Cycle:
    """The one in the community of `state` that it leads to, or else the nearest."""
    guess = constant(model, laws(model), period, state != 0, state)
    if (fed := _fed(guess)).any():
        names = ", ".join(np.array(model.states)[fed])
        raise InputError(f"{names} cannot stay at zero in {model.name}. Give a value above zero.")
    at_rest = not guess.rates_at(guess.readings(0.0))[0].any()
    if at_rest and not Conditions(guess).excesses().any():
        return guess  # it may be one of a family, of which the user has chosen this
    if cycle := deformed(guess) or next(from_mean_rates(guess, state), None):
        _require_isolated(cycle)
        return cycle
    raise NumericalError(
        f"No solution of {model.name} with the forcing's period was found near {state.tolist()}. "
        "periodic_orbit finds one from a simulation."
    )


def from_mean_rates(like: Cycle, near: np.ndarray) -> Iterator[Cycle]:
    """The solutions in the community of a constant cycle, those from `near` it first."""

    def distance(state: np.ndarray) -> float:
        return float(np.sum(np.abs(state - near) / (np.abs(state) + np.abs(near) + 1e-300)))

    for state in sorted(averaged_equilibria(like), key=distance):
        guess = constant(like.model, like.laws, like.period, like.coordinates.present, state)
        if (cycle := deformed(guess)) and _is_sound(cycle):
            yield cycle


def from_run(seen: Strobe, multiple: int) -> Iterator[Cycle]:
    """The solutions of `multiple` periods in the community that a run ends in."""
    yield from seen.cycles_passed(multiple)
    if multiple == 1:
        model = seen.guess(1).model  # which has the run's totals
        like = constant(model, seen.run.laws, seen.period, seen.present, seen.mean)
        yield from from_mean_rates(like, seen.mean)


class _Search:
    def __init__(self, model: Model, period: float, without: tuple[int, ...]) -> None:
        self.model, self.period, self.without = model, period, list(without)
        self.laws, self.typical = laws(model), typical_state(model)
        if self.laws.totals:
            system.initial_state(model)  # refuses a model that does not say what its totals are

    def solutions(self) -> list[Cycle]:
        found: list[Cycle] = []
        for present in self._communities():
            for cycle in from_mean_rates(self._constant(present), self.typical):
                found += [] if any(_is_same(cycle, other) for other in found) else [cycle]
        if not found:
            start = self.typical * ~np.isin(np.arange(len(self.typical)), self.without)
            found += filter(None, [self._simulated(start)])
        tried = {cycle.coordinates.present.tobytes() for cycle in found}
        for residents in found:  # which grows on the way
            for invader, rise in _invaders(residents):
                present = self._closed(residents.coordinates.present | invader)
                if present.tobytes() in tried or present[self.without].any():
                    continue
                tried.add(present.tobytes())
                cycle = self._joined(residents, invader, rise)
                if cycle and not any(_is_same(cycle, other) for other in found):
                    found.append(cycle)
        return sorted(found, key=lambda cycle: _order(cycle.coordinates.present))

    def _communities(self) -> list[States]:
        """Those that feed no absent state, found by adding one state at a time."""
        single = np.eye(len(self.typical), dtype=bool)
        found, waiting, seen = {}, [np.zeros(len(single), bool)], set()
        while waiting:
            present = self._closed(waiting.pop())
            if present.tobytes() in found or present[self.without].any():
                continue
            found[present.tobytes()] = present
            if len(found) > _MOST_COMMUNITIES:
                raise InputError(
                    f"{self.model.name} has more than {_MOST_COMMUNITIES} possible communities, "
                    "too many to search. periodic_orbit finds a periodic solution from a start."
                )
            larger = {mask.tobytes(): mask for mask in present | single}
            waiting += [mask for key, mask in larger.items() if key not in seen]
            seen.update(larger)
        return list(found.values())

    def _closed(self, present: States) -> States:
        while (fed := _fed(cycle := self._constant(present))).any():
            present = present | fed
        return cycle.coordinates.present

    def _constant(self, present: States) -> Cycle:
        # Sizes that are not round, so that no rate is zero by chance.
        uneven = 1 + np.sqrt(np.arange(len(present)) + 2.5) % 1 / 10
        return constant(self.model, self.laws, self.period, present, self.typical * uneven)

    def _joined(self, residents: Cycle, invader: States, rise: float) -> Cycle | None:
        """From so many invaders as would about stop their own growth, or else from a run."""
        with contextlib.suppress(NumericalError):
            invaded = Invaded(residents, invader)
            peak = invaded.peak_with_effect(min(rise, 1.0))
            cycle = deformed(adapted(invaded.with_peak(peak, unit=peak), ROUGH_ERROR))
            if cycle and _is_sound(cycle):
                return cycle
        state = residents.states_at(np.array([-residents.origin]))[0]
        return self._simulated(state + _TRACE * self.typical * invader)

    def _simulated(self, start: np.ndarray) -> Cycle | None:
        # The run is only a look: that it fails, or finds nothing, is nothing to report.
        with contextlib.suppress(Error), warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)
            seen = first_look(Run(self.model, start, start, "tsit5"), self.period)
            for cycle in seen.cycles_passed(1):
                own = refine(cycle.replace(model=self.model, surplus={}))
                return own if own and _is_sound(own) else None
        return None


def _require_isolated(cycle: Cycle) -> None:
    """Newton's method ends on any member of a family, and not on the one of the model's start."""
    if is_neutral(multipliers(cycle).within, _NEUTRAL):
        names = "+".join(np.array(cycle.model.states)[cycle.coordinates.present])
        raise NumericalError(
            f"The periodic solutions of {names} in {cycle.model.name} are not isolated: a "
            "multiplier is 1. periodic_orbit finds the one that a start leads to."
        )


def _invaders(cycle: Cycle) -> list[tuple[States, float]]:
    """Each state that can invade, and the factors of e by which it grows in a period."""
    try:
        rates = growth_by_state(cycle)
    except NumericalError:
        return []
    names = np.array(cycle.model.states)
    return [(names == x, rate * cycle.period) for x, (rate, _) in rates.items() if rate > 0]


def _fed(cycle: Cycle) -> States:
    """The absent states that do not stay so."""
    rates = cycle.rates_at(cycle.readings(0.0))[0]
    return cycle.coordinates.absent & np.nan_to_num(rates).any(axis=0)


def _is_sound(cycle: Cycle) -> bool:
    """A population without a logarithm can come out negative, or as nothing at all."""
    own, values = cycle.coordinates, cycle.profile.values
    values = values[:, system.populations(cycle.model)[own.present] & ~own.logarithmic]
    there = (values.max(axis=0) > 1e-9) & (values.min(axis=0) > -_SAME * values.max(axis=0))
    return bool(there.all()) and cycle.keeps_its_community()


def _is_same(cycle: Cycle, other: Cycle) -> bool:
    if (cycle.coordinates.present != other.coordinates.present).any():
        return False
    phases = (np.arange(16) + 0.3719) / 16
    ours, theirs = (each.states_at(phases - each.origin) for each in (cycle, other))
    return bool((np.abs(ours - theirs) <= _SAME * np.abs(ours).max(axis=0)).all())


def _order(present: States) -> tuple[int, list[bool]]:
    return int(present.sum()), (~present).tolist()
