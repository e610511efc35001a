"""What the bifurcation tools return."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int

from .._model.base import Model


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SpecialPoint:
    """A bifurcation of an equilibrium, where `parameter` equals `value`.

    `kind` is "fold", "transcritical", "pitchfork", "hopf", or "degenerate" where the usual
    conditions fail. `invaders` are the absent populations in whose direction the root crosses.
    """

    kind: str
    parameter: str
    value: float
    state: Float[np.ndarray, " state"]
    community: str
    invaders: tuple[str, ...] = ()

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
    eigenvector: Complex[np.ndarray, " state"] = dataclasses.field(repr=False)
    unstable_roots: int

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
class Interval:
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
    rows: slice = dataclasses.field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and text, for JSON."""
        return {name: value for name, value in vars(self).items() if name != "rows"}


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
    """A curve of equilibria of one community, in order along the curve.

    `ends` says why it stops at its first and last row. It is not `complete` if either is a failure.
    """

    community: str
    values: Float[np.ndarray, " row"] = dataclasses.field(repr=False)
    states: Float[np.ndarray, "row state"] = dataclasses.field(repr=False)
    points: list[SpecialPoint]
    intervals: list[Interval]
    ends: tuple[str, str]
    complete: bool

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
class Diagram:
    """Every branch of equilibria over a range of one parameter. Iterating gives the branches.

    `points` lists each bifurcation once, by value. `notes` says what could not be decided.
    """

    model: Model = dataclasses.field(repr=False)
    parameter: str
    range: tuple[float, float]
    branches: list[Branch]
    points: list[SpecialPoint]
    notes: list[str]

    @property
    def intervals(self) -> list[Interval]:
        """The intervals of all branches."""
        return [interval for branch in self.branches for interval in branch.intervals]

    def __iter__(self) -> Iterator[Branch]:
        return iter(self.branches)

    def __len__(self) -> int:
        return len(self.branches)

    def __getitem__(self, index: int) -> Branch:
        return self.branches[index]

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and text, for JSON."""
        return {
            "parameter": self.parameter,
            "range": list(self.range),
            "points": [point.to_dict() for point in self.points],
            "branches": [branch.to_dict() for branch in self.branches],
            "notes": self.notes,
        }


@dataclasses.dataclass(frozen=True, eq=False)
class CurvePoint:
    """A point of a bifurcation curve where a second condition holds.

    `kind` is "bautin", "zero-hopf", "double-hopf", "bogdanov-takens", "cusp", or "double-zero"
    where two unrelated real roots vanish. `omegas` are the frequencies of the imaginary roots.
    """

    kind: str
    values: dict[str, float]
    state: Float[np.ndarray, " state"]
    community: str
    omegas: tuple[float, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers and text, for JSON."""
        return {**vars(self), "state": self.state.tolist(), "omegas": list(self.omegas)}


@dataclasses.dataclass(frozen=True, eq=False)
class BifurcationCurve:
    """A curve of bifurcation points of one `kind` in two parameters: `curve["tau"]` is a column.

    `omega` and `l1` are NaN unless it is a Hopf curve. `unstable_roots` counts the roots to the
    right of the axis, the critical ones apart: where it is 0, the curve bounds a stable region.
    """

    kind: str
    community: str
    invaders: tuple[str, ...]
    values: dict[str, Float[np.ndarray, " row"]] = dataclasses.field(repr=False)
    states: Float[np.ndarray, "row state"] = dataclasses.field(repr=False)
    omega: Float[np.ndarray, " row"] = dataclasses.field(repr=False)
    l1: Float[np.ndarray, " row"] = dataclasses.field(repr=False)
    unstable_roots: Int[np.ndarray, " row"] = dataclasses.field(repr=False)
    points: list[CurvePoint]
    ends: tuple[str, str]
    complete: bool

    def __getitem__(self, parameter: str) -> Float[np.ndarray, " row"]:
        return self.values[parameter]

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
