"""`ecoepi simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._support.errors import InputError, unknown_name
from .._support.export import PICTURE_SUFFIXES, provenance, write_columns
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
    method |= given(max_step=max_step, first_step=first_step, ring_size=ring_size)
    run = method | chosen_start(model, history)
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


def _portrait(model: "Model", solution: "Solution", drawn: list[str] | None) -> "Figure":
    from .._model.system import delays
    from ..plot.trajectories import phase_portrait

    return phase_portrait(solution, drawn, lag=max(delays(model).tolist(), default=None))
