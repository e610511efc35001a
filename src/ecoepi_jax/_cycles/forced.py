"""Whether a model's cycles are free or locked to a forcing, and with what period."""

import math

import numpy as np

from .._model.base import Model
from .._model.forcing import forcing, periods, require_continuous
from .._model.periods import common_period
from .._model.system import structure
from .._support.errors import InputError
from .arguments import require_followable
from .clock import Clock
from .collocation import SMALLEST_AMPLITUDE
from .cycle import Cycle
from .remeshing import refitted

_SHARES = np.array([0.3719, 0.3719 + 1e-6, 0.6871])  # of a range, away from round numbers


def forcing_period(model: Model, caller: str) -> float | None:
    """None if the time plays no part. What has no periodic solutions to solve for is refused."""
    period = forcing(model).period
    if period is not None:
        require_continuous(model, caller)
        require_followable(model, caller)
        _require_finite(model, period, "")
    return period


def dormant_period(model: Model) -> float | None:
    """The period of a forcing whose amplitude is zero."""
    found = forcing(model, [name for name, value in model.parameters.items() if value == 0])
    return found.period if found.is_periodic and not (found.triggers or found.jumps) else None


def period_along(
    model: Model, parameter: str, interval: tuple[float, float], value: float
) -> tuple[float | None, bool]:
    """The period where `parameter` is `value` but of no special size, and whether it varies."""
    if structure(model).autonomous:
        return None, False
    inside = periods(model, {parameter: interval[0] + _SHARES * (interval[1] - interval[0])})
    if not inside.any():
        return None, False
    _require_finite(model, inside.max(), f" as {parameter} varies")
    if inside[0] == inside[-1]:
        return float(inside[0]), False
    ends = periods(model, {parameter: np.array(interval)})
    if not (np.isfinite(ends) & (ends > 0)).all() or interval[0] * interval[1] < 0:
        raise InputError(
            f"{parameter} sets the period of the forcing, and the range {interval[0]:g} to "
            f"{interval[1]:g} holds a value at which there is none. Keep the range away from it."
        )
    return float(periods(model, {parameter: np.array(value)})), True


def in_time_with(cycle: Cycle, model: Model, beat: float, error: float) -> Cycle | None:
    """`cycle` as a guess for `model`, repeated until it spans whole periods `beat` of its forcing.

    None if it never does.
    """
    constant = cycle.profile.amplitude < SMALLEST_AMPLITUDE
    period = beat if constant else float(common_period(cycle.period, beat))
    if not math.isfinite(period):
        return None
    clock, mesh = Clock.of(model, beat, round(period / beat), len(cycle.mesh))
    return refitted(cycle, model, clock, mesh, error, period / cycle.period)


def _require_finite(model: Model, period: float, when: str) -> None:
    if not math.isfinite(period):
        raise InputError(
            f"The forcing of {model.name} does not repeat{when}, so it has no periodic solution. "
            "Use simulate or sweep. If it does repeat, state its period in the model."
        )
