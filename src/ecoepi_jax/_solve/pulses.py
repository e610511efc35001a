"""Keeping a step short enough to see a smooth pulse of forcing.

Error control knows the rates only at a step's stages, and a pulse may lie between them. So the
argument of each function of time is bounded over the whole step, by interval arithmetic. The step
must keep it within the range over which that function changes shape, or where it is flat.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._model.modes import Switched
from .._model.program import Step, apply

Interval = tuple[Any, Any]

_FLAT = 40.0  # exp(-40) is below the rounding of 1
# For each function: how far its argument may move in a step, and beyond which size it is flat.
_SHAPES = {
    **dict.fromkeys(("sin", "cos", "tan"), (1.5, np.inf)),
    **dict.fromkeys(("exp", "expm1", "sinh", "cosh"), (4.0, _FLAT)),
    "tanh": (2.0, _FLAT / 2),
}
_BROAD_POWER = 4  # a higher power of a hump is a narrow pulse


@functools.lru_cache(maxsize=256)
def shaping_steps(read: Switched) -> tuple[int, ...]:
    """The steps that can make a pulse out of a function of time."""

    def shapes(step: Step) -> bool:
        inputs = [read.reads[i] for i in step.inputs[step.operation == "/" :]]
        if any(x.solution for x in inputs) or not any(x.time for x in inputs):
            return False
        if step.operation == "integer power":
            return not 0 <= step.detail <= _BROAD_POWER
        return step.operation in (*_SHAPES, "arctan", "/", "power")

    return tuple(position for position, step in enumerate(read.steps) if shapes(step))


def arguments(read: Switched) -> list[int]:
    """The steps that go into the shaping ones, and that must be bounded."""
    inputs = (i for position in shaping_steps(read) for i in read.steps[position].inputs)
    return [i for i in inputs if not read.reads[i].solution]


def is_resolved(read: Switched, done: list[Any], start: Any, end: Any) -> Bool[Array, ""]:
    """`done` has the `arguments` at the `start`, in modes that hold until the `end`."""
    shaping = [read.steps[position] for position in shaping_steps(read)]
    bounds: dict[int, Interval] = {}
    for position, step in enumerate(read.steps):
        if done[position] is None:
            continue
        if step.operation == "time":
            bounds[position] = start, end
        elif read.reads[position].time and not read.reads[position].solution:
            bounds[position] = _bounds(step, [bounds[i] for i in step.inputs])
        else:
            bounds[position] = done[position], done[position]
    too_far = (_moves(step, [bounds.get(i, ()) for i in step.inputs]) > 1 for step in shaping)
    return ~functools.reduce(jnp.logical_or, too_far, jnp.array(False))


def _moves(step: Step, inputs: list[Any]) -> Array:
    """How far the argument moves, in units of what a step allows."""
    x, like = inputs[0], step.operation
    match step.operation:
        case "/":
            x, like = _product(_logarithm(inputs[1]), (2, 2)), "exp"
        case "integer power":
            x, like = _product(_logarithm(x), (2 * step.detail,) * 2), "exp"
        case "power":
            x, like = _product(_logarithm(x), inputs[1]), "exp"
        case "arctan":
            x, like = (jnp.arcsinh(x[0]), jnp.arcsinh(x[1])), "sin"
    allowed, flat = _SHAPES[like]
    return (jnp.clip(x[1], -flat, flat) - jnp.clip(x[0], -flat, flat)) / allowed


def _bounds(step: Step, inputs: list[Interval]) -> Interval:
    x = inputs[0]
    match step.operation:
        case "+":
            return x[0] + inputs[1][0], x[1] + inputs[1][1]
        case "-":
            return x[0] - inputs[1][1], x[1] - inputs[1][0]
        case "*" if step.inputs[0] == step.inputs[1]:
            return _bounds(Step("integer power", (), 2), inputs)
        case "*":
            return _product(*inputs)
        case "/":
            return _product(x, _inverse(inputs[1]))
        case "where":
            low, high = (jnp.where(x[0] != 0, *ends) for ends in zip(*inputs[1:], strict=True))
            return low, high
        case "integer power" if step.detail < 0:
            return _inverse(_bounds(step._replace(detail=-step.detail), inputs))
        case "integer power" if step.detail % 2 == 0:
            x = _magnitude(x)
        case "abs" | "cosh":
            x = _magnitude(x)
        case "power":
            low, high = _product(_logarithm(x), inputs[1])
            return jnp.where(x[0] < 0, -jnp.exp(high), jnp.exp(low)), jnp.exp(high)
        case "sin" | "cos":
            lead = np.pi / 2 * (step.operation == "sin")
            return _cosine(x[0] - lead, x[1] - lead)
    return _ordered(*(apply(step, [end]) for end in x))  # every other function is monotonic


def _ordered(*values: Any) -> Interval:
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def _product(x: Interval, y: Interval) -> Interval:
    return _ordered(*(a * b for a in x for b in y))


def _inverse(x: Interval) -> Interval:
    pole = (x[0] <= 0) & (x[1] >= 0)
    return jnp.where(pole, -1e150, 1 / x[1]), jnp.where(pole, 1e150, 1 / x[0])


def _magnitude(x: Interval) -> Interval:
    return jnp.maximum(jnp.maximum(x[0], -x[1]), 0), jnp.maximum(-x[0], x[1])


def _logarithm(x: Interval) -> Interval:
    low, high = _magnitude(x)
    return jnp.log(low), jnp.log(high)


def _cosine(low: Any, high: Any) -> Interval:
    def passes(angle: float) -> Array:
        return jnp.floor((high - angle) / (2 * np.pi)) >= jnp.ceil((low - angle) / (2 * np.pi))

    least, most = _ordered(jnp.cos(low), jnp.cos(high))
    return jnp.where(passes(np.pi), -1, least), jnp.where(passes(0), 1, most)
