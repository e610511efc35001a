"""`ecoepi reproduce`."""

import collections
import itertools
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .._support.errors import InputError, NumericalError
from .._support.export import provenance, write_columns
from .options import JsonOption
from .output import note, print_json, print_table, save_plot, say

if TYPE_CHECKING:
    from ..papers import Claim

_WIDTHS = {"claim": 20, "printed": 28, "computed": 44, "verdict": 13}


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
        _print_claims(claims)
    failures = [f"{c.paper}, {c.claim}" for c in claims if c.verdict == "unresolved"]
    if out:
        _write_claims(claims, out / f"{paper}-claims.csv" if paper else out / "claims.csv")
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


def _print_claims(claims: Sequence["Claim"]) -> None:
    for paper, group in itertools.groupby(claims, lambda claim: claim.paper):
        print_table(paper, list(_WIDTHS), [line for claim in group for line in _lines(claim)])
    counts = collections.Counter(claim.verdict for claim in claims)
    say(f"\n{len(claims)} claims. " + "; ".join(f"{name}: {n}" for name, n in counts.items()))


def _lines(claim: "Claim") -> Iterator[tuple[str, ...]]:
    """A claim as rows of a table: its sentences are too long for one line, but no number is cut."""

    def wrapped(text: str, column: str) -> list[str]:
        return textwrap.wrap(text, _WIDTHS[column], break_long_words=False, break_on_hyphens=False)

    cells = {column: wrapped(getattr(claim, column), column) for column in _WIDTHS}
    if claim.correction:
        cells["computed"] += wrapped(f"Correction: {claim.correction}", "computed")
    cells["claim"][1:] = [f"  {line}" for line in cells["claim"][1:]]
    return itertools.zip_longest(*cells.values(), fillvalue="")


def _write_claims(claims: Sequence["Claim"], path: Path) -> None:
    names = "paper", *_WIDTHS, "correction"
    write_columns(path, {n: [getattr(c, n) for c in claims] for n in names}, provenance(None))
    note(f"Wrote {path}")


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
