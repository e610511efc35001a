"""The loop's part in switches and events: where a step must end, and what it then has reached."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._model.tables import FOR_EVER
from .control import shortest_step
from .derivatives import as_constant
from .held import Held, Modes, any_solution, size_of, true_past, true_size
from .problem import Problem, Values
from .pulses import shaping_steps
from .ring import Time
from .rows import first_true
from .sliding import filippov, slidable
from .status import Status
from .step import inside_step
from .transitions import Switching
from .wide import Wide

_MOST_STALLED = 10_000  # steps in a row without headway; things that merely coincide take far fewer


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


def shown_until(problem: Problem, end: Time, is_last: Array) -> Time:
    """An output at a step's end waits for the next step, and so comes after what happens there."""
    before = end - jnp.maximum(2 * problem.slack(end), float(jnp.finfo(end.dtype).tiny))
    return jnp.where(is_last, jnp.maximum(end, problem.times[-1]), before)


def resolving(problem: Problem, held: Held, t: Time, h: Time, modes: Modes, alive: Array) -> Time:
    """`h`, halved until no pulse of forcing can hide in the step."""
    if not shaping_steps(held.read):
        return h

    def too_long(h: Time) -> Array:
        resolved = held.resolves(t, h, *any_solution(problem.y0, problem.shape), modes)
        return (alive & ~resolved).any() & (h > shortest_step(problem, t))

    return as_constant(lambda: lax.while_loop(too_long, lambda h: h / 2, h))


def in_modes(problem: Problem, held: Held, state: Switching | None, t: Time, h: Time) -> Problem:
    """The problem for one step, whose rates are held in the modes, or slide between them."""
    modes = held.rows([]) if state is None else state.modes

    def mixed(rates: Any, time: Time, y: Wide, lagged: Wide) -> Values:
        if state is None or not slidable(held):
            return rates(modes)
        sliding, point = state.sliding, (time, true_size(y), true_past(lagged))
        units = 1.0 if y.scale is None else size_of(y.scale)
        return lax.cond(
            sliding.any(),
            lambda: filippov(held, rates, modes, sliding, point, units)[0],
            lambda: rates(modes),
        )

    def inside(time: Time) -> Time:
        """Rates without modes switch by themselves, so they are kept off the step's ends."""
        return time if held.read.rates else inside_step(problem, t, h, time)

    def field(time: Time, y: Values, lagged: list[Array]) -> list[Array]:
        rates = functools.partial(problem.field, inside(time), y, lagged)
        if not slidable(held):
            return rates(modes)
        return list(mixed(lambda modes: jnp.stack(rates(modes)), time, Wide(y), Wide(lagged)))

    def wide_field(time: Time, y: Wide, lagged: Wide) -> Values:
        assert problem.wide_field is not None
        return mixed(
            functools.partial(problem.wide_field, inside(time), y, lagged), time, y, lagged
        )

    return dataclasses.replace(problem, field=field, wide_field=problem.wide_field and wide_field)


def failures(problem: Problem, state: Switching, t: Time, end: Time) -> Array:
    """The status of each member before a step from `t` to `end`."""
    recent = (state.stalled >= _MOST_STALLED) & (state.culprit >= 0)
    status = jnp.where(state.piling | recent, Status.PILE_UP.value, Status.OK.value)
    outside = (state.outside >= 0) & (end - t > 4 * problem.slack(end))
    return jnp.where(outside, Status.BAD_INPUT.value, status).astype(np.int32)


def reached(
    state: Switching, target: Target, crossed: Modes, accepted: Array, lands: Array, headway: Array
) -> Switching:
    """The state after a step. `headway` is whether it was more than a moment long."""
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
        stalled=jnp.where(accepted & headway, 0, state.stalled + accepted),
    )
