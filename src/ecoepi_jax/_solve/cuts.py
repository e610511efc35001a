"""Ending a step early, at a switch whose time is not known beforehand."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .control import error_ratios
from .crossings import Crossing, first_crossing, moving_with, no_crossing, shortened, state_at
from .derivatives import as_constant
from .held import Held, Modes, Reading, any_solution, true_past, true_size
from .past import View, read_past
from .problem import Problem, Values
from .ring import Time, inverse
from .rows import take_rows
from .sliding import filippov, slidable
from .step import Step, lagged_at, with_overlap
from .transitions import Switching
from .wide import Wide

_SHARE_ROUNDING = 100.0  # a slide's share is a ratio of differences, and has their rounding


def _unscheduled(held: Held, of_state: bool) -> list[int]:
    switches = enumerate(held.read.switches)
    return [k for k, x in switches if not x.is_scheduled and x.reads.solution == of_state]


def _spread(held: Held, chosen: list[int], rows: Modes) -> Modes:
    """The rows of the `chosen` switches, among zeros for the others."""
    found = dict(zip(chosen, rows, strict=True))
    return held.rows([found.get(k, 0) for k in range(len(held.read.switches))])


def up_to_time_switch(
    problem: Problem, held: Held, state: Switching, t: Time, end: Time, alive: Array
) -> tuple[Time, Modes | None]:
    """The end of the step, if a function of time alone switches before `end`; and which does."""
    if not (chosen := _unscheduled(held, of_state=False)):
        return end, None

    def reading(elapsed: Time) -> Reading:
        return held.reading(
            chosen, t + elapsed, *any_solution(problem.y0, problem.shape), state.modes
        )

    h, eps = lax.stop_gradient(end - t), float(jnp.finfo(t.dtype).eps)
    crossing = as_constant(lambda: first_crossing(lambda x: reading(x * h), alive, False, eps))

    def cut() -> Time:
        return t + moving_with(lambda x: _crossing_one(crossing, reading(x)), crossing.share * h)

    return lax.cond(crossing.found, cut, lambda: end), _spread(held, chosen, crossing.direction)


def _crossing_one(crossing: Crossing, reading: Reading) -> Array:
    return jnp.where(crossing.direction != 0, reading.argument, 0).sum()


def past_at(problem: Problem, view: View, t: Time, h: Time, share: Any, y: Values) -> list[Array]:
    """The true sizes of `lagged` at a `share` of the step, where the mantissas are `y`."""
    if problem.live:
        return [x.astype(float) for x in lagged_at(problem, view, t, h, share)(y)]
    past = read_past(problem, view, t, h, share)
    return true_past(Wide(with_overlap(problem, view, past, y), [x.scale for x in past]))


def up_to_state_switch(
    problem: Problem,
    held: Held,
    state: Switching,
    view: View,
    step: Step,
    sound: Array,
    alive: Array,
) -> tuple[Step, Modes | None]:
    """The part of a `sound` step before the solution crosses a switch, and which it crosses."""
    if not (chosen := _unscheduled(held, of_state=True)):
        return step, None
    modes, sliding, can_slide = state.modes, take_rows(state.sliding, chosen), slidable(held)
    reads_past = can_slide or any(held.read.switches[k].reads.past for k in chosen)

    def point(elapsed: Time) -> tuple[Time, Array, list[Array]]:
        y, scales = state_at(problem.method, step, elapsed), view.scales
        share = elapsed * inverse(step.h)
        lagged = past_at(problem, view, step.t, step.h, share, y) if reads_past else None
        y = true_size(Wide(y, scales and scales.scale + scales.trend * elapsed))
        return (
            step.t + elapsed,
            y,
            any_solution(problem.y0, problem.shape)[1] if lagged is None else lagged,
        )

    def with_shares(at: tuple[Time, Array, list[Array]], found: Reading) -> Reading:
        def rates(modes: Modes) -> Array:
            return jnp.stack(held.rates(*at, modes))

        shares = _spread(held, can_slide, filippov(held, rates, modes, state.sliding, at)[1])
        slide = take_rows(shares, chosen), 0, 1, _SHARE_ROUNDING
        return Reading(*(jnp.where(sliding, *pair) for pair in zip(slide, found, strict=True)))

    @jax.jit  # traced once for its two uses
    def read(share: Array) -> Reading:
        at = point(share * step.h)
        found = held.reading(chosen, *at, modes)
        if can_slide:
            found = lax.cond(sliding.any(), with_shares, lambda _, same: same, at, found)
        return found

    eps = float(jnp.finfo(step.y0.dtype).eps)

    def search() -> Crossing:
        within = (~alive | (error_ratios(problem, view, step, step.errors) <= 1)).all()
        return lax.cond(
            sound & within & (step.h > 0),
            lambda: first_crossing(read, alive, sliding, eps),
            lambda: no_crossing(take_rows(modes, chosen)),
        )

    crossing = as_constant(search)

    def cut() -> Step:
        # The rates are continuous where a slide ends, so that moment needs no derivative.
        moving = crossing._replace(direction=jnp.where(sliding, 0, crossing.direction))
        elapsed = moving_with(
            lambda x: _crossing_one(moving, held.reading(chosen, *point(x), modes)),
            crossing.share * step.h,
        )
        part = shortened(problem.method, step, elapsed)
        rows = list(part.y1)
        for k, direction in zip(chosen, moving.direction, strict=True):
            if (zero := held.read.at_zero[k]) is not None:  # rounding would leave it negative
                rows[zero] -= lax.stop_gradient(jnp.where(direction != 0, rows[zero], 0))
        return part._replace(y1=jnp.stack(rows))

    return lax.cond(crossing.found, cut, lambda: step), _spread(held, chosen, crossing.direction)
