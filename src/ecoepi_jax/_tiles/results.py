"""The Dataset of a map or a sweep, and gathering it in memory."""

import dataclasses
import functools
import json
from typing import Any

import jax
import numpy as np
import xarray as xr

from .._model_file.saving import model_source
from .._support.errors import InputError
from .._support.export import json_text, provenance
from .cells import SAMPLE, Cells, Columns, Tile
from .job import Job


class InMemory:
    """Results in NumPy arrays."""

    def __init__(self, job: Job, cells: Cells, extents: tuple[int, ...]) -> None:
        self.job, self.cells, self.extents = job, cells, extents
        self.arrays = {
            variable.name: np.empty(job.shape(variable, cells.shape), variable.dtype)
            for variable in job.variables
        }

    def finished_status(self, tile: Tile) -> None:
        return None

    def write(self, tile: Tile, results: Columns) -> None:
        for variable in self.job.variables:
            self.arrays[variable.name][variable.region(tile)] = results[variable.name]

    def finish(self) -> xr.Dataset:
        return dataset(self.job, self.cells, self.arrays, attributes(self.job, self.cells))


def dataset(job: Job, cells: Cells, arrays: dict[str, Any], attrs: dict[str, Any]) -> xr.Dataset:
    """The result, whether its `arrays` are in memory or are read from a store on demand."""
    labelled = job.labelled(cells)
    variables = {
        # Unless told that an array is ready, xarray searches every one of its words for dates.
        v.name: xr.Variable(v.dims(labelled), arrays[v.name], v.attrs, fastpath=True)
        for v in job.variables
    }
    return xr.Dataset(variables, coordinates(job, labelled), attrs)


def coordinates(job: Job, labelled: Cells) -> dict[str, tuple[str, np.ndarray]]:
    """Each coordinate's dimension and values."""
    axes = {n: (SAMPLE if labelled.is_table else n, axis) for n, axis in labelled.axes.items()}
    return {**axes, **{dim: (dim, np.asarray(values)) for dim, values in job.labels.items()}}


def varied(result: xr.Dataset) -> dict[str, str]:
    """The parameter behind each coordinate of a result's grid, in the grid's order."""
    renamed = json.loads(result.attrs.get("renamed", "{}"))
    return {renamed.get(name, name): name for name in json.loads(result.attrs.get("varied", "[]"))}


def attributes(job: Job, cells: Cells) -> dict[str, Any]:
    """What produced the results. Files hold only flat attributes, so the others are JSON text."""
    record = provenance(job.model, kind=job.kind, varied=list(cells.axes), options=job.options)
    if renamed := job.renamed(cells):
        record["renamed"] = renamed
    # The text costs as much as a small sweep, so it is kept for all values of the parameters.
    leaves, tree = jax.tree.flatten(job.model.replace(**dict.fromkeys(record["parameters"], 1.0)))
    if all(map(np.isscalar, leaves)) and (text := _equations(tree, tuple(leaves))):
        record["equations"] = text
    return {
        name: value if isinstance(value, str | int) else json_text(value)
        for name, value in record.items()
    }


@functools.lru_cache(maxsize=64)
def _equations(tree: Any, leaves: tuple[Any, ...]) -> str | None:
    """The model as a model file without its parameters; None if no file can express it."""
    try:
        source = model_source(jax.tree.unflatten(tree, leaves))
    except InputError:
        return None
    return dataclasses.replace(source, sections={**source.sections, "parameters": {}}).text()
