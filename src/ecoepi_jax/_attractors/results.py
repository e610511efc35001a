"""What `attractors` returns."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Float

from .._cycles.results import PeriodicOrbit, extreme_columns
from .._equilibria import Equilibrium
from .._support.printing import Block, Symbol, Table
from .._support.results import NAMED, ByName, Columns, Record, ResultList, by_name

Kind = Literal["steady", "cycle", "torus", "chaos"]
PerState = Float[np.ndarray, " state"]

_Z = 1.96  # of a 95% interval


@dataclasses.dataclass(frozen=True, eq=False)
class Attractor(ByName, Record):
    """Where some of the starts end. Arrays are in the model's order, with 0 for the absent.

    A verified one has NaN for a counter that goes on growing.

    `share` is that of the starts, and `share_error` the half-width of its 95% interval. `period`
    is NaN unless it is a cycle. `exponent` is the largest Lyapunov exponent. `invasion_rates` are
    the growth rates of the absent populations when rare. `attractor["S"]` is that state's mean.

    A `verified` attractor has its `equilibrium` or `orbit`; the figures of any other come from
    simulation. One that is not `isolated` stands for a family, in which the start picks the member:
    `minimum` and `maximum` then span all that were reached. `ts` and `ys` are a stretch of it.
    """

    kind: Kind
    community: str
    minimum: PerState
    maximum: PerState
    mean: PerState
    states: tuple[str, ...]
    share: float = 0.0
    share_error: float = 0.0
    period: float = math.nan
    exponent: float = math.nan
    exponent_error: float = 0.0
    invasion_rates: Mapping[str, float] = dataclasses.field(default_factory=dict)
    isolated: bool = True
    equilibrium: Equilibrium | None = None
    orbit: PeriodicOrbit | None = None
    _residents: Any = None  # a state, an orbit or a trajectory, as the tools for invasion take them
    _start: Mapping[str, Any] | None = None  # the `y0` and `history` of a run that reached it

    _COLUMNS = (
        *("kind", "community", "share", "share_error", "period", "exponent", "exponent_error"),
        *("verified", "isolated", NAMED, "extremes", "invasion"),
    )
    _PLURAL = "Attractors"

    @property
    def verified(self) -> bool:
        return self.equilibrium is not None or self.orbit is not None

    @property
    def ts(self) -> Float[np.ndarray, " time"]:
        return getattr(self._residents, "ts", np.zeros(1))

    @property
    def ys(self) -> Float[np.ndarray, "time state"]:
        return getattr(self._residents, "ys", self.mean[None])

    def to_dict(self) -> dict[str, Any]:
        """The figures, for JSON."""
        left_out = "states", "equilibrium", "orbit", "_residents", "_start"
        figures = {name: value for name, value in vars(self).items() if name not in left_out}
        return figures | {"verified": self.verified}

    def with_share(self, reached: int, starts: int) -> Self:
        """The error is the longer arm of Wilson's interval, which holds at 0 and 1 too."""
        share, weight = reached / starts, _Z**2 / starts
        centre = (share + weight / 2) / (1 + weight)
        half = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
        return dataclasses.replace(self, share=share, share_error=half + abs(centre - share))

    def _named(self) -> Columns:
        return by_name(self.states, self.mean)

    def _computed(self) -> Columns:
        extremes = extreme_columns(self.states, self.minimum, self.maximum)
        rates = {f"{state} invasion rate": rate for state, rate in self.invasion_rates.items()}
        return {"extremes": extremes, "invasion": rates}

    def _summary(self) -> Columns:
        return {
            "kind": self.kind if self.isolated else f"{self.kind} (a family)",
            "community": self.community,
            "share": f"{self.share:.1%} ± {self.share_error:.1%}",
            "period": self.period,
            "exponent": _with_error(self.exponent, self.exponent_error),
        }

    def _repr(self) -> str:
        return f"Attractor({self.kind!r}, {self.community!r}, share={self.share:.3g})"

    def _blocks(self) -> Sequence[Block]:
        return self._listed([self])

    @classmethod
    def _listed(cls, results: Sequence[Self]) -> Sequence[Block]:
        rows = [
            (number, Symbol(state), *extent, found.invasion_rates.get(state))
            for number, found in enumerate(results)
            for state, *extent in zip(
                found.states, found.minimum, found.mean, found.maximum, strict=True
            )
        ]
        headers = "", "state", "minimum", "mean", "maximum", "invasion rate"
        remarks = [
            f"Attractor {number} could not be verified: its figures come from simulation."
            for number, found in enumerate(results)
            if found.kind in ("steady", "cycle") and found.isolated and not found.verified
        ]
        if not all(found.isolated for found in results):
            remarks.append("In a family the start decides the member. The range spans all reached.")
        details = [Table("Their states", headers, rows)] if rows else []
        return [*super()._listed(results), *details, *remarks]


def _with_error(value: float, error: float) -> float | str:
    return f"{value:.3g} ± {error:.1g}" if error and math.isfinite(value) else value


class Attractors(ResultList[Attractor]):
    """A list of attractors. The other `starts` are `unsettled`, `unbounded` or `failed`."""

    starts: int = 0
    unsettled: int = 0
    unbounded: int = 0
    failed: int = 0
    _reasons: Mapping[str, str] = {}  # for each kind of start, what to say of them

    def remarks(self) -> list[str]:
        """A sentence on each kind of start that reached no attractor."""
        return [
            f"{getattr(self, name):,} of {self.starts:,} starts {reason}"
            for name, reason in self._reasons.items()
            if getattr(self, name)
        ]

    def _blocks(self) -> Sequence[Block]:
        return [*super()._blocks(), *self.remarks()]
