"""Checks of the arguments that the bifurcation tools share."""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._equilibria.parameter_sets import require_double_precision
from .._equilibria.steady import is_traced
from .._model import system
from .._model.base import Model
from .._model.laws import general_laws
from .._model.reduced import reduced
from .._support.errors import InputError, unknown_name
from .taylor import Family


def checked_family(model: Model, ranges: Mapping[str, Any]) -> tuple[Family, np.ndarray]:
    """The model as a function of the parameters in `ranges`, and the ranges as rows."""
    system.require_autonomous(model, "branches of equilibria", ranges)
    require_double_precision()
    if is_traced(model):
        raise InputError(
            "The number of branches and points depends on the parameters, so they cannot be found "
            "under jit or vmap. Call this outside; jax.grad works on the result of hopf_points."
        )
    bounds = np.array([checked_range(model, name, given) for name, given in ranges.items()])
    family = Family(reduced(model, general_laws(model, tuple(ranges))), list(ranges))
    state = np.ones(len(family.model.states))
    for corner in itertools.product(*bounds):
        delays = family.expand(state, np.array(corner), state == 0).delays
        # An infinite delay, such as 1/rate at a rate of zero, only ends the branches there.
        system.check_delays(family.at(corner), delays[np.isfinite(delays)])
    return family, bounds


def checked_name(parameter: Any) -> str:
    """`parameter`, if it is one name."""
    if not isinstance(parameter, str):
        raise InputError(f'Name the parameter to vary, such as "tau", not {parameter!r}.')
    return parameter


def checked_range(model: Model, name: str, given: Any) -> tuple[float, float]:
    """The two ends of the range of the parameter `name`."""
    if name not in model.parameters:
        raise InputError(unknown_name("parameter", name, model.parameters))
    try:
        low, high = (end.item() if hasattr(end, "item") else end for end in given)
    except (TypeError, ValueError):
        low = high = None
    if not (isinstance(low, numbers.Real) and isinstance(high, numbers.Real)):
        raise InputError(f"The range of {name} must be two numbers (low, high), not {given!r}.")
    low, high = float(low), float(high)
    if not math.isfinite(high - low):
        raise InputError(f"The range of {name} is {low}..{high}. Give it finite ends.")
    if not high - low > 1e-9 * max(abs(low), abs(high)):
        raise InputError(
            f"The range of {name}, {low!r}..{high!r}, is empty or too narrow. "
            "Give the lower end first, and ends that differ within nine digits."
        )
    return low, high
