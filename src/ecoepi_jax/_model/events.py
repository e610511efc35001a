"""Events: jumps of the state at given times, at intervals, or when a condition turns true."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._support.errors import InputError, briefly
from .base import Model, Past, Scalar, State, by_state

MOST_EVENTS = 100  # each is compiled; the times of one are data, and may be any number


@dataclasses.dataclass(frozen=True, kw_only=True)
class Event:
    """A jump of the state. A model lists its events in a method `events(self)`.

    Give one of `at`, `every` and `when`. An output at an event's time holds the state after it,
    and events at one time fire in the order of the list.

    Args:
        set: `set(t, y, past)` gives the new values by state, from the state before the event.
        at: The times, in any order.
        every: The interval. The first time is `start`, by default one interval after t = 0.
        start: With `every`, the first time.
        until: With `every`, the time after which it stops.
        when: `when(t, y, past)` gives a comparison. The event fires as it turns true.
        name: What messages call the event.

    Example:
        >>> class Culled(ee.Model):
        ...     p: float = 0.5
        ...     states = ("N",)
        ...     initial = (1.0,)
        ...
        ...     def rates(self, t, y, past):
        ...         return [0.0]
        ...
        ...     def events(self):
        ...         return [ee.Event(every=1, set=lambda t, y, past: {"N": (1 - self.p) * y[0]})]
        >>> Culled().events()[0].every
        1
    """

    set: Callable[[Scalar, State, Past], Mapping[str, Scalar]]
    at: ArrayLike | Sequence[Scalar] | None = None
    every: Any = None
    start: Any = None
    until: Any = None
    when: Callable[[Scalar, State, Past], Any] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if sum(trigger is not None for trigger in (self.at, self.every, self.when)) != 1:
            raise InputError("An event needs exactly one of at, every and when.")
        if self.every is None and not (self.start is None and self.until is None):
            raise InputError("An event's start and until go with every. Remove them.")
        for name in ("set", *(["when"] if self.when is not None else [])):
            if not callable(getattr(self, name)):
                raise InputError(f"An event's {name} is a function: {name}=lambda t, y, past: ...")
        if any(x is not None and np.ndim(x) for x in (self.every, self.start, self.until)):
            raise InputError("An event's every, start and until are single numbers.")

    @property
    def first(self) -> Any:
        """The first time of an event that has `every`."""
        return self.every if self.start is None else self.start

    @property
    def listed(self) -> list[Any]:
        """The entries of `at`, each a number or an array."""
        if self.at is None:
            return []
        return list(self.at) if isinstance(self.at, list | tuple | range) else [self.at]


def events(model: Model) -> tuple[Event, ...]:
    """The events of `model`. A field or a parameter that happens to be called events is none."""
    method = getattr(type(model), "_events", None) or getattr(type(model), "events", None)
    if not inspect.isfunction(method):
        if isinstance(method, list | tuple) and any(isinstance(x, Event) for x in method):
            raise InputError(f"{model.name}.events must be a method: def events(self).")
        return ()
    if method.__code__.co_argcount != 1:
        return ()
    found = method(model)
    found = [found] if isinstance(found, Event) else found
    if not isinstance(found, list | tuple) or not all(isinstance(x, Event) for x in found):
        raise InputError(f"{model.name}.events gave {briefly(found)}. Return a list of Event.")
    if len(found) > MOST_EVENTS:
        raise InputError(
            f"{model.name} has more than {MOST_EVENTS} events. Give one event many times, "
            "and take sizes that differ from a held input."
        )
    return tuple(found)


def event_name(model: Model, number: int) -> str:
    name = events(model)[number].name
    return f"the event {name!r}" if name else f"event {number + 1}"


def changes(model: Model, event: Event, t: Scalar, y: State, past: Past) -> dict[str, Any]:
    """The new values that `event` gives, in the order of the states."""
    given = by_state(model, event.set(t, y, past), f"{model.name}, an event's set")
    if any(map(np.ndim, given.values())):
        raise InputError(f"{model.name}: an event must set each state to one number.")
    return {state: given[state] for state in model.states if state in given}


def stated_period(model: Model) -> Any:
    """The period that `model` states for its forcing, or None."""
    for name in ("_forcing_period", "forcing_period"):
        if hasattr(type(model), name):
            value = getattr(model, name)
            return value() if callable(value) else value
    return None
