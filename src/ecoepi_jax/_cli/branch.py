"""`ecoepi branch`: the bifurcation diagram in one parameter, or the curves in two."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .._support.errors import InputError
from .._support.export import provenance, write_columns
from .options import (
    JsonOption,
    ModelArgument,
    OutOption,
    PlotOption,
    SetOption,
    VaryOption,
    chosen_model,
    parse_ranges,
)
from .output import note, print_json, print_model, print_table, save_plot, say

if TYPE_CHECKING:
    from .._bifurcation.results import BifurcationCurve, Diagram
    from .._cycles.results import CycleBranch
    from .._model import Model

Ranges = dict[str, tuple[float, float]]

_VERDICTS = {True: "stable", False: "unstable", None: "undecided"}


def command(
    source: ModelArgument,
    vary: VaryOption = None,
    settings: SetOption = None,
    communities: Annotated[
        list[str] | None,
        typer.Option(
            "--community", metavar="NAME", help="Only this community, such as S+I+P. Repeatable."
        ),
    ] = None,
    cycles: Annotated[
        int,
        typer.Option(
            "--cycles", metavar="COUNT", min=0, help="The most branches of cycles; 0 for none."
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
    from .._bifurcation import branches
    from .._cycles.oscillations import cycles_of

    ((parameter, span),) = ranges.items()
    diagram = branches(model, parameter, span, communities)
    cycles, notes = cycles_of(diagram, most_cycles)
    for text in notes:
        note(f"Note: {text}")
    if as_json:
        content = diagram.to_dict() | {"notes": [*diagram.notes, *notes]}
        print_json(model, states=model.states, **content, cycles=map(_cycle_data, cycles))
    else:
        _print_diagram(diagram, cycles)
    if out:
        own = ["branch", "kind", "community", "stability", "point", "period"]
        _write(out, model, ranges, own, list(_diagram_rows(diagram, cycles)))
    if plot:
        from ..plot.bifurcations import diagram as draw

        save_plot(draw(diagram, cycles), plot)


def _two_parameters(
    model: "Model",
    ranges: Ranges,
    communities: list[str] | None,
    as_json: bool,
    out: Path | None,
    plot: Path | None,
) -> None:
    from .._bifurcation import bifurcation_curves

    curves = bifurcation_curves(model, ranges, communities)
    if as_json:
        print_json(model, states=model.states, ranges=ranges, curves=curves)
    else:
        _print_curves(model, list(ranges), curves)
    if out:
        own = ["curve", "kind", "community", "unstable_roots", "point", "omega", "l1"]
        _write(out, model, ranges, own, list(_curve_rows(curves)))
    if plot:
        from ..plot._style import literal, symbol
        from ..plot.bifurcations import curves as draw

        figure, (x, y) = draw(curves), ranges
        frame = {"xlabel": symbol(x), "ylabel": symbol(y), "xlim": ranges[x], "ylim": ranges[y]}
        figure.axes[0].set(title=literal(model.name), **frame)
        save_plot(figure, plot)


def _print_diagram(diagram: "Diagram", cycles: list["CycleBranch"]) -> None:
    name, states = diagram.parameter, diagram.model.states
    print_model(diagram.model)
    points = [(p.value, p.community, *p.state, p.description) for p in diagram.points]
    _table("Bifurcations of equilibria", [name, "community", *states, "kind"], points)
    hopf: list[Any] = [point for point in diagram.points if point.kind == "hopf"]
    if hopf:
        rows = [(p.value, p.community, p.omega, p.period, p.transversality, p.l1) for p in hopf]
        _table("Hopf points", [name, "community", "omega", "period", "transversality", "l1"], rows)
    intervals = [
        (number, i.community, i.low, i.high, _VERDICTS[i.stable], i.unstable_roots)
        for number, branch in enumerate(diagram, 1)
        for i in branch.intervals
    ]
    headers = ["branch", "community", f"from {name}", "to", "stability", "unstable roots"]
    _table("Branches of equilibria", headers, intervals)
    for number, branch in enumerate(diagram, 1):
        for value, reason in dict.fromkeys(zip(branch.values[[0, -1]], branch.ends, strict=True)):
            if value not in diagram.range:
                say(f"Branch {number} ends at {name} = {value:.7g}: {reason}.")
    if cycles:
        _print_cycles(name, cycles, len(diagram) + 1)


def _print_cycles(name: str, cycles: list["CycleBranch"], first_number: int) -> None:
    numbered = list(enumerate(cycles, first_number))
    rows = [
        (number, c.community, c.values[0], _VERDICTS[_at_birth(c)], c.period.max(), c.reason)
        for number, c in numbered
    ]
    headers = ["branch", "community", f"from {name}", "at first", "longest period", "end"]
    _table("Branches of cycles", headers, rows)
    points = [(n, p.value, p.orbit.period, p.kind) for n, c in numbered for p in c.points]
    _table("Bifurcations of cycles", ["branch", name, "period", "kind"], points)


def _at_birth(cycle: "CycleBranch") -> bool | None:
    return next((stable for stable in cycle.stable if stable is not None), None)


def _print_curves(model: "Model", names: list[str], curves: list["BifurcationCurve"]) -> None:
    print_model(model)
    ends = [
        (number, c.kind, c.community, "+".join(c.invaders), *(c[n][side] for n in names), reason)
        for number, c in enumerate(curves, 1)
        for side, reason in zip((0, -1), c.ends, strict=True)
    ]
    headers = ["curve", "kind", "community", "invaders", *names, "because"]
    _table("The ends of the bifurcation curves", headers, ends)
    points = [
        (number, p.kind, p.community, *p.values.values(), ", ".join(f"{w:.7g}" for w in p.omegas))
        for number, curve in enumerate(curves, 1)
        for p in curve.points
    ]
    _table("Special points", ["curve", "kind", "community", *names, "omega"], points)


def _table(title: str, headers: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    if rows:
        print_table(title, headers, rows)
    else:
        say(f"\n{title}: none found.")


def _cycle_data(cycle: "CycleBranch") -> dict[str, Any]:
    fields = "community", "values", "period", "minimum", "maximum", "stable", "reason", "complete"
    points = [{"kind": p.kind, "value": p.value, "period": p.orbit.period} for p in cycle.points]
    return {field: getattr(cycle, field) for field in fields} | {"points": points}


def _diagram_rows(diagram: "Diagram", cycles: list["CycleBranch"]) -> Iterator[tuple]:
    for number, branch in enumerate(diagram, 1):
        kinds = {(point.value, *point.state): point.kind for point in branch.points}
        stable = {r: i.stable for i in branch.intervals for r in range(i.rows.start, i.rows.stop)}
        for row, (value, state) in enumerate(zip(branch.values, branch.states, strict=True)):
            point = kinds.get((value, *state), "")
            verdict = "" if point else _VERDICTS[stable.get(row)]
            label = number, "equilibrium", branch.community
            yield *label, verdict, point, float("nan"), value, *state
    for number, cycle in enumerate(cycles, len(diagram) + 1):
        kinds = {point.orbit: point.kind for point in cycle.points}
        for extreme in ("minimum", "maximum"):
            for value, orbit in zip(cycle.values, cycle.orbits, strict=True):
                label = number, f"cycle {extreme}", cycle.community, _VERDICTS[orbit.stable]
                yield *label, kinds.get(orbit, ""), orbit.period, value, *getattr(orbit, extreme)


def _curve_rows(curves: list["BifurcationCurve"]) -> Iterator[tuple]:
    for number, curve in enumerate(curves, 1):
        kinds = {tuple(point.values.values()): point.kind for point in curve.points}
        for row, place in enumerate(zip(*curve.values.values(), strict=True)):
            label = number, curve.kind, curve.community, curve.unstable_roots[row]
            numbers = curve.omega[row], curve.l1[row], *place, *curve.states[row]
            yield *label, kinds.get(place, ""), *numbers


def _write(path: Path, model: "Model", ranges: Ranges, own: list[str], rows: list[tuple]) -> None:
    """`rows` under the command's `own` headers, then the parameters and the states."""
    theirs, headers = [*ranges, *model.states], []
    for header in own:
        while header in theirs:  # the model's names take precedence
            header += "_"
        headers.append(header)
    columns = {name: [row[i] for row in rows] for i, name in enumerate([*headers, *theirs])}
    write_columns(path, columns, provenance(model, ranges=ranges))
    note(f"Wrote {path}")
