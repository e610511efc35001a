"""Which states a model's equations read in the past, and at which delays."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.errors import InputError, briefly, unknown_name
from .base import Model, Scalar, State, evaluate_rates, is_traced
from .events import changes, events

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Structure:
    """What a model's equations read. It does not depend on the parameters' values."""

    lag_states: tuple[int, ...]  # for each entry of `lagged`, the index of its state
    lag_delays: tuple[int, ...]  # ... and of its delay
    delay_count: int
    calls: tuple[int, ...]  # for each call of `past`, in order, its entry of `lagged`
    autonomous: bool  # it neither reads t nor has events
    delay_parameters: tuple[str, ...]  # the parameters that the delays depend on
    rate_parameters: tuple[str, ...]  # ... and those that the rates depend on, delays apart
    reads_time: bool = False  # the rates do
    event_parameters: tuple[str, ...] = ()  # those that the events' times depend on
    event_calls: tuple[tuple[int, ...], ...] = ()  # `calls` for each event's condition, and its set


class _Shaped(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


_SCALAR = _Shaped((), np.dtype(float))


def once_for_equations(read: Callable[[Model], T]) -> Callable[[Model], T]:
    """`read`, remembered for all models that differ only in their numbers. It is given zeros."""

    @functools.lru_cache(maxsize=256)
    def remembered(tree: Any, leaves: tuple[Any, ...]) -> T:
        zeros = [np.zeros(*leaf) if isinstance(leaf, _Shaped) else leaf for leaf in leaves]
        return read(jax.tree.unflatten(tree, zeros))

    @functools.wraps(read)
    def of(model: Model) -> T:
        if not isinstance(model, Model):
            raise InputError(
                f"Expected a model, not {briefly(model)}. "
                "Get one from load_model or ecoepi_jax.models."
            )
        leaves, tree = jax.tree.flatten(model)
        return remembered(tree, tuple(map(_abstract, leaves)))

    return of


def _abstract(leaf: Any) -> Any:
    if type(leaf) is np.float64:  # nearly every leaf, and every call comes through here
        return _SCALAR
    return _Shaped(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf


@once_for_equations
def structure(model: Model) -> Structure:
    """The structure of `model`, found by tracing its equations once."""
    arrays, rest = eqx.partition(model, eqx.is_array)
    names = list(model._parameter_values())
    pairs: dict[tuple[int, int], int] = {}
    calls, counts = [], []

    def equations(t: Scalar, y: State, values: list[Scalar], arrays: Model) -> tuple[Any, list]:
        traced = eqx.combine(arrays, rest).replace(**dict(zip(names, values, strict=True)))
        results, reads, made = record_calls(traced, t, y)
        times = [x for e in events(traced) for x in (*e.listed, e.every, e.start, e.until)]
        counts.extend(made)
        distinct: dict[Any, int] = {}
        for state, delay in reads:
            same = ("traced", id(delay)) if isinstance(delay, jax.Array) else float(delay)
            pair = state, distinct.setdefault(same, len(distinct))
            calls.append(pairs.setdefault(pair, len(pairs)))
        parts: Any = results[:1], list(filter(is_traced, times)), results[1:]
        return [jnp.hstack([0.0, *part]) for part in parts], [delay for _, delay in reads]

    example = 0.0, np.ones(len(model.states)), [0.0] * len(names), arrays
    in_rates, in_times, in_events, *in_each_delay = _dependencies(equations, example)
    in_delays = set().union(*in_each_delay)
    if in_delays & {0, 1}:
        raise InputError(
            f"{model.name} has a delay that depends on time or on the state, which is not "
            'supported. past takes the delay itself: write past("I", self.tau) for I(t - tau).'
        )
    return Structure(
        lag_states=tuple(state for state, _ in pairs),
        lag_delays=tuple(delay for _, delay in pairs),
        delay_count=len({delay for _, delay in pairs}),
        calls=tuple(calls[: counts[0]]),
        event_calls=tuple(tuple(calls[a:b]) for a, b in itertools.pairwise(counts)),
        autonomous=0 not in in_rates and len(counts) == 1,
        delay_parameters=tuple(name for i, name in enumerate(names, 2) if i in in_delays),
        rate_parameters=tuple(
            name for i, name in enumerate(names, 2) if i in in_rates | in_times | in_events
        ),
        reads_time=0 in in_rates,
        event_parameters=tuple(name for i, name in enumerate(names, 2) if i in in_times),
    )


def _dependencies(function: Callable[..., Any], example: tuple[Any, ...]) -> list[set[int]]:
    """For each output of `function`, the positions of the flattened inputs that reach it."""
    jaxpr = jax.make_jaxpr(function)(*example).jaxpr
    sources = {id(variable): {i} for i, variable in enumerate(jaxpr.invars)}
    for equation in jaxpr.eqns:
        reached = set().union(*(sources.get(id(variable), ()) for variable in equation.invars))
        sources.update({id(variable): reached for variable in equation.outvars})
    return [sources.get(id(variable), set()) for variable in jaxpr.outvars]


def record_calls(
    model: Model, t: Scalar, y: State
) -> tuple[list[Any], list[tuple[int, Any]], list[int]]:
    """Evaluate the rates, and then each event's condition and set, for a constant past.

    Gives their results, the state and the delay of each call of `past`, and how many calls had
    been made after each of those parts.
    """
    reads = []

    def past(state: str, delay: Scalar) -> Float[Array, ""]:
        if state not in model.states:
            raise InputError(f"{model.name}, past(): {unknown_name('state', state, model.states)}")
        if np.ndim(delay):
            raise InputError(f"{model.name}: past({state!r}, delay) takes one delay at a time.")
        reads.append((model.states.index(state), delay))
        return y[reads[-1][0]]

    results, counts = [evaluate_rates(model, t, y, past)], [len(reads)]
    for event in events(model):
        results += [event.when(t, y, past)] if event.when else []
        counts.append(len(reads))
        results += changes(model, event, t, y, past).values()
        counts.append(len(reads))
    return results, reads, counts
