"""What a run with switches or events does before and after each attempt at a step."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from . import carried, faint, switching
from .crossings import NO_HEADWAY
from .cuts import past_at, up_to_time_switch
from .held import Held, Modes, any_solution
from .problem import Problem, Values
from .reach import marked
from .ring import Index, Time
from .run import Run, step_end, view_of
from .status import Status
from .transitions import Moment, Switching, transition


def between_steps(problem: Problem, held: Held, run: Run) -> Run:
    """Pass the break points that are due, fire the events, and change the modes."""
    state, marks = run.switching, run.carried
    assert state is not None
    if marks is not None:
        marks = carried.caught_up(problem, marks, run.ring, run.t, run.count)
        run = run._replace(carried=carried.with_level(problem, marks, run.count))

    def change() -> tuple[Switching, Values, faint.Watch, Index]:
        zero = jnp.zeros_like(run.t)
        lagged = any_solution(run.y, problem.shape)[1]
        if any(problem.shape.event_calls) or any(x.reads.past for x in held.read.switches):
            lagged = past_at(
                problem, view_of(problem, run, run.ring, zero), run.t, zero, 0.0, run.y
            )
        now = Moment(run.t, run.y, run.watch, lagged, run.wanted, run.steps == 0)
        return transition(problem, held, state, now)

    new, y, watch, level = lax.cond(
        state.pending, change, lambda: (state, run.y, run.watch, jnp.int32(0))
    )
    if (marks := run.carried) is not None:
        marks = marks._replace(level=jnp.maximum(marks.level, level))
        marks = carried.with_level(problem, marks, run.count)
    if run.reach is not None:
        run = run._replace(reach=marked(problem, run.reach, run.count, level))
    return run._replace(
        y=y, watch=watch, stale=run.stale | state.pending, switching=new, carried=marks
    )


def aim(
    problem: Problem, held: Held, run: Run, stop: Time
) -> tuple[Run, switching.Target, Time, Array, Modes]:
    """The next stop, the end of the step, whether they are one, and any switch that ends it."""
    state, alive, arrivals = (
        run.switching,
        run.status == Status.OK,
        (jnp.zeros(0), jnp.zeros(0, bool)),
    )
    assert state is not None
    if run.carried is not None:
        arrivals = carried.arrivals(problem, run.carried, run.ring, run.t, run.count)
    target = switching.next_target(problem, state, run.t, stop, arrivals, alive)
    end, lands = step_end(problem, run, target.time)
    end, crossed = up_to_time_switch(problem, held, state, run.t, end, alive)
    crossed = jnp.zeros_like(state.modes) if crossed is None else crossed
    status = jnp.where(alive, switching.failures(problem, state, run.t, end), run.status)
    state = state._replace(stalled=jnp.where((status != run.status).any(), 0, state.stalled))
    run = run._replace(status=status, switching=state)
    goes_on = (status == Status.OK).any()
    return (
        run,
        target,
        jnp.where(goes_on, end, run.t),
        lands & goes_on & (crossed == 0).all(),
        crossed,
    )


def arrive(
    problem: Problem,
    before: Run,
    after: Run,
    target: switching.Target,
    crossed: Modes,
    accepted: Array,
    lands: Array,
) -> Run:
    """Note what the step has reached, for `between_steps` to act on."""
    state, marks, h = before.switching, before.carried, lax.stop_gradient(after.t - before.t)
    assert state is not None
    ran_out = problem.of_states(problem.roles.exhaustible) & (after.y == 0) & (before.y != 0)
    least = jnp.where(lands, 0, NO_HEADWAY * before.wanted) + problem.slack(after.t)
    state = switching.reached(
        state._replace(ran_out=ran_out), target, crossed, accepted, lands, h > least
    )
    # Crossings that come ever sooner must not be lost in a step that is far longer than their gap.
    cut = accepted & ~lands & (crossed != 0).any()
    wanted = jnp.maximum(before.wanted / 10, jnp.minimum(10 * h, after.wanted))
    return after._replace(
        switching=state,
        carried=marks and carried.after_step(marks, target.arrived & accepted & lands, accepted),
        wanted=jnp.where(cut, wanted, after.wanted),
        running=after.running & (after.status == Status.OK).any(),
    )
