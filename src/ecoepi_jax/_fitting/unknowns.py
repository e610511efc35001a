"""The free parameters, and the unit cube in which they are searched."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from .._model import Model
from .._model.system import structure
from .._support.errors import InputError, unknown_name

MAX_UNKNOWNS = 200
# A range from zero is logarithmic down to this share of its upper bound, and linear below.
_LINEAR_SHARE = 1e-3

Points = Float[np.ndarray, "*batch unknown"]


@dataclasses.dataclass(frozen=True, eq=False)
class Unknowns:
    """Parameters are shared; each replicate has its own copy of a free initial value."""

    free: tuple[str, ...]  # as the model knows them
    names: tuple[str, ...]  # ... and with the replicate: "S(0)[A]"
    index: Int[np.ndarray, "replicate free"]  # from the first to the second
    lower: Float[np.ndarray, " unknown"]
    upper: Float[np.ndarray, " unknown"]

    @classmethod
    def of(cls, model: Model, free: Any, replicates: Sequence[str] = ()) -> Self:
        if not isinstance(free, Mapping) or not free:
            raise InputError(
                f"free must give the bounds of what is to be found, such as {{'tau': (5, 25)}}, "
                f"not {free!r}."
            )
        bounds, columns = {}, []
        for name, ends in free.items():
            own = replicates if name not in model.parameters else ()
            copies = [replicate_key(name, label) for label in own] or [name]
            columns.append(len(bounds) + np.arange(len(replicates) or 1) % len(copies))
            bounds |= dict.fromkeys(copies, _checked_bounds(model, name, ends))
        if len(bounds) > MAX_UNKNOWNS:
            raise InputError(
                f"There are {len(bounds)} unknowns, and the limit is {MAX_UNKNOWNS}. "
                "Fix some, or fit fewer replicates at a time."
            )
        lower, upper = np.transpose(list(bounds.values()))
        return cls(tuple(free), tuple(bounds), np.transpose(columns), lower, upper)

    def __len__(self) -> int:
        return len(self.names)

    def values(self, points: Points) -> Points:
        """The parameters at `points` of the unit cube."""
        low, width = self._span
        scaled = low + points * width
        grown = np.exp(np.where(self._logarithmic, scaled, 0)) - self._shift
        values = np.clip(np.where(self._logarithmic, grown, scaled), self.lower, self.upper)
        return np.where(points <= 0, self.lower, np.where(points >= 1, self.upper, values))

    def points(self, values: Points) -> Points:
        """The nearest points of the unit cube."""
        low, width = self._span
        return (self._scaled(np.clip(values, self.lower, self.upper)) - low) / width

    def slopes(self, points: Points) -> Points:
        """d(value)/d(point)."""
        return self._span[1] * np.where(self._logarithmic, self.values(points) + self._shift, 1)

    def sample(self, random: np.random.Generator, count: int) -> Points:
        """A Latin hypercube, with the replicates alike. One row in four is even in the values."""
        strata = random.permuted(np.tile(np.arange(count), (len(self.free), 1)), axis=1).T
        points = np.empty((count, len(self)))
        points[:, self.index] = ((strata + random.random(strata.shape)) / count)[:, None]
        points[3::4] = self.points(self.lower + points[3::4] * (self.upper - self.lower))
        return points

    def own_point(self, model: Model) -> Points:
        """The model's own parameters, with initial values in the middle of their ranges."""
        middle = self.values(np.full(len(self), 0.5))
        given = model.parameters
        return self.points(
            np.array([given.get(n, m) for n, m in zip(self.names, middle, strict=True)])
        )

    def by_name(self, values: Points) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(values).tolist(), strict=True))

    def model_at(self, model: Model, point: Points, replicate: int = 0) -> Model:
        values = self.values(point)[self.index[replicate]]
        return model.replace(**dict(zip(self.free, values, strict=True)))

    @functools.cached_property
    def _span(self) -> tuple[np.ndarray, np.ndarray]:
        low = self._scaled(self.lower)
        return low, self._scaled(self.upper) - low

    @functools.cached_property
    def _logarithmic(self) -> np.ndarray:
        return self.lower >= 0

    @functools.cached_property
    def _shift(self) -> np.ndarray:
        return np.where(self.lower == 0, _LINEAR_SHARE * self.upper, 0)

    def _scaled(self, values: Points) -> Points:
        logarithms = np.log(np.where(self._logarithmic, values + self._shift, 1))
        return np.where(self._logarithmic, logarithms, values)


def replicate_key(name: str, label: str) -> str:
    """What results call one replicate's initial value."""
    return f"{name}[{label}]"


def _checked_bounds(model: Model, name: str, ends: Any) -> tuple[float, float]:
    starts = {f"{state}(0)": state for state in model.states}
    if name not in model.parameters and name not in starts:
        if name in model.states:
            raise InputError(f"{name} is a state. To fit its initial value, write '{name}(0)'.")
        raise InputError(unknown_name("parameter", name, [*model.parameters, *starts]))
    try:
        lower, upper = map(float, () if isinstance(ends, str) else ends)
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not (lower < upper and math.isfinite(upper - lower)):
        raise InputError(
            f"The bounds of {name} are {ends!r}. Give two finite numbers, the lower first; "
            "to fix a value, set it in the model."
        )
    if lower < 0 and name in starts and starts[name] not in model.signed:
        raise InputError(f"{name} is a population, and cannot be {lower:g}. Bound it at 0 or more.")
    if lower < 0 and name in structure(model).delay_parameters:
        raise InputError(f"{name} sets a delay, and cannot be {lower:g}. Bound it at 0 or more.")
    return lower, upper
