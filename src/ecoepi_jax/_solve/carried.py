"""Break points that delays carry forward from switches and events.

Each piece of the ring is marked with how rough the solution is where it begins. Every delay
passes the marks in turn, and leaves one that is smoother by a derivative.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._model.tables import FOR_EVER
from .held import has_jumps
from .problem import Problem
from .ring import Index, Ring, Time, of_piece, put_piece

# What jumps: the state, its slope, its curvature. Two levels lower, error estimates hold.
JUMP, SWITCH, BEND = 4, 3, 2


class Carried(NamedTuple):
    marks: Int[Array, " slot"]
    level: Index  # the mark of the piece in hand
    ahead: Int[Array, " delay"]  # the next piece whose mark each delay has yet to pass
    passed: Int[Array, " delay"]  # the piece of the latest that it has


def begin_carrying(problem: Problem) -> Carried | None:
    """A continued run goes on with the marks that its delays have not reached."""
    memory, count = problem.memory, problem.shape.delay_count
    # Bends come back too smooth to be worth keeping members of other delays out of a lane.
    jumps = memory.marks is not None or (problem.held is not None and has_jumps(problem.held.model))
    if not count or problem.live or (problem.mixed and not jumps):
        return None
    marks = jnp.zeros(memory.ring.size, jnp.int32) if memory.marks is None else memory.marks
    ring, since = memory.ring, problem.times[0] - problem.delays + problem.slack(problem.times[0])
    ahead = [ring.find(t, memory.oldest - 1, memory.count - 1) + 1 for t in since]
    # The piece at the junction, which has no width, is written without a mark.
    marks = put_piece(marks, jnp.int32(0), memory.count)
    passed = jnp.maximum(jnp.stack(ahead) - 1, 0)
    return Carried(marks, jnp.int32(0), jnp.stack(ahead), passed)


def kept_level(count: int, level: Index) -> Index:
    """With many delays each mark breeds too many, and the smoother are left to error control."""
    return jnp.where(level > (count > 2) + (count > 4), level, 0)


def caught_up(problem: Problem, carried: Carried, ring: Ring, t: Time, count: Index) -> Carried:
    """Pass the marks that are due, except jumps: each of those ends a step, for its derivative."""
    ring, since = lax.stop_gradient((ring, t + problem.slack(t) - problem.delays))
    level, rows = carried.level, []
    for delay in range(problem.shape.delay_count):

        def can_pass(state: tuple[Index, ...], delay: int = delay) -> Array:
            mark, due = of_piece(carried.marks, state[0]), ring.read(state[0]).start <= since[delay]
            return (state[0] < count) & ((mark == 0) | ((mark < JUMP) & due))

        def passing(state: tuple[Index, ...]) -> tuple[Index, ...]:
            piece, passed, level = state
            mark = of_piece(carried.marks, piece)
            return piece + 1, jnp.where(mark > 0, piece, passed), jnp.maximum(level, mark - 1)

        start = carried.ahead[delay], carried.passed[delay], level
        *row, level = lax.while_loop(can_pass, passing, start)
        rows.append(row)
    ahead, passed = map(jnp.stack, zip(*rows, strict=True))
    return Carried(carried.marks, level, ahead, passed)


def with_level(problem: Problem, carried: Carried, count: Index) -> Carried:
    """With the mark of the piece in hand written down."""
    level = kept_level(problem.shape.delay_count, carried.level)
    return carried._replace(marks=put_piece(carried.marks, level, count))


def arrivals(
    problem: Problem, carried: Carried, ring: Ring, t: Time, count: Index
) -> tuple[Float[Array, " delay"], Bool[Array, " delay"]]:
    """When each delay reaches its next mark, and whether that is a jump."""
    marks = jnp.stack([of_piece(carried.marks, piece) for piece in carried.ahead])
    starts = jnp.stack([jnp.where(i < count, ring.read(i).start, t) for i in carried.ahead])
    return jnp.where(marks > 0, starts + problem.delays, FOR_EVER), marks == JUMP


def readable(carried: Carried) -> tuple[Int[Array, " delay"], Int[Array, " delay"]]:
    """The first and the last piece between the marks on either side of each delay."""
    marked = jnp.stack([of_piece(carried.marks, piece) > 0 for piece in carried.ahead])
    return carried.passed, jnp.where(marked, carried.ahead - 1, jnp.iinfo(jnp.int32).max)


def after_step(carried: Carried, arrived: Bool[Array, " delay"], accepted: Array) -> Carried:
    """`arrived` is the delay that has reached a jump, if one has."""
    level = jnp.where(accepted, jnp.where(arrived.any(), JUMP - 1, 0), carried.level)
    passed = jnp.where(arrived, carried.ahead, carried.passed)
    return Carried(carried.marks, level.astype(jnp.int32), carried.ahead + arrived, passed)
