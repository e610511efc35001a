"""`ecoepi reproduce`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from .._support.errors import InputError, NumericalError
from .._support.export import provenance, write_columns
from .options import JsonOption
from .output import note, print_blocks, print_json, save_plot


def command(
    paper: Annotated[
        str | None,
        typer.Argument(
            metavar="[PAPER]",
            help="zhou-cui, predator-disease, haque-chattopadhyay or chattopadhyay-arino. "
            "All four by default.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="DIR", help="Write the table and the figures into this folder."
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Recompute the papers' printed results, and redraw their figures."""
    from ..papers._claims import chosen, reproduce

    papers = chosen(paper)
    if out:
        _make_folder(out)
    claims = reproduce(paper)
    if as_json:
        print_json(None, claims=claims)
    else:
        print_blocks(claims._blocks())
    failures = [f"{c.paper}, {c.claim}" for c in claims if c.verdict == "unresolved"]
    if out:
        path = out / f"{paper}-claims.csv" if paper else out / "claims.csv"
        write_columns(path, claims._columns(), provenance(None))
        note(f"Wrote {path}")
        failures += _draw_figures(papers, out)
    if failures:
        raise NumericalError(f"Could not reproduce: {'; '.join(failures)}.")


def _make_folder(path: Path) -> None:
    try:
        path.expanduser().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {path} as a folder: {error.strerror}. Choose another --out."
        ) from error


def _draw_figures(papers: Sequence[str], folder: Path) -> list[str]:
    """Draw every figure that can be drawn, and name the others."""
    from ..plot._papers import FIGURES

    failures = []
    for paper in papers:
        for name, draw in FIGURES[paper].items():
            try:
                save_plot(draw(), folder / f"{paper}-{name}.png")
            except NumericalError as error:
                failures.append(f"{paper}, {name} ({error})")
    return failures
