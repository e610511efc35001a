"""The table that `Fit.predict` returns."""

from typing import Any

import pandas as pd

from .._support.errors import UnknownKey, unknown_name


class Prediction(pd.DataFrame):
    """A data frame that also takes a series' name. What is derived from it is a plain one."""

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str) or key in self.columns or "series" not in self.columns:
            return super().__getitem__(key)
        rows = self["series"] == key
        if not rows.any():
            known = [*self["series"].unique(), *map(str, self.columns)]
            raise UnknownKey(unknown_name("series or column", key, known))
        return self["fitted"][rows].rename(key)

    def to_dataframe(self) -> pd.DataFrame:
        """A plain copy."""
        return pd.DataFrame(self, copy=True)
