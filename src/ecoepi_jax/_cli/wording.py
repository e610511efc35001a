"""The library's messages, in terms of the commands' options."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any

from .._support.errors import Error, ResultWarning
from .cache import mend
from .output import note

_KEYWORD = re.compile(
    r"(?<![\w'-])(time|columns|where|between|replicate|long|repeats|missing|skip|decimal|"
    r"date_format|encoding|sheet|noise|zeros|sigma|dispersion|starts|rtol|solver|max_steps|"
    r"conditions|start|given|each|shared|trials|segment|free)"
    r"=(?:\[((?:'[^']*'|[^\]])*)\]|\{(.*?)\}|('.*?'|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?))?"
)
_PAIR = re.compile(r"'([^']*)': ('[^']*'|\([^)]*\)|[^,]+)")
_SINGULAR = {"columns": "column", "conditions": "condition"}


def _with_flags(message: str) -> str:
    """`message`, with keyword arguments such as skip=[12] spelt as options: --skip 12."""

    def flag(match: re.Match[str]) -> str:
        name = _SINGULAR.get(match[1], match[1]).replace("_", "-")
        if pairs := _PAIR.findall(match[3] or ""):
            texts = (
                (key, x.strip("'()").replace(", ", ":" if x[0] == "(" else ", "))
                for key, x in pairs
            )
            return " ".join(f"--{name} '{key}={text}'" for key, text in texts)
        value = (match[2] or match[4] or "").replace("', '", ",")
        return f"--{name} {value}" if value else f"--{name}"

    return _KEYWORD.sub(flag, message)


@contextlib.contextmanager
def in_terms_of_flags() -> Iterator[list[str]]:
    """Reword the library's errors and warnings, and collect the warnings."""
    messages: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if not mend(str(message)) and _with_flags(str(message)) not in messages:
            messages.append(_with_flags(str(message)))
            note(f"Warning: {messages[-1]}")

    with warnings.catch_warnings(action="always", category=ResultWarning):
        warnings.showwarning = show
        try:
            yield messages
        except Error as error:
            raise type(error)(_with_flags(str(error))) from None
