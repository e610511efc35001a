"""What is fitted, and the value that each run takes from it."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from .._model import Model
from .._model.system import initial_names
from .._support.errors import InputError, unknown_name
from .design import Design, Entry, check_range, read_design, replicate_key, split_key
from .scales import Points, Scales

MAX_UNKNOWNS = 1000
FREE = "free"


@dataclasses.dataclass(frozen=True, eq=False)
class Unknowns:
    """A run is a replicate, or one segment of it. Each `free` name is a column of `index`."""

    free: tuple[str, ...]  # as the model knows them
    names: tuple[str, ...]  # ... and with the replicate: "S(0)[A]"
    index: Int[np.ndarray, "run free"]  # from the first to the second; -1 where it is not fitted
    known: Mapping[str, Float[np.ndarray, " run"]]  # what is not fitted; NaN: the model's own
    scales: Scales
    restarts: Bool[np.ndarray, " unknown"]  # the states from which later segments start

    @classmethod
    def of(cls, model: Model, free: Any) -> Self:
        """The unknowns of a single run."""
        design = read_design(model, None, (), {FREE: checked_free(free)})
        return cls.of_design(model, design, free)

    @classmethod
    def of_design(
        cls,
        model: Model,
        design: Design,
        free: Mapping[str, Any],
        labels: Sequence[str] = (),
        each: Any = (),
        shared: Any = (),
    ) -> Self:
        """A run for each replicate. They share parameters, and each has its own initial values."""
        each, shared = _chosen(each, "each", free, labels), _chosen(shared, "shared", free, labels)
        if both := each & shared:
            raise InputError(f"{min(both)} is in both each and shared. Remove it from one.")
        bounds: dict[str, tuple[float, float]] = {}
        numbers: dict[str, int] = {}
        columns: dict[str, np.ndarray] = {}
        for key in free:
            uses = [
                (name, place, entry)
                for name, row in design.items()
                for place, entry in enumerate(row)
                if entry and (entry.source, entry.key) == (FREE, key)
            ]
            if not uses:
                raise InputError(
                    f"{key} is free, but every replicate has another value for it, from "
                    "conditions, given or free. Remove one of the two."
                )
            for name, place, entry in uses:
                own = key in each or (name in initial_names(model) and key not in shared)
                own &= bool(labels) and not entry.specific
                unknown = replicate_key(key, labels[place]) if own else key
                bounds[unknown] = _checked_bounds(model, name, entry)
                column = columns.setdefault(name, np.full(max(len(labels), 1), -1))
                column[place] = numbers.setdefault(unknown, len(numbers))
        known = {
            name: np.array([e.value if e and e.source != FREE else np.nan for e in row], float)
            for name, row in design.items()
        }
        scales = Scales.usual(*np.transpose(list(bounds.values())))
        index = np.transpose(list(columns.values()))
        return cls(tuple(columns), tuple(bounds), index, known, scales, np.zeros(len(bounds), bool))

    def __post_init__(self) -> None:
        if len(self) > MAX_UNKNOWNS:
            segments = ", lengthen the segments" if self.restarts.any() else ""
            raise InputError(
                f"There are {len(self):,} unknowns, and the limit is {MAX_UNKNOWNS:,}. "
                f"Fix or share some{segments}, or fit fewer replicates at a time."
            )

    def __len__(self) -> int:
        return len(self.names)

    def values(self, points: Points) -> Points:
        """The parameters at `points` of the unit cube."""
        return self.scales.values(points)

    def points(self, values: Points) -> Points:
        return self.scales.points(values)

    def slopes(self, points: Points) -> Points:
        return self.scales.slopes(points)

    def with_knees(self, knee: Float[np.ndarray, " unknown"]) -> Self:
        return dataclasses.replace(self, scales=dataclasses.replace(self.scales, knee=knee))

    @functools.cached_property
    def columns(self) -> Int[np.ndarray, " unknown"]:
        """The place in `free` of each unknown."""
        columns = np.zeros(len(self) + 1, int)
        columns[self.index] = np.arange(len(self.free))
        return columns[:-1]

    @functools.cached_property
    def fixed(self) -> tuple[str, ...]:
        """The names that are set, and fitted in no run."""
        return tuple(name for name in self.known if name not in self.free)

    @functools.cached_property
    def partial(self) -> tuple[str, ...]:
        """The names that some run leaves to the model."""
        unset = np.isnan(self.by_run(np.zeros(len(self))).sum(axis=0))
        return tuple(name for name, x in zip(self.free + self.fixed, unset, strict=True) if x)

    def by_run(self, values: Points) -> Float[np.ndarray, "*batch run name"]:
        """The values of `free`, and then of `fixed`; NaN for the model's own."""
        index, known = self._tables
        return np.where(index >= 0, values[..., index], known)

    def sample(self, random: np.random.Generator, count: int) -> Points:
        """A Latin hypercube, with the replicates alike.

        One row in four is even in the values, and one is even on the usual scale, in case the
        knees have been moved down for nothing.
        """
        strata = random.permuted(np.tile(np.arange(count), (len(self.free), 1)), axis=1).T
        points = ((strata + random.random(strata.shape)) / count)[:, self.columns]
        lower, upper = self.scales.lower, self.scales.upper
        points[2::4] = self.points(Scales.usual(lower, upper).values(points[2::4]))
        points[3::4] = self.points(lower + points[3::4] * (upper - lower))
        return points

    def own_point(self, model: Model) -> Points:
        """The model's own parameters, with initial values in the middle of their ranges."""
        middle, given = self.values(np.full(len(self), 0.5)), model.parameters
        pairs = zip(self.columns, middle, strict=True)
        return self.points(np.array([given.get(self.free[i], value) for i, value in pairs]))

    def by_name(self, values: Points) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(values).tolist(), strict=True))

    def changes_at(self, point: Points, run: int = 0) -> dict[str, float]:
        """All that is set in one run."""
        pairs = zip(self.free + self.fixed, self.by_run(self.values(point))[run], strict=True)
        return {name: value for name, value in pairs if not np.isnan(value)}

    def model_at(self, model: Model, point: Points, run: int = 0) -> Model:
        its_own = {*model.parameters, *initial_names(model)}
        changes = self.changes_at(point, run)
        return model.replace(**{name: x for name, x in changes.items() if name in its_own})

    @functools.cached_property
    def _tables(self) -> tuple[Int[np.ndarray, "run name"], Float[np.ndarray, "run name"]]:
        index = np.pad(self.index, ((0, 0), (0, len(self.fixed))), constant_values=-1)
        blank = np.full(len(self.index), np.nan)
        return index, np.transpose([self.known.get(name, blank) for name in self.free + self.fixed])


def checked_free(free: Any) -> Mapping[str, Any]:
    if not isinstance(free, Mapping) or not free:
        raise InputError(
            f"free must give the bounds of what is to be found, such as {{'tau': (5, 25)}}, "
            f"not {free!r}."
        )
    return free


def _chosen(names: Any, argument: str, free: Mapping[str, Any], labels: Sequence[str]) -> set[str]:
    names = [names] if isinstance(names, str) else () if names is None else names
    if not isinstance(names, list | tuple | set | frozenset):
        raise InputError(f"{argument} must be a list of names from free, not {names!r}.")
    general = [key for key in free if split_key(key)[1] is None]
    for name in names:
        if name not in general:
            raise InputError(f"{argument}: {unknown_name('free parameter', name, general)}")
    if names and argument == "each" and not labels:
        raise InputError("each= needs replicates, and the data have none. Give replicate=.")
    return set(names)


def _checked_bounds(model: Model, name: str, entry: Entry) -> tuple[float, float]:
    try:
        lower, upper = map(float, () if isinstance(entry.value, str) else entry.value)
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not (lower < upper and math.isfinite(upper - lower)):
        raise InputError(
            f"The bounds of {entry.key} are {entry.value!r}. Give two finite numbers, the lower "
            "first; to fix a value, set it in the model."
        )
    check_range(model, name, lower, "Bound it at 0 or more.")
    return lower, upper
