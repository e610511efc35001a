"""How an equilibrium moves with the parameters, by the implicit function theorem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._model.base import Model, Scalar, State, is_traced
from .._model.derivatives import TRACE, gradient, rates_at, sources
from .._model.laws import special_parameters
from .._model.reduced import conserved, whole
from .._model.system import populations
from .._support.batches import namespace


def follow(model: Model, state: State) -> State:
    """The equilibrium `state` of a reduced `model`, with its derivatives.

    They are NaN in a parameter whose special value a total depends on, as that of births that
    equal deaths: the least change in it leaves no equilibrium nearby.
    """
    special = (model.parameters[name] for name in special_parameters(whole(model)))
    undefined = [undefined_slope(x) for x in special if is_traced(x)]
    return jnp.asarray(sum(undefined, _follow(model, state)))


@jax.custom_jvp
def undefined_slope(x: Scalar) -> Scalar:
    return jnp.zeros_like(x)


undefined_slope.defjvps(lambda change, result, x: jnp.nan * change)


@eqx.filter_jit
def _follow(model: Model, state: State) -> State:
    numbers, rest = eqx.partition(model, eqx.is_inexact_array)
    read = sources(model)

    @jax.custom_jvp
    def equilibrium(numbers: Model, state: State) -> State:
        return state

    @equilibrium.defjvp
    def _(primals: tuple[Model, State], tangents: tuple[Model, State]) -> tuple[State, State]:
        numbers, y = primals[0], equilibrium(*primals)
        slopes = gradient(eqx.combine(numbers, rest), y[read])
        # At a singular point the field is 0/0; its limit from inside moves the present states.
        singular = ~jnp.isfinite(slopes).all()
        inside = jnp.where(singular & populations(model) & (y == 0), TRACE, y)
        _, push = jax.jvp(
            lambda p: rates_at(eqx.combine(p, rest), inside[read]), (numbers,), tangents[:1]
        )
        return y, -response(eqx.combine(numbers, rest), y, slopes, singular) @ push

    return equilibrium(numbers, jnp.asarray(state))


def response(model: Model, state: Any, slopes: Any, singular: Any = False) -> Any:
    """The matrix that takes a change of the rates, and of the totals, to that which undoes it.

    `slopes` are the derivatives of both in the readings.
    """
    xp, n, absent = namespace(state, slopes), len(state), populations(model) & (state == 0)
    reads = sources(model)[:, None] == np.arange(n)
    jacobian = xp.where(reads, slopes[:, :, None], 0).sum(axis=1)
    if len(jacobian) == n:
        return _inverse(jacobian, absent, singular)
    # A total makes the rates' Jacobian singular. Its own equation is added to those of its present
    # members, at about their size, which gives a square system with the same solution.
    weights = conserved(model)
    shares = weights * xp.where(populations(model), abs(state), 1)
    speed = xp.where(xp.isfinite(jacobian[:n]), abs(jacobian[:n]), 0).diagonal().max()
    sizes = (shares * weights).sum(axis=1)
    added = shares.T * xp.where(speed > 0, speed, 1) / xp.where(sizes > 0, sizes, 1)
    inverse = _inverse(jacobian[:n] - added @ jacobian[n:], absent, singular)
    return xp.hstack([inverse, -inverse @ added])


def _inverse(slopes: Any, absent: Any, singular: Any) -> Any:
    """The inverse of the Jacobian, where a boundary equilibrium needs only part of it to exist.

    At an invasion threshold the absent states' block is singular, yet they stay absent.
    """
    xp, identity = namespace(slopes, absent), np.eye(len(absent))
    lower, outer = absent[:, None] & ~absent, absent[:, None] & absent
    slopes = xp.where(singular & (absent[:, None] | absent), identity, slopes)
    invariant = (xp.where(lower, slopes, 0) == 0).all()
    invaders = xp.where(outer, slopes, identity)
    invaders = jax.lax.stop_gradient(invaders) if is_traced(invaders) else invaders
    stuck = invariant & (xp.linalg.slogdet(invaders)[0] == 0)
    slopes = xp.where(outer & stuck, identity, slopes)
    # A state that nothing drives, such as S in an SIR model without infection, stays as it is.
    inner = ~absent[:, None] & ~absent
    idle = invariant & ~absent & (xp.where(inner, slopes, 0) == 0).all(axis=1)
    slopes = xp.where(idle[:, None], identity, slopes)
    # Inverting the two blocks apart keeps the zeros below them exact.
    upper = xp.where(invariant & lower.T, slopes, 0)
    inverse = xp.linalg.inv(slopes - upper)
    return inverse - inverse @ upper @ inverse
