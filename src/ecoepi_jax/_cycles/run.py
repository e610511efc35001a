"""Looking at ever later stretches of one simulation."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.base import Model
from .._solve import Solution, Status, simulate
from .._support.errors import ResultWarning
from .cycle import delay_values, fastest_rate

SAMPLES = 16384


class Stretch(NamedTuple):
    ts: Float[np.ndarray, " time"]
    ys: Float[np.ndarray, "time state"]
    steps: int  # since the start of the run


class Run:
    """Every stretch is simulated afresh from the start, which needs one compilation in all."""

    def __init__(self, model: Model, y0: Any, history: Any, solver: Any, rtol: float) -> None:
        self.model, self.solver, self.rtol = model, solver, rtol
        self._given = {"y0": y0, "history": history}
        self.begins = float(history.ts[-1]) if isinstance(history, Solution) else 0.0
        self.longest_delay = float(delay_values(model).max(initial=0))
        self._warned = False
        self.peaks = np.zeros(len(model.states))  # the largest magnitudes so far
        start = self.at(np.zeros(SAMPLES)).ys[0]
        rate = fastest_rate(model, start)
        self.time_scale = 1 / rate if rate else self.longest_delay or 1.0

    @property
    def units(self) -> Float[np.ndarray, " state"]:
        return np.where(self.peaks > 0, self.peaks, 1.0)

    @property
    def atol(self) -> float:
        signed = [self.model.states.index(state) for state in self.model.signed]
        return 1e-3 * self.rtol * self.units[signed].min(initial=1.0)

    def between(self, first: float, last: float) -> Stretch:
        return self.at(np.linspace(first, last, SAMPLES))

    def at(self, ts: Float[np.ndarray, " time"]) -> Stretch:
        """`ts` count from the beginning."""
        with warnings.catch_warnings():
            if self._warned:  # that a population goes below zero
                warnings.simplefilter("ignore", ResultWarning)
            solution = simulate(
                self.model,
                self.begins + np.append(0.0, ts),
                **self._given,
                rtol=self.rtol,
                atol=self.atol,
                solver=self.solver,
            )
        self._warned |= int(solution.status) == Status.NEGATIVE
        ys = np.asarray(solution.ys)
        self.peaks = np.maximum(self.peaks, np.abs(ys).max(axis=0))
        return Stretch(ts, ys[1:], int(solution.steps))
