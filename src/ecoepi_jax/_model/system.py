"""A model as the numerical tools see it: y' = field(t, y, lagged), with constant delays.

`lagged` has one entry for each distinct (state, delay) pair that the equations read, so no tool
stores or differentiates a past that is not used.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.errors import InputError, briefly, unknown_name
from .base import Model, Scalar, State, evaluate_rates


@dataclasses.dataclass(frozen=True)
class Structure:
    """What a model's equations read. It does not depend on the parameters' values."""

    lag_states: tuple[int, ...]  # for each entry of `lagged`, the index of its state
    lag_delays: tuple[int, ...]  # ... and of its delay
    delay_count: int
    calls: tuple[int, ...]  # for each call of `past`, in order, its entry of `lagged`
    autonomous: bool
    delay_parameters: tuple[str, ...]  # the parameters that the delays depend on
    rate_parameters: tuple[str, ...]  # ... and those that the rates depend on, delays apart


def structure(model: Model) -> Structure:
    """The structure of `model`, found by tracing its equations once."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, not {briefly(model)}. Get one from load_model or ecoepi_jax.models."
        )
    leaves, tree = jax.tree.flatten(model)
    return _trace_structure(tree, tuple(map(_abstract, leaves)))


def field(model: Model, t: Scalar, y: State, lagged: Float[Array, " lag"]) -> State:
    """The time derivative, where lagged[k] is state `lag_states[k]` at delay `lag_delays[k]`."""
    entries = iter(structure(model).calls)
    return evaluate_rates(model, t, y, lambda state, delay: lagged[next(entries)])


def steady_field(model: Model, y: State) -> State:
    """The time derivative of an autonomous model whose past is constant at `y`."""
    return evaluate_rates(model, 0.0, y, lambda state, delay: y[model.states.index(state)])


def delays(model: Model) -> Float[Array, " delay"]:
    """The values of the distinct delays, differentiable in the parameters."""
    shape = structure(model)
    if not shape.delay_count:
        return jnp.zeros(0)
    _, reads = _record(model, 0.0, jnp.ones(len(model.states)))
    by_index = {shape.lag_delays[k]: read[1] for k, read in zip(shape.calls, reads, strict=True)}
    return jnp.asarray([by_index[index] for index in range(shape.delay_count)], dtype=float)


def check_delays(model: Model, values: Float[np.ndarray, " delay"]) -> None:
    """Refuse delays that are negative or not finite."""
    for value in values:
        if not 0 <= value < np.inf:
            given = model.parameters
            cause = ", ".join(f"{n} = {given[n]}" for n in structure(model).delay_parameters)
            raise InputError(
                f"{model.name} has a delay of {value:g}{f' ({cause})' if cause else ''}. "
                "A delay must be zero or positive: the equations cannot read the future."
            )


def require_autonomous(model: Model, what: str) -> None:
    """Refuse to compute `what` for equations in which t appears."""
    if not structure(model).autonomous:
        raise InputError(
            f"The equations of {model.name} depend on t, so it has no {what}. "
            "Use simulate or sweep, or remove the forcing term."
        )


def populations(model: Model) -> np.ndarray:
    """For each state, whether it is a population, and so should never be negative."""
    return np.array([state not in model.signed for state in model.states])


def by_state(model: Model, values: Mapping[str, Any] | Sequence[Any], what: str) -> dict[str, Any]:
    """`values`, a mapping or a sequence in the order of the states, as a checked mapping."""
    if isinstance(values, Mapping):
        for name in values:
            if name not in model.states:
                raise InputError(f"{what}: {unknown_name('state', name, model.states)}")
        return dict(values)
    if not isinstance(values, list | tuple):
        values = list(jnp.atleast_1d(values) if isinstance(values, jax.Array) else np.ravel(values))
    if len(values) != len(model.states):
        raise InputError(
            f"{what} has {len(values)} values. Give one for each state: {', '.join(model.states)}."
        )
    return dict(zip(model.states, values, strict=True))


def initial_values(model: Model, t0: Scalar = 0.0) -> dict[str, Any]:
    """The initial values that the model gives: from `replace`, else `initial`, else its history."""
    return {
        **by_state(model, model.history(t0), f"{model.name}.history"),
        **by_state(model, model.initial, f"{model.name}.initial"),
        **(model._start or {}),
    }


def initial_state(model: Model, t0: Scalar = 0.0, given: Mapping[str, Any] | None = None) -> State:
    """The state at the start: what is `given`, completed by the model's own initial values."""
    values = {**initial_values(model, t0), **(given or {})}
    if missing := [state for state in model.states if state not in values]:
        raise InputError(
            f"{model.name} has no initial value for {', '.join(missing)}. "
            "Give the model `initial`, or pass y0."
        )
    return jnp.asarray([values[state] for state in model.states], dtype=float)


def _record(model: Model, t: Scalar, y: State) -> tuple[State, list[tuple[int, Any]]]:
    reads = []

    def past(state: str, delay: Scalar) -> Float[Array, ""]:
        if state not in model.states:
            raise InputError(f"{model.name}, past(): {unknown_name('state', state, model.states)}")
        if np.ndim(delay):
            raise InputError(f"{model.name}: past({state!r}, delay) takes one delay at a time.")
        reads.append((model.states.index(state), delay))
        return y[reads[-1][0]]

    return evaluate_rates(model, t, y, past), reads


class _Shaped(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


_SCALAR = _Shaped((), np.dtype(float))


def _abstract(leaf: Any) -> Any:
    if type(leaf) is np.float64:  # nearly every leaf, and every call comes through here
        return _SCALAR
    return _Shaped(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf


@functools.lru_cache(maxsize=256)
def _trace_structure(tree: Any, leaves: tuple[Any, ...]) -> Structure:
    zeros = [np.zeros(*leaf) if isinstance(leaf, _Shaped) else leaf for leaf in leaves]
    model = jax.tree.unflatten(tree, zeros)
    arrays, rest = eqx.partition(model, eqx.is_array)
    names = list(model._parameter_values())
    pairs: dict[tuple[int, int], int] = {}
    calls = []

    def equations(t: Scalar, y: State, values: list[Scalar], arrays: Model) -> tuple[State, list]:
        traced = eqx.combine(arrays, rest).replace(**dict(zip(names, values, strict=True)))
        rates, reads = _record(traced, t, y)
        distinct: dict[Any, int] = {}
        for state, delay in reads:
            same = ("traced", id(delay)) if isinstance(delay, jax.Array) else float(delay)
            pair = state, distinct.setdefault(same, len(distinct))
            calls.append(pairs.setdefault(pair, len(pairs)))
        return rates, [delay for _, delay in reads]

    example = 0.0, np.ones(len(model.states)), [0.0] * len(names), arrays
    in_rates, *in_each_delay = _dependencies(equations, example)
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
        calls=tuple(calls),
        autonomous=0 not in in_rates,
        delay_parameters=tuple(name for i, name in enumerate(names, 2) if i in in_delays),
        rate_parameters=tuple(name for i, name in enumerate(names, 2) if i in in_rates),
    )


def _dependencies(function: Callable[..., Any], example: tuple[Any, ...]) -> list[set[int]]:
    """For each output of `function`, the positions of the flattened inputs that reach it."""
    jaxpr = jax.make_jaxpr(function)(*example).jaxpr
    sources = {id(variable): {i} for i, variable in enumerate(jaxpr.invars)}
    for equation in jaxpr.eqns:
        reached = set().union(*(sources.get(id(variable), ()) for variable in equation.invars))
        sources.update({id(variable): reached for variable in equation.outvars})
    return [sources.get(id(variable), set()) for variable in jaxpr.outvars]
