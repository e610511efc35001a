"""R0 among residents that vary: the divisor of the new infections that just stops their growth.

That is the spectral radius of the next-generation operator.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._equilibria.invasion import NO_GENERATIONS, incidence_states
from .._model.derivatives import TRACE
from .._support.errors import InputError, NumericalError
from .cycle import Cycle
from .growth import Growth, Members, log_growth, on_finer_meshes, reached, resolving_mesh
from .linearised import Linearised

_ROUNDING = 1e-12  # of the new infections: what their subtraction may leave in the other flows
_WIDEST = 60.0  # factors of e from the R0 of the mean rates, beyond which none is sought


class _Infection(NamedTuple):
    """The linearised equations of the absent states, and the part that is new infections."""

    whole: Linearised
    new: Linearised

    @classmethod
    def along(cls, residents: Cycle) -> "_Infection":
        exact, inside = (residents.incidence_at(residents.readings(x))[1] for x in (0.0, TRACE))
        new = np.where(np.isnan(exact), inside, exact)
        new[residents.rare.pulsed] = 0.0  # a pulse takes no time
        return cls(residents.rare, residents.among_absent(new))

    def among(self, members: Members) -> "_Infection":
        return _Infection(self.whole.among(members), self.new.among(members))

    def with_share(self, share: float) -> Linearised:
        """The equations if only this share of the new infections takes place."""
        return self.whole.plus(self.new, share - 1)


def number_along(residents: Cycle) -> float:
    model, absent = residents.model, residents.coordinates.absent
    sources = [i for i in incidence_states(model) if i not in residents.laws.counters]
    if not sources:
        raise NumericalError(NO_GENERATIONS)
    if not absent[sources].all():
        raise InputError(
            "R0 is defined on a disease-free orbit, and this is not one. Find one from a start "
            f"with {', '.join(model.states[i] for i in sources)} at zero."
        )
    infection = _Infection.along(residents)
    if not (infection.whole.is_finite() and infection.new.is_finite()):
        raise NumericalError(
            "The infected states' equations have no derivative on this orbit (a term such as "
            "0/0), so R0 is not defined there."
        )
    infected = _infected(infection)
    if not infected.any():
        return 0.0
    infection = infection.among(infected)
    rest = residents.on(resolving_mesh(infection.with_share(0.0)))
    if log_growth(_Infection.along(rest).among(infected).with_share(0.0), rest.repeats).rate >= 0:
        raise NumericalError(NO_GENERATIONS)
    guesses = [_of_mean_rates(infection)]

    def measure(cycle: Cycle) -> Growth:
        own = _Infection.along(cycle).among(infected)
        found = _threshold(own, residents.repeats, guesses[-1])
        guesses.append(found.rate or guesses[-1])
        return found

    mesh = resolving_mesh(infection.with_share(1 / guesses[0]))
    return on_finer_meshes(measure, residents.on(mesh), infected.sum(), 0.0, "R0").rate


def _infected(infection: _Infection) -> Members:
    """The states on a path from a new infection to the next, none of which may drain another."""
    new, rest = infection.new.links(), infection.with_share(0.0)
    noise = _ROUNDING * np.abs(infection.new.summed()).max(axis=0)
    links = np.abs(rest.summed(np.abs)).max(axis=0) > noise
    caught, infectious = reached(links, new.max(axis=1)), reached(links.T, new.max(axis=0))
    drains = (rest.summed() < -noise).any(axis=0) & ~np.eye(len(new), dtype=bool)
    if drains[caught][:, infectious].any():
        raise NumericalError(NO_GENERATIONS)
    infected = caught & infectious
    return infected & new[infected][:, infected].any()


def _of_mean_rates(infection: _Infection) -> float:
    """R0 if every rate had its mean value, or 1 where that says nothing."""
    weights = infection.whole.mesh.weights
    new, whole = (np.tensordot(weights, part.summed(), 1) for part in infection[::-1])
    return float(np.abs(np.linalg.eigvals(new @ np.linalg.pinv(new - whole))).max()) or 1.0


def _threshold(infection: _Infection, repeats: bool, guess: float) -> Growth:
    @functools.cache
    def growth(log_divisor: float) -> Growth:
        return log_growth(infection.with_share(np.exp(-log_divisor)), repeats)

    near = float(np.log(guess))
    side, step = (1 if growth(near).rate > 0 else -1), 0.01
    while (growth(near + side * step).rate > 0) == (side > 0):
        near, step = near + side * step, 4 * step
        if step > _WIDEST:
            if side > 0:
                raise NumericalError(NO_GENERATIONS)
            return Growth(0.0, 0.0)
    far = near + side * step
    zero: Any = brentq(lambda x: growth(x).rate, near, far, xtol=1e-12)
    slope = abs(growth(far).rate - growth(near).rate) / step
    return Growth(float(np.exp(zero)), float(np.exp(zero) * growth(zero).error / slope))
