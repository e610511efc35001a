"""What a sweep with noise computes: replicates in every cell."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._model import Model
from .._model.system import by_state, populations
from .._solve.noisy.ensemble import run_replicates
from .._solve.noisy.loop import new_task
from .._solve.noisy.steps import Steps
from .._solve.posing import Start
from .._solve.status import Status
from .._support.devices import Device
from .._support.errors import InputError, briefly
from .._tiles.cells import Columns
from .._tiles.cutting import TileRule
from .._tiles.job import Job, Variable, in_words, status_variable
from .words import survivors

REPLICATE = "replicate"
_THRESHOLD = 1e-6
_PATHS = {"cpu": 4096, "accelerator": 2**17}  # in a tile, unless one cell has more


@dataclasses.dataclass(frozen=True)
class Ensemble:
    ts: np.ndarray
    start: Start
    steps: Steps
    seed: Any
    replicates: int
    thresholds: dict[str, float]  # of the populations
    discard: float
    trajectories: bool
    summaries: bool
    ring_size: int | None

    def compute(self, model: Model, values: Columns, device: Device) -> Columns:
        task = new_task(model, self.ts, self.start, self.steps, self.seed, values)
        limits = np.array([self.thresholds.get(state, -np.inf) for state in model.states])
        task = task._replace(
            outputs=task.outputs if self.trajectories else None,
            thresholds=limits,
            first_kept=np.floor(self.discard * self.steps.count),
        )
        found = run_replicates(
            task, values, self.replicates, self.summaries, self.ring_size, device
        )
        results: dict[str, Any] = {"final": found.final, "status": found.status}
        results |= {} if found.ys is None else {"trajectory": found.ys}
        if found.summaries is not None:
            present = np.asarray(found.final) > limits[:, None]
            failed = np.asarray(found.status) > Status.NEGATIVE
            never = np.where(present, np.nan, self.ts[0])  # absent throughout: gone at once
            results |= dict(zip(("minimum", "maximum", "mean"), found.summaries, strict=True))
            results["extinction_time"] = np.where(np.isinf(found.fell), never, found.fell)
            results["survivors"] = survivors(model.states, present.T, failed)
        return {
            name: np.moveaxis(x, -1, 0).reshape(-1, self.replicates, *x.shape[:-1])
            for name, x in results.items()
        }

    def job(self, model: Model, record: dict[str, Any]) -> Job:
        """`record` holds the settings that every sweep has."""
        # A range, so that too many replicates meet the memory budget before any array is made.
        labels: dict[str, Any] = {
            REPLICATE: range(self.replicates),
            "state": np.array(model.states, object),
        }
        record |= {"dt": float(self.steps.dt), "seed": int(self.seed)}
        cells = {kind: max(paths // self.replicates, 1) for kind, paths in _PATHS.items()}
        return Job(
            kind="sweep",
            model=model,
            compute=self.compute,
            variables=self._variables(record["dtype"]),
            labels={**labels, "time": self.ts} if self.trajectories else labels,
            options=record | {"replicates": self.replicates, "extinct_below": self.thresholds},
            tiles=TileRule(1, cells["cpu"], cells["cpu"], cells["accelerator"]),
            failures={code: in_words(code) for code in Status if code},
            advice="Simulate a replicate of that cell alone, with the same seed and dt, to see the "
            "cause and the remedy. Where the step is too long, shorten dt.",
            span=(self.ts[0], self.ts[-1]),
        )

    def _variables(self, dtype: str) -> tuple[Variable, ...]:
        def numbers(name: str, meaning: str, *along: str) -> Variable:
            return Variable(name, dtype, {"long_name": meaning}, after=(REPLICATE, *along, "state"))

        alive = {"long_name": "states that end above extinct_below"}
        summaries = (
            *(numbers(x, f"{x} after the transient") for x in ("minimum", "maximum", "mean")),
            numbers("extinction_time", "when the state first fell to extinct_below"),
            Variable("survivors", "object", alive, after=(REPLICATE,)),
        )
        return (
            numbers("final", "state at the end"),
            *(summaries if self.summaries else ()),
            dataclasses.replace(status_variable(Status), after=(REPLICATE,)),
            *([numbers("trajectory", "state at each time", "time")] if self.trajectories else []),
        )


def read_thresholds(model: Model, given: Any) -> dict[str, float]:
    """The argument `extinct_below`, for each population."""
    names = [state for state, x in zip(model.states, populations(model), strict=True) if x]
    chosen = dict.fromkeys(
        names, _THRESHOLD if given is None or isinstance(given, Mapping) else given
    )
    chosen |= by_state(model, given, "extinct_below") if isinstance(given, Mapping) else {}
    for state, value in chosen.items():
        if state not in names:
            raise InputError(f"extinct_below: {state} is signed, and cannot die out. Leave it out.")
        if isinstance(value, bool) or not (
            isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
        ):
            raise InputError(f"extinct_below is {briefly(value)}. Give a density of zero or more.")
    return {state: float(value) for state, value in chosen.items()}
