"""The times that a step must end on.

A jump at a junction (the start of a run) returns one delay later as a jump in the slope, two
delays later in the curvature, and so on. Every such break point gets a step, even one of zero
width. As the steps' ends then move with the delays, differentiating the steps gives the term
that a moving break point contributes.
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


class Stops(NamedTuple):
    """Taken in order of time, then of position. A sort cannot be part of a CPU kernel."""

    times: Float[Array, " stop"]  # first the crossings; the last is infinite
    crossings: Float[Array, "junction delay"]  # when a delay first reads a junction

    def time(self, stop: Index) -> Time:
        return get_row(self.times, stop)

    def following(self, t: Time, stop: Index | int = -1) -> Index:
        """The first stop after `stop`, which is at t."""
        times = lax.stop_gradient(self.times)
        later = (times > t) | ((times == t) & (jnp.arange(len(times)) > stop))
        earliest = jnp.where(later, times, jnp.inf).min()
        places = jnp.arange(len(times), dtype=jnp.int32)
        return jnp.where(later & (times == earliest), places, len(times) - 1).min()

    def crossed(self, stop: Index) -> Bool[Array, "junction delay"]:
        """The crossings that come before `stop`."""
        places, t = np.arange(self.crossings.size).reshape(self.crossings.shape), self.time(stop)
        return (self.crossings < t) | ((self.crossings == t) & (places < stop))


def plan_stops(
    delays: Float[Array, " delay"],
    junctions: Float[Array, " junction"],
    kinks: Float[Array, " kink"],
    extra: Float[Array, " extra"],
    order: int,
) -> Stops:
    """The break points that follow `junctions` and the history's `kinks`, and `extra` times."""
    count = len(delays)
    crossings = junctions[:, None] + delays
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
    return Stops(times, crossings)


def _sums(count: int, depth: int) -> Float[np.ndarray, "sum delay"]:
    """How often each delay occurs in each sum of two to `depth` delays."""
    rows = [
        np.bincount(terms, minlength=count)
        for length in range(2, depth + 1)
        if math.comb(count + length, length) <= _MOST_SUMS
        for terms in itertools.combinations_with_replacement(range(count), length)
    ]
    return np.array(rows, float).reshape(len(rows), count)
