"""Populations near zero: those too faint for a float, and those that run out in finite time.

A careful run holds a faint population as a mantissa with a scale, and takes its rates from `wide`.
That costs compilation, so sweeps and direct calls try a plain run first. It gives up with
`UNDERFLOW` as soon as a population needs care, and the caller repeats it carefully.

Equations that cannot be read have no careful run. Their populations may fade away, and the run
gives up only if one grows back.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .control import Mask, faint_density, is_shortest, shortest_step
from .problem import Problem, Scales, Values
from .ring import Time
from .step import Step, combine
from .wide import fastest_rate

# A population has run out when its slope would end it within this many of the shortest steps.
_LAST_STEPS = 1e3
# Powers of e below the smallest float: where a scale has a trend, and how far that may lift it.
_TREND_BELOW, _TREND_ENDS = 60.0, 40.0
_REBOUND = 1e6  # times the density at which a population faded
_RESEEDED = 1e3  # a jump by this factor in one step owes nothing to what was there


class Watch(NamedTuple):
    """What the loop keeps about small populations. Each kind of run has None for the rest."""

    scales: Scales | None = None
    ran_out: Values | None = None  # when each first did; infinite if it has not
    faded: Mask | None = None


def begin_watch(problem: Problem) -> tuple[Values, Watch]:
    """The initial mantissas, and the watch."""
    y0 = problem.y0
    if problem.roles.terms is None:
        return y0, Watch(faded=jnp.zeros(y0.shape, bool))
    if problem.wide_field is None:
        return y0, Watch()
    y0, scale = _normalised(problem, y0, problem.memory.scale)
    unusual = (scale != 0) | (problem.of_states(problem.roles.exhaustible) & (y0 <= 0))
    scales = Scales(scale, jnp.zeros_like(scale), unusual.any() | problem.memory.was_scaled)
    return y0, Watch(scales, jnp.full(y0.shape, jnp.inf, scale.dtype))


def gives_up(problem: Problem, watch: Watch, step: Step) -> Mask | bool:
    """The populations that this kind of run cannot follow any further."""
    y0 = step.y0
    if watch.faded is not None:
        return watch.faded & (jnp.abs(y0) > _REBOUND * faint_density(y0))
    if watch.scales is not None:
        return False
    needs_care = _is_faint(problem, y0)
    if problem.roles.exhaustible.any():
        ahead = jnp.maximum(step.h, _last_moment(problem, step.t)).astype(y0.dtype)
        ending = (y0 + ahead * step.k[0] < 0) | (step.y1 < 0) | (y0 == 0) & ~(step.y1 >= 0)
        needs_care |= problem.of_states(problem.roles.exhaustible) & ending
    return needs_care


def oversteps(problem: Problem, watch: Watch, step: Step) -> Mask | bool:
    """The populations for which a careful step is too long, whatever its error."""
    if watch.scales is None:
        return False
    # Recorders take a population with a trend for zero, so it must stay out of their range.
    scale, trend, _ = watch.scales
    too_far = (trend > 0) & (scale + trend * step.h > _floor(step.y0) - _TREND_ENDS)
    jumps = (scale < 0) & (jnp.abs(step.k[-1]) > fastest_rate(step.y0.dtype) / 2)
    if problem.roles.exhaustible.any():
        jumps |= problem.of_states(problem.roles.exhaustible) & (step.y0 > 0) & (step.y1 < 0)
    return too_far | (jumps & ~is_shortest(problem, step))


def after_step(problem: Problem, watch: Watch, step: Step) -> tuple[Values, Watch]:
    """The mantissas and the watch after an accepted step."""
    if watch.faded is not None:
        before, after, faint = jnp.abs(step.y0), jnp.abs(step.y1), faint_density(step.y0)
        fell = problem.population & (before >= faint) & (after < faint)
        faded = (watch.faded | fell) & (after < _RESEEDED * jnp.maximum(before, faint))
        return step.y1, Watch(faded=faded)
    if watch.scales is None or watch.ran_out is None:
        return step.y1, watch
    (scale, trend, unusual), y, ran_out = watch.scales, step.y1, watch.ran_out
    if problem.roles.exhaustible.any():
        ended, when = _running_out(problem, trend, step)
        ran_out = jnp.where(ended & jnp.isinf(ran_out), when, ran_out)
        y, unusual = jnp.where(ended, 0, y), unusual | ended.any()

    def rescaled() -> tuple[Values, Scales]:
        mantissa, reached = _normalised(problem, y, scale + trend * step.h)
        return mantissa, Scales(reached, _next_trend(trend, reached, step), jnp.array(True))

    needed = unusual | _is_faint(problem, y).any()
    y, scales = lax.cond(needed, rescaled, lambda: (y, Scales(scale, trend, unusual)))
    return y, Watch(scales, ran_out)


def in_true_sizes(watch: Watch, step: Step) -> Step:
    """The step as recorders see it."""
    if watch.scales is None:
        return step
    scale, trend, unusual = watch.scales
    ones = jnp.ones_like(step.y0)
    size = lax.cond(unusual, lambda: jnp.exp(scale).astype(ones.dtype), lambda: ones)
    true = step._replace(y0=step.y0 * size, y1=step.y1 * size, k=step.k * size)
    return true._replace(scaled_end=(step.y1, scale + trend * step.h))


def _is_faint(problem: Problem, y: Values) -> Bool[Array, "state *lane"]:
    return (jnp.abs(y) < problem.roles.faint(y.dtype)) & problem.population & (y != 0)


def _floor(y: Values) -> float:
    return math.log(float(jnp.finfo(y.dtype).tiny))


def _normalised(problem: Problem, y: Values, scale: Values) -> tuple[Values, Values]:
    """y * exp(scale) with a mantissa of size one if it is faint, and otherwise with no scale."""
    size = lax.stop_gradient(scale + jnp.log(jnp.abs(jnp.where(y == 0, 1, y))))
    faint = problem.population & (y != 0) & (size < math.log(problem.roles.faint(y.dtype)))
    chosen = jnp.where(faint, size, 0)
    return (y * jnp.exp(scale - chosen)).astype(y.dtype), chosen


def _next_trend(trend: Values, scale: Values, step: Step) -> Values:
    """The scale follows the growth of a population that no float can show.

    Its mantissa is then nearly constant, so that a fast decay does not keep the steps short.
    """
    y0, y1, h = lax.stop_gradient((step.y0, step.y1, step.h))
    change = jnp.log(y1 / y0)
    smooth = (jnp.abs(change) < 1) & (h > 0)  # and not a jump, which says nothing of what follows
    return jnp.where(smooth & (scale < _floor(y0) - _TREND_BELOW), trend + change / h, 0)


def _last_moment(problem: Problem, t: Time) -> Time:
    return _LAST_STEPS * shortest_step(problem, t)


def _running_out(problem: Problem, trend: Values, step: Step) -> tuple[Mask, Values]:
    """The populations that this step ends, and when each would have reached zero."""
    dense = problem.method.dense
    first = step.k[0] + trend * step.y0
    last = combine(np.arange(1, len(dense) + 1) @ dense, step.k) + trend * step.y1
    ended = (step.y0 > 0) & (step.y1 <= jnp.maximum(-last, 0) * _last_moment(problem, step.t))
    ended &= problem.of_states(problem.roles.exhaustible)
    # Near its end y is a power p of the time left, which is then p times y / -y'.
    falling = ended & (first < 0) & (last < 0)
    before, after = (
        y / jnp.where(falling, -slope, jnp.inf) for y, slope in ((step.y0, first), (step.y1, last))
    )
    power = step.h / jnp.where(before > after, before - after, jnp.inf)
    return ended, problem.origin + step.t + step.h + power * after
