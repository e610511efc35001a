"""The two kernels that evaluate a model: one seeks equilibria, the other examines them.

Each lane has its own `parameters` (parameter, lane), `state` (state, lane) and `floor`. A state
is measured in units of |state| + floor. Where the floor is zero the state is a population: it
stays absent if it starts at zero, and stays positive otherwise.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._model.base import Model
from .._support.batches import namespace, repeat_while
from .evaluation import Rows, by_state, evaluate, sources
from .least_squares import least_squares, smallest_pivot

Lanes = Float[Array, "row lane"] | Float[np.ndarray, "row lane"]

STEPS, ROUNDS = 15, 4  # steps in one call of `seek`, and calls before a start is given up
_SMALLEST, _LARGEST = 1e-20, 1e20  # a search that leaves this range is abandoned
TRACE = 1e-60  # stands for an absent population, so that 0/0 takes a limit
_JIGGLE = 2.0**-20
_SETTLED = 1e-16  # the squared relative length of the last step


class Examined(NamedTuple):
    """What `examine` finds at each lane's state."""

    residual: Any  # the largest rate, relative to the terms that it is made of
    conditioning: Any  # near 1 for a well-determined equilibrium; 0 at a fold or on a continuum
    rates: Any  # (state, lane)
    jacobian: Any  # (state, state + lag, lane)
    size: Any  # like the Jacobian: the size of the terms that each entry is made of
    delays: Any  # (delay, lane)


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

    def iterate(_: Any, carry: tuple[Rows, Any]) -> tuple[Rows, Any]:
        y, length = carry
        unit = [xp.abs(value) + least for value, least in zip(y, floor, strict=True)]
        inside = [xp.where(absent[i], TRACE, y[i]) for i in read]
        rates, slopes, _ = evaluate(model, list(parameters), inside)
        rows, target, units = [], [], xp.stack(unit)
        for i, rate in enumerate(rates):
            row = by_state(slopes[i], read, n) * units - identity[i] * (positive[i] * rate)
            row, rate = xp.where(absent | absent[i], 0, row), xp.where(absent[i], 0, rate)
            size = sum(xp.abs(row)) + xp.abs(rate)
            weight = (size > TRACE**0.6) / (size + 1e-300)  # what only a trace drives is at rest
            rows.append(row * weight)
            target.append(-rate * weight)
        step = least_squares(rows, target, 1e-22 + caution**2 * sum(t**2 for t in target))
        moving = length > _SETTLED
        moved = map(_advance, y, step, unit, positive)
        y = [xp.where(moving, new, old) for new, old in zip(moved, y, strict=True)]
        return y, xp.where(moving, sum(map(_squared_length, y, step, floor)), 0)

    start = list(state), xp.ones(state.shape[1])
    y, length = repeat_while(iterate, start, STEPS, lambda carry: (carry[1] > _SETTLED).any())
    return xp.stack(y), length > _SETTLED


def _advance(y: Any, step: Any, unit: Any, positive: Any) -> Any:
    xp, free = namespace(y), y + step * unit
    free = xp.where(xp.abs(free) < 1e-7 * xp.abs(y) + 1e-15 * unit, 0, free)
    moved = xp.where(positive, y * xp.minimum(xp.maximum(1 + step, 0.2), 20), free)
    return xp.where((xp.abs(moved) > _LARGEST) | (positive & (moved < _SMALLEST)), xp.nan, moved)


def _squared_length(y: Any, step: Any, floor: Any) -> Any:
    """Relative to the state itself, which may be far smaller than its floor."""
    return (step * (abs(y) + floor) / (abs(y) + 1e-6 * floor + 1e-300)) ** 2


def examine(model: Model, parameters: Lanes, state: Lanes, floor: Lanes) -> tuple[Any, ...]:
    """The fields of `Examined`."""
    xp, n, read = namespace(state), len(state), sources(model)
    absent = (state == 0) & (floor == 0)
    unit = xp.abs(state) + floor
    *three_ways, lags = evaluate(model, *_three_ways(parameters, state, absent, read))
    residual, rates, jacobian, sizes, scaled = 0, [], [], [], []
    for i, (rate, slopes) in enumerate(zip(*three_ways, strict=True)):
        usable = _finite(slopes[:, 0], _finite(slopes[:, 2], 0))
        size = xp.abs(usable) + _finite(xp.abs(slopes[:, 1] - slopes[:, 0]) * (1 / _JIGGLE), 0)
        terms = _finite(xp.abs(rate[1] - rate[0]) * (1 / _JIGGLE), 0)
        weight = 1 / (terms + sum(size[j] * unit[k] for j, k in enumerate(read)) + 1e-300)
        limit = xp.where(xp.abs(rate[2]) < TRACE**0.4, 0, rate[2])
        rates.append(xp.where(xp.isnan(rate[0]), limit, rate[0]))
        residual += xp.abs(rates[i]) * weight
        jacobian.append(slopes[:, 0])
        sizes.append(size)
        ignored = absent[i] & ~xp.isfinite(sum(slopes[:, 0]))
        scaled.append(xp.where(ignored, 0, by_state(usable, read, n) * unit * weight))
    tables = rates, jacobian, sizes, [lag[0] for lag in lags]
    stacked = (xp.stack(rows) if rows else state[:0] for rows in tables)
    return residual, smallest_pivot(scaled, absent), *stacked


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
