"""Finding the first moment in a step at which a switch's argument leaves the bounds of its mode."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .derivatives import as_constant
from .held import Modes, Reading
from .methods import Method
from .ring import Time, inverse
from .rows import combine, first_true
from .step import Step

Share = Float[Array, ""]  # of a step
Margins = Float[Array, "2 switch *lane"]  # above the lower bound, and below the upper one

NO_HEADWAY = 1e-6  # of the step that error control would allow, where a crossing cuts it short
_SAMPLES = np.linspace(0, 1, 5)
_QUARTIC = np.linalg.inv(np.vander(_SAMPLES, increasing=True))
_QUARTIC_ERROR = 1e-3  # relative to the range of the samples: a dip this near is looked into
_ROUNDINGS = 8  # an argument is outside its bounds only by more than these
_LEAST_SHARE = 2.0**-70
_NONE = 2.0  # the share that stands for no crossing


class Crossing(NamedTuple):
    share: Share
    direction: Modes  # -1 or 1 for the one switch of a member that has crossed, and otherwise 0

    @property
    def found(self) -> Bool[Array, ""]:
        return self.share < _NONE


def no_crossing(like: Modes) -> Crossing:
    return Crossing(jnp.array(_NONE), jnp.zeros_like(like))


def first_crossing(
    read: Callable[[Share], Reading], alive: Array, sliding: Array | bool, eps: float
) -> Crossing:
    """The argument of a `sliding` switch is its share."""

    def margins(reading: Reading) -> Margins:
        both = jnp.stack([reading.argument - reading.low, reading.high - reading.argument])
        return jnp.where(alive & jnp.isfinite(both), both, 1)

    readings = lax.map(read, _SAMPLES)
    samples = jax.vmap(margins)(readings)
    # A switch that has just been crossed, or has just stopped sliding, may begin a little outside.
    least = jnp.where(sliding, 0, jnp.minimum(samples[0], 0)) - _ROUNDINGS * eps * readings.size[0]
    high, outside = jnp.array(_NONE), jnp.zeros(least.shape, bool)
    for share, sample in zip(_SAMPLES[::-1], samples[::-1], strict=True):
        beyond = sample < least
        high, outside = (
            jnp.where(beyond.any(), share, high),
            jnp.where(beyond.any(), beyond, outside),
        )
    dip = _dip(samples, least)
    trial = jnp.where(dip < high, dip, jnp.where(high < _NONE, high / 2, _NONE))

    def is_wide(state: tuple[Share, Share, Share, Array]) -> Array:
        low, trial, high, _ = state
        return (low < trial) & (trial < high) & (high > _LEAST_SHARE)

    def halve(state: tuple[Share, Share, Share, Array]) -> tuple[Share, Share, Share, Array]:
        low, trial, high, outside = state
        beyond = margins(read(trial)) < least
        low, high = jnp.where(beyond.any(), low, trial), jnp.where(beyond.any(), trial, high)
        trial = jnp.where(high < _NONE, (low + high) / 2, _NONE)
        return low, trial, high, jnp.where(beyond.any(), beyond, outside)

    _, _, high, outside = lax.while_loop(is_wide, halve, (jnp.zeros(()), trial, high, outside))
    first = first_true(outside[0] | outside[1])
    return Crossing(high, jnp.where(first, jnp.where(outside[0], -1.0, 1.0), 0))


def _dip(samples: Float[Array, "sample 2 switch *lane"], least: Margins) -> Share:
    """Where a margin may dip below its least between two samples, by the quartic through them."""
    c = [combine(row, list(samples)) for row in _QUARTIC]
    x, lowest, highest = jnp.full_like(least, _SAMPLES[1]), samples[1], samples[0]
    for share, sample in zip(_SAMPLES[2:], samples[2:], strict=True):
        x, lowest = jnp.where(sample < lowest, share, x), jnp.minimum(sample, lowest)
        highest = jnp.maximum(sample, highest)
    for _ in range(3):
        slope = c[1] + x * (2 * c[2] + x * (3 * c[3] + x * 4 * c[4]))
        curvature = 2 * c[2] + x * (6 * c[3] + x * 12 * c[4])
        x = jnp.clip(x - jnp.where(curvature > 0, slope / curvature, 0), 0, 1)
    depth = least - (c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * c[4]))))
    inside = (x > 0) & (x < 1)
    sure = jnp.where(inside & (depth > 0), x, _NONE).min()
    near = inside & (depth > -_QUARTIC_ERROR * (highest - lowest))
    return jnp.where(sure < _NONE, sure, jnp.where(near, x, _NONE).min())


def moving_with(argument: Callable[[Time], Array], elapsed: Time) -> Time:
    """`elapsed`, with the first and second derivatives that keep `argument` at its bound."""
    elapsed = lax.stop_gradient(elapsed)
    argument = jax.jit(argument)  # traced once for its three uses
    speed = as_constant(lambda: jax.jvp(argument, (elapsed,), (jnp.ones_like(elapsed),))[1])
    moving = jnp.isfinite(speed) & (speed != 0)
    per_speed = jnp.where(moving, 1 / jnp.where(moving, speed, 1), 0)
    for _ in range(2):  # each of Newton's steps makes one more derivative exact
        elapsed -= per_speed * _derivative_of(jnp.where(moving, argument(elapsed), 0))
    return elapsed


@jax.custom_jvp
def _derivative_of(x: Array) -> Array:
    """Zero, with the derivatives of x. A run without derivatives never computes x."""
    return jnp.zeros_like(x)


@_derivative_of.defjvp
def _pass_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _derivative_of(*primals), tangents[0]


def state_at(method: Method, step: Step, elapsed: Time) -> Array:
    """The dense output, without the rounding of the time since the start of the run."""
    return step._replace(t=jnp.zeros_like(step.t)).piece(method)(elapsed)


def shortened(method: Method, step: Step, elapsed: Time) -> Step:
    """The first part of `step`, with slopes that give the same dense output."""
    curve = [(p + 1) * combine(row, step.k) for p, row in enumerate(method.dense)]
    nodes = (method.c * elapsed * inverse(step.h)).astype(step.y0.dtype)
    nodes, k = nodes.reshape(-1, *[1] * step.y0.ndim), jnp.zeros_like(step.k)
    for coefficient in curve[::-1]:
        k = k * nodes + coefficient
    return step._replace(h=elapsed, y1=state_at(method, step, elapsed), k=k)
