"""Measured time series."""

import dataclasses
import datetime
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._support.errors import InputError, unknown_name

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TimeSeries:
    """What `read_series` returns: rows in order of replicate and time, with NaN for gaps."""

    ts: Float[np.ndarray, " row"]
    ys: Float[np.ndarray, "row series"]
    names: tuple[str, ...]
    replicate: np.ndarray | None = None  # each row's label
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    time_label: str = "time"
    origin: datetime.datetime | None = None  # the date of time 0, if the file had dates

    def __getitem__(self, name: str) -> Float[np.ndarray, " row"]:
        if name not in self.names:
            raise InputError(unknown_name("series", name, self.names))
        return self.ys[:, self.names.index(name)]

    def __len__(self) -> int:
        return len(self.ts)

    def __repr__(self) -> str:
        replicates = f" in {len(self.replicates)} replicates" if self.replicates else ""
        return (
            f"TimeSeries({', '.join(self.names)}: {len(self)} rows{replicates}, "
            f"times {self.ts.min():g} to {self.ts.max():g}, {np.isnan(self.ys).sum()} missing)"
        )

    @property
    def replicates(self) -> tuple[str, ...]:
        """The replicates' labels; empty for a single series."""
        return () if self.replicate is None else tuple(dict.fromkeys(self.replicate.tolist()))

    def to_dataframe(self) -> "pd.DataFrame":
        """The columns `replicate` (if any) and `time`, then one for each series."""
        import pandas as pd

        labels = {} if self.replicate is None else {"replicate": self.replicate}
        series = dict(zip(self.names, self.ys.T, strict=True))
        return pd.DataFrame({**labels, "time": self.ts, **series})
