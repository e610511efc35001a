"""The times that a step must end on.

A jump at a junction (the start of a run) returns one delay later as a jump in the slope, two
delays later in the curvature, and so on. Every such break point gets a step, even one of zero
width. As the steps' ends then move with the delays, differentiating the steps gives the term
that a moving break point contributes.

Members of a lane whose delays differ have too many break points for a step each. Steps end on
those of the shortest delays, and cross the spans that hold the others under a stricter estimate.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .ring import Index, Time
from .rows import get_row

# With many delays, sums beyond this many are smooth enough to leave to error control.
_MOST_SUMS = 128
_ROUGH_SUMS = 3  # after more delays a jump is in so high a derivative that estimates hold


class Stops(NamedTuple):
    """Taken in order of time, then of position. A sort cannot be part of a CPU kernel."""

    times: Float[Array, " stop"]  # first the crossings; the last is infinite
    crossings: Float[Array, "junction end"]  # when each shortest, and longest, delay reads it
    spans: Float[Array, "2 span"] | None  # from the first to the last member's break point

    def time(self, stop: Index) -> Time:
        return get_row(self.times, stop)

    def following(self, t: Time, stop: Index | int = -1) -> Index:
        """The first stop after `stop`, which is at t."""
        times = lax.stop_gradient(self.times)
        later = (times > t) | ((times == t) & (jnp.arange(len(times)) > stop))
        earliest = jnp.where(later, times, jnp.inf).min()
        places = jnp.arange(len(times), dtype=jnp.int32)
        return jnp.where(later & (times == earliest), places, len(times) - 1).min()

    def crossed(self, stop: Index) -> Bool[Array, "junction end"]:
        """The crossings that come before `stop`."""
        places, t = np.arange(self.crossings.size).reshape(self.crossings.shape), self.time(stop)
        return (self.crossings < t) | ((self.crossings == t) & (places < stop))

    def may_cross(self, start: Time, end: Time) -> Bool[Array, ""]:
        """Whether a step may hold a break point that is not a stop."""
        assert self.spans is not None
        first, last = self.spans
        return ((end > first) & (start < last) & (first < last)).any()


def plan_stops(
    delays: Float[Array, " delay"],
    longest: Float[Array, " delay"] | None,
    junctions: Float[Array, " junction"],
    kinks: Float[Array, " kink"],
    extra: Float[Array, " extra"],
    order: int,
) -> Stops:
    """The break points that follow `junctions` and the history's `kinks`, and `extra` times."""
    count, spans = len(delays), None
    crossings = junctions[:, None] + (delays if longest is None else jnp.append(delays, longest))
    if longest is not None:
        sums = np.vstack([np.eye(count), _sums(count, _ROUGH_SUMS)])
        spans = junctions[-1] + (sums * jnp.stack([delays, longest])[:, None]).sum(axis=2)
    times = jnp.concatenate(
        [
            crossings.ravel(),
            (junctions[:, None] + (_sums(count, order) * delays).sum(axis=1)).ravel(),
            (kinks[:, None] + delays).ravel(),
            (kinks[:, None] + (_sums(count, 2) * delays).sum(axis=1)).ravel(),
            extra,
            jnp.array([jnp.inf]),
        ]
    )
    return Stops(times, crossings, spans)


def _sums(count: int, depth: int) -> Float[np.ndarray, "sum delay"]:
    """How often each delay occurs in each sum of two to `depth` delays."""
    rows = [
        np.bincount(terms, minlength=count)
        for length in range(2, depth + 1)
        if math.comb(count + length, length) <= _MOST_SUMS
        for terms in itertools.combinations_with_replacement(range(count), length)
    ]
    return np.array(rows, float).reshape(len(rows), count)
