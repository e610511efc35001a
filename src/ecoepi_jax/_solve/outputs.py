"""What every run records: the states at the output times, and a population's fall below zero."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .control import smallest_density
from .problem import Problem, Values
from .ring import Index, Time
from .rows import get_row, put_row
from .step import Step


class Outputs(NamedTuple):
    ys: Float[Array, "time state *lane"]
    filled: Index


def blank_outputs(problem: Problem) -> Outputs:
    shape = (len(problem.times), *problem.y0.shape)
    return Outputs(jnp.full(shape, jnp.nan, problem.y0.dtype), jnp.int32(0))


def record_outputs(
    problem: Problem,
    outputs: Outputs,
    step: Step,
    end: Time,
    accepted: Array,
    alive: Bool[Array, "*lane"],
) -> Outputs:
    """Fill in the outputs up to the `end` of the step, from its dense output."""
    times, piece = problem.times, step.piece(problem.method)
    if problem.reversible:  # a loop of unknown length has no reverse mode
        due = accepted & (times <= end) & (jnp.arange(len(times)) >= outputs.filled)
        values = piece(jnp.where(due, times, step.t)[:, None])
        filled = outputs.filled + due.sum(dtype=jnp.int32)
        return Outputs(jnp.where(due[:, None], values, outputs.ys), filled)

    def time(outputs: Outputs) -> Time:
        return get_row(times, outputs.filled)

    def fill(outputs: Outputs) -> Outputs:
        values = jnp.where(alive, piece(time(outputs)), jnp.nan)
        return Outputs(put_row(outputs.ys, values, outputs.filled), outputs.filled + 1)

    reached = jnp.where(accepted, end, -jnp.inf)
    return lax.while_loop(lambda o: (o.filled < len(times)) & (time(o) <= reached), fill, outputs)


def below_zero(problem: Problem, y: Values, before: Values) -> Bool[Array, "state *lane"]:
    """The populations that are negative by more than the error of a step from `before`."""
    rtol, atol = (limit.astype(y.dtype) for limit in problem.limits[:2])
    slack = jnp.where(problem.y0 == 0, atol, 1e6 * smallest_density(y))
    return (y < -(slack + 10 * rtol * jnp.abs(before))) & problem.population


class Crossing(NamedTuple):
    state: Int[Array, ""]  # negative: none so far
    time: Time


def no_crossing() -> Crossing:
    return Crossing(jnp.int32(-1), jnp.zeros(()))


def record_crossing(problem: Problem, crossing: Crossing, step: Step, accepted: Array) -> Crossing:
    """Note the first population of a single run to go negative, and when."""
    step = lax.stop_gradient(step)
    negative = below_zero(problem, step.y1, step.y0)

    def locate() -> Crossing:
        piece = step.piece(problem.method)

        def halve(_: int, bracket: tuple[Time, Time]) -> tuple[Time, Time]:
            middle = (bracket[0] + bracket[1]) / 2
            crossed = (negative & (piece(middle) < 0)).any()
            return jnp.where(crossed, bracket[0], middle), jnp.where(crossed, middle, bracket[1])

        _, time = lax.fori_loop(0, 50, halve, (step.t, step.t + step.h))
        return Crossing(jnp.argmax(negative & (piece(time) < 0)).astype(jnp.int32), time)

    return lax.cond(accepted & (crossing.state < 0) & negative.any(), locate, lambda: crossing)
