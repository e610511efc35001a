"""A candidate cycle, and the model's rates and their derivatives along it."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model import system
from .._model.base import Model
from .._model.derivatives import first_order, parameter_slopes, sources
from .mesh import Mesh, Phases, Profile, Stencil

# At exactly zero, a term such as sqrt(I) would spread NaN over the whole Jacobian. This is far
# below the trace used at equilibria, because a cycle's present populations can dip that low.
_ALMOST_ABSENT = 1e-100


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates:
    """One component for each state that is present: its logarithm, or its value in some unit.

    In logarithms a population has the same relative accuracy however far it dips.
    """

    present: Bool[np.ndarray, " state"]
    logarithmic: Bool[np.ndarray, " component"]
    units: Float[np.ndarray, " component"]

    def encode(self, states: Float[np.ndarray, "*n state"]) -> Float[np.ndarray, "*n component"]:
        values = states[..., self.present]
        logarithms = np.log(np.where(self.logarithmic, values, 1.0))
        return np.where(self.logarithmic, logarithms, values / self.units)

    def decode(self, u: Float[np.ndarray, "*n component"], absent: float = 0.0) -> np.ndarray:
        states = np.full((*u.shape[:-1], len(self.present)), absent)
        states[..., self.present] = np.where(self.logarithmic, self.stretch(u), u * self.units)
        return states

    def stretch(self, u: Float[np.ndarray, "*n component"]) -> Float[np.ndarray, "*n component"]:
        """The derivative of each state by its component."""
        return np.where(self.logarithmic, np.exp(u * self.logarithmic), self.units)


class Lag(NamedTuple):
    """One delayed term of a linear equation: component `source`, at `delay` periods before."""

    source: int
    delay: float
    index: int  # among the model's delays
    stencil: Stencil
    gain: Float[np.ndarray, "node component"]


class Linearised(NamedTuple):
    """v' = now v + the lags' terms, at the nodes of a mesh, with the period as the unit of time."""

    mesh: Mesh
    now: Float[np.ndarray, "node component component"]
    lags: list[Lag]

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.now, *(lag.gain for lag in self.lags)))

    def entries(self, shift: float = 0.0) -> tuple[Int[np.ndarray, " e"], np.ndarray, np.ndarray]:
        """Rows, columns and values of the collocation matrix, for solutions exp(shift s) v(s).

        Columns of earlier periods are negative. A row is scaled by the weight of its node.
        """
        count, size = self.now.shape[:2]
        rows = np.arange(count * size).reshape(count, size, 1)
        own = self.mesh.own_stencil
        blocks = [
            (own.nodes[:, None] * size + np.arange(size)[:, None], own.slope[:, None]),
            (rows.swapaxes(1, 2), shift * np.eye(size) - self.now),
        ]
        for lag in self.lags:
            gain = lag.gain[:, :, None] * np.exp(-shift * lag.delay)
            nodes, value, _ = lag.stencil
            blocks.append((nodes[:, None] * size + lag.source, -gain * value[:, None]))
        weights = self.mesh.weights[:, None, None]
        parts = [np.broadcast_arrays(rows, column, value * weights) for column, value in blocks]
        row, column, value = (np.concatenate(p, axis=2).ravel() for p in zip(*parts, strict=True))
        kept = value != 0
        return row[kept], column[kept], value[kept]


@dataclasses.dataclass(frozen=True, eq=False)
class Cycle:
    """A periodic function that is meant to solve `model`."""

    model: Model
    coordinates: Coordinates
    profile: Profile
    period: float

    @property
    def mesh(self) -> Mesh:
        return self.profile.mesh

    def replace(self, **changes: Any) -> "Cycle":
        return dataclasses.replace(self, **changes)

    def on(self, mesh: Mesh) -> "Cycle":
        return self.replace(profile=self.profile.on(mesh))

    def rescaled(self) -> "Cycle":
        """The same cycle, in units that no state exceeds."""
        old, values = self.coordinates, self.profile.values
        factors = np.where(old.logarithmic, 1, np.maximum(1, np.abs(values).max(axis=0)))
        coordinates = dataclasses.replace(old, units=old.units * factors)
        return self.replace(coordinates=coordinates, profile=Profile(self.mesh, values / factors))

    def states_at(self, phases: Phases) -> Float[np.ndarray, "phase state"]:
        return self.coordinates.decode(self.profile(phases))

    @functools.cached_property
    def delays(self) -> Float[np.ndarray, " delay"]:
        """In periods."""
        return np.maximum(delay_values(self.model), 0.0) / self.period

    @functools.cached_property
    def velocity(self) -> Float[np.ndarray, "node component"]:
        """What the equations make of the profile's slope."""
        return self._in_coordinates(self._nearly[0])

    @functools.cached_property
    def within(self) -> Linearised:
        """The linearisation in the coordinates, which leaves the absent populations absent."""
        stretch, present = self.coordinates.stretch, self.coordinates.present
        here = stretch(self.profile.values)
        now, lags = self._block(self._nearly[1], present)
        now = now * (here[:, None] / here[:, :, None])
        now -= np.eye(here.shape[1]) * (self.velocity * self.coordinates.logarithmic)[:, None]
        for k, lag in enumerate(lags):
            then = stretch(self._past[lag.index])[:, [lag.source]]
            lags[k] = lag._replace(gain=lag.gain * (then / here))
        return Linearised(self.mesh, now, lags)

    @functools.cached_property
    def transverse(self) -> Linearised:
        """The equations of the absent populations while they are rare."""
        return Linearised(self.mesh, *self._block(self._exactly[1], ~self.coordinates.present))

    def keeps_its_community(self) -> bool:
        """Whether the absent populations stay absent."""
        present = self.coordinates.present
        return bool(present.all()) or not np.nan_to_num(self._exactly[0][:, ~present]).any()

    def by_delays(self, change: Float[np.ndarray, " delay"]) -> np.ndarray:
        """The derivative of the velocity as the delays, in periods, change at the given rates."""
        total = np.zeros_like(self.velocity)
        for lag in self.within.lags:
            values = self.profile.values[lag.stencil.nodes % len(total), lag.source]
            slope = np.sum(lag.stencil.slope * values, axis=1, keepdims=True)
            total -= lag.gain * slope * change[lag.index]
        return total

    def by_parameter(self, name: str) -> Float[np.ndarray, "node component"]:
        """The derivative of the velocity by one parameter."""
        rates, lags = parameter_slopes(self.model, name, self._points(_ALMOST_ABSENT))
        total = self._in_coordinates(rates.T)
        if name in self._structure.delay_parameters:
            total += self.by_delays(lags[:, 0] / self.period)
        return total

    @functools.cached_property
    def _structure(self) -> system.Structure:
        return system.structure(self.model)

    @functools.cached_property
    def _stencils(self) -> list[Stencil]:
        return [self.mesh.stencil(self.mesh.nodes - delay) for delay in self.delays]

    @functools.cached_property
    def _past(self) -> list[Float[np.ndarray, "node component"]]:
        return [self.profile.combine(nodes, value) for nodes, value, _ in self._stencils]

    @functools.cached_property
    def _nearly(self) -> list[np.ndarray]:
        return _evaluate(self.model, self._points(_ALMOST_ABSENT))

    @functools.cached_property
    def _exactly(self) -> list[np.ndarray]:
        return _evaluate(self.model, self._points(0.0))

    def _points(self, absent: float) -> Float[np.ndarray, "reading node"]:
        """The readings at each node."""
        now, *past = (
            self.coordinates.decode(u, absent) for u in (self.profile.values, *self._past)
        )
        pairs = zip(self._structure.lag_states, self._structure.lag_delays, strict=True)
        return np.vstack([now.T, *(past[delay][:, state] for state, delay in pairs)])

    def _in_coordinates(self, rates: Float[np.ndarray, "node state"]) -> np.ndarray:
        stretch = self.coordinates.stretch(self.profile.values)
        return self.period * rates[:, self.coordinates.present] / stretch

    def _block(self, jacobian: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, list[Lag]]:
        """The derivatives of the chosen states' rates by those states, now and in the past."""
        rows = self.period * jacobian[:, chosen]
        now, lags = rows[:, :, np.flatnonzero(chosen)], []
        pairs = zip(self._structure.lag_states, self._structure.lag_delays, strict=True)
        for column, (state, index) in enumerate(pairs, len(chosen)):
            if chosen[state] and rows[:, :, column].any():
                source, stencil = int(chosen[:state].sum()), self._stencils[index]
                lags.append(Lag(source, self.delays[index], index, stencil, rows[:, :, column]))
        return now, lags


def delay_values(model: Model) -> Float[np.ndarray, " delay"]:
    if not system.structure(model).delay_count:
        return np.zeros(0)
    return _evaluate(model, np.ones((len(sources(model)), 1)))[2][0]


def fastest_rate(model: Model, state: Float[np.ndarray, " state"]) -> float:
    """A bound, free of the states' units, on how fast a constant `state`'s neighbours move."""
    read = sources(model)
    jacobian = _evaluate(model, state[read, None])[1][0]
    gains = np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)) @ np.eye(len(state))[read]
    return float(np.abs(np.linalg.eigvals(gains)).max())


def _evaluate(model: Model, readings: Float[np.ndarray, "reading point"]) -> list[np.ndarray]:
    """The rates, their Jacobian in the readings, and the delays, with the points along axis 0."""
    parameters = [np.full(readings.shape[1], value) for value in model.parameters.values()]
    parts = first_order(model, parameters, list(readings))
    return [np.moveaxis(np.array(part), -1, 0) for part in parts]
