"""What a sweep keeps of each run: extremes, a mean and the latest peaks, gathered step by step.

The window that is summarised has four parts. Their extremes show whether a state has a trend, and
whether that trend is slackening.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.kernel import updated_if
from . import landmarks
from .landmarks import Linear, Log, Period
from .problem import Problem, Values
from .rows import Index, get_row, put_row
from .step import Step, combine

PARTS = 4
PEAKS, MANY_PEAKS = 24, 384  # that every run keeps, and that a close look does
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
    log: Log  # the signal's latest landmarks
    lowest_mark: Float[Array, "part lane"]  # of all its landmarks in each part
    highest_mark: Float[Array, "part lane"]
    depths: Depths | None  # only a careful run gathers them
    free_log: Log | None = None  # after a close look at a forced run: the signal's true peaks

    def signal(self, values: Values) -> Float[Array, " lane"]:
        return functools.reduce(jnp.add, values * self.weights)


def part_starts(discard: Float[Array, ""]) -> Float[Array, " part"]:
    """Where each part of the window begins, as a share of the run."""
    return discard + (1 - discard) * np.arange(PARTS) / PARTS


def blank_summary(problem: Problem, counters: tuple[int, ...], jumps: bool) -> Summary:
    """The summary before the first step. `counters` may grow for ever, so they make no peaks."""
    y0 = problem.y0
    size, parts = jnp.abs(y0), jnp.full((PARTS, *y0.shape), jnp.inf, y0.dtype)
    watched = np.isin(np.arange(len(y0)), counters, invert=True)[:, None]
    marks = landmarks.blank_log(PEAKS, y0[0], jumps), parts[:, 0], -parts[:, 0]
    depths = None if problem.wide_field is None else Depths(jnp.log(size), parts, -parts)
    weights = _signal_weights(size, watched)
    return Summary(size, weights, parts, -parts, jnp.zeros_like(y0), *marks, depths)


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
    period: Period,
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
        return _add(problem, period, summary, step, part)._replace(depths=depths)

    summary = updated_if(accepted & (part < 0), transient, summary)
    return updated_if(accepted & (part >= 0), settled, summary)


def _log_sizes(step: Step) -> Values:
    return step.log_sizes().astype(step.y1.dtype)


def _deepened(depths: Depths, end: Values, part: Index) -> Depths:
    low = _widened(depths.low, part, jnp.minimum, depths.latest, end)
    return Depths(end, low, _widened(depths.high, part, jnp.maximum, depths.latest, end))


def _widened(bounds: Array, part: Index, pick: Callable[..., Array], *values: Values) -> Array:
    return put_row(bounds, functools.reduce(pick, values, get_row(bounds, part)), part)


def _add(problem: Problem, period: Period, summary: Summary, step: Step, part: Index) -> Summary:
    once, h = problem.once, step.h.astype(step.y0.dtype)
    curve = landmarks.curve_of(problem, step)
    end_slope = once(landmarks.slope_at(curve, 1.0))
    turn = landmarks.value_at(curve, h, landmarks.turning_point(problem, curve, end_slope))
    mean = step.y0 + h * combine(1 / np.arange(2, len(curve) + 1), curve[1:])
    slopes = curve[1], end_slope
    log, due, locate = landmarks.watch(problem, period, summary.log, step, summary.signal, slopes)

    def mark(marked: tuple[Log, Array, Array]) -> tuple[Log, Array, Array]:
        log, low, high = marked
        time, value = locate(curve)
        low = _widened(low, part, jnp.minimum, jnp.where(due, value, jnp.inf))
        high = _widened(high, part, jnp.maximum, jnp.where(due, value, -jnp.inf))
        return landmarks.with_all(problem, log, due, time, value), low, high

    marked = log, summary.lowest_mark, summary.highest_mark
    log, lowest_mark, highest_mark = updated_if(due.any(), mark, marked)
    return summary._replace(
        low=_widened(summary.low, part, jnp.minimum, step.y0, step.y1, turn),
        high=_widened(summary.high, part, jnp.maximum, step.y0, step.y1, turn),
        integral=summary.integral + h * mean,
        log=log,
        lowest_mark=lowest_mark,
        highest_mark=highest_mark,
    )


def record_log(
    problem: Problem,
    period: Period,
    log: Log,
    signals: Linear,
    step: Step,
    counts: Bool[Array, ""],
) -> Log:
    """Add to a long log the landmarks of linear `signals` of the states, if the step `counts`."""
    dense = problem.method.dense
    ends = combine(dense[0], step.k), combine(np.arange(1, len(dense) + 1) @ dense, step.k)
    seen, due, locate = landmarks.watch(problem, period, log, step, signals, ends)
    edge = jax.tree.map(functools.partial(jnp.where, counts), seen.edge, log.edge)
    found = lambda: locate(landmarks.curve_of(problem, step))  # noqa: E731
    return landmarks.with_each(log._replace(edge=edge), due & counts, found)
