"""Break points under delays that vary or are distributed, whose arrival cannot be planned.

Pieces are marked as in `carried`. In a run that is alone, each delay reads between two marks, and
the step ends where it reaches one. In a lane, and at the ends of a distributed delay, a step that
reads a marked piece gets the stricter error estimate instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .carried import JUMP, SWITCH, kept_level
from .lookup import outer_delays, passes_marks
from .problem import Problem
from .ring import Index, Ring, Time, of_piece, put_piece

Lags = Float[Array, "reader *lane"]


class Reach(NamedTuple):
    marks: Int[Array, " slot"]
    breaks: Int[Array, " slot"] | None  # for each piece, the latest that began with a corner
    level: Index  # the mark of the piece in hand
    broken: Index  # the entry of `breaks` before it. XLA would copy the array to read that there
    passed: Int[Array, " delay"]  # the marked piece behind each delay; -1 while in the history
    ahead: Int[Array, " delay"]  # the next piece that is marked, or may yet be
    lags: Lags  # at the start of the step
    longest: Float[Array, "*lane"]  # of the delays and the steps so far
    misread: Lags  # a delay that reaches beyond what is known; else minus infinity
    stalled: Index  # steps in a row that ended on a mark at once


def begin_reach(problem: Problem) -> Reach:
    memory, size, y0 = problem.memory, problem.memory.ring.size, problem.y0
    before = problem.history(jnp.zeros(())) if callable(problem.history) else problem.history
    jumps = passes_marks(problem) | (memory.count > 0) | (before != y0).any()
    marks = jnp.zeros(size, jnp.int32) if memory.marks is None else memory.marks
    for piece in (*memory.junction_pieces, memory.count):
        level = jnp.where(piece < memory.oldest, 0, jnp.where(jumps, JUMP, SWITCH))
        marks = put_piece(marks, jnp.maximum(of_piece(marks, piece), level), piece)
    breaks = jnp.full(size, -1, jnp.int32) if problem.shape.kernels else None

    def with_piece(piece: Index, found: tuple[Array, Index]) -> tuple[Array, Index]:
        broken = latest_break(found[1], of_piece(marks, piece), piece)
        return put_piece(found[0], broken, piece), broken

    broken = jnp.int32(-1)
    if breaks is not None:
        breaks, broken = lax.fori_loop(
            memory.oldest, memory.count + 1, with_piece, (breaks, broken)
        )
    count = len(outer_delays(problem.shape))
    ahead = jnp.full(count * passes_marks(problem), memory.oldest, jnp.int32)
    lags = jnp.zeros((count + 2 * len(problem.shape.kernels), *y0.shape[1:]))
    zero = jnp.int32(0)
    return Reach(marks, breaks, zero, broken, ahead - 1, ahead, lags, lags[0], lags - jnp.inf, zero)


def latest_break(before: Index, level: Index, piece: Index) -> Index:
    return jnp.where(level >= SWITCH, piece, before)


def oldest_piece(problem: Problem, ring: Ring, count: Index) -> Index:
    return jnp.maximum(problem.memory.oldest, count + 1 - ring.size)


def marked(problem: Problem, reach: Reach, count: Index, level: Index) -> Reach:
    """With the piece in hand marked as at least so rough."""
    level = jnp.maximum(reach.level, kept_level(len(outer_delays(problem.shape)), level))
    if (breaks := reach.breaks) is not None:
        breaks = put_piece(breaks, latest_break(reach.broken, level, count), count)
    return reach._replace(marks=put_piece(reach.marks, level, count), breaks=breaks, level=level)


def _is_marked(reach: Reach, piece: Index, count: Index) -> Bool[Array, ""]:
    return (piece <= count) & (of_piece(reach.marks, piece) > 0)


def last_readable(reach: Reach, count: Index, newest: Index) -> Int[Array, " delay"]:
    rows = [jnp.where(_is_marked(reach, x, count), x - 1, newest) for x in reach.ahead]
    return jnp.minimum(jnp.stack(rows), newest) if rows else reach.ahead


def bounds(
    reach: Reach, ring: Ring, oldest: Index, count: Index, t: Time, passed: Index, ahead: Index
) -> tuple[Time, Time]:
    """The times of the marks on either side of a delay. The piece in hand begins at t."""
    low, high = (jnp.where(x < count, ring.read(x).start, t) for x in (passed, ahead))
    return (
        jnp.where(passed >= oldest, low, -jnp.inf),
        jnp.where(_is_marked(reach, ahead, count), high, jnp.inf),
    )


def moved(
    reach: Reach, oldest: Index, passed: Index, ahead: Index, direction: Array
) -> tuple[Index, Index]:
    """The marks round a delay that has gone past the later (1) or the earlier (-1) of these."""
    earlier = lax.while_loop(
        lambda piece: (direction < 0) & (piece >= oldest) & (of_piece(reach.marks, piece) == 0),
        lambda piece: piece - 1,
        passed - 1,
    )
    return (
        jnp.where(direction > 0, ahead, jnp.where(direction < 0, earlier, passed)),
        jnp.where(direction > 0, ahead + 1, jnp.where(direction < 0, passed, ahead)),
    )


def settled_reach(problem: Problem, reach: Reach, ring: Ring, t: Time, count: Index) -> Reach:
    """With each delay between the right marks, as after the start or a jump of the delay."""
    if not passes_marks(problem):
        return reach
    (ring, t), rows = lax.stop_gradient((ring, t)), []
    oldest = oldest_piece(problem, ring, count)
    for passed, ahead, lag in zip(reach.passed, reach.ahead, reach.lags.ravel(), strict=False):

        def turn(state: tuple[Index, Index, Array], lag: Time = lag) -> tuple[Index, Index, Array]:
            passed, ahead, _ = state
            low, high = bounds(reach, ring, oldest, count, t, passed, ahead)
            slack = 4 * problem.slack(t + jnp.abs(lag))
            direction = jnp.where(
                t - lag > high + slack, 1, jnp.where(t - lag < low - slack, -1, 0)
            )
            passed, ahead = moved(reach, oldest, passed, ahead, direction)
            plain = (ahead < count) & ~_is_marked(reach, ahead, count)
            return passed, ahead + plain, (direction != 0) | plain

        rows.append(lax.while_loop(lambda state: state[2], turn, (passed, ahead, jnp.array(True))))
    passed, ahead, _ = map(jnp.stack, zip(*rows, strict=True))
    return reach._replace(passed=passed, ahead=ahead)


def roughest(
    reach: Reach, ring: Ring, oldest: Index, count: Index, early: Time, late: Time
) -> Index:
    """The highest mark among the pieces that hold the times from `early` to `late`."""
    first, last = (ring.search(t, oldest, count) for t in (early, late))
    return lax.fori_loop(
        first,
        last + 1,
        lambda piece, level: jnp.maximum(level, of_piece(reach.marks, piece)),
        jnp.int32(0),
    )
