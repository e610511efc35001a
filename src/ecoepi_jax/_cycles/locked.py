"""Finding the forced cycle that a simulation approaches or passes, by a look once a period."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from .._model.events import events
from .._support.errors import NumericalError
from .clock import Clock
from .collocation import refine, relax
from .cycle import Cycle
from .mesh import FEWEST_INTERVALS
from .rates import positive_after_events
from .recurrence import MOST_LOOPS, Recurrence
from .run import SAMPLES, Run
from .search import MOST_STEPS, Found, can_hold, fading, is_in_family, shortest

MOST_MULTIPLE = MOST_LOOPS

_PERIODS_SEEN = 4 * MOST_MULTIPLE
_LOOKS = SAMPLES // _PERIODS_SEEN  # in each period
_OFF_BEAT = 0.3719  # of the time between looks, so that none falls on a pulse
_MOST_PERIODS = 5000  # a longer run than this is the last, unless it is among the first three
# In the coordinates, that is as shares of the populations:
_LOOSE_FIT, _CLOSE_FIT = 0.1, 1e-3  # the change over a period worth trying, short or long
_CLOSED = 1e-6  # ... and that of a run which is on its cycle
_NEAR = 0.05  # a run that is this near a stable cycle, and gaining on it, will reach it
_RETURNS = 6  # that are tried as guesses for an unstable cycle


def find_locked(run: Run, period: float, advance: Callable[[float], None]) -> Found:
    """Simulate for ever longer, until the end of the run leads to a cycle that attracts it."""
    count, was_closed, tries = _first_count(run, period), False, 0
    while True:
        seen = Strobe(run, period, count, tries >= 2 and count > _MOST_PERIODS)
        advance(1)
        for multiple in seen.multiples():
            closed = seen.changes(multiple)[-multiple:].max() < _CLOSED
            if found := _attracting(seen, multiple, closed, closed and was_closed):
                return found
            was_closed |= closed
        if seen.is_last:
            raise NumericalError(
                f"{run.model.name} reaches no periodic solution from this start: the run does not "
                f"repeat itself within {count:,} periods of the forcing. It may be chaotic or "
                "quasi-periodic, which attractors tells apart, or grow without bound, or have a "
                f"period of more than {MOST_MULTIPLE} of the forcing's. With multiple=1, "
                "periodic_orbit solves for one of the forcing's period, stable or not."
            )
        count, tries = 3 * count, tries + 1


def first_look(run: Run, period: float) -> "Strobe":
    return Strobe(run, period, _first_count(run, period), False)


class Strobe:
    """The last periods of a run of `count`."""

    def __init__(self, run: Run, period: float, count: int, is_last: bool) -> None:
        self.run, self.period = run, period
        self.first = math.ceil(run.begins / period) + count - _PERIODS_SEEN
        times = period * (self.first + (np.arange(SAMPLES) + _OFF_BEAT) / _LOOKS)
        stretch = run.at(times - run.begins)
        self.is_last = is_last or stretch.steps > MOST_STEPS
        absent = fading(run, stretch, 1.0 if self.is_last else 1e-6)
        positive = positive_after_events(run.model, stretch.ys[-_LOOKS:], times[-_LOOKS:])
        self._seen, self._times = Recurrence(run, stretch, absent, positive), times

    def changes(self, multiple: int) -> Float[np.ndarray, " period"]:
        """How far each period is from the one `multiple` before it."""
        periods = self._by_period
        return np.abs(periods[multiple:] - periods[:-multiple]).max(axis=1, initial=0)

    def multiples(self) -> list[int]:
        """1 if it fits at all, and the least multiple that fits about as well as any."""
        gaps = {k: self.changes(k)[-k:].max() for k in range(1, MOST_MULTIPLE + 1)}
        fits = {k: gap for k, gap in gaps.items() if gap < (_LOOSE_FIT if k <= 2 else _CLOSE_FIT)}
        best = [k for k, gap in fits.items() if gap <= 3 * min(fits.values()) + 1e-7][:1]
        return sorted({*best, *fits.keys() & {1}})

    def distances(self, cycle: Cycle) -> Float[np.ndarray, " period"]:
        """Of the run from `cycle`, in each period."""
        own, seen = cycle.coordinates, self._seen.coordinates
        on_cycle = cycle.profile(self._times / cycle.period - cycle.origin)
        on_cycle = on_cycle * np.where(own.logarithmic, 1, own.units / seen.units)
        gaps = np.abs(on_cycle - self._seen.values).max(axis=1, initial=0)
        return gaps.reshape(_PERIODS_SEEN, _LOOKS).max(axis=1)

    def guess(self, multiple: int, until: int = _PERIODS_SEEN) -> Cycle:
        """A turn of the run that ends before period `until`."""
        run, seen = self.run, self._seen
        clock, mesh = Clock.of(run.model, self.period, multiple, 4 * FEWEST_INTERVALS * multiple)
        turn = math.floor((self.first + until) / multiple - clock.origin) - 1
        begins = (turn + clock.origin) * clock.period - run.begins
        return seen.closed_turn(seen.simulated, begins, clock.period, mesh, 2, clock)

    def cycles_passed(self, multiple: int) -> Iterator[Cycle]:
        """Those of `multiple` periods that Newton's method finds where the run nearly returns."""
        changes = self.changes(multiple)
        for period in np.argsort(changes)[: _RETURNS if changes.max() > _CLOSED else 1].tolist():
            guess = self.guess(multiple, period + multiple + 1)
            if guess.keeps_its_community() and (cycle := refine(guess)):
                yield cycle

    @property
    def present(self) -> np.ndarray:
        return self._seen.coordinates.present

    @functools.cached_property
    def mean(self) -> Float[np.ndarray, " state"]:
        return self._seen.coordinates.decode(self._seen.values.mean(axis=0))

    @functools.cached_property
    def _by_period(self) -> Float[np.ndarray, "period value"]:
        values = self._seen.values
        return values.reshape(_PERIODS_SEEN, _LOOKS * values.shape[1])


def _first_count(run: Run, period: float) -> int:
    """Periods enough to let a transient pass, after the last of the pulses has begun."""
    begun = max((float(e.first) for e in events(run.model) if e.every is not None), default=0.0)
    settled = max(100 * run.time_scale, 10 * run.longest_delay, _PERIODS_SEEN * period)
    return _PERIODS_SEEN + math.ceil((max(begun - run.begins, 0) + settled) / period)


def _attracting(seen: Strobe, multiple: int, closed: bool, captive: bool) -> Found | None:
    guess = seen.guess(multiple)
    if not guess.keeps_its_community():
        return None
    if closed and is_in_family(guess):
        return Found(guess, isolated=False)
    if (cycle := relax(guess)) is None:
        return None
    cycle = shortest(cycle, multiple)
    if not can_hold(cycle, seen.run, captive):
        return None
    # Forced cycles often coexist, so the run must be seen to approach this one.
    early, late = (half.max() for half in np.split(seen.distances(cycle), 2))
    arrives = (late < _NEAR and closed) or (late < early and (late < _NEAR or seen.is_last))
    return Found(cycle, isolated=True) if arrives else None
