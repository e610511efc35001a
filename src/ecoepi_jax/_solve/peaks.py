"""Reading a period, or the lack of one, from the latest peaks of each run."""

import numpy as np

from .summary import PEAKS, Summary
from .trends import Mask, PerMember

_NEAR_CYCLE = 0.01  # of the amplitude: how far the peaks may still have to go
_PEAK_ACCURACY = 1e-5  # of the amplitude: a peak is located within its step only this well
_MOST_PEAKS_A_PERIOD = PEAKS // 3  # three periods show whether the peaks converge
_MOST_PEAKS_OF_A_TREND = PEAKS // 6  # over fewer than six periods, chaos too may move one way
_DISTINCT = 10.0  # peaks of one period differ by this many times what they have left to go
_LEAP = 0.1  # of the amplitude: peaks that shift so far are in a burst, not near a cycle
_FEWEST_REPEATS = 3  # peaks that must recur to show a long period
_STILL_WIDE = 0.6  # of the older peaks' range: a narrower range of the newer ones is settling


def read_peaks(summary: Summary, amplitude: PerMember, noise: PerMember) -> tuple[PerMember, Mask]:
    """The period where the peaks repeat or soon will; and where they wander without end."""
    count = np.asarray(summary.peaks)
    age = np.arange(PEAKS)[:, None]
    values, times = (
        np.where(age < count, np.take_along_axis(log, (count - 1 - age) % PEAKS, 0), np.nan)
        for log in (np.asarray(summary.peak_values, float), np.asarray(summary.peak_times, float))
    )
    noise = np.maximum(noise, _PEAK_ACCURACY * amplitude)
    period = np.full(count.shape, np.nan)
    trending = np.zeros(count.shape, bool)
    nearest_shorter = np.full(count.shape, np.inf)
    for peaks in range(1, min(_MOST_PEAKS_A_PERIOD, (count.max() - 1) // 2) + 1):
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
        one_way = _steady_approach(shifts, peaks, noise)
        found &= (nearest_shorter > _DISTINCT * left) & one_way
        found &= ~(np.abs(shifts) > _LEAP * amplitude).any(axis=0)
        period = np.where(found & np.isnan(period), length, period)
        trending |= one_way & (peaks <= _MOST_PEAKS_OF_A_TREND)
        nearest_shorter = np.minimum(nearest_shorter, np.abs(latest).max(axis=0))
    accuracy = _PEAK_ACCURACY * amplitude
    unread = np.isnan(period) & (count >= PEAKS) & (nearest_shorter > _DISTINCT**2 * accuracy)
    period[unread] = _long_period(values[:, unread], times[:, unread], accuracy[unread])
    newer, older = (np.ptp(half, axis=0) for half in np.split(values, 2))
    wandering = (count >= PEAKS) & ~trending & np.isnan(period) & (newer > _STILL_WIDE * older)
    return period, wandering & (newer > _NEAR_CYCLE * amplitude)


def _long_period(values: np.ndarray, times: np.ndarray, accuracy: PerMember) -> PerMember:
    """The period of peaks too many to be seen converging, if they repeat exactly."""
    period = np.full(accuracy.shape, np.nan)
    for peaks in range(PEAKS - _FEWEST_REPEATS, _MOST_PEAKS_A_PERIOD, -1):
        lengths = times[:-peaks] - times[peaks:]
        repeats = (np.abs(values[:-peaks] - values[peaks:]) <= accuracy).all(axis=0)
        repeats &= np.ptp(lengths, axis=0) <= _DISTINCT * _PEAK_ACCURACY * lengths[0]
        period = np.where(repeats, lengths[0], period)
    return period


def _steady_approach(shifts: np.ndarray, peaks: int, noise: PerMember) -> Mask:
    """Whether each peak of the period moves one way over the last few periods."""
    recent = shifts[: 4 * peaks]
    reverses = (recent[:-peaks] * recent[peaks:] < 0) & (np.abs(recent[:-peaks]) > noise)
    return ~np.asarray(reverses.any(axis=0))
