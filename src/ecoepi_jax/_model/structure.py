"""Which states a model's equations read in the past, and at which delays."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.batches import concretely
from .._support.errors import InputError, briefly, unknown_name
from .base import Model, Scalar, State, evaluate_rates, is_traced
from .distributed import Gamma, Integrand, Kernel, Rule, at_nodes, integrating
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
    reads_time: bool = False  # the rates or their delays do
    event_parameters: tuple[str, ...] = ()  # those that the events' times depend on
    event_calls: tuple[tuple[int, ...], ...] = ()  # `calls` for each event's condition, and its set
    varying: tuple[bool, ...] = ()  # for each delay, whether it depends on the time or the state
    state_in_delays: bool = False
    kernels: tuple[Literal["window", "gamma"], ...] = ()  # of the distributed delays, in order
    gammas: tuple[int, ...] = ()  # for each delay, the gamma kernel that spreads it, or -1
    outer_calls: tuple[int, ...] = ()  # the calls, events' too, that are in no distributed delay

    @property
    def has_gamma(self) -> bool:
        return "gamma" in self.kernels

    @property
    def is_live(self) -> bool:
        """Whether a run must evaluate the equations to learn where they read the past."""
        return bool(self.kernels) or any(self.varying)

    @property
    def entry_count(self) -> int:
        """The length of a run's `lagged`, which ends with the value of each distributed delay."""
        return len(self.lag_states) + len(self.kernels)


class Call(NamedTuple):
    """One call of `past`."""

    state: int
    delay: Any
    kernel: int  # the distributed delay that it is in, or -1


class Recorded(NamedTuple):
    results: list[Any]  # the rates, and then each event's condition and set
    calls: list[Call]
    counts: list[int]  # how many calls had been made after each of those parts
    kernels: list[Kernel]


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


_TIME, _STATE, _SPREAD, _PARAMETERS = range(4)  # places among the inputs of the trace


@once_for_equations
def structure(model: Model) -> Structure:
    """The structure of `model`, found by tracing its equations once."""
    arrays, rest = eqx.partition(model, eqx.is_array)
    names = list(model._parameter_values())
    records: list[Recorded] = []

    def equations(t: Scalar, y: State, later: Scalar, values: list[Scalar], arrays: Model) -> Any:
        traced = eqx.combine(arrays, rest).replace(**dict(zip(names, values, strict=True)))
        records.append(found := record_calls(traced, t, y, rule=_with_gammas_later(later)))
        times = [x for e in events(traced) for x in (*e.listed, e.every, e.start, e.until)]
        parts: Any = found.results[:1], list(filter(is_traced, times)), found.results[1:]
        return [jnp.hstack([0.0, *part]) for part in parts], [call.delay for call in found.calls]

    example = 0.0, np.ones(len(model.states)), 0.0, [0.0] * len(names), arrays
    in_rates, in_times, in_events, *in_each_call = dependencies(equations, example)
    (_, made, counts, kernels), in_delays = records[0], set().union(*in_each_call)
    distinct: dict[Any, tuple[int, set[int], int]] = {}
    pairs: dict[tuple[int, int], int] = {}
    calls = []
    for (state, delay, kernel), sources in zip(made, in_each_call, strict=True):
        same = ("traced", id(delay)) if isinstance(delay, jax.Array) else float(delay)
        known = len(distinct), sources, kernel if _SPREAD in sources else -1
        calls.append(pairs.setdefault((state, distinct.setdefault(same, known)[0]), len(pairs)))
    if _SPREAD in in_rates | in_delays:
        _check_gammas(model, in_rates, [_SPREAD in sources for sources in in_each_call])
    timed = [
        x & {_TIME, _STATE} == {_TIME} and c.kernel < 0
        for x, c in zip(in_each_call, made, strict=True)
    ]
    if any(timed):
        _check_moves_on(model, timed)
    reads_time = _TIME in in_rates | in_delays

    def parameters(sources: set[int]) -> tuple[str, ...]:
        return tuple(name for i, name in enumerate(names, _PARAMETERS) if i in sources)

    return Structure(
        lag_states=tuple(state for state, _ in pairs),
        lag_delays=tuple(delay for _, delay in pairs),
        delay_count=len(distinct),
        calls=tuple(calls[: counts[0]]),
        event_calls=tuple(tuple(calls[a:b]) for a, b in itertools.pairwise(counts)),
        autonomous=not reads_time and len(counts) == 1,
        delay_parameters=parameters(in_delays),
        rate_parameters=parameters(in_rates | in_times | in_events),
        reads_time=reads_time,
        event_parameters=parameters(in_times),
        varying=tuple(bool(sources & {_TIME, _STATE}) for _, sources, _ in distinct.values()),
        state_in_delays=_STATE in in_delays,
        kernels=tuple("gamma" if isinstance(x, Gamma) else "window" for x in kernels),
        gammas=tuple(kernel for _, _, kernel in distinct.values()),
        outer_calls=tuple(k for k, call in zip(calls, made, strict=True) if call.kernel < 0),
    )


def _with_gammas_later(later: Scalar) -> Rule:
    """Whatever then depends on `later` is spread by a gamma kernel."""

    def rule(integrand: Integrand, kernel: Kernel) -> Any:
        is_gamma = isinstance(kernel, Gamma)
        return at_nodes((lambda s: integrand(s + later)) if is_gamma else integrand, kernel)

    return rule


def _delays_at(model: Model, t: float, later: float) -> Float[np.ndarray, " call"]:
    """The delay of each call, for parameters and states of no special value."""
    with concretely(), np.errstate(all="ignore"):
        plain = model.replace(**dict.fromkeys(model._parameter_values(), 0.7))
        found = record_calls(plain, t, jnp.ones(len(model.states)), rule=_with_gammas_later(later))
        return np.array([float(call.delay) for call in found.calls])


def _check_moves_on(model: Model, timed: list[bool]) -> None:
    """A delay that grows exactly as t does is nearly always a time, passed by mistake."""
    delays = np.array([_delays_at(model, t, 0.0) - t for t in (1.3, 9.9, 12345.6)])
    if (np.ptp(delays, axis=0) < 1e-9)[timed].any():
        raise InputError(
            f"{model.name} always reads the past at the same moment. past takes the delay itself: "
            'write past("I", self.tau) for I(t - tau). For a fixed value, use a parameter.'
        )


def _check_gammas(model: Model, in_rates: set[int], spread: list[bool]) -> None:
    """The analyses know a gamma kernel only as a delay of something that does not depend on s."""
    moved = _delays_at(model, 0.0, 1.0) - _delays_at(model, 0.0, 0.0)
    stretched = any(abs(x - 1) > 1e-9 for x in itertools.compress(moved, spread))
    if stretched or (_SPREAD in in_rates and _TIME not in in_rates):
        raise InputError(
            f"{model.name}: the function in gamma_delay must give what something was s ago, so s "
            "may only be added to delays and taken from t. For a weight in s, use integral."
        )


def dependencies(function: Callable[..., Any], example: tuple[Any, ...]) -> list[set[int]]:
    """For each output of `function`, the positions of the flattened inputs that reach it."""
    jaxpr = jax.make_jaxpr(function)(*example).jaxpr
    sources = {id(variable): {i} for i, variable in enumerate(jaxpr.invars)}
    for equation in jaxpr.eqns:
        reached = set().union(*(sources.get(id(variable), ()) for variable in equation.invars))
        sources.update({id(variable): reached for variable in equation.outvars})
    return [sources.get(id(variable), set()) for variable in jaxpr.outvars]


def record_calls(
    model: Model,
    t: Scalar,
    y: State,
    read: Callable[[Call], Any] | None = None,
    rule: Rule = at_nodes,
) -> Recorded:
    """Evaluate the rates and the events. `read` answers each call; by default the past is at y."""
    calls: list[Call] = []
    kernels: list[Kernel] = []
    counts: list[int] = []
    inside = -1

    def past(state: str, delay: Scalar) -> Float[Array, ""]:
        if state not in model.states:
            raise InputError(f"{model.name}, past(): {unknown_name('state', state, model.states)}")
        if np.ndim(delay):
            raise InputError(f"{model.name}: past({state!r}, delay) takes one delay at a time.")
        calls.append(Call(model.states.index(state), delay, inside))
        return y[calls[-1].state] if read is None else read(calls[-1])

    def distribute(integrand: Integrand, kernel: Kernel) -> Any:
        nonlocal inside
        if inside >= 0 or counts:
            raise InputError(
                f"{model.name} has a distributed delay inside {'an event' if counts else 'another'}"
                ", which is not supported. Let a state follow it, and use that."
            )
        inside = len(kernels)
        kernels.append(kernel)
        value, inside = rule(integrand, kernel), -1
        return value

    with integrating(distribute):
        results = [evaluate_rates(model, t, y, past)]
        counts.append(len(calls))
        for event in events(model):
            results += [event.when(t, y, past)] if event.when else []
            counts.append(len(calls))
            results += changes(model, event, t, y, past).values()
            counts.append(len(calls))
    return Recorded(results, calls, counts, kernels)
