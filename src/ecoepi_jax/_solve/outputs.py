"""What every run records: the states at the output times."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .problem import Problem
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
