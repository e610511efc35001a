"""How a value reads in a table, on the terminal and in a report."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

DIGITS = 7


class PlusMinus(float):
    """The imaginary parts of a pair of roots."""


def numeric_columns(rows: Sequence[Sequence[Any]], count: int) -> list[bool]:
    """Which of the `count` columns hold numbers, and so are aligned on the right."""
    return [any(is_number(row[i]) for row in rows) for i in range(count)]


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) and not isinstance(value, bool)


def cell_text(value: Any) -> str:
    """Seven digits of a number, yes or no for a truth value, and a dash for what is missing."""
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
