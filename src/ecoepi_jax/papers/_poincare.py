"""The return map of the Chattopadhyay-Arino models to the section i = i*.

It integrates log(i/i*) and log(y/y*), because a large cycle passes very close to the axes. In the
full model w = r (1 - (s + i)/k) comes first in place of s, as it stays of order one and free of
cancellation however large r is. SciPy locates the crossings.
"""

import dataclasses
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.typing import ArrayLike

from .._support.errors import InputError, NumericalError
from .._support.results import (
    NAMED,
    ByName,
    Columns,
    Record,
    by_name,
)

_Vector = Float[np.ndarray, " state"]

_TOLERANCE = 1e-10
_LONGEST_WAIT = 1e4  # in units of the slowest rate's time
_VERY_STIFF = 1e6
_MOST_EVALUATIONS = 200_000
_SMALLEST_DEPTH = 1e-3  # nearer to E* a turn changes the depth by less than the solver's error
_LARGEST_LOG = 200.0  # keeps exp finite in a trial step


def _by_state(state: _Vector) -> Columns:
    """The reduced model has the last two of the full model's states."""
    return by_name(("s", "i", "y")[-len(state) :], state)


class Return(ByName, Record, NamedTuple("Return", [("state", _Vector), ("time", float)])):
    """A point on the section, and the time taken to reach it."""

    _COLUMNS = NAMED, "time"

    def _named(self) -> Columns:
        return _by_state(self.state)


@dataclasses.dataclass(frozen=True)
class FixedPoint(ByName, Record):
    """The point of a cycle at which y is least. `multipliers` are the map's, largest first."""

    state: _Vector
    period: float
    multipliers: Complex[np.ndarray, " multiplier"]

    _COLUMNS = NAMED, "period", "multipliers"

    def _named(self) -> Columns:
        return _by_state(self.state)


@dataclasses.dataclass(frozen=True)
class Section:
    """The half-plane through `centre`, the interior equilibrium, that i crosses upwards."""

    p: SimpleNamespace
    states: tuple[str, ...]
    centre: _Vector

    def next_return(self, state: ArrayLike) -> Return:
        z = self._coordinates(self._checked(state))
        if abs(z[-2]) < _TOLERANCE:
            z[-2] = 0.0  # on the section, whichever way rounding went
        z, time = self._turn(z)
        return Return(np.array(self._state(z)), time)

    def fixed_point(self) -> FixedPoint:
        from scipy.optimize import brentq

        z = self._coordinates(self.centre)

        def gain(depth: float) -> float:
            """How much deeper below y* a turn ends, once s repeats itself."""
            z[-1] = -depth
            for _ in range(50):
                after, _ = self._turn(z)
                settled = np.allclose(after[:-2], z[:-2], rtol=1e3 * _TOLERANCE, atol=0)
                z[:-2] = after[:-2]
                if settled:
                    return float(-after[-1] - depth)
            raise NumericalError("s does not settle from turn to turn. Use periodic_orbit.")

        depth: Any = brentq(gain, *_bracket(gain), xtol=100 * _TOLERANCE)
        gain(depth)
        return FixedPoint(np.array(self._state(z)), self._turn(z)[1], self._multipliers(z))

    def _multipliers(self, z: _Vector) -> Complex[np.ndarray, " multiplier"]:
        """The eigenvalues of the map's Jacobian, by central differences within the section."""
        sizes = np.append(z[:-2], [0.0, min(-z[-1], 1.0)])
        within = np.flatnonzero(sizes)
        columns = [
            (self._turn(z + step)[0] - self._turn(z - step)[0])[within] / (2 * step.sum())
            for step in np.diag(1e-3 * sizes)[within]
        ]
        multipliers = np.linalg.eigvals(np.transpose(columns)).astype(complex)
        return multipliers[np.argsort(-np.abs(multipliers))]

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

    def _coordinates(self, state: _Vector) -> _Vector:
        deficit = [self.p.r * (1 - (s + state[-2]) / self.p.k) for s in state[:-2]]
        return np.append(deficit, np.log(state[-2:] / self.centre[-2:]))

    def _state(self, z: _Vector) -> list[float]:
        *deficit, log_i, log_y = z.tolist()
        i = float(self.centre[-2]) * math.exp(min(log_i, _LARGEST_LOG))
        y = float(self.centre[-1]) * math.exp(min(log_y, _LARGEST_LOG))
        return [*(self.p.k * (1 - w / self.p.r) - i for w in deficit), i, y]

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
        return [p.r / p.k * ((eaten * y + p.c) * i - (s + i) * z[0]), *logarithmic]

    def _cross(self, z: _Vector, direction: int) -> tuple[_Vector, float]:
        from scipy.integrate import solve_ivp

        budget = iter(range(_MOST_EVALUATIONS))

        def rates(t: float, z: _Vector) -> list[float]:
            if next(budget, None) is None:
                raise NumericalError(
                    f"One turn takes over {_MOST_EVALUATIONS:,} evaluations of the equations. "
                    "If r is very large, lower it or use the reduced model."
                )
            return self._rates(z)

        height: Any = lambda t, z: z[-2]  # noqa: E731
        height.terminal, height.direction = True, direction
        p = self.p
        span = 0.0, _LONGEST_WAIT / min(p.c, p.d, p.eps * p.m - p.d, p.r)
        # LSODA is the faster, but can miss extreme stiffness when it starts on the slow manifold.
        method = "Radau" if _VERY_STIFF * p.d < p.r < math.inf else "LSODA"
        # Near an axis the logarithms move linearly, and an unbounded step would leap the next bend.
        limits = {"rtol": _TOLERANCE, "atol": _TOLERANCE / 100, "max_step": 1 / (p.eps * p.m - p.d)}
        with np.errstate(all="ignore"):
            run = solve_ivp(rates, span, z, method, events=height, **limits)
        if run.status < 0:
            raise NumericalError(f"The solver of the Poincaré map failed: {run.message}")
        # At E* itself only the solver's noise crosses the section.
        if run.status != 1 or not 1e3 * _TOLERANCE < abs(run.y[-1, -1]) < _LARGEST_LOG:
            raise NumericalError(
                "The solution does not come back to the section i = i*: it settles at E*, or the "
                "predator all but vanishes. Choose k nearer to the Hopf point."
            )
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
