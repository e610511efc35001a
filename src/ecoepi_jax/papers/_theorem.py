"""A theorem's conditions at a model's parameters, and what follows from them."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

from .._support.printing import Block, Table
from .._support.results import (
    Record,
    hold,
)

Verdict = Literal["holds", "ruled out", "undecided"]

_ROUNDING = 1e-12


@dataclasses.dataclass(frozen=True)
class Condition(Record):
    """An inequality. `margin` is its greater side less its smaller: positive where it is met."""

    text: str
    margin: float

    _COLUMNS = "text", "margin"
    _PLURAL = "Conditions"


@dataclasses.dataclass(frozen=True)
class Theorem(Record):
    """What one theorem says about one model.

    The conclusion "holds" if every condition is met, and is "ruled out" if a necessary one is not.
    Otherwise it is "undecided": a sufficient condition that is not met says nothing. `margin` is
    the smallest margin of the conditions, or of the necessary ones if those rule it out.
    """

    name: str
    conclusion: str
    verdict: Verdict
    margin: float
    conditions: tuple[Condition, ...]

    _COLUMNS = "name", "verdict", "margin", "conclusion"
    _PLURAL = "Theorems"

    def __post_init__(self) -> None:
        hold(self, "conditions", Condition)

    def _blocks(self) -> Sequence[Block]:
        rows = [(condition.text, condition.margin) for condition in self.conditions]
        title = f"{self.name}, {self.verdict}: {self.conclusion}"
        return [Table(title, ("condition", "margin"), rows)]


def exceeds(text: str, greater: float, smaller: float = 0.0) -> Condition:
    """The condition greater > smaller. Sides that differ only by rounding have margin zero."""
    margin = float(greater - smaller)
    tied = abs(margin) <= _ROUNDING * min(abs(greater), abs(smaller))
    return Condition(text, 0.0 if tied else margin)


def theorem(
    name: str,
    conclusion: str,
    *,
    necessary: Sequence[Condition] = (),
    sufficient: Sequence[Condition] = (),
) -> Theorem:
    """Judge a conclusion that all the conditions prove, and any unmet `necessary` one refutes."""
    conditions = (*necessary, *sufficient)
    if (margin := min((condition.margin for condition in necessary), default=0.0)) < 0:
        return Theorem(name, conclusion, "ruled out", margin, conditions)
    margin = min(condition.margin for condition in conditions)
    verdict: Verdict = "holds" if margin > 0 else "undecided"
    return Theorem(name, conclusion, verdict, margin, conditions)
