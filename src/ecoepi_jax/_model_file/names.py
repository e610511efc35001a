"""The names that a model file declares, and the spellings under which each is found."""

import functools
import re
import unicodedata
from collections.abc import Collection

GREEK: dict[str, str] = dict(
    zip(
        "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "  # noqa: SIM905
        "sigma tau upsilon phi chi psi omega".split(),
        "αβγδεζηθικλμνξοπρστυφχψω",
        strict=True,
    )
)
GREEK |= {word.capitalize(): letter.upper() for word, letter in GREEK.items()}
_SPELLED_OUT = str.maketrans({letter: word for word, letter in GREEK.items()})


@functools.lru_cache(maxsize=4096)
def spelled_out(name: str) -> str:
    """`name` with Greek letters as words and typographic variants made plain: τ₁ is tau1."""
    return unicodedata.normalize("NFKC", name).translate(_SPELLED_OUT)


def declared_as(name: str, declared: Collection[str]) -> str | None:
    """The one of `declared` that `name` stands for: itself, else its only other spelling."""
    if name in declared:
        return name
    spelling = spelled_out(name)
    matches = [other for other in declared if spelled_out(other) == spelling]
    return matches[0] if len(matches) == 1 else None


def symbol_parts(name: str) -> tuple[str, str]:
    """`name` as a paper sets it, a symbol and a subscript: mu1 is (μ, 1), and K_max (K, max)."""
    name = unicodedata.normalize("NFKC", name)
    match = re.fullmatch(r"([^\W\d_]+)(?:_(\w+)|([0-9]+))", name)
    stem, subscript = (match[1], match[2] or match[3]) if match else (name, "")
    return GREEK.get(stem, stem), subscript
