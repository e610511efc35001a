"""`stability_map`: the equilibria and their stability in every cell of a grid."""

import functools
import os
from collections.abc import Iterable

import numpy as np
import xarray as xr

from .._equilibria.communities import community_names, listed_communities
from .._model import Model
from .._model.laws import general_laws, laws, laws_by_cell, why_no_laws
from .._model.system import initial_names, require_autonomous
from .._support.devices import Device
from .._support.errors import InputError
from .._tiles.cells import Cells, Columns, Grid, read_cells
from .._tiles.checks import check_known, check_untraced
from .._tiles.cluster import Client
from .._tiles.cutting import TileRule
from .._tiles.job import Job, Variable, in_words, status_variable
from .._tiles.runner import run_grid
from .stability_job import FAILURES, UNDECIDED, MapStatus, map_tile
from .words import NOTHING_STABLE, UNKNOWN, name_rows

_EACH = ("community",)
_VARIABLES = (
    Variable("equilibria", "int16", {"long_name": "equilibria found"}, _EACH),
    Variable("abscissa", "float64", {"long_name": "real part of the rightmost root"}, _EACH),
    Variable("frequency", "float64", {"long_name": "imaginary part of the rightmost root"}, _EACH),
    Variable("unstable_roots", "float32", {"long_name": "roots with a positive real part"}, _EACH),
    status_variable(MapStatus, _EACH),
    Variable("regime", "object", {"long_name": "stable communities"}),
)
_TILES = TileRule(growth=128, smallest=2**13, largest=2**16, on_accelerator=2**18)


def stability_map(
    model: Model,
    grid: Grid,
    communities: str | Iterable[str] | None = None,
    *,
    store: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    memory: float | str | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find each community's equilibria in every cell of `grid`, and verify their stability.

    The result has, along `community` and the grid's dimensions, `equilibria` (how many were
    found), `status`, and for the most stable of them `abscissa`, `frequency` and `unstable_roots`,
    which are NaN where there is none. `regime` names each cell's stable communities: "S+I+P",
    "S+I & S+P", "nothing stable" or "unknown". One `ResultWarning` counts the cells that failed.

    Args:
        model: The equations, and the parameters that are not varied.
        grid: A mapping from parameters to their values: every combination is a cell. Or a table,
            such as `sobol` gives: every row is a cell.
        communities: The names of those to examine, such as ["S+I+P"]; by default all.
        store: The path of a zarr store to write tile by tile, or to resume.
        client: A dask.distributed client whose workers compute the tiles.
        memory: The budget for results in memory, such as "8GB"; half the machine's by default.
        progress: Whether to show a bar; by default, for long runs in a terminal or a notebook.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> result = ee.stability_map(model, {"k": [5, 7, 9], "d": [0.25, 0.3]}, ["i+y"])
        >>> result.regime.sel(d=0.3).values.tolist()
        ['i+y', 'i+y', 'nothing stable']
    """
    check_untraced(model)
    cells = read_cells(grid)
    require_autonomous(model, "stability map", cells.axes)
    extremes = _extremes(cells)
    varied = {name: values for name, values in extremes.items() if name in model.parameters}
    held = [laws(model), *laws_by_cell(model, varied, 3)]
    for name in cells.axes:
        if name in initial_names(model) and not any(each.totals for each in held):
            raise InputError(
                f"{name} is an initial value, and stability does not depend on it: the model "
                "conserves no total. For basins of attraction use sweep."
            )
    check_known(cells, [*model.parameters, *initial_names(model)])
    listed = communities is None
    names = tuple(
        listed_communities(model, varied) if listed else community_names(model, communities)
    )
    options = {"communities": list(names), **_structure(model, tuple(varied))}
    job = Job(
        kind="stability_map",
        model=model,
        compute=functools.partial(_compute, names),
        variables=_VARIABLES,
        labels={"community": np.array(names, dtype=object)},
        options=options,
        tiles=_TILES,
        failures={code: in_words(code) for code in FAILURES},
        advice="Their unverified numbers are NaN. Analyse that cell alone to see the cause.",
    )
    return run_grid(job, cells, store, client, memory, progress)


def _structure(model: Model, varied: tuple[str, ...]) -> dict[str, list[str] | str]:
    """What holds in every cell, for the record. It is left out where there is nothing to say."""
    if why_no_laws(model):
        return {"method": "numerical"}
    held = general_laws(model, varied)
    facts = {
        "totals": [total.text(model) for total in held.totals],
        "counters": [model.states[i] for i in held.counters],
    }
    return {key: listed for key, listed in facts.items() if listed}


def _extremes(cells: Cells) -> Columns:
    """Parameter sets at the ends of the axes and nearest zero, where a term may switch off."""
    return {
        name: np.array([axis.min(), axis[np.abs(axis).argmin()], axis.max()])
        for name, axis in cells.axes.items()
    }


def _compute(names: tuple[str, ...], model: Model, values: Columns, device: Device) -> Columns:
    results = map_tile(model, values, names, device=device)
    stable = results["stable"]
    undecided = (np.isin(results["status"], list(UNDECIDED)) & (stable == 0)).any(axis=1)
    rows = np.column_stack([stable.astype(np.uint8), undecided])
    return {**results, "regime": name_rows(rows, functools.partial(_regime, names))}


def _regime(names: tuple[str, ...], row: np.ndarray) -> str:
    """A name for each stable equilibrium, and "unknown" if there may be others."""
    counts = zip((*names, UNKNOWN), row.tolist(), strict=True)
    return " & ".join(name for name, count in counts for _ in range(count)) or NOTHING_STABLE
