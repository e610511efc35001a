"""Where the nodes of a cycle read its profile, in the present and at each delay.

The readings are the states, then the lagged values of the model's structure, and then, if its
delays vary or are distributed, those that the `Memory` adds.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._model.base import Model
from .._model.structure import Structure, structure
from .coordinates import Coordinates
from .memory import Memory
from .mesh import DEGREE, NUDGE, Phases, Stencil
from .profile import Profile
from .quadrature import Quadrature
from .rates import Readings, delay_values

_MOST_PERIODS = 1e9


@dataclasses.dataclass(frozen=True, eq=False)
class Lookback:
    """The fields are a `Cycle`'s. The `quadrature` is None if every delay is fixed and discrete."""

    model: Model
    coordinates: Coordinates
    profile: Profile
    period: float
    times: Float[np.ndarray, " node"]
    acts_on: Int[np.ndarray, " node"]
    quadrature: Quadrature | None

    @functools.cached_property
    def delays(self) -> Float[np.ndarray, " delay"]:
        """Those of the model's structure, in periods. One that varies is only in the `memory`."""
        varying = np.array(self._structure.varying, bool)
        return np.where(varying, 0.0, np.maximum(delay_values(self.model), 0.0)) / self.period

    @functools.cached_property
    def memory(self) -> Memory | None:
        """Where delays vary or are distributed, the rates read only what this adds."""
        if self.quadrature is None:
            return None
        own, profile, period = self.coordinates, self.profile, self.period

        def read(state: int, delays: np.ndarray) -> np.ndarray:
            phases = profile.mesh.inner_nodes - _bounded(delays / period)
            return own.decode(profile(phases.ravel()))[:, state].reshape(phases.shape)

        now = own.decode(profile.values[self.acts_on]).T
        return Memory(self.model, self.quadrature, self.times, now, read)

    @functools.cached_property
    def lags(self) -> list[Any]:
        """The `delays`, and then the memory's, which have a value for each node."""
        return [*self.delays, *(_bounded(self.memory.delays / self.period) if self.memory else ())]

    @functools.cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """For each reading of the past, its state and its place among the `lags`."""
        pairs = zip(self._structure.lag_states, self._structure.lag_delays, strict=True)
        more = self.memory.pairs if self.memory else ()
        return [*pairs, *((state, len(self.delays) + delay) for state, delay in more)]

    @functools.cached_property
    def stencils(self) -> list[Stencil]:
        """For each of the `lags`, where the nodes read the past."""
        mesh = self.profile.mesh
        together = mesh.stencil(np.ravel([mesh.inner_nodes - delay for delay in self.lags]))
        parts = (part.reshape(-1, len(mesh.nodes), DEGREE + 1) for part in together)
        return list(map(Stencil, *parts))

    @functools.cached_property
    def past(self) -> list[Float[np.ndarray, "node component"]]:
        """For each of the `lags`, the profile that long before the nodes."""
        return [self.profile.combine(nodes, value) for nodes, value, _ in self.stencils]

    @property
    def plain(self) -> int:
        """How many of the readings the model's structure has."""
        return len(self.model.states) + len(self._structure.lag_states)

    @property
    def gammas(self) -> list[tuple[float, float]]:
        """The mean and the shape of each gamma kernel."""
        return self.memory.gammas if self.memory else []

    def read(self, states: Callable[[np.ndarray], np.ndarray]) -> Readings:
        """The readings at each node, of what `states` makes of the profile's values."""
        now, *past = map(states, (self.profile.values[self.acts_on], *self.past))
        return np.vstack([now.T, *(past[delay][:, state] for state, delay in self.pairs)])

    def places(self) -> list[tuple[int, Phases]]:
        """For each reading, its state and the phases at which the nodes read it."""
        nodes = self.profile.mesh.inner_nodes
        now = [(state, nodes) for state in range(len(self.model.states))]
        return [*now, *((state, nodes - self.lags[delay]) for state, delay in self.pairs)]

    def reads_future(self) -> bool:
        return self.memory is not None and not (self.memory.delays > -NUDGE * self.period).all()

    def remembered(self, readings: Readings, which: int) -> list[np.ndarray]:
        """The memory's rates or incidence, with the Jacobian in all the `readings`."""
        assert self.memory is not None
        own = np.r_[: len(self.model.states), self.plain : len(readings)]
        values, slopes = self.memory.evaluate(readings[own], self._slopes[own], which)
        jacobian = np.zeros((*values.shape, len(readings)))
        jacobian[:, :, own] = slopes
        return [values, jacobian]

    @functools.cached_property
    def _structure(self) -> Structure:
        return structure(self.model)

    @functools.cached_property
    def _slopes(self) -> Readings:
        """How fast each reading changes in time, which matters if the state moves its delay."""
        own, size = self.coordinates, len(self.model.states)
        slopes = np.zeros((size + len(self.pairs), len(self.times)))
        for row, (state, delay) in enumerate(self.pairs * self._structure.state_in_delays, size):
            nodes, _, weights = self.stencils[delay]
            change = own.stretch(self.past[delay]) * self.profile.combine(nodes, weights)
            slopes[row] = own.spread(change, 0.0)[:, state] / self.period
        return slopes


def _bounded(delays: np.ndarray) -> np.ndarray:
    """A guess may be far from any cycle, and must still read somewhere in its past."""
    return np.clip(np.nan_to_num(delays), 0.0, _MOST_PERIODS)
