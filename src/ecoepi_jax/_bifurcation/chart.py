"""The coordinates in which the equilibria of one community are followed.

A population is measured by its logarithm and a signed state by its asinh, both relative to a
typical size. So units do not matter, no step lands on a smaller community, and a branch that
runs to zero or to infinity straightens out instead of becoming singular.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from .._equilibria import community_name
from .._model.reduced import lift, totals, whole
from .._model.signs import ANY, POSITIVE, ZERO, Signs
from .._model.system import populations
from .._model.terms import terms
from .continuation import Limit, Point, Problem, Vector
from .taylor import Family, Taylor
from .tied import tied

RANGE_END = "the range ends"
DELAY_END = "a delay falls to zero"

_FAR = 9.0  # a state this many e-folds from its typical size may be on its way to zero or infinity
_FARTHEST = 230.0  # a factor of 1e100: second derivatives still fit in a float
_SETTLED = 1e-7  # a relative change in the parameters that counts as none
_FINEST = 1e-11  # ... and the same for a parameter near zero, as a share of its range
_MOVING = 0.05  # e-folds in one step: a state that moves so far is not coming to rest
_OUTWARD = 0.02  # of the tangent: a state with a smaller share of the motion is not running away
_LONGEST_UNIT = 8.0  # e-folds, for a state that is far from its typical size
_NEAR_ZERO = 1e-3  # of a range that holds zero: below this, steps stop shrinking with the value
_AT_EDGE = 1e-6  # in a parameter's unit; Newton's method gets about this near a singular point
_INSIDE = np.array([0.0013, 0.3719, 0.6871, 0.9987])  # shares of a range, away from round numbers
_REMEMBERED = 4  # expansions; a large model's take megabytes
_FROM_TRACE = 1e-25  # of a state's typical size: as much as the root of a trace can feed it


@dataclasses.dataclass(frozen=True, eq=False)
class Chart:
    """A vector u starts with the coordinates of the `present` states and ends with parameters.

    If only some communities are `wanted`, the others show where their branches start. That
    does not depend on the delays, so they are taken as zero there, which saves finding many roots.
    """

    family: Family
    present: Bool[np.ndarray, " state"]
    typical: Float[np.ndarray, " state"]
    ranges: Float[np.ndarray, "varied 2"]
    wanted: list[str] | None = None

    @functools.cached_property
    def is_wanted(self) -> bool:
        """Whether this community's bifurcations are asked for."""
        return self.wanted is None or self.community in self.wanted

    @functools.cached_property
    def size(self) -> int:
        """The number of states that are present."""
        return int(np.count_nonzero(self.present))

    @functools.cached_property
    def logarithmic(self) -> Bool[np.ndarray, " present"]:
        """Which coordinates are logarithms."""
        return populations(self.family.model)[self.present]

    @functools.cached_property
    def community(self) -> str:
        """The name of the community."""
        return community_name(self.family.model, self.present)

    def names(self, mask: Bool[np.ndarray, " state"]) -> tuple[str, ...]:
        """The names of the states in `mask`."""
        return tuple(self.family.model.states[index] for index in np.flatnonzero(mask))

    def coordinates(self, state: np.ndarray) -> np.ndarray:
        """The coordinates of `state`."""
        ratio = (state / self.typical)[self.present]
        logarithmic = self.logarithmic
        return np.where(logarithmic, np.log(np.where(logarithmic, ratio, 1)), np.arcsinh(ratio))

    def state(self, u: Vector) -> Float[np.ndarray, " state"]:
        """The state at `u`."""
        state, own = np.zeros(len(self.present)), u[: self.size]
        state[self.present] = np.where(self.logarithmic, np.exp(own), np.sinh(own))
        return state * self.typical

    def whole_state(self, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`state` with the model's counters."""
        return lift(self.family.at(values), state) if self._has_counters else state

    @property
    def state_names(self) -> tuple[str, ...]:
        """The names for a `whole_state`."""
        return whole(self.family.model).states

    def stretch(self, u: Vector) -> Float[np.ndarray, "state present"]:
        """The derivative of the state in the coordinates."""
        own = u[: self.size]
        slopes = np.where(self.logarithmic, np.exp(own), np.cosh(own))
        return self._units * slopes

    def values(self, u: Vector) -> Float[np.ndarray, " varied"]:
        """The varied parameters at `u`."""
        return u[-len(self.ranges) :]

    def plain(self, u: np.ndarray) -> np.ndarray:
        """The coordinates and the parameters in `u`, without any unknowns between them."""
        return np.concatenate([u[..., : self.size], u[..., -len(self.ranges) :]], axis=-1)

    def expand(self, u: Vector) -> Taylor:
        """The model's expansion at `u`."""
        return self._expansions(self.plain(u).tobytes())

    @functools.cached_property
    def _expansions(self) -> Callable[[bytes], Taylor]:
        """A point is expanded for Newton's method, for its tests, its roots and its normal form."""
        return functools.lru_cache(_REMEMBERED)(lambda u: self._expanded(np.frombuffer(u)))

    def _expanded(self, u: Vector) -> Taylor:
        state, model = self.state(u), self.family.model
        expansion = self.family.expand(state, self.values(u), ~self.present)
        if not totals(model):
            return expansion if self.is_wanted else expansion.without_delays()
        units = np.where(self.present, self.stretch(u).sum(axis=1), self.typical)
        return tied(self.family, expansion, self.present, units, self._speed)

    def steady(self, u: Vector, expansion: Taylor) -> tuple[np.ndarray, np.ndarray]:
        """The rates, per head for populations, and their Jacobian in coordinates and parameters.

        They are NaN where an absent population is fed, so that a branch stops where that begins,
        and likewise where a delay is negative.
        """
        present, logarithmic = self.present, self.logarithmic
        per = np.where(logarithmic, expansion.state[present], self.typical[present])
        rates, own = expansion.rates[present] / per, expansion.free.rates[present] / per
        by_state = expansion.jacobian[present] @ self.stretch(u) / per[:, None]
        by_value = expansion.forcing[present] / per[:, None]
        if self.reads_future(expansion) or (
            not self._is_closed and self._feeds(expansion.free.rates)
        ):
            rates = np.full(len(rates), np.nan)
        return rates, np.hstack([by_state - np.diag(own * logarithmic), by_value])

    def reads_future(self, expansion: Taylor) -> bool:
        """Whether a delay that depends on the state is negative."""
        return self.family.shape.state_in_delays and bool((expansion.delays < 0).any())

    def state_units(self, u: Vector) -> np.ndarray:
        """Steps lengthen as a state leaves its typical size."""
        return np.clip(np.abs(u[: self.size]), 1.0, _LONGEST_UNIT)

    def value_units(self, u: Vector) -> Float[np.ndarray, " varied"]:
        """An eighth of each range, and less near zero, so that a range may span decades."""
        low, high = self.ranges.T
        floor = np.where(low * high > 0, 0.0, _NEAR_ZERO * (high - low))
        return np.minimum((high - low) / 8, 2 * np.maximum(np.abs(self.values(u)), floor))

    def is_at_edge(self, u: Vector) -> bool:
        """Whether a parameter is at an end of its range, as nearly as a singular point allows."""
        distances = np.abs(self.values(u)[:, None] - self.ranges).min(axis=1)
        return bool(np.any(distances < _AT_EDGE * self.value_units(u)))

    def lasts(self, u: Vector) -> bool:
        """Whether the absent populations stay absent as the parameters move from `u`."""
        if self._is_closed and not totals(self.family.model):
            return True
        # The tied forcing also shows a parameter that starts a total of absent populations.
        expansion = self.expand(u)
        by_state = np.abs(expansion.free.jacobian @ self.stretch(u)).sum(axis=1)
        return not self._feeds(by_state + np.abs(expansion.forcing) @ self.value_units(u))

    def runaways(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The states that are falling to zero as the curve goes on, and those growing unbounded."""
        own, motion = point.u[: self.size], (point.tangent / point.problem.scale)[: self.size]
        outward = (np.abs(own) > _FAR) & (motion * np.sign(own) > _OUTWARD)
        falling, growing = np.zeros((2, len(self.present)), dtype=bool)
        falling[self.present] = outward & self.logarithmic & (own < 0)
        growing[self.present] = outward & ~falling[self.present]
        return falling, growing

    def runaway_reason(self, point: Point) -> str:
        """What `runaways` finds, in words."""
        falling, growing = ("+".join(self.names(mask)) for mask in self.runaways(point))
        reasons = [falling and f"{falling} falls to zero", growing and f"{growing} grows unbounded"]
        return " and ".join(filter(None, reasons))

    @functools.cached_property
    def _is_closed(self) -> bool:
        """Whether the equations show that nothing feeds an absent population, in all the ranges."""
        model = self.family.model
        if self.present.all() or not (read := terms(model)):
            return bool(self.present.all())
        columns = self.ranges @ np.array([1 - _INSIDE, _INSIDE])
        signs = Signs(read, model, dict(zip(self.family.names, columns, strict=True)))
        states = np.where(populations(model), np.where(self.present, POSITIVE, ZERO), ANY)
        return bool((signs.of_rates(states[:, None])[~self.present] == ZERO).all())

    def _feeds(self, rates: np.ndarray) -> bool:
        return not np.all((np.abs(rates) < _FROM_TRACE * self.typical)[~self.present])

    @functools.cached_property
    def _units(self) -> Float[np.ndarray, "state present"]:
        return np.diag(self.typical)[:, self.present]

    @functools.cached_property
    def _has_counters(self) -> bool:
        return len(self.state_names) > len(self.present)

    @functools.cached_property
    def _speed(self) -> float:
        """A typical rate of the model."""
        values = self.ranges @ [1 - _INSIDE[1], _INSIDE[1]]
        at, n = (
            self.family.expand(self.typical, values, ~np.ones_like(self.present)),
            len(self.present),
        )
        gains = np.nan_to_num(np.abs(at.gradient[:n]) @ at.lift, posinf=0)
        return float(np.abs(np.linalg.eigvals(gains)).max()) or 1.0


class Steady(Problem):
    """Equilibria as one parameter varies. Subclasses add a parameter and a condition."""

    def __init__(self, chart: Chart, u: Vector) -> None:
        self.chart = chart
        self.scale = self._units(u)
        self.limits = [
            Limit(index - len(chart.ranges), low, high, RANGE_END)
            for index, (low, high) in enumerate(chart.ranges)
        ]

    def equations(self, u: Vector) -> tuple[np.ndarray, np.ndarray]:
        return self.chart.steady(u, self.chart.expand(u))

    def adapted(self, point: Point) -> Point:
        return Point(point.u, point.tangent, self.scaled_at(point.u))

    def scaled_at(self, u: Vector) -> Self:
        """The same problem with the units that suit `u`."""
        problem = copy.copy(self)
        problem.scale = self._units(u)
        return problem

    def stop(self, before: Point, after: Point) -> str | None:
        chart = self.chart
        values = chart.values(after.u)
        size = np.minimum(chart.value_units(after.u), np.abs(values))
        negligible = np.maximum(_SETTLED * size, _FINEST * np.ptp(chart.ranges, axis=1))
        settled = np.all(np.abs(values - chart.values(before.u)) < negligible)
        moved = np.abs(after.u - before.u)[: chart.size].max(initial=0.0) > _MOVING
        if (settled and moved) or np.abs(after.u[: chart.size]).max(initial=0.0) > _FARTHEST:
            return chart.runaway_reason(after) or None
        return None

    def critical_root(self, point: Point) -> complex | None:
        """The root that lies on the imaginary axis all along the curve."""
        return None

    def _units(self, u: Vector) -> Vector:
        return np.concatenate([self.chart.state_units(u), self.chart.value_units(u)])
