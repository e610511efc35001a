"""How a value reads in a table, on the terminal and in a report."""

import math
from typing import Any

DIGITS = 7


def cell_text(value: Any) -> str:
    """Seven digits of a number, yes or no for a truth value, and a dash for what is missing."""
    value = value.item() if hasattr(value, "item") else value
    if value is None or (isinstance(value, float | complex) and math.isnan(abs(value))):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, complex):
        sign = "-" if value.imag < 0 else "+"
        imaginary = f" {sign} {cell_text(abs(value.imag))}i" if value.imag else ""
        return cell_text(value.real) + imaginary
    return f"{value + 0.0:.{DIGITS}g}" if isinstance(value, float) else str(value)
