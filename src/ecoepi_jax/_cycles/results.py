"""What `periodic_orbit` and `cycle_branch` return."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Complex, Float

from .._model.base import Model
from .._support.printing import Block, Table, cell_text, stability_word
from .._support.results import (
    NAMED,
    ByName,
    Columns,
    Record,
    abridged,
    by_name,
    hold,
    stacked,
)
from .counters import Counted

Kind = Literal["fold of cycles", "period doubling", "torus", "transcritical", "branch point"]

_PRINTED_MULTIPLIERS = 4  # a delay gives many, and the largest decide stability


def extreme_columns(
    states: Sequence[str],
    minimum: Float[np.ndarray, "*row state"],
    maximum: Float[np.ndarray, "*row state"],
) -> Columns:
    """Each state's two extremes, as "S minimum" and "S maximum"."""
    ends = {"minimum": by_name(states, minimum), "maximum": by_name(states, maximum)}
    return {f"{state} {end}": ends[end][state] for state in states for end in ends}


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodicOrbit(ByName):
    """A cycle. Arrays over the states are in the model's order, with 0 for an absent population.

    `multipliers` are sorted by modulus, largest first. They include the trivial one and the
    `transverse_multipliers`, by which absent populations grow in one period. `stable` is None
    where they cannot decide. `error` is the relative error of the period and the profile;
    `multiplier_error` is absolute inside the unit circle and relative outside it.
    `orbit["S"]` is a state at the times `ts`, and `orbit(t)` the whole state at any time.

    `totals` are the conserved quantities, by their formulas. `growing` has the mean rate of each
    counter that does not return to its start; its extremes and mean are those of the first period.

    A forced cycle lasts for `multiple` periods of the forcing, has the forcing's own times, and has
    no trivial multiplier. For a free one `multiple` is None.
    """

    period: float
    community: str
    minimum: Float[np.ndarray, " state"]
    maximum: Float[np.ndarray, " state"]
    mean: Float[np.ndarray, " state"]
    multipliers: Complex[np.ndarray, " multiplier"]
    stable: bool | None
    error: float
    multiplier_error: float
    transverse_multipliers: Complex[np.ndarray, " transverse"]
    ts: Float[np.ndarray, " time"]  # 0 to the period, uneven
    ys: Float[np.ndarray, "time state"]
    model: Model
    _cycle: Any  # the collocation solution, to start from
    totals: Mapping[str, float] = dataclasses.field(default_factory=dict)
    growing: Mapping[str, float] = dataclasses.field(default_factory=dict)
    _counters: dict[int, Any] = dataclasses.field(default_factory=dict)
    multiple: int | None = None

    _COLUMNS = "time", NAMED
    _PLURAL, _NUMBERED = "Cycles", "orbit"

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states

    def _named(self) -> Columns:
        return by_name(self.states, self.ys)

    def _computed(self) -> Columns:
        return {"time": self.ts}

    def _summary(self) -> Columns:
        return {"community": self.community, "period": self.period, "stable": self.stable}

    def _blocks(self) -> Sequence[Block]:
        locked = {None: "", 1: " (the forcing's)"}.get(
            self.multiple, f" ({self.multiple} times the forcing's)"
        )
        verdict = stability_word(self.stable)
        title = f"Cycle of {self.community}: period {self.period:.7g}{locked}, {verdict}"
        rows = list(zip(self.states, self.minimum, self.mean, self.maximum, strict=True))
        largest = cell_text(tuple(self.multipliers[:_PRINTED_MULTIPLIERS]))
        table = Table(title, ("state", "minimum", "mean", "maximum"), rows)
        conserved = [f"Conserved: {text} = {cell_text(x)}" for text, x in self.totals.items()]
        growing = [
            f"{name} grows by {cell_text(rate * self.period)} a period. The table has the first."
            if np.isfinite(rate)
            else f"{name} adds up a counter that grows, and so has no value on the cycle."
            for name, rate in self.growing.items()
        ]
        return [table, f"Largest multipliers: {largest}", *conserved, *growing]

    def __call__(self, t: Any) -> Float[np.ndarray, "*time state"]:
        """The state at any times. At a pulse it is the state after it."""
        times = np.asarray(t, dtype=float)
        states = Counted(self._cycle, self._counters).at_times(times.ravel())
        return states.reshape(*times.shape, -1)


@dataclasses.dataclass(frozen=True, eq=False)
class CyclePoint(ByName, Record):
    """A bifurcation of cycles: `multiplier` crosses the unit circle at `parameter` = `value`.

    `invaders` are the absent populations whose invasion rate changes its sign there.
    `point["S"]` is that state on its `orbit`.
    """

    kind: Kind
    parameter: str
    value: float
    multiplier: complex
    orbit: PeriodicOrbit
    invaders: tuple[str, ...] = ()

    _COLUMNS = "kind", "parameter", "value", "period", "multiplier", "invaders"
    _PLURAL = "Bifurcations of cycles"

    def _named(self) -> Columns:
        return self.orbit._named()

    def _computed(self) -> Columns:
        return {"period": self.orbit.period}

    def _summary(self) -> Columns:
        threshold = f", the threshold for {'+'.join(self.invaders)}" if self.invaders else ""
        place = {NAMED: {self.parameter: self.value}, **self._computed()}
        return place | {"kind": self.kind + threshold}


@dataclasses.dataclass(frozen=True, eq=False)
class CycleBranch(ByName):
    """Cycles along one parameter, in the order of the curve. The `points` are among the `orbits`.

    `reason` says why the branch ends; `complete` is False if it could have gone on.
    `branch["S"]` has that state's minimum and maximum on each cycle, with shape (orbit, 2), and
    the parameter's name gives `values`.
    """

    parameter: str
    orbits: tuple[PeriodicOrbit, ...]
    points: tuple[CyclePoint, ...]
    reason: str
    complete: bool

    _COLUMNS = "community", "value", "period", "stable", "point", "extremes"
    _PLURAL, _NUMBERED, _NAME_OF = "Branches of cycles", "branch", "state or parameter"

    def __post_init__(self) -> None:
        hold(self, "orbits", PeriodicOrbit)
        hold(self, "points", CyclePoint)

    @property
    def community(self) -> str:
        return self.orbits[0].community

    @property
    def states(self) -> tuple[str, ...]:
        return self.orbits[0].states

    @property
    def values(self) -> Float[np.ndarray, " orbit"]:
        return np.array([orbit.model.parameters[self.parameter] for orbit in self.orbits])

    @property
    def period(self) -> Float[np.ndarray, " orbit"]:
        return np.array([orbit.period for orbit in self.orbits])

    @property
    def minimum(self) -> Float[np.ndarray, "orbit state"]:
        return np.array([orbit.minimum for orbit in self.orbits])

    @property
    def maximum(self) -> Float[np.ndarray, "orbit state"]:
        return np.array([orbit.maximum for orbit in self.orbits])

    @property
    def stable(self) -> tuple[bool | None, ...]:
        return tuple(orbit.stable for orbit in self.orbits)

    def _named(self) -> Columns:
        extremes = np.stack([self.minimum, self.maximum], axis=1)
        return {self.parameter: self.values, **by_name(self.states, extremes)}

    def _computed(self) -> Columns:
        kinds = {point.orbit: point.kind for point in self.points}
        return {
            "value": {self.parameter: self.values},
            "stable": list(self.stable),
            "point": [kinds.get(orbit, "") for orbit in self.orbits],
            "extremes": extreme_columns(self.states, self.minimum, self.maximum),
        }

    def _blocks(self) -> Sequence[Block]:
        columns = self._columns()
        title = f"Branch of {len(self.orbits)} cycles of {columns.pop('community')}"
        del columns["point"]
        ending = f"Its end: {self.reason}."
        return [abridged(title, columns, most_rows=12), *CyclePoint._listed(self.points), ending]

    @classmethod
    def _listed(cls, results: Sequence["CycleBranch"], first: int = 0) -> Sequence[Block]:
        numbered = list(enumerate(results, first))
        branches = stacked(
            {
                "branch": number,
                "community": branch.community,
                "from": {f"from {branch.parameter}": branch.values[0]},
                "at_first": stability_word(next((s for s in branch.stable if s is not None), None)),
                "longest_period": branch.period.max(),
                "end": branch.reason,
            }
            for number, branch in numbered
        )
        points = stacked({"branch": n, **p._summary()} for n, b in numbered for p in b.points)
        return [Table.of(cls._PLURAL, branches), Table.of(CyclePoint._PLURAL, points)]
