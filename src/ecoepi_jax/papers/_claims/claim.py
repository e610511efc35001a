"""A printed claim, the check that recomputes it, and the verdict."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._support.errors import NumericalError
from ..._support.printing import Block, Table
from ..._support.results import Record

# Ten-digit arithmetic, in which some of the papers computed, is good to about eight digits.
_AGREEMENT = 1e-8
_WIDTHS = {"claim": 20, "printed": 28, "computed": 44, "verdict": 13}  # on the terminal


@dataclasses.dataclass(frozen=True)
class Claim(Record):
    """One printed statement, and what the general tools find.

    `verdict` is "holds"; "does not hold", with the `correction` confirmed; or "unresolved" if a
    tool failed or confirmed neither. `values` are the numbers in `computed`, to full precision.
    """

    paper: str
    claim: str
    printed: str
    computed: str
    verdict: Literal["holds", "does not hold", "unresolved"]
    correction: str
    values: tuple[float, ...]

    _COLUMNS = "paper", "claim", "printed", "computed", "verdict", "correction"

    @classmethod
    def _listed(cls, results: Sequence["Claim"]) -> Sequence[Block]:
        tables = [
            Table(paper, list(_WIDTHS), [c._cells() for c in claims], list(_WIDTHS.values()))
            for paper, claims in itertools.groupby(results, lambda claim: claim.paper)
        ]
        counts = collections.Counter(claim.verdict for claim in results)
        tally = "; ".join(f"{verdict}: {count}" for verdict, count in counts.items())
        return [*tables, f"{len(results)} claims. {tally}"]

    def _cells(self) -> tuple[str, ...]:
        correction = f"\nCorrection: {self.correction}" if self.correction else ""
        return self.claim, self.printed, self.computed + correction, self.verdict


@dataclasses.dataclass(frozen=True)
class Finding:
    """What a check computed, with a {} in `text` for each value, and what it bears out."""

    text: str
    values: ArrayLike
    printed_holds: bool | np.bool_
    correction_holds: bool | np.bool_ = False


@dataclasses.dataclass(frozen=True)
class Check:
    claim: str
    printed: str
    correction: str
    run: Callable[[], Finding]

    def judge(self, paper: str) -> Claim:
        try:
            found = self.run()
        except NumericalError as error:
            return Claim(paper, self.claim, self.printed, str(error), "unresolved", "", ())
        values = tuple(np.ravel(found.values).astype(float).tolist())
        computed = found.text.format(*(f"{value:.10g}" for value in values))
        verdict, correction = "unresolved", ""
        if found.printed_holds:
            verdict = "holds"
        elif found.correction_holds:
            verdict, correction = "does not hold", self.correction
        return Claim(paper, self.claim, self.printed, computed, verdict, correction, values)


@dataclasses.dataclass
class Checklist:
    """One paper's checks, in the order in which they are written."""

    checks: list[Check] = dataclasses.field(default_factory=list)

    def statement(
        self, claim: str, printed: str, correction: str = ""
    ) -> Callable[[Callable[[], Finding]], None]:
        """Decorate the function that tests a printed statement and its correction."""
        return lambda run: self.checks.append(Check(claim, printed, correction, run))

    def number(
        self,
        claim: str,
        printed: str,
        compute: Callable[[], ArrayLike],
        correction: str = "",
        corrected: Callable[[], ArrayLike] | None = None,
    ) -> None:
        """Add a check of printed digits; `corrected` gives the closed form if they are wrong."""

        def run() -> Finding:
            values = np.ravel(compute())
            confirmed = corrected is not None and agree(values, corrected())
            return Finding(slots(len(values)), values, rounds_to(values, printed), confirmed)

        self.checks.append(Check(claim, printed, correction, run))


def slots(count: int) -> str:
    """The text of a finding that is a list of `count` numbers."""
    return ", ".join(["{}"] * count)


def agree(computed: ArrayLike, expected: ArrayLike, tolerance: float = _AGREEMENT) -> bool:
    """Whether two results have the same length, and agree to a relative tolerance."""
    first, second = np.ravel(computed), np.ravel(expected)
    return len(first) == len(second) and np.allclose(first, second, rtol=tolerance, atol=0)


def rounds_to(values: ArrayLike, printed: str) -> bool:
    """Whether `values` are the numbers in `printed`, to the digits shown there."""
    numbers = [Decimal(text) for text in re.findall(r"-?\d+\.?\d*", printed)]
    shown = np.array(numbers, dtype=float)
    half_unit = np.array([0.5 * 10.0 ** int(number.as_tuple().exponent) for number in numbers])
    # A printed 0 is exact.
    allowed = half_unit * (shown != 0) + _AGREEMENT * np.abs(shown)
    computed = np.ravel(values)
    return len(computed) == len(shown) and bool(np.all(np.abs(computed - shown) <= allowed))
