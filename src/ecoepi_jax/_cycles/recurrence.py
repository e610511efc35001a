"""Whether a stretch of a simulation repeats itself, and the guess at a cycle that it then gives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.interpolate import make_interp_spline

from .clock import Clock
from .collocation import ROUGH_ERROR
from .conserved import started_as
from .coordinates import Coordinates, counters, has_logarithm
from .cycle import Cycle
from .mesh import FEWEST_INTERVALS, Mesh, Phases
from .profile import Profile
from .run import SAMPLES, Run, Stretch

MOST_LOOPS = 32  # in one period
FEWEST_LOOPS = 6  # in a stretch that is worth examining

# Chaos and tori offer many long near-repeats, and each would be costly to try.
_LOOSE_FIT, _CLOSE_FIT = 0.03, 1e-4
_SHARP = 20.0  # an amplitude, in factors of e, that only a relaxation cycle has


class Repeat(NamedTuple):
    """The stretch's last `period`, of some `loops`, differs from the one before by `mismatch`."""

    loops: int
    period: float
    mismatch: float  # as a share of the amplitude


class _Section(NamedTuple):
    """A component rises through `level` just after the samples `before`, by at least `slope`."""

    component: int
    level: float
    before: np.ndarray
    slope: float


class Recurrence:
    """The present states of a stretch, and the times when one of them rises through its middle."""

    def __init__(
        self, run: Run, stretch: Stretch, absent: Bool[np.ndarray, " state"], positive: Any = True
    ) -> None:
        """A state that is not known to stay `positive` between the samples gets no logarithm."""
        self.run, self.ts = run, stretch.ts
        present = ~absent & ~counters(run.model, run.laws)
        ys, logs = stretch.ys[:, present], stretch.logs[:, present]
        sampled = ((ys >= 0) & np.isfinite(logs)).all(axis=0)
        logarithmic = (has_logarithm(run.model) & positive)[present] & sampled
        units = np.maximum(np.abs(ys).max(axis=0), 1e-3 * run.units[present])
        self.coordinates = Coordinates(present, absent, logarithmic, units)
        self.values = self.encoded(stretch)
        self.amplitude = float(np.ptp(self.values, axis=0).max(initial=0) / 2)

    @property
    def loops(self) -> int:
        return len(self._section.before)

    def resolved(self) -> "Recurrence":
        """The same stretch, sampled more densely where it moves fast."""
        best = self
        for _ in range(4):
            moves = np.abs(np.diff(best.values, axis=0)).max(axis=1)
            if moves.max() < max(0.05 * best.amplitude, 5 * moves.mean()):
                break
            ts = _spread_out(best.ts, moves)
            best = Recurrence(self.run, self.run.at(ts), self.coordinates.absent)
        return best

    def repeat(self) -> Repeat | None:
        """The shortest period that fits about as well as any."""
        times = self._crossings()
        fits = []
        for loops in range(1, min(MOST_LOOPS, (len(times) - 1) // 2) + 1):
            period = times[-1] - times[-1 - loops]
            ts = times[-1] - period * np.linspace(0, 1, 50 * loops, endpoint=False)
            gaps = self._spline(ts) - self._spline(np.maximum(ts - period, self.ts[0]))
            mismatch = np.sqrt(np.mean(gaps**2, axis=0)).max() / self.amplitude
            if mismatch < (_LOOSE_FIT if loops <= 2 else _CLOSE_FIT):
                fits.append(Repeat(loops, float(period), float(mismatch)))
        best = min((fit.mismatch for fit in fits), default=0.0)
        return next((fit for fit in fits if fit.mismatch <= 3 * best + 1e-7), None)

    def guess(self, repeat: Repeat) -> Cycle:
        """The last period."""
        begins = (end := self._crossings()[-1]) - repeat.period
        # Between long troughs the turns are too brief for the samples, so the run itself is asked.
        source, passes = (self.simulated, 8) if self.amplitude > _SHARP else (self._spline, 4)
        inside = (self.ts[(begins < self.ts) & (self.ts < end)] - begins) / repeat.period
        shares = np.linspace(0, 1, 2 * FEWEST_INTERVALS * repeat.loops + 1)
        mesh = Mesh(np.quantile(np.r_[0, inside, 1], shares))
        return self.closed_turn(
            lambda ts: source(np.maximum(ts, self.ts[0])), begins, repeat.period, mesh, passes
        )

    def closed_turn(
        self,
        values: Callable[[np.ndarray], Float[np.ndarray, "time component"]],
        begins: float,
        period: float,
        mesh: Mesh,
        passes: int,
        clock: Clock | None = None,
    ) -> Cycle:
        """One `period` of the `values`, blended into the one before so that its ends meet."""

        def blended(phases: Phases) -> np.ndarray:
            ts = begins + period * phases
            now, earlier = np.split(values(np.r_[ts, ts - period]), 2)
            share = np.sin(np.pi / 2 * phases[:, None]) ** 2
            return (1 - share) * now + share * earlier

        profile = Profile.fitted(blended, mesh, ROUGH_ERROR, passes=passes)
        model, surplus = started_as(self.run)
        return Cycle(model, self.coordinates, profile, period, self.run.laws, surplus, clock)

    def simulated(self, ts: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time component"]:
        return self.encoded(self.run.at_any(ts))

    def encoded(self, stretch: Stretch) -> Float[np.ndarray, "time component"]:
        own = self.coordinates
        logs, ys = stretch.logs[:, own.present], stretch.ys[:, own.present]
        return np.where(own.logarithmic, logs, ys / own.units)

    @functools.cached_property
    def _spline(self) -> Any:
        return make_interp_spline(self.ts, self.values, k=5)

    @functools.cached_property
    def _section(self) -> _Section:
        """Of the components that loop least often, the one whose crossings are sharpest."""
        late = self.values[len(self.values) // 2 :]
        ranges = np.ptp(late, axis=0)
        sections = []
        for component in np.flatnonzero(ranges >= 0.01 * ranges.max()).tolist():
            column = self.values[:, component]
            level = late[:, component].min() + ranges[component] / 2
            before = np.flatnonzero((column[:-1] <= level) & (column[1:] > level))
            slopes = np.diff(column)[before] / np.diff(self.ts)[before]
            sections.append(_Section(component, level, before, slopes.min(initial=np.inf)))
        looping = [section for section in sections if len(section.before) >= FEWEST_LOOPS]
        # One more crossing is only a matter of where the stretch begins.
        fewest = min((len(section.before) for section in looping), default=0) + 1
        simple = [section for section in looping if len(section.before) <= fewest]
        return max(simple, key=lambda section: section.slope, default=sections[0])

    def _crossings(self) -> Float[np.ndarray, " crossing"]:
        component, level, before, _ = self._section
        low, high = self.ts[before], self.ts[before + 1]
        for _ in range(36):
            middle = (low + high) / 2
            above = self._spline(middle)[:, component] > level
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return low


def _spread_out(ts: Float[np.ndarray, " time"], moves: np.ndarray) -> Float[np.ndarray, " time"]:
    """As many times, half of them spent where the moves between `ts` are large."""
    gaps, middles = np.diff(ts), (ts[1:] + ts[:-1]) / 2 - ts[0]
    spacing = 2 / SAMPLES / (moves / moves.sum() / gaps + 1 / np.ptp(ts))
    # The spline rings unless the spacing changes gradually.
    ramp = 0.2 * middles
    spacing = np.minimum.accumulate(spacing - ramp) + ramp
    spacing = np.minimum.accumulate((spacing + ramp)[::-1])[::-1] - ramp
    counts = np.r_[0, np.cumsum(gaps / spacing)]
    return np.interp(np.linspace(0, counts[-1], SAMPLES), counts, ts)
