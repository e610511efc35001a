"""What `ecoepi map` and `ecoepi sweep` share: the cells, where they run, and the report."""

import contextlib
import itertools
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from .._support.errors import InputError, unknown_name
from .._support.export import TABLE_SUFFIXES, write_dataset
from .options import Range, file_option, option, parse_ranges
from .output import note, print_table, say
from .wording import in_terms_of_flags

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from .._model import Model
    from .._tiles.cells import Grid

_LONGEST_DEFAULT_AXIS = 200
_CELLS_READ_AT_ONCE = 2**18
_MOST_STRETCHES = 30

LogOption = Annotated[
    list[str] | None, option("--log", "NAME", "Space this range logarithmically. Repeatable.")
]
SobolOption = Annotated[
    int | None, option("--sobol", "COUNT", "Take Sobol samples within the --vary ranges.")
]
TableOption = Annotated[
    Path | None, option("--table", "FILE", "Take one parameter set from each table row.")
]
GridOutOption = Annotated[
    Path | None,
    file_option(
        "--out",
        [*TABLE_SUFFIXES, ".zarr"],
        "Write the data to a .csv or .nc file, or tile by tile to a .zarr store that resumes.",
    ),
]
WorkersOption = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", min=1, max=256, help="Use N local dask processes."),
]
SchedulerOption = Annotated[str | None, option("--scheduler", "ADDRESS", "Use this dask cluster.")]
MemoryOption = Annotated[
    str | None, option("--memory", "SIZE", "The budget for results in memory, such as 8GB.")
]


def chosen_grid(
    model: "Model",
    vary: Sequence[str] | None,
    log: Sequence[str] | None,
    sobol: int | None,
    table: Path | None,
    default_cells: int,
    **reading: str,
) -> "Grid":
    """The cells that the options describe. Ranges without a count share `default_cells`."""
    if table is not None:
        if vary or log or sobol is not None:
            raise InputError("--table gives the cells itself. Leave out --vary, --log and --sobol.")
        from .._data.parameters import read_parameter_sets
        from .._model.system import initial_names

        with in_terms_of_flags():
            return read_parameter_sets(table, [*model.parameters, *initial_names(model)], **reading)
    if reading:
        raise InputError("--decimal, --encoding and --sheet describe a --table. Give one.")
    ranges = parse_ranges(vary)
    if not ranges:
        raise InputError("Say what to vary, as in --vary tau=0:3, or give a --table.")
    for name in log or ():
        if name not in ranges:
            raise InputError(f"--log: {unknown_name('range', name, ranges)}")
        if ranges[name].low <= 0:
            raise InputError(f"--log {name}: a logarithmic range must start above zero.")
    if sobol is None:
        count = min(max(round(default_cells ** (1 / len(ranges))), 2), _LONGEST_DEFAULT_AXIS)
        return {name: _axis(name, ranges[name], count, name in (log or ())) for name in ranges}
    if any(count for _, _, count in ranges.values()):
        raise InputError("--sobol counts the samples. Give each range as NAME=LOW:HIGH.")
    from .._grid import sobol as sample

    return sample({name: span[:2] for name, span in ranges.items()}, sobol, log=log or ())


def check_drawable(grid: "Grid", plot: Path | None) -> None:
    """Refuse a picture that cannot be drawn before the run, rather than after it."""
    if plot and isinstance(grid, dict) and len(grid) > 2:
        raise InputError(
            f"--plot shows one or two axes, and this grid has {len(grid)}. Fix the others with "
            "--set, or write the data with --out and draw slices of it from Python."
        )


@contextlib.contextmanager
def placement(
    out: Path | None, workers: int | None, scheduler: str | None, memory: str | None
) -> Iterator[dict[str, Any]]:
    """The arguments that say where a grid runs and where its results go."""
    from .._tiles.cluster import connected

    store = out if _is_store(out) else None
    try:
        with connected(workers, scheduler) as client:
            yield {"store": store, "client": client, "memory": memory}
    except KeyboardInterrupt:
        if store and store.exists():
            note(f"Stopped. {store} keeps the finished tiles, and the same command continues.")
        raise


def save(result: "xr.Dataset", out: Path | None) -> None:
    if out:
        if not _is_store(out):
            write_dataset(out, result)
        note(f"Wrote {out}")


def as_data(result: "xr.Dataset", out: Path | None) -> dict[str, Any]:
    """The JSON of a result: how it was made, and its arrays unless they went to a file."""

    def arrays(variables: Any) -> dict[str, Any]:
        return {name: {"dims": v.dims, "data": v.to_numpy()} for name, v in variables.items()}

    keys = ("varied", "renamed", "options")
    record = {name: json.loads(result.attrs[name]) for name in keys if name in result.attrs}
    record |= {"sizes": dict(result.sizes), "out": out}
    if out:
        return record
    return record | {"coords": arrays(result.coords), "variables": arrays(result.data_vars)}


def print_cells(result: "xr.Dataset", per_cell: str) -> None:
    """A line that says which cells were computed."""
    from .._tiles.results import varied

    cells = result[per_cell]
    spans = (
        f"{name} from {float(cells[label].min()):g} to {float(cells[label].max()):g}"
        for label, name in varied(result).items()
    )
    say(f"{' by '.join(f'{length:,}' for length in cells.shape)} cells: {', '.join(spans)}")


def print_stretches(result: "xr.Dataset", *variables: str) -> None:
    """For a grid with one axis, the stretches of it over which the words in `variables` hold."""
    axis, *others = result[variables[0]].dims
    if others or axis not in result.coords or result.sizes[axis] > _CELLS_READ_AT_ONCE:
        return
    cells = zip(*(result[name].to_numpy().tolist() for name in (axis, *variables)), strict=True)
    runs = [list(run) for _, run in itertools.groupby(cells, key=lambda cell: cell[1:])]
    if len(runs) <= _MOST_STRETCHES:
        rows = [(run[0][0], *run[-1]) for run in runs]
        print_table(f"Along {axis}", ("first cell", "last cell", *variables), rows)


def blocks(result: "xr.Dataset", *variables: str) -> Iterator["xr.Dataset"]:
    """`variables` in pieces that fit in memory. The first has only the grid's dimensions."""
    from .._tiles.cutting import cut, tile_shape

    dims, shape = result[variables[0]].dims, result[variables[0]].shape
    for tile in cut(shape, tile_shape(shape, _CELLS_READ_AT_ONCE)):
        yield result[list(variables)].isel(dict(zip(dims, tile, strict=True))).compute()


class Finals(NamedTuple):
    """How many runs of a sweep did not fail, and by state where they ended."""

    runs: int
    mean: "np.ndarray"
    lowest: "np.ndarray"
    highest: "np.ndarray"


def finals(result: "xr.Dataset") -> Finals:
    import numpy as np

    width = result.sizes["state"]
    runs, total = 0, np.zeros(width)
    lowest = highest = np.full(width, np.nan)
    for block in blocks(result, "status", "final"):
        ends = block["final"].to_numpy().reshape(-1, width)
        runs, total = runs + int(np.isfinite(ends[:, 0]).sum()), total + np.nansum(ends, 0)
        lowest = np.fmin(lowest, np.fmin.reduce(ends))
        highest = np.fmax(highest, np.fmax.reduce(ends))
    return Finals(runs, total / (runs or np.nan), lowest, highest)


def count_words(*words: "xr.DataArray") -> Counter[tuple[str, ...]]:
    """How many cells have each combination of `words`."""
    return Counter(zip(*(array.to_numpy().ravel().tolist() for array in words), strict=True))


def shares(counts: Counter[tuple[str, ...]]) -> list[tuple[Any, ...]]:
    """Table rows: the words, their number of cells and its share, the commonest first."""
    return [(*words, n, f"{n / counts.total():6.1%}") for words, n in counts.most_common()]


def _is_store(out: Path | None) -> bool:
    return out is not None and out.suffix.lower() == ".zarr"


def _axis(name: str, span: Range, default_count: int, log: bool) -> Any:
    import numpy as np

    from .._tiles.cells import check_length

    count = span.count or default_count
    check_length(name, count)
    return (np.geomspace if log else np.linspace)(span.low, span.high, count)
