"""What `hopf_points` and `branches` return."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from .._model.base import Model
from .._support.printing import Block, Symbol, Table, stability_word
from .._support.results import (
    NAMED,
    ByName,
    Columns,
    Record,
    ResultList,
    by_name,
    hold,
    stacked,
)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SpecialPoint(ByName, Record):
    """A bifurcation of an equilibrium, where `parameter` equals `value`.

    `kind` is "fold", "transcritical", "pitchfork", "hopf", or "degenerate" where the usual
    conditions fail. `invaders` are the absent populations in whose direction the root crosses.
    `point["S"]` is one entry of `state`.
    """

    kind: str
    parameter: str
    value: float
    state: Float[np.ndarray, " state"]
    community: str
    invaders: tuple[str, ...] = ()
    states: tuple[str, ...] = ()

    _COLUMNS = "kind", "parameter", "value", "community", NAMED, "invaders"
    _PLURAL = "Bifurcations of equilibria"

    def _named(self) -> Columns:
        return by_name(self.states, self.state)

    def _place(self) -> Columns:
        return {"value": {self.parameter: self.value}, "community": self.community}

    def _summary(self) -> Columns:
        return {**self._place(), NAMED: self._named(), "kind": self.description}

    @property
    def description(self) -> str:
        """The point in words."""
        threshold = f", the threshold for {'+'.join(self.invaders)}" if self.invaders else ""
        return f"{self.kind} point{threshold}"

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and text, for JSON."""
        return {
            "kind": self.kind,
            "value": float(self.value),
            "state": np.asarray(self.state).tolist(),
            "community": self.community,
            "invaders": list(self.invaders),
            "description": self.description,
        }


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class HopfPoint(SpecialPoint):
    """A pair of roots crosses the imaginary axis at ±i `omega`.

    `transversality` is d Re(root) / d parameter, the equilibrium moving with it. `l1` is
    Re c1 / omega for the `eigenvector` of unit length, and NaN at a resonance. `criticality` is
    "supercritical", "subcritical", or "degenerate" where l1 cannot be told from zero.
    `unstable_roots` counts the other roots to the right of the axis. If there are `invaders`,
    they oscillate about zero, so the cycle born here is not one of real populations.
    """

    kind: str = "hopf"
    omega: float
    transversality: float
    l1: float
    criticality: str
    eigenvector: Complex[np.ndarray, " state"]
    unstable_roots: int

    _COLUMNS = (
        *SpecialPoint._COLUMNS,
        *("omega", "period", "transversality", "l1", "criticality", "direction", "unstable_roots"),
    )
    _PLURAL = "Hopf points"

    def _numbers(self) -> Columns:
        return {
            Symbol("omega"): self.omega,
            "period": self.period,
            "transversality": self.transversality,
            Symbol("l1"): self.l1,
        }

    def _summary(self) -> Columns:
        return {**self._place(), **self._numbers(), "criticality": self.criticality}

    @property
    def period(self) -> float:
        """The period of the cycle at its birth."""
        return 2 * math.pi / self.omega

    @property
    def direction(self) -> str:
        """What the crossing is as the parameter rises: "destabilising" or "stabilising"."""
        return "destabilising" if self.transversality > 0 else "stabilising"

    def amplitude(self, value: float) -> Float[np.ndarray, " state"]:
        """Half the predicted range of each state on the cycle at a nearby parameter `value`.

        The cycle is state + amplitude * cos(omega t + angle(eigenvector)) to leading order.
        NaN on the side of the point that has no cycle, and at a degenerate point.
        """
        growth = self.transversality * (value - self.value)
        if self.criticality == "degenerate" or growth * self.l1 > 0:
            return np.full(len(self.eigenvector), np.nan)
        return 2 * np.sqrt(abs(growth / (self.omega * self.l1))) * np.abs(self.eigenvector)

    @property
    def description(self) -> str:
        """The point in words."""
        words = f"{self.criticality} Hopf point, {self.direction}"
        if self.unstable_roots:
            words += f"; other unstable roots: {self.unstable_roots}"
        if self.invaders:
            words += f"; its cycle takes {'+'.join(self.invaders)} below zero"
        return words

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and text, for JSON."""
        return {
            **super().to_dict(),
            "omega": float(self.omega),
            "transversality": float(self.transversality),
            "l1": float(self.l1) if math.isfinite(self.l1) else None,
            "criticality": self.criticality,
            "direction": self.direction,
            "unstable_roots": self.unstable_roots,
        }


@dataclasses.dataclass(frozen=True)
class Interval(Record):
    """A stretch of a branch from `low` to `high` between two of its points.

    `stable` is None where linearisation cannot decide. `unstable_roots` is the fewest on the
    stretch, and None where there is no linearisation.
    `rows` picks the stretch from the branch's `values` and `states`.
    """

    community: str
    low: float
    high: float
    stable: bool | None
    unstable_roots: int | None
    rows: slice

    _COLUMNS = "community", "low", "high", "stable", "unstable_roots"
    _PLURAL = "Intervals of stability"

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and text, for JSON."""
        return {name: value for name, value in vars(self).items() if name != "rows"}


@dataclasses.dataclass(frozen=True, eq=False)
class Branch(ByName):
    """A curve of equilibria of one community, in order along the curve.

    `ends` says why it stops at its first and last row. It is not `complete` if either is a failure.
    `branch["S"]` is a column of `states`, and the parameter's name gives `values`.
    """

    community: str
    values: Float[np.ndarray, " row"]
    states: Float[np.ndarray, "row state"]
    points: list[SpecialPoint]
    intervals: list[Interval]
    ends: tuple[str, str]
    complete: bool
    parameter: str = "value"
    state_names: tuple[str, ...] = ()

    _COLUMNS = "community", NAMED, "stable", "point"
    _PLURAL, _NUMBERED, _NAME_OF = "Branches of equilibria", "branch", "state or parameter"

    def __post_init__(self) -> None:
        hold(self, "points", SpecialPoint, self.state_names)
        hold(self, "intervals", Interval)

    def _named(self) -> Columns:
        return {self.parameter: self.values, **by_name(self.state_names, self.states)}

    def _computed(self) -> Columns:
        kinds = {(point.value, *point.state): point.kind for point in self.points}
        places = zip(self.values, self.states, strict=True)
        points = [kinds.get((value, *state), "") for value, state in places]
        stable = {r: i.stable for i in self.intervals for r in range(i.rows.start, i.rows.stop)}
        verdicts = [None if point else stable.get(row) for row, point in enumerate(points)]
        return {"stable": verdicts, "point": points}

    def _title(self) -> str:
        span = f"{self.parameter} from {self.values.min():.7g} to {self.values.max():.7g}"
        return f"Branch of {self.community} for {span}"

    def _blocks(self) -> Sequence[Block]:
        ends = "\n".join(f"It {self._end(side)}" for side in (0, -1))
        title = f"{self._title()}, in {len(self.values)} rows"
        return [
            title,
            *SpecialPoint._listed(self.points),
            *Interval._listed(self.intervals),
            ends,
        ]

    def _end(self, side: int) -> str:
        return f"ends at {self.parameter} = {self.values[side]:.7g}: {self.ends[side]}."

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and text, for JSON."""
        return {
            "community": self.community,
            "values": self.values.tolist(),
            "states": self.states.tolist(),
            "intervals": [interval.to_dict() for interval in self.intervals],
            "ends": list(self.ends),
            "complete": self.complete,
        }


@dataclasses.dataclass(frozen=True, eq=False)
class Diagram(ByName):
    """Every branch of equilibria over a range of one parameter. Iterating gives the branches.

    `points` lists each bifurcation once, by value. `notes` says what could not be decided.
    `diagram["S"]` is a list with that state along each branch.
    """

    model: Model
    parameter: str
    range: tuple[float, float]
    branches: list[Branch]
    points: list[SpecialPoint]
    notes: list[str]

    _NUMBERED, _NAME_OF = "diagram", Branch._NAME_OF

    def __post_init__(self) -> None:
        hold(self, "branches", Branch, (self.parameter, *self.model.states))
        hold(self, "points", SpecialPoint, self.model.states)

    @property
    def intervals(self) -> ResultList[Interval]:
        """The intervals of all branches."""
        return ResultList.of(Interval, (i for branch in self.branches for i in branch.intervals))

    def __iter__(self) -> Iterator[Branch]:
        return iter(self.branches)

    def __len__(self) -> int:
        return len(self.branches)

    def __getitem__(self, index: int | slice | str) -> Any:
        return super().__getitem__(index) if isinstance(index, str) else self.branches[index]

    def _named(self) -> Columns:
        names = self.parameter, *self.model.states
        return {name: [branch[name] for branch in self.branches] for name in names}

    def _columns(self) -> Columns:
        return ResultList.of(Branch, self.branches, self._named())._columns()

    def _title(self) -> str:
        low, high = self.range
        return f"Diagram of {self.model.name} for {self.parameter} from {low:g} to {high:g}"

    def _blocks(self) -> Sequence[Block]:
        return [self._title(), *self._tables(0), *(f"Note: {note}" for note in self.notes)]

    def _tables(self, first: int) -> list[Block]:
        """The points and the branches, which are numbered from `first`."""
        points = Table.of(SpecialPoint._PLURAL, stacked(map(SpecialPoint._summary, self.points)))
        numbered = list(enumerate(self.branches, first))
        rows = [
            (n, i.community, i.low, i.high, stability_word(i.stable), i.unstable_roots)
            for n, branch in numbered
            for i in branch.intervals
        ]
        headers = "branch", "community", f"from {self.parameter}", "to", "stability"
        early_ends = dict.fromkeys(
            f"Branch {number} {branch._end(side)}"
            for number, branch in numbered
            for side in (0, -1)
            if branch.values[side] not in self.range
        )
        hopf = self._hopf_table()
        intervals = Table(Branch._PLURAL, (*headers, "fewest unstable roots"), rows)
        return [points, hopf if hopf.rows else "", intervals, "\n".join(early_ends)]

    def _hopf_table(self) -> Table:
        rows = (p._place() | p._numbers() for p in self.points if isinstance(p, HopfPoint))
        return Table.of(HopfPoint._PLURAL, stacked(rows))

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and text, for JSON."""
        return {
            "parameter": self.parameter,
            "range": list(self.range),
            "points": [point.to_dict() for point in self.points],
            "branches": [branch.to_dict() for branch in self.branches],
            "notes": self.notes,
        }
