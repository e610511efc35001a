"""Measured time series."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from .._support.errors import InputError
from .._support.printing import Block
from .._support.results import NAMED, ByName, Columns, abridged, by_name
from .calendar import Clock
from .lines import Lines

_SIGNS = {-1: "<", 1: ">"}


@dataclasses.dataclass(frozen=True, eq=False)
class TimeSeries(ByName):
    """What `read_series` returns: rows in order of replicate and time, with NaN for gaps.

    `data["S"]` is one series. The data frame has `replicate` (if any), `time`, each series,
    each condition, and `S censored` for a series with values beyond a limit.
    """

    ts: Float[np.ndarray, " row"]
    ys: Float[np.ndarray, "row series"]
    names: tuple[str, ...]
    replicate: np.ndarray | None = None  # each row's label
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    time_label: str = "time"
    origin: datetime.datetime | None = None  # the date of time 0, if the file had dates
    conditions: Mapping[str, Float[np.ndarray, " row"]] = dataclasses.field(default_factory=dict)
    # -1 where the value is below the limit in `ys`, and 1 where above; None if none is
    censored: Int[np.ndarray, "row series"] | None = None
    _clock: Clock | None = dataclasses.field(default=None, repr=False)
    _lines: Lines | None = dataclasses.field(default=None, repr=False)

    _NAME_OF = "series"

    def __len__(self) -> int:
        return len(self.ts)

    @property
    def replicates(self) -> tuple[str, ...]:
        """The replicates' labels; empty for a single series."""
        return () if self.replicate is None else tuple(dict.fromkeys(self.replicate.tolist()))

    def dates(self, ts: Any = None) -> Shaped[np.ndarray, " time"]:
        """The dates of the rows, or of other times `ts`, as `datetime64`.

        Example:
            >>> data = ee.read_series({"date": ["2024-02-28", "2024-03-01"], "N": [4, 9]})
            >>> print(data.dates([1, 10]).astype("datetime64[D]"))
            ['2024-02-29' '2024-03-09']
        """
        return self._own_clock.dates(np.asarray(self.ts if ts is None else ts, float))

    @property
    def _own_clock(self) -> Clock:
        return (self._clock or Clock())._replace(origin=self.origin)

    def _time_of(self, value: Any, option: str = "start") -> float:
        """A number as it is, and a date as a time of these data."""
        return self._own_clock.time_of(value, option)

    def _times_from(self, other: "TimeSeries") -> Self:
        """The same data with time counted as in `other`, if both have dates."""
        if self.origin is None or other.origin is None or self._own_clock == other._own_clock:
            return self
        clock = other._own_clock
        ts = clock.times(self.dates().tolist())
        changes = {"origin": other.origin, "time_label": other.time_label, "_clock": clock}
        return dataclasses.replace(self, ts=ts, **changes)

    def _part(
        self, rows: Bool[np.ndarray, " row"] | None = None, names: Sequence[str] | None = None
    ) -> Self:
        """Only these rows, and only these series."""
        kept = np.arange(len(self))[slice(None) if rows is None else rows]
        names = tuple(self.names if names is None else names)
        series = np.array([self.names.index(name) for name in names], int)
        both, lines = np.ix_(kept, series), self._known_lines
        return dataclasses.replace(
            self,
            ts=self.ts[kept],
            ys=self.ys[both],
            names=names,
            replicate=None if self.replicate is None else self.replicate[kept],
            units={name: unit for name, unit in self.units.items() if name in names},
            conditions={name: values[kept] for name, values in self.conditions.items()},
            censored=None if self.censored is None else self.censored[both],
            _lines=lines and lines.part(kept, series),
        )

    @property
    def _known_lines(self) -> Lines | None:
        """None for data that were not read from a table, or were cut since."""
        return self._lines if self._lines and self._lines.numbers.shape == self.ys.shape else None

    def _place(self, row: int, series: int | None = None) -> str:
        """Where a row, or one of its values, stands in the file, for a message."""
        lines = self._known_lines
        return (lines and lines.place(row, series)) or f"row {row + 1} of the data"

    def _beside(self, column: str, name: str) -> Float[np.ndarray, " row"]:
        """The number in `column` on the line of each value of the series `name`."""
        if column in self.names:
            return self[column]
        if (lines := self._known_lines) is None:
            raise InputError(f"The data have no column {column!r}. Read them with read_series.")
        return lines.beside(column, self.names.index(name))

    def _named(self) -> Columns:
        return by_name(self.names, self.ys)

    def _censored(self) -> dict[str, np.ndarray]:
        signs = {} if self.censored is None else by_name(self.names, self.censored)
        return {name: sign for name, sign in signs.items() if sign.any()}

    def _plain_columns(self) -> Columns:
        labels = {} if self.replicate is None else {"replicate": self.replicate}
        return {**labels, "time": self.ts, NAMED: {**self._named(), **self.conditions}}

    def _columns(self) -> Columns:
        signs = {f"{name} censored": sign for name, sign in self._censored().items()}
        return self._plain_columns() | signs

    def _blocks(self) -> Sequence[Block]:
        columns = self._plain_columns()
        for name, signs in self._censored().items():
            pairs = zip(self[name].tolist(), signs.tolist(), strict=True)
            columns[NAMED][name] = [f"{_SIGNS[sign]}{x:g}" if sign else x for x, sign in pairs]
        return [abridged(self._title(), columns)]

    def _title(self) -> str:
        replicates = f" in {len(self.replicates)} replicates" if self.replicates else ""
        count = sum(map(np.count_nonzero, self._censored().values()))
        gaps = f"{np.isnan(self.ys).sum()} missing" + (f", {count} censored" if count else "")
        return f"TimeSeries: {len(self)} rows{replicates}, {gaps}"
