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
from .lookback import Lookback
from .memory import INCIDENCE, RATES, calls
from .mesh import DEGREE, NUDGE, Mesh, Phases
from .profile import Profile
from .quadrature import Quadrature, fastest_decay
from .rates import after_event, evaluate, evaluate_at, new_infections

# At exactly zero, a term such as sqrt(I) would spread NaN over the whole Jacobian. This is far
# below the trace used at equilibria, because a cycle's present populations can dip that low.
_ALMOST_ABSENT = 1e-100
# Where a population dips below this, such a trace could show beside it, and its products could
# underflow. The rates are then taken from the logarithms, which costs a compilation.
_DEEP = 1e-40
UNDERFLOWING = 1e-150  # the product of two populations this small is about the smallest float
_ABSENT_LOGARITHM = -1e9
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
        rates = [fastest_decay(*kernel) for kernel in self.lookback.gammas]
        return float(np.exp(-min(rates, default=np.inf) * self.period))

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
    def lookback(self) -> Lookback:
        rule = self.quadrature if self._structure.is_live else None
        return Lookback(
            self.model, self.coordinates, self.profile, self.period, self.times, self._acts_on, rule
        )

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
            stretch = self.lookback.read(lambda u: own.spread(own.stretch(u), 0.0))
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

    def incidence_at(self, readings: Float[np.ndarray, "reading node"]) -> list[np.ndarray]:
        """The new infections and their Jacobian at the nodes."""
        if self.lookback.memory:
            return self.lookback.remembered(readings, INCIDENCE)
        return new_infections(self.model, readings, self.times)

    def keeps_its_community(self) -> bool:
        """Whether the absent populations stay absent."""
        absent = self.coordinates.absent
        return not absent.any() or not np.nan_to_num(self._exactly[0][:, absent]).any()

    def readings(self, absent: float = _ALMOST_ABSENT) -> Float[np.ndarray, "reading node"]:
        """The readings at each node, where no present population has underflowed to zero."""
        return self.lookback.read(lambda u: self.coordinates.decode(self._floored(u), absent))

    def plain_readings(self) -> Float[np.ndarray, "reading node"]:
        """Those of the model's structure, without the ones that a `Memory` adds."""
        return self.readings()[: self.lookback.plain]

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
        """The derivative of the velocity by one parameter, if the model needs no `Memory`."""
        rates, lags = parameter_slopes(self._equations, name, self._points)
        total = self._in_coordinates(rates.T)
        if name in self._structure.delay_parameters:
            total += self.by_delays(lags[:, 0] / self.period)
        return total

    @functools.cached_property
    def _structure(self) -> system.Structure:
        return system.structure(self.model)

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
            return self.lookback.read(lambda u: self.coordinates.spread(u, _ABSENT_LOGARITHM))
        return self.lookback.read(lambda u: self.coordinates.decode(u, _ALMOST_ABSENT))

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
        exact = self.lookback.read(lambda u: own.spread(u, 0.0))
        floored = self.lookback.read(lambda u: own.spread(self._floored(u), 0.0))
        stretch = self.lookback.read(lambda u: own.spread(own.stretch(self._floored(u)), 0.0))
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
            plain = readings[: self.lookback.plain, first]
            after, slopes = after_event(self.model, event, plain, times)
            slopes = np.pad(slopes, [(0, 0), (0, 0), (0, len(readings) - len(plain))])
            nodes = first[:, None] + np.arange(DEGREE)
            yield from zip(nodes, self.mesh.widths[intervals], after, slopes, strict=True)

    def _evaluate(self, model: Model, readings: np.ndarray) -> list[np.ndarray]:
        if self.lookback.memory:
            return self.lookback.remembered(readings, RATES)
        if self.clock:
            return evaluate_at(model, readings, self.times)
        return evaluate(model, readings)[:2]

    def _floored(self, u: np.ndarray) -> np.ndarray:
        return np.maximum(u, np.where(self.coordinates.logarithmic, np.log(UNDERFLOWING), -np.inf))

    def _in_coordinates(self, rates: Float[np.ndarray, "node state"]) -> np.ndarray:
        stretch = 1.0 if self._is_deep else self.coordinates.stretch(self.profile.values)
        return self.period * rates[:, self.coordinates.present] / stretch

    def _block(self, rows: np.ndarray, chosen: np.ndarray) -> Linearised:
        """Of the derivatives of the chosen states' velocities, those by the same states."""
        now, lags, back = rows[:, :, np.flatnonzero(chosen)], [], self.lookback
        for column, (state, index) in enumerate(back.pairs, len(chosen)):
            if chosen[state] and rows[:, :, column].any():
                source, stencil = int(chosen[:state].sum()), back.stencils[index]
                lags.append(Lag(source, back.lags[index], index, stencil, rows[:, :, column]))
        return Linearised(self.mesh, now, lags, self._acts_on)
