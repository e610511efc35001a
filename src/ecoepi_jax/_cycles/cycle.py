"""A candidate cycle, and the model's rates and their derivatives along it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._model import system
from .._model.base import Model
from .._model.derivatives import TRACE, parameter_slopes
from .._model.laws import Laws
from .._model.totals import Total
from .clock import Clock
from .coordinates import Coordinates, InLogarithms, can_go_deep
from .linearised import Lag, Linearised
from .memory import RATES, Memory, calls
from .mesh import DEGREE, NUDGE, Mesh, Phases, Stencil
from .profile import Profile
from .quadrature import Quadrature, fastest_decay
from .rates import after_event, delay_values, evaluate, evaluate_at

# At exactly zero, a term such as sqrt(I) would spread NaN over the whole Jacobian. This is far
# below the trace used at equilibria, because a cycle's present populations can dip that low.
_ALMOST_ABSENT = 1e-100
# Where a population dips below this, such a trace could show beside it, and its products could
# underflow. The rates are then taken from the logarithms, which costs a compilation.
_DEEP = 1e-40
UNDERFLOWING = 1e-150  # the product of two populations this small is about the smallest float
_ABSENT_LOGARITHM = -1e9
_MOST_PERIODS = 1e9
_READINGS_AN_UNKNOWN = 6  # so many readings of the past take about as much room as one unknown


@dataclasses.dataclass(frozen=True, eq=False)
class Cycle:
    """A periodic function that is meant to solve `model`.

    It has the totals in `laws` as the model's start has them, plus any `surplus`. A forced cycle
    has a `clock`, and then its period and its phase are not free.
    """

    model: Model
    coordinates: Coordinates
    profile: Profile
    period: float
    laws: Laws
    surplus: Mapping[Total, float] = dataclasses.field(default_factory=dict)
    clock: Clock | None = None
    repeats: bool = True  # False for a stretch of an irregular run, which only stands for a cycle
    refined: Quadrature | None = None  # for the distributed delays, in place of the first

    @property
    def mesh(self) -> Mesh:
        return self.profile.mesh

    def replace(self, **changes: Any) -> "Cycle":
        return dataclasses.replace(self, **changes)

    def on(self, mesh: Mesh) -> "Cycle":
        return self.replace(profile=self.profile.on(mesh))

    def halved(self) -> "Cycle":
        """On a mesh of half the width, and with a finer quadrature."""
        return self.on(self.mesh.divided(2)).summed_by(Quadrature.finer)

    @property
    def quadrature(self) -> Quadrature:
        return self.refined or calls(self.model).first_quadrature

    def summed_by(self, change: Callable[[Quadrature], Quadrature]) -> "Cycle":
        """With a `change` of the quadrature, if there is any."""
        return self.replace(refined=change(self.quadrature)) if self._structure.kernels else self

    @property
    def bulk(self) -> float:
        """The number of unknowns, or as many as would take the room of its distributed delays."""
        if not self._structure.kernels:
            return self.profile.values.size
        readings = calls(self.model).reading_count(self.quadrature) / _READINGS_AN_UNKNOWN
        return max(self.profile.values.size, len(self.mesh.nodes) * readings)

    @property
    def can_go_deep(self) -> bool:
        return not self._structure.is_live and can_go_deep(self.model)

    @property
    def least_multiplier(self) -> float:
        """Smaller ones may belong to the cut in a gamma kernel's tail, and not to the model."""
        rates = [fastest_decay(*kernel) for kernel in self.gammas]
        return float(np.exp(-min(rates, default=np.inf) * self.period))

    @property
    def gammas(self) -> list[tuple[float, float]]:
        """The mean and the shape of each gamma kernel."""
        return self._memory.gammas if self._memory else []

    def with_model(self, model: Model) -> "Cycle":
        """The same values at the nodes, which move with the period and the breaks of a forcing."""
        if self.clock is None:
            return self.replace(model=model)
        clock, mesh = self.clock.moved(self.mesh, model)
        profile = Profile(mesh, self.profile.values)
        return self.replace(model=model, profile=profile, period=clock.period, clock=clock)

    def mismatch(self, copies: int) -> float:
        """How far this is from equal copies of a shorter cycle, as a share of its size."""
        if self.clock and self.clock.multiple % copies:
            return np.inf
        return self.profile.mismatch(copies) * self.profile.amplitude / self.size

    @property
    def origin(self) -> float:
        """The time of the phase 0, in periods."""
        return self.clock.origin if self.clock else 0.0

    @property
    def size(self) -> float:
        """What a change of the profile is compared with. A forced cycle may well be constant."""
        return max(self.profile.amplitude, 1.0 if self.clock else 0.0)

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
        return (self.origin + self.mesh.inner_nodes) * self.period

    @functools.cached_property
    def delays(self) -> Float[np.ndarray, " delay"]:
        """Those of the model's structure, in periods. One that varies is only in the `_memory`."""
        varying = np.array(self._structure.varying, bool)
        return np.where(varying, 0.0, np.maximum(delay_values(self.model), 0.0)) / self.period

    @functools.cached_property
    def velocity(self) -> Float[np.ndarray, "node component"]:
        """What the equations make of the profile's slope."""
        velocity = self._in_coordinates(self._nearly[0])
        for nodes, jump, _ in self._jumps_in_coordinates:
            velocity[nodes] = jump
        return velocity

    @functools.cached_property
    def within(self) -> Linearised:
        """The linearisation in the coordinates, which leaves the absent populations absent."""
        own = self.coordinates
        jacobian = self.period * self._nearly[1][:, own.present]
        if not self._is_deep:
            here, diagonal = own.stretch(self.profile.values), np.flatnonzero(own.present)
            stretch = self._read(lambda u: own.spread(own.stretch(u), 0.0))
            jacobian *= stretch.T[:, None] / here[:, :, None]
            jacobian[:, np.arange(len(diagonal)), diagonal] -= self.velocity * own.logarithmic
        for nodes, _, slopes in self._jumps_in_coordinates:
            jacobian[nodes] = slopes
        return self._block(jacobian, own.present)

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
        inside = self.rates_at(self.readings(TRACE))[1]
        return self.among_absent(np.where(np.isnan(exact), inside, exact))

    def among_absent(self, jacobian: Float[np.ndarray, "node state reading"]) -> Linearised:
        absent = self.coordinates.absent
        return self._block(self.period * jacobian[:, absent], absent)

    def rates_at(self, readings: Float[np.ndarray, "reading node"]) -> list[np.ndarray]:
        """The rates and their Jacobian at the nodes. A pulse is a rate that lasts for a sliver."""
        rates, jacobian = self._evaluate(self.model, readings)
        for nodes, width, after, slopes in self._pulses(readings):
            before, duration = readings[: len(after), nodes[0]], width * self.period
            rates[nodes] = (after - before) / duration
            jacobian[nodes] = (slopes - np.eye(*slopes.shape)) / duration
        return [rates, jacobian]

    def remembered(self, readings: np.ndarray, which: int = RATES) -> list[np.ndarray]:
        """The rates or the incidence, and the Jacobian, where delays vary or are distributed."""
        assert self._memory is not None
        own = np.r_[: len(self.model.states), self._plain : len(readings)]
        values, slopes = self._memory.evaluate(readings[own], self._reading_slopes[own], which)
        jacobian = np.zeros((*values.shape, len(readings)))
        jacobian[:, :, own] = slopes
        return [values, jacobian]

    def keeps_its_community(self) -> bool:
        """Whether the absent populations stay absent."""
        absent = self.coordinates.absent
        return not absent.any() or not np.nan_to_num(self._exactly[0][:, absent]).any()

    def readings(self, absent: float = _ALMOST_ABSENT) -> Float[np.ndarray, "reading node"]:
        """The readings at each node, where no present population has underflowed to zero."""
        return self._read(lambda u: self.coordinates.decode(self._floored(u), absent))

    def plain_readings(self) -> Float[np.ndarray, "reading node"]:
        """Those of the model's structure, without the ones that the `_memory` adds."""
        return self.readings()[: self._plain]

    def places(self) -> list[tuple[int, Phases]]:
        """For each reading, its state and the phases at which the nodes read it."""
        nodes = self.mesh.inner_nodes
        now = [(state, nodes) for state in range(len(self.model.states))]
        return [*now, *((state, nodes - self._lags[delay]) for state, delay in self._pairs)]

    def reads_future(self) -> bool:
        return self._memory is not None and not (self._memory.delays > -NUDGE * self.period).all()

    def by_delays(self, change: Float[np.ndarray, " delay"] | None = None) -> np.ndarray:
        """The derivative of the velocity as the delays, in periods, change at the given rates.

        By default each changes in proportion to itself.
        """
        total = np.zeros_like(self.velocity)
        for lag in self.within.lags:
            values = self.profile.values[lag.stencil.nodes % len(total), lag.source]
            slope = np.sum(lag.stencil.slope * values, axis=1)
            total -= (
                lag.gain * (slope * (lag.delay if change is None else change[lag.index]))[:, None]
            )
        return total

    def by_parameter(self, name: str) -> Float[np.ndarray, "node component"]:
        """The derivative of the velocity by one parameter, if the model has no `_memory`."""
        rates, lags = parameter_slopes(self._equations, name, self._points)
        total = self._in_coordinates(rates.T)
        if name in self._structure.delay_parameters:
            total += self.by_delays(lags[:, 0] / self.period)
        return total

    @functools.cached_property
    def _structure(self) -> system.Structure:
        return system.structure(self.model)

    @property
    def _plain(self) -> int:
        return len(self.model.states) + len(self._structure.lag_states)

    @functools.cached_property
    def _memory(self) -> Memory | None:
        """Where delays vary or are distributed, the rates read only what this adds."""
        if not self._structure.is_live:
            return None

        def read(state: int, delays: np.ndarray) -> np.ndarray:
            phases = self.mesh.inner_nodes - _bounded(delays / self.period)
            return self.states_at(phases.ravel())[:, state].reshape(phases.shape)

        now = self.coordinates.decode(self.profile.values[self._acts_on]).T
        return Memory(self.model, self.quadrature, self.times, now, read)

    @functools.cached_property
    def _lags(self) -> list[Any]:
        """The `delays`, and then the memory's, which have a value for each node."""
        return [
            *self.delays,
            *(_bounded(self._memory.delays / self.period) if self._memory else ()),
        ]

    @functools.cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        """For each reading of the past, its state and its place among the `_lags`."""
        pairs = zip(self._structure.lag_states, self._structure.lag_delays, strict=True)
        more = self._memory.pairs if self._memory else ()
        return [*pairs, *((state, len(self.delays) + delay) for state, delay in more)]

    @functools.cached_property
    def _reading_slopes(self) -> Float[np.ndarray, "reading node"]:
        """How fast each reading changes in time, which matters if the state moves its delay."""
        own, size = self.coordinates, len(self.model.states)
        slopes = np.zeros((size + len(self._pairs), len(self.mesh.nodes)))
        for row, (state, delay) in enumerate(self._pairs * self._structure.state_in_delays, size):
            nodes, _, weights = self.stencils[delay]
            change = own.stretch(self.past[delay]) * self.profile.combine(nodes, weights)
            slopes[row] = own.spread(change, 0.0)[:, state] / self.period
        return slopes

    @functools.cached_property
    def stencils(self) -> list[Stencil]:
        """For each delay, where the nodes read the past."""
        nodes = self.mesh.inner_nodes
        together = self.mesh.stencil(np.ravel([nodes - delay for delay in self._lags]))
        parts = (part.reshape(-1, len(nodes), DEGREE + 1) for part in together)
        return list(map(Stencil, *parts))

    @functools.cached_property
    def past(self) -> list[Float[np.ndarray, "node component"]]:
        """For each delay, the profile that long before the nodes."""
        return [self.profile.combine(nodes, value) for nodes, value, _ in self.stencils]

    @functools.cached_property
    def _is_deep(self) -> bool:
        lowest = self.profile.values[:, self.coordinates.logarithmic].min(initial=0)
        return lowest < np.log(_DEEP) and self.can_go_deep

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
        return self._evaluate(self._equations, self._points)

    @functools.cached_property
    def _exactly(self) -> list[np.ndarray]:
        return self.rates_at(self.readings(0.0))

    @functools.cached_property
    def _acts_on(self) -> Int[np.ndarray, " node"]:
        """The node whose state each node's rates read: for a pulse, the last before it."""
        nodes = np.arange(len(self.mesh.nodes))
        for interval, _ in self.clock.pulses(self.mesh) if self.clock else ():
            nodes[DEGREE * interval : DEGREE * (interval + 1)] = DEGREE * interval - 1
        return nodes

    @functools.cached_property
    def _jumps_in_coordinates(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each pulse its nodes, the velocity there, and its Jacobian in the readings."""
        if not (self.clock and self.clock.pulses(self.mesh)):
            return []
        own, jumps = self.coordinates, []
        # Below the floor a pulse is taken to be linear in the logarithms, as p*N and N + c are.
        exact = self._read(lambda u: own.spread(u, 0.0))
        floored = self._read(lambda u: own.spread(self._floored(u), 0.0))
        stretch = self._read(lambda u: own.spread(own.stretch(self._floored(u)), 0.0))
        for nodes, width, after, slopes in self._pulses(self.readings()):
            later, at = own.encode(after), nodes[0]
            slopes = np.where(stretch[:, at] != 0, slopes[own.present], 0.0) * stretch[:, at]
            slopes /= own.stretch(later)[:, None]
            later += slopes @ (exact - floored)[:, at]
            identity = np.eye(len(after), slopes.shape[1])[own.present]
            jump = later - identity @ exact[:, at]
            jumps.append((nodes, jump / width, (slopes - identity) / width))
        return jumps

    def _pulses(self, readings: np.ndarray) -> Iterator[tuple[np.ndarray, float, Any, Any]]:
        """For each pulse its nodes, its width, the state after it, and the Jacobian of that."""
        pulses = np.array(self.clock.pulses(self.mesh) if self.clock else [], int).reshape(-1, 2)
        for event in np.unique(pulses[:, 1]).tolist():
            intervals = pulses[pulses[:, 1] == event, 0]
            first = DEGREE * intervals
            # The side after a break, since that is where the event's own time lies.
            times = (self.origin + self.mesh.edges[intervals] + NUDGE) * self.period
            after, slopes = after_event(self.model, event, readings[: self._plain, first], times)
            slopes = np.pad(slopes, [(0, 0), (0, 0), (0, len(readings) - self._plain)])
            nodes = first[:, None] + np.arange(DEGREE)
            yield from zip(nodes, self.mesh.widths[intervals], after, slopes, strict=True)

    def _evaluate(self, model: Model, readings: np.ndarray) -> list[np.ndarray]:
        if self._memory:
            return self.remembered(readings)
        return (
            evaluate_at(model, readings, self.times)
            if self.clock
            else evaluate(model, readings)[:2]
        )

    def _floored(self, u: np.ndarray) -> np.ndarray:
        return np.maximum(u, np.where(self.coordinates.logarithmic, np.log(UNDERFLOWING), -np.inf))

    def _read(self, states: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        now, *past = map(states, (self.profile.values[self._acts_on], *self.past))
        return np.vstack([now.T, *(past[delay][:, state] for state, delay in self._pairs)])

    def _in_coordinates(self, rates: Float[np.ndarray, "node state"]) -> np.ndarray:
        stretch = 1.0 if self._is_deep else self.coordinates.stretch(self.profile.values)
        return self.period * rates[:, self.coordinates.present] / stretch

    def _block(self, rows: np.ndarray, chosen: np.ndarray) -> Linearised:
        """Of the derivatives of the chosen states' velocities, those by the same states."""
        now, lags = rows[:, :, np.flatnonzero(chosen)], []
        for column, (state, index) in enumerate(self._pairs, len(chosen)):
            if chosen[state] and rows[:, :, column].any():
                source, stencil = int(chosen[:state].sum()), self.stencils[index]
                lags.append(Lag(source, self._lags[index], index, stencil, rows[:, :, column]))
        return Linearised(self.mesh, now, lags, self._acts_on)


def _bounded(delays: np.ndarray) -> np.ndarray:
    """A guess may be far from any cycle, and must still read somewhere in its past."""
    return np.clip(np.nan_to_num(delays), 0.0, _MOST_PERIODS)
