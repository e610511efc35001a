"""Telling from a run's summary where it is heading, or that it is too early to say."""

import enum
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._model import Model
from .._model.laws import laws_by_cell
from .._model.system import populations
from .._model.terms import terms
from . import trends
from .options import Options
from .peaks import Reading, read_peaks
from .summary import PARTS, Summary
from .trends import Extremes, Mask, Masks, PerMember, PerState

_SETTLED = 1e-3  # of its size: what may be left of a steady state's motion
_NEARLY_SETTLED = 0.02  # the same for a cycle's extremes, and beside a population that dies out
# By this share a state's range may differ between the window's halves: on a cycle, and in chaos.
_CYCLE_CHANGE, _IRREGULAR_CHANGE = 0.1, 0.5
_SLIGHT = 100.0  # times the noise: long steps can keep a weakly damped oscillation up at this size
_LOCKED = 1e-4  # a period this near a multiple of the forcing's differs by the rounding of times
_DRIFT = 0.1  # of its range: in chaos a population's extremes do not both move so far by chance
_BOUNDED_GROWTH = 10.0  # powers of e over the window that a torus's exponent may be in doubt by


class Outcome(enum.IntEnum):
    UNDECIDED = 0
    STEADY = 1
    CYCLE = 2  # of the survivors, as are CHAOS and TORUS
    CHAOS = 3
    EXTINCT = 4  # at least one population that was present dies out, and the rest come to rest
    FAILED = 5
    TORUS = 6


class Runs(NamedTuple):
    """What was run: the model with each member's `values`, to the time `end`."""

    model: Model
    values: Mapping[str, PerMember]
    options: Options
    end: float
    window: float  # the length of time that is summarised
    period: PerMember  # of the forcing: zero without any, and infinite if it never repeats

    def take(self, members: Int[np.ndarray, " member"]) -> "Runs":
        values = {name: column[members] for name, column in self.values.items()}
        return self._replace(values=values, period=self.period[members])


class Verdict(NamedTuple):
    outcome: Int[np.ndarray, " member"]
    period: PerMember
    present: Masks
    moving: Masks
    restless: Mask  # a long period, a torus or chaos, which only a close look tells apart
    slight: Mask  # it moves, but so little that the solver's errors may be what keeps it up
    decline: PerState  # the growth rate of each population that is dying out; NaN for the others


class _Kinds(NamedTuple):
    """What each state is in each member; see `Laws`."""

    population: Masks
    counter: Masks
    ledger: Masks
    follower: Masks


@np.errstate(all="ignore")
def classify(
    runs: Runs, summary: Summary, final: PerState, exponent: PerMember, error: PerMember
) -> Verdict:
    """The outcome of each member, from a summary of NumPy arrays. An unknown exponent is NaN."""
    kinds = _kinds(runs, final.shape)
    tolerances = runs.options.rtol, runs.options.atol
    seen = trends.read_extremes(summary, kinds.population, *tolerances)

    # First the guess that the survivors come to rest; only forcing can then shake a decline.
    smooth = np.where(runs.period == 0, 0.0, np.nan)
    dying, pace = _dying(runs, seen, kinds, final, smooth)
    extinct = (dying & ~kinds.counter).any(axis=0)
    near = trends.motion_left(seen, pace) <= np.where(extinct, _NEARLY_SETTLED, _SETTLED)
    resting = (dying | seen.absent | kinds.counter | near | trends.quiet(seen)).all(axis=0)

    # Then the guess that they keep moving.
    (period, restless, even), change = _oscillation(summary, seen, kinds)
    blur = period / (runs.window / PARTS)
    if (long := ~resting & (blur > 1)).any():
        halves = trends.read_extremes(
            trends.over_halves(summary, long), kinds.population, *tolerances
        )
        highs, lows = (np.where(long, x[1], x) for x in (halves.highs, halves.lows))
        seen = seen._replace(highs=highs, lows=lows)
    fading, pace = _dying(runs, seen, kinds, final, np.minimum(blur, 1))
    judged = ~(fading | seen.absent | kinds.counter)
    growth, change = trends.trend(seen), np.where(judged, change, 0).max(axis=0)
    unsettled = trends.trend_left(seen, blur, pace) > _NEARLY_SETTLED
    cycle = ~resting & np.isfinite(period) & (change <= _CYCLE_CHANGE) & ~(exponent > error)
    cycle &= ~(judged & kinds.population & unsettled).any(axis=0)
    cycle &= (judged & (seen.swing.max(axis=0) > seen.noise)).any(axis=0)
    drifts = np.abs(np.sign(growth).sum(axis=0)) == len(growth)
    drifts &= np.abs(growth.sum(axis=0)) > -_DRIFT * np.log1p(-seen.swing.min(axis=0))
    drifts &= judged & kinds.population & ~trends.quiet(seen)
    restless &= ~resting & judged.any(axis=0)
    lasting = restless & (change <= _IRREGULAR_CHANGE) & ~drifts.any(axis=0)
    chaos = lasting & (exponent > error)
    neutral = (np.abs(exponent) <= error) & (error * runs.window < _BOUNDED_GROWTH)
    # Forcing with two frequencies makes a torus even of a run that forgets its start.
    torus = lasting & even & (neutral | np.isinf(runs.period) & (exponent < -error))

    outcome = np.select(
        [resting & extinct, resting, cycle, chaos, torus],
        [Outcome.EXTINCT, Outcome.STEADY, Outcome.CYCLE, Outcome.CHAOS, Outcome.TORUS],
        Outcome.UNDECIDED,
    )
    lost = np.select([resting, cycle | chaos | torus], [dying, fading], seen.gone) | seen.absent
    present = ~lost & (kinds.ledger | ~kinds.counter)
    moving = ~resting & (seen.swing[-1] > seen.noise)
    rate = np.where(resting, seen.highs[-1], growth.mean(axis=0)) * PARTS / runs.window
    decline = np.where(lost & ~kinds.counter & (rate < 0), rate, np.nan)
    locked = np.round(period / runs.period) * runs.period
    period = np.where(np.abs(period / locked - 1) < _LOCKED, locked, period)
    period = np.where(cycle, period, np.nan)
    slight = (cycle | restless) & (~judged | (seen.swing[-1] < _SLIGHT * seen.noise)).all(axis=0)
    slight &= period != runs.period  # what keeps the forcing's time is the forcing's work
    return Verdict(outcome.astype(np.int8), period, present, moving, restless, slight, decline)


def _kinds(runs: Runs, shape: tuple[int, ...]) -> _Kinds:
    counter, ledger, follower = np.zeros((3, *shape), bool)
    for laws, members in laws_by_cell(runs.model, runs.values, shape[1]).items():
        counter[list(laws.counters)] |= members
        ledger[list(laws.ledgers)] |= members
        follower[list(laws.followers)] |= members
    return _Kinds(populations(runs.model)[:, None], counter, ledger, follower)


def _dying(
    runs: Runs, seen: Extremes, kinds: _Kinds, final: PerState, blur: PerMember
) -> tuple[Masks, PerMember]:
    """The populations that die out, and the factor by which the slowest shrinks in a part."""
    there = kinds.population & ~seen.absent
    dying, pace = trends.dying(seen, there & ~kinds.counter, blur)
    dying |= there & seen.gone
    # What only fills and decays has no growth rate of its own: it goes when its inflow does.
    stock = there & kinds.follower & dying.any(axis=0)
    dying |= stock & ~kinds.counter & (seen.highs[-1] < 0)
    emptied = (seen.depth < np.log(seen.noise)) | trends.dying(seen, stock, blur)[0]
    dying |= stock & kinds.counter & emptied
    while (fed := dying & _fed(runs, final, dying)).any():
        dying &= ~fed
    return dying, np.where(dying.any(axis=0), pace, 0)


def _fed(runs: Runs, final: PerState, removed: Masks) -> Masks:
    """The states that still gain something, such as immigrants, once the `removed` are gone."""
    fed, members = np.zeros_like(removed), np.flatnonzero(removed.any(axis=0))
    if len(members) and (read := terms(runs.model)):
        y = np.where(removed, 0, np.asarray(final, float))[:, members]
        columns = {name: column[members] for name, column in runs.values.items()}
        values = read.values(runs.model, runs.end, y, columns=columns)
        for state in np.flatnonzero(removed.any(axis=1)):
            fed[state, members] = values.of(read.rates[state]) > 0
    return fed


def _oscillation(summary: Summary, seen: Extremes, kinds: _Kinds) -> tuple[Reading, PerState]:
    """What the peaks show, and by what share each state's range changes."""
    low, high = (np.asarray(x, float) for x in (summary.low, summary.high))
    before, after = np.maximum(high[::2], high[1::2]) - np.minimum(low[::2], low[1::2])
    noise = seen.noise * np.where(kinds.population, seen.level, np.fmax(seen.level, summary.size))
    weights = np.asarray(summary.weights)
    amplitude, signal_noise = ((weights * x).sum(axis=0) for x in (after, noise))
    change = np.where(after <= noise, 0, np.abs(after - before) / np.maximum(before, after))
    return read_peaks(summary, amplitude, signal_noise), change
