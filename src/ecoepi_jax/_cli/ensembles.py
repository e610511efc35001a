"""What `ecoepi simulate` and `ecoepi sweep` share for a model with noise."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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
    count, rows = _summary(model, result)
    if as_json:
        finals = [dict(zip(_HEADERS, row, strict=True)) for row in rows]
        print_json(model, finals=finals, **grids.as_data(result, out))
    else:
        print_model(model)
        if result["status"].ndim > 1:
            grids.print_cells(result.isel(replicate=0), "status")
        rows = [(*row[:-1], "" if row[-1] is None else f"{row[-1]:6.1%}") for row in rows]
        print_table(f"At t = {end:g}, over {count:,} noisy paths", _HEADERS, rows)
    if plot:
        from ..plot.ensembles import ensemble

        save_plot(ensemble(result, state), plot)


def _summary(model: "Model", result: "xr.Dataset") -> tuple[int, list[tuple]]:
    """How many paths did not fail, and a row about them for each state."""
    import numpy as np

    width, timed = len(model.states), "extinction_time" in result
    count, total, extinct = 0, np.zeros(width), np.zeros(width)
    lowest = highest = np.full(width, np.nan)
    for block in grids.blocks(result, "status", "final", *["extinction_time"] * timed):
        finals = block["final"].to_numpy().reshape(-1, width)
        count, total = count + int(np.isfinite(finals[:, 0]).sum()), total + np.nansum(finals, 0)
        lowest = np.fmin(lowest, np.fmin.reduce(finals))
        highest = np.fmax(highest, np.fmax.reduce(finals))
        if timed:
            extinct += np.isfinite(block["extinction_time"].to_numpy()).reshape(-1, width).sum(0)
    shares = [
        x / count if timed and count and state not in model.signed else None
        for state, x in zip(model.states, extinct, strict=True)
    ]
    means = total / (count or np.nan)
    return count, list(zip(model.states, means, lowest, highest, shares, strict=True))
