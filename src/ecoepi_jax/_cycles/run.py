"""Looking at ever later stretches of one simulation."""

import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.base import Model
from .._model.events import events
from .._model.laws import laws
from .._model.structure import structure
from .._model.windows import check_windows
from .._solve import Solution, Status, simulate
from .._support.errors import NumericalError, ResultWarning
from .coordinates import Resumed, can_go_deep, has_logarithm
from .rates import fastest_rate, longest_mean_delay

SAMPLES = 16384
_RTOL = 1e-10  # of a run that a cycle is sought in
_DISTRIBUTED_RTOL = 1e-8  # ... where every stage of a step costs a quadrature

# Each factor of e costs the solver some thirty steps, and a logarithm falls in a straight line.
# Below this share of a population's peak that outweighs compiling the run a second time.
_DEEP = 1e-20
_RESUMED_AFTER = 6  # delays; by then a spline can follow the history


class Stretch(NamedTuple):
    ts: Float[np.ndarray, " time"]
    ys: Float[np.ndarray, "time state"]
    logs: Float[np.ndarray, "time state"]  # of the magnitudes, also where `ys` underflows
    steps: int  # since the start of the run

    def encoded(self, logarithmic: np.ndarray, units: np.ndarray) -> np.ndarray:
        """As the states of `InLogarithms`."""
        return np.where(logarithmic, self.logs - np.log(units), self.ys / units)


class Run:
    """Every stretch is simulated afresh from the start, so that no new one needs compiling.

    Once a population has been seen very low, all but the very beginning is run `in_logarithms`.
    """

    def __init__(
        self,
        model: Model,
        y0: Any,
        history: Any,
        solver: Any,
        rtol: float | None = None,
        begins: float = 0.0,
    ) -> None:
        self.model, self.solver, self.laws = model, solver, laws(model)
        self.rtol = rtol or (_DISTRIBUTED_RTOL if structure(model).kernels else _RTOL)
        self._given = {"y0": y0, "history": history}
        self.has_history, self.has_own_start = history is not None, y0 is None and history is None
        self.begins = float(history.ts[-1]) if isinstance(history, Solution) else begins
        self.in_logarithms: Resumed | None = None
        self._warned, self._may_go_deep = False, can_go_deep(model) and not events(model)
        self.peaks = np.zeros(len(model.states))  # the largest magnitudes so far
        self.start = self._as_written(np.zeros(SAMPLES)).ys[0]
        self.longest_delay = longest_mean_delay(model, self.start)
        rate = fastest_rate(model, self.start)
        self.time_scale = 1 / rate if rate else self.longest_delay or 1.0
        self.resumes = _RESUMED_AFTER * self.longest_delay + self.time_scale

    @property
    def units(self) -> Float[np.ndarray, " state"]:
        return np.where(self.peaks > 0, self.peaks, 1.0)

    @property
    def constant_past(self) -> Float[np.ndarray, " state"] | None:
        """The history that was given, if it is seen to be constant."""
        history = self._given["history"]
        if isinstance(history, tuple) and len(history) == 2 and np.ndim(history[1]) == 2:
            return None if np.ptp(history[1], axis=0).any() else np.asarray(history[1])[0]
        is_state = isinstance(history, list | tuple | np.ndarray) and len(history) == len(
            self.start
        )
        return np.asarray(history, float) if is_state and all(map(np.isscalar, history)) else None

    @property
    def atol(self) -> float:
        signed = [self.model.states.index(state) for state in self.model.signed]
        return 1e-3 * self.rtol * self.units[signed].min(initial=1.0)

    def between(self, first: float, last: float) -> Stretch:
        return self.at(np.linspace(first, last, SAMPLES))

    def at(self, ts: Float[np.ndarray, " time"]) -> Stretch:
        """`ts` count from the beginning."""
        if self.in_logarithms and ts[0] >= self.resumes:
            with contextlib.suppress(NumericalError):
                return self._deep(self.in_logarithms, ts)
            # A population may be going below zero. The equations as written can say so.
            self.in_logarithms = None
        stretch = self._as_written(ts)
        low = np.abs(stretch.ys).min(axis=0) < _DEEP * self.peaks
        if self._may_go_deep and ts[0] >= self.resumes and (low & has_logarithm(self.model)).any():
            check_windows(self.model)  # in logarithms an integral is its nodes
            self._may_go_deep, self.in_logarithms = False, self._resumed()
            return self.at(ts)
        return stretch

    def at_any(self, ts: Float[np.ndarray, " time"]) -> Stretch:
        """`at` any number of times, in any order."""
        order = np.argsort(ts)
        padded = np.pad(ts[order], (0, -len(ts) % SAMPLES), mode="edge")
        parts, back = list(map(self.at, padded.reshape(-1, SAMPLES))), np.argsort(order)
        ys, logs = np.vstack([p.ys for p in parts]), np.vstack([p.logs for p in parts])
        return Stretch(ts, ys[back], logs[back], parts[-1].steps)

    def _as_written(self, ts: Float[np.ndarray, " time"]) -> Stretch:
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
        return Stretch(ts, ys[1:], _log_size(ys[1:]), int(solution.steps))

    def _resumed(self) -> Resumed | None:
        """None if a population has no logarithm where the run would be resumed."""
        span = self.resumes - np.array([self.longest_delay, 0.0])
        past = self._as_written(np.linspace(span[0], span[1], SAMPLES))
        logarithmic = has_logarithm(self.model) & (self.peaks > 0)
        if not (past.ys[:, logarithmic] > 0).all():
            return None
        samples = past.encoded(logarithmic, self.units)
        return Resumed(self.model, logarithmic, self.units, self.begins + span, samples)

    def _deep(self, model: Resumed, ts: Float[np.ndarray, " time"]) -> Stretch:
        times = self.begins + np.append(self.resumes, ts)
        # An absolute error in a logarithm is a relative one in the population.
        solution = simulate(model, times, rtol=self.rtol, atol=self.rtol, solver=self.solver)
        u = np.asarray(solution.ys)[1:]
        logs = np.where(model.logarithmic, u, _log_size(u)) + np.log(model.units)
        with np.errstate(over="ignore"):
            ys = np.where(model.logarithmic, np.exp(logs), u * model.units)
        if not np.isfinite(ys).all():
            raise NumericalError("a population overflows")
        self.peaks = np.maximum(self.peaks, np.abs(ys).max(axis=0))
        return Stretch(ts, ys, logs, int(solution.steps))


def _log_size(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values))
