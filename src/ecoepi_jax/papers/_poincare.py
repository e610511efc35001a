"""The return map of the Chattopadhyay-Arino models to the section i = i*.

Both models end in the states (i, y), which are integrated as log(i/i*) and log(y/y*): a large cycle
passes very close to the axes. SciPy's LSODA locates the crossings, and copes with a large r.
"""

import dataclasses
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._errors import InputError, NumericalError

_Vector = Float[np.ndarray, " state"]

_TOLERANCE = 1e-10
_LONGEST_WAIT = 1e4  # in units of the slowest rate's time
_MOST_EVALUATIONS = 200_000
_SMALLEST_DEPTH = 1e-3  # nearer to E* a turn changes the depth by less than the solver's error
_LARGEST_LOG = 200.0  # keeps exp finite in a trial step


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

    p: SimpleNamespace
    states: tuple[str, ...]
    centre: _Vector

    def next_return(self, state: ArrayLike) -> Return:
        z = self._checked(state)
        z[-2:] = np.log(z[-2:] / self.centre[-2:])
        if abs(z[-2]) < _TOLERANCE:
            z[-2] = 0.0  # on the section, whichever way rounding went
        z, time = self._turn(z)
        return Return(np.array(self._state(z)), time)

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
        return FixedPoint(np.array(self._state(z)), self._turn(z)[1], multiplier)

    def _checked(self, state: ArrayLike) -> _Vector:
        given = np.asarray(state)
        if not (
            given.dtype.kind in "fiu"
            and given.shape == self.centre.shape
            and np.all(np.isfinite(given) & (given > 0))
        ):
            names = ", ".join(self.states)
            raise InputError(f"state must be one positive number for each of {names}: {state!r}.")
        return given.astype(float)

    def _state(self, z: _Vector) -> list[float]:
        state = z.tolist()
        for k in (-2, -1):
            state[k] = float(self.centre[k]) * math.exp(min(state[k], _LARGEST_LOG))
        return state

    def _turn(self, z: _Vector) -> tuple[_Vector, float]:
        falling = 0.0
        if z[-2] > 0 or (z[-2] == 0 and self._rates(z)[-2] >= 0):
            z, falling = self._cross(z, direction=-1)
        z, rising = self._cross(z, direction=+1)
        return z, falling + rising

    def _rates(self, z: _Vector) -> list[float]:
        p = self.p
        *sound, i, y = self._state(z)
        s = sound[0] if sound else p.k - i
        eaten = p.m / (p.a + i)
        logarithmic = [p.b * s - eaten * y - p.c, p.eps * eaten * i - p.d]
        if not sound:
            return logarithmic
        return [p.r * (s + i) * (1 - (s + i) / p.k) - p.b * s * i, *logarithmic]

    def _cross(self, z: _Vector, direction: int) -> tuple[_Vector, float]:
        from scipy.integrate import solve_ivp

        budget = iter(range(_MOST_EVALUATIONS))

        def rates(t: float, z: _Vector) -> list[float]:
            if next(budget, None) is None:
                raise _no_return()
            return self._rates(z)

        height: Any = lambda t, z: z[-2]  # noqa: E731
        height.terminal, height.direction = True, direction
        p = self.p
        span = 0.0, _LONGEST_WAIT / min(p.c, p.d, p.eps * p.m - p.d, p.r)
        with np.errstate(all="ignore"):
            run = solve_ivp(
                rates, span, z, "LSODA", events=height, rtol=_TOLERANCE, atol=_TOLERANCE / 100
            )
        # At E* itself only the solver's noise crosses the section.
        if run.status != 1 or not 1e3 * _TOLERANCE < abs(run.y[-1, -1]) < _LARGEST_LOG:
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


def _no_return() -> NumericalError:
    return NumericalError(
        "The solution does not come back to the section i = i*: it settles at E* or the predator "
        "all but vanishes. Choose k somewhat above the Hopf point, and a start with s + i <= k."
    )
