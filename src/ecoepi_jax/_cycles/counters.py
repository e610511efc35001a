"""The counters along a cycle. Nothing reads them, so they are integrals of what is known."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._model import system
from .._model.terms import terms
from .conserved import amounts
from .cycle import Cycle
from .mesh import NUDGE, Mesh, Phases
from .profile import Profile

_FITTING_ERROR = 1e-9  # of a counter's rate, as a share of its largest
_ROUNDING = 1e-14  # of its gain: a counter that begins at zero must not begin just below
_BALANCED = 100.0  # a gain below this many of the cycle's errors, of all that flows, is none


class Counter(NamedTuple):
    """At the phase s it is `swing(s) + gain * s`. It is NaN if it adds up one that grows."""

    swing: Profile
    gain: float
    begins: float = 0.0  # the phase of the time 0

    def __call__(self, phases: Phases) -> Float[np.ndarray, " phase"]:
        values = self.swing(phases)[:, 0] + self.gain * phases
        return np.where(np.abs(values) < _ROUNDING * abs(self.gain), 0.0, values)

    def extremes(self) -> tuple[float, float, float]:
        """The minimum, the maximum and the mean over the first period."""
        mesh = self.swing.mesh
        mean = float(mesh.weights @ self(mesh.nodes) + self.gain * self.begins)
        if not self.gain:
            return self.swing.minimum()[0], self.swing.maximum()[0], mean
        phases = self.begins + (mesh.divided(8).inner_nodes - self.begins) % 1
        values = self(np.r_[self.begins, phases, self.begins + 1])
        return values.min(), values.max(), mean


@dataclasses.dataclass(frozen=True, eq=False)
class Counted:
    """A cycle with its counters, by their place among the states."""

    cycle: Cycle
    counters: dict[int, Counter]

    def states_at(self, phases: Phases) -> Float[np.ndarray, "phase state"]:
        states = self.cycle.states_at(phases)
        for state, counter in self.counters.items():
            states[:, state] = counter(phases)
        return states

    def at_times(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time state"]:
        cycle = self.cycle
        after_pulses = NUDGE * cycle.mesh.slivers.any()
        return self.states_at(times / cycle.period - cycle.origin + after_pulses)

    def readings(self, phases: Phases) -> tuple[np.ndarray, list[np.ndarray]]:
        """The states and the lagged values, each as a row over `phases`."""
        shape = system.structure(self.cycle.model)
        past = [self.states_at(phases - delay) for delay in self.cycle.lookback.delays]
        pairs = zip(shape.lag_states, shape.lag_delays, strict=True)
        return self.states_at(phases).T, [past[delay][:, state] for state, delay in pairs]


def with_counters(cycle: Cycle, error: float) -> Counted:
    """`error` is that of the cycle. A counter in no total begins at its initial value."""
    counted, read = Counted(cycle, {}), terms(cycle.model)
    if read is None:
        return counted
    reads = {i: set().union(*map(read.reads, read.rates[i])) for i in cycle.laws.counters}
    shares = {i: total.weights.keys() - {i} for i, total in cycle.laws.ledgers.items()}
    waiting = set(reads)
    while waiting:
        # A term whose coefficient is zero can make two counters seem to read each other.
        state = min(waiting, key=lambda i: len(waiting & reads[i].union(shares.get(i, ()))))
        waiting.remove(state)
        sources = [counted.counters[i] for i in reads[state] & counted.counters.keys()]
        if any(source.gain for source in sources):
            counted.counters[state] = Counter(_constant(np.nan), np.nan)
        else:
            counted.counters[state] = _integrated(counted, state, error)
    return counted


def _rates(known: Counted, state: int, error: float) -> Profile:
    """How fast a counter grows, by the period."""
    cycle, model, read = known.cycle, known.cycle.model, terms(known.cycle.model)
    assert read is not None
    # A forced cycle's mesh has the breaks, and its rates the pulses.
    if cycle.clock or system.structure(model).is_live:
        finer = cycle.on(cycle.mesh.divided(4 if cycle.clock else 2))
        readings = finer.readings(0.0)
        for row, (source, phases) in enumerate(finer.lookback.places()):
            if source in known.counters:
                readings[row] = known.counters[source](phases)
        return Profile(finer.mesh, cycle.period * finer.rates_at(readings)[0][:, [state]])

    def rate(phases: Phases) -> Float[np.ndarray, "phase 1"]:
        value = read.values(model, 0.0, *known.readings(phases)).of(read.rates[state])
        return cycle.period * np.broadcast_to(value, phases.shape)[:, None]

    # What is read in the past has its sharp turns later.
    edges = np.add.outer([0.0, *cycle.lookback.delays], cycle.mesh.edges) % 1
    mesh = Mesh(np.unique(np.append(edges, [0.0, 1.0]).round(12)))
    size = np.abs(rate(mesh.nodes)).max() or 1.0
    fitted = Profile.fitted(lambda s: rate(s) / size, mesh, max(_FITTING_ERROR, error))
    return Profile.sampled(rate, fitted.mesh.divided(2))


def _integrated(known: Counted, state: int, error: float) -> Counter:
    cycle, model = known.cycle, known.cycle.model
    ledger, growth = cycle.laws.ledgers.get(state), _rates(known, state, error)
    mesh, rates = growth.mesh, growth.values
    gain = float(mesh.weights @ rates[:, 0])
    swing = mesh.integral(rates - gain)
    swing[-1] = 0.0  # but for rounding it is that already
    if abs(gain) <= _BALANCED * max(error, _FITTING_ERROR) * (mesh.weights @ np.abs(rates[:, 0])):
        gain = 0.0
    level = float(system.initial_values(model).get(model.states[state], 0.0))
    begins = NUDGE * mesh.slivers.any() - cycle.origin
    level -= Counter(Profile(mesh, swing), gain)(np.array([begins]))[0] if begins else 0.0
    if ledger is not None:
        rest = ledger.amount(model, *known.readings(mesh.nodes))
        level = amounts(cycle)[ledger] - mesh.weights @ (rest + swing[:, 0]) - gain / 2
    return Counter(Profile(mesh, swing + level), gain, begins)


def _constant(value: float) -> Profile:
    mesh = Mesh.uniform()
    return Profile(mesh, np.full((len(mesh.nodes), 1), value))
