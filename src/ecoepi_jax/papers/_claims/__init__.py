"""The papers' printed claims, each set against the general tools."""

import importlib
from types import ModuleType

from ..._support.errors import InputError, unknown_name
from ..._support.progress import progress_bar
from ..._support.results import ResultList
from .claim import Claim

PAPERS = ("zhou-cui", "predator-disease", "haque-chattopadhyay", "chattopadhyay-arino")


def reproduce(paper: str | None = None) -> ResultList[Claim]:
    """Recompute the printed numbers and statements of one paper, or of all four.

    Example:
        >>> claims = ee.papers.reproduce("chattopadhyay-arino")
        >>> claims[0].verdict
        'holds'
    """
    checks = [(name, check) for name in chosen(paper) for check in _module(name).claims.checks]
    claims = []
    with progress_bar("Checking claims", len(checks)) as advance:
        for name, check in checks:
            claims.append(check.judge(name))
            advance(1)
    return ResultList.of(Claim, claims)


def chosen(paper: str | None) -> tuple[str, ...]:
    """The names that `paper` stands for: itself, or all four if it is None."""
    if paper is None:
        return PAPERS
    if paper not in PAPERS:
        raise InputError(unknown_name("paper", paper, PAPERS))
    return (paper,)


def _module(paper: str) -> ModuleType:
    # Imported on demand: the checks bring in every general tool.
    return importlib.import_module(f".{paper.replace('-', '_')}", __name__)
