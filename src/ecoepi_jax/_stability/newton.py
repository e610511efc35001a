"""The two kernels that evaluate a model: one seeks equilibria, the other examines them.

Each lane has its own `parameters` (parameter, lane), `state` (state, lane) and `floor`. A state
is measured in units of |state| + floor. Where the floor is zero the state is a population: it
stays absent if it starts at zero, and stays positive otherwise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.base import Model
from .._model.system import delays, field, steady_field, structure

Lanes = Float[Array, "row lane"]

SMALLEST, LARGEST = 1e-20, 1e20  # a search that leaves this range is abandoned
_TRACE = 1e-60  # stands for an absent population, so that 0/0 takes a limit
_JIGGLE = 2.0**-20
_ITERATIONS = 60


class Examined(NamedTuple):
    """What `examine` finds at each lane's state."""

    residual: Any  # the largest rate, relative to the terms that it is made of
    conditioning: Any  # near 1 for a well-determined equilibrium; 0 at a fold or on a continuum
    rates: Any  # (state, lane)
    jacobian: Any  # (state, state + lag, lane)
    size: Any  # like the Jacobian: the size of the terms that each entry is made of
    delays: Any  # (delay, lane)


def seek(model: Model, parameters: Lanes, state: Lanes, floor: Lanes, caution: Any) -> tuple[Lanes]:
    """Levenberg-Marquardt iterations from `state`. NaN where they leave the range.

    A population's equation is divided by the population, which removes the equilibria that lack
    it. `caution` (lane,) is the damping: near zero the steps are Newton's.
    """
    absent = (state == 0) & (floor == 0)
    positive = (floor == 0) & ~absent
    identity = np.eye(len(state))[:, :, None]

    def iterate(carry: tuple[Lanes, Any, Any]) -> tuple[Lanes, Any, Any]:
        y, moving, iteration = carry
        unit = jnp.where(absent, 0, jnp.abs(y) + floor)
        rates, slopes = _with_jacobian(
            lambda y: _on_lanes(steady_field, model, parameters, y), jnp.where(absent, _TRACE, y)
        )
        slopes = slopes * unit - identity * jnp.where(positive, rates, 0)
        rates = jnp.where(absent, 0, rates)
        slopes = jnp.where(absent | absent[:, None], 0, slopes)
        weight = _reciprocal(_total(jnp.abs(slopes), 1) + jnp.abs(rates))
        rates = rates * weight
        damping = 1e-22 + caution**2 * _total(rates**2, 0)
        step, _ = _least_squares(slopes * weight[:, None], -rates, damping)
        moved = jnp.where(absent, 0, _advance(y, step, unit, positive))
        lost = (jnp.abs(moved) > LARGEST) | (positive & (moved < SMALLEST))
        y = jnp.where(moving, jnp.where(lost, jnp.nan, moved), y)
        return y, moving & (_total(step**2, 0) > 1e-16), iteration + 1

    def unfinished(carry: tuple[Lanes, Any, Any]) -> Any:
        return carry[1].any() & (carry[2] < _ITERATIONS)

    return jax.lax.while_loop(unfinished, iterate, (state, jnp.ones(state.shape[1], bool), 0))[:1]


def _advance(y: Lanes, step: Lanes, unit: Lanes, positive: Any) -> Lanes:
    free = y + step * unit
    free = jnp.where(jnp.abs(free) < 1e-7 * jnp.abs(y) + 1e-15 * unit, 0, free)
    return jnp.where(positive, y * jnp.clip(1 + step, 0.2, 20), free)


def examine(model: Model, parameters: Lanes, state: Lanes, floor: Lanes) -> tuple[Any, ...]:
    """The fields of `Examined`.

    Rounding is relative to the terms of a sum, not to the sum. Their size shows in how much the
    sum changes when every parameter and state is changed a little, each by its own amount.
    """
    shape, n = structure(model), len(state)
    absent = (state == 0) & (floor == 0)
    sources = [*range(n), *shape.lag_states]
    weights = 1 + _JIGGLE * 3 * np.sin(1 + np.arange(n + len(parameters)) ** 2)[:, None]
    # Three points side by side: the state, the changed state, and the limit from inside.
    points = jnp.hstack([state, state * weights[:n], jnp.where(absent, _TRACE, state)])
    values = jnp.hstack([parameters, parameters * weights[n:], parameters])
    rates, slopes = _with_jacobian(
        lambda z: _on_lanes(lambda m, z: field(m, 0.0, z[:n], z[n:]), model, values, z),
        jnp.stack([points[i] for i in sources]),
    )
    rates, changed_rates, limit_rates = jnp.split(rates, 3, axis=-1)
    jacobian, changed, limit = jnp.split(slopes, 3, axis=-1)
    size = jnp.abs(_finite(jacobian, limit)) + _finite(jnp.abs(changed - jacobian) / _JIGGLE, 0)

    unit = jnp.where(absent, 0, jnp.abs(state) + floor)
    scale = sum(_finite(size[:, j] * unit[i], 0) for j, i in enumerate(sources))
    weight = _reciprocal(scale + _finite(jnp.abs(changed_rates - rates) / _JIGGLE, 0))
    rates = jnp.where(jnp.isnan(rates), limit_rates * (jnp.abs(limit_rates) > _TRACE**0.4), rates)
    residual = jnp.where(rates == 0, 0, jnp.abs(rates) * jnp.where(weight > 0, weight, jnp.inf))

    usable = _finite(jacobian, jnp.where(absent[:, None], 0, limit))
    columns = [sum(usable[:, j] for j, s in enumerate(sources) if s == i) for i in range(n)]
    scaled = _finite(jnp.stack(columns, axis=1) * unit * weight[:, None], 0)
    _, pivots = _least_squares(scaled, jnp.zeros_like(state), 1e-32)
    conditioning = jnp.sqrt(jnp.where(absent, 1, pivots).min(axis=0))
    lags = _on_lanes(lambda m, _: delays(m), model, parameters, state)
    return _total(residual, 0), conditioning, rates, jacobian, size, lags


def _on_lanes(function: Callable[..., Any], model: Model, parameters: Lanes, y: Lanes) -> Lanes:
    """`function(model, y)` in each lane."""
    names = list(model.parameters)

    # Lists of rows, rather than mapped axes, leave XLA with the lanes contiguous and no transposes.
    def one(values: list[Any], y: list[Any]) -> list[Any]:
        return list(function(model.replace(**dict(zip(names, values, strict=True))), jnp.stack(y)))

    rows = jax.vmap(one)(list(parameters), list(y))
    return jnp.stack(rows) if rows else y[:0]


def _with_jacobian(function: Callable[[Lanes], Lanes], y: Lanes) -> tuple[Lanes, Any]:
    directions = jnp.broadcast_to(jnp.eye(len(y))[:, :, None], (len(y), *y.shape))
    return jax.vmap(lambda d: jax.jvp(function, (y,), (d,)), out_axes=(None, 1))(directions)


def _least_squares(matrix: Any, target: Lanes, damping: Any) -> tuple[Lanes, Lanes]:
    """The damped solution of matrix x = target in each lane, and the squared pivots.

    Modified Gram-Schmidt needs no row exchanges and copes with a singular matrix. The rows
    appended below record the column operations, so the solution appears in the last column.
    """
    n = len(matrix)
    norms = _total(matrix**2, 0)
    weights = jnp.concatenate([jnp.ones_like(norms), jnp.where(norms > 0, damping * norms, 1)])
    record = jnp.broadcast_to(jnp.eye(n, n + 1)[:, :, None], (n, n + 1, target.shape[1]))
    table = jnp.concatenate([jnp.concatenate([matrix, -target[:, None]], axis=1), record])

    def eliminate(k: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        table, pivots = carry
        column = jax.lax.dynamic_index_in_dim(table, k, 1)
        products = _total(column * weights[:, None] * table, 0)
        pivot = jax.lax.dynamic_index_in_dim(products, k, 0)
        pivots = jax.lax.dynamic_update_index_in_dim(pivots, pivot, k, 0)
        return table - column * (products / pivot), pivots

    table, pivots = jax.lax.fori_loop(0, n, eliminate, (table, norms))
    return table[n:, n], jnp.where(norms > 0, pivots, 0)


def _total(array: Any, axis: int) -> Any:
    """A sum over a short axis, written out: XLA vectorises this, but not a reduction."""
    return sum(jnp.unstack(array, axis=axis))


def _finite(array: Any, otherwise: Any) -> Any:
    return jnp.where(jnp.isfinite(array), array, otherwise)


def _reciprocal(array: Any) -> Any:
    return jnp.where(array == 0, 0, 1 / array)
