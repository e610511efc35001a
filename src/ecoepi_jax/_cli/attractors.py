"""`ecoepi attractors`."""

import warnings
from typing import Annotated

import typer

from .._support.errors import NumericalError, ResultWarning
from .._support.export import provenance, write_columns
from .options import (
    JsonOption,
    ModelArgument,
    OutOption,
    PlotOption,
    SetOption,
    SolverOption,
    chosen_model,
    given,
)
from .output import note, print_blocks, print_json, print_model, save_plot


def command(
    source: ModelArgument,
    settings: SetOption = None,
    starts: Annotated[
        int, typer.Option("--starts", metavar="COUNT", help="How many starts to try.")
    ] = 256,
    seed: Annotated[int, typer.Option("--seed", help="Chooses the starts.")] = 0,
    solver: SolverOption = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    plot: PlotOption = None,
) -> None:
    """Find where the model ends up from a spread of starts: at rest, on a cycle or in chaos."""
    model = chosen_model(source, settings)
    from .._attractors.search import attractors

    with warnings.catch_warnings():
        if not as_json:  # the tables say the same
            warnings.filterwarnings("ignore", r"[\d,]+ of [\d,]+ starts", ResultWarning)
        found = attractors(model, starts, seed, **given(solver=solver))
    counts = {name: getattr(found, name) for name in ("starts", "unsettled", "unbounded", "failed")}
    if as_json:
        print_json(model, states=model.states, seed=seed, **counts, attractors=found)
    else:
        print_model(model)
        print_blocks(found._blocks())
    if out:
        write_columns(out, found._columns(), provenance(model, seed=seed, **counts))
        note(f"Wrote {out}")
    if plot and not found:
        note(f"No attractor was found, so {plot} was not drawn.")
    elif plot:
        from ..plot import long_run

        save_plot(long_run.attractors(found), plot)
    if found.failed == found.starts:
        raise NumericalError("Every start failed. Run ecoepi simulate to see the cause.")
