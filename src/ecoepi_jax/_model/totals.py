"""Conserved totals: weighted sums of the states, and of integrals of their past."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .algebra import ONE, Sum
from .base import Model, Scalar, without_derivative
from .sums import ROUNDING, earlier, joined, text
from .system import by_state, delays, initial_values, structure
from .terms import Terms

# Gauss-Legendre panels for a history that varies: exact to rounding unless it has a corner.
_PANELS, _NODES = 128, 8


class Integral(NamedTuple):
    """`weight` times the integral of `flow` over the last `length` units of time."""

    weight: Sum
    flow: Sum
    length: Sum


@dataclasses.dataclass(frozen=True, eq=False)
class Total:
    """A quantity that every solution keeps. Its methods work in JAX, derivatives included."""

    read: Terms
    weights: Mapping[int, Sum]  # by state
    integrals: tuple[Integral, ...]

    def row(self, model: Model, columns: Mapping[str, Any] | None = None) -> list[Any]:
        """The weight of each state: a row that sums the rates to zero when the past is constant."""
        values = self.read.values(model, columns=columns)
        return [values.of(self.weights.get(state, {})) for state in range(len(self.read.states))]

    def amount(self, model: Model, y: Any, lagged: Any = None) -> Any:
        """The total of a solution that rests at `y`.

        With `lagged` the flows read that. The mean over a period then is the total of a cycle.
        """
        values = self.read.values(model, 0.0, y, lagged)
        flows = [values.of(integral.flow) for integral in self.integrals]
        return sum(self._parts(model, y, flows))

    def at_start(self, model: Model) -> Any:
        """The total of the model's own initial values and history."""
        given = initial_values(model)
        start = [given[state] for state in model.states]
        if self.integrals and model.history(0.0):
            flows = [self._mean_flow(model, start, integral) for integral in self.integrals]
        else:
            flows = [self.read.values(model, y=start).of(each.flow) for each in self.integrals]
        parts = self._parts(model, start, flows)
        # N - S - I is meant to be zero, and its rounding error would forbid the empty community.
        total = sum(parts)
        return total - without_derivative(total) * (abs(total) < ROUNDING * sum(map(abs, parts)))

    def text(self, model: Model) -> str:
        """The total in the notation of a model file, without the weights that are 1 in `model`."""
        algebra, values, parts = self.read.algebra, self.read.values(model), []
        for state, weight in sorted(self.weights.items()):
            is_one = values.rounded(algebra.minus(weight, ONE)) == 0
            parts.append(self._weighted(ONE if is_one else weight, self.read.states[state]))
        for weight, flow, length in self.integrals:
            integral = f"integral of {text(algebra, flow)} from {earlier(algebra, length)} to t"
            parts.append(self._weighted(weight, f"({integral})"))
        return joined(parts)

    def _weighted(self, weight: Sum, quantity: str) -> str:
        factor = text(self.read.algebra, weight)
        if weight in (ONE, {(): -1}):
            return factor.removesuffix("1") + quantity
        if factor.removeprefix("-").startswith("1/") and len(weight) == 1:
            return factor.replace("1", quantity, 1)
        return f"{factor}*{quantity}" if len(weight) == 1 else f"({factor})*{quantity}"

    def _parts(self, model: Model, y: Any, mean_flows: list[Any]) -> list[Any]:
        values, stored = self.read.values(model), zip(self.integrals, mean_flows, strict=True)
        present = [values.of(weight) * y[state] for state, weight in self.weights.items()]
        return present + [values.of(i.weight) * values.of(i.length) * flow for i, flow in stored]

    def _mean_flow(self, model: Model, start: Any, integral: Integral) -> Any:
        def before(t: Scalar) -> Any:
            given = by_state(model, model.history(t), f"{model.name}.history")
            return jnp.asarray([given.get(s, start[i]) for i, s in enumerate(model.states)], float)

        def flow(t: Scalar) -> Any:
            shape, lags = structure(model), delays(model)
            pairs = zip(shape.lag_states, shape.lag_delays, strict=True)
            lagged = [before(t - lags[delay])[state] for state, delay in pairs]
            return self.read.values(model, t, before(t), lagged).of(integral.flow)

        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        shares = ((np.arange(_PANELS)[:, None] + (nodes + 1) / 2) / _PANELS).ravel()
        flows = jnp.vectorize(flow)(-shares * self.read.values(model).of(integral.length))
        return (flows * np.tile(weights, _PANELS)).sum() / (2 * _PANELS)
