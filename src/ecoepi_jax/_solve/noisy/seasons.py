"""Catching steps that would miss the seasons, which no look at the states can show."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..._model import Model
from ..._model.algebra import Algebra
from ..._model.base import is_traced
from ..._model.forcing import periods
from ..._model.noise import noise_program
from ..._model.periods import courses
from ..._model.program import Program, needed_for
from ..._model.structure import once_for_equations, structure
from ..._model.sums import Values
from ..._model.switches import timing
from ..._model.terms import rates_program
from ..._support.batches import concretely
from ..._support.errors import InputError, ResultWarning

_STEPS_IN_PERIOD = 8


def check_forcing(model: Model, dt: float, varied: Mapping[str, Any]) -> None:
    """Refuse a `dt` that misses the forcing's period, in any cell, and warn of a lesser rhythm."""
    if any(map(is_traced, jax.tree.leaves(model))):
        return
    with concretely():
        values = Values(Algebra(), model, columns=varied)
        parts = [_shortest_period(program, values) for program in _timed_programs(model)]
        timed = structure(model).reads_time
        whole = _least_above_zero(periods(model, varied)) if timed else math.inf
    remedy = f"Shorten dt, so that a period has {_STEPS_IN_PERIOD} steps at the very least."
    if whole < _STEPS_IN_PERIOD * dt:
        raise InputError(
            f"The forcing of {model.name} has a period of {whole:g}, and dt is {dt:g}. {remedy}"
        )
    if (part := min(parts, default=math.inf)) < _STEPS_IN_PERIOD * dt:
        warnings.warn(
            f"A term in the rates or the noise of {model.name} has a period of {part:g}, and dt "
            f"is {dt:g}, so the paths may be wrong. {remedy}",
            ResultWarning,
            stacklevel=2,
        )


@once_for_equations
def _timed_programs(model: Model) -> tuple[Program, ...]:
    """Those of the rates and of the noise, as far as they can be read and depend on t."""

    def reads_time(program: Program) -> bool:
        needed = needed_for(program.steps, (at for _, at in program.results))
        return any(program.steps[i].operation == "time" for i in needed)

    rates = rates_program(model)
    both = (timing(model) if isinstance(rates, str) else rates).program, noise_program(model)
    return tuple(program for program in both if program and reads_time(program))


def _shortest_period(program: Program, values: Values) -> float:
    """Of any part that the results feel. A daily rhythm counts although the whole is yearly."""
    found = courses(program, lambda name: np.asarray(values.parameter(name), float))
    felt: dict[int, Any] = {at: True for _, at in program.results}
    shortest = math.inf
    for position in reversed(found):
        # A product with an amplitude of zero has no period, and so hides its other factor.
        period = np.where(felt[position], found[position].repeats_after, 0)
        shortest = min(shortest, _least_above_zero(period))
        for i in program.steps[position].inputs:
            felt[i] = felt.get(i, False) | (period > 0)
    return shortest


def _least_above_zero(lengths: np.ndarray) -> float:
    return float(lengths[lengths > 0].min(initial=math.inf))
