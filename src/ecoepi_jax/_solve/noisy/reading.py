"""The past of one noisy path: its history, then straight lines between the ends of its steps."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model import Model
from ..._model.distributed import Gamma, Integrand, Kernel, Rule, fine_nodes, integrating
from ..._support.errors import InputError
from ..history import History, Points
from ..rows import get_row
from .faults import Alarm, Cause

_WINDOW_PANELS, _GAMMA_PANELS = 8, 16  # of eight nodes each; a rough past repays no more


class Ring(NamedTuple):
    """One state in its latest steps. Step n is in slot n modulo the size, a power of two."""

    starts: Float[Array, "slot *lane"]
    ends: Float[Array, "slot *lane"] | None  # before events; without any, the next step's start


class Moment(NamedTuple):
    """A time within step `n`, and the states at the step's start and at that time."""

    n: Array
    offset: Array  # since the step's start
    start: list[Array]
    y: list[Array]


class Reader:
    """Gives `past` functions for one path, and notes how near and how far they read."""

    def __init__(
        self, model: Model, t0: Array, dt: Array, history: History, rings: dict[int, Ring]
    ) -> None:
        self._model, self._t0, self._dt, self._history, self._rings = model, t0, dt, history, rings
        self._reads: dict[int, list[tuple[Array, Array]]] = {}  # each delay, and the place read

    def past(self, now: Moment) -> Callable[[str, Any], Array]:
        def read(state: str, delay: Any) -> Array:
            if jnp.ndim(delay):
                raise InputError(f"{self._model.name}: past takes one delay at a time.")
            i, dt, delay = self._model.states.index(state), self._dt, jnp.asarray(delay, float)
            # In steps, and counted from this one, so that a long run loses no digits.
            place = (now.offset - delay) / dt
            self._reads.setdefault(i, []).append((delay, now.n + place))
            whole = jnp.floor(place)
            step = jnp.maximum(now.n + whole, -1).astype(jnp.int32)
            starts, ends = self._rings[i]
            left = get_row(starts, step & len(starts) - 1)
            right = get_row(
                starts if ends is None else ends, step + (ends is None) & len(starts) - 1
            )
            kept = left + (place - whole) * (right - left)
            current = now.y[i] + delay / now.offset * (now.start[i] - now.y[i])
            before = self._history(self._t0 + jnp.minimum(now.n + place, 0) * dt)[state]
            return jnp.where(step < 0, before, jnp.where(place >= 0, current, kept))

        return read

    def integrating(self) -> contextlib.AbstractContextManager[Rule]:
        return integrating(self._rule)

    def longest_delay(self) -> Array:
        delays = [delay for reads in self._reads.values() for delay, _ in reads]
        return jnp.asarray(delays, float).max(initial=0)

    def alarms(self, n: Array) -> list[Alarm]:
        found: list[Alarm] = []
        for i, reads in self._reads.items():
            oldest = n + 2 - len(self._rings[i].starts)
            for delay, place in reads:
                found.append((Cause.FUTURE, i, delay < -1e-6 * self._dt))
                found.append((Cause.RING, i, (place >= 0) & (place < oldest)))
        return found

    def outside(self, points: Points) -> list[Alarm]:
        first, last = ((points.times[k] - self._t0) / self._dt for k in (0, -1))
        slack = 1e-9 * (last - first) + 1e-6
        return [
            (Cause.HISTORY, i, (place < first - slack) | (last + slack < 0))
            for i, reads in self._reads.items()
            for _, place in reads
        ]

    def _rule(self, integrand: Integrand, kernel: Kernel) -> Array:
        """`fine_rule`, but what is read at its nodes is carried out of the `vmap` over them."""
        outer = self._reads

        def at(s: Array) -> tuple[Array, Any]:
            self._reads = {}
            return integrand(s), self._reads

        is_gamma = isinstance(kernel, Gamma)
        panels = _GAMMA_PANELS if is_gamma else max(_WINDOW_PANELS, kernel[-1] // 3)
        nodes, weights = fine_nodes(kernel, panels)
        values, inner = jax.vmap(at)(nodes)
        self._reads = outer
        for i, reads in inner.items():
            for delays, places in jax.lax.stop_gradient(reads):
                oldest_kept = jnp.where(places >= 0, places, jnp.inf).min()
                extremes = [(delays.min(), oldest_kept), (delays.max(), places.min())]
                outer.setdefault(i, []).extend(extremes)
        return (weights * values).sum()
