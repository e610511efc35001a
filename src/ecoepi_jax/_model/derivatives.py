"""A model's rates and their derivatives about a state. Every tool takes them from here.

The rates are a function of the *readings*: the present states, then each lagged value.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._support.batches import namespace, run_lanes
from .._support.kernel import one_kernel
from .._support.skeleton import Skeleton, join
from .base import Model, Scalar, State, evaluate_rates, is_traced
from .distributed import Integrand, Kernel, Window, at_nodes, integrating
from .reduced import excesses
from .structure import record_calls
from .system import Structure, delays, field, spreads, structure

Rows = list[Any]  # XLA vectorises arithmetic on separate rows, but not on rows that it must stack
Readings = Float[Array, " reading"]

# Stands for an absent population, so that 0/0 or 0 * inf takes its limit from inside. Its fourth
# power, which the third derivative of a quotient holds, still fits in a float.
TRACE = 1e-60
_RESOLVED = 1.8  # n Gauss-Legendre nodes integrate exp(z s) while |z| width is below this times n
_PHASES = 2 * np.pi * np.arange(7) / 7  # they tell three harmonics apart


class Derivatives(NamedTuple):
    """The rates and the delays, with their derivatives in the readings and the parameters."""

    rates: Any  # (state,)
    gradient: Any  # (state, reading)
    forcing: Any  # (state, parameter)
    hessian: Any  # (state, reading, reading)
    mixed: Any  # (state, parameter, reading)
    timing: Any  # (row, reading): the `timing` of each reading; the present states have no delay
    timing_slopes: Any  # (row, reading, parameter)
    timing_gradient: Any  # (row, reading, state)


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


def timing(model: Model, y: State) -> Float[Array, "row delay"]:
    """The delays at the constant state `y`, as one row.

    With distributed delays three more follow: the mean and the shape of each one's gamma kernel,
    and its grain, which is one over the fastest root that the nodes of its integral resolve.
    """
    shape, lags = structure(model), delays(model, 0.0, y)[None]
    if not shape.kernels:
        return lags
    found, grain = record_calls(model, 0.0, y), [jnp.zeros(())] * shape.delay_count
    for number, kernel in enumerate(found.kernels):
        own = [i for i, call in enumerate(found.calls) if call.kernel == number]
        if isinstance(kernel, Window) and own:
            span = np.polynomial.legendre.leggauss(kernel.nodes)[0][-1]
            for series in np.reshape(own, (kernel.nodes, -1)).T:  # one reading, at every node
                width = abs(found.calls[series[-1]].delay - found.calls[series[0]].delay) / span
                for call in series:
                    grain[shape.lag_delays[shape.calls[call]]] = width / (_RESOLVED * kernel.nodes)
    grains = jax.lax.stop_gradient(jnp.asarray(grain, float))
    return jnp.vstack([lags, spreads(model, 0.0, y), grains])


def first_order(model: Model, parameters: Rows, readings: Rows) -> tuple[Rows, Rows, Rows]:
    """`first_order_timed`, with only the delays."""
    rates, slopes, times = first_order_timed(model, parameters, readings)
    return rates, slopes, times[: structure(model).delay_count]


def first_order_timed(model: Model, parameters: Rows, readings: Rows) -> tuple[Rows, Rows, Rows]:
    """The rates, their slopes (reading, ...) and the flat `timing`, at many points of one shape.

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


def second_order(
    skeleton: Skeleton, arrays: list[Any], values: Any, readings: Any, shape: Structure
) -> Derivatives:
    """The derivatives at one point of a model, `split` in two, whose parameters are `values`.

    They are taken in all parameters at once, so one compilation serves whichever are varied.
    """
    n, width = len(readings), len(readings) + len(values)
    table = _at_point(_second_order, skeleton, arrays, values, readings)
    layout = 4 if shape.kernels else 1, n, 1 + width - len(shape.lag_states)
    times, table = table[: math.prod(layout)], table[math.prod(layout) :]
    times, table = times.reshape(layout), table.reshape(-1, 1 + width * (1 + n))
    first, second = table[:, 1 : 1 + width], table[:, 1 + width :].reshape(-1, width, n)
    return Derivatives(
        table[:, 0],
        first[:, :n],
        first[:, n:],
        second[:, :n],
        second[:, n:],
        times[..., 0],
        times[..., 1 : 1 + len(values)],
        times[..., 1 + len(values) :],
    )


def third_order(skeleton: Skeleton, arrays: list[Any], values: Any, readings: Any) -> Any:
    """The third derivatives (state, reading, reading, reading), with `second_order`'s arguments."""
    return _at_point(_third_order, skeleton, arrays, values, readings)


def resonant_terms(
    skeleton: Skeleton, arrays: list[Any], values: Any, state: Any, omega: float, waves: Any
) -> np.ndarray:
    """(order, harmonic, state): the rates' Fourier coefficients at the orders e^2 and e^3.

    The past is `state` + e waves[0] + e^2 waves[1], whose parts like the result are
    Re sum c[n] exp(i n omega t), n = 0, 1, 2. Unlike the derivatives in the readings,
    this holds the motion of the delays, and a gamma kernel's mean of a nonlinear function.
    """
    return np.asarray(_resonant_terms(skeleton, arrays, values, state, omega, waves))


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
        times = timing(changed, jnp.stack(point[: len(model.states)]))
        return list(rates_at(changed, jnp.stack(point))), list(times.ravel())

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

    def times(point: Array) -> tuple[Array, Array]:
        each = timing(_with_parameters(model, point[: len(values)]), point[len(values) :])
        now = np.tile(np.array([[0.0], [0], [1], [0]])[: len(each)], len(model.states))
        each = jnp.hstack([now, each[:, np.array(structure(model).lag_delays, int)]])
        return each, each

    point = jnp.append(values, readings[: len(model.states)])
    moved, lags = jax.jacrev(times, has_aux=True)(point)
    second, first = jax.jacfwd(slopes, has_aux=True)(readings)
    table = jnp.hstack([first, second.reshape(len(first), -1)])
    return jnp.append(jnp.dstack([lags, moved]), table)


@_compiled_at_point
def _third_order(model: Model, values: Array, readings: Readings) -> Array:
    model = _with_parameters(model, values)
    return jax.jacfwd(jax.jacfwd(functools.partial(gradient, model)))(readings)


@functools.partial(jax.jit, static_argnums=0)
def _resonant_terms(
    skeleton: Skeleton, arrays: list[Array], values: Array, state: State, omega: Array, waves: Array
) -> Array:
    model, harmonics = _with_parameters(join(skeleton, arrays), values), np.arange(3)

    def rule(integrand: Integrand, kernel: Kernel) -> Array:
        if isinstance(kernel, Window):
            return at_nodes(integrand, kernel)
        # The integrand has the wave's period, and only a few harmonics: this sum is exact.
        turns = np.arange(1, 4)
        size = 1j * turns * omega * kernel.mean / kernel.shape
        parts = jnp.exp(1j * np.outer(_PHASES, turns) - kernel.shape * jnp.log1p(size))
        return (
            (1 + 2 * parts.real.sum(axis=1)) @ jax.vmap(integrand)(_PHASES / omega) / len(_PHASES)
        )

    def rates(size: Array, phase: Array) -> State:
        def before(delay: Scalar) -> State:
            angles, both = harmonics * (phase - omega * delay), waves[0] + size * waves[1]
            return state + size * (jnp.cos(angles) @ both.real - jnp.sin(angles) @ both.imag)

        with integrating(rule):
            return evaluate_rates(
                model, 0.0, before(0.0), lambda name, delay: before(delay)[model.states.index(name)]
            )

    def orders(phase: Array) -> tuple[State, State]:
        second = jax.jacfwd(jax.jacfwd(lambda size: rates(size, phase)))
        value, slope = jax.jvp(second, (0.0,), (1.0,))
        return value / 2, slope / 6

    transform = np.exp(-1j * np.outer(harmonics, _PHASES)) * np.array([[1], [2], [2]])
    return jnp.matmul(transform / len(_PHASES), jnp.stack(jax.vmap(orders)(jnp.array(_PHASES))))
