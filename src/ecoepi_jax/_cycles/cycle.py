"""A candidate cycle, and the model's rates and their derivatives along it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model import system
from .._model.base import Model
from .._model.derivatives import TRACE, first_order, parameter_slopes, sources
from .._model.laws import Laws
from .._model.totals import Total
from .coordinates import Coordinates, InLogarithms, can_go_deep
from .mesh import Mesh, Phases, Profile, Stencil

# At exactly zero, a term such as sqrt(I) would spread NaN over the whole Jacobian. This is far
# below the trace used at equilibria, because a cycle's present populations can dip that low.
_ALMOST_ABSENT = 1e-100
# Where a population dips below this, such a trace could show beside it, and its products could
# underflow. The rates are then taken from the logarithms, which costs a compilation.
_DEEP = 1e-40
UNDERFLOWING = 1e-150  # the product of two populations this small is about the smallest float
_ABSENT_LOGARITHM = -1e9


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

    def summed(
        self, each: Callable[[np.ndarray], np.ndarray] = np.array
    ) -> Float[np.ndarray, "node component component"]:
        """The gains, now and at all delays, added up after `each` has made a copy of them."""
        total = each(self.now)
        for lag in self.lags:
            total[:, :, lag.source] += each(lag.gain)
        return total

    def links(self) -> Bool[np.ndarray, "component component"]:
        """Whether the row's component ever feels the column's."""
        return self.summed(np.abs).any(axis=0)

    def among(self, chosen: Bool[np.ndarray, " component"]) -> "Linearised":
        lags = [
            lag._replace(source=int(chosen[: lag.source].sum()), gain=lag.gain[:, chosen])
            for lag in self.lags
            if chosen[lag.source]
        ]
        return self._replace(now=self.now[:, chosen][:, :, chosen], lags=lags)

    def plus(self, other: "Linearised", factor: float) -> "Linearised":
        """With a multiple of the terms of `other`, which is on the same mesh."""
        lags = {(lag.source, lag.index): lag for lag in self.lags}
        for lag in other.lags:
            key = lag.source, lag.index
            own = lags[key].gain if key in lags else 0.0
            lags[key] = lag._replace(gain=own + factor * lag.gain)
        return self._replace(now=self.now + factor * other.now, lags=list(lags.values()))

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
    """A periodic function that is meant to solve `model`.

    It has the totals in `laws` as the model's start has them, plus any `surplus`.
    """

    model: Model
    coordinates: Coordinates
    profile: Profile
    period: float
    laws: Laws
    surplus: Mapping[Total, float] = dataclasses.field(default_factory=dict)
    repeats: bool = True  # False for a stretch of an irregular run, which only stands for a cycle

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

    @property
    def times(self) -> Float[np.ndarray, " node"]:
        return self.mesh.nodes * self.period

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
        now, lags = self._block(self._nearly[1], self.coordinates.present)
        if self._is_deep:
            return Linearised(self.mesh, now, lags)
        stretch = self.coordinates.stretch
        here = stretch(self.profile.values)
        now = now * (here[:, None] / here[:, :, None])
        now -= np.eye(here.shape[1]) * (self.velocity * self.coordinates.logarithmic)[:, None]
        for k, lag in enumerate(lags):
            then = stretch(self.past[lag.index])[:, [lag.source]]
            lags[k] = lag._replace(gain=lag.gain * (then / here))
        return Linearised(self.mesh, now, lags)

    @functools.cached_property
    def transverse(self) -> Linearised:
        """The equations of the absent populations while they are rare."""
        return self.among_absent(self._exactly[1])

    @functools.cached_property
    def rare(self) -> Linearised:
        """`transverse`, with what is undefined at zero taken from just inside."""
        exact = self._exactly[1]
        if not np.isnan(exact).any():
            return self.transverse
        inside = evaluate(self.model, self.readings(TRACE))[1]
        return self.among_absent(np.where(np.isnan(exact), inside, exact))

    def among_absent(self, jacobian: Float[np.ndarray, "node state reading"]) -> Linearised:
        return Linearised(self.mesh, *self._block(jacobian, self.coordinates.absent))

    def keeps_its_community(self) -> bool:
        """Whether the absent populations stay absent."""
        absent = self.coordinates.absent
        return not absent.any() or not np.nan_to_num(self._exactly[0][:, absent]).any()

    def readings(self, absent: float = _ALMOST_ABSENT) -> Float[np.ndarray, "reading node"]:
        """The readings at each node, where no present population has underflowed to zero."""
        floor = np.where(self.coordinates.logarithmic, np.log(UNDERFLOWING), -np.inf)
        return self._read(lambda u: self.coordinates.decode(np.maximum(u, floor), absent))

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
        rates, lags = parameter_slopes(self._equations, name, self._points)
        total = self._in_coordinates(rates.T)
        if name in self._structure.delay_parameters:
            total += self.by_delays(lags[:, 0] / self.period)
        return total

    @functools.cached_property
    def _structure(self) -> system.Structure:
        return system.structure(self.model)

    @functools.cached_property
    def stencils(self) -> list[Stencil]:
        """For each delay, where the nodes read the past."""
        return [self.mesh.stencil(self.mesh.nodes - delay) for delay in self.delays]

    @functools.cached_property
    def past(self) -> list[Float[np.ndarray, "node component"]]:
        """For each delay, the profile that long before the nodes."""
        return [self.profile.combine(nodes, value) for nodes, value, _ in self.stencils]

    @functools.cached_property
    def _is_deep(self) -> bool:
        lowest = self.profile.values[:, self.coordinates.logarithmic].min(initial=0)
        return lowest < np.log(_DEEP) and can_go_deep(self.model)

    @functools.cached_property
    def _equations(self) -> Model:
        if not self._is_deep:
            return self.model
        own, population = self.coordinates, system.populations(self.model)
        logarithmic = own.spread(own.logarithmic, True) & population
        units = own.spread(np.where(own.logarithmic, 1.0, own.units), 1.0)
        return InLogarithms(self.model, logarithmic, units)

    @functools.cached_property
    def _points(self) -> Float[np.ndarray, "reading node"]:
        """The readings that `_equations` takes."""
        if self._is_deep:
            return self._read(lambda u: self.coordinates.spread(u, _ABSENT_LOGARITHM))
        return self._read(lambda u: self.coordinates.decode(u, _ALMOST_ABSENT))

    @functools.cached_property
    def _nearly(self) -> list[np.ndarray]:
        return evaluate(self._equations, self._points)

    @functools.cached_property
    def _exactly(self) -> list[np.ndarray]:
        return evaluate(self.model, self.readings(0.0))

    def _read(self, states: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        now, *past = map(states, (self.profile.values, *self.past))
        pairs = zip(self._structure.lag_states, self._structure.lag_delays, strict=True)
        return np.vstack([now.T, *(past[delay][:, state] for state, delay in pairs)])

    def _in_coordinates(self, rates: Float[np.ndarray, "node state"]) -> np.ndarray:
        stretch = 1.0 if self._is_deep else self.coordinates.stretch(self.profile.values)
        return self.period * rates[:, self.coordinates.present] / stretch

    def _block(self, jacobian: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, list[Lag]]:
        """The derivatives of the chosen states' rates by those states, now and in the past."""
        rows = self.period * jacobian[:, chosen]
        now, lags = rows[:, :, np.flatnonzero(chosen)], []
        pairs = zip(self._structure.lag_states, self._structure.lag_delays, strict=True)
        for column, (state, index) in enumerate(pairs, len(chosen)):
            if chosen[state] and rows[:, :, column].any():
                source, stencil = int(chosen[:state].sum()), self.stencils[index]
                lags.append(Lag(source, self.delays[index], index, stencil, rows[:, :, column]))
        return now, lags


def delay_values(model: Model) -> Float[np.ndarray, " delay"]:
    if not system.structure(model).delay_count:
        return np.zeros(0)
    return evaluate(model, np.ones((len(sources(model)), 1)))[2][0]


def fastest_rate(model: Model, state: Float[np.ndarray, " state"]) -> float:
    """A bound, free of the states' units, on how fast a constant `state`'s neighbours move."""
    read = sources(model)
    jacobian = evaluate(model, state[read, None])[1][0]
    gains = np.abs(np.nan_to_num(jacobian, posinf=0, neginf=0)) @ np.eye(len(state))[read]
    return float(np.abs(np.linalg.eigvals(gains)).max())


def evaluate(model: Model, readings: Float[np.ndarray, "reading point"]) -> list[np.ndarray]:
    """The rates, their Jacobian in the readings, and the delays, with the points along axis 0."""
    parameters = [np.full(readings.shape[1], value) for value in model.parameters.values()]
    parts = first_order(model, parameters, list(readings))
    return [np.moveaxis(np.array(part), -1, 0) for part in parts]
