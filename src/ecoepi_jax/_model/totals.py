"""Conserved totals: weighted sums of the states, and of integrals of their past."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._support.errors import InputError
from .algebra import ONE, Sum
from .base import Model, Scalar, State, without_derivative
from .distributed import Gamma, fine_nodes
from .sums import ROUNDING, earlier, joined, text
from .system import delays, history_at, initial_values, structure
from .terms import Terms

# Gauss-Legendre panels for a history that varies: exact to rounding unless it has a corner.
_PANELS, _NODES = 128, 8
_GAP_NODES = 4  # between two of a gamma kernel's own nodes
_MOST_WRITTEN = 3  # integrals of one flow; more are the nodes of a distributed delay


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
            flows = _flows_in_history(self, model, jnp.asarray(start, float))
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
        groups = self._by_flow() if "window" in structure(model).kernels else []
        nodes = [group for group in groups if len(group) > _MOST_WRITTEN]
        for i, (weight, flow, length) in enumerate(self.integrals):
            if not any(i in group for group in nodes):
                integral = f"integral of {text(algebra, flow)} from {earlier(algebra, length)} to t"
                parts.append(self._weighted(weight, f"({integral})"))
        for group in nodes:
            parts.append(
                f"(what past {text(algebra, self.integrals[group[0]].flow)} has under way)"
            )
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

    def _by_flow(self) -> list[list[int]]:
        """The places of the integrals that share a flow, and have no gamma delay; else alone."""
        groups: dict[Any, list[int]] = {}
        for i, (_, flow, length) in enumerate(self.integrals):
            groups.setdefault(i if self._gammas(length) else frozenset(flow), []).append(i)
        return list(groups.values())

    def _gammas(self, value: Sum) -> tuple[int, ...]:
        return self.read.algebra.atoms_in(value, "spread")

    def _mean_flows(self, model: Model, start: Any, group: list[Integral]) -> Any:
        """The mean of one flow in the history, over the length of each integral of `group`."""

        def before(t: Scalar) -> Any:
            given = history_at(model, t)
            return jnp.asarray([given.get(s, start[i]) for i, s in enumerate(model.states)], float)

        def flow(t: Scalar) -> Any:
            shape, lags = structure(model), delays(model)
            pairs = zip(shape.lag_states, shape.lag_delays, strict=True)
            lagged = [before(t - lags[delay])[state] for state, delay in pairs]
            return self.read.values(model, t, before(t), lagged).of(group[0].flow)

        def means(low: Any, high: Any, panels: int = _PANELS, count: int = _NODES) -> Any:
            nodes, weights = np.polynomial.legendre.leggauss(count)
            shares = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
            flows = jnp.vectorize(flow)(-(low + shares[:, None] * (high - low)))
            return np.tile(weights, panels) @ flows / (2 * panels)

        values, gammas = self.read.values(model), self._gammas(group[0].length)
        lengths = jnp.asarray([values.of(each.length) for each in group], float)
        alone = not gammas or (len(gammas) == 1 and group[0].length.get(((gammas[0], 1),)) == 1)
        if not alone or self._gammas(group[0].flow):
            raise InputError(
                f"{model.name} conserves a total, but its history's share of that is not known "
                "for a flow that lies between two distributed delays. Leave the history out, so "
                "that the past is constant, or use simulate."
            )
        if not gammas:
            return means(0.0, lengths)
        # The integral back to each of the kernel's nodes, and then the kernel's mean of those.
        kernel = Gamma(*map(values.of, self.read.algebra.atoms[gammas[0]].arguments))
        places, weights = fine_nodes(kernel, _PANELS)
        ends = lengths + places - kernel.mean
        gaps = jnp.diff(ends) * means(ends[:-1], ends[1:], 1, _GAP_NODES)
        amount = weights @ jnp.cumsum(jnp.append(ends[:1] * means(0.0, ends[:1]), gaps))
        return amount / jnp.where(lengths == 0, 1, lengths)


@eqx.filter_jit  # traced once, though every kernel of a model asks for it
def _flows_in_history(total: Total, model: Model, start: State) -> list[Scalar]:
    """The mean flow of each of the total's integrals."""
    means = {}
    for group in total._by_flow():
        found = total._mean_flows(model, start, [total.integrals[i] for i in group])
        means.update(zip(group, found, strict=True))
    return [means[i] for i in range(len(means))]
