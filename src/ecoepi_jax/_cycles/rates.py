"""A model's rates, pulses and new infections, with their derivatives, at many points at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._model import system
from .._model.base import Model, Past, Scalar, State
from .._model.derivatives import first_order, rates_at, sources
from .._model.events import events
from .._support.batches import run_lanes

Readings = Float[np.ndarray, "reading point"]
Times = Float[np.ndarray, " point"]


def delay_values(model: Model) -> Float[np.ndarray, " delay"]:
    if not system.structure(model).delay_count:
        return np.zeros(0)
    return evaluate(model, np.ones((len(sources(model)), 1)))[2][0]


def longest_mean_delay(model: Model, state: Float[np.ndarray, " state"]) -> float:
    """The time scale of a model's memory, where it has been at `state` for ever."""
    if not any(system.structure(model).varying):
        return float(delay_values(model).max(initial=0))
    values = np.asarray(system.delays(model, 0.0, state))
    return float(values[np.isfinite(values)].max(initial=0))


def fastest_rate(model: Model, state: Float[np.ndarray, " state"]) -> float:
    """A bound, free of the states' units, on how fast a constant `state`'s neighbours move."""
    read = sources(model)
    jacobian = evaluate(model, state[read, None])[1][0]
    gains = np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)) @ np.eye(len(state))[read]
    return float(np.abs(np.linalg.eigvals(gains)).max())


def evaluate(model: Model, readings: Readings) -> list[np.ndarray]:
    """The rates, their Jacobian in the readings, and the delays, with the points along axis 0."""
    parameters = [np.full(readings.shape[1], value) for value in model.parameters.values()]
    parts = first_order(model, parameters, list(readings))
    return [np.moveaxis(np.array(part), -1, 0) for part in parts]


def evaluate_at(model: Model, readings: Readings, times: Times) -> list[np.ndarray]:
    """The rates of a forced model and their Jacobian, with the points along axis 0."""
    return _at_points(rates_at, model, readings, times)


def after_event(model: Model, event: int, readings: Readings, times: Times) -> list[np.ndarray]:
    """The state after one of the model's events, and its Jacobian."""
    return _at_points(_after_event, (model, event), readings, times)


def positive_after_events(model: Model, states: np.ndarray, times: Times) -> np.ndarray:
    """For each state, whether every event leaves it above zero, from each of these `states`."""
    readings, positive = states.T[sources(model)], np.ones(len(model.states), bool)
    for event in range(len(events(model))):
        positive &= (after_event(model, event, readings, times)[0] > 0).all(axis=0)
    return positive


def new_infections(model: Model, readings: Readings, times: Times) -> list[np.ndarray]:
    """The incidence of each state, and its Jacobian."""
    return _at_points(_incidence, model, readings, times)


def incidence_of(model: Model, t: Scalar, y: State, past: Past) -> State:
    """The model's incidence, with 0 for a state that has none."""
    given = system.by_state(model, model.incidence(t, y, past), f"{model.name}.incidence")
    return jnp.asarray([given.get(name, 0.0) for name in model.states], float)


def _at_points(function: Any, shared: Any, readings: Readings, times: Times) -> list[np.ndarray]:
    parts = run_lanes(_with_slopes(function), shared, readings, times)
    return [np.moveaxis(part, -1, 0) for part in parts]


@functools.cache  # the same kernel each time, so that it is compiled once
def _with_slopes(function: Callable[[Any, Any, Scalar], Any]) -> Any:
    def kernel(shared: Any, readings: Any, times: Any) -> tuple[Any, Any]:
        def at(point: Any, t: Scalar) -> tuple[Any, Any]:
            return jax.jacfwd(lambda x: (function(shared, x, t),) * 2, has_aux=True)(point)[::-1]

        return jax.vmap(at, (1, 0), -1)(readings, times)

    return kernel


def _after_event(shared: tuple[Model, int], point: Any, t: Scalar) -> Any:
    model, event = shared
    return system.jump(model, event, t, *jnp.split(point, [len(model.states)]))


def _incidence(model: Model, point: Any, t: Scalar) -> State:
    return incidence_of(model, t, point[: len(model.states)], _past_in(model, point))


def _past_in(model: Model, point: Any) -> Past:
    """Of the values of a state among the readings, it gives the one at the nearest delay."""
    shape, count, delays = system.structure(model), len(model.states), system.delays(model)

    def past(name: str, delay: Scalar) -> Any:
        state = model.states.index(name)
        entries = [k for k, source in enumerate(shape.lag_states) if source == state]
        lags = jnp.array([0.0, *(delays[shape.lag_delays[k]] for k in entries)])
        values = jnp.array([point[state], *(point[count + k] for k in entries)])
        return values[jnp.abs(lags - delay).argmin()]

    return past
