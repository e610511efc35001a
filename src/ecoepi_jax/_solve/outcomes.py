"""Telling from a run's summary where it is heading, or that it is too early to say."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .summary import PEAKS, Summary

Mask = Bool[np.ndarray, " member"]
PerMember = Float[np.ndarray, " member"]
PerState = Float[np.ndarray, "state member"]

_SETTLED = 1e-3  # of its size: what is left of a state's motion, or of a dying population
_NEAR_CYCLE = 0.01  # of the amplitude: how far the peaks may still have to go
_MOST_PEAKS_A_PERIOD = 8


class Outcome(enum.IntEnum):
    UNDECIDED = 0
    STEADY = 1
    CYCLE = 2
    IRREGULAR = 3
    EXTINCT = 4  # at least one population that was present dies out
    FAILED = 5


class Verdict(NamedTuple):
    outcome: Int[np.ndarray, " member"]
    period: PerMember
    present: Bool[np.ndarray, "state member"]


def classify(
    summary: Summary, population: Bool[np.ndarray, " state"], rtol: float, atol: float
) -> Verdict:
    """The outcome of each member, from a summary of NumPy arrays."""
    low, high, size = (np.asarray(x, float) for x in (summary.low, summary.high, summary.size))
    is_population, swing = population[:, None], high - low
    level = np.maximum(np.abs(low), np.abs(high)).max(axis=0)
    with np.errstate(all="ignore"):
        dying = is_population & _dying(low, high, np.maximum(size, level), summary.low.dtype)
        noise = 100 * (rtol * level + atol * ~is_population)
        scale = np.where(is_population, level, np.maximum(level, size))
        # A population that climbs from a tiny density is far from steady, however flat it looks.
        quiet = dying | (swing[1] <= noise)
        calming = quiet | (swing[1] <= swing[0] / 2)
        steady = (quiet | (calming & (swing[1] <= _SETTLED * scale))).all(axis=0)
        change = np.where(quiet, 0, np.abs(swing[1] - swing[0]) / swing.max(axis=0)).max(axis=0)
        weights = summary.weights
        period, wandering = _read_peaks(
            summary, (weights * swing[1] * ~dying).sum(axis=0), (weights * noise).sum(axis=0)
        )
    cycle = ~steady & np.isfinite(period) & (change <= 0.1)
    irregular = ~steady & wandering & (change <= 0.5)
    extinct = dying.any(axis=0) & (cycle | irregular | calming.all(axis=0))
    outcome = np.select(
        [extinct, steady, cycle, irregular],
        [Outcome.EXTINCT, Outcome.STEADY, Outcome.CYCLE, Outcome.IRREGULAR],
        Outcome.UNDECIDED,
    )
    present = ~is_population | ((level > 0) & ~(dying & extinct))
    return Verdict(outcome.astype(np.int8), np.where(cycle, period, np.nan), present)


def _dying(low: np.ndarray, high: np.ndarray, size: PerState, dtype: np.dtype) -> np.ndarray:
    """Far down, and falling at a rate that does not slacken as it does in a cycle's trough."""
    gone = np.maximum(high[1], -low[1]) < 1e6 * float(np.finfo(dtype).tiny / np.finfo(dtype).eps)
    earlier, later = np.log(high[0] / high[1]), np.log(low[0] / np.maximum(low[1], 0))
    falling = (earlier > np.log(2)) & (later > 0.7 * earlier) & (high[1] < _SETTLED * size)
    return (size > 0) & (gone | falling)


def _read_peaks(summary: Summary, amplitude: PerMember, noise: PerMember) -> tuple[PerMember, Mask]:
    """The period where the peaks repeat or soon will; and where they wander without end."""
    count = np.asarray(summary.peaks)
    age = np.arange(PEAKS)[:, None]
    values, times = (
        np.where(age < count, np.take_along_axis(log, (count - 1 - age) % PEAKS, 0), np.nan)
        for log in (np.asarray(summary.peak_values, float), np.asarray(summary.peak_times, float))
    )
    noise = np.maximum(noise, 1e-5 * amplitude)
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
        found &= (nearest_shorter > 10 * left) & one_way
        period = np.where(found & np.isnan(period), length, period)
        trending |= one_way & (peaks <= 4)
        nearest_shorter = np.minimum(nearest_shorter, np.abs(latest).max(axis=0))
    newer, older = (np.ptp(half, axis=0) for half in np.split(values, 2))
    wandering = (count >= PEAKS) & ~trending & np.isnan(period) & (newer > 0.6 * older)
    return period, wandering & (newer > _NEAR_CYCLE * amplitude)


def _steady_approach(shifts: np.ndarray, peaks: int, noise: PerMember) -> Mask:
    """Whether each peak of the period moves one way over the last few periods."""
    recent = shifts[: 4 * peaks]
    reverses = (recent[:-peaks] * recent[peaks:] < 0) & (np.abs(recent[:-peaks]) > noise)
    return ~np.asarray(reverses.any(axis=0))
