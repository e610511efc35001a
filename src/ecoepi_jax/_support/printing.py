"""How values and tables read: on the terminal, in a notebook and in a report."""

import html
import itertools
import math
import numbers
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

DIGITS = 7


class PlusMinus(float):
    """The imaginary parts of a pair of roots."""


class Symbol(str):
    """A state's or a parameter's name, which a page or LaTeX sets as mathematics."""


class Table(NamedTuple):
    """Rows of values. On the terminal, sentences are wrapped to `widths` if those are given."""

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[Any]]
    widths: Sequence[int] = ()

    @classmethod
    def of(cls, title: str, columns: Mapping[str, Sequence[Any]]) -> "Table":
        """Equally long `columns` in a reader's words; the model's own names stay as they are."""
        headers, cells = [], []
        for name, column in columns.items():
            if isinstance(name, Symbol):
                headers.append(name)
            elif name.rstrip("_") == "stable":
                headers.append("stability")
                column = [stability_word(stable) for stable in column]
            else:
                headers.append(name.replace("_", " ").strip())
            cells.append(column)
        return cls(title, headers, list(zip(*cells, strict=True)))

    @property
    def numeric(self) -> list[bool]:
        """Which columns hold numbers, and so are aligned on the right."""
        return [any(is_number(row[i]) for row in self.rows) for i in range(len(self.headers))]

    def text(self) -> str:
        """Aligned columns. No cell is cut, so a number can be copied or searched whole."""
        if not self.rows:
            return harmless(f"{self.title}: none found.")
        lines = [[harmless(header) for header in self.headers]]
        lines += [line for row in self.rows for line in self._lines(row)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        aligns = [str.rjust if right else str.ljust for right in self.numeric]
        padded = [
            "  ".join(align(c, w) for align, c, w in zip(aligns, line, widths, strict=True))
            for line in lines
        ]
        return "\n".join(filter(None, [harmless(self.title), *map(str.rstrip, padded)]))

    def _lines(self, row: Sequence[Any]) -> Iterator[Sequence[str]]:
        cells = [harmless(cell_text(value)).split("\n") for value in row]
        for i, width in enumerate(self.widths):
            indent = "" if i else "  "  # so that the start of each row stands out
            wrapper = textwrap.TextWrapper(
                width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
            )
            cells[i] = [line for paragraph in cells[i] for line in wrapper.wrap(paragraph)]
        return itertools.zip_longest(*cells, fillvalue="")

    def html(self) -> str:
        """The table for a notebook."""
        if not self.rows:
            return _paragraph(self.text())
        sides = ["right" if right else "left" for right in self.numeric]

        def line(tag: str, row: Sequence[Any]) -> str:
            cells = (
                f'<{tag} style="text-align: {side}">{_escaped(cell_text(value))}</{tag}>'
                for value, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head, body = line("th", self.headers), "".join(line("td", row) for row in self.rows)
        title = f"<p><strong>{_escaped(self.title)}</strong></p>" if self.title else ""
        return f"{title}<table><thead>{head}</thead><tbody>{body}</tbody></table>"


Block = Table | str


def as_text(blocks: Iterable[Block]) -> str:
    """Tables and remarks for the terminal."""
    return "\n\n".join(b.text() if isinstance(b, Table) else harmless(b) for b in blocks if b)


def as_html(blocks: Iterable[Block]) -> str:
    """Tables and remarks for a notebook, whose MathJax is told to leave dollar signs alone."""
    parts = (b.html() if isinstance(b, Table) else _paragraph(b) for b in blocks if b)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _paragraph(text: str) -> str:
    return f"<p>{_escaped(text)}</p>"


def _escaped(text: str) -> str:
    return html.escape(harmless(text)).replace("\n", "<br>")


def harmless(text: str) -> str:
    """`text` without the control characters by which a file could drive the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def listed(items: Sequence[str]) -> str:
    """As in a sentence: "S, I and P"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def stability_word(stable: bool | None) -> str:
    return "undecided" if stable is None else "stable" if stable else "unstable"


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) and not isinstance(value, bool)


def cell_text(value: Any) -> str:
    """Seven digits of a number, yes or no for a truth value, and a dash for what is missing."""
    if isinstance(value, tuple):
        return ", ".join(map(cell_text, value))
    value = value.item() if hasattr(value, "item") else value
    if value is None or (isinstance(value, float | complex) and math.isnan(abs(value))):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, PlusMinus):
        return f"±{cell_text(float(value))}"
    if isinstance(value, complex):
        sign = "-" if value.imag < 0 else "+"
        imaginary = f" {sign} {cell_text(abs(value.imag))}i" if value.imag else ""
        return cell_text(value.real) + imaginary
    return f"{value + 0.0:.{DIGITS}g}" if isinstance(value, float) else str(value)
