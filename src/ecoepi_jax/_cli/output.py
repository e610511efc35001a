"""What the commands print: results on standard output, and remarks on standard error."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._support.export import json_text, provenance
from .._support.printing import Block, Table, as_text, harmless

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._model import Model


def note(text: str) -> None:
    """A remark for the user, kept out of piped results."""
    print(harmless(text), file=sys.stderr)


def say(text: str = "") -> None:
    """A line of the result."""
    print(harmless(text))


def print_json(model: "Model | None", /, **content: Any) -> None:
    """One strict JSON object: the versions, the model and its parameters, then `content`."""
    print(json_text(provenance(model, **content), indent=2))


def print_model(model: "Model") -> None:
    """The lines that start a command's tables."""
    values = ", ".join(f"{name}={value:.10g}" for name, value in model.parameters.items())
    say(f"{model.name}: {values}" if values else model.name)


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """One table of the result."""
    print_blocks([Table(title, headers, list(rows))])


def print_blocks(blocks: Iterable[Block]) -> None:
    """Tables and remarks, after an empty line."""
    print(f"\n{as_text(blocks)}")


def save_plot(figure: "Figure", path: Path) -> None:
    """Write the picture that --plot asks for, and say so."""
    from ..plot._style import save

    save(figure, path)
    note(f"Wrote {path}")
