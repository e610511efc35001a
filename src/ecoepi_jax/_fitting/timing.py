"""When each replicate starts and restarts, and over which span each count accumulated."""

import itertools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._data.series import TimeSeries
from .._support.errors import InputError, unknown_name

Times = Float[np.ndarray, " time"]
Rows = Int[np.ndarray, " row"]

_CALENDAR_YEARS = (1500, 2200)  # nobody means an experiment of these times to begin at zero
_SAME_SPACING = 0.25  # months, and visits that slip by a day, differ by less than this share
_ROUNDING = 1e-9


def replicate_rows(data: TimeSeries) -> list[Rows]:
    if data.replicate is None:
        return [np.arange(len(data))]
    return [np.flatnonzero(data.replicate == label) for label in data.replicates]


def start_times(data: TimeSeries, start: Any) -> list[float]:
    """When each replicate's initial values hold: by default at its first time."""
    given = start if isinstance(start, Mapping) else dict.fromkeys(data.replicates or [""], start)
    given = {str(label): time for label, time in given.items()}
    for label in given:
        if label not in (data.replicates or [""]):
            raise InputError(f"start: {unknown_name('replicate', label, data.replicates)}")
    times = []
    for label, rows in zip(data.replicates or [""], replicate_rows(data), strict=True):
        chosen = given.get(label)
        time = float(data.ts[rows[0]] if chosen is None else data._time_of(chosen))
        if not math.isfinite(time):
            raise InputError(f"start is {chosen!r}. Give a finite time, or a date.")
        early = rows[(data.ts[rows] < time) & ~np.isnan(data.ys[rows]).all(axis=1)]
        if early.size:
            raise InputError(
                f"There are data before start={chosen}: {data._place(early[0])} has the time "
                f"{data.ts[early[0]]:g}. Start earlier, or leave those rows out with between=."
            )
        times.append(time)
    return times


def doubts_about_the_start(data: TimeSeries) -> Iterator[str]:
    """Where no start was given, and the first sample may not be it."""
    firsts = np.array(start_times(data, None))
    early, late = firsts.argmin(), firsts.argmax()
    if firsts[early] < firsts[late]:
        yield (
            f"The replicates begin at different times ({data.replicates[early]} at "
            f"{firsts[early]:g}, {data.replicates[late]} at {firsts[late]:g}), and the initial "
            "values hold at each one's first. If they were started together, say when with start=."
        )
    elif firsts[0] > 0 and not _CALENDAR_YEARS[0] <= firsts[0] <= _CALENDAR_YEARS[1]:
        yield (
            f"The initial values hold at the first sample, at time {firsts[0]:g}. If the "
            f"experiment began at time 0, give start=0; start={firsts[0]:g} confirms the choice."
        )


def restart_times(start: float, ts: Times, segment: Any) -> Times:
    """`start`, and the first of `ts` in each later stretch of length `segment`.

    A last stretch that would be under half as long stays with the one before it.
    """
    if segment is None:
        return np.array([start])
    is_number = isinstance(segment, numbers.Real) and not isinstance(segment, bool)
    if not (is_number and 0 < float(segment) < math.inf):
        raise InputError(f"segment must be a positive length of time, not {segment!r}.")
    stretch = np.floor((ts - start) / float(segment) + _ROUNDING)
    later = ts[np.diff(stretch, prepend=0) > 0]
    return np.append(start, later[later <= ts[-1:].max(initial=start) - float(segment) / 2])


def interval_starts(
    ts: Times, present: Bool[np.ndarray, " time"], blank: Bool[np.ndarray, " time"], first: float
) -> tuple[Times, Times]:
    """When each value of an accumulated series began to add up, and the doubtful gaps.

    That is at the series' previous time. A gap is such a time, with its report missing, if the
    whole row is `blank` or if it falls when a report was due. Other gaps are rows of other series.
    """
    times = np.unique(np.append(first, ts[present]))
    usual = np.median(np.diff(times)) if len(times) > 1 else math.inf
    ends = np.union1d(times, ts[blank & (ts > first)])
    doubtful = []
    for previous, time in itertools.pairwise(ends):
        if time - previous < (2 - 2 * _SAME_SPACING) * usual or time not in times:
            continue
        if (gaps := ts[(ts > previous) & (ts < time)]).size:
            due = gaps[np.argmin(np.abs(time - gaps - usual))]
            if abs(time - due - usual) <= _SAME_SPACING * usual:
                doubtful.append(due)
    ends = np.union1d(ends, doubtful)
    return ends[np.maximum(np.searchsorted(ends, ts) - 1, 0)], np.array(doubtful)


def restart_key(state: str, time: float) -> str:
    """What results call a state at a restart. "S(0)" is taken, so time zero has a point."""
    return f"{state}({time:.12g})" if time else f"{state}(0.0)"


def latest_before(times: Sequence[float] | Times, time: float, otherwise: float) -> float:
    return max([otherwise, *(x for x in times if x < time)])
