"""A model's equations linearised about a constant state."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._model.base import Model, State
from .._model.derivatives import gradient, sources, timing
from .._model.reduced import conserved
from .._model.system import Structure, structure
from .._roots.linear import Linearisation
from .._support.batches import namespace
from .newton import Examined


@eqx.filter_jit
def linearise(model: Model, state: State) -> Linearisation:
    """The linearisation about the constant solution `state`; differentiable in both arguments."""
    state = jnp.asarray(state, dtype=float)
    slopes, times = gradient(model, state[sources(model)]), timing(model, state)
    return assemble(structure(model), slopes, times[0], times[1:], conserved(model))


def examined_linearisation(model: Model, examined: Examined) -> Linearisation:
    """The linearisation at an examined state, or at lanes of them."""
    shape = structure(model)
    return assemble(shape, examined.jacobian, examined.delays, examined.spreads, examined.conserved)


def assemble(
    shape: Structure, jacobian: Any, lags: Any, spreads: Any = (), weights: Any = ()
) -> Linearisation:
    """Sort a Jacobian, whose columns are the states and then the lagged values, by delay.

    Rows beyond those of the states, which belong to totals, are dropped. `weights` are theirs.
    """
    xp, n = namespace(jacobian), jacobian.shape[1] - len(shape.lag_states)
    delayed = xp.zeros((shape.delay_count, n, n, *jacobian.shape[2:]))
    for column, (delay, state) in enumerate(
        zip(shape.lag_delays, shape.lag_states, strict=True), n
    ):
        if xp is np:
            delayed[delay, :, state] = jacobian[:n, column]
        else:
            delayed = delayed.at[delay, :, state].set(jacobian[:n, column])
    weights, spreads = (part if len(part) else None for part in (weights, spreads))
    return Linearisation(jacobian[:n, :n], delayed, lags, weights, spreads)
