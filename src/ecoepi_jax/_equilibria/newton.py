"""The two kernels that evaluate a model: one seeks equilibria, the other examines them.

Each lane has its own `parameters` (parameter, lane), `state` (state, lane) and `floor`. A state
is measured in units of |state| + floor. Where the floor is zero the state is a population: it
stays absent if it starts at zero, and stays positive otherwise.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._model.base import Model
from .._model.derivatives import TRACE, Rows, first_order, first_order_timed, sources
from .._model.reduced import conserved
from .._model.system import structure
from .._support.batches import namespace, stored
from .._support.newton import newton_in_lanes
from .least_squares import least_squares, smallest_pivot

Lanes = Float[Array, "row lane"] | Float[np.ndarray, "row lane"]

STEPS, ROUNDS = 15, 4  # steps in one call of `seek`, and calls before a start is given up
_SMALLEST, _LARGEST = 1e-20, 1e20  # a search that leaves this range is abandoned
_JIGGLE = 2.0**-20  # far above rounding, and small enough for the rates to change linearly
_SETTLED = 1e-16  # a squared relative step after which the next would be rounding error
_TINY = 1e-300  # added to a divisor, so that 0/0 is 0

# Above the terms that a trace causes, and below those of the smallest population sought.
_CAUSED_BY_TRACE = TRACE**0.6
_TENDS_TO_ZERO = TRACE**0.4  # a rate at a trace that is below this, even as its square root
_LEAST_DAMPING = 1e-22  # keeps the step finite where the Jacobian is singular
_MOST_FALL, _MOST_RISE = 0.2, 20  # factors on a population in one step, which keep it positive
# Newton's method only approaches an equilibrium at zero. A signed state is put there once a step
# leaves this share of it, or leaves only rounding error in its unit.
_CANCELLED, _ROUNDING = 1e-7, 1e-15
_BELOW_FLOOR = 1e-6  # how far below its floor a signed state still settles to relative accuracy


class Examined(NamedTuple):
    """What `examine` finds at each lane's state."""

    residual: Any  # the largest rate, relative to the terms that it is made of
    conditioning: Any  # near 1 for a well-determined equilibrium; 0 at a fold or on a continuum
    rates: Any  # (state, lane)
    jacobian: Any  # (state, state + lag, lane)
    size: Any  # like the Jacobian: the size of the terms that each entry is made of
    delays: Any  # (delay, lane)
    conserved: Any  # (total, state, lane): the weights of the totals
    spreads: Any  # (row, delay, lane): the rest of the `timing`, for distributed delays

    @property
    def causal(self) -> Any:
        """(delay, lane): whether each delay has a meaning, and reads only the past."""
        shaped = (self.spreads[1] > 0) & (self.spreads[0] >= 0) if len(self.spreads) else True
        return (self.delays >= 0) & (self.delays < np.inf) & shaped


def seek(
    model: Model, parameters: Lanes, state: Lanes, floor: Lanes, caution: Any
) -> tuple[Lanes, Any]:
    """Some Levenberg-Marquardt steps: the new state (NaN if out of range), and if it moves on.

    A population's equation is divided by the population, which removes the equilibria that lack
    it. `caution` (lane,) is the damping: near zero the steps are Newton's.
    """
    xp, n, read = namespace(state), len(state), sources(model)
    absent = (state == 0) & (floor == 0)
    positive = (floor == 0) & ~absent
    identity = np.eye(n)[:, :, None]

    def step(y: Rows) -> tuple[Rows, Any]:
        unit = [xp.abs(value) + least for value, least in zip(y, floor, strict=True)]
        inside = [xp.where(absent[i], TRACE, y[i]) for i in read]
        rates, slopes = stored(first_order(model, list(parameters), inside)[:2])
        rows, target, units = [], [], xp.stack(unit)
        for i, rate in enumerate(rates):
            row = _by_state(slopes[i], read, n) * units
            if i < n:  # the rest are conserved totals
                row = xp.where(absent[i], 0, row - identity[i] * (positive[i] * rate))
                rate = xp.where(absent[i], 0, rate)
            row = xp.where(absent, 0, row)
            # Each equation is scaled to size one, so that units do not matter. One whose every
            # term is due to the traces of absent populations already holds, and is left out. So
            # is one whose present and delayed terms cancel, leaving only their rounding.
            size = sum(xp.abs(row)) + xp.abs(rate)
            delayed = sum(xp.abs(slopes[i][j] * inside[j]) for j in range(n, len(read)))
            weight = (size > _CAUSED_BY_TRACE + _ROUNDING * delayed) / (size + _TINY)
            rows.append(row * weight)
            target.append(-rate * weight)
        rows, target = stored((rows, target))
        damping = _LEAST_DAMPING + caution**2 * sum(t**2 for t in target)
        change = stored(least_squares(rows, target, damping))
        moved = list(map(_advance, y, change, unit, positive))
        return moved, sum(map(_squared_length, moved, change, floor)) > _SETTLED

    y, moving = newton_in_lanes(step, list(state), STEPS)
    return xp.stack(y), moving


def _by_state(slopes: Any, read: np.ndarray, count: int) -> Any:
    """Slopes (reading, lane) summed over the readings of each of the `count` states."""
    lagged = [(read[j] == np.arange(count))[:, None] * slopes[j] for j in range(count, len(read))]
    return sum(lagged, slopes[:count])


def _advance(y: Any, step: Any, unit: Any, positive: Any) -> Any:
    xp, free = namespace(y), y + step * unit
    free = xp.where(xp.abs(free) < _CANCELLED * xp.abs(y) + _ROUNDING * unit, 0, free)
    moved = xp.where(positive, y * xp.minimum(xp.maximum(1 + step, _MOST_FALL), _MOST_RISE), free)
    return xp.where((xp.abs(moved) > _LARGEST) | (positive & (moved < _SMALLEST)), xp.nan, moved)


def _squared_length(y: Any, step: Any, floor: Any) -> Any:
    """Relative to the state itself, which may be far smaller than its floor."""
    return (step * (abs(y) + floor) / (abs(y) + _BELOW_FLOOR * floor + _TINY)) ** 2


def examine(model: Model, parameters: Lanes, state: Lanes, floor: Lanes) -> tuple[Any, ...]:
    """The fields of `Examined`."""
    xp, n, read = namespace(state), len(state), sources(model)
    absent = (state == 0) & (floor == 0)
    unit = xp.abs(state) + floor
    arguments, count = _three_ways(parameters, state, absent, read), structure(model).delay_count
    *three_ways, times = stored(first_order_timed(model, *arguments))
    residual, rates, jacobian, sizes, scaled = 0, [], [], [], []
    for i, (rate, slopes) in enumerate(zip(*three_ways, strict=True)):
        usable = _finite(slopes[:, 0], _finite(slopes[:, 2], 0))
        size = xp.abs(usable) + _finite(xp.abs(slopes[:, 1] - slopes[:, 0]) * (1 / _JIGGLE), 0)
        terms = _finite(xp.abs(rate[1] - rate[0]) * (1 / _JIGGLE), 0)
        weight = 1 / (terms + sum(size[j] * unit[k] for j, k in enumerate(read)) + _TINY)
        limit = xp.where(xp.abs(rate[2]) < _TENDS_TO_ZERO, 0, rate[2])
        rates.append(xp.where(xp.isnan(rate[0]), limit, rate[0]))
        residual += xp.abs(rates[i]) * weight
        jacobian.append(slopes[:, 0])
        sizes.append(size)
        ignored = i < n and absent[i] & ~xp.isfinite(sum(slopes[:, 0]))
        scaled.append(xp.where(ignored, 0, _by_state(usable, read, n) * unit * weight))
    times = [time[0] for time in times]
    tables = rates[:n], jacobian[:n], sizes[:n], times[:count], times[count:]
    *stacked, spreads = (xp.stack(rows) if rows else state[:0] for rows in tables)
    spreads = spreads.reshape(3 if len(spreads) else 0, count, state.shape[1])
    weights = conserved(model, dict(zip(model.parameters, parameters, strict=True)), state[0])
    return residual, smallest_pivot(stored(scaled), absent), *stacked, weights, spreads


def _three_ways(
    parameters: Lanes, state: Lanes, absent: Any, read: np.ndarray
) -> tuple[Rows, Rows]:
    """Parameters and arguments (3, lane): as given, jiggled, and from inside.

    Rounding is relative to the terms of a sum, not to the sum. Their size shows in how much the
    sum changes when every parameter and state is jiggled, each by its own amount. From inside,
    absent populations are traces, which gives 0/0 its limit.
    """
    xp, n = namespace(state), len(state)
    amounts = 3 * _JIGGLE * np.sin(1 + np.arange(n + len(parameters)) ** 2)
    factors = 1 + amounts[:, None, None] * np.array([[0], [1], [0]])
    trace = np.array([[0], [0], [TRACE]])
    values = [value * factor for value, factor in zip(parameters, factors[n:], strict=True)]
    return values, [xp.where(absent[i], trace, state[i] * factors[i]) for i in read]


def _finite(array: Any, otherwise: Any) -> Any:
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, otherwise)
