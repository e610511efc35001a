"""When each event fires, as a function of how often it has. Times here are the user's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model import Model
from .._model.base import is_traced
from .._model.events import events
from .._model.tables import FOR_EVER
from .ring import Time, slack

Count = Float[Array, "*lane"]
_MOST_RANKED = 63  # times that are sorted by comparing all pairs, which a CPU kernel can do


class Listed(NamedTuple):
    event: int
    times: Float[Array, "time *#lane"]  # sorted; the last is never reached
    valid: Bool[Array, "*#lane"]

    def count_before(self, time: Time) -> Count:
        if self.times.ndim == 1:
            return jnp.searchsorted(self.times, time).astype(float)
        return jax.vmap(jnp.searchsorted, (1, None))(self.times, time).astype(float)

    def time(self, count: Count) -> Array:
        place = count.astype(jnp.int32)
        if self.times.ndim == 1:
            return self.times.at[place].get(mode="clip")
        return jnp.take_along_axis(self.times, place[None], 0, mode="clip")[0]


class Regular(NamedTuple):
    event: int
    first: Float[Array, "*lane"]
    every: Float[Array, "*lane"]
    until: Float[Array, "*lane"]

    @property
    def valid(self) -> Bool[Array, "*lane"]:
        return (self.every > 0) & jnp.isfinite(self.first + self.every) & ~jnp.isnan(self.until)

    def count_before(self, time: Time) -> Count:
        return jnp.maximum(jnp.ceil((time - self.first) / self.every), 0)

    def time(self, count: Count) -> Array:
        time = self.first + count * self.every
        return jnp.where(time <= self.until + slack(time), time, FOR_EVER)


class Condition(NamedTuple):
    """The clock of an event that has a condition never rings."""

    event: int
    valid: bool = True

    def count_before(self, time: Time) -> float:
        return 0.0

    def time(self, count: Count) -> float:
        return FOR_EVER


Clock = Listed | Regular | Condition


def clocks(model: Model, each: Callable[..., list[Any]]) -> list[Clock]:
    """In the order of the events. Plain times and computed ones are on separate clocks."""
    found: list[Clock] = []
    for number, event in enumerate(events(model)):

        def regular(run: Any, number: int = number) -> list[Array]:
            own = events(run.model)[number]
            until = FOR_EVER if own.until is None else own.until
            return [jnp.asarray(x, float) for x in (own.first, own.every, until)]

        def computed(run: Any, number: int = number) -> list[Array]:
            listed = [x for x in events(run.model)[number].listed if is_traced(x)]
            times = jnp.concatenate([jnp.ravel(x).astype(float) for x in listed])
            return [jnp.append(_sorted(times), FOR_EVER), jnp.isfinite(times).all()]

        if event.when is not None:
            found.append(Condition(number))
        elif event.every is not None:
            found.append(Regular(number, *each(regular)))
        if plain := [np.ravel(x) for x in event.listed if not is_traced(x)]:
            times = np.append(np.sort(np.concatenate(plain)), FOR_EVER)
            found.append(Listed(number, jnp.asarray(times), jnp.asarray(np.isfinite(times).all())))
        if any(map(is_traced, event.listed)):
            times, valid = each(computed)
            found.append(Listed(number, times.T, valid))
    return found


def _sorted(times: Float[Array, " time"]) -> Float[Array, " time"]:
    if len(times) > _MOST_RANKED:
        return jnp.sort(times)
    places = np.arange(len(times))
    earlier = (times < times[:, None]) | ((times == times[:, None]) & (places < places[:, None]))
    return jnp.where(earlier.sum(axis=1) == places[:, None], times, 0).sum(axis=1)
