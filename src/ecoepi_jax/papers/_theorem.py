"""A theorem's conditions at a model's parameters, and what follows from them."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

Verdict = Literal["holds", "ruled out", "undecided"]

_ROUNDING = 1e-12


@dataclasses.dataclass(frozen=True)
class Condition:
    """An inequality. `margin` is its greater side less its smaller: positive where it is met."""

    text: str
    margin: float


@dataclasses.dataclass(frozen=True)
class Theorem:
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
