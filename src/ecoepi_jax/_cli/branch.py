"""`ecoepi branch`: the bifurcation diagram in one parameter, or the curves in two."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._support.errors import InputError
from .._support.export import provenance, write_columns
from .._support.printing import stability_word
from .options import (
    CommunityOption,
    JsonOption,
    ModelArgument,
    OutOption,
    PlotOption,
    SetOption,
    VaryOption,
    chosen_model,
    parse_ranges,
)
from .output import note, print_blocks, print_json, print_model, save_plot

if TYPE_CHECKING:
    from .._bifurcation.results import Diagram
    from .._cycles.results import CycleBranch
    from .._model import Model

Ranges = dict[str, tuple[float, float]]


def command(
    source: ModelArgument,
    vary: VaryOption = None,
    settings: SetOption = None,
    communities: CommunityOption = None,
    cycles: Annotated[
        int,
        typer.Option(
            "--cycles",
            metavar="COUNT",
            min=0,
            help="The most branches of cycles; 0 for equilibria alone.",
        ),
    ] = 4,
    as_json: JsonOption = False,
    out: OutOption = None,
    plot: PlotOption = None,
) -> None:
    """Follow equilibria and cycles in one parameter, or bifurcation curves in two.

    For example: ecoepi branch chattopadhyay-arino-reduced --vary k=1:12 --plot diagram.png
    """
    ranges = {name: (low, high) for name, (low, high, _) in parse_ranges(vary).items()}
    if len(ranges) not in (1, 2):
        raise InputError("Give one range, such as --vary k=1:12, or two for bifurcation curves.")
    model = chosen_model(source, settings)
    if len(ranges) == 1:
        _one_parameter(model, ranges, communities or None, cycles, as_json, out, plot)
    else:
        _two_parameters(model, ranges, communities or None, as_json, out, plot)


def _one_parameter(
    model: "Model",
    ranges: Ranges,
    communities: list[str] | None,
    most_cycles: int,
    as_json: bool,
    out: Path | None,
    plot: Path | None,
) -> None:
    from .._attractors.regimes import overview
    from .._bifurcation.diagram import any_branches

    ((parameter, span),) = ranges.items()
    diagram = any_branches(model, parameter, span, communities)
    found = overview(diagram, most_cycles, communities)
    cycles, notes = found.cycles, found.notes
    for text in notes:
        note(f"Note: {text}")
    if as_json:
        content = diagram.to_dict() | {"notes": [*diagram.notes, *notes]}
        content["regimes"] = found.regimes
        content["samples"] = [{"value": x} | each.to_dict() for x, each in found.samples]
        print_json(model, states=model.states, **content, cycles=map(_cycle_data, cycles))
    else:
        print_model(model)
        print_blocks(diagram._tables(1))
        if cycles:
            print_blocks(cycles[0]._listed(cycles, len(diagram) + 1))
        print_blocks([found.table()] if found.regimes else [])
    if out:
        _write(out, model, ranges, _diagram_columns(diagram, cycles))
    if plot:
        from ..plot._overview import overview_figure

        save_plot(overview_figure(found), plot)


def _two_parameters(
    model: "Model",
    ranges: Ranges,
    communities: list[str] | None,
    as_json: bool,
    out: Path | None,
    plot: Path | None,
) -> None:
    from .._bifurcation import bifurcation_curves
    from .._bifurcation.curve_results import BifurcationCurve

    curves = bifurcation_curves(model, ranges, communities)
    if as_json:
        print_json(model, states=model.states, ranges=ranges, curves=curves)
    else:
        print_model(model)
        print_blocks(BifurcationCurve._listed(curves, 1))
    if out:
        _write(out, model, ranges, curves._columns(1))
    if plot:
        from ..plot._style import literal, symbol
        from ..plot.bifurcations import curves as draw

        figure, (x, y) = draw(curves), ranges
        frame = {"xlabel": symbol(x), "ylabel": symbol(y), "xlim": ranges[x], "ylim": ranges[y]}
        figure.axes[0].set(title=literal(model.name), **frame)
        save_plot(figure, plot)


def _cycle_data(cycle: "CycleBranch") -> dict[str, Any]:
    fields = "community", "values", "period", "minimum", "maximum", "stable", "reason", "complete"
    points = [{"kind": p.kind, "value": p.value, "period": p.orbit.period} for p in cycle.points]
    return {field: getattr(cycle, field) for field in fields} | {"points": points}


def _diagram_columns(diagram: "Diagram", cycles: list["CycleBranch"]) -> dict[str, Any]:
    """The rows of each branch; a branch of cycles gives its minima, and then its maxima."""
    from .._support.results import by_name, stacked

    own = "branch", "kind", "community", "stability", "point", "period"
    names = diagram.parameter, *diagram.model.states

    def part(labels: Sequence[Any], named: dict[str, Any]) -> dict[str, Any]:
        return {**dict(zip(own, labels, strict=True)), "named": named}

    parts = [part([[]] * len(own), {name: [] for name in names})]  # the headers, if no row follows
    for number, branch in enumerate(diagram, 1):
        rows = branch._computed()
        marked = zip(rows["point"], rows["stable"], strict=True)
        words = ["" if point else stability_word(stable) for point, stable in marked]
        labels = number, "equilibrium", branch.community, words, rows["point"], float("nan")
        parts.append(part(labels, branch._named()))
    for number, cycle in enumerate(cycles, len(diagram) + 1):
        words, points = list(map(stability_word, cycle.stable)), cycle._computed()["point"]
        for extreme in ("minimum", "maximum"):
            labels = number, f"cycle {extreme}", cycle.community, words, points, cycle.period
            states = by_name(cycle.states, getattr(cycle, extreme))
            parts.append(part(labels, {cycle.parameter: cycle.values, **states}))
    return stacked(parts)


def _write(path: Path, model: "Model", ranges: Ranges, columns: dict[str, Any]) -> None:
    plain = {str(name): column for name, column in columns.items()}
    write_columns(path, plain, provenance(model, ranges=ranges))
    note(f"Wrote {path}")
