"""What `bifurcation_curve` and `bifurcation_curves` return."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._support.printing import Block, Table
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


@dataclasses.dataclass(frozen=True, eq=False)
class CurvePoint(ByName, Record):
    """A point of a bifurcation curve where a second condition holds.

    `kind` is "bautin", "zero-hopf", "double-hopf", "bogdanov-takens", "cusp", or "double-zero"
    where two unrelated real roots vanish. `omegas` are the frequencies of the imaginary roots.
    `point["S"]` is a state, and `point["tau"]` a parameter.
    """

    kind: str
    values: dict[str, float]
    state: Float[np.ndarray, " state"]
    community: str
    omegas: tuple[float, ...]
    states: tuple[str, ...] = ()

    _COLUMNS = "kind", "community", NAMED, "omegas"
    _PLURAL, _NAME_OF = "Special points", "state or parameter"

    def _named(self) -> Columns:
        return self.values | by_name(self.states, self.state)

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and text, for JSON."""
        fields = {name: value for name, value in vars(self).items() if name != "states"}
        return {**fields, "state": self.state.tolist(), "omegas": list(self.omegas)}


@dataclasses.dataclass(frozen=True, eq=False)
class BifurcationCurve(ByName):
    """A curve of bifurcation points of one `kind` in two parameters.

    `curve["tau"]` is a parameter along it, and `curve["S"]` a column of `states`.
    `omega` and `l1` are NaN unless it is a Hopf curve. `unstable_roots` counts the roots to the
    right of the axis, the critical ones apart: where it is 0, the curve bounds a stable region.
    """

    kind: str
    community: str
    invaders: tuple[str, ...]
    values: dict[str, Float[np.ndarray, " row"]]
    states: Float[np.ndarray, "row state"]
    omega: Float[np.ndarray, " row"]
    l1: Float[np.ndarray, " row"]
    unstable_roots: Int[np.ndarray, " row"]
    points: list[CurvePoint]
    ends: tuple[str, str]
    complete: bool
    state_names: tuple[str, ...] = ()

    _COLUMNS = "kind", "community", "unstable_roots", "point", "omega", "l1", NAMED
    _PLURAL, _NUMBERED, _NAME_OF = "Bifurcation curves", "curve", "state or parameter"

    def __post_init__(self) -> None:
        hold(self, "points", CurvePoint, (*self.values, *self.state_names))

    def _named(self) -> Columns:
        return self.values | by_name(self.state_names, self.states)

    def _computed(self) -> Columns:
        kinds = {tuple(point.values.values()): point.kind for point in self.points}
        return {"point": [kinds.get(at, "") for at in zip(*self.values.values(), strict=True)]}

    def _ends(self) -> Columns:
        label = {"kind": self.kind, "community": self.community, "invaders": self.invaders}
        places = {name: column[[0, -1]] for name, column in self.values.items()}
        return {**label, NAMED: places, "because": list(self.ends)}

    def _blocks(self) -> Sequence[Block]:
        title = f"The ends of a bifurcation curve of {len(self.states)} rows"
        return [abridged(title, self._ends()), *CurvePoint._listed(self.points)]

    @classmethod
    def _listed(cls, results: Sequence["BifurcationCurve"], first: int = 0) -> Sequence[Block]:
        numbered = list(enumerate(results, first))
        ends = stacked({"curve": n, **curve._ends()} for n, curve in numbered)
        points = stacked(
            {"curve": n, **point._columns(), NAMED: point.values}
            for n, curve in numbered
            for point in curve.points
        )
        title = "The ends of the bifurcation curves"
        return [Table.of(title, ends), Table.of(CurvePoint._PLURAL, points)]

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and text, for JSON."""
        return {
            "kind": self.kind,
            "community": self.community,
            "invaders": list(self.invaders),
            "values": {name: column.tolist() for name, column in self.values.items()},
            "states": self.states.tolist(),
            "omega": _nan_as_none(self.omega),
            "l1": _nan_as_none(self.l1),
            "unstable_roots": self.unstable_roots.tolist(),
            "points": [point.to_dict() for point in self.points],
            "ends": list(self.ends),
            "complete": self.complete,
        }


def _nan_as_none(column: np.ndarray) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in column.tolist()]
