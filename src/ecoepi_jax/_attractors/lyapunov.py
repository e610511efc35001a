"""`lyapunov_exponents`: the mean growth rates of perturbations along a simulation."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._cycles.arguments import check_model, number_between
from .._cycles.run import Run
from .._model.base import Model
from .._model.forcing import require_continuous
from .._model.structure import structure
from .._solve.growth import WINDOWS, mean_and_error, tapered_means
from .._support.errors import InputError, ResultWarning, count_between
from .._support.progress import progress_bar
from .._support.results import Columns, Result
from .nodes import longest_reached, nodes_error, require_discrete
from .stages import Tail, staged
from .tangents import Tangents, tangents_after

Rates = Float[np.ndarray, " exponent"]

_MOST_EXPONENTS = 32
_TRANSIENT_STEPS = 5_000
_FIRST_STEPS, _DOUBLINGS = 30_000, 5
_ENOUGH_LEGS = 3_000  # each costs a call of the solver, however few steps it takes
_SETTLING = 0.1  # the share of the run in which the perturbations find their directions


class LyapunovExponents(Result, np.ndarray):
    """An array of exponents, largest first, averaged over `duration`.

    `error` is the half-width of an interval of about 95% for each.
    """

    error: Rates
    duration: float

    def __new__(cls, values: Rates, error: Rates, duration: float) -> "LyapunovExponents":
        exponents = np.array(values, dtype=float).view(cls)
        exponents.error, exponents.duration = error, duration
        exponents.flags.writeable = False
        return exponents

    # What is derived from the exponents is a plain array, since the error would not apply to it.
    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __float__(self) -> float:
        return self.item()

    def __reduce__(self) -> Any:
        if not vars(self):  # a view or a copy
            return np.array(self).__reduce__()
        return type(self), (np.array(self), self.error, self.duration)

    def __repr__(self) -> str:
        if not vars(self):
            return repr(np.asarray(self))
        pairs = (f"{x:.6g} ± {e:.2g}" for x, e in zip(self, self.error, strict=True))
        return f"LyapunovExponents({', '.join(pairs)})"

    __str__ = __repr__

    def _columns(self) -> Columns:
        return {"exponent": np.asarray(self).ravel(), "error": vars(self).get("error", np.nan)}


def lyapunov_exponents(
    model: Model,
    count: int = 1,
    *,
    y0: Any = None,
    history: Any = None,
    duration: float | None = None,
    transient: float | None = None,
    rtol: float = 1e-7,
    solver: Any = "tsit5",
    progress: bool | None = None,
) -> LyapunovExponents:
    """The `count` largest Lyapunov exponents of the attractor that a simulation reaches.

    A positive one means chaos. The result is an array, with an `error` for each exponent.
    The exponent 0 of a conserved total or of a counter does not count.

    Args:
        model: Equations with or without forcing, and delays of any kind.
        count: How many. Without delays there are as many as states, less totals and counters.
        y0: Where the simulation starts, as in `simulate`.
        history: The simulation's history, as in `simulate`.
        duration: The time to average over. By default it doubles until the exponents are known
            to 0.5%, or about a million steps are taken.
        transient: The time to simulate first. By default some thousands of steps.
        rtol: The relative error allowed in each step.
        solver: The solver; "kvaerno5" for stiff equations.
        progress: Whether to show progress. By default, in a terminal after a second.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced").replace(k=6)
        >>> exponents = ee.lyapunov_exponents(model, duration=2000, transient=500)
        >>> print(f"{exponents[0]:.2f}")  # the real part of the rightmost root
        -0.05
    """
    check_model(model, "lyapunov_exponents")
    require_continuous(model, "lyapunov_exponents", pulses=False)
    count = count_between("count", count, 1, _MOST_EXPONENTS)
    require_discrete(model, count)
    rtol = number_between("rtol", rtol, 1e-12, 1e-3)
    run = Run(model, y0, history, solver, rtol)
    asked, tail, started = count, Tail(), run.begins
    if structure(model).has_gamma:
        run, tail = staged(run)
    if tail.rate < np.inf and not run.longest_delay:
        count = min(count, _free_states(run))
    varying = any(structure(model).varying)
    if count > len(run.model.states) and not (run.longest_delay or varying):
        raise InputError(
            f"Without delays, {model.name} has one exponent for each state. "
            f"Give a count of at most {len(model.states)}."
        )
    if duration is not None:
        duration = number_between("duration", duration, max(10 * run.longest_delay, 1e-300))
    if transient is not None:
        transient = max(number_between("transient", transient, 0) - (run.begins - started), 0)
    warm_up, step = _warm_up(run)
    transient = warm_up if transient is None else transient
    if varying:
        run.longest_delay = longest_reached(run, transient, 4 * warm_up, step)
    count, neutral = _counts(run, count)
    first, last = _lengths(run, duration, step)
    trends, doubt = _trends(run, transient, max(first, last / 4))
    doubt += nodes_error(run, transient, step)
    tangents = tangents_after(run, transient, count + neutral, step, trends)
    with progress_bar("Lyapunov exponents", 1.0, progress) as advance:
        rates, error = _average(tangents, count, (first, last), step, advance)
    floor = rtol / step  # what the steps' own errors could add up to
    rates, error = tail.above(model.name, rates, error + floor, asked)
    error += doubt + tail.doubt(rates, 1 / run.time_scale)
    return LyapunovExponents(rates, error, (1 - _SETTLING) * tangents.times[-1])


def _free_states(run: Run) -> int:
    return len(run.model.states) - len(run.laws.counters) - len(run.laws.totals)


def _counts(run: Run, count: int) -> tuple[int, int]:
    """How many exponents to give, and how many more to compute because totals make them zero."""
    totals, free = len(run.laws.totals), _free_states(run)
    if run.longest_delay or count <= free:
        return count, totals
    if not free:  # nothing moves, and zeros are all that there is to say
        return min(count, totals), 0
    message = (
        f"{run.model.name} has only {free} of the {count} exponents asked for. Those of its "
        "conserved totals and counters are zero, and do not count."
    )
    warnings.warn(message, ResultWarning, stacklevel=3)
    return free, totals


def _lengths(run: Run, duration: float | None, step: float) -> tuple[float, float]:
    """The shortest and the longest time for which the perturbations are followed."""
    if duration is not None:
        return duration / (1 - _SETTLING), duration / (1 - _SETTLING)
    first = max(_FIRST_STEPS * step, 100 * run.longest_delay)
    return first, first * 2**_DOUBLINGS


def _trends(run: Run, begins: float, length: float) -> tuple[np.ndarray, float]:
    """The mean slopes of the states that are run as logarithms, and the largest of their errors.

    This look ahead is also what turns the run to logarithms, if a population is going to need them.
    """
    begins, trends = max(begins, run.resumes), np.zeros(len(run.model.states))
    stretch = run.between(begins, begins + length)
    if not (deep := run.in_logarithms):
        return trends, 0.0
    slopes, errors = _estimate(stretch.ts - begins, stretch.logs[:, deep.logarithmic])
    clear = np.abs(slopes) > 2 * errors
    trends[deep.logarithmic] = np.where(clear, slopes, 0.0)
    return trends, errors[clear].max(initial=0)


def _warm_up(run: Run) -> tuple[float, float]:
    """A time that is long for this model, and the mean length of a step."""
    end = max(100 * run.time_scale, 10 * run.longest_delay)
    longest = 1e4 * end
    while (steps := run.between(end, end).steps) < _TRANSIENT_STEPS and end < longest:
        end *= min(10, 1.5 * _TRANSIENT_STEPS / max(steps, 1))
    # At rest, an implicit solver's steps grow without limit.
    return end, end / max(steps, _TRANSIENT_STEPS)


def _average(
    tangents: Tangents,
    count: int,
    lengths: tuple[float, float],
    step: float,
    advance: Callable[[float], None],
) -> tuple[Rates, Rates]:
    """Of the tangents' exponents the `count` furthest from zero, largest first, with errors."""
    end, last = lengths
    while True:
        tangents.extend(end, lambda length: advance(length / last))
        rates, error = _estimate(np.array(tangents.times), np.array(tangents.growth))
        # A total's zero is among these, unless they are all positive; then the least are too many.
        kept = np.argsort(-np.abs(rates))[:count]
        kept = kept[np.argsort(-rates[kept])]
        precise = (error <= np.maximum(0.005 * np.abs(rates), 1e-6 / step))[kept].all()
        if precise or end >= last or tangents.legs > _ENOUGH_LEGS:
            return rates[kept], error[kept]
        end *= 2


def _estimate(times: np.ndarray, growth: Float[np.ndarray, "time exponent"]) -> tuple[Rates, Rates]:
    """The slopes of the logarithms of growth and their errors, from overlapping windows.

    Tapered windows cancel the swings within an oscillation, which would otherwise decay as 1 / t.
    """
    grid = np.linspace(_SETTLING * times[-1], times[-1], (WINDOWS + 1) * 512 + 1)
    slopes = np.diff([np.interp(grid, times, column) for column in growth.T]) / np.diff(grid)
    return mean_and_error(tapered_means(slopes.T))
