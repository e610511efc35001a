"""Results in a zarr store, written tile by tile and resumable.

A tile is one chunk of each variable, and `status` is written last. A chunk that is missing reads
as NaN, -1 or "pending". A tile is finished when all its chunks are there and pass their checksums,
so no separate record can disagree with the data.
"""

import contextlib
import json
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec
from zarr.errors import ContainsArrayError

from .._support.errors import InputError
from .._support.export import FORMAT_VERSION
from .._support.files import writing
from .cells import Cells, Columns, Tile
from .fingerprint import Fingerprint, difference, fingerprint
from .job import Job, Variable
from .lazy import on_demand
from .results import attributes, coordinates, dataset

_ELSEWHERE = "It has not been changed. Choose another name, or delete it to start again."
_KEPT = "The finished tiles are kept, and the same call continues the run."
_COORDINATE_CHUNK = 2**20


class Store:
    """A run's store, open for writing."""

    def __init__(self, path: Path, job: Job, cells: Cells) -> None:
        self.path, self.job, self.cells = path, job, cells
        self.variables = sorted(job.variables, key=lambda variable: variable.name == "status")
        # Without the chunks that hold only NaN, a finished tile would look unfinished.
        self.arrays = {
            variable.name: zarr.open_array(path / variable.name, mode="r+").with_config(
                {"write_empty_chunks": True}
            )
            for variable in self.variables
        }
        status = self.variables[-1]
        self.extents = self.arrays["status"].chunks[len(status.before) :][: len(cells.shape)]

    def finished_status(self, tile: Tile) -> np.ndarray | None:
        """The statuses of `tile` if it is finished; otherwise None, once its remains are gone."""
        chunks = [self._chunk(variable, tile) for variable in self.variables]
        with writing(self.path, _KEPT):
            if all(chunk.exists() for chunk in chunks):
                # A power cut can leave a file short, and each codec has its own way to say so.
                with contextlib.suppress(RuntimeError, ValueError):
                    read = [self.arrays[v.name][v.region(tile)] for v in self.variables]
                    return np.asarray(read[-1])
            for chunk in reversed(chunks):
                chunk.unlink(missing_ok=True)
        return None

    def write(self, tile: Tile, results: Columns) -> None:
        with writing(self.path, _KEPT):
            for variable in self.variables:
                self.arrays[variable.name][variable.region(tile)] = results[variable.name]

    def finish(self) -> xr.Dataset:
        """Mark the store complete, and open it without reading the results."""
        with writing(self.path, _KEPT):
            for leftover in self.path.rglob("*.partial"):  # zarr's scratch files, from a killed run
                leftover.unlink()
            group = zarr.open_group(self.path, mode="r+", use_consolidated=False)
            if not group.attrs["complete"]:
                group.attrs["complete"] = 1
            _consolidate(self.path)
        stored = xr.open_zarr(self.path, chunks=None)  # pyright: ignore[reportArgumentType]
        # A copy or a part of this Dataset is no store that can be resumed.
        del stored.attrs["fingerprint"], stored.attrs["complete"]
        arrays = {v.name: on_demand(stored.variables[v.name]) for v in self.variables}
        return dataset(self.job, self.cells, arrays, stored.attrs)

    def _chunk(self, variable: Variable, tile: Tile) -> Path:
        place = (part.start // extent for part, extent in zip(tile, self.extents, strict=True))
        index = ("c", *[0] * len(variable.before), *place, *[0] * len(variable.after))
        return self.path / variable.name / ".".join(map(str, index))


@contextlib.contextmanager
def open_store(
    store: str | os.PathLike[str], job: Job, cells: Cells, extents: tuple[int, ...]
) -> Iterator[Store]:
    """Make the store, or check that it holds this run; one that exists keeps its own tiles."""
    if not isinstance(store, str | os.PathLike) or "://" in str(store) or not str(store):
        raise InputError(f'store must be the path of a folder, such as "run.zarr", not {store!r}.')
    path = Path(os.path.realpath(Path(store).expanduser()))
    asked = json.loads(json.dumps(fingerprint(job, cells)))
    with contextlib.ExitStack() as stack:
        with writing(path):
            _reopen(path, job, cells, asked)  # a refusal leaves not even a lock file behind
            stack.enter_context(_lock(path))
            if (opened := _reopen(path, job, cells, asked)) is None:
                _create(path, job, cells, extents, asked)
                opened = Store(path, job, cells)
                stack.enter_context(_removed_if_refused(opened))
        yield opened


@contextlib.contextmanager
def _removed_if_refused(new: Store) -> Iterator[None]:
    """Some input is refused only by the first tile. Its empty store would bar the corrected run."""
    try:
        yield
    except InputError:
        if not any((new.path / "status").glob("c.*")):
            shutil.rmtree(new.path, ignore_errors=True)
        raise


def _lock(path: Path) -> contextlib.AbstractContextManager[Any]:
    """Lock a file beside the store.

    It is never deleted: one run could then lock the old file, and another a new one.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        return filelock.FileLock(path.with_name(f".{path.name}.lock")).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing {path}. Wait for it, or choose another name."
        ) from None


def _reopen(path: Path, job: Job, cells: Cells, asked: Fingerprint) -> Store | None:
    """The store of this run, or None if the place is free. Anything else there is refused."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    try:
        attrs = json.loads((path / "zarr.json").read_text(encoding="utf-8"))["attributes"]
        version = attrs["format_version"]
        if version == FORMAT_VERSION:
            problem = difference(json.loads(attrs["fingerprint"]), asked)
        else:
            problem = f"it has format {version}, and this release writes format {FORMAT_VERSION}"
        if problem is None:
            return Store(path, job, cells)
    except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} exists, and is not the store of a map or a sweep, or is damaged. {_ELSEWHERE}"
        ) from None
    raise InputError(f"{path} belongs to another run: {problem}. {_ELSEWHERE}")


def _create(path: Path, job: Job, cells: Cells, extents: tuple[int, ...], run: Fingerprint) -> None:
    """Write the empty store under another name, so that it appears whole or not at all."""
    scratch, labelled = path.with_name(f".{path.name}.partial"), job.labelled(cells)
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        attrs = {**attributes(job, cells), "fingerprint": json.dumps(run), "complete": 0}
        group = zarr.create_group(scratch, zarr_format=3, attributes=attrs)
        for name, (dim, values) in coordinates(job, labelled).items():
            chunks = (min(len(values), _COORDINATE_CHUNK),)
            _add_array(group, name, (dim,), values.dtype, values.shape, chunks)[:] = values
        for variable in job.variables:
            links = {"coordinates": " ".join(labelled.axes)} if cells.is_table else {}
            _add_array(
                group,
                variable.name,
                variable.dims(labelled),
                np.dtype(variable.dtype),
                job.shape(variable, cells.shape),
                job.shape(variable, extents),
                fill_value=variable.fill,
                attributes={**variable.attrs, **links},
            )
        _consolidate(scratch)
        if path.exists():
            path.rmdir()
        scratch.rename(path)
    except ContainsArrayError:
        raise InputError(
            f"Cannot make {path}: this disk ignores letter case, and two of its names differ "
            "only in that. Rename the parameter in the model, or use another disk."
        ) from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _add_array(
    group: zarr.Group,
    name: str,
    dims: tuple[str, ...],
    dtype: np.dtype,
    shape: tuple[int, ...],
    chunks: tuple[int, ...],
    **details: Any,
) -> Any:
    return group.create_array(
        name,
        shape=shape,
        chunks=chunks,
        dtype=str if dtype.kind == "O" else dtype,
        dimension_names=dims,
        compressors=ZstdCodec(level=1, checksum=True),
        chunk_key_encoding={"name": "default", "separator": "."},
        **details,
    )


def _consolidate(path: Path) -> None:
    """Gather the metadata in one file, without which `xarray.open_zarr` warns."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(path)
