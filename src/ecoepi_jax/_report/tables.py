"""An analysis as tables, which the terminal, the HTML page and LaTeX all show."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from .._support import printing
from .._support.printing import PlusMinus, Symbol, stability_word
from .analysis import Analysis, Findings

if TYPE_CHECKING:
    from .._bifurcation.results import Diagram


class Table(NamedTuple):
    part: str  # the section of the report, and of the notes
    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @property
    def numeric(self) -> list[bool]:
        return printing.Table(self.title, self.headers, self.rows).numeric


def tables(analysis: Analysis) -> list[Table]:
    """The tables that have rows, in reading order."""
    found = analysis.findings or []
    every = [
        _equilibria(analysis, found),
        *_invasion(found),
        _roots(found),
        *(_sensitivities(analysis, leading) for leading in analysis.leading),
        *(_bifurcations(analysis.diagram) if analysis.diagram is not None else ()),
        _theorems(analysis),
    ]
    return [table for table in every if table.rows]


def parameter_table(analysis: Analysis) -> Table:
    rows = [(Symbol(name), value) for name, value in analysis.model.parameters.items()]
    return Table("model", "Parameters", ("parameter", "value"), rows)


def _equilibria(analysis: Analysis, found: Sequence[Findings]) -> Table:
    rows = []
    for findings in found:
        point = findings.equilibrium
        word = stability_word(point.stable) if point.kind == "isolated" else point.kind
        rows.append((findings.label, *point.state, word, point.unstable_roots))
    states = map(Symbol, analysis.model.states)
    title = "Equilibria"
    if any(findings.equilibrium.kind == "continuum" for findings in found):
        title += " (one point stands for each continuum, here and below)"
    return Table("equilibria", title, ("community", *states, "stability", "unstable roots"), rows)


def _invasion(found: Sequence[Findings]) -> Iterator[Table]:
    rows = [(f.label, f.reproduction_number) for f in found if f.reproduction_number is not None]
    title = "Reproduction number at the disease-free equilibria"
    yield Table("invasion", title, ("community", Symbol("R0")), rows)
    rows = [
        (findings.label, Symbol(state), rate)
        for findings in found
        for state, rate in (findings.invasion_rates or {}).items()
    ]
    title = "Growth rate of each absent population when rare"
    yield Table("invasion", title, ("community", "invader", "growth rate"), rows)


def _roots(found: Sequence[Findings]) -> Table:
    rows = [
        (findings.label, root.real, PlusMinus(root.imag) if root.imag else 0.0)
        for findings in found
        for root in (() if findings.roots is None else findings.roots)
        if root.imag >= 0
    ]
    headers = "community", "real part", "imaginary part"
    return Table("roots", "Rightmost characteristic roots", headers, rows)


def _sensitivities(analysis: Analysis, found: Findings) -> Table:
    rows = [
        (Symbol(name), slope.real, slope.imag, scaled)
        for name, slope, scaled in analysis.ranked_sensitivities(found)
    ]
    title = f"Sensitivity of the rightmost root at {found.label}"
    return Table("sensitivities", title, ("parameter p", "dRe/dp", "dIm/dp", "p dRe/dp"), rows)


def _bifurcations(diagram: "Diagram") -> Iterator[Table]:
    from .._bifurcation.results import HopfPoint

    name, (low, high) = Symbol(diagram.parameter), diagram.range
    rows = [(point.value, point.community, point.description) for point in diagram.points]
    title = f"Bifurcation points for {name} from {low:g} to {high:g}"
    yield Table(
        "bifurcations", title, (name, "community", "kind"), rows or [(None, None, "none found")]
    )
    rows = [
        (point.value, point.community, point.omega, point.period, point.transversality, point.l1)
        for point in diagram.points
        if isinstance(point, HopfPoint)
    ]
    headers = name, "community", Symbol("omega"), "period", "transversality", Symbol("l1")
    yield Table("bifurcations", "Hopf points", headers, rows)
    rows = [
        (i.community, i.low, i.high, stability_word(i.stable), i.unstable_roots)
        for i in diagram.intervals
    ]
    headers = "community", "from", "to", "stability", "unstable roots"
    yield Table("bifurcations", f"Intervals of stability in {name}", headers, rows)


def _theorems(analysis: Analysis) -> Table:
    rows = [(t.name, t.verdict, t.margin, t.conclusion) for t in analysis.theorems]
    headers = "theorem", "verdict", "margin", "conclusion"
    return Table("theorems", "The paper's theorems at these parameters", headers, rows)
