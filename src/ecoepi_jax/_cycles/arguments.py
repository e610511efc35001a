"""Checks of the arguments that cycles and Lyapunov exponents share."""

import math
from typing import Any

import jax
import numpy as np

from .._bifurcation import checks
from .._equilibria.parameter_sets import require_double_precision
from .._model.base import Model, is_traced
from .._model.noise import say_noise_is_ignored
from .._model.system import check_delays, states_set, structure
from .._support.errors import InputError
from .memory import calls
from .rates import delay_values


def check_model(model: Model, caller: str) -> None:
    structure(model)
    if any(map(is_traced, jax.tree.leaves(model))):
        raise InputError(
            f"{caller} adapts its work to the numbers, so it cannot run under jit, vmap or grad. "
            "Call it directly, in a loop if need be."
        )
    require_double_precision()
    say_noise_is_ignored(model)
    check_delays(model, delay_values(model))


def require_followable(model: Model, caller: str) -> None:
    """Refuse the delays that collocation cannot follow across a pulse."""
    if not (shape := structure(model)).is_live:
        return
    made, moved = calls(model), np.asarray(states_set(model).any(axis=0))
    of_events = {shape.lag_delays[k] for each in shape.event_calls for k in each}
    inner = [x for x, term in zip(made.states, made.within, strict=True) if term >= 0]
    if any(shape.varying[delay] for delay in of_events):
        cause = "an event that reads the past at a delay that varies"
    elif moved[list(made.states) if any(shape.varying) else inner].any():
        cause = "a state that events make jump, and that a varying or distributed delay reads"
    else:
        return
    raise InputError(
        f"{model.name} has {cause}, which {caller} cannot take into account. Use simulate or sweep."
    )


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
