"""`ecoepi simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._support.errors import InputError, unknown_name
from .._support.export import PICTURE_SUFFIXES, provenance, write_columns
from . import ensembles
from .options import (
    AtolOption,
    FirstStepOption,
    HistoryOption,
    JsonOption,
    MaxStepOption,
    MaxStepsOption,
    ModelArgument,
    OutOption,
    PlotOption,
    RingSizeOption,
    RtolOption,
    SetOption,
    SolverOption,
    chosen_model,
    chosen_start,
    file_option,
    given,
    option,
    parse_times,
)
from .output import note, print_json, print_model, print_table, save_plot

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from .._model import Model
    from .._solve import Solution

_POINTS = 2001


def command(
    source: ModelArgument,
    settings: SetOption = None,
    time: Annotated[
        str,
        option(
            "--time",
            "[START:]END[:COUNT]",
            f"The span of the run, and the number of outputs ({_POINTS} unless given).",
        ),
    ] = "0:100",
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
    replicate: Annotated[
        int | None, typer.Option("--replicate", help="With --dt, which of a sweep's paths to give.")
    ] = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    plot: PlotOption = None,
    phase: Annotated[
        Path | None,
        file_option(
            "--phase", PICTURE_SUFFIXES, "Draw a phase portrait in a .png, .pdf or .svg file."
        ),
    ] = None,
    drawn: Annotated[
        list[str] | None, option("--state", "NAME", "Draw only this state. Repeatable.")
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="Give --plot a logarithmic axis.")] = False,
) -> None:
    """Solve the equations over time."""
    start, end, count = parse_times(time, _POINTS)
    model = chosen_model(source, settings)
    for state in drawn or ():
        if state not in model.states:
            raise InputError(f"--state: {unknown_name('state', state, model.states)}")
    import numpy as np

    from .._solve import Status, simulate
    from .._solve.options import Options

    options = Options.checked(solver=solver, rtol=rtol, atol=atol)
    method = {"solver": options.solver, "rtol": options.rtol, "atol": options.atol}
    if noise := given(seed=seed, dt=dt, replicate=replicate, replicates=replicates):
        method = given(solver=solver, rtol=rtol, atol=atol) | {"seed": 0} | noise
    method |= given(max_step=max_step, first_step=first_step, ring_size=ring_size)
    run = method | chosen_start(model, history)
    if replicates is not None:
        if phase or log or replicate is not None or len(drawn or ()) > 1:
            raise InputError(
                "--replicates draws the quantiles of one state. Leave out --phase, --log, "
                "--replicate and any second --state."
            )
        run |= {"max_steps": max_steps, "extinct_below": extinct_below}
        run["trajectories"] = bool(out or plot or as_json)
        result = _replicates(model, np.linspace(start, end, count), run)
        ensembles.report(model, result, end, as_json, out, plot, drawn[0] if drawn else None)
        return
    if extinct_below is not None:
        raise InputError("--extinct-below counts among replicates. Give --replicates and --dt.")
    solution = simulate(model, np.linspace(start, end, count), max_steps=max_steps, **run)
    ts, ys = np.asarray(solution.ts), np.asarray(solution.ys)
    record = {**method, "status": Status(int(solution.status)), "steps": int(solution.steps)}
    record |= given(history=history)
    if out:
        columns = {"t": ts, **dict(zip(model.states, ys.T, strict=True))}
        write_columns(out, columns, provenance(model, **record))
        note(f"Wrote {out}")
    if as_json:
        print_json(model, **record, states=model.states, ts=ts, ys=ys)
    else:
        print_model(model)
        print_table(
            f"t = {start:g} to {end:g} in {record['steps']} steps; extremes of {count} outputs",
            ("state", "start", "end", "minimum", "maximum"),
            zip(model.states, ys[0], ys[-1], ys.min(axis=0), ys.max(axis=0), strict=True),
        )
    if plot:
        from ..plot.trajectories import time_series

        save_plot(time_series(solution, drawn, log=log), plot)
    if phase:
        save_plot(_portrait(model, solution, drawn), phase)


def _replicates(model: "Model", ts: Any, run: dict[str, Any]) -> "xr.Dataset":
    """A sweep of one cell, which is the model as it stands."""
    from .._grid import sweep
    from .._solve.history import resolve
    from .._solve.posing import read_start

    y0, history, _ = read_start(model, run.get("y0"), run.get("history"))
    axis, first = f"{model.states[0]}(0)", resolve(model, ts[0], y0, history)[0][:1]
    return sweep(model, {axis: first}, ts, **run).squeeze(axis, drop=True).assign_attrs(varied="[]")


def _portrait(model: "Model", solution: "Solution", drawn: list[str] | None) -> "Figure":
    from .._model.system import delays
    from ..plot.trajectories import phase_portrait

    lags = delays(model, solution.ts[-1], solution.ys[-1])
    return phase_portrait(solution, drawn, lag=max(lags.tolist(), default=None))
