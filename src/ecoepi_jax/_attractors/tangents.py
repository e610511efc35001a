"""Perturbations carried along a simulation leg by leg, and how much they have grown."""

import abc
import warnings
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._cycles.coordinates import InLogarithms, counters
from .._cycles.run import SAMPLES, Run
from .._model.system import populations, structure
from .._solve import simulate
from .._support.errors import NumericalError, ResultWarning
from .variational import Orthonormal, Restarted, Variational, WithMovingDelays

# Powers of e by which the perturbations may drift apart in one leg: aimed at, accepted, and
# the most that leaves the weakest of them any digits.
_AIM, _ACCEPTED, _RESOLVABLE = 8.0, 14.0, 25.0
_NUDGE = 0.01  # of a step; the slope of the past is then right to about a millionth


class Tangents(abc.ABC):
    """`growth[i]` holds the logarithms of the growth in the time `times[i]` since `begins`."""

    def __init__(self, run: Run, begins: float, count: int, trends: np.ndarray) -> None:
        self.run, self.begins, self.count = run, run.begins + begins, count
        self.perturbed, self._deep = ~counters(run.model, run.laws), run.in_logarithms
        base, units = run.model, run.units
        if deep := self._deep:
            base, units = InLogarithms(base, deep.logarithmic, deep.units), np.ones_like(units)
        self.equations = base, units, self.perturbed, trends, count
        self.times, self.growth = [0.0], [np.zeros(count)]
        self.legs = 0

    def extend(self, end: float, advance: Callable[[float], None]) -> None:
        """Go on to about the time `end`."""
        while (now := self.times[-1]) < end * (1 - 1e-9):
            self._take_leg(now, end)
            self.legs += 1
            advance(self.times[-1] - now)

    @abc.abstractmethod
    def _take_leg(self, now: float, end: float) -> None: ...

    def _states_at(self, ts: np.ndarray) -> Float[np.ndarray, "time state"]:
        stretch, deep = self.run.at_any(ts), self._deep
        return stretch.encoded(deep.logarithmic, deep.units) if deep else stretch.ys

    def _simulate(self, model: Variational, ts: np.ndarray, y0: np.ndarray) -> np.ndarray:
        run = self.run
        # A population that has underflowed may be a little below zero, where none can start.
        y0 = np.where(populations(model), np.maximum(y0, 0), y0)
        atol = 1e-3 * run.rtol if self._deep else run.atol
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)  # the run before has said it once
            solution = simulate(
                model, self.begins + ts, y0, rtol=run.rtol, atol=atol, solver=run.solver
            )
        return np.asarray(solution.ys)


def tangents_after(
    run: Run, transient: float, count: int, step: float, trends: np.ndarray
) -> Tangents:
    """Random perturbations of the run's state at the end of the transient."""
    earliest = run.longest_delay + (1.01 * run.resumes if run.in_logarithms else 0.0)
    if run.longest_delay:
        return _WithDelays(run, max(transient, earliest), count, trends, step)
    return _WithoutDelays(run, max(transient, earliest), count, trends)


class _WithoutDelays(Tangents):
    """The equations keep the perturbations orthonormal, so a leg may be of any length."""

    def __init__(self, run: Run, begins: float, count: int, trends: np.ndarray) -> None:
        super().__init__(run, begins, count, trends)
        (self.state,) = self._states_at(np.array([begins]))
        self.frame = np.random.default_rng(0).standard_normal((count, len(self.state)))

    def _take_leg(self, now: float, end: float) -> None:
        ts = np.linspace(now, min(now + end / 16, end), 513)
        frame = np.zeros_like(self.frame)
        frame[:, self.perturbed] = np.linalg.qr(self.frame[:, self.perturbed].T).Q.T
        y0 = np.concatenate([self.state, frame.ravel(), np.zeros(self.count)])
        ys = self._simulate(Orthonormal(*self.equations), ts, y0)
        rows = ys[-1, : -self.count].reshape(self.count + 1, -1)
        self.state, self.frame = rows[0], rows[1:]
        self.times.extend(ts[1:])
        self.growth.extend(self.growth[-1] + ys[1:, -self.count :])


class _WithDelays(Tangents):
    """A perturbation is a stretch of history. They are orthonormalised between legs."""

    def __init__(
        self, run: Run, begins: float, count: int, trends: np.ndarray, step: float
    ) -> None:
        super().__init__(run, begins, count, trends)
        delay = run.longest_delay
        points = int(np.clip(4 ** np.ceil(np.log2(4 * delay / step) / 2), 256, SAMPLES))
        self.offsets = np.linspace(-delay, 0, points)
        self.past = self._states_at(begins + self.offsets)
        waves = np.cos(np.outer(self.offsets, np.arange(count + 2)) * np.pi / delay)
        shape = count + 2, count, len(self.perturbed)
        mixed = np.tensordot(waves, np.random.default_rng(0).standard_normal(shape), 1)
        self.frame, _ = self._orthonormalised(mixed)
        self.length, self.nudge = max(delay, 10 * step), np.asarray(_NUDGE * step)

    def _take_leg(self, now: float, end: float) -> None:
        delay = self.run.longest_delay
        length = max(delay, min(self.length, end / 200))
        samples = np.concatenate([self.past[:, None], self.frame], axis=1)
        samples = samples.reshape(len(self.offsets), -1)
        span = self.begins + now + self.offsets[[0, -1]]
        ys = self._restarted(span, samples, now + np.append(0, length + self.offsets))
        rows = ys[1:].reshape(len(self.offsets), self.count + 1, -1)
        frame, growth = self._orthonormalised(rows[:, 1:])
        spread = np.ptp(np.append(growth, 0))
        self.length = length * np.clip(_AIM / (spread + 1e-9), 0.25, 2)
        if not spread <= _ACCEPTED and length > delay:
            self.length = length / 4
            return
        if not np.ptp(growth) <= _RESOLVABLE:
            raise NumericalError(
                f"The last of {self.count} exponents of {self.run.model.name} is too far below the "
                "first to be resolved. Ask for fewer."
            )
        self.past, self.frame = rows[:, 0], frame
        self.times.append(now + length)
        self.growth.append(self.growth[-1] + growth)

    def _restarted(self, span: np.ndarray, samples: np.ndarray, ts: np.ndarray) -> np.ndarray:
        if not any(structure(self.run.model).varying):
            return self._simulate(Restarted(*self.equations, span, samples), ts, samples[-1])
        model = WithMovingDelays(*self.equations, span, samples, self.nudge)
        try:
            return self._simulate(model, ts, samples[-1])
        except NumericalError as error:
            raise NumericalError(
                f"The perturbations of {model.name} cannot be followed from t = {span[1]:.6g}. A "
                f"delay may have outgrown the {np.ptp(span):.6g} time units that are kept: give a "
                "longer transient, or use sweep(..., exponent=True)."
            ) from error

    def _orthonormalised(
        self, frame: Float[np.ndarray, "time vector state"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """In the mean square over the history; also the logarithms of the factors taken out."""
        points, count, _ = frame.shape
        vectors = frame[:, :, self.perturbed].swapaxes(1, 2).reshape(-1, count)
        columns, triangle = np.linalg.qr(vectors / np.sqrt(points))
        frame = np.zeros_like(frame)
        frame[:, :, self.perturbed] = columns.reshape(points, -1, count).swapaxes(1, 2)
        return frame * np.sqrt(points), np.log(np.maximum(np.abs(np.diag(triangle)), 1e-300))
