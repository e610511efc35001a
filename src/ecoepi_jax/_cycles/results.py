"""What `periodic_orbit` and `cycle_branch` return."""

import dataclasses
from typing import Any, Literal

import numpy as np
from jaxtyping import Complex, Float

from .._model.base import Model
from .._support.errors import InputError, unknown_name

Kind = Literal["fold of cycles", "period doubling", "torus", "transcritical", "branch point"]


@dataclasses.dataclass(frozen=True, eq=False)
class PeriodicOrbit:
    """A cycle. Arrays over the states are in the model's order, with 0 for an absent population.

    `multipliers` are sorted by modulus, largest first. They include the trivial one and the
    `transverse_multipliers`, by which absent populations grow in one period. `stable` is None
    where they cannot decide. `error` is the relative error of the period and the profile;
    `multiplier_error` is absolute inside the unit circle and relative outside it.
    """

    period: float
    community: str
    minimum: Float[np.ndarray, " state"]
    maximum: Float[np.ndarray, " state"]
    mean: Float[np.ndarray, " state"]
    multipliers: Complex[np.ndarray, " multiplier"]
    stable: bool | None
    error: float
    multiplier_error: float = dataclasses.field(repr=False)
    transverse_multipliers: Complex[np.ndarray, " transverse"] = dataclasses.field(repr=False)
    ts: Float[np.ndarray, " time"] = dataclasses.field(repr=False)  # 0 to the period, uneven
    ys: Float[np.ndarray, "time state"] = dataclasses.field(repr=False)
    model: Model = dataclasses.field(repr=False)
    _cycle: Any = dataclasses.field(repr=False)  # the collocation solution, to start from

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states

    def __getitem__(self, state: str) -> Float[np.ndarray, " time"]:
        if state not in self.states:
            raise InputError(unknown_name("state", state, self.states))
        return self.ys[:, self.states.index(state)]

    def __call__(self, t: Any) -> Float[np.ndarray, "*time state"]:
        """The state at any times."""
        times = np.asarray(t, dtype=float)
        return self._cycle.states_at(times.ravel() / self.period).reshape(*times.shape, -1)


@dataclasses.dataclass(frozen=True, eq=False)
class CyclePoint:
    """A bifurcation of cycles: `multiplier` crosses the unit circle at `parameter` = `value`."""

    kind: Kind
    parameter: str
    value: float
    multiplier: complex
    orbit: PeriodicOrbit = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CycleBranch:
    """Cycles along one parameter, in the order of the curve. The `points` are among the `orbits`.

    `reason` says why the branch ends; `complete` is False if it could have gone on.
    """

    parameter: str
    orbits: tuple[PeriodicOrbit, ...]
    points: tuple[CyclePoint, ...]
    reason: str
    complete: bool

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

    def __repr__(self) -> str:
        values = self.values
        return (
            f"CycleBranch({len(values)} cycles of {self.community}, {self.parameter} from "
            f"{values[0]:.6g} to {values[-1]:.6g}, points={list(self.points)}, "
            f"reason={self.reason!r})"
        )
