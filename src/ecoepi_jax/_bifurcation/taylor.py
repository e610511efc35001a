"""The Taylor expansion of a model about a constant state, as NumPy arrays."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._model.base import Model
from .._model.derivatives import resonant_terms, second_order, sources, third_order, with_limits
from .._model.reduced import conserved
from .._model.system import structure
from .._roots.factors import delay_change, factor, local_delay
from .._roots.linear import Linearisation, restrict
from .._support.batches import concretely
from .._support.skeleton import split

T = TypeVar("T")
Mask = Bool[np.ndarray, " state"]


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
    timing: Float[np.ndarray, "row reading"]  # the delays, and then any `spreads`
    timing_slopes: Float[np.ndarray, "row reading varied"]
    timing_gradient: Float[np.ndarray, "row reading state"]
    lift: Float[np.ndarray, "reading state"]  # which state each reading is of
    smooth: bool

    @functools.cached_property
    def jacobian(self) -> Float[np.ndarray, "state state"]:
        """The derivative of the rates in a state that is constant in time."""
        return self.gradient @ self.lift

    @property
    def delays(self) -> Float[np.ndarray, " reading"]:
        return self.timing[0]

    @property
    def spreads(self) -> Float[np.ndarray, "3 reading"] | None:
        return self.timing[1:] if len(self.timing) > 1 else None

    @property
    def free(self) -> "Taylor":
        """The expansion of the model's own rates, with no regard to its totals."""
        return self

    def tie(self, table: np.ndarray) -> np.ndarray:
        """Further derivatives, with a row for each rate and total, as those of these equations."""
        return table

    def without_delays(self) -> "Taylor":
        """The expansion of the same equations with every delay at zero."""
        names = "timing", "timing_slopes", "timing_gradient"
        return dataclasses.replace(self, **{x: np.zeros_like(getattr(self, x)[:1]) for x in names})

    def with_rows(self, combine: Callable[[np.ndarray], np.ndarray]) -> "Taylor":
        """The expansion of other equations, which `combine` makes of the rows of these."""
        names = "rates", "gradient", "forcing", "hessian", "mixed"
        return dataclasses.replace(self, **{name: combine(getattr(self, name)) for name in names})

    def readings(self, root: complex) -> np.ndarray:
        """The matrix that takes v to the readings of v exp(root t) at t = 0."""
        return factor(self.delays, self.spreads, root)[:, None] * self.lift

    @functools.cached_property
    def linear(self) -> Linearisation:
        """The linearised equations, with a matrix for each lagged reading."""
        return self._by_delay(self.gradient, self.timing)

    def block(self, kept: Mask) -> Linearisation:
        """The linearised equations of the present states or the absent ones, by themselves."""
        return restrict(self.linear, np.flatnonzero(kept))

    def change(self, state: np.ndarray, values: np.ndarray) -> Linearisation:
        """The derivative of `linear` as the state and the parameters move."""
        (gradient,) = self.gradient_changes(state[None], values[None])
        return self._by_delay(gradient, self.timing_slopes @ values + self.timing_gradient @ state)

    def gradient_changes(self, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(move, state, reading): the gradient's change along each row of `state`, `values`."""
        return (state @ self.lift.T @ self.hessian + values @ self.mixed).swapaxes(0, 1)

    def delay_changes(self, root: complex, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(move, 1, reading): how the effective delays at `root` change, as `gradient_changes`."""
        moved = (self.timing_slopes @ values.T + self.timing_gradient @ state.T).swapaxes(1, 2)
        return delay_change(self.spreads, root, moved[0], moved[1:])[:, None]

    def matrix(self, root: complex) -> np.ndarray:
        """The characteristic matrix."""
        return root * self.lift[: len(self.state)] - self.gradient @ self.readings(root)

    def matrix_slope(self, root: complex) -> np.ndarray:
        """The derivative of the characteristic matrix in the root."""
        lengths = local_delay(self.delays, self.spreads, root)
        return self.lift[: len(self.state)] + (self.gradient * lengths) @ self.readings(root)

    def matrix_changes(self, root: complex, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(move, state, state): how the characteristic matrix changes, as `gradient_changes`."""
        by_delays = root * self.gradient * self.delay_changes(root, state, values)
        return (by_delays - self.gradient_changes(state, values)) @ self.readings(root)

    def _by_delay(self, gradient: np.ndarray, timing: np.ndarray) -> Linearisation:
        n = len(self.state)
        delayed = np.where(self.lift[n:, None], gradient.T[n:, :, None], 0.0)
        spreads = timing[1:, n:] if len(timing) > 1 else None
        return Linearisation(gradient[:, :n], delayed, timing[0, n:], spreads=spreads)


class Family:
    """A reduced `model` as a function of the parameters `names`."""

    def __init__(self, model: Model, names: Sequence[str]) -> None:
        self.model, self.names = model, tuple(names)
        parameters = model.parameters
        self._vector = np.array(list(parameters.values()), dtype=float)
        self._varied = [list(parameters).index(name) for name in names]
        self._skeleton, arrays = split(model)
        with concretely():
            self._arrays = jax.device_put(arrays)
        self.shape, self._read = structure(model), sources(model)
        self._lift = np.eye(len(model.states))[self._read]

    def at(self, values: Sequence[float] | np.ndarray) -> Model:
        """The model at these values of the varied parameters."""
        return self.model.replace(**dict(zip(self.names, values, strict=True)))

    def weights(self, values: np.ndarray) -> Float[np.ndarray, "total state"]:
        """The weights of the states in each conserved total."""
        return np.asarray(conserved(self.model, dict(zip(self.names, values, strict=True))))

    def expand(self, state: np.ndarray, values: np.ndarray, absent: Mask) -> Taylor:
        """The expansion to second order, of the rates and then of each total's excess."""
        derive = functools.partial(self._deriver(second_order, values), shape=self.shape)
        readings = state[self._read]
        with concretely():
            found = derive(readings)
            finite = all(np.isfinite(part).all() for part in found[:5])
            smooth = finite or all(np.isfinite(part).all() for part in found[:2])
            if not finite and absent.any():
                found = with_limits(found, derive, readings, absent[self._read])
        return Taylor(
            state=state,
            values=values,
            rates=found.rates,
            gradient=found.gradient,
            forcing=found.forcing[:, self._varied],
            hessian=found.hessian,
            mixed=found.mixed[:, self._varied],
            timing=found.timing,
            timing_slopes=found.timing_slopes[..., self._varied],
            timing_gradient=found.timing_gradient,
            lift=self._lift,
            smooth=smooth,
        )

    def cubic(
        self, expansion: Taylor, absent: Mask
    ) -> Float[np.ndarray, "state reading reading reading"]:
        """The third derivatives in the readings, with the rows of `expand`."""
        derive, readings = self._deriver(third_order, expansion.values), expansion.state[self._read]
        with concretely():
            cubic = derive(readings)
            if np.isfinite(cubic).all():
                return cubic
            return with_limits(cubic, derive, readings, absent[self._read])

    def resonant(
        self, expansion: Taylor, absent: Mask, omega: float, waves: np.ndarray
    ) -> np.ndarray:
        """The `resonant_terms` about the state of `expansion`."""
        derive = self._deriver(resonant_terms, expansion.values)
        derive = functools.partial(derive, omega=omega, waves=waves)
        with concretely():
            terms = derive(expansion.state)
            if np.isfinite(terms).all():
                return terms
            return with_limits(terms, derive, expansion.state, absent)

    def _deriver(self, order: Callable[..., T], values: np.ndarray) -> Callable[..., T]:
        vector = self._vector.copy()
        vector[self._varied] = values
        return functools.partial(order, self._skeleton, self._arrays, vector)
