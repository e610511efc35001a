"""A model's equations linearised about a constant state."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._model.base import Model, State
from .._model.derivatives import gradient, sources
from .._model.system import Structure, delays, structure
from .._roots.linear import Linearisation
from .._support.batches import namespace


@eqx.filter_jit
def linearise(model: Model, state: State) -> Linearisation:
    """The linearisation about the constant solution `state`; differentiable in both arguments."""
    readings = jnp.asarray(state, dtype=float)[sources(model)]
    return assemble(structure(model), gradient(model, readings), delays(model))


def assemble(shape: Structure, jacobian: Any, lags: Any) -> Linearisation:
    """Sort a Jacobian, whose columns are the states and then the lagged values, by delay."""
    xp, n = namespace(jacobian), len(jacobian)
    place = np.zeros((shape.delay_count, len(shape.lag_states), n))
    place[shape.lag_delays, range(len(shape.lag_states)), shape.lag_states] = 1
    delayed = xp.einsum("ij...,kjl->kil...", jacobian[:, n:], place)
    return Linearisation(jacobian[:, :n], delayed, lags)
