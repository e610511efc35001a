"""What the stages of one step read: the history, the ring, or the step's own estimate."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._model.base import State
from .._model.structure import Structure
from .._solve.history import History
from .._solve.problem import stored_states
from .._solve.ring import Index, Piece, Ring, Time, slack
from .._solve.rows import combine

# Break points that are meant to be a delay apart differ by less than this share of a step.
_INWARDS = 1e-6


class Past(eqx.Module):
    shape: Structure = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)
    overshoots: bool = eqx.field(static=True)  # whether a stage lies past the step's end
    history: History
    origin: Time
    lags: Float[Array, " delay"]
    in_history: Bool[Array, " delay"]
    ring: Ring
    first: Int[Array, " delay"]  # the earliest piece that each delay reads
    last: Index
    start: Time
    end: Time
    estimate: Piece  # of this step

    @property
    def inwards(self) -> Time:
        """At a break point the past has two slopes. A step looks this far into its own side."""
        h = lax.stop_gradient(self.end - self.start)
        return jnp.minimum(h / 4, _INWARDS * h + 64 * slack(self.end))

    @property
    def overlaps(self) -> Bool[Array, " delay"]:
        """Whether each delay reads the step itself."""
        return ~self.in_history & (self.lags < self.end - self.start - self.inwards)

    def __call__(self, t: Time, y: State) -> list[Array]:
        """The entries of `lagged` for a stage at (t, y)."""
        shape, stored = self.shape, stored_states(self.shape)
        now = jnp.asarray([y[state] for state in stored])
        rows = [self._at(delay, t, now) for delay in range(shape.delay_count)]
        pairs = zip(shape.lag_states, shape.lag_delays, strict=True)
        return [rows[delay][stored.index(state)] for state, delay in pairs]

    def _at(self, delay: int, t: Time, now: Float[Array, " stored"]) -> Float[Array, " stored"]:
        if self.overshoots:
            # A stage past the end continues the step's own side of a break point, by a cubic.
            beyond = jnp.where(t > self.end + self.inwards, t - self.end, 0)
            samples = jax.vmap(lambda t: self._read(delay, t))(t - beyond * np.arange(1, 5))
            values = combine(np.array([4, -6, 4, -1]), samples)
        else:
            values = self._read(delay, t)
        # y(t) + P(t - delay) - P(t) is exact for a delay of zero, and converges fast near it.
        return jnp.where(self.overlaps[delay], values + (now - self.estimate(t)), values)

    def _read(self, delay: int, t: Time) -> Float[Array, " stored"]:
        lag, inwards = self.lags[delay], self.inwards
        sought = jnp.clip(t, self.start + inwards, self.end - inwards) - lag
        values = self.ring.read(self.ring.find(sought, self.first[delay], self.last))(t - lag)
        values = jnp.where(sought > self.start, self.estimate(t - lag), values)
        return jnp.where(self.in_history[delay], self._history(lag, t - lag), values)

    def _history(self, lag: Time, then: Time) -> Float[Array, " stored"]:
        # Strictly before the start, where the history and its slope are sure to be defined.
        latest = self.origin - jnp.finfo(float).eps * (lag + jnp.abs(self.origin))
        values = self.history(then - lax.stop_gradient(jnp.maximum(then - latest, 0)))
        return jnp.asarray([values[self.states[i]] for i in stored_states(self.shape)], float)
