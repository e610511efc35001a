"""Data laid out by run, time and series. A run is a replicate, or one segment of it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .._data.series import TimeSeries
from .._support.errors import InputError
from .measures import Measures
from .timing import (
    Rows,
    Times,
    interval_starts,
    latest_before,
    replicate_rows,
    restart_times,
    start_times,
)

MAX_OBSERVATIONS = 100_000
_TIME_BLOCK = 32  # times are padded to a multiple, so that similar data share a compilation

Mask = Bool[np.ndarray, "*batch run time series"]
Values = Float[np.ndarray, "*batch run time series"]


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """A run's first time is its start, without data; its last is repeated to a common length."""

    data: TimeSeries
    measures: Measures
    owners: Int[np.ndarray, " run"]  # the replicate
    ts: Float[np.ndarray, "run time"]
    since: Int[np.ndarray, "run time series"]  # the time at which an integral begins
    rows: Int[np.ndarray, "run time series"]  # of the data; -1 for none
    present: Mask
    doubts: tuple[str, ...]

    @classmethod
    def of(
        cls,
        data: TimeSeries,
        measures: Measures,
        start: Any = None,
        segment: Any = None,
        earlier: Mapping[str, Times] | None = None,
    ) -> Self:
        """`earlier` has, by replicate, times at which the series were reported before."""
        groups = replicate_rows(data)
        if max(data.ys.size, len(groups) * max(map(len, groups))) > MAX_OBSERVATIONS:
            raise InputError(
                f"The data exceed the limit of {MAX_OBSERVATIONS:,} observations. "
                "Thin them, or keep a part with between= or where=."
            )
        runs, owners, doubts = [], [], []
        for replicate, first in enumerate(start_times(data, start)):
            rows = groups[replicate][data.ts[groups[replicate]] >= first]
            before = (earlier or {}).get((data.replicates or [""])[replicate], ())
            opening = latest_before(before, data.ts[rows].min(initial=np.inf), first)
            begins = _beginnings(data, measures, rows, opening, doubts)
            restarts = restart_times(first, np.unique(begins[~np.isnan(data.ys[rows])]), segment)
            runs.extend(_runs(data.ts, rows, begins, restarts))
            owners.extend([replicate] * len(restarts))
        length = -(-max(len(run[0]) for run in runs) // _TIME_BLOCK) * _TIME_BLOCK
        ts = np.array([np.pad(run[0], (0, length - len(run[0])), "edge") for run in runs])
        shape = (*ts.shape, len(data.names))
        since, rows = np.zeros(shape, int), np.full(shape, -1)
        for i, (times, its_since, its_rows) in enumerate(runs):
            since[i, : len(times)], rows[i, : len(times)] = its_since, its_rows
        present = (rows >= 0) & ~np.isnan(data.ys[rows, np.arange(len(data.names))])
        laid_out = cls(data, measures, np.array(owners), ts, since, rows, present, tuple(doubts))
        return laid_out._without_empty_intervals()

    @property
    def count(self) -> int:
        return int(self.present.sum())

    @property
    def length(self) -> int:
        """The number of times in the longest run."""
        return int(np.nonzero(self.rows >= 0)[1].max(initial=0)) + 1

    @property
    def labels(self) -> Sequence[str]:
        return self.data.replicates or [""]

    @property
    def is_first(self) -> Bool[np.ndarray, " run"]:
        """Whether each run begins its replicate."""
        return np.diff(self.owners, prepend=-1) > 0

    def laid_out(self, table: Float[np.ndarray, "row series"], blank: float = 1) -> Values:
        """An array like `data.ys`, with `blank` where nothing is observed."""
        return np.where(self.present, table[self.rows, np.arange(table.shape[1])], blank)

    def by_row(self, values: Values) -> Float[np.ndarray, "row series"]:
        """The reverse of `laid_out`, with NaN for rows before the start."""
        table, placed = np.full(self.data.ys.shape, np.nan), self.rows >= 0
        table[self.rows[placed], np.nonzero(placed)[2]] = values[placed]
        return table

    def without(self, omitted: Mask) -> Self:
        return dataclasses.replace(self, present=self.present & ~omitted)

    def describe(self, chosen: Mask) -> str:
        """The first of the `chosen` observations, for a message."""
        run, time, series = first = tuple(np.argwhere(chosen)[0])
        row, data = self.rows[first].item(), self.data
        where = f" in replicate {self.labels[self.owners[run].item()]}" if data.replicates else ""
        more = f", the first of {chosen.sum()}" if chosen.sum() > 1 else ""
        return (
            f"{data.names[series]} is {data.ys[row, series]:g} at time {self.ts[run, time]:g}"
            f"{where} ({data._place(row, series)}{more})"
        )

    def _without_empty_intervals(self) -> Self:
        """Nothing has accumulated at the start: a zero there says nothing, and more is wrong."""
        begins = np.take_along_axis(self.ts[..., None], self.since, axis=1)
        empty = self.present & self.measures.accumulated & (begins == self.ts[..., None])
        if (counted := empty & (self.laid_out(self.data.ys) != 0)).any():
            raise InputError(
                f"{self.describe(counted)}, which is the start, when nothing has accumulated yet. "
                "Say with start= when the first count began, such as start=0."
            )
        return self.without(empty)


def checked_data(data: Any) -> TimeSeries:
    if not isinstance(data, TimeSeries):
        raise InputError(
            f"data is a {type(data).__name__}. Pass it through read_series first, which takes "
            "a path, a DataFrame or a dict of columns."
        )
    return data


def _beginnings(
    data: TimeSeries, measures: Measures, rows: Rows, first: float, doubts: list[str]
) -> Float[np.ndarray, "row series"]:
    """The earliest time that each value depends on: its own, unless it has accumulated."""
    ts, gaps = data.ts[rows], np.isnan(data.ys[rows])
    begins = np.repeat(ts[:, None], len(data.names), axis=1)
    for i in np.flatnonzero(measures.accumulated):
        begins[:, i], missed = interval_starts(ts, ~gaps[:, i], gaps.min(axis=1), first)
        if missed.size and not doubts:
            doubts.append(
                f"{data.names[i]} has a gap at time {missed[0]:g}, when a value was due. It is "
                "taken as lost, so the next value counts from then. If that value covers both "
                "intervals, remove the row."
            )
    return begins


def _runs(
    ts: Times, rows: Rows, begins: Float[np.ndarray, "row series"], restarts: Times
) -> list[tuple[Times, np.ndarray, np.ndarray]]:
    """Each run's `ts`, `since` and `rows`. A value belongs to the run in which it begins."""
    homes, runs = np.searchsorted(restarts, begins, side="right") - 1, []
    for run, start in enumerate(restarts):
        used = (homes == run).any(axis=1)
        own, times = homes[used] == run, ts[rows[used]]
        others = np.append(start, np.setdiff1d(begins[used][own], np.append(times, start)))
        order = np.argsort(np.append(others, times), kind="stable")
        times = np.append(others, times)[order]
        since = np.searchsorted(times, np.where(own, begins[used], start))
        padded = (
            np.pad(x, ((len(others), 0), (0, 0)), constant_values=blank)[order]
            for x, blank in ((since, 0), (np.where(own, rows[used, None], -1), -1))
        )
        runs.append((times, *padded))
    return runs
