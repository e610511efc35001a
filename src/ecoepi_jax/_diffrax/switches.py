"""Switches and pulses. Steps end on those whose times are known; error control finds the rest."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._model import Model
from .._model.algebra import Algebra
from .._model.base import State, is_traced
from .._model.program import needed_for
from .._model.structure import once_for_equations, structure
from .._model.sums import Values
from .._model.switches import source_of_timing, switched
from .._model.system import delays, field
from .._model.tables import FOR_EVER
from .._solve.pulses import arguments, is_resolved, shaping_steps
from .._solve.ring import Time
from .._support.errors import InputError


def as_constants(tree: Any) -> Any:
    """`stop_gradient` for a model, which may have leaves that are not arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


@once_for_equations
def scheduled(model: Model) -> tuple[int, ...]:
    """The switches whose next change is known beforehand."""
    read = switched(model)
    return tuple(k for k, x in enumerate(read.switches) if x.is_scheduled and not read.of_state[k])


def has_schedule(model: Model) -> bool:
    return bool(scheduled(model))


def unscheduled_jumps(model: Model) -> list[int]:
    switches = enumerate(switched(model).switches)
    return [k for k, switch in switches if switch.jumps and k not in scheduled(model)]


def _margin(t: Time) -> Time:
    """A step ends this long before a switch, and the next takes its modes as long after it.

    Rounding then cannot put a step on the wrong side, and a break point that falls on the switch
    comes after it, so that the switch does not move with the delay.
    """
    return 1e-12 + 1e-13 * jnp.abs(t)


def _within(start: Time) -> Time:
    return lax.stop_gradient(start + 2 * _margin(start))


def _steps(model: Model, t: Time) -> tuple[list[Any], dict[int, Any]]:
    """The values of the steps that depend on the time alone, and the modes."""
    read, source, modes = switched(model), source_of_timing(model), {}

    def mode_of(k: int, left: Any, right: Any) -> Any:
        return modes.setdefault(k, read.natural_mode(source, k, left, right))

    y, lagged = jnp.ones(len(source.states)), jnp.ones(len(structure(source).lag_states))
    return read.evaluate(source, t, y, lagged, mode_of), modes


def held_rates(model: Model, start: Time, t: Time, y: State, lagged: list[Array]) -> State:
    """The rates, with the scheduled switches as they are in the step from `start`."""
    read = switched(model)
    if not read.rates:  # they cannot be read, and switch by themselves
        return field(model, t + lax.stop_gradient(jnp.maximum(_within(start) - t, 0)), y, lagged)
    modes = _steps(model, _within(start))[1]

    def mode_of(k: int, left: Any, right: Any) -> Any:
        return modes[k] if k in scheduled(model) else read.natural_mode(model, k, left, right)

    done = read.evaluate(model, t, y, lagged, mode_of)
    return jnp.asarray([done[i] for i in read.rates], float)


def next_switch(model: Model, origin: Time, t: Time) -> Time:
    """Where a step from t must end: at a switch, or one delay after one."""
    model, origin, t = as_constants((model, origin, t))
    lags = jnp.append(0.0, delays(model))
    times = jax.vmap(functools.partial(_change_after, model))(
        jnp.maximum(_within(t) - lags, origin)
    )
    earliest = jnp.minimum((times + lags).min(), FOR_EVER)
    return jnp.maximum(earliest - _margin(earliest), t + _margin(t))


def _change_after(model: Model, t: Time) -> Time:
    read = switched(model)

    def reading(t: Time) -> tuple[Array, Array]:
        done, modes = _steps(model, t)
        bounds = [read.bounds(source_of_timing(model), k, modes[k]) for k in scheduled(model)]
        values = [read.argument(k, done) for k in scheduled(model)]
        return jnp.asarray(values, float), jnp.asarray(bounds, float).T

    value, slope, (low, high) = jax.jvp(reading, (t,), (jnp.ones(()),), has_aux=True)
    wait = (jnp.where(slope > 0, high, low) - value) / slope
    return t + jnp.where(slope == 0, jnp.inf, wait).min()


def has_pulses(model: Model) -> bool:
    """Whether a smooth function of time may rise and fall between the stages of a step."""
    return bool(shaping_steps(switched(model)))


def resolving(model: Model, t: Time, end: Time) -> Time:
    """`end`, or an earlier one, so that no pulse of forcing can hide in the step."""
    model, t, h = as_constants((model, t, end - t))
    read, done = switched(model), _steps(model, _within(t))[0]
    kept = needed_for(read.steps, arguments(read))
    done = [x if i in kept and not read.reads[i].solution else None for i, x in enumerate(done)]
    allowed = lax.while_loop(
        lambda h: ~is_resolved(read, done, t, t + h) & (h > _margin(t)), lambda h: h / 2, h
    )
    return jnp.where(allowed < h, t + allowed, end)


def leaves_inputs(model: Model, start: Time, end: Time) -> Bool[Array, ""]:
    """Whether a step reads a measured input beyond its ends."""
    read, outside = switched(model), jnp.array(False)
    for k in scheduled(model):
        if (table := read.switches[k].table) and table.bounded:
            lookup = Values(Algebra(), source_of_timing(model)).lookup(table)
            middle = read.argument(k, _steps(model, (start + end) / 2)[0])
            outside |= lookup.is_outside(middle) & (end - start > 4 * _margin(end))
    return outside


def guarded(model: Model, t: Time, y: State) -> State:
    """`y`, with an error for any derivative that would lack the term for the moment of a jump."""
    read, jumps = switched(model), unscheduled_jumps(model)
    for k, switch in enumerate(read.switches):
        if switch.jumps:
            cause = y if k in jumps else read.argument(k, _steps(model, lax.stop_gradient(t))[0])
            y = y + _refusing(model.name, switch.text, jnp.asarray(cause, float))
    return y


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _refusing(name: str, switch: str, cause: Array) -> Array:
    return jnp.zeros(())


@_refusing.defjvp
def _refuse(name: str, switch: str, primals: Any, tangents: Any) -> Any:
    raise InputError(
        f"A rate of {name} jumps with {switch}, at a moment that moves with what is being "
        "differentiated. Inside diffrax the derivative would lack that term. Use simulate."
    )
