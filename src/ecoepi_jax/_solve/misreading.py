"""Words for a delay that has reached into the future, or past the history that is kept."""

import numpy as np
from jaxtyping import Float

from .._model import Model
from .._model.structure import structure
from .._model.sums import text
from .._model.terms import terms
from .._support.errors import Error, InputError, NumericalError
from .history import Points
from .lookup import outer_delays
from .posing import Inputs
from .status import Status


def misread_error(
    status: Status, inputs: Inputs, t: float, misread: Float[np.ndarray, " reader"]
) -> Error:
    """`misread` has the delays at fault, at the time t, as `Reach` keeps them."""
    model, (_, history, earlier) = inputs.model, inputs.start
    reader = int(np.argmax(misread != -np.inf))
    lag, place = misread[reader], f"In {model.name}, {_term(model, reader)}"
    if np.isnan(lag):
        return InputError(
            f"{place} has a delay that is not a number at t = {t:.8g}. Look in it for 0/0, or the "
            "root or logarithm of a negative number."
        )
    if lag < 0:
        return InputError(
            f"{place} reads the future from t = {t:.6g} on, where its delay is below zero. A "
            "delay must be zero or positive: change the parameters, or bound it with max(..., 0)."
        )
    reads = f"{place} at t = {t:.8g} reads back to t = {t - lag:.8g}"
    if status == Status.RING_FULL:
        return NumericalError(
            f"{reads}, more steps than can be stored. Loosen rtol, or choose solver='kvaerno5'."
        )
    history = history if earlier is None else earlier.history
    if isinstance(history, Points) and t - lag < history.times[0] + 1e-6 * abs(lag):
        return InputError(
            f"{reads}, and the history's points begin at t = {history.times[0]:g}. Add earlier "
            "points, or move the start."
        )
    return InputError(
        f"{reads}, which the earlier run has not kept. Repeat that with a larger ring_size."
    )


def _term(model: Model, reader: int) -> str:
    shape = structure(model)
    delays = outer_delays(shape)
    if reader >= len(delays):
        kernel = (reader - len(delays)) // 2
        kind = shape.kernels[kernel]
        number = shape.kernels[: kernel + 1].count(kind)
        return f"{'gamma_delay' if kind == 'gamma' else 'integral'} number {number}"
    entry, read = shape.lag_delays.index(delays[reader]), terms(model)
    for atom, its_entry in read.lagged.items() if read else ():
        if read and its_entry == entry:
            return text(read.algebra, {((atom, 1),): 1})[:200]
    return f"past({model.states[shape.lag_states[entry]]!r}, ...)"
