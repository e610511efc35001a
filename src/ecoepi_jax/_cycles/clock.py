"""How a forced cycle keeps time: its period, and where the forcing breaks or pulses it."""

import dataclasses
import itertools
import math
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from .._model.base import Model
from .._model.forcing import forcing
from .._model.structure import structure
from .._model.surfaces import schedule
from .._support.errors import NumericalError
from .mesh import NUDGE, SLIVER, Mesh
from .rates import delay_values

_NO_EVENT = -1
# A delay carries a break forwards, one derivative smoother each time. After this many passes the
# mesh can close in on what is left.
_PASSES = 4
_MOST_ECHOES = 100  # in one period of the forcing; fewer passes are followed if there are more
_SAME_TIME = 12  # decimals of a period: events that agree to so many fire in the model's order
_SHARES = (0.0, 0.3719, 0.6871, 1.0)  # of a range, at which to see whether the breaks move
_REMEMBERED = 64

Breaks = tuple[Float[np.ndarray, " break"], Int[np.ndarray, " break"]]


class Along:
    """The forcing's period and breaks as one parameter varies. Finding them is slow."""

    def __init__(
        self, model: Model, parameter: str, interval: tuple[float, float], beat: float | None
    ) -> None:
        """`beat` is None if the parameter sets the period."""
        self._parameter, self._beat, self._known = parameter, beat, {}
        self._fixed = None
        if beat is not None:
            own, (low, high) = _breaks(model, beat), interval
            others = (model.replace(**{parameter: low + x * (high - low)}) for x in _SHARES)
            if all(_coincide(own, _breaks(other, beat)) for other in others):
                self._fixed = beat, *own

    def __call__(self, model: Model) -> tuple[float, np.ndarray, np.ndarray]:
        if self._fixed:
            return self._fixed
        if (value := model.parameters[self._parameter]) not in self._known:
            beat = self._beat or forcing(model).period
            if beat is None or not math.isfinite(beat):
                raise NumericalError("the forcing has no period there")
            if len(self._known) == _REMEMBERED:
                del self._known[next(iter(self._known))]
            self._known[value] = beat, *_breaks(model, beat)
        return self._known[value]


def _coincide(one: Breaks, other: Breaks) -> bool:
    return np.array_equal(one[1], other[1]) and np.allclose(one[0], other[0], 0, SLIVER / 10)


@dataclasses.dataclass(frozen=True, eq=False)
class Clock:
    """The phase s of a mesh is the time (origin + s) * period.

    `events` has, for each break of the mesh, the event that fires in the interval after it.
    """

    multiple: int
    beat: float  # the period of the forcing
    origin: float
    events: Int[np.ndarray, " break"]
    along: "Along | None" = None
    fits: bool = True  # False while the mesh has more or fewer breaks than the forcing

    @classmethod
    def of(cls, model: Model, beat: float, multiple: int, intervals: int) -> tuple[Self, Mesh]:
        """The clock, and an even mesh of about so many `intervals` that goes with it."""
        phases, events = _repeated(*_breaks(model, beat), multiple)
        origin = float(phases[0]) if len(phases) else 0.0
        return cls(multiple, beat, origin, events), Mesh.broken(phases - origin, intervals)

    @property
    def period(self) -> float:
        return self.multiple * self.beat

    def anew(self, model: Model, multiple: int, intervals: int) -> tuple["Clock", Mesh]:
        clock, mesh = Clock.of(model, self.beat, multiple, intervals)
        return dataclasses.replace(clock, along=self.along), mesh

    def pulses(self, mesh: Mesh) -> list[tuple[int, int]]:
        """The intervals in which events fire, each with its event."""
        fires = self.events != _NO_EVENT
        return list(zip(mesh.breaks[fires].tolist(), self.events[fires].tolist(), strict=True))

    def keeps_time_with(self, mesh: Mesh, model: Model) -> bool:
        """Whether the breaks of `model` are those of `mesh`."""
        try:
            clock, moved = dataclasses.replace(self, along=None).moved(mesh, model)
        except NumericalError:
            return False
        shifts = clock.origin + moved.edges - self.origin - mesh.edges
        return clock.fits and bool(np.abs(shifts).max() < NUDGE / 2)

    def twice(self) -> "Clock":
        halved = {"origin": self.origin / 2, "events": np.tile(self.events, 2)}
        return dataclasses.replace(self, multiple=2 * self.multiple, **halved)

    def moved(self, mesh: Mesh, model: Model) -> tuple["Clock", Mesh]:
        """For `model`, whose parameters are nearby, with as many intervals between the breaks.

        Breaks keep their order and not their identity, so the mesh changes continuously.
        """
        timing = self.along(model) if self.along else (self.beat, *_breaks(model, self.beat))
        beat, (phases, events) = timing[0], _repeated(timing[1], timing[2], self.multiple)
        old = self.origin + mesh.edges[mesh.breaks]
        fits = len(phases) == len(old)
        if np.sum(events != _NO_EVENT) != len(self.pulses(mesh)):
            raise NumericalError("the number of pulses in a period changes")
        if not fits:
            phases, events = _as_many_as(old, phases, events)
        if not len(old):
            return Clock(self.multiple, beat, self.origin, events, self.along, fits), mesh
        count = len(old)
        places = round(old.sum() - phases.sum()) + np.arange(-count, 2 * count)
        endless = phases[places % count] + places // count
        windows = np.lib.stride_tricks.sliding_window_view(endless, count)
        first = int(((windows - old) ** 2).sum(axis=1).argmin())
        new, events = windows[first], events[places[first : first + count] % count]
        clock = Clock(self.multiple, beat, float(new[0]), events, self.along, fits)
        return clock, mesh.with_breaks_at(new - new[0])


def _breaks(model: Model, beat: float) -> Breaks:
    """The breaks in one period of the forcing, in order, and their events.

    A pulse has one at each end. Those that coincide are all kept, since a parameter may move them
    apart.
    """
    known = schedule(model, 0.0, beat, repeating=True)
    fired = zip(known.pulse_times, known.pulse_events, strict=True)
    pulses = [(time, e) for time, event in fired for e in (event, _NO_EVENT)]
    sources = [*known.switch_times, *known.pulse_times]
    echoes = np.add.outer(sources, _delay_sums(model, len(sources))).ravel()
    marks = [*pulses, *((time, _NO_EVENT) for time in (*known.switch_times, *echoes))]
    phases = np.array([time for time, _ in marks]) / beat
    phases -= np.floor(phases.round(_SAME_TIME))
    order = np.argsort(phases.round(_SAME_TIME), kind="stable")
    phases = np.maximum.accumulate(phases[order])
    events = np.array([event for _, event in marks], int)[order]
    return phases, events


def _repeated(phases: np.ndarray, events: np.ndarray, multiple: int) -> Breaks:
    return np.add.outer(np.arange(multiple), phases).ravel() / multiple, np.tile(events, multiple)


def _delay_sums(model: Model, sources: int) -> list[float]:
    """How much later a break is felt again."""
    delays, sums = _sharp_delays(model) if sources else [], []
    for passes in range(1, _PASSES + 1):
        count = len(sums) + math.comb(len(delays) + passes - 1, passes)
        if passes > 1 and count * sources > _MOST_ECHOES:
            break
        sums += map(sum, itertools.combinations_with_replacement(delays, passes))
    return sums


def _sharp_delays(model: Model) -> list[float]:
    """Those that pass a break on to a known time.

    A distributed delay smears it out. Where one that varies puts it is known only from the
    solution, so there the mesh closes in on it as on any kink.
    """
    shape, values = structure(model), np.maximum(delay_values(model), 0.0)
    outer = {shape.lag_delays[entry] for entry in shape.outer_calls}
    return [values[delay] for delay in sorted(outer) if not shape.varying[delay]]


def _as_many_as(
    old: np.ndarray, phases: np.ndarray, events: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where a switch has vanished its old break is kept; one that has appeared is left out."""

    def distances(these: np.ndarray, those: np.ndarray) -> np.ndarray:
        return np.abs((these[:, None] - those + 0.5) % 1 - 0.5).min(axis=1, initial=1)

    if (missing := len(old) - len(phases)) > 0:
        kept = old[np.argsort(-distances(old, phases))[:missing]] % 1
        phases, events = np.r_[phases, kept], np.r_[events, np.full(missing, _NO_EVENT)]
        order = np.argsort(phases, kind="stable")
    else:
        of_pulse = (events != _NO_EVENT) | np.roll(events != _NO_EVENT, 1)
        order = np.sort(np.argsort(np.where(of_pulse, -1, distances(phases, old)))[: len(old)])
    return phases[order], events[order]
