"""What a sweep keeps of each run: extremes, a mean and the latest peaks, gathered step by step.

The window that is summarised has two halves, so that a trend can be told from a settled state.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .problem import Problem, Values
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
    once, h = problem.once, step.h.astype(step.y0.dtype)
    curve = [step.y0, *once([combine(row, step.k) for row in problem.method.dense])]
    end_slope = once(_slope(curve, 1.0))
    turn = _value(curve, h, once(_turning_point(curve, end_slope)))
    mean = step.y0 + h * combine(1 / np.arange(2, len(curve) + 1), curve[1:])

    def widened(bounds: Array, pick: Callable[[Array, Array], Array]) -> Array:
        return put_row(
            bounds, pick(get_row(bounds, half), pick(turn, pick(step.y0, step.y1))), half
        )

    def signal(values: Values) -> Array:
        return functools.reduce(jnp.add, values * summary.weights)

    peaked = once(jnp.where(signal(end_slope) <= 0, signal(curve[1]), 0)) > 0

    def log(count: Array, times: Array, values: Array) -> tuple[Array, Array, Array]:
        weighted = once([signal(coefficient) for coefficient in curve])
        share = once(_turning_point(weighted, _slope(weighted, 1.0)))
        time, value = once((step.t.astype(h.dtype) + share * h, _value(weighted, h, share)))
        rows = jnp.arange(PEAKS, dtype=jnp.int32)[:, None]
        row = peaked & (rows == lax.rem(count, jnp.int32(PEAKS)))
        return count + peaked, jnp.where(row, time, times), jnp.where(row, value, values)

    return Summary(
        summary.size,
        summary.weights,
        widened(summary.low, jnp.minimum),
        widened(summary.high, jnp.maximum),
        summary.integral + h * mean,
        *lax.cond(peaked.any(), log, lambda *same: same, *summary[5:]),
    )


# A curve is a list of coefficients, in the form of `ring.Piece`.
def _value(curve: list[Array], h: Array, share: Array) -> Array:
    return curve[0] + h * share * _horner(curve[1:], share)


def _slope(curve: list[Array], share: Array | float) -> Array:
    return _horner([power * c for power, c in enumerate(curve)][1:], share)


def _horner(coefficients: list[Array], x: Array | float) -> Array:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _turning_point(curve: list[Array], end_slope: Array) -> Array:
    """Where in the step the slope changes sign, by two secants; the start if it does not."""
    start = curve[1]
    turns = (start > 0) != (end_slope > 0)
    first = start / jnp.where(turns, start - end_slope, 1)
    slope = _slope(curve, first)
    near, near_slope = jnp.where(first < 0.5, 0.0, 1.0), jnp.where(first < 0.5, start, end_slope)
    second = first - slope * (first - near) / (slope - near_slope)
    return jnp.where(turns, jnp.where((second >= 0) & (second <= 1), second, first), 0)
