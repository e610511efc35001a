"""What a sweep keeps of each run: extremes, a mean and the latest peaks, gathered step by step.

The window that is summarised has four parts. Their extremes show whether a state has a trend, and
whether that trend is slackening.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .problem import Problem, Values
from .rows import Index, get_row, put_row
from .step import Step, combine

PARTS = 4
PEAKS = 24
_NEGLIGIBLE = 1e-30  # a smaller size would overflow its weight in float32


class Depths(NamedTuple):
    """The logarithms of the sizes at the ends of steps, for populations too faint for a float."""

    latest: Values
    low: Float[Array, "part state lane"]
    high: Float[Array, "part state lane"]


class Summary(NamedTuple):
    size: Values  # the largest magnitude before the window
    weights: Values  # of the states in the signal whose peaks are logged
    low: Float[Array, "part state lane"]
    high: Float[Array, "part state lane"]
    integral: Values
    peaks: Int[Array, " lane"]  # how many; peak number i is in row i % PEAKS
    peak_times: Float[Array, "peak lane"]
    peak_values: Float[Array, "peak lane"]
    depths: Depths | None  # only a careful run gathers them


def part_starts(discard: Float[Array, ""]) -> Float[Array, " part"]:
    """Where each part of the window begins, as a share of the run."""
    return discard + (1 - discard) * np.arange(PARTS) / PARTS


def blank_summary(problem: Problem, counters: tuple[int, ...]) -> Summary:
    """The summary before the first step. `counters` may grow for ever, so they make no peaks."""
    y0 = problem.y0
    size, parts = jnp.abs(y0), jnp.full((PARTS, *y0.shape), jnp.inf, y0.dtype)
    watched = np.isin(np.arange(len(y0)), counters, invert=True)[:, None]
    log, count = jnp.zeros((PEAKS, y0.shape[1]), y0.dtype), jnp.zeros(y0.shape[1], jnp.int32)
    depths = None if problem.wide_field is None else Depths(jnp.log(size), parts, -parts)
    weights = _signal_weights(size, watched)
    return Summary(size, weights, parts, -parts, jnp.zeros_like(y0), count, log, log, depths)


def with_depths(summary: Summary) -> Summary:
    """With NaN for depths that were not gathered, so that all runs give results of one shape."""
    unknown = jnp.full_like(summary.low, jnp.nan)
    return summary._replace(depths=summary.depths or Depths(unknown[0], unknown, unknown))


def _signal_weights(size: Values, watched: Any) -> Values:
    """Peaks are those of one weighted sum of the states. No conservation law has these weights."""
    uneven = jnp.asarray(np.sqrt(np.arange(len(size)) + 1.0)[:, None], size.dtype)
    return jnp.where(watched, uneven / (size + (size < _NEGLIGIBLE)), 0)


def record_summary(
    problem: Problem,
    window: Float[Array, " part"],
    summary: Summary,
    step: Step,
    accepted: Bool[Array, ""],
) -> Summary:
    """Add a step. `window` holds the start of each part, which steps end on."""
    part = functools.reduce(jnp.add, [(step.t >= start).astype(jnp.int32) for start in window]) - 1

    def transient(summary: Summary) -> Summary:
        size = jnp.maximum(summary.size, jnp.abs(step.y1))
        last = step.t + 2 * step.h >= window[0]
        weights = lax.cond(
            last, lambda old: _signal_weights(size, old > 0), lambda old: old, summary.weights
        )
        depths = summary.depths and summary.depths._replace(latest=_log_sizes(step))
        return summary._replace(size=size, weights=weights, depths=depths)

    def settled(summary: Summary) -> Summary:
        depths = summary.depths and _deepened(summary.depths, _log_sizes(step), part)
        return _add(problem, summary, step, part)._replace(depths=depths)

    phase = jnp.where(accepted, 1 + (part >= 0), 0)
    return lax.switch(phase, [lambda same: same, transient, settled], summary)


def _log_sizes(step: Step) -> Values:
    return step.log_sizes().astype(step.y1.dtype)


def _deepened(depths: Depths, end: Values, part: Index) -> Depths:
    low = _widened(depths.low, part, jnp.minimum, depths.latest, end)
    return Depths(end, low, _widened(depths.high, part, jnp.maximum, depths.latest, end))


def _widened(bounds: Array, part: Index, pick: Callable[..., Array], *values: Values) -> Array:
    return put_row(bounds, functools.reduce(pick, values, get_row(bounds, part)), part)


def _add(problem: Problem, summary: Summary, step: Step, part: Index) -> Summary:
    once, h = problem.once, step.h.astype(step.y0.dtype)
    curve = [step.y0, *once([combine(row, step.k) for row in problem.method.dense])]
    end_slope = once(_slope(curve, 1.0))
    turn = _value(curve, h, once(_turning_point(curve, end_slope)))
    mean = step.y0 + h * combine(1 / np.arange(2, len(curve) + 1), curve[1:])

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

    logged = summary.peaks, summary.peak_times, summary.peak_values
    peaks, peak_times, peak_values = lax.cond(peaked.any(), log, lambda *same: same, *logged)
    return summary._replace(
        low=_widened(summary.low, part, jnp.minimum, step.y0, step.y1, turn),
        high=_widened(summary.high, part, jnp.maximum, step.y0, step.y1, turn),
        integral=summary.integral + h * mean,
        peaks=peaks,
        peak_times=peak_times,
        peak_values=peak_values,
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
