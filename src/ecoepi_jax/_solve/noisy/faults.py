"""What can end a noisy path, and the words for it."""

import enum
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model import Model
from ..._support.errors import InputError, NumericalError, ResultWarning
from ..status import Status
from .kinds import Kind, layout


class Cause(enum.IntEnum):
    """Of several in one step, the first is reported."""

    START = 0
    FUTURE = 1
    HISTORY = 2
    RING = 3
    EVENTS = 4
    RATE = 5
    NOISE = 6
    NOT_FINITE = 7
    NEGATIVE = 8


_STATUSES = np.array(
    [
        *[Status.BAD_INPUT] * 3,
        Status.RING_FULL,
        *[Status.STEP_TOO_LONG] * 3,
        *(Status.NOT_FINITE, Status.NEGATIVE, Status.OK),
    ],
    np.int32,
)
_PER_CAUSE = 2**16
_NONE = float(len(Cause) * _PER_CAUSE)
Alarm = tuple[Cause, int, Any]  # with the number of its state or event, and whether it rings


class Fault(NamedTuple):
    """The first alarm of a path."""

    code: Float[Array, "*lane"]
    time: Float[Array, "*lane"]

    @classmethod
    def none(cls) -> "Fault":
        return cls(jnp.full((), _NONE), jnp.zeros(()))

    def after(self, alarms: list[Alarm], time: Array) -> "Fault":
        code = _NONE
        for cause, number, rings in sorted(alarms, key=lambda alarm: alarm[:2], reverse=True):
            code = jnp.where(rings, float(cause * _PER_CAUSE + number), code)
        clear = self.code == _NONE
        return Fault(jnp.where(clear, code, self.code), jnp.where(clear, time, self.time))

    def otherwise(self, other: "Fault") -> "Fault":
        clear = self.code == _NONE
        return Fault(*(jnp.where(clear, *pair) for pair in zip(other, self, strict=True)))

    @property
    def status(self) -> Array:
        return jnp.asarray(_STATUSES)[self.code.astype(jnp.int32) // _PER_CAUSE]


def explain(fault: Fault, model: Model, dt: float) -> None:
    """Raise the error that `fault` stands for, or warn if the values are still right."""
    cause, number = divmod(int(fault.code), _PER_CAUSE)
    when = f"At t = {float(fault.time):.6g}"
    if cause == Cause.EVENTS:
        raise NumericalError(
            f"{when}, event {number + 1} of {model.name} would fire twice in one step of "
            f"dt = {dt:g}. Shorten dt."
        )
    state = model.states[number]
    if cause == Cause.NEGATIVE:
        remedy = "Check the equations, shorten dt"
        if layout(model).kinds[number] == Kind.FREE:
            remedy = f"Use noise that vanishes with {state}, such as sigma*{state}"
        warnings.warn(
            f"{when}, {model.name} takes {state} below zero. Nothing was clipped. {remedy}, or "
            f"list {state} as signed if it may be negative.",
            ResultWarning,
            stacklevel=4,
        )
        return
    words = {
        Cause.START: f"{state} starts below zero, or at no finite value. Check its initial value; "
        "if it may be negative, list it as signed.",
        Cause.FUTURE: f"a delay of {state} is negative. A delay must be zero or positive: the "
        "equations cannot read the future.",
        Cause.HISTORY: f"the past of {state} is read outside the history's points. Add points, or "
        "move the start.",
        Cause.RING: f"the past of {state} is read further back than it is kept. Raise ring_size, "
        "or lengthen dt.",
        Cause.RATE: f"{state} changes too fast for a step of dt = {dt:g}. Shorten dt.",
        Cause.NOISE: f"the noise of {state} is too strong for a step of dt = {dt:g}. Shorten dt.",
        Cause.NOT_FINITE: f"{state} is no longer finite. Shorten dt; or look in the equations and "
        "the noise for 0/0, an overflow, an input that has ended, or a negative number's root. A "
        "step can overshoot a ceiling, so write sqrt(max(0, p*(1 - p))) for sqrt(p*(1 - p)).",
    }
    error = InputError if _STATUSES[cause] == Status.BAD_INPUT else NumericalError
    raise error(f"{model.name} stopped. {when}, {words[Cause(cause)]}")
