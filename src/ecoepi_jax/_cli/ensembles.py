"""What `ecoepi simulate` and `ecoepi sweep` share for a model with noise."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import grids
from .output import print_json, print_model, print_table, save_plot

if TYPE_CHECKING:
    import xarray as xr

    from .._model import Model

SeedOption = Annotated[
    int | None, typer.Option("--seed", help="With --dt, the number that picks the noise.")
]
DtOption = Annotated[
    float | None, typer.Option("--dt", help="Simulate the model's noise, in steps of this length.")
]
ReplicatesOption = Annotated[
    int | None, typer.Option("--replicates", metavar="COUNT", help="With --dt, how many paths.")
]
ExtinctOption = Annotated[
    float | None,
    typer.Option("--extinct-below", help="The density at which a replicate counts as extinct."),
]

_HEADERS = ("state", "mean", "lowest", "highest", "extinct")


def report(
    model: "Model",
    result: "xr.Dataset",
    end: float,
    as_json: bool,
    out: Path | None,
    plot: Path | None,
    state: str | None,
) -> None:
    """Save, print and draw the replicates of a sweep."""
    grids.save(result, out)
    runs, *ends = grids.finals(result)
    rows = list(zip(model.states, *ends, _extinct(model, result, runs), strict=True))
    if as_json:
        finals = [dict(zip(_HEADERS, row, strict=True)) for row in rows]
        print_json(model, finals=finals, **grids.as_data(result, out))
    else:
        print_model(model)
        if result["status"].ndim > 1:
            grids.print_cells(result.isel(replicate=0), "status")
        rows = [(*row[:-1], "" if row[-1] is None else f"{row[-1]:6.1%}") for row in rows]
        pooled = " of all cells" * (result["status"].ndim > 1)
        print_table(f"At t = {end:g}, over {runs:,} noisy paths{pooled}", _HEADERS, rows)
    if plot:
        from ..plot.ensembles import ensemble

        save_plot(ensemble(result, state), plot)


def _extinct(model: "Model", result: "xr.Dataset", runs: int) -> list[float | None]:
    """For each population, the share of the `runs` in which it died out."""
    if not runs or "extinction_time" not in result:
        return [None] * len(model.states)
    blocks = grids.blocks(result, "status", "extinction_time")
    counts: Any = sum(x["extinction_time"].count(x["status"].dims).to_numpy() for x in blocks)
    return [None if x in model.signed else counts[i] / runs for i, x in enumerate(model.states)]
