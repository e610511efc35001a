"""The Taylor expansion of a model about a constant state, as NumPy arrays."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._model.base import Model
from .._model.derivatives import second_order, sources, third_order, with_limits
from .._roots.linear import (
    Linearisation,
    characteristic_change,
    characteristic_matrix,
    characteristic_slope,
)
from .._support.batches import concretely
from .._support.skeleton import split

Roots = complex | np.ndarray
T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Taylor:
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

    def without_delays(self) -> "Taylor":
        """The expansion of the same equations with every delay at zero."""
        delays, slopes = np.zeros_like(self.delays), np.zeros_like(self.delay_slopes)
        return dataclasses.replace(self, delays=delays, delay_slopes=slopes)

    def restricted(self, kept: Bool[np.ndarray, " state"]) -> "Taylor":
        """The expansion of the `kept` states' equations, with the other states held fixed."""
        read = self.lift @ kept > 0
        return Taylor(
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
        self._skeleton, arrays = split(model)
        with concretely():
            self._arrays = jax.device_put(arrays)
        self._read = sources(model)
        self._lift = np.eye(len(model.states))[self._read]

    def at(self, values: Sequence[float] | np.ndarray) -> Model:
        """The model at these values of the varied parameters."""
        return self.model.replace(**dict(zip(self.names, values, strict=True)))

    def expand(
        self, state: np.ndarray, values: np.ndarray, absent: Bool[np.ndarray, " state"]
    ) -> Taylor:
        """The expansion to second order."""
        derive, readings = self._deriver(second_order, values), state[self._read]
        with concretely():
            found = derive(readings)
            smooth = bool(np.isfinite(found.gradient).all() and np.isfinite(found.rates).all())
            if absent.any() and not all(np.isfinite(part).all() for part in found[:5]):
                found = with_limits(found, derive, readings, absent[self._read])
        return Taylor(
            state=state,
            values=values,
            rates=found.rates,
            gradient=found.gradient,
            forcing=found.forcing[:, self._varied],
            hessian=found.hessian,
            mixed=found.mixed[:, self._varied],
            delays=found.delays,
            delay_slopes=found.delay_slopes[:, self._varied],
            lift=self._lift,
            smooth=smooth,
        )

    def cubic(
        self, expansion: Taylor, absent: Bool[np.ndarray, " state"]
    ) -> Float[np.ndarray, "state reading reading reading"]:
        """The third derivatives of the rates in the readings."""
        derive, readings = self._deriver(third_order, expansion.values), expansion.state[self._read]
        with concretely():
            cubic = derive(readings)
            if np.isfinite(cubic).all():
                return cubic
            return with_limits(cubic, derive, readings, absent[self._read])

    def _deriver(self, order: Callable[..., T], values: np.ndarray) -> Callable[[np.ndarray], T]:
        vector = self._vector.copy()
        vector[self._varied] = values
        return functools.partial(order, self._skeleton, self._arrays, vector)
