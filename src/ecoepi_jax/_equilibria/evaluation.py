"""A model's rates and their first derivatives, in lanes that each have their own parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.base import Model
from .._model.system import delays, field, structure
from .._support.batches import namespace, run_lanes

Rows = list[Any]  # XLA vectorises arithmetic on separate rows, but not on rows that it must stack


def sources(model: Model) -> np.ndarray:
    """The state behind each argument of the rates: the present values, then the lagged ones."""
    return np.array([*range(len(model.states)), *structure(model).lag_states])


def evaluate(model: Model, parameters: Rows, arguments: Rows) -> tuple[Rows, Rows, Rows]:
    """The rates, their slopes (source, ...) and the delays, for rows that all have one shape.

    For NumPy rows this is the only compiled step, so one compilation serves every tool.
    """
    if namespace(*arguments) is jnp:
        return _evaluate(model, parameters, arguments)
    shape = arguments[0].shape
    table = np.stack([*parameters, *arguments]).reshape(len(parameters) + len(arguments), -1)
    parts = run_lanes(_evaluate_table, model, table)
    rates, slopes, lags = (list(part.reshape(*part.shape[:-1], *shape)) for part in parts)
    return rates, slopes, lags


def by_state(slopes: Any, read: np.ndarray, count: int) -> Any:
    """Slopes (source, lane) summed over the sources that read each of the `count` states."""
    lagged = [(read[j] == np.arange(count))[:, None] * slopes[j] for j in range(count, len(read))]
    return sum(lagged, slopes[:count])


def _evaluate_table(model: Model, table: Any) -> list[Any]:
    rows, count = list(table), len(model.parameters)
    parts = _evaluate(model, rows[:count], rows[count:])
    return [jnp.stack(part) if part else table[:0] for part in parts]


def _evaluate(model: Model, parameters: Rows, arguments: Rows) -> tuple[Rows, Rows, Rows]:
    names, n = list(model.parameters), len(model.states)

    def function(values: Rows, z: Rows) -> tuple[Rows, Rows]:
        changed, point = model.replace(**dict(zip(names, values, strict=True))), jnp.stack(z)
        return list(field(changed, 0.0, point[:n], point[n:])), list(delays(changed))

    for _ in arguments[0].shape:
        function = jax.vmap(function)

    def along(direction: Any) -> tuple[Rows, Rows, Rows]:
        tangent = [jnp.broadcast_to(part, arguments[0].shape) for part in direction]
        return jax.jvp(lambda z: function(parameters, z), (arguments,), (tangent,), has_aux=True)

    return jax.vmap(along, out_axes=(None, 0, None))(np.eye(len(arguments)))
