"""The Taylor expansion of a model about a constant state, as NumPy arrays.

The rates are expanded in the *readings*: the present states, then each lagged state. Derivatives
are taken in all parameters at once, so one compilation serves whichever are varied.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model import system
from .._model.base import Model
from .._roots.linear import (
    Linearisation,
    characteristic_change,
    characteristic_matrix,
    characteristic_slope,
)
from .._support.batches import concretely

Roots = complex | np.ndarray

# Stands in for an absent population where a term like 0/0 or 0**0.5 has no derivative at zero.
_ALMOST_ABSENT = 1e-60


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """The rates and their derivatives in the readings and in the varied parameters.

    It is not `smooth` where the field has no linearisation in the absent populations.
    """

    state: Float[np.ndarray, " state"]
    values: Float[np.ndarray, " varied"]
    rates: Float[np.ndarray, " state"]
    gradient: Float[np.ndarray, "state reading"]
    forcing: Float[np.ndarray, "state varied"]
    hessian: Float[np.ndarray, "state reading reading"]
    mixed: Float[np.ndarray, "state varied reading"]
    delays: Float[np.ndarray, " reading"]
    delay_slopes: Float[np.ndarray, "reading varied"]
    lift: Float[np.ndarray, "reading state"]  # which state each reading is of
    smooth: bool

    @property
    def jacobian(self) -> Float[np.ndarray, "state state"]:
        """The derivative of the rates in a state that is constant in time."""
        return self.gradient @ self.lift

    def without_delays(self) -> "Expansion":
        """The expansion of the same equations with every delay at zero."""
        delays, slopes = np.zeros_like(self.delays), np.zeros_like(self.delay_slopes)
        return dataclasses.replace(self, delays=delays, delay_slopes=slopes)

    def restricted(self, kept: Bool[np.ndarray, " state"]) -> "Expansion":
        """The expansion of the `kept` states' equations, with the other states held fixed."""
        read = self.lift @ kept > 0
        return Expansion(
            self.state[kept],
            self.values,
            self.rates[kept],
            self.gradient[kept][:, read],
            self.forcing[kept],
            self.hessian[kept][:, read][:, :, read],
            self.mixed[kept][:, :, read],
            self.delays[read],
            self.delay_slopes[read],
            self.lift[read][:, kept],
            self.smooth,
        )

    def readings(self, root: Roots) -> np.ndarray:
        """The matrix that takes v to the readings of v exp(root t) at t = 0."""
        return np.exp(-np.multiply.outer(root, self.delays))[..., None] * self.lift

    @functools.cached_property
    def linear(self) -> Linearisation:
        """The linearised equations, with a matrix for each lagged reading."""
        return self._by_delay(self.gradient, self.delays)

    def change(self, state: np.ndarray, values: np.ndarray) -> Linearisation:
        """The derivative of `linear` as the state and the parameters move."""
        gradient = self.hessian @ (self.lift @ state) + values @ self.mixed
        return self._by_delay(gradient, self.delay_slopes @ values)

    def matrix(self, root: Roots) -> np.ndarray:
        """The characteristic matrix."""
        return characteristic_matrix(self.linear, root)

    def matrix_slope(self, root: Roots) -> np.ndarray:
        """The derivative of the characteristic matrix in the root."""
        return characteristic_slope(self.linear, root)

    def matrix_change(self, root: Roots, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The derivative of the characteristic matrix as the state and the parameters move."""
        return characteristic_change(self.linear, self.change(state, values), root)

    def _by_delay(self, gradient: np.ndarray, delays: np.ndarray) -> Linearisation:
        n = len(self.state)
        delayed = gradient.T[n:, :, None] * self.lift[n:, None]
        return Linearisation(gradient[:, :n], delayed, delays[n:])


class Family:
    """`model` as a function of the parameters `names`."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        self.model, self.names = model, tuple(names)
        parameters = model.parameters
        self._vector = np.array(list(parameters.values()), dtype=float)
        self._varied = [list(parameters).index(name) for name in names]
        arrays, rest = eqx.partition(model, eqx.is_array)
        leaves, tree = jax.tree.flatten(arrays)
        with concretely():
            self._leaves = jax.device_put(leaves)
        self._skeleton = _Skeleton(tree, rest)
        count = len(model.states)
        self._lift = np.eye(count)[[*range(count), *system.structure(model).lag_states]]

    def at(self, values: Sequence[float] | np.ndarray) -> Model:
        """The model at these values of the varied parameters."""
        return self.model.replace(**dict(zip(self.names, values, strict=True)))

    def expand(
        self, state: np.ndarray, values: np.ndarray, absent: Bool[np.ndarray, " state"]
    ) -> Expansion:
        """The expansion to second order."""
        count, readings = len(state), len(self._lift)
        first, second, lags = self._evaluate(_second_order, state, values)
        smooth = bool(np.isfinite(first[:, : 1 + readings]).all())
        first_used, second_used = self._used(first, 1), self._used(second, 0)
        if absent.any() and not (np.isfinite(first_used).all() and np.isfinite(second_used).all()):
            nearby = self._evaluate(_second_order, np.where(absent, _ALMOST_ABSENT, state), values)
            first_used = np.where(np.isfinite(first_used), first_used, self._used(nearby[0], 1))
            second_used = self._used(nearby[1], 0)
        lags = np.vstack([np.zeros((count, lags.shape[1])), lags])
        return Expansion(
            state=state,
            values=values,
            rates=first_used[:, 0],
            gradient=first_used[:, 1 : 1 + readings],
            forcing=first_used[:, 1 + readings :],
            hessian=second_used[:, :readings],
            mixed=second_used[:, readings:],
            delays=lags[:, 0],
            delay_slopes=lags[:, 1:][:, self._varied],
            lift=self._lift,
            smooth=smooth,
        )

    def cubic(
        self, expansion: Expansion, absent: Bool[np.ndarray, " state"]
    ) -> Float[np.ndarray, "state reading reading reading"]:
        """The third derivatives of the rates in the readings."""
        (cubic,) = self._evaluate(_third_order, expansion.state, expansion.values)
        if not np.isfinite(cubic).all():
            nearby = np.where(absent, _ALMOST_ABSENT, expansion.state)
            (cubic,) = self._evaluate(_third_order, nearby, expansion.values)
        return cubic

    def _used(self, table: np.ndarray, leading: int) -> np.ndarray:
        """`table` without the columns of the parameters that stay fixed."""
        kept = leading + len(self._lift)
        return table[:, [*range(kept), *(kept + index for index in self._varied)]]

    def _evaluate(self, function: Any, state: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        vector = self._vector.copy()
        vector[self._varied] = values
        with concretely():
            outputs = function(self._skeleton, self._leaves, vector, self._lift @ state)
        return [np.asarray(output) for output in outputs]


class _Skeleton:
    """A model without its arrays. Flattened and hashed once, it makes each call cheap."""

    def __init__(self, tree: Any, rest: Model) -> None:
        self._tree, self._rest = tree, rest
        self._key = tree, tuple(jax.tree.leaves(rest))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Skeleton) and self._key == other._key

    def model(self, leaves: list[Array], vector: Array) -> Model:
        model = eqx.combine(jax.tree.unflatten(self._tree, leaves), self._rest)
        return model.replace(**dict(zip(model.parameters, jnp.unstack(vector), strict=True)))

    def rates(self, leaves: list[Array], vector: Array, readings: Array) -> Array:
        model = self.model(leaves, vector)
        count = len(model.states)
        return system.field(model, 0.0, readings[:count], readings[count:])


@functools.partial(jax.jit, static_argnums=0)
def _second_order(
    skeleton: _Skeleton, leaves: list[Array], vector: Array, readings: Array
) -> tuple[Array, Array, Array]:
    def first_order(readings: Array) -> tuple[Array, Array]:
        # In reverse mode a NaN stays in the column of its own input. In forward mode the
        # derivative of x**n in n would spoil every column where x is negative.
        rates, pull_back = jax.vjp(functools.partial(skeleton.rates, leaves), vector, readings)
        by_parameter, by_reading = jax.vmap(pull_back)(jnp.eye(len(rates)))
        table = jnp.hstack([by_reading, by_parameter])
        return table, jnp.column_stack([rates, table])

    def lag_delays(vector: Array) -> Array:
        model = skeleton.model(leaves, vector)
        return system.delays(model)[np.array(system.structure(model).lag_delays, dtype=int)]

    second, first = jax.jacfwd(first_order, has_aux=True)(readings)
    return first, second, jnp.column_stack([lag_delays(vector), jax.jacrev(lag_delays)(vector)])


@functools.partial(jax.jit, static_argnums=0)
def _third_order(
    skeleton: _Skeleton, leaves: list[Array], vector: Array, readings: Array
) -> tuple[Array]:
    rates = functools.partial(skeleton.rates, leaves, vector)
    return (jax.jacfwd(jax.jacfwd(jax.jacfwd(rates)))(readings),)
