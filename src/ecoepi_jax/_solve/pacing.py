"""Finding the few members that hold a whole lane to short steps, so that they can run alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .problem import Problem
from .ring import Index, Time

_REVIEW_EVERY = 1024  # steps
_MANY_STEPS = 20_000  # fewer are done sooner than a kernel for single members is compiled
_IDLE_RATIO = 1e-4  # a member whose errors stay below this could take steps six times as long
_FEW = 1 / 4  # of the members


class Pace(NamedTuple):
    demand: Float[Array, " lane"]  # the largest error ratio since the last review
    since: Time


def begin_pace(problem: Problem) -> Pace | None:
    """None for a run that shares its steps with no other."""
    shares = problem.y0[0].size > 1
    return Pace(jnp.zeros_like(problem.y0[0]), problem.times[0]) if shares else None


def with_step(pace: Pace | None, ratios: Float[Array, "*lane"]) -> Pace | None:
    return pace and pace._replace(demand=jnp.maximum(pace.demand, ratios))


def is_due(pace: Pace | None, steps: Index) -> Bool[Array, ""] | bool:
    return pace is not None and (steps + 1) & (_REVIEW_EVERY - 1) == 0


def review(
    problem: Problem, pace: Pace | None, steps: Index, t: Time, alive: Bool[Array, "*lane"]
) -> tuple[Bool[Array, " lane"] | bool, Pace | None]:
    """The members that should leave the lane, and the pace from here on."""
    if pace is None:
        return False, None
    due, demanding = is_due(pace, steps), alive & (pace.demand > _IDLE_RATIO)
    far = (problem.times[-1] - t) * _REVIEW_EVERY > (t - pace.since) * _MANY_STEPS
    few = demanding.sum(dtype=jnp.int32) <= _FEW * alive.sum(dtype=jnp.int32)
    afresh = Pace(jnp.where(due, 0, pace.demand), jnp.where(due, t, pace.since))
    return demanding & due & far & few, afresh
