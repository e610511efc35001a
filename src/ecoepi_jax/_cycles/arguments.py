"""Checks of the arguments that cycles and Lyapunov exponents share."""

import math
import numbers
from typing import Any

import jax
import numpy as np

from .._bifurcation import checks
from .._equilibria.parameter_sets import require_double_precision
from .._model.base import Model, is_traced
from .._model.system import check_delays, structure
from .._support.errors import InputError
from .rates import delay_values


def check_model(model: Model, caller: str) -> None:
    structure(model)
    if any(map(is_traced, jax.tree.leaves(model))):
        raise InputError(
            f"{caller} adapts its work to the numbers, so it cannot run under jit, vmap or grad. "
            "Call it directly, in a loop if need be."
        )
    require_double_precision()
    check_delays(model, delay_values(model))


def checked_range(model: Model, parameter: str, given: Any) -> tuple[float, float]:
    ends = checks.checked_range(model, parameter, given)
    for end in ends:
        # An infinite delay, such as 1/rate at a rate of zero, only ends the branch there.
        delays = delay_values(there := model.replace(**{parameter: end}))
        check_delays(there, delays[np.isfinite(delays)])
    return ends


def check_states(model: Model, states: tuple[str, ...]) -> None:
    if states != model.states:
        raise InputError(
            f"The orbit has the states {', '.join(states)}, but {model.name} has "
            f"{', '.join(model.states)}. Give an orbit of the same model."
        )


def number_between(name: str, value: Any, low: float, high: float = math.inf) -> float:
    real = np.asarray(value, dtype=object).ndim == 0 and np.asarray(value).dtype.kind in "fiu"
    if not (real and low <= value <= high and math.isfinite(value)):
        limits = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
        raise InputError(f"{name} is {value!r}. Give a finite number {limits}.")
    return float(value)


def count_between(name: str, value: Any, low: int, high: int) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and low <= int(value) <= high):
        raise InputError(f"{name} is {value!r}. Give a whole number from {low} to {high}.")
    return int(value)
