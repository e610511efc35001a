"""Reading a period, or the lack of one, from the latest peaks of each run.

In a periodically forced run the "peaks" are its values once a period; see `landmarks`.
"""

from typing import Any, NamedTuple

import numpy as np

from .landmarks import newest_first
from .summary import PEAKS, Summary
from .trends import Mask, PerMember

_NEAR_CYCLE = 0.01  # of the amplitude: how far the peaks may still have to go
_PEAK_ACCURACY = 1e-5  # of the amplitude: a peak is located within its step only this well
_MOST_PEAKS_A_PERIOD = PEAKS // 3  # three periods show whether the peaks converge
_MOST_PEAKS_OF_A_TREND = PEAKS // 6  # over fewer than six periods, chaos too may move one way
_DISTINCT = 10.0  # peaks of one period differ by this many times what they have left to go
_LEAP = 0.1  # of the amplitude: peaks that shift so far are in a burst, not near a cycle
_CLOSING_IN = 0.75  # of its distance a part earlier: a run that is further off is not converging
_FEWEST_REPEATS = 6  # peaks that must recur to show a long period
_SAME_TIME = 0.02  # of the mean gap between peaks; a flat peak's time is uncertain
_PAIRED = 2 / 3  # of the peaks must recur: a slight bump is seen only if a step ends on it
_FEWEST_ON_A_TORUS = 96
_EVEN = 0.005  # of the peaks' spread; a transient changes their averages by more
_SAME_PACE = 1.3  # the most by which peaks on a torus creep faster in one half than in the other
_SMOOTH = 0.7  # second differences over first ones; independent values give 1.7
_NEAR_REPEAT = 0.02  # of the peaks' spread: they may be closing in on a long cycle


class Reading(NamedTuple):
    period: PerMember  # where the peaks repeat, or soon will
    restless: Mask  # they neither do, nor move one way
    even: Mask  # they are restless, and fill their range as evenly as on a torus


def read_peaks(summary: Summary, amplitude: PerMember, noise: PerMember) -> Reading:
    """What the peaks show. A long period or a torus needs the long log of a close look."""
    times, values = newest_first(summary.log)
    noise = np.maximum(noise, _PEAK_ACCURACY * amplitude)
    count = np.asarray(summary.log.count)
    period = _short_period(times[:PEAKS], values[:PEAKS], count, amplitude, noise)
    strays = np.isfinite(period) & _strays(summary, values[:PEAKS], _NEAR_CYCLE * amplitude)
    period[strays] = np.nan
    restless = np.isnan(period) & (count >= PEAKS) & (strays | _keep_turning(values, 1, noise))
    even, free = np.zeros_like(restless), summary.free_log and newest_first(summary.free_log)
    for member in np.flatnonzero(restless).tolist() if len(values) > PEAKS else ():
        own = _oldest_first(times, values, member)
        period[member] = _long_period(*own, count[member], noise[member])
        # Forcing that acts only through an absent population leaves a cycle its own period.
        if np.isnan(period[member]) and free and np.isfinite(free[0][PEAKS, member]):
            period[member] = _long_period(
                *_oldest_first(*free, member), count[member], noise[member]
            )
        even[member] = np.isnan(period[member]) and _is_even(own[1], noise[member])
    if len(values) > PEAKS:  # a short log only chooses the runs for a close look
        restless &= strays | _keep_turning(values, _MOST_PEAKS_OF_A_TREND, noise)
    return Reading(period, restless & np.isnan(period), even)


def _oldest_first(
    times: np.ndarray, values: np.ndarray, member: int
) -> tuple[np.ndarray, np.ndarray]:
    known = np.flatnonzero(np.isfinite(values[:, member]))[::-1]
    return times[known, member], values[known, member]


def _short_period(
    times: np.ndarray, values: np.ndarray, count: np.ndarray, amplitude: PerMember, noise: PerMember
) -> PerMember:
    """The period of few peaks, which need only be seen to converge."""
    period, nearest_shorter = np.full(noise.shape, np.nan), np.full(noise.shape, np.inf)
    most = np.isfinite(values).any(axis=1).sum()
    for peaks in range(1, min(_MOST_PEAKS_A_PERIOD, (most - 1) // 2) + 1):
        shifts = values[:-peaks] - values[peaks:]
        latest, before = shifts[:peaks], shifts[peaks : 2 * peaks]
        ratio = latest / before
        # The distance that a geometric approach has left to go.
        left = np.where((ratio > 0) & (ratio < 1), np.abs(latest) * ratio / (1 - ratio), np.inf)
        still = np.maximum(np.abs(latest), np.abs(before)) <= noise
        left = np.where(still, 0, np.maximum(left, np.abs(latest))).max(axis=0)
        length, previous = times[0] - times[peaks], times[peaks] - times[2 * peaks]
        found = (left <= _NEAR_CYCLE * amplitude) & (np.abs(length / previous - 1) <= _NEAR_CYCLE)
        # Peaks that alternate as they converge look like a cycle of twice the period.
        one_way = ~_reversals(shifts[: 4 * peaks], peaks, noise).any(axis=0)
        merging = np.abs(latest).max(axis=0) * _slowest_merging(count) / peaks
        found &= (nearest_shorter > np.maximum(_DISTINCT * left, merging)) & one_way
        found &= ~(np.abs(shifts) > _LEAP * amplitude).any(axis=0)
        period = np.where(found & np.isnan(period), length, period)
        nearest_shorter = np.minimum(nearest_shorter, np.abs(latest).max(axis=0))
    return period


def _slowest_merging(count: Any) -> Any:
    """In how many peaks, at their present pace, the halves of a false doubled period would meet.

    They are slowest at the doubling itself, where their gap falls as one over the root of time.
    That gives twice the peaks of the whole run, or four times the `count` in its second half.
    """
    return _DISTINCT * count


def _reversals(shifts: np.ndarray, peaks: int, noise: PerMember) -> np.ndarray:
    """Where a peak moves the other way than it did one period of so many `peaks` before."""
    return (shifts[:-peaks] * shifts[peaks:] < 0) & (np.abs(shifts[:-peaks]) > noise)


def _keep_turning(values: np.ndarray, longest: int, noise: PerMember) -> Mask:
    """Whether the peaks are not those of a drifting cycle of at most `longest` peaks."""
    turning = [
        _reversals(values[:-peaks] - values[peaks:], peaks, noise).sum(axis=0) > peaks
        for peaks in range(1, longest + 1)
    ]
    return np.logical_and.reduce(turning)


def _strays(summary: Summary, latest: np.ndarray, margin: PerMember) -> Mask:
    """Whether the `latest` peaks are only a lull, between bursts or at the turn of a slow swing."""
    above = np.asarray(summary.highest_mark, float) - np.fmax.reduce(latest)
    below = np.fmin.reduce(latest) - np.asarray(summary.lowest_mark, float)
    beyond = np.maximum(above, below)
    return ((beyond[1:] > margin) & (beyond[1:] > _CLOSING_IN * beyond[:-1])).any(axis=0)


def _long_period(times: np.ndarray, values: np.ndarray, count: int, noise: float) -> float:
    """The period of one run's peaks, oldest first, if they repeat exactly; otherwise NaN."""
    anchor = len(values) - 1 - values[::-1][:_MOST_PEAKS_A_PERIOD].argmax()
    alike = np.flatnonzero(np.abs(values[:anchor] - values[anchor]) <= noise)
    for period in times[anchor] - times[alike[::-1]]:
        if _mismatch(times, values, period, max(2 * period, np.ptp(times) / 4)) <= noise:
            # Halves that are only slowly becoming alike are no doubled period.
            drift = _mismatch(times, values, period * max(np.ptp(times) // (2 * period), 1), period)
            parts = min(_mismatch(times, values, period / n, period) for n in (2, 3, 5, 7))
            return period if parts >= drift * _slowest_merging(count) / (len(times) / 2) else np.nan
    return np.nan


def _mismatch(times: np.ndarray, values: np.ndarray, lag: float, length: float) -> float:
    """How far the peaks of the last `length` are from those `lag` before; infinite if unpaired."""
    slack = _SAME_TIME * np.ptp(times) / len(times)
    late = np.flatnonzero(times >= max(times[0] + lag - slack, times[-1] - length))
    early = np.searchsorted(times, times[late] - lag - slack)
    paired = (times[early] <= times[late] - lag + slack) & (early < late)
    if paired.sum() < max(min(_FEWEST_REPEATS, len(late) + (lag >= length)), _PAIRED * len(late)):
        return np.inf
    return np.abs(values[late] - values[early])[paired].max()


def _is_even(values: np.ndarray, noise: float) -> bool:
    """On a torus, smoothly weighted averages converge fast, and the peaks are predictable."""
    count, spread = len(values) // 2, values.std()
    if len(values) < _FEWEST_ON_A_TORUS or (np.diff(np.sort(values)) > noise).sum() < count:
        return False
    shifts = {lag: values[lag:] - values[:-lag] for lag in range(1, count // 2)}
    if min(np.abs(shift).max() for shift in shifts.values()) < _NEAR_REPEAT * spread:
        return False
    # After the lag that nearly closes a turn, peaks creep along a smooth curve. In chaos they hop.
    lag, shift = min(shifts.items(), key=lambda pair: np.abs(pair[1]).mean())
    if np.abs(shift[lag:] - shift[:-lag]).mean() > _SMOOTH * np.abs(shift).mean():
        return False
    # Clusters of peaks that shrink onto a long cycle hardly change the averages, but slow down.
    slower, faster = np.sort(_mean_by_half(shift**2))
    sizes = (values - values.mean()) / spread
    moments = [_mean_by_half(sizes), _mean_by_half(sizes**2 / 2)]
    return bool(faster < _SAME_PACE**2 * slower and np.ptp(moments, axis=1).max() < _EVEN)


def _mean_by_half(values: np.ndarray) -> np.ndarray:
    """Tapered, so that an unfinished turn at either end counts for little."""
    count = len(values) // 2
    weights = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 4
    return np.average(values[-2 * count :].reshape(2, count), axis=1, weights=weights)
