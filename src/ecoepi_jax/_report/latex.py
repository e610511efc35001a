"""An analysis as LaTeX: the equations and the tables, to paste or \\input into a paper."""

from typing import Any

from .._support.errors import InputError
from .._support.printing import Symbol, Table, cell_text, is_number
from .._version import __version__
from .analysis import Analysis
from .tables import tables
from .typeset import LATEX, latex_escaped


def latex_text(analysis: Analysis) -> str:
    """A fragment that needs only the amsmath package."""
    remarks = [f"Written by ecoepi-jax {__version__}. Needs \\usepackage{{amsmath}}."]
    remarks += [f"Note ({note.part}): {' '.join(note.text.split())}" for note in analysis.notes]
    blocks = [
        _table(table) for part in tables(analysis, parameters=True).values() for table in part
    ]
    try:
        lines = [f"  {left} &= {''.join(terms)}" for left, terms in LATEX.equations(analysis.model)]
        blocks.insert(0, "\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}")
    except InputError as error:
        remarks.append(f"The equations cannot be typeset. {error}")
    return "\n\n".join(["\n".join(f"% {remark}" for remark in remarks), *blocks]) + "\n"


def _table(table: Table) -> str:
    columns = ["r" if numeric else "l" for numeric in table.numeric]
    if any(len(cell_text(row[-1])) > 36 for row in table.rows):
        columns[-1] = r"p{0.32\linewidth}"
    header, *rows = (
        f"  {' & '.join(map(_cell, row))} \\\\" for row in (table.headers, *table.rows)
    )
    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            f"\\caption{{{latex_escaped(table.title)}}}",
            f"\\begin{{tabular}}{{{''.join(columns)}}}",
            *(r"  \hline", header, r"  \hline", *rows, r"  \hline"),
            r"\end{tabular}",
            r"\end{table}",
        ]
    )


def _cell(value: Any) -> str:
    text = cell_text(value)
    if isinstance(value, Symbol):
        return f"${LATEX.symbol(text)}$"
    if is_number(value) and text[-1].isdigit():
        sign = r"\pm " if text.startswith("±") else ""
        return f"${sign}{LATEX.number(text.removeprefix('±'))}$"
    return latex_escaped(text)
