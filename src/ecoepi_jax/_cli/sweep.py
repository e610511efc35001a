"""`ecoepi sweep`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._support.errors import InputError, unknown_name
from .._support.printing import cell_text
from . import ensembles, grids
from .options import (
    AtolOption,
    DecimalOption,
    EncodingOption,
    FirstStepOption,
    HistoryOption,
    JsonOption,
    MaxStepOption,
    MaxStepsOption,
    ModelArgument,
    PlotOption,
    RingSizeOption,
    RtolOption,
    SetOption,
    SheetOption,
    SolverOption,
    VaryOption,
    chosen_model,
    chosen_start,
    given,
    option,
    parse_times,
)
from .output import note, print_json, print_model, print_table, save_plot, say

if TYPE_CHECKING:
    import xarray as xr

    from .._model import Model

_DEFAULT_CELLS = 1024
_POINTS = 501
_DRAWN_PEAKS = 64
_MOST_GROUPED = 2**21  # members that are sorted into attractors, which takes them all at once


def command(
    source: ModelArgument,
    vary: VaryOption = None,
    settings: SetOption = None,
    time: Annotated[
        str,
        option(
            "--time",
            "[START:]END[:COUNT]",
            f"The span of each run, and the outputs of --trajectories ({_POINTS} by default).",
        ),
    ] = "0:1000",
    discard: Annotated[
        float, typer.Option("--discard", help="The share of each run left out as a transient.")
    ] = 0.5,
    trajectories: Annotated[
        bool, typer.Option("--trajectories", help="Keep whole trajectories, for --out or --json.")
    ] = False,
    no_summaries: Annotated[
        bool, typer.Option("--no-summaries", help="Give only the final states, which is faster.")
    ] = False,
    peaks: Annotated[
        int,
        typer.Option(
            "--peaks", metavar="COUNT", help="Keep this many maxima; --plot is an orbit diagram."
        ),
    ] = 0,
    exponent: Annotated[
        bool, typer.Option("--exponent", help="Add the largest Lyapunov exponent, and name chaos.")
    ] = False,
    state: Annotated[
        str | None,
        option(
            "--state",
            "NAME",
            "The state of an orbit diagram or of replicates; by default the first.",
        ),
    ] = None,
    log: grids.LogOption = None,
    sobol: grids.SobolOption = None,
    table: grids.TableOption = None,
    decimal: DecimalOption = None,
    encoding: EncodingOption = None,
    sheet: SheetOption = None,
    solver: SolverOption = None,
    rtol: RtolOption = None,
    atol: AtolOption = None,
    max_steps: MaxStepsOption = None,
    max_step: MaxStepOption = None,
    first_step: FirstStepOption = None,
    ring_size: RingSizeOption = None,
    history: HistoryOption = None,
    seed: ensembles.SeedOption = None,
    dt: ensembles.DtOption = None,
    replicates: ensembles.ReplicatesOption = None,
    extinct_below: ensembles.ExtinctOption = None,
    dtype: Annotated[
        str, option("--dtype", "TYPE", "float64, or the less accurate float32.")
    ] = "float64",
    as_json: JsonOption = False,
    out: grids.GridOutOption = None,
    plot: PlotOption = None,
    workers: grids.WorkersOption = None,
    scheduler: grids.SchedulerOption = None,
    memory: grids.MemoryOption = None,
) -> None:
    """Simulate over parameters or initial values, and say how each run ends."""
    start, end, count = parse_times(time, _POINTS)
    model = chosen_model(source, settings)
    reading = given(decimal=decimal, encoding=encoding, sheet=sheet)
    grid = grids.chosen_grid(model, vary, log, sobol, table, _DEFAULT_CELLS, **reading)
    grids.check_drawable(grid, plot)
    if no_summaries and plot:
        raise InputError("--plot draws the summaries. Leave out --no-summaries, or --plot.")
    if no_summaries and (peaks or exponent):
        raise InputError("--peaks and --exponent are summaries. Leave out --no-summaries.")
    is_diagram = bool(plot and (peaks or exponent) and len(list(grid)) == 1)
    noise = given(seed=seed, dt=dt, replicates=replicates, extinct_below=extinct_below)
    if state is not None and state not in model.states:
        raise InputError(f"--state: {unknown_name('state', state, model.states)}")
    if state is not None and noise and not plot:
        raise InputError("--state is the one whose replicates --plot draws. Give --plot.")
    if state is not None and not noise and not is_diagram:
        raise InputError(
            "--state is that of an orbit diagram. Give --peaks, --plot and one --vary."
        )
    import numpy as np

    from .._grid import sweep

    ts = np.linspace(start, end, count if trajectories else 2)
    options = given(solver=solver, rtol=rtol, atol=atol, max_steps=max_steps, dtype=dtype)
    options |= given(max_step=max_step, first_step=first_step, ring_size=ring_size)
    options |= chosen_start(model, history) | {"summaries": not no_summaries}
    options |= {"peaks": peaks or _DRAWN_PEAKS * is_diagram, "exponent": exponent} | noise
    with grids.placement(out, workers, scheduler, memory) as place:
        result = sweep(
            model, grid, ts, discard=discard, trajectories=trajectories, **options, **place
        )
    if noise:
        ensembles.report(model, result, end, as_json, out, plot, state)
        return
    grids.save(result, out)
    if no_summaries:
        _report_finals(model, result, f"At t = {end:g}", as_json, out)
    else:
        _report_outcomes(model, result, f"t = {start:g} to {end:g}", as_json, out)
    if plot and is_diagram:
        from ..plot import long_run

        save_plot(long_run.orbit_diagram(result, state), plot)
    elif plot:
        from ..plot import maps

        save_plot((maps.basins if _only_starts(result) else maps.overview)(result), plot)


def _report_finals(
    model: "Model", result: "xr.Dataset", title: str, as_json: bool, out: Path | None
) -> None:
    if as_json:
        print_json(model, **grids.as_data(result, out))
        return
    print_model(model)
    grids.print_cells(result, "status")
    ends = grids.finals(result)
    rows = zip(model.states, ends.lowest, ends.highest, strict=True)
    print_table(title, ("state", "lowest", "highest"), rows)


def _report_outcomes(
    model: "Model", result: "xr.Dataset", title: str, as_json: bool, out: Path | None
) -> None:
    outcomes: Counter[tuple[str, ...]] = Counter()
    for block in grids.blocks(result, "outcome", "survivors"):
        outcomes += grids.count_words(block["outcome"], block["survivors"])
    headers = ("outcome", "survivors", "cells")
    if as_json:
        rows = [dict(zip(headers, row, strict=False)) for row in grids.shares(outcomes)]
        print_json(model, outcomes=rows, **grids.as_data(result, out))
    else:
        print_model(model)
        grids.print_cells(result, "outcome")
        print_table(title, (*headers, "share"), grids.shares(outcomes))
        _print_details(result)
    if any(outcome == "undecided" for outcome, _ in outcomes):
        note("Undecided runs had not settled by the end. A longer --time may decide them.")


def _print_details(result: "xr.Dataset") -> None:
    from .._attractors.basins import attractors

    if _only_starts(result) and result["outcome"].size <= _MOST_GROUPED:
        rows = grids.shares(grids.count_words(attractors(result)))
        print_table("Basins of attraction", ("attractor", "cells", "share"), rows)
    if "exponent" in result.data_vars:
        highest = result["exponent"].max().compute().item()
        say(f"\nThe largest exponent is at most {cell_text(highest)}.")
    grids.print_stretches(result, "outcome", "survivors")


def _only_starts(result: "xr.Dataset") -> bool:
    return all(str(name).endswith("(0)") for name in result["outcome"].coords)
