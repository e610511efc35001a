"""A model's equations linearised about a constant state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._model.base import Model, State
from .._model.system import Structure, delays, field, structure
from .._roots.linear import Linearisation
from .._support.batches import namespace


@eqx.filter_jit
def linearise(model: Model, state: State) -> Linearisation:
    """The linearisation about the constant solution `state`; differentiable in both arguments."""
    shape = structure(model)
    state = jnp.asarray(state, dtype=float)
    lagged = state[np.array(shape.lag_states, dtype=int)]
    parts = jax.jacfwd(lambda y, z: field(model, 0.0, y, z), argnums=(0, 1))(state, lagged)
    return assemble(shape, jnp.concatenate(parts, axis=1), delays(model))


def assemble(shape: Structure, jacobian: Any, lags: Any) -> Linearisation:
    """Sort a Jacobian, whose columns are the states and then the lagged values, by delay."""
    xp, n = namespace(jacobian), len(jacobian)
    place = np.zeros((shape.delay_count, len(shape.lag_states), n))
    place[shape.lag_delays, range(len(shape.lag_states)), shape.lag_states] = 1
    delayed = xp.einsum("ij...,kjl->kil...", jacobian[:, n:], place)
    return Linearisation(jacobian[:, :n], delayed, lags)
