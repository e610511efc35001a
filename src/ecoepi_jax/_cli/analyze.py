"""`ecoepi analyze`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._support.errors import InputError, NumericalError
from .._support.export import provenance, write_columns
from .._support.files import replacing
from .._support.printing import stability_word
from .options import (
    CommunityOption,
    JsonOption,
    ModelArgument,
    OutOption,
    PlotOption,
    SetOption,
    chosen_model,
    file_option,
    option,
    parse_ranges,
)
from .output import note, print_blocks, print_json, print_model, save_plot, say

if TYPE_CHECKING:
    from .._report.analysis import Analysis


def command(
    source: ModelArgument,
    settings: SetOption = None,
    vary: Annotated[
        list[str] | None,
        option("--vary", "NAME=LOW:HIGH", "Find the bifurcations over this range."),
    ] = None,
    communities: CommunityOption = None,
    root_count: Annotated[
        int, typer.Option("--roots", min=1, max=200, help="How many roots to list.")
    ] = 6,
    long_run: Annotated[
        bool | None,
        typer.Option(
            "--long-run/--no-long-run",
            help="Also find the attractors, and judge permanence. A report and a forced model do.",
            show_default=False,
        ),
    ] = None,
    as_json: JsonOption = False,
    out: OutOption = None,
    plot: PlotOption = None,
    report: Annotated[
        Path | None,
        file_option(
            "--report", [".html", ".htm"], "Write everything, with pictures, to one .html page."
        ),
    ] = None,
    latex: Annotated[
        Path | None,
        file_option("--latex", [".tex"], "Write the equations and tables to a .tex file."),
    ] = None,
) -> None:
    """Find the equilibria, their stability, R0 and, with --vary, the bifurcations."""
    ranges = [(name, (low, high)) for name, (low, high, _) in parse_ranges(vary).items()]
    if len(ranges) > 1:
        raise InputError("analyze varies one parameter. Keep one --vary, or use ecoepi map.")
    model = chosen_model(source, settings)
    from .._model.forcing import forcing, require_autonomous
    from .._report.analysis import analyse

    driven = forcing(model)
    long_run = bool(report or driven.is_periodic) if long_run is None else long_run
    if not (driven.can_rest or report or latex or (long_run and driven.period != math.inf)):
        require_autonomous(model, "equilibria")
    varied = ranges[0] if ranges else None
    analysis = analyse(model, varied, communities or None, root_count, long_run)
    (_print_json if as_json else _print_tables)(analysis)
    _write_files(analysis, out, plot, report, latex)
    for remark in analysis.notes:
        note(f"Note ({remark.part}): {remark.text}")
    unfinished = analysis.findings is None or (ranges and analysis.diagram is None)
    if unfinished and driven.can_rest:
        raise NumericalError("The analysis is incomplete, for the reason given above.")


def _print_json(analysis: "Analysis") -> None:
    diagram, bifurcations = analysis.diagram, None
    if diagram is not None:
        parts = ("parameter", "range", "points", "intervals")
        bifurcations = {part: getattr(diagram, part) for part in parts}
        bifurcations["regimes"] = analysis.overview and analysis.overview.regimes
    print_json(
        analysis.model,
        states=analysis.model.states,
        equilibria=analysis.findings,
        totals=analysis.totals,
        outbreak=analysis.outbreak,
        long_run=analysis.long_run,
        bifurcations=bifurcations,
        theorems=analysis.theorems,
        notes=[remark._asdict() for remark in analysis.notes],
    )


def _print_tables(analysis: "Analysis") -> None:
    from .._report.tables import tables

    print_model(analysis.model)
    if analysis.findings == []:
        say("\nNo equilibrium was found.")
    if analysis.long_run:
        from .._report.long_run import sentences

        print_blocks(["\n".join(sentences(analysis.long_run))])
    print_blocks(table for part in tables(analysis).values() for table in part)
    if not analysis.long_run and any(each.words is None for each in analysis.residents):
        note("To judge invasion where the residents really are, add --long-run.")


def _write_files(
    analysis: "Analysis",
    out: Path | None,
    plot: Path | None,
    report: Path | None,
    latex: Path | None,
) -> None:
    if out and analysis.findings is not None:
        write_columns(out, _columns(analysis), provenance(analysis.model))
        note(f"Wrote {out}")
    elif out:
        note(f"There are no equilibria to write, so {out} is not written.")
    if latex:
        from .._report.latex import latex_text

        _write_text(latex, latex_text(analysis))
    if report:
        from .._report.page import page_text

        _write_text(report, page_text(analysis))
    if plot:
        from .._report.pictures import diagram_picture, spectrum_picture

        if figure := diagram_picture(analysis) or spectrum_picture(analysis):
            save_plot(figure, plot)
        else:
            note(f"There are no roots to draw, so {plot} is not written.")


def _write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
    note(f"Wrote {path}")


def _columns(analysis: "Analysis") -> dict[str, list[Any]]:
    """One row for each equilibrium. The star in S* keeps a state from hiding another column."""
    nan = float("nan")
    points = [found.equilibrium for found in analysis.findings or ()]
    roots = [complex(nan, nan) if p.rightmost_root is None else p.rightmost_root for p in points]
    return {
        "community": [point.community for point in points],
        **{
            f"{s}*": [nan if s in p.growing else p[s] for p in points]
            for s in analysis.model.states
        },
        "kind": [point.kind for point in points],
        "stability": [stability_word(point.stable) for point in points],
        "unstable_roots": [nan if p.unstable_roots is None else p.unstable_roots for p in points],
        "abscissa": [root.real for root in roots],
        "frequency": [abs(root.imag) for root in roots],
    }
