"""A store's variables, read on demand, with the types that they have in memory.

zarr gives words as NumPy's StringDType, which xarray's `where` cannot take. This follows the
section on lazy loading in xarray's guide "How to add a new backend".
"""

import sys
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


def on_demand(stored: xr.Variable) -> Any:
    """Data for an `xarray.Variable`, wrapped as `xarray.open_dataset` wraps a file's arrays."""
    lazy: Any = indexing.LazilyIndexedArray(_Stored(stored))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))


class _Stored(BackendArray):
    def __init__(self, stored: xr.Variable) -> None:
        self.stored, self.shape = stored, stored.shape
        self.dtype = np.dtype(object) if stored.dtype.kind in "OT" else stored.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        if isinstance(key, indexing.VectorizedIndexer):  # scattered cells, not the block round them
            points = np.broadcast_arrays(*key.tuple)
            dims = [f"point_{axis}" for axis in range(points[0].ndim)]
            return self._read(tuple(xr.Variable(dims, index) for index in points))
        return self._read(key.tuple)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        values = self.stored[key].to_numpy()
        if self.dtype.kind == "O":  # the cells share a few strings, at 8 bytes a cell
            return np.fromiter(map(sys.intern, values.flat), object).reshape(values.shape)
        return values
