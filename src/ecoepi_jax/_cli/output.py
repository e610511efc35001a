"""What the commands print: results on standard output, and remarks on standard error."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._support.export import json_text, provenance
from .._support.printing import cell_text, numeric_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._model import Model


def note(text: str) -> None:
    """A remark for the user, kept out of piped results."""
    print(_harmless(text), file=sys.stderr)


def say(text: str = "") -> None:
    """A line of the result."""
    print(_harmless(text))


def print_json(model: "Model | None", /, **content: Any) -> None:
    """One strict JSON object: the versions, the model and its parameters, then `content`."""
    print(json_text(provenance(model, **content), indent=2))


def print_model(model: "Model") -> None:
    """The lines that start a command's tables."""
    values = ", ".join(f"{name}={value:.10g}" for name, value in model.parameters.items())
    say(f"{model.name}: {values}" if values else model.name)


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Aligned columns. No cell is cut or wrapped, so a row can be copied or searched whole."""
    rows = list(rows)
    lines = [list(headers), *([cell_text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    numeric = numeric_columns(rows, len(headers))
    say(f"\n{title}" if title else "")
    for line in lines:
        cells = zip(line, widths, numeric, strict=True)
        say("  ".join(c.rjust(w) if right else c.ljust(w) for c, w, right in cells).rstrip())


def save_plot(figure: "Figure", path: Path) -> None:
    """Write the picture that --plot asks for, and say so."""
    from ..plot._style import save

    save(figure, path)
    note(f"Wrote {path}")


def _harmless(text: str) -> str:
    """`text` without the control characters by which a file could drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
