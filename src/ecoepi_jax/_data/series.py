"""Measured time series."""

import dataclasses
import datetime
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from .._support.results import (
    NAMED,
    ByName,
    Columns,
    by_name,
)


@dataclasses.dataclass(frozen=True, eq=False)
class TimeSeries(ByName):
    """What `read_series` returns: rows in order of replicate and time, with NaN for gaps.

    `data["S"]` is one series. The data frame has `replicate` (if any), `time`, and each series.
    """

    ts: Float[np.ndarray, " row"]
    ys: Float[np.ndarray, "row series"]
    names: tuple[str, ...]
    replicate: np.ndarray | None = None  # each row's label
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    time_label: str = "time"
    origin: datetime.datetime | None = None  # the date of time 0, if the file had dates

    _NAME_OF = "series"

    def __len__(self) -> int:
        return len(self.ts)

    @property
    def replicates(self) -> tuple[str, ...]:
        """The replicates' labels; empty for a single series."""
        return () if self.replicate is None else tuple(dict.fromkeys(self.replicate.tolist()))

    def _named(self) -> Columns:
        return by_name(self.names, self.ys)

    def _columns(self) -> Columns:
        labels = {} if self.replicate is None else {"replicate": self.replicate}
        return {**labels, "time": self.ts, NAMED: self._named()}

    def _title(self) -> str:
        replicates = f" in {len(self.replicates)} replicates" if self.replicates else ""
        return f"TimeSeries: {len(self)} rows{replicates}, {np.isnan(self.ys).sum()} missing"
