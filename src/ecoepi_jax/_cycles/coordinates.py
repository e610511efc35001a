"""Populations as logarithms, which keep their digits however far they dip."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model import system
from .._model.base import Model, Past, Scalar, State
from .._model.laws import Laws
from .._solve.roles import roles
from .._solve.wide import Wide, wide_rates
from .._support.errors import InputError

_TERMS = 6  # of the polynomials through a sampled history
_LAGRANGE = np.linalg.inv(np.vander(np.arange(_TERMS) - (_TERMS - 1) / 2))

States = Bool[np.ndarray, " state"]


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates:
    """One component for each state that is present: its logarithm, or its value in some unit.

    A counter is neither present nor `absent`. No equation of the others reads it.
    """

    present: States
    absent: States
    logarithmic: Bool[np.ndarray, " component"]
    units: Float[np.ndarray, " component"]

    def encode(self, states: Float[np.ndarray, "*n state"]) -> Float[np.ndarray, "*n component"]:
        values = states[..., self.present]
        logarithms = np.log(np.where(self.logarithmic, values, 1.0))
        return np.where(self.logarithmic, logarithms, values / self.units)

    def decode(self, u: Float[np.ndarray, "*n component"], absent: float = 0.0) -> np.ndarray:
        return self.spread(np.where(self.logarithmic, self.stretch(u), u * self.units), absent)

    def stretch(self, u: Float[np.ndarray, "*n component"]) -> Float[np.ndarray, "*n component"]:
        """The derivative of each state by its component."""
        return np.where(self.logarithmic, np.exp(u * self.logarithmic), self.units)

    def spread(self, values: np.ndarray, others: Any) -> Any:
        """`values` of the components in the places of their states, and `others` elsewhere."""
        states = np.full((*values.shape[:-1], len(self.present)), others)
        states[..., self.present] = values
        return states


def counters(model: Model, held: Laws) -> States:
    """For each state, whether it is a counter."""
    return np.isin(np.arange(len(model.states)), held.counters)


def has_logarithm(model: Model) -> States:
    """The populations that are known to relative accuracy while they are small.

    A stock is not: it loses what flowed in earlier, and so is a difference of large numbers.
    """
    return system.populations(model) & ~roles(model).stock


def can_go_deep(model: Model) -> bool:
    """Whether `InLogarithms` can stand for `model`. What runs out has no logarithm afterwards."""
    if (shape := system.structure(model)).has_gamma or any(shape.varying):
        return False  # it knows only discrete delays that stay the same, as an integral's nodes are
    return roles(model).terms is not None and not roles(model).exhaustible.any()


class Rewritten(Model):
    """`base` in other states, with its name and its parameters."""

    base: Model

    @property
    def name(self) -> str:
        return self.base.name

    def replace(self, /, **changes: Scalar) -> Self:
        return dataclasses.replace(self, base=self.base.replace(**changes))

    def _parameter_values(self) -> dict[str, Any]:
        return self.base._parameter_values()


class InLogarithms(Rewritten):
    """`base`, where a state y is log(y / unit) if it is `logarithmic`, and otherwise y / unit."""

    logarithmic: States
    units: Float[np.ndarray, " state"]

    @property
    def states(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.base.states

    @property
    def signed(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.base.states

    def rates(self, t: Scalar, y: State, past: Past) -> State:
        shape, delays = system.structure(self.base), list(system.delays(self.base))
        pairs = zip(shape.lag_states, shape.lag_delays, strict=True)
        lagged = [past(self.states[state], delays[delay]) for state, delay in pairs]
        now, then = self._wide(y, range(len(y))), self._wide(lagged, shape.lag_states)
        rates = wide_rates(roles(self.base), self.base, jnp.asarray(t), now, then)
        return rates / self.units

    def _wide(self, values: Any, states: Any) -> Wide:
        given = [
            (x, self.logarithmic[i], self.units[i]) for x, i in zip(values, states, strict=True)
        ]
        mantissas = [unit * jnp.where(logarithmic, 1.0, x) for x, logarithmic, unit in given]
        scales = [jnp.where(logarithmic, x, 0.0) for x, logarithmic, _ in given]
        return Wide(jnp.asarray(mantissas, float), jnp.asarray(scales, float))

    def _timed_like(self) -> Model:
        return self.base

    def _program(self) -> Any:
        raise InputError("Its terms are those of another model, which has been read.")


class Resumed(InLogarithms):
    """Its history is `samples`, evenly spaced from `span[0]` to `span[1]`."""

    span: Float[np.ndarray, " 2"]
    samples: Float[np.ndarray, "time state"]

    def history(self, t: Scalar) -> dict[str, Scalar]:
        return dict(zip(self.states, between_samples(self.span, self.samples, t), strict=True))


def between_samples(span: Any, samples: Any, t: Scalar) -> Float[Array, " state"]:
    """The value at `t` of a smooth curve through `samples`, which are spread evenly over `span`."""
    last, length = len(samples) - 1, span[1] - span[0]
    place = last * (t - span[0]) / jnp.where(length > 0, length, 1.0)
    first = jnp.clip(jnp.floor(place) - (_TERMS // 2 - 1), 0, last + 1 - _TERMS)
    weights = _LAGRANGE[0]
    for row in _LAGRANGE[1:]:
        weights = weights * (place - first - (_TERMS - 1) / 2) + row
    nearby = lax.dynamic_slice_in_dim(samples, first.astype(jnp.int32), _TERMS)
    return (weights[:, None] * nearby).sum(axis=0)
