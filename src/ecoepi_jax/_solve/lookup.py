"""Reading the past where only the equations can say where: varying and distributed delays."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._model.distributed import Gamma, Integrand, Kernel
from .._model.structure import Call, Structure, record_calls
from .past import View, before_start
from .problem import LANE, Problem, Rows, Values, stored_states
from .quadrature import ends_of, mean_over
from .ring import Index, Piece, Time, of_piece
from .rows import by_bits, get_row, overwritten

_SHARE_OF_RTOL = 0.1  # that a distributed delay's error may take
_VECTOR = 8  # numbers that a processor compares at once


class Looked(NamedTuple):
    lagged: Rows  # with the value of each distributed delay at the end
    lags: Float[Array, "reader *lane"]  # the `outer_delays`, then both ends of each distributed one


def outer_delays(shape: Structure) -> list[int]:
    """The delays that are read outside distributed ones."""
    return sorted({shape.lag_delays[k] for k in shape.outer_calls})


def passes_marks(problem: Problem) -> bool:
    """Whether steps end where a delay reaches a break point. A lane has too many of those."""
    return problem.y0[0].size == 1 and bool(problem.shape.outer_calls)


def look_back(problem: Problem, view: View, t: Time, y: Values) -> Looked:
    """What the equations read at (t, y). Inside the step in hand it is its latest estimate."""
    assert problem.live is not None
    constant = y if callable(problem.history) else problem.history

    def of(run: Any, y: Array, constant: Array, ring: Array, *place: Index) -> tuple[Rows, Rows]:
        return _Member(problem, view, run, t, constant, ring, place).evaluate(y)

    members = [jnp.arange(size, dtype=jnp.int32) for size in y.shape[1:]]
    lagged, lags = problem.live.each(of, y, constant, view.ring.coefficients, *members)
    return Looked([x.astype(y.dtype) for x in lagged], jnp.stack(lags))


def _bounds(problem: Problem, times: Float[Array, " lane"]) -> tuple[Time, Time]:
    """The earliest and the latest of the `times` that are not before the start."""
    early, late = (jnp.where(times >= 0, jnp.abs(times), otherwise) for otherwise in (np.inf, 0.0))
    # A reduction goes through a lane one by one. Comparing its halves takes several at a time.
    while len(early) > _VECTOR and not len(early) % 2:
        (a, b), (c, d) = jnp.split(early, 2), jnp.split(late, 2)
        early, late = jnp.where(a < b, a, b), jnp.where(c > d, c, d)
    early, late = problem.once((early, late))
    return by_bits(jnp.min, early), by_bits(jnp.max, late)


class _Member:
    """One member's view of the past at the time `t`."""

    def __init__(
        self,
        problem: Problem,
        view: View,
        run: Any,
        t: Time,
        constant: Array,
        ring: Array,
        place: Any,
    ) -> None:
        self.problem, self.view, self.model, self.t = problem, view, run.model, t
        self.constant, self.place = constant, place
        self.own_ring = view.ring._replace(coefficients=ring)
        self.history = run.beginning()[2] if callable(problem.history) else None
        self.edges: Rows = []
        self.values: Rows = []
        self.inner_read: Callable[[Call], Any] = lambda call: None

    def evaluate(self, y: Array) -> tuple[Rows, Rows]:
        shape, readers = self.problem.shape, outer_delays(self.problem.shape)
        entries, lagged, lags = iter(shape.outer_calls), {}, {}

        def read(call: Call) -> Any:
            if call.kernel >= 0:
                return self.inner_read(call)
            if (entry := next(entries)) not in lagged:
                reader = readers.index(shape.lag_delays[entry])
                lags[reader] = lag = jnp.asarray(call.delay, float)
                lagged[entry] = self._outer(call.state, lag, reader)
            return lagged[entry]

        record_calls(self.model, self.problem.origin + self.t, y, read, self._distributed)
        rows = [lagged.get(entry, y[state]) for entry, state in enumerate(shape.lag_states)]
        return rows + self.values, [lags[reader] for reader in sorted(lags)] + self.edges

    def _outer(self, state: int, lag: Time, reader: int) -> Array:
        view, then = self.view, self.t - lag
        if passes_marks(self.problem):
            last = view.last[reader]
            piece = view.ring.search(then, jnp.minimum(view.first[reader], last), last)
            return self._or_history(self._in_piece(state, piece, then), state, lag, last < 0, True)
        return self._or_history(self._side_by_side(state, then), state, lag, then < 0, False)

    def _inner(self, call: Call) -> Array:
        view, lag = self.view, jnp.asarray(call.delay, float)
        then = self.t - lag
        value = self._in_piece(call.state, view.ring.search(then, view.oldest, view.newest), then)
        return self._or_history(value, call.state, lag, then < 0, False)

    def _in_piece(self, state: int, piece: Index, then: Time) -> Array:
        ring = self.view.ring
        slot, row = piece & (ring.size - 1), stored_states(self.problem.shape).index(state)
        corner = slot, *jnp.array([0, row], slot.dtype), *self.place
        sizes = 1, ring.coefficients.shape[1], *[1] * (len(corner) - 2)
        powers = lax.dynamic_slice(ring.coefficients, corner, sizes, allow_negative_indices=False)
        start, inverse_width = get_row(ring.times, slot)
        return Piece(start, inverse_width, powers.ravel())(then)

    def _side_by_side(self, state: int, then: Time) -> Array:
        """The members read neighbouring pieces. Trying each for all is quicker than picking."""
        view, ring = self.view, self.own_ring
        row = stored_states(self.problem.shape).index(state)
        early, late = _bounds(self.problem, lax.all_gather(lax.stop_gradient(then), LANE))

        def read(carry: tuple[Index, Array]) -> tuple[Index, Array]:
            piece = ring.read(carry[0])
            value = piece._replace(coefficients=piece.coefficients[:, row])(then)
            return carry[0] + 1, overwritten(then >= piece.start, value, carry[1])

        def is_read(carry: tuple[Index, Array]) -> Array:
            return (carry[0] <= view.newest) & (view.ring.read(carry[0]).start <= late)

        first = view.ring.search(jnp.minimum(early, late), view.oldest, view.newest)
        return lax.while_loop(
            is_read, read, (first, jnp.zeros_like(then, ring.coefficients.dtype))
        )[1]

    def _or_history(
        self, value: Array, state: int, lag: Time, before: Array, continued: bool
    ) -> Array:
        then = self.t - lag
        if (history := self.history) is None:
            return jnp.where(before, self.constant[state], value)

        def of_history(t: Time) -> Array:
            return jnp.asarray(history(self.problem.origin + t)[self.model.states[state]], float)

        def earlier() -> Array:
            found = before_start(of_history, then, jnp.abs(lag), self.problem.origin, continued)
            return found.astype(value.dtype)

        return lax.cond(before, earlier, lambda: value)

    def _distributed(self, integrand: Integrand, kernel: Kernel) -> Array:
        ends = ends_of(kernel)
        lags = [self._lags_in(integrand, s) for s in ends]
        self.edges += [jnp.minimum(*lags).min(), jnp.maximum(*lags).max()]
        backwards = lags[1].sum() < lags[0].sum()  # it is taken from the present into the past
        near, far, shortest, longest = (
            jnp.where(backwards, pair[1 - i], pair[i]) for pair in (ends, lags) for i in (0, 1)
        )

        def at(share: Array, factor: Any) -> Array:
            self.inner_read = lambda call: factor * self._inner(call)
            return jnp.asarray(integrand(near + share * (far - near)), float)

        problem = self.problem
        tolerance = _SHARE_OF_RTOL * problem.limits.rtol + 20 * jnp.finfo(problem.y0.dtype).eps
        next_break = functools.partial(self._next_break, shortest, longest - shortest)
        mean = mean_over(kernel, at, next_break, tolerance, problem.reversible)
        self.values.append(mean if isinstance(kernel, Gamma) else (ends[1] - ends[0]) * mean)
        return self.values[-1]

    def _lags_in(self, integrand: Integrand, s: Any) -> Float[Array, " read"]:
        lags = {}

        def read(call: Call) -> Array:
            lags[id(call.delay)] = call.delay
            return self._inner(call)

        self.inner_read = read
        integrand(s)
        return jnp.asarray([*lags.values()] or [0.0], float)

    def _next_break(self, shortest: Array, stretch: Array, share: Array) -> Array:
        """Each reading's delay is taken to be `shortest` + share * `stretch`."""
        view, found = self.view, jnp.array(2.0)
        assert view.breaks is not None
        for first, length in zip(shortest, stretch, strict=True):
            lag = first + share * length
            then = self.t - lag - self.problem.slack(self.t + jnp.abs(lag))
            newer = view.ring.search(then, view.oldest, view.newest)
            piece = of_piece(view.breaks, newer)
            comes = (then > 0) & (piece >= view.oldest) & (length > 0)
            start = of_piece(view.ring.times, piece)[0]
            reached = (self.t - start - first) / jnp.where(comes, length, np.inf)
            found = jnp.where(comes & (reached > 0), jnp.minimum(found, reached), found)
        return found
