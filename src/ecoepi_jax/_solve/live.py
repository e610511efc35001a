"""What a run with varying or distributed delays does before and after each attempt at a step."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from . import reach as marks
from .carried import kept_level
from .control import error_ratios
from .crossings import (
    NO_HEADWAY,
    Crossing,
    first_crossing,
    moving_with,
    no_crossing,
    shortened,
    state_at,
)
from .derivatives import as_constant
from .held import Reading
from .lookup import look_back, outer_delays, passes_marks
from .past import View
from .problem import Problem
from .reach import Lags
from .ring import Index, Time, of_piece
from .rows import by_bits
from .run import Run, view_of
from .status import Status
from .step import Step, inside_step

_MOST_STALLED = 1000  # steps in a row
_FUTURE_RTOLS = 100.0  # a delay that vanishes comes out below zero by the error of the solution


class Seen(NamedTuple):
    """What an attempt has read."""

    lags: Lags  # at its end
    overlaps: Bool[Array, ""]  # some delay is shorter than the step
    level: Index  # the highest mark that it read across, rather than ending there
    misread: Lags
    lost: Bool[Array, "reader *lane"]  # the ring has already overwritten it at the step's start

    @property
    def refused(self) -> Bool[Array, "*lane"]:
        return functools.reduce(jnp.logical_or, self.misread != -jnp.inf)


def before_step(problem: Problem, run: Run) -> Run:
    assert run.reach is not None
    t = run.t if problem.held is None else run.t + problem.slack(run.t)  # past a switch
    lags = as_constant(
        lambda: look_back(problem, view_of(problem, run, run.ring, t), t, run.y).lags
    )
    return run._replace(reach=run.reach._replace(lags=lags))


def review(problem: Problem, run: Run, view: View, step: Step) -> Seen:
    reach, live, alive = run.reach, problem.live, run.status == Status.OK
    assert reach is not None and live is not None
    t, h, ring = lax.stop_gradient((step.t, step.h, view.ring))
    end = inside_step(problem, t, h, t + h)
    lags = as_constant(lambda: look_back(problem, view, end, step.y1).lags)
    lags = jnp.where(functools.reduce(jnp.logical_and, jnp.isfinite(step.y1)), lags, reach.lags)
    shortest = jnp.minimum(lags, reach.lags)
    early, late = (
        jnp.minimum(t - reach.lags, t + h - lags),
        jnp.maximum(t - reach.lags, t + h - lags),
    )

    count = len(outer_delays(problem.shape))
    overwritten = view.oldest > 0
    slack = problem.slack(t + jnp.abs(lags))
    wrong = ~(shortest >= -_FUTURE_RTOLS * problem.limits.rtol * reach.longest - slack)
    wrong |= (early < live.known_since - slack) | (
        early < ring.read(view.oldest).start
    ) & overwritten
    lost = overwritten & (t - reach.lags < ring.read(view.oldest + 1).start) & alive
    lost &= view.oldest > problem.memory.oldest  # else no larger ring would help
    misread = jnp.where(
        alive & (wrong | lost), jnp.where(shortest < 0, shortest, t - early), -jnp.inf
    )

    level = jnp.int32(0)
    for reader in range(count * passes_marks(problem), len(lags)):
        reads = alive & (late[reader] >= 0)
        first = by_bits(jnp.min, jnp.where(reads, jnp.maximum(early[reader], 0), jnp.inf))
        span = jnp.where(first > 0, first, -1), by_bits(jnp.max, jnp.where(reads, late[reader], 0))
        level = jnp.maximum(level, marks.roughest(reach, ring, view.oldest, run.count, *span))
    overlaps = (alive & (shortest < h * problem.method.c.max())).any()
    return Seen(lags, overlaps, level, misread, lost)


def up_to_mark(
    problem: Problem, run: Run, view: View, step: Step, seen: Seen, sound: Array
) -> tuple[Step, Float[Array, " delay"]]:
    """The part of a `sound` step before a delay reaches a mark, and which way each then passes."""
    reach = run.reach
    assert reach is not None
    count = len(reach.ahead)
    if not count:
        return step, jnp.zeros(0)
    sides = zip(reach.passed, reach.ahead, strict=True)
    pairs = [marks.bounds(reach, view.ring, view.oldest, run.count, run.t, *x) for x in sides]
    low, high = map(jnp.stack, zip(*pairs, strict=True))

    @jax.jit  # traced once for all its uses
    def read_at(elapsed: Time) -> Float[Array, " delay"]:
        t = inside_step(problem, step.t, step.h, step.t + elapsed)
        y = state_at(problem.method, step, elapsed)
        return t - look_back(problem, view, t, y).lags.ravel()[:count]

    def search() -> Crossing:
        before, after = reach.lags.ravel()[:count], seen.lags.ravel()[:count]
        then, size = step.t - before, jnp.abs(problem.origin) + step.t + step.h + jnp.abs(before)
        near = (
            jnp.minimum(then - low, high - then) <= 3 * (step.h + jnp.abs(after - before))
        ).any()
        within = (error_ratios(problem, view, step, step.errors) <= 1).all()

        def reading(share: Array) -> Reading:
            return Reading(read_at(share * step.h), low, high, size)

        return lax.cond(
            near & sound & within & (step.h > 0),
            lambda: first_crossing(reading, jnp.array(True), False, float(jnp.finfo(float).eps)),
            lambda: no_crossing(low),
        )

    crossing = as_constant(search)

    def cut() -> Step:
        direction = crossing.direction
        mark = jnp.where(direction > 0, high, jnp.where(direction < 0, low, 0))
        elapsed = moving_with(
            lambda x: jnp.where(direction != 0, read_at(x) - mark, 0).sum(), crossing.share * step.h
        )
        return shortened(problem.method, step, elapsed)

    return lax.cond(crossing.found, cut, lambda: step), crossing.direction


def after_step(
    problem: Problem, before: Run, after: Run, seen: Seen, directions: Array, accepted: Array
) -> Run:
    """Pass the mark that the step has ended on, and leave a smoother one."""
    reach, h = before.reach, lax.stop_gradient(after.t - before.t)
    assert reach is not None
    directions, level = jnp.where(accepted, directions, 0), jnp.int32(0)
    cut = (directions != 0).any()
    if passes_marks(problem):
        oldest, rows = marks.oldest_piece(problem, before.ring, before.count), []
        for passed, ahead, direction in zip(reach.passed, reach.ahead, directions, strict=True):
            crossed = of_piece(reach.marks, jnp.where(direction > 0, ahead, passed))
            level = jnp.maximum(level, jnp.where(direction != 0, crossed - 1, 0))
            rows.append(marks.moved(reach, oldest, passed, ahead, direction))
        passed, ahead = map(jnp.stack, zip(*rows, strict=True))
        reach = reach._replace(passed=passed, ahead=ahead)
    else:  # the break point is somewhere inside this piece
        reach = marks.marked(problem, reach, before.count, jnp.where(accepted, seen.level - 1, 0))
    level = kept_level(len(reach.ahead), level)
    stalled = jnp.where(cut & (h < NO_HEADWAY * before.wanted), reach.stalled + 1, 0)
    reach = reach._replace(
        level=jnp.where(accepted, level, reach.level),
        broken=marks.latest_break(reach.broken, jnp.where(accepted, reach.level, 0), before.count),
        longest=functools.reduce(jnp.fmax, reach.lags, jnp.maximum(reach.longest, h)),
        misread=seen.misread,
        stalled=jnp.where(accepted, stalled, reach.stalled),
    )
    piling = reach.stalled >= _MOST_STALLED
    if (state := after.switching) is not None:
        state = state._replace(past_jumped=state.past_jumped | cut, pending=state.pending | cut)
    return after._replace(
        reach=reach,
        switching=state,
        stale=after.stale | cut,
        status=jnp.where(piling, Status.PILE_UP.value, after.status),
        running=after.running & ~piling,
    )
