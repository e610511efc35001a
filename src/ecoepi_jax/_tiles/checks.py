"""Checking a grid against the model before any cell is computed."""

from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._model import Model
from .._model.base import is_traced
from .._model.system import check_delays, delays, structure
from .._support.errors import InputError, unknown_name
from .cells import Cells, Columns
from .cutting import cut, tile_shape

_BATCH = 1024  # cells whose delays are computed at once: one shape, so one compilation


def check_untraced(model: Model, *arguments: Any) -> None:
    """Refuse what is no model, and any call under a JAX transformation."""
    structure(model)
    if any(map(is_traced, [*jax.tree.leaves(model), *arguments])):
        raise InputError(
            "A map or a sweep cannot run under jit, vmap or grad. "
            "Transform simulate or roots instead."
        )


def check_known(cells: Cells, known: Collection[str]) -> None:
    for name in cells.axes:
        if name not in known:
            raise InputError(unknown_name("parameter", name, known))


def check_delay_axes(model: Model, cells: Cells) -> None:
    """Refuse a grid in which some cell has a negative or undefined delay."""
    shape = structure(model)
    if not shape.delay_count:
        return
    axes = {name: values for name, values in cells.axes.items() if name in shape.delay_parameters}
    if not axes:
        check_delays(model, np.asarray(_delays_in(model, {}))[0])
        return
    varied = Cells(axes, cells.is_table)
    for tile in cut(varied.shape, tile_shape(varied.shape, _BATCH)):
        block = varied.block(tile)
        padded = {name: np.resize(values, _BATCH) for name, values in block.columns().items()}
        found = np.asarray(_delays_in(model, padded))
        valid = ((found >= 0) & (found < np.inf)).all(axis=1)
        if not valid.all():
            first = int(valid.argmin())
            check_delays(model.replace(**block.at(first)), found[first])


@eqx.filter_jit
def _delays_in(model: Model, columns: Columns) -> Float[Array, "cell delay"]:
    return jax.vmap(lambda cell: delays(model.replace(**cell)), axis_size=_BATCH)(columns)
