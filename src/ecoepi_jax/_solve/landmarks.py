"""The moments at which a run is compared with itself: its peaks, or the ticks of its forcing.

A periodically forced run is sampled once a period, as by a stroboscope. Its cycles then have exact
multiples of that period, and a pulse needs no smooth peak.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .problem import Problem
from .rows import overwritten
from .step import Step, combine

Curve = list[Array]  # coefficients, in the form of `ring.Piece`
Signals = Float[Array, "*signal lane"]
Period = Float[Array, " lane"] | None  # of the forcing; zero for a member that has none
Linear = Callable[[Array], Signals]  # from the states to the signals

_AFTER_TICK = 1e-8  # of a period: a sample is taken after a pulse, whatever the rounding of times
_JUMP = 1e3  # times the rounding: from one step's end to the next one's start


class Edge(NamedTuple):
    """How the signals ended the step before."""

    value: Signals
    rising: Bool[Array, "*signal lane"]


class Log(NamedTuple):
    """The latest landmarks of some signals. Number i is in row i modulo the number of rows."""

    count: Int[Array, "*signal lane"]
    times: Float[Array, "row *signal lane"]
    values: Float[Array, "row *signal lane"]
    edge: Edge | None  # only for equations that may jump


def blank_log(rows: int, like: Signals, jumps: bool) -> Log:
    empty = jnp.zeros((rows, *like.shape), like.dtype)
    edge = Edge(jnp.full_like(like, jnp.nan), jnp.zeros(like.shape, bool)) if jumps else None
    return Log(jnp.zeros(like.shape, jnp.int32), empty, empty, edge)


def newest_first(log: Log) -> tuple[np.ndarray, np.ndarray]:
    """The times and values in a log of NumPy arrays, with NaN in the rows that are not filled."""
    count, rows = np.asarray(log.count), len(log.values)
    age = np.arange(rows).reshape(-1, *[1] * count.ndim)
    times, values = (
        np.where(age < count, np.take_along_axis(x, (count - 1 - age) % rows, 0), np.nan)
        for x in (np.asarray(log.times, float), np.asarray(log.values, float))
    )
    return times, values


def curve_of(problem: Problem, step: Step) -> Curve:
    return [step.y0, *problem.once([combine(row, step.k) for row in problem.method.dense])]


def watch(
    problem: Problem, period: Period, log: Log, step: Step, signals: Linear, slopes: Any
) -> tuple[Log, Array, Callable[[Curve], tuple[Signals, Signals]]]:
    """The log that has seen this step, where the step holds a landmark, and how to locate that.

    `slopes` are those of the states at the step's two ends. The landmark's time and value follow
    from the states' curve.
    """
    start, end = map(signals, slopes)
    due, cornered, top = problem.once(jnp.where(end <= 0, start, 0)) > 0, False, 0.0
    if log.edge is not None:
        cornered, top, edge = _corner(log.edge, step, signals, start, end)
        due, log = due | cornered, log._replace(edge=edge)
    tick = step.t if period is None else _last_tick(problem, period, step)
    if period is not None:
        due = jnp.where(period > 0, tick >= step.t, due)

    def locate(of_states: Curve) -> tuple[Signals, Signals]:
        curve, h = problem.once([*map(signals, of_states)]), step.h.astype(start.dtype)
        share = turning_point(problem, curve, slope_at(curve, 1.0))
        value = value_at(curve, h, share)
        if log.edge is not None:
            share, value = jnp.where(cornered, 0, share), jnp.where(cornered, top, value)
        if period is not None:
            ticked = ((tick - step.t) / step.h).astype(h.dtype)
            share = jnp.where(period > 0, ticked, share)
            value = jnp.where(period > 0, value_at(curve, h, share), value)
        return problem.once((step.t.astype(h.dtype) + share * h, value))

    return log, due & (step.h > 0), locate


def _corner(
    edge: Edge, step: Step, signals: Linear, start: Signals, end: Signals
) -> tuple[Array, Signals, Edge]:
    """Where a jump in a signal or its slope makes a peak between two steps, and how high."""
    first = signals(step.y0)
    rounding = _JUMP * jnp.finfo(first.dtype).eps * jnp.abs(first)
    up, down = first > edge.value + rounding, first < edge.value - rounding
    cornered = jnp.where(down, edge.rising, (edge.rising | up) & (start <= 0))
    following = Edge(signals(step.y1), end > 0)
    kept = Edge(*(jnp.where(step.h > 0, x, y) for x, y in zip(following, edge, strict=True)))
    return cornered, jnp.maximum(first, edge.value), kept


def _last_tick(problem: Problem, period: Array, step: Step) -> Array:
    ticks = jnp.ceil((problem.origin + step.t + step.h) / period - _AFTER_TICK) - 1
    return (ticks + _AFTER_TICK) * period - problem.origin


def with_all(problem: Problem, log: Log, due: Array, time: Signals, value: Signals) -> Log:
    """Write every member's landmark at once, which goes through all the rows: for a short log."""
    rows, dtype = len(log.times), log.times.dtype
    # As floats, since a comparison of integers gives a mask of another width than the values.
    place = problem.once(jnp.where(due, lax.rem(log.count, jnp.int32(rows)), -1).astype(dtype))
    row = place == np.arange(rows, dtype=dtype)[:, None]
    times, values = overwritten(row, time, log.times), overwritten(row, value, log.values)
    return Log(log.count + due, times, values, log.edge)


def with_each(log: Log, due: Array, found: Callable[[], tuple[Signals, Signals]]) -> Log:
    """Write the landmarks one by one, since a step has few: for a long log."""
    nothing = jnp.zeros(due.shape, log.times.dtype)
    marks = [x.ravel() for x in lax.cond(due.any(), found, lambda: (nothing, nothing))]
    rows, size = lax.rem(log.count, jnp.int32(len(log.times))).ravel(), due.size
    places = jnp.where(due.ravel(), jnp.arange(size, dtype=jnp.int32), size)

    def at(values: Array, place: Array) -> Array:
        return lax.dynamic_slice(values, (place,), (1,), allow_negative_indices=False)

    def write(carry: Any) -> Any:
        place, tables = carry
        corner = at(rows, place)[0], place
        tables = [
            lax.dynamic_update_slice(
                table, at(x, place)[None], corner, allow_negative_indices=False
            )
            for table, x in zip(tables, marks, strict=True)
        ]
        return jnp.where(places > place, places, size).min(), tables

    tables = [table.reshape(-1, size) for table in (log.times, log.values)]
    _, tables = lax.while_loop(lambda carry: carry[0] < size, write, (places.min(), tables))
    times, values = (table.reshape(log.times.shape) for table in tables)
    return Log(log.count + due, times, values, log.edge)


def value_at(curve: Curve, h: Array, share: Array) -> Array:
    return curve[0] + h * share * _horner(curve[1:], share)


def slope_at(curve: Curve, share: Array | float) -> Array:
    return _horner([power * c for power, c in enumerate(curve)][1:], share)


def _horner(coefficients: Curve, x: Array | float) -> Array:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def turning_point(problem: Problem, curve: Curve, end_slope: Array) -> Array:
    """Where in the step the slope changes sign, by two secants; the start if it does not."""
    once, start = problem.once, curve[1]
    first = once(jnp.where((start > 0) != (end_slope > 0), start / (start - end_slope), 0))
    slope = slope_at(curve, first)
    near, near_slope = jnp.where(first < 0.5, 0.0, 1.0), jnp.where(first < 0.5, start, end_slope)
    second = first - slope * (first - near) / (slope - near_slope)
    return once(jnp.where((second > 0) & (second <= 1), second, first))
