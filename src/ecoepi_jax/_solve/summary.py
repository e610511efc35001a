"""What a sweep keeps of each run: extremes, a mean and the latest peaks, gathered step by step.

The window that is summarised has two halves, so that a trend can be told from a settled state.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .problem import Problem, Values
from .ring import Piece
from .rows import get_row, put_row
from .step import Step, combine

PEAKS = 24


class Summary(NamedTuple):
    size: Values  # the largest magnitude before the window
    weights: Values  # of the states in the signal whose peaks are logged
    low: Float[Array, "half state lane"]
    high: Float[Array, "half state lane"]
    integral: Values
    peaks: Int[Array, " lane"]  # how many; peak number i is in row i % PEAKS
    peak_times: Float[Array, "peak lane"]
    peak_values: Float[Array, "peak lane"]


def blank_summary(y0: Values) -> Summary:
    halves = jnp.full((2, *y0.shape), jnp.inf, y0.dtype)
    log, count = jnp.zeros((PEAKS, y0.shape[1]), y0.dtype), jnp.zeros(y0.shape[1], jnp.int32)
    size = jnp.abs(y0)
    return Summary(size, signal_weights(size), halves, -halves, jnp.zeros_like(y0), count, log, log)


def signal_weights(size: Values) -> Values:
    """Peaks are those of one weighted sum of the states. No conservation law has these weights."""
    uneven = jnp.asarray(np.sqrt(np.arange(len(size)) + 1.0)[:, None], size.dtype)
    return uneven / (size + (size < 1e-30))


def record_summary(
    problem: Problem,
    window: Float[Array, " 2"],
    summary: Summary,
    step: Step,
    accepted: Bool[Array, ""],
) -> Summary:
    """Add a step. `window` holds the start and the middle, which steps end on."""

    def transient(summary: Summary) -> Summary:
        size = jnp.maximum(summary.size, jnp.abs(step.y1))
        last = step.t + 2 * step.h >= window[0]
        weights = lax.cond(last, signal_weights, lambda _: summary.weights, size)
        return summary._replace(size=size, weights=weights)

    def settled(summary: Summary) -> Summary:
        return _add(problem, summary, step, (step.t >= window[1]).astype(jnp.int32))

    phase = jnp.where(accepted, 1 + (step.t >= window[0]), 0)
    return lax.switch(phase, [lambda same: same, transient, settled], summary)


def _add(problem: Problem, summary: Summary, step: Step, half: Int[Array, ""]) -> Summary:
    method, once, h = problem.method, problem.once, step.h.astype(step.y0.dtype)
    piece = step.piece(method)
    piece = piece._replace(coefficients=once(piece.coefficients))
    turn = once(_value(piece, h, once(_turning_point(piece))))
    mean = step.y0 + h * combine(1 / np.arange(2, len(method.dense) + 2) @ method.dense, step.k)

    def widened(bounds: Array, pick: Callable[[Array, Array], Array]) -> Array:
        bound = pick(get_row(bounds, half), turn)
        return put_row(bounds, pick(bound, pick(step.y0, step.y1)), half)

    summary = summary._replace(
        low=widened(summary.low, jnp.minimum),
        high=widened(summary.high, jnp.maximum),
        integral=summary.integral + h * mean,
    )
    weighted = piece.coefficients * summary.weights
    coefficients = once(sum(weighted[:, i] for i in range(len(step.y0))))
    signal = piece._replace(coefficients=coefficients)
    peaked = once((_slope(signal, 0.0) > 0) & (_slope(signal, 1.0) <= 0))

    def log(count: Array, times: Array, values: Array) -> tuple[Array, Array, Array]:
        share = once(_turning_point(signal))
        time, value = once((step.t.astype(h.dtype) + share * h, _value(signal, h, share)))
        rows = jnp.arange(PEAKS, dtype=jnp.int32)[:, None]
        row = peaked & (rows == lax.rem(count, jnp.int32(PEAKS)))
        return count + peaked, jnp.where(row, time, times), jnp.where(row, value, values)

    return Summary(*summary[:5], *lax.cond(peaked.any(), log, lambda *same: same, *summary[5:]))


def _value(piece: Piece, h: Array, share: Array) -> Array:
    return piece.coefficients[0] + h * share * _horner(list(piece.coefficients[1:]), share)


def _slope(piece: Piece, share: Array | float) -> Array:
    return _horner([power * c for power, c in enumerate(piece.coefficients)][1:], share)


def _horner(coefficients: list[Array], x: Array | float) -> Array:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _turning_point(piece: Piece) -> Array:
    """Where in the step the slope changes sign, by two secants; zero if it does not."""
    start, end = piece.coefficients[1], _slope(piece, 1.0)
    turns = (start > 0) != (end > 0)
    first = start / jnp.where(turns, start - end, 1)
    slope = _slope(piece, first)
    far, far_slope = jnp.where(first < 0.5, 0.0, 1.0), jnp.where(first < 0.5, start, end)
    second = first - slope * (first - far) / (slope - far_slope)
    return jnp.where(turns, jnp.where((second >= 0) & (second <= 1), second, first), 0)
