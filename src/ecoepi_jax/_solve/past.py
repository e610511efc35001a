"""What a stage reads of the past: the ring, the history, or the step's own estimate."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .problem import Problem, Scales, stored_states
from .ring import Index, Piece, Ring, Time, of_piece
from .rows import combine, take_rows
from .wide import Wide, factor


class View(NamedTuple):
    """Where each delay reads during one step."""

    ring: Ring
    first: Int[Array, " delay"]  # the earliest piece
    last: Int[Array, " delay"]  # the latest; negative if only the history is read
    in_history: Bool[Array, " delay"]  # some member still reads it
    newest: Index
    overlaps: Bool[Array, " delay"]  # the delay is shorter than the step
    scales: Scales | None  # only in a careful run
    ring_scales: Float[Array, "slot 2 stored *lane"] | None
    oldest: Any = None  # these two only where the delays are found live; see `Reach`
    breaks: Int[Array, " slot"] | None = None


def read_past(problem: Problem, view: View, start: Time, h: Time, share: Any) -> list[Wide]:
    """Each entry of `lagged` at a `share` of the step.

    A delay shorter than the step reads y(t) + P(t - delay) - P(t), where P is the latest estimate
    of the step. That is exact for a delay of zero, and converges fast for a short one. The caller
    adds y(t), which an implicit stage has yet to find.
    """
    shape, stored = problem.shape, stored_states(problem.shape)
    entries = [
        (stored.index(s), d) for s, d in zip(shape.lag_states, shape.lag_delays, strict=True)
    ]
    # At a break point the slope of the past has two values; the step's own side is the one.
    inwards = (1 - 2 * share) * jnp.minimum(h / 4, 32 * jnp.finfo(h.dtype).eps * (start + h))
    lagged = {}
    for delay in range(shape.delay_count):
        rows = sorted(row for row, its_delay in entries if its_delay == delay)
        reader = _Reader(problem, view, delay, slice(rows[0], rows[-1] + 1))
        values = reader.at(start, share * h, inwards)
        if problem.tangent_axis or len(entries) > 1:  # else it is cheaper to fuse the read
            values = problem.once(values)
        lagged |= {(row, delay): _row(values, row - rows[0]) for row in rows}
    return [lagged[entry] for entry in entries]


def _row(values: Wide, row: int) -> Wide:
    return jax.tree.map(lambda part: part[row], values)


class _Reader:
    """Reads some `rows` of the stored states at one delay."""

    def __init__(self, problem: Problem, view: View, delay: int, rows: slice) -> None:
        self.problem, self.view, self.delay, self.rows = problem, view, delay, rows
        self.states, self.lag = stored_states(problem.shape)[rows], problem.lags[delay]

    def at(self, start: Time, elapsed: Time, inwards: Time) -> Wide:
        view, delay, t = self.view, self.delay, start + elapsed

        def with_history(values: Wide) -> Wide:
            before = view.last[delay] < 0
            if self.problem.mixed:
                before |= t - self.lag + inwards < 0
            history = self._history(t - self.lag)
            scale = None if values.scale is None else jnp.zeros_like(values.scale)
            return _where(before, Wide(history, scale), values)

        def less_estimate(values: Wide) -> Wide:
            return self._less_estimate(values, t, elapsed)

        values = self._from_ring(t, inwards)
        if self.problem.y0.ndim == 1 and not callable(self.problem.history):
            # A branch for a few numbers costs more than computing them.
            if view.scales is None:
                return with_history(_where(view.overlaps[delay], less_estimate(values), values))
            return with_history(lax.cond(view.overlaps[delay], less_estimate, lambda x: x, values))

        def unusual(values: Wide) -> Wide:
            values = _where(view.in_history[delay], with_history(values), values)
            return _where(view.overlaps[delay], less_estimate(values), values)

        return lax.cond(view.in_history[delay] | view.overlaps[delay], unusual, lambda x: x, values)

    def _from_ring(self, t: Time, inwards: Time) -> Wide:
        """Members whose delays differ read neighbouring pieces, each of which is tried for all."""
        problem, ring, delay, then = self.problem, self.view.ring, self.delay, t - self.lag
        last = self.view.last[delay]
        number = ring.find(t - problem.longest[delay] + inwards, self.view.first[delay], last)
        values = self._piece(number, then)
        if not problem.mixed:
            return values

        def is_read(carry: tuple[Index, Wide]) -> Array:
            latest = t - problem.delays[delay] + inwards
            return (carry[0] <= last) & (ring.read(carry[0]).start <= latest)

        def read(carry: tuple[Index, Wide]) -> tuple[Index, Wide]:
            reached = self.lag <= t + inwards - ring.read(carry[0]).start
            return carry[0] + 1, _where(reached, self._piece(carry[0], then), carry[1])

        return lax.while_loop(is_read, read, (number + 1, values))[1]

    def _piece(self, number: Index, t: Array) -> Wide:
        ring, scales = self.view.ring, self.view.ring_scales
        start, inverse_width, coefficients = ring.read(number)
        value = Piece(start, inverse_width, coefficients[:, self.rows])(t)
        if scales is None:
            return Wide(value)
        scale, trend = of_piece(scales, number)[:, self.rows]
        return Wide(value, scale + trend * (t - start))

    def _less_estimate(self, values: Wide, t: Time, elapsed: Time) -> Wide:
        """P(t - delay) - P(t). A careful run takes both to the scale of the present mantissa."""
        estimate, scales = self._piece(self.view.newest, t), self.view.scales
        if scales is None:
            return Wide(values.mantissa - estimate.mantissa)
        scale, trend = (take_rows(part, self.states) for part in scales[:2])
        now = scale + trend * elapsed
        then = now - trend * self.lag
        mantissa = values.mantissa * factor(values.scale - then)
        mantissa -= estimate.mantissa * factor(estimate.scale - now)
        return Wide(mantissa.astype(values.mantissa.dtype), then)

    def _history(self, then: Array) -> Float[Array, "row *lane"]:
        problem, history = self.problem, self.problem.history
        if not callable(history):
            return take_rows(history, self.states)
        overshoots = problem.method.c.max() > 1
        return take_rows(
            before_start(history, then, self.lag, problem.origin, overshoots), self.states
        )


def before_start(
    history: Callable[[Time], Array], then: Array, lag: Array, origin: Time, continued: bool
) -> Array:
    """The history at `then`. Past the start it is constant, or else `continued` by a cubic."""
    # Strictly before the start, where the history and its slope are sure to be defined.
    latest = -jnp.finfo(then.dtype).eps * (lag + jnp.abs(origin))
    beyond = lax.stop_gradient(jnp.maximum(then - latest, 0))
    if not continued:
        return history(then - beyond)
    samples = jax.vmap(lambda back: history(then - beyond * back))(jnp.arange(1, 5))
    return combine(np.array([4, -6, 4, -1]), samples)


def _where(condition: Array, chosen: Wide, otherwise: Wide) -> Wide:
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, otherwise)
