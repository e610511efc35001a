"""The one loop over tiles behind maps and sweeps."""

import contextlib
import math
import os
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import xarray as xr

from .._support.devices import spread, usable_devices
from .._support.errors import ResultWarning
from .._support.progress import progress_bar
from . import cluster
from .budget import Budget
from .cells import Cells, Columns, Tile
from .checks import check_delay_axes
from .cutting import cut, shape_of
from .job import Job
from .results import InMemory


class Sink(Protocol):
    """Where results go: memory or a store."""

    extents: tuple[int, ...]  # the shape of a tile

    def finished_status(self, tile: Tile) -> np.ndarray | None: ...
    def write(self, tile: Tile, results: Columns) -> None: ...
    def finish(self) -> xr.Dataset: ...


def run_grid(
    job: Job,
    cells: Cells,
    store: str | os.PathLike[str] | None,
    client: cluster.Client | None,
    memory: float | str | None,
    progress: bool | None,
) -> xr.Dataset:
    """Check the run, compute the tiles that are not finished yet, and warn once of failures."""
    budget = Budget(memory)
    budget.admit(cells.size, job.bytes_per_cell, stored=store is not None)
    check_delay_axes(job.model, cells)
    backend = usable_devices()[0].platform if client is None else cluster.worker_backend(client)
    extents = job.tiles.shape(cells, backend, budget.cells_per_tile(job.bytes_per_cell, backend))

    with _open_sink(store, job, cells, extents) as sink:
        most = budget.tiles_at_once(math.prod(sink.extents) * job.bytes_per_cell)
        failures = _fill(sink, job, cells, client, most, progress)
        dataset = sink.finish()
    for name, label in job.renamed(cells).items():
        message = f"The result has its own {name!r}, so the parameter {name} is {label!r} in it."
        warnings.warn(message, ResultWarning, stacklevel=3)
    if failures.counts:
        warnings.warn(failures.summary(), ResultWarning, stacklevel=3)
    return dataset


def _open_sink(
    store: str | os.PathLike[str] | None, job: Job, cells: Cells, extents: tuple[int, ...]
) -> contextlib.AbstractContextManager[Sink]:
    if store is None:
        return contextlib.nullcontext(InMemory(job, cells, extents))
    from .store import open_store

    return open_store(store, job, cells, extents)


def _fill(
    sink: Sink,
    job: Job,
    cells: Cells,
    client: cluster.Client | None,
    most: int,
    progress: bool | None,
) -> "_Failures":
    failures = _Failures(job, cells)
    with progress_bar(job.kind.replace("_", " "), cells.size, progress) as advance:

        def note(tile: Tile, status: np.ndarray) -> None:
            failures.add(tile, status)
            advance(math.prod(shape_of(tile)))

        def unfinished() -> Iterator[Tile]:
            for tile in cut(cells.shape, sink.extents):
                status = sink.finished_status(tile)
                if status is None:
                    yield tile
                else:
                    note(tile, status)

        if client is None:
            done = spread(lambda tile, on: job.run(cells.block(tile), on), unfinished(), most)
        else:
            done = cluster.on_cluster(client, job, cells, unfinished(), most)
        with contextlib.closing(done):
            for tile, results in done:
                sink.write(tile, results)
                note(tile, results["status"])
    return failures


class _Failures:
    """A count of the cells that need the user's attention, and the first of them."""

    def __init__(self, job: Job, cells: Cells) -> None:
        self.job, self.cells = job, cells
        self.counts: Counter[str] = Counter()
        self.first = cells.size

    def add(self, tile: Tile, status: np.ndarray) -> None:
        if not status.any():
            return
        codes = np.where(np.isin(status, list(self.job.failures)), status, 0)
        before = next(len(x.before) for x in self.job.variables if x.name == "status")
        worst = codes.max(axis=(*range(before), *range(before + len(tile), codes.ndim)))
        if not worst.any():
            return
        for code, count in zip(*np.unique(worst[worst > 0], return_counts=True), strict=True):
            self.counts[self.job.failures[int(code)]] += int(count)
        index = np.argwhere(worst)[0] + [part.start for part in tile]
        self.first = min(self.first, int(np.ravel_multi_index(tuple(index), self.cells.shape)))

    def summary(self) -> str:
        reasons = ", ".join(f"{reason}: {n:,}" for reason, n in sorted(self.counts.items()))
        return (
            f"{self.counts.total():,} of {self.cells.size:,} cells have a status other than OK "
            f"({reasons}), the first at {self.cells.describe(self.first)}. {self.job.advice}"
        )
