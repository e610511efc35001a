"""Data matched to a model: what each series observes, and arrays by replicate, time and series."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._data.series import TimeSeries
from .._model import Model
from .._model.program import Program
from .._model_file.observed import observed_program
from .._support.errors import InputError

MAX_OBSERVATIONS = 100_000
_TIME_BLOCK = 32  # times are padded to a multiple, so that similar data share a compilation


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """Each replicate's times repeat its last one up to a common length."""

    data: TimeSeries
    programs: tuple[Program, ...]  # from states to series
    ts: Float[np.ndarray, "replicate time"]
    values: Float[np.ndarray, "replicate time series"]  # 1 where nothing is observed
    present: Bool[np.ndarray, "replicate time series"]
    places: tuple[Int[np.ndarray, " row"], Int[np.ndarray, " row"]]  # of the data's rows

    @classmethod
    def of(cls, model: Model, data: Any) -> Self:
        if not isinstance(data, TimeSeries):
            raise InputError(
                f"data is a {type(data).__name__}. Pass it through read_series first, which takes "
                "a path, a DataFrame or a dict of columns."
            )
        labels = np.zeros(len(data)) if data.replicate is None else data.replicate
        groups = [np.flatnonzero(labels == label) for label in data.replicates or [0]]
        length = -(-max(map(len, groups)) // _TIME_BLOCK) * _TIME_BLOCK
        if max(data.ys.size, len(groups) * max(map(len, groups))) > MAX_OBSERVATIONS:
            raise InputError(
                f"The data exceed the limit of {MAX_OBSERVATIONS:,} observations. "
                "Thin them, or keep a part with between= or where=."
            )
        ts = np.array([np.pad(data.ts[rows], (0, length - len(rows)), "edge") for rows in groups])
        places = np.zeros((2, len(data)), int)
        for replicate, rows in enumerate(groups):
            places[0, rows], places[1, rows] = replicate, np.arange(len(rows))
        values = np.full((len(groups), length, len(data.names)), np.nan)
        values[tuple(places)] = data.ys
        present = ~np.isnan(values)
        programs = tuple(_compile(model, name) for name in data.names)
        return cls(
            data, programs, ts, np.where(present, values, 1), present, (places[0], places[1])
        )

    @property
    def count(self) -> int:
        return int(self.present.sum())

    @property
    def length(self) -> int:
        """The number of times in the longest replicate."""
        return int(self.places[1].max()) + 1

    def without(self, omitted: Bool[np.ndarray, "replicate time series"]) -> Self:
        present = self.present & ~omitted
        return dataclasses.replace(self, present=present, values=np.where(present, self.values, 1))

    def describe(self, chosen: Bool[np.ndarray, "replicate time series"]) -> str:
        """The first of the `chosen` observations, for a message."""
        replicate, time, series = first = tuple(np.argwhere(chosen)[0])
        where = f" in replicate {self.data.replicates[replicate]}" if self.data.replicates else ""
        more = f" (the first of {chosen.sum()})" if chosen.sum() > 1 else ""
        return (
            f"{self.data.names[series]} is {self.values[first]:g} at time "
            f"{self.ts[replicate, time]:g}{where}{more}"
        )

    def first_values(self, state: str) -> Float[np.ndarray, " replicate"]:
        """Each replicate's measurement of `state` at its first time; NaN without one."""
        for series, program in enumerate(self.programs):
            if program.results[0][0].strip() == state:
                return np.where(self.present[:, 0, series], self.values[:, 0, series], np.nan)
        return np.full(len(self.ts), np.nan)


def observe(
    programs: Sequence[Program],
    model: Model,
    ts: Float[Any, " time"],
    ys: Float[Array, "time state"],
) -> Float[Array, "time series"]:
    """The observed series along a trajectory."""
    values = {**model.parameters, **{state: ys[:, i] for i, state in enumerate(model.states)}}
    return jnp.stack([x for program in programs for x in program(values, ts).values()], axis=-1)


def state_called(model: Model, name: str) -> str | None:
    """The state `name`, or else the one that differs from it only in letter case."""
    if name in model.states:
        return name
    alike = [state for state in model.states if state.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 and name not in model.parameters else None


def _compile(model: Model, name: str) -> Program:
    detail = ""
    try:
        program = observed_program(model, state_called(model, name) or name)
        if any(step.operation == "state" for step in program.steps):
            return program
    except InputError as error:
        detail = "" if name.isidentifier() else f" {error}"
    raise InputError(
        f"The series {name!r} is not a state of {model.name}, nor an expression in its states. "
        f"Say which columns measure which of {', '.join(model.states)}, as in "
        f"columns={{{model.states[0]!r}: {name!r}}}.{detail}"
    )
