"""The loop's part in switches and events: where a step must end, and what it then has reached."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._model.tables import FOR_EVER
from .control import error_ratios, shortest_step
from .crossings import Crossing, first_crossing, moving_with, no_crossing, shortened, state_at
from .held import Held, Modes, Reading, size_of, true_size
from .past import View, read_past
from .problem import Problem, Values
from .pulses import shaping_steps
from .ring import Time, inverse
from .rows import first_true, take_rows
from .sliding import filippov, slidable
from .status import Status
from .step import Step, with_overlap
from .transitions import Switching
from .wide import Wide

_NO_HEADWAY = 1e-6  # of the step that error control would allow
_MOST_STALLED = 10_000  # such steps in a row; things that merely coincide take far fewer
_SHARE_ROUNDING = 100.0  # a slide's share is a ratio of differences, and has their rounding


class Target(NamedTuple):
    """The next stop, and what is reached there."""

    time: Time
    planned: Bool[Array, ""]  # it is one of the problem's own stops, or the end
    arrived: Bool[Array, " delay"]  # a jump that a delay has carried here
    crossed: Modes
    ringing: Bool[Array, "clock *lane"]


def next_target(
    problem: Problem,
    state: Switching,
    t: Time,
    stop: Time,
    arrivals: tuple[Array, Array],
    alive: Array,
) -> Target:
    """The earliest of all that is due. What ties with it within rounding goes in a fixed order."""
    final, (carried, is_jump) = stop >= problem.times[-1], arrivals
    kinds = [
        jnp.where((state.ringing & alive).any(), t, FOR_EVER)[None],
        jnp.where(final, FOR_EVER, stop)[None],
        jnp.where(is_jump, carried, FOR_EVER),
        jnp.where(alive, state.due, FOR_EVER),
        jnp.where(alive, state.alarms - problem.origin, FOR_EVER),
        problem.times[-1:],
        jnp.where(is_jump, FOR_EVER, carried),
    ]
    earliest = functools.reduce(jnp.minimum, (x.min() for x in lax.stop_gradient(kinds) if x.size))
    earliest = jnp.maximum(earliest, lax.stop_gradient(t))
    time, taken, chosen = jnp.zeros(()), jnp.array(False), []
    for times in kinds:
        chosen.append(first_true(times <= earliest + problem.slack(earliest)) & ~taken)
        if times.size:
            own = jnp.where(chosen[-1], times, 0).sum(axis=0)
            own = jnp.where(chosen[-1].any(axis=0), own, FOR_EVER).min() if own.ndim else own
            time, taken = jnp.where(chosen[-1].any(), own, time), taken | chosen[-1].any()
    time += lax.stop_gradient(jnp.maximum(t - time, 0))
    crossed = jnp.where(chosen[3], state.heading, 0)
    return Target(time, (chosen[1] | chosen[5])[0], chosen[2], crossed, chosen[4])


def is_final(problem: Problem, target: Target, stop: Time) -> Bool[Array, ""]:
    return target.planned & (stop >= problem.times[-1])


def resolving(problem: Problem, held: Held, t: Time, h: Time, modes: Modes, alive: Array) -> Time:
    """`h`, halved until no pulse of forcing can hide in the step."""
    if not shaping_steps(held.read):
        return h
    t, h = lax.stop_gradient((t, h))

    def too_long(h: Time) -> Array:
        resolved = held.resolves(t, h, *_any_solution(problem), modes)
        return (alive & ~resolved).any() & (h > shortest_step(problem, t))

    return lax.while_loop(too_long, lambda h: h / 2, h)


def _any_solution(problem: Problem) -> tuple[Array, list[Array]]:
    ones = jnp.ones(problem.y0.shape)
    return ones, [ones[0]] * len(problem.shape.lag_states)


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
        return held.reading(chosen, t + elapsed, *_any_solution(problem), state.modes)

    h, eps = lax.stop_gradient(end - t), float(jnp.finfo(t.dtype).eps)
    crossing = first_crossing(lambda x: lax.stop_gradient(reading(x * h)), alive, False, eps)

    def cut() -> Time:
        return t + moving_with(lambda x: _crossing_one(crossing, reading(x)), crossing.share * h)

    return lax.cond(crossing.found, cut, lambda: end), _spread(held, chosen, crossing.direction)


def _crossing_one(crossing: Crossing, reading: Reading) -> Array:
    return jnp.where(crossing.direction != 0, reading.argument, 0).sum()


def in_modes(problem: Problem, held: Held, state: Switching | None, t: Time, h: Time) -> Problem:
    """The problem for one step, whose rates are held in the modes, or slide between them."""
    modes = held.rows([]) if state is None else state.modes

    def mixed(rates: Any, time: Time, y: Wide, lagged: Wide) -> Values:
        if state is None or not slidable(held):
            return rates(modes)
        point = time, true_size(y), _true_past(lagged)
        units = 1.0 if y.scale is None else size_of(y.scale)
        return lax.cond(
            state.sliding.any(),
            lambda: filippov(held, rates, modes, state.sliding, point, units)[0],
            lambda: rates(modes),
        )

    def field(time: Time, y: Values, lagged: list[Array]) -> list[Array]:
        if not held.read.rates:  # they switch by themselves, so they must stay inside the step
            inwards = jnp.minimum(h / 2, problem.slack(t + h))
            inside = jnp.clip(time, t + inwards, t + h - inwards)
            time += lax.stop_gradient(jnp.where(time <= t + h + inwards, inside - time, 0))
        rates = functools.partial(problem.field, time, y, lagged)
        if not slidable(held):
            return rates(modes)
        return list(mixed(lambda modes: jnp.stack(rates(modes)), time, Wide(y), Wide(lagged)))

    def wide_field(time: Time, y: Wide, lagged: Wide) -> Values:
        assert problem.wide_field is not None
        return mixed(functools.partial(problem.wide_field, time, y, lagged), time, y, lagged)

    return dataclasses.replace(problem, field=field, wide_field=problem.wide_field and wide_field)


def _true_past(lagged: Wide) -> list[Array]:
    scales = lagged.scale or [None] * len(lagged.mantissa)
    return [true_size(Wide(*pair)) for pair in zip(lagged.mantissa, scales, strict=True)]


def past_at(problem: Problem, view: View, t: Time, h: Time, share: Any, y: Values) -> list[Array]:
    """The true sizes of `lagged` at a `share` of the step, where the mantissas are `y`."""
    past = read_past(problem, view, t, h, share)
    return _true_past(Wide(with_overlap(problem, view, past, y), [x.scale for x in past]))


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
        return step.t + elapsed, y, _any_solution(problem)[1] if lagged is None else lagged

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
        return lax.stop_gradient(found)

    eps = float(jnp.finfo(step.y0.dtype).eps)
    sound &= (~alive | (error_ratios(problem, view, step, step.errors) <= 1)).all()
    crossing = lax.cond(
        sound & (step.h > 0),
        lambda: first_crossing(read, alive, sliding, eps),
        lambda: no_crossing(take_rows(modes, chosen)),
    )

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


def failures(problem: Problem, state: Switching, t: Time, end: Time) -> Array:
    """The status of each member before a step from `t` to `end`."""
    recent = (state.stalled >= _MOST_STALLED) & (state.culprit >= 0)
    status = jnp.where(state.piling | recent, Status.PILE_UP.value, Status.OK.value)
    outside = (state.outside >= 0) & (end - t > 4 * problem.slack(end))
    return jnp.where(outside, Status.BAD_INPUT.value, status).astype(np.int32)


def reached(
    state: Switching, target: Target, crossed: Modes, accepted: Array, lands: Array, headway: Array
) -> Switching:
    """The state after a step. `headway` is its length over the length that was tried."""
    lands, crossed = lands & accepted, jnp.where(accepted, crossed, 0)
    crossed = jnp.where(lands, target.crossed, crossed)
    ringing = state.ringing | (lands & target.ringing)
    past_jumped = lands & (target.planned | target.arrived.any())
    return state._replace(
        crossed=crossed,
        ringing=ringing,
        past_jumped=past_jumped,
        pending=accepted
        & ((crossed != 0).any() | ringing.any() | past_jumped | state.ran_out.any()),
        stalled=jnp.where(accepted & (headway > _NO_HEADWAY), 0, state.stalled + accepted),
    )
