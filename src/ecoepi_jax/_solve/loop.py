"""The adaptive loop that single runs, sweeps and derivatives share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import carried, control, faint, pacing, switching
from .carried import Carried
from .held import Held, Modes
from .past import View
from .problem import Problem, Values, stored_states
from .ring import Index, Ring, Time
from .rows import put_row, take_rows
from .status import Status
from .step import Step, attempt
from .transitions import Moment, Switching, begin_switching, transition

# A step longer than a delay is repeated until it agrees with itself, so it pays only when it
# is this many times longer; one that has not settled after `_MOST_PASSES` is shortened.
_OVERLAP_GAIN = 3.0
_MOST_PASSES = 6
_TINY = 1e-300
_CHECKPOINTS = 64  # at each of three levels
REVERSIBLE_STEPS = _CHECKPOINTS**3

# (the record so far, a step, its end, whether it was accepted, the members alive) -> record
Recorder = Callable[[Any, Step, Time, Bool[Array, ""], Bool[Array, "*lane"]], Any]


class Run(NamedTuple):
    t: Time
    y: Values  # mantissas, if `watch` has scales
    slope: Values
    stale: Bool[Array, ""]  # the slope is not known, or has jumped
    wanted: Time  # the step that error control asks for
    passes: Index  # over the current step, if it is longer than a delay
    last_pass: Values
    watch: faint.Watch
    stop: Index
    ring: Ring
    ring_scales: Float[Array, "slot 2 stored *lane"] | None
    count: Index
    cursors: Int[Array, " delay"]  # the earliest piece that each delay still needs
    steps: Index
    running: Bool[Array, ""]
    status: Int[Array, "*lane"]
    pace: pacing.Pace | None
    record: Any
    switching: Switching | None = None
    carried: Carried | None = None


def integrate(
    problem: Problem, recorder: Recorder, record: Any, after: Callable[[Run], Run] = lambda run: run
) -> Run:
    """Step from the first output time to the last, or until every member has failed."""

    def advance(run: Run) -> Run:
        return after(_advance(problem, recorder, run))

    run = _begin(problem, record)
    if problem.reversible:
        return eqxi.while_loop(
            lambda run: run.running,
            advance,
            run,
            max_steps=REVERSIBLE_STEPS,
            kind="bounded",
            base=_CHECKPOINTS,
        )
    return lax.while_loop(lambda run: run.running, advance, run)


def _begin(problem: Problem, record: Any) -> Run:
    memory, t = problem.memory, problem.times[0]
    y0, watch = faint.begin_watch(problem)
    at_rest = take_rows(y0, stored_states(problem.shape))[None]
    ring = memory.ring.open(memory.count, t, 0 * t).fill(memory.count, at_rest)
    in_domain = (jnp.isfinite(y0) & ((y0 >= 0) | ~problem.population)).all(axis=0)
    valid = problem.valid & in_domain
    held = problem.held
    stops = held is not None and (held.read.switches or held.clocks or memory.marks is not None)
    return Run(
        t=t,
        y=y0,
        slope=jnp.zeros_like(y0),
        stale=jnp.array(True),
        wanted=lax.stop_gradient(control.first_step(problem)),
        passes=jnp.int32(0),
        last_pass=y0,
        watch=watch,
        stop=problem.stops.following(t),
        ring=ring,
        ring_scales=_with_scales(problem, memory.ring_scales, memory.count, watch),
        count=memory.count + 1,
        cursors=jnp.full(problem.delays.shape, memory.oldest),
        steps=jnp.int32(0),
        running=valid.any(),
        status=jnp.where(valid, Status.OK.value, Status.BAD_INPUT.value).astype(jnp.int32),
        pace=pacing.begin_pace(problem),
        record=record,
        switching=begin_switching(problem, held) if held and stops else None,
        carried=carried.begin_carrying(problem) if stops else None,
    )


def _with_scales(problem: Problem, rows: Any, number: Index, watch: faint.Watch) -> Array | None:
    """The ring's scales, with the present ones for piece `number`."""
    if watch.scales is None or not problem.shape.delay_count:
        return None
    row = jnp.stack([take_rows(x, stored_states(problem.shape)) for x in watch.scales[:2]])
    return put_row(rows, row, number & (len(rows) - 1))


def _advance(problem: Problem, recorder: Recorder, run: Run) -> Run:
    """One attempt at a step, accepted or not."""
    stop, held, target, crossed = problem.stops.time(run.stop), problem.held, None, None
    if held is None or run.switching is None:
        final = stop >= problem.times[-1]
        end, lands = _step_end(problem, run, jnp.where(final, problem.times[-1], stop))
    else:
        run = _between_steps(problem, held, run)
        run, target, end, lands, crossed = _aim(problem, held, run, stop)
        final = switching.is_final(problem, target, stop)
    # Written before the step reads them: XLA would copy a buffer whose old version is still read.
    run = run._replace(ring_scales=_with_scales(problem, run.ring_scales, run.count, run.watch))
    method, delayed, h = problem.method, problem.shape.delay_count > 0, end - run.t
    view = _view(problem, run, run.ring.open(run.count, run.t, h) if delayed else run.ring, h)
    smooth = switching.in_modes(problem, held, run.switching, run.t, h) if held else problem
    step, overflowed = _guarded_attempt(smooth, view, run, h)
    alive, taken = run.status == Status.OK, step  # a switch may cut the step short
    if held and run.switching and crossed is not None:
        taken, cuts = switching.up_to_state_switch(
            problem, held, run.switching, view, step, ~overflowed, alive
        )
        if cuts is not None:
            cut = (cuts != 0).any()
            end, lands = jnp.where(cut, run.t + taken.h, end), lands & ~cut
            crossed = jnp.where(cut, cuts, crossed)
    lost = faint.gives_up(problem, run.watch, taken)
    refused = overflowed | lost | faint.oversteps(problem, run.watch, taken)
    ratios = jnp.where(refused, jnp.inf, control.error_ratios(problem, view, step, step.errors))
    ratios = jnp.where(alive, control.by_member(problem, problem.once(ratios)), 0)
    ratios = problem.once(ratios)
    ratio = jnp.maximum(
        control.worst(ratios), control.break_point_ratio(problem, view, step, alive)
    )
    settled, again, last_pass = _settling(problem, view, run, step, ratio)
    accepted = (ratio <= 1) & settled
    ring = view.ring
    if delayed:
        ring = ring.fill(run.count, step.piece(method, stored_states(problem.shape)).coefficients)
    run = run._replace(pace=pacing.with_step(run.pace, ratios))
    status, running, pace = _status(
        problem, run, taken, ratios, ratio, view, accepted & lands & final
    )
    (y, watch), slope = lax.cond(  # a branch copies a block of memory; `where` goes one by one
        accepted,
        lambda: (faint.after_step(problem, run.watch, taken), step.k[method.end_stage or 0]),
        lambda: ((run.y, run.watch), run.slope),
    )
    rescaled = watch.scales is not None and watch.scales.unusual
    planned, recorded = lands, end
    if target is not None:
        # An output at the end waits for the next step, and so comes after whatever happens there.
        planned = lands & target.planned
        recorded = jnp.where(
            lands & final, jnp.maximum(end, problem.times[-1]), end - 2 * problem.slack(end) - _TINY
        )
    after = Run(
        t=jnp.where(accepted, end, run.t),
        y=y,
        slope=slope,
        stale=jnp.where(accepted, lands | rescaled, run.stale),
        wanted=jnp.where(again, run.wanted, _next_wanted(problem, run, step, ratio, accepted)),
        passes=jnp.where(again, run.passes + 1, 0),
        last_pass=last_pass,
        watch=watch,
        stop=lax.cond(accepted & planned, problem.stops.following, lambda _, s: s, stop, run.stop),
        ring=ring,
        ring_scales=run.ring_scales,
        count=run.count + accepted.astype(jnp.int32),
        cursors=view.first,
        steps=run.steps + 1,
        running=running,
        status=status,
        pace=pace,
        record=recorder(
            run.record, faint.in_true_sizes(run.watch, taken), recorded, accepted, alive
        ),
    )
    if target is None or crossed is None:
        return after
    return _arrive(problem, run, after, target, crossed, accepted, lands)


def _between_steps(problem: Problem, held: Held, run: Run) -> Run:
    """Pass the break points that are due, fire the events, and change the modes."""
    state, marks = run.switching, run.carried
    assert state is not None
    if marks is not None:
        marks = carried.caught_up(problem, marks, run.ring, run.t, run.count)
        run = run._replace(carried=carried.with_level(problem, marks, run.count))

    def change() -> tuple[Switching, Values, faint.Watch, Index]:
        zero = jnp.zeros_like(run.t)
        lagged = switching.past_at(
            problem, _view(problem, run, run.ring, zero), run.t, zero, 0.0, run.y
        )
        now = Moment(run.t, run.y, run.watch, lagged, run.wanted, run.steps == 0)
        return transition(problem, held, state, now)

    new, y, watch, level = lax.cond(
        state.pending, change, lambda: (state, run.y, run.watch, jnp.int32(0))
    )
    if (marks := run.carried) is not None:
        marks = marks._replace(level=jnp.maximum(marks.level, level))
        marks = carried.with_level(problem, marks, run.count)
    return run._replace(
        y=y, watch=watch, stale=run.stale | state.pending, switching=new, carried=marks
    )


def _aim(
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
    end, lands = _step_end(problem, run, target.time)
    end, crossed = switching.up_to_time_switch(problem, held, state, run.t, end, alive)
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


def _arrive(
    problem: Problem,
    before: Run,
    after: Run,
    target: switching.Target,
    crossed: Modes,
    accepted: Array,
    lands: Array,
) -> Run:
    """Note what the step has reached, for `_between_steps` to act on."""
    state, marks, h = before.switching, before.carried, lax.stop_gradient(after.t - before.t)
    assert state is not None
    ran_out = problem.of_states(problem.roles.exhaustible) & (after.y == 0) & (before.y != 0)
    state = switching.reached(
        state._replace(ran_out=ran_out), target, crossed, accepted, lands, h / before.wanted
    )
    # Crossings that come ever sooner must not be lost in a step that is far longer than their gap.
    cut = accepted & (crossed != 0).any()
    wanted = jnp.maximum(before.wanted / 10, jnp.minimum(10 * h, after.wanted))
    return after._replace(
        switching=state,
        carried=marks and carried.after_step(marks, target.arrived & accepted & lands, accepted),
        wanted=jnp.where(cut, wanted, after.wanted),
        running=after.running & (after.status == Status.OK).any(),
    )


def _step_end(problem: Problem, run: Run, stop: Time) -> tuple[Time, Array]:
    """Where the step ends, and whether that is the stop. Only a stop has a derivative."""
    h = jnp.minimum(run.wanted, problem.limits.max_step)
    if problem.reversible:  # no tangent's error is watched, and the solution may be at rest
        h = jnp.minimum(h, problem.span / 100)
    if problem.shape.delay_count:
        clear = problem.delays.min() / problem.method.c.max()
        h = jnp.where(h < _OVERLAP_GAIN * clear, jnp.minimum(h, clear), h)
    if held := problem.held:
        modes = run.switching.modes if run.switching else held.rows([])
        h = jnp.minimum(h, 2 * (stop - run.t))
        h = switching.resolving(problem, held, run.t, h, modes, run.status == Status.OK)
    h = lax.stop_gradient(jnp.maximum(h, control.shortest_step(problem, run.t)))
    lands = run.t + h * (1 + 1e-10) >= stop
    return jnp.where(lands, stop, run.t + h), lands


def _view(problem: Problem, run: Run, ring: Ring, h: Time) -> View:
    """Which side of a junction a delay reads follows from the stops passed, not from rounding."""
    newest = run.count - (run.passes == 0).astype(jnp.int32)
    count, pieces = problem.shape.delay_count, problem.memory.junction_pieces[:, None]
    crossed = problem.stops.crossed(run.stop)
    by_some, by_all = crossed[:, :count], crossed[:, crossed.shape[1] - count :]
    last = jnp.where(by_some, newest, pieces - 1).min(axis=0)
    first = jnp.maximum(jnp.where(by_all, pieces, 0).max(axis=0), run.cursors)
    if run.carried is not None:
        after_mark, before_mark = carried.readable(run.carried)
        first, last = jnp.maximum(first, after_mark), jnp.minimum(last, before_mark)
    accepted = jnp.minimum(last, run.count - 1)
    found = [
        ring.find(run.t - delay, first[i], accepted[i]) for i, delay in enumerate(problem.longest)
    ]
    overlaps = (last == newest) & (h * problem.method.c.max() > problem.delays * (1 + 1e-9))
    first = jnp.stack(found) if found else first
    return View(ring, first, last, ~by_all[0], newest, overlaps, run.watch.scales, run.ring_scales)


def _guarded_attempt(problem: Problem, view: View, run: Run, h: Time) -> tuple[Step, Array]:
    """The attempt, and whether it was replaced by an empty one because it overflowed.

    Reverse mode multiplies a rejected step by zero, which does not remove a NaN.
    """
    start = run.t, h, run.y, run.slope, run.stale
    if not problem.reversible:
        return attempt(problem, view, *start), jnp.array(False)
    trial = lax.stop_gradient(attempt(problem, *lax.stop_gradient((view, *start))))
    overflowed = ~(control.error_ratios(problem, view, trial, trial.errors) < 1e6).all()
    step = attempt(problem, view, run.t, jnp.where(overflowed, 0, h), *start[2:])
    keep = lambda tried, safe: jnp.where(overflowed, tried, safe)  # noqa: E731
    return step._replace(h=h, y1=keep(trial.y1, step.y1)), overflowed


def _settling(
    problem: Problem, view: View, run: Run, step: Step, ratio: Float[Array, ""]
) -> tuple[Array, Array, Values]:
    """Whether a step that reads its own past has settled, whether to pass again, and its end."""

    def clear() -> tuple[Array, Array, Values]:
        return jnp.array(True), jnp.array(False), run.last_pass

    def repeated() -> tuple[Array, Array, Values]:
        changes = control.error_ratios(problem, view, step, (step.y1 - run.last_pass,))
        change = control.worst(jnp.where(run.status == Status.OK, changes, 0))
        settled = (run.passes > 0) & (change <= 0.1)
        hopeful = jnp.isfinite(ratio) & ((run.passes == 0) | (ratio <= 1 + change))
        return settled, ~settled & hopeful & (run.passes + 1 < _MOST_PASSES), step.y1

    return lax.cond(view.overlaps.any(), repeated, clear) if problem.shape.delay_count else clear()


def _next_wanted(problem: Problem, run: Run, step: Step, ratio: Array, accepted: Array) -> Time:
    factor = control.growth(problem, ratio.astype(step.h.dtype))
    unsettled = ~accepted & (ratio <= 1)
    wanted = step.h * jnp.where(unsettled, 0.5, factor)
    # A step cut short by a stop says nothing against the longer one that was wanted.
    return lax.stop_gradient(
        jnp.where(accepted & (factor >= 1), jnp.maximum(wanted, run.wanted), wanted)
    )


def _status(
    problem: Problem, run: Run, step: Step, ratios: Array, worst: Array, view: View, finished: Array
) -> tuple[Array, Array, pacing.Pace | None]:
    """Each member's status, and whether to go on. One that fails the shortest step drops out."""
    shortest = control.is_shortest(problem, step)
    limit = problem.limits.max_steps
    limit = jnp.minimum(limit, REVERSIBLE_STEPS) if problem.reversible else limit
    exhausted = run.steps + 1 >= limit
    needed = jnp.where(problem.delays < problem.times[-1], view.first, run.count)
    full = (run.count + 1 - needed >= run.ring.size).any()

    def examine() -> tuple[Array, Array, pacing.Pace | None]:
        slow, pace = pacing.review(problem, run.pace, run.steps, run.t, run.status == Status.OK)
        status = jnp.where(exhausted | slow, Status.STEP_LIMIT.value, Status.OK.value)
        cause = jnp.where(jnp.isfinite(ratios), Status.BLOW_UP.value, Status.NOT_FINITE.value)
        status = jnp.where(shortest & (ratios > 1), cause, status)
        lost = jnp.broadcast_to(faint.gives_up(problem, run.watch, step), run.y.shape)
        status = jnp.where(lost.any(axis=0), Status.UNDERFLOW.value, status)
        status = jnp.where(full, Status.RING_FULL.value, status)
        status = jnp.where(run.status == Status.OK, status, run.status).astype(jnp.int32)
        return status, (status == Status.OK).any(), pace

    troubled = ~finished & (
        shortest | exhausted | full | jnp.isinf(worst) | pacing.is_due(run.pace, run.steps)
    )
    return lax.cond(troubled, examine, lambda: (run.status, ~finished, run.pace))
