"""`ecoepi map`."""

from collections import Counter
from typing import TYPE_CHECKING, Any

from . import grids
from .options import (
    CommunityOption,
    DecimalOption,
    EncodingOption,
    JsonOption,
    ModelArgument,
    PlotOption,
    SetOption,
    SheetOption,
    VaryOption,
    chosen_model,
    given,
)
from .output import print_json, print_model, print_table, save_plot

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_DEFAULT_CELLS = 10_000
_COUNTS = ("exists", "stable", "unstable", "undecided")


def command(
    source: ModelArgument,
    vary: VaryOption = None,
    settings: SetOption = None,
    communities: CommunityOption = None,
    log: grids.LogOption = None,
    sobol: grids.SobolOption = None,
    table: grids.TableOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    sheet: SheetOption = None,
    as_json: JsonOption = False,
    out: grids.GridOutOption = None,
    plot: PlotOption = None,
    workers: grids.WorkersOption = None,
    scheduler: grids.SchedulerOption = None,
    memory: grids.MemoryOption = None,
) -> None:
    """Map the stability of the equilibria over parameters."""
    model = chosen_model(source, settings)
    reading = given(decimal=decimal, encoding=encoding, sheet=sheet)
    grid = grids.chosen_grid(model, vary, log, sobol, table, _DEFAULT_CELLS, **reading)
    grids.check_drawable(grid, plot)
    from .._grid import stability_map

    with grids.placement(out, workers, scheduler, memory) as place:
        result = stability_map(model, grid, communities or None, **place)
    grids.save(result, out)
    regimes, verdicts = _count(result)
    if as_json:
        counts = {regime: cells for (regime,), cells in regimes.most_common()}
        print_json(model, regimes=counts, communities=verdicts, **grids.as_data(result, out))
    else:
        print_model(model)
        grids.print_cells(result, "regime")
        rows = [(name, *cells.values()) for name, cells in verdicts.items() if cells["exists"]]
        print_table("Cells, by their most stable equilibrium", ("community", *_COUNTS), rows)
        print_table("Regimes", ("stable", "cells", "share"), grids.shares(regimes))
        grids.print_stretches(result, "regime")
    if plot:
        save_plot(_picture(result), plot)


def _count(result: "xr.Dataset") -> tuple[Counter[tuple[str, ...]], dict[str, dict[str, int]]]:
    """The cells in each regime, and those with each verdict for each community."""
    regimes: Counter[tuple[str, ...]] = Counter()
    totals: Any = 0
    for block in grids.blocks(result, "regime", "equilibria", "status", "unstable_roots"):
        regimes += grids.count_words(block["regime"])
        exists, unstable = block["equilibria"] > 0, block["unstable_roots"] > 0
        stable = (block["unstable_roots"] == 0) & (block["status"] == 0)
        kinds = exists, stable, unstable, exists & ~stable & ~unstable
        counts = block[[]].assign(dict(zip(_COUNTS, kinds, strict=True)))
        totals = totals + counts.sum(block["regime"].dims)
    return regimes, totals.to_dataframe()[list(_COUNTS)].to_dict("index")


def _picture(result: "xr.Dataset") -> "Figure":
    from ..plot import maps

    return maps.stability_map(result) if result.sizes["community"] == 1 else maps.overview(result)
