"""The return map of the Chattopadhyay-Arino models to the section i = i*.

Both models end in the states (i, y), which are integrated as log(i/i*) and log(y/y*): a large cycle
passes very close to the axes. SciPy's LSODA locates the crossings, and copes with a large r.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._errors import InputError, NumericalError
from .._model import Model

_Vector = Float[np.ndarray, " state"]

_TOLERANCE = 1e-11
_LONGEST_WAIT = 1e4  # in units of the slowest rate's time
_MOST_EVALUATIONS = 200_000
_SMALLEST_DEPTH = 1e-3  # nearer to E* a turn changes the depth by less than the solver's error
_LOG_RANGE = 200.0


class Return(NamedTuple):
    """A point on the section, and the time taken to reach it."""

    state: _Vector
    time: float


@dataclasses.dataclass(frozen=True)
class FixedPoint:
    """The point of a cycle at which y is least. `multiplier` is the slope of the map in y."""

    state: _Vector
    period: float
    multiplier: float


@dataclasses.dataclass(frozen=True)
class Section:
    """The half-plane through `centre`, the interior equilibrium, that i crosses upwards."""

    model: Model
    centre: _Vector
    slowest_rate: float

    def next_return(self, state: ArrayLike) -> Return:
        z = self._checked(state)
        z[-2:] = np.log(z[-2:] / self.centre[-2:])
        if abs(z[-2]) < _TOLERANCE:
            z[-2] = 0.0  # on the section, whichever way rounding went
        z, time = self._turn(z)
        return Return(self._state(z), time)

    def fixed_point(self) -> FixedPoint:
        from scipy.optimize import brentq

        z = np.append(self.centre[:-2], [0.0, 0.0])

        def gain(depth: float) -> float:
            """How much deeper below y* a turn ends, once s repeats itself."""
            z[-1] = -depth
            for _ in range(50):
                after, _ = self._turn(z)
                settled = np.allclose(after[:-2], z[:-2], rtol=100 * _TOLERANCE, atol=0)
                z[:-2] = after[:-2]
                if settled:
                    return float(-after[-1] - depth)
            raise NumericalError("s does not settle from turn to turn. Use periodic_orbit.")

        depth: Any = brentq(gain, *_bracket(gain), xtol=100 * _TOLERANCE)
        step = 1e-3 * min(depth, 1.0)
        multiplier = 1 + (gain(depth + step) - gain(depth - step)) / (2 * step)
        gain(depth)
        return FixedPoint(self._state(z), self._turn(z)[1], multiplier)

    def _checked(self, state: ArrayLike) -> _Vector:
        given = np.asarray(state)
        if not (
            given.dtype.kind in "fiu"
            and given.shape == self.centre.shape
            and np.all(np.isfinite(given) & (given > 0))
        ):
            names = ", ".join(self.model.states)
            raise InputError(f"state must be one positive number for each of {names}: {state!r}.")
        return given.astype(float)

    def _state(self, z: _Vector) -> _Vector:
        # Per-capita rates no longer change beyond the clip, and exp stays finite.
        logs = np.clip(z[-2:], -_LOG_RANGE, _LOG_RANGE)
        return np.append(z[:-2], self.centre[-2:] * np.exp(logs))

    def _turn(self, z: _Vector) -> tuple[_Vector, float]:
        falling = 0.0
        if z[-2] > 0 or (z[-2] == 0 and self._rates(z)[-2] >= 0):
            z, falling = self._cross(z, direction=-1)
        z, rising = self._cross(z, direction=+1)
        return z, falling + rising

    def _rates(self, z: _Vector) -> _Vector:
        state: Any = self._state(z)
        # These models' equations are plain arithmetic, so they run on NumPy's numbers as they are.
        rates = np.array(self.model.rates(0.0, state, _no_past))
        rates[-2:] /= state[-2:]
        return rates

    def _cross(self, z: _Vector, direction: int) -> tuple[_Vector, float]:
        from scipy.integrate import solve_ivp

        budget = iter(range(_MOST_EVALUATIONS))

        def rates(t: float, z: _Vector) -> _Vector:
            if next(budget, None) is None:
                raise _no_return()
            return self._rates(z)

        height: Any = lambda t, z: z[-2]  # noqa: E731
        height.terminal, height.direction = True, direction
        span = 0.0, _LONGEST_WAIT / self.slowest_rate
        with np.errstate(all="ignore"):
            run = solve_ivp(
                rates, span, z, "LSODA", events=height, rtol=_TOLERANCE, atol=_TOLERANCE / 100
            )
        # At E* itself only the solver's noise crosses the section.
        if run.status != 1 or not 1e3 * _TOLERANCE < abs(run.y[-1, -1]) < _LOG_RANGE:
            raise _no_return()
        return np.append(run.y[:-2, -1], [0.0, run.y[-1, -1]]), float(run.t[-1])


def _bracket(gain: Callable[[float], float]) -> tuple[float, float]:
    """Two depths between which the turns change from growing to shrinking."""
    depth = 0.5
    if gain(depth) > 0:
        while gain(2 * depth) > 0:
            depth *= 2
        return depth, 2 * depth
    while depth > _SMALLEST_DEPTH:
        if gain(depth / 4) > 0:
            return depth / 4, depth
        depth /= 4
    raise NumericalError(
        "The Poincaré map has no fixed point but E*: solutions spiral in to it. "
        "Raise k beyond the Hopf point."
    )


def _no_past(state: str, delay: Any) -> Any:
    raise AssertionError("these models have no delay")


def _no_return() -> NumericalError:
    return NumericalError(
        "The solution does not come back to the section i = i*: it settles at E* or the predator "
        "all but vanishes. Choose k somewhat above the Hopf point, and a start with s + i <= k."
    )
