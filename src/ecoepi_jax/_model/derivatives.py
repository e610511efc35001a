"""A model's rates and their derivatives about a state. Every tool takes them from here.

The rates are a function of the *readings*: the present states, then each lagged value.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._support.batches import namespace, run_lanes
from .._support.kernel import one_kernel
from .._support.skeleton import Skeleton, join
from .base import Model, Scalar, State, is_traced
from .reduced import excesses
from .system import delays, field, structure

Rows = list[Any]  # XLA vectorises arithmetic on separate rows, but not on rows that it must stack
Readings = Float[Array, " reading"]

# Stands for an absent population, so that 0/0 or 0 * inf takes its limit from inside. Its fourth
# power, which the third derivative of a quotient holds, still fits in a float.
TRACE = 1e-60


class Derivatives(NamedTuple):
    """The rates and the delays, with their derivatives in the readings and the parameters."""

    rates: Any  # (state,)
    gradient: Any  # (state, reading)
    forcing: Any  # (state, parameter)
    hessian: Any  # (state, reading, reading)
    mixed: Any  # (state, parameter, reading)
    delays: Any  # (reading,), zero for the present states
    delay_slopes: Any  # (reading, parameter)


def sources(model: Model) -> Int[np.ndarray, " reading"]:
    """The state behind each reading."""
    return np.array([*range(len(model.states)), *structure(model).lag_states])


def rates_at(model: Model, readings: Readings, t: Scalar = 0.0) -> State:
    """The rates, given the readings.

    For a reduced model each total's excess follows them, since that too is zero at rest. So all
    the derivatives here have a further row for each total.
    """
    y, lagged = readings[: len(model.states)], readings[len(model.states) :]
    rates, more = field(model, t, y, lagged, "collected"), excesses(model, y, lagged)
    return jnp.stack([*rates, *more]) if more else rates


def gradient(model: Model, readings: Readings, t: Scalar = 0.0) -> Float[Array, "state reading"]:
    """The rates' derivatives at one point, for use inside JAX transformations."""
    return jax.jacfwd(lambda readings: rates_at(model, readings, t))(readings)


def first_order(model: Model, parameters: Rows, readings: Rows) -> tuple[Rows, Rows, Rows]:
    """The rates, their slopes (reading, ...) and the delays, at many points: rows of one shape.

    For NumPy rows this is the only compiled step, so one compilation serves every tool.
    """
    if namespace(*readings) is jnp:
        return _first_order(model, parameters, readings)
    shape = readings[0].shape
    table = np.stack([*parameters, *readings]).reshape(len(parameters) + len(readings), -1)
    parts = run_lanes(_first_order_table, model, table)
    rates, slopes, lags = (list(part.reshape(*part.shape[:-1], *shape)) for part in parts)
    return rates, slopes, lags


def parameter_slopes(model: Model, name: str, readings: np.ndarray) -> list[np.ndarray]:
    """The derivatives in one parameter of the rates and of the delays, at (reading, point)."""
    return run_lanes(_parameter_slopes, (model, name), readings)


def second_order(skeleton: Skeleton, arrays: list[Any], values: Any, readings: Any) -> Derivatives:
    """The derivatives at one point of a model, `split` in two, whose parameters are `values`.

    They are taken in all parameters at once, so one compilation serves whichever are varied.
    """
    n, width = len(readings), len(readings) + len(values)
    table = _at_point(_second_order, skeleton, arrays, values, readings)
    lags, table = table[: n * (1 + len(values))], table[n * (1 + len(values)) :]
    lags, table = lags.reshape(n, -1), table.reshape(-1, 1 + width * (1 + n))
    first, second = table[:, 1 : 1 + width], table[:, 1 + width :].reshape(-1, width, n)
    return Derivatives(
        table[:, 0],
        first[:, :n],
        first[:, n:],
        second[:, :n],
        second[:, n:],
        lags[:, 0],
        lags[:, 1:],
    )


def third_order(skeleton: Skeleton, arrays: list[Any], values: Any, readings: Any) -> Any:
    """The third derivatives (state, reading, reading, reading), with `second_order`'s arguments."""
    return _at_point(_third_order, skeleton, arrays, values, readings)


def with_limits(
    exact: Any, derive: Callable[[Any], Any], readings: Any, absent: Any, infinite: bool = False
) -> Any:
    """`exact` = `derive(readings)`, with what is undefined there taken from just inside.

    Inside, the `absent` readings are traces. What is `infinite` can be left so.
    """
    inside = derive(namespace(readings, absent).where(absent, TRACE, readings))

    def chosen(value: Any, limit: Any) -> Any:
        xp = namespace(value, limit)
        return xp.where(xp.isnan(value) if infinite else ~xp.isfinite(value), limit, value)

    return jax.tree.map(chosen, exact, inside)


def _at_point(order: Any, skeleton: Skeleton, arrays: list[Any], values: Any, readings: Any) -> Any:
    """One array in and one out, and one kernel between: a branch makes thousands of these calls.

    The result is NumPy's where it is concrete, since slicing one of JAX's compiles a program.
    """
    point = namespace(values, readings).concatenate([values, readings])
    concrete = isinstance(point, np.ndarray)
    table = order(skeleton, concrete, arrays, point)
    return table if is_traced(table) else np.asarray(table)


def _compiled_at_point(derive: Callable[[Model, Array, Readings], Array]) -> Any:
    def at(skeleton: Skeleton, concrete: bool, arrays: list[Array], point: Array) -> Array:
        model = join(skeleton, arrays)
        values, readings = jnp.split(point, [len(model.parameters)])
        return (one_kernel(derive) if concrete else derive)(model, values, readings)

    return jax.jit(at, static_argnums=(0, 1))


def _with_parameters(model: Model, values: Any) -> Model:
    return model.replace(**dict(zip(model.parameters, values, strict=True)))


def _first_order_table(model: Model, table: Any) -> list[Any]:
    rows, count = list(table), len(model.parameters)
    parts = _first_order(model, rows[:count], rows[count:])
    return [jnp.stack(part) if part else table[:0] for part in parts]


def _first_order(model: Model, parameters: Rows, readings: Rows) -> tuple[Rows, Rows, Rows]:
    def function(values: Rows, point: Rows) -> tuple[Rows, Rows]:
        changed = _with_parameters(model, values)
        return list(rates_at(changed, jnp.stack(point))), list(delays(changed))

    for _ in readings[0].shape:
        function = jax.vmap(function)

    def along(direction: Any) -> tuple[Rows, Rows, Rows]:
        tangent = [jnp.broadcast_to(part, readings[0].shape) for part in direction]
        return jax.jvp(lambda z: function(parameters, z), (readings,), (tangent,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(np.eye(len(readings)))


def _parameter_slopes(shared: tuple[Model, str], readings: Any) -> tuple[Array, Array]:
    model, name = shared

    def outputs(value: Scalar) -> tuple[Array, Array]:
        changed = model.replace(**{name: value})
        return jax.vmap(lambda point: (rates_at(changed, point), delays(changed)), 1, 1)(readings)

    return jax.jacfwd(outputs)(model.parameters[name])


@_compiled_at_point
def _second_order(model: Model, values: Array, readings: Readings) -> Array:
    def rates(readings: Readings, values: Array) -> tuple[State, State]:
        result = rates_at(_with_parameters(model, values), readings)
        return result, result

    def slopes(readings: Readings) -> tuple[Array, Array]:
        # In reverse mode a NaN stays in the column of its own input. In forward mode the
        # derivative of x**n in n would spoil every column where x is negative.
        try:
            parts, value = jax.jacrev(rates, (0, 1), has_aux=True)(readings, values)
        except ValueError:  # equations with a while loop have no reverse mode
            parts, value = jax.jacfwd(rates, (0, 1), has_aux=True)(readings, values)
        return jnp.hstack(parts), jnp.column_stack([value, *parts])

    def lags(values: Array) -> Array:
        each = list(delays(_with_parameters(model, values)))
        return jnp.array([0.0] * len(model.states) + [each[k] for k in structure(model).lag_delays])

    second, first = jax.jacfwd(slopes, has_aux=True)(readings)
    table = jnp.hstack([first, second.reshape(len(first), -1)])
    return jnp.append(jnp.column_stack([lags(values), jax.jacrev(lags)(values)]), table)


@_compiled_at_point
def _third_order(model: Model, values: Array, readings: Readings) -> Array:
    model = _with_parameters(model, values)
    return jax.jacfwd(jax.jacfwd(functools.partial(gradient, model)))(readings)
