"""An analysis as tables, which the terminal, the HTML page and LaTeX all show."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from .._support.printing import PlusMinus, Symbol, Table, stability_word
from .._support.results import stacked
from .analysis import LEFT, Analysis, Findings

if TYPE_CHECKING:
    from .._bifurcation.results import Diagram

_MOST_STATES = 6  # with more, those that are always zero would crowd the table off the screen


def tables(analysis: Analysis, parameters: bool = False) -> dict[str, list[Table]]:
    """The tables that have rows, in reading order, by the part of the report."""
    found, diagram = analysis.findings or [], analysis.diagram
    values = [(Symbol(name), value) for name, value in analysis.model.parameters.items()]
    every = {
        "model": [Table("Parameters", ("parameter", "value"), values)] if parameters else [],
        "long run": analysis.long_run.tables() if analysis.long_run else [],
        "equilibria": [_equilibria(found), _totals(analysis)],
        "invasion": [_reproduction(analysis), _invasion(analysis)],
        "roots": [_roots(found)],
        "sensitivities": [_sensitivities(analysis, leading) for leading in analysis.leading],
        "bifurcations": [] if diagram is None else _bifurcations(analysis, diagram),
        "theorems": [_theorems(analysis)],
    }
    return {part: [table for table in every[part] if table.rows] for part in every}


def _equilibria(found: Sequence[Findings]) -> Table:
    columns = stacked({**f.equilibrium._summary(), "community": f.label} for f in found)
    columns.pop("rightmost_root", None)  # the roots have a table of their own
    title, states = "Equilibria", found[0].equilibrium.states if found else ()
    if len(states) > _MOST_STATES and (empty := [s for s in states if not any(columns[s])]):
        title += f", all without {', '.join(empty)}"
        columns = {name: column for name, column in columns.items() if name not in empty}
    if any(findings.equilibrium.kind == "continuum" for findings in found):
        title += " (one point stands for each continuum, here and below)"
    return Table.of(title, columns)


def _totals(analysis: Analysis) -> Table:
    rows = list(analysis.totals.items())
    return Table("Conserved totals, from the initial values", ("total", "value"), rows)


def _reproduction(analysis: Analysis) -> Table:
    if analysis.outbreak:
        return analysis.outbreak._table()
    rows = [(each.place, each.number) for each in analysis.residents if each.number is not None]
    title = "Reproduction number where the disease is absent"
    return Table(title + _left(rows), ("community", Symbol("R0")), rows)


def _invasion(analysis: Analysis) -> Table:
    """States that produce each other have one rate, and share a row."""
    rows = []
    for place, _, rates, _ in analysis.residents:
        for rate in dict.fromkeys(rates.values()):
            group = tuple(state for state in rates if rates[state] == rate)
            rows.append((place, group if len(group) > 1 else Symbol(*group), rate))
    title = "Growth rate of each absent population when rare"
    return Table(title + _left(rows), ("community", "invader", "growth rate"), rows)


def _left(rows: Sequence[Sequence[Any]]) -> str:
    marked = any(row[0].endswith(LEFT) for row in rows)
    return f" ({LEFT.strip()} the residents themselves leave this state)" * marked


def _roots(found: Sequence[Findings]) -> Table:
    rows = [
        (findings.label, root.real, PlusMinus(root.imag) if root.imag else 0.0)
        for findings in found
        for root in (() if findings.roots is None else findings.roots)
        if root.imag >= 0
    ]
    headers = "community", "real part", "imaginary part"
    return Table("Rightmost characteristic roots", headers, rows)


def _sensitivities(analysis: Analysis, found: Findings) -> Table:
    rows = [
        (Symbol(name), slope.real, slope.imag, scaled)
        for name, slope, scaled in analysis.ranked_sensitivities(found)
    ]
    title = f"Sensitivity of the rightmost root at {found.label}"
    return Table(title, ("parameter p", "dRe/dp", "dIm/dp", "p dRe/dp"), rows)


def _bifurcations(analysis: Analysis, diagram: "Diagram") -> Iterator[Table]:
    name, (low, high) = Symbol(diagram.parameter), diagram.range
    rows = [(point.value, point.community, point.description) for point in diagram.points]
    if found := analysis.overview:
        yield found.table()
        points = [point for branch in found.cycles for point in branch.points]
        rows += [(p.value, f"{p.orbit.community} cycle", p._summary()["kind"]) for p in points]
        rows.sort(key=lambda row: row[0])
    title = f"Bifurcation points for {name} from {low:g} to {high:g}"
    yield Table(title, (name, "community", "kind"), rows or [(None, None, "none found")])
    yield diagram._hopf_table()
    rows = [
        (i.community, i.low, i.high, stability_word(i.stable), i.unstable_roots)
        for i in diagram.intervals
    ]
    headers = "community", "from", "to", "stability", "fewest unstable roots"
    yield Table(f"Intervals of stability in {name}", headers, rows)


def _theorems(analysis: Analysis) -> Table:
    rows = [(t.name, t.verdict, t.margin, t.conclusion) for t in analysis.theorems]
    headers = "theorem", "verdict", "margin", "conclusion"
    return Table("The paper's theorems at these parameters", headers, rows)
