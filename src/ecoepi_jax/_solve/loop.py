"""The adaptive loop that single runs, sweeps and derivatives share."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from . import carried, control, faint, live, pacing, switching
from .cuts import up_to_state_switch
from .past import View
from .problem import Problem, Values, stored_states
from .reach import begin_reach, marked, settled_reach
from .ring import Index, Time, put_piece
from .rows import take_rows
from .run import Run as Run
from .run import step_end, view_of
from .status import Status
from .step import Step, attempt
from .stopping import aim, arrive, between_steps
from .transitions import begin_switching

_MOST_PASSES = 6  # over a step longer than a delay; one that has not settled by then is shortened
_CHECKPOINTS = 64  # at each of three levels
REVERSIBLE_STEPS = _CHECKPOINTS**3

# (the record so far, a step, its end, whether it was accepted, the members alive) -> record
Recorder = Callable[[Any, Step, Time, Bool[Array, ""], Bool[Array, "*lane"]], Any]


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
        reach=begin_reach(problem) if problem.live else None,
    )


def _with_scales(problem: Problem, rows: Any, number: Index, watch: faint.Watch) -> Array | None:
    """The ring's scales, with the present ones for piece `number`."""
    if watch.scales is None or not problem.shape.delay_count:
        return None
    row = jnp.stack([take_rows(x, stored_states(problem.shape)) for x in watch.scales[:2]])
    return put_piece(rows, row, number)


def _advance(problem: Problem, recorder: Recorder, run: Run) -> Run:
    """One attempt at a step, accepted or not."""
    stop, held, target, crossed = problem.stops.time(run.stop), problem.held, None, None
    if run.reach is not None:  # the piece's slot still has the mark of an overwritten one
        run = run._replace(reach=marked(problem, run.reach, run.count, jnp.int32(0)))
    if held and run.switching:
        run = between_steps(problem, held, run)
    if problem.live:
        run = live.before_step(problem, run)
    if held is None or run.switching is None:
        final = stop >= problem.times[-1]
        end, lands = step_end(problem, run, jnp.where(final, problem.times[-1], stop))
    else:
        run, target, end, lands, crossed = aim(problem, held, run, stop)
        final = switching.is_final(problem, target, stop)
    # Written before the step reads them: XLA would copy a buffer whose old version is still read.
    run = run._replace(ring_scales=_with_scales(problem, run.ring_scales, run.count, run.watch))
    method, delayed, h = problem.method, problem.shape.delay_count > 0, end - run.t
    ring = run.ring.open(run.count, run.t, h) if delayed else run.ring
    if run.reach is not None:
        run = run._replace(reach=settled_reach(problem, run.reach, ring, run.t, run.count))
    view = view_of(problem, run, ring, h)
    smooth = switching.in_modes(problem, held, run.switching, run.t, h) if held else problem
    step, overflowed = _guarded_attempt(smooth, view, run, h)
    alive, taken = run.status == Status.OK, step  # a switch may cut the step short
    if held and run.switching and crossed is not None:
        taken, cuts = up_to_state_switch(
            problem, held, run.switching, view, step, ~overflowed, alive
        )
        if cuts is not None:
            cut, end, lands = _cut_short(taken, cuts, end, lands)
            crossed = jnp.where(cut, cuts, crossed)
    lost = faint.gives_up(problem, run.watch, taken)
    refused = overflowed | lost | faint.oversteps(problem, run.watch, taken)
    seen, passes, overlaps = None, None, view.overlaps.any()
    if problem.live:
        seen = live.review(problem, run, view, step)
        overlaps, refused = seen.overlaps, refused | seen.refused
        taken, passes = live.up_to_mark(problem, run, view, taken, seen, ~overflowed)
        cut, end, lands = _cut_short(taken, passes, end, lands)
        crossed = None if crossed is None else jnp.where(cut, 0, crossed)
    ratios = jnp.where(refused, jnp.inf, control.error_ratios(problem, view, step, step.errors))
    ratios = jnp.where(alive, control.by_member(problem, problem.once(ratios)), 0)
    ratios = problem.once(ratios)
    rough = control.break_point_ratio(problem, view, step, alive, seen and seen.level)
    ratio = jnp.maximum(control.worst(ratios), rough)
    settled, again, last_pass = _settling(problem, view, run, step, ratio, overlaps)
    accepted = (ratio <= 1) & settled
    if delayed:
        ring = ring.fill(run.count, step.piece(method, stored_states(problem.shape)).coefficients)
    run = run._replace(pace=pacing.with_step(run.pace, ratios))
    status, running, pace = _status(
        problem, run, taken, ratios, ratio, view, seen, accepted & lands & final
    )
    (y, watch), slope = lax.cond(  # a branch copies a block of memory; `where` goes one by one
        accepted,
        lambda: (faint.after_step(problem, run.watch, taken), step.k[method.end_stage or 0]),
        lambda: ((run.y, run.watch), run.slope),
    )
    rescaled = watch.scales is not None and watch.scales.unusual
    planned, recorded = lands, end
    if target is not None:
        planned, recorded = (
            lands & target.planned,
            switching.shown_until(problem, end, lands & final),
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
        cursors=run.cursors if problem.live else view.first,
        steps=run.steps + 1,
        running=running,
        status=status,
        pace=pace,
        record=recorder(
            run.record, faint.in_true_sizes(run.watch, taken), recorded, accepted, alive
        ),
    )
    if target is not None and crossed is not None:
        after = arrive(problem, run, after, target, crossed, accepted, lands)
    if seen is not None and passes is not None:
        after = live.after_step(problem, run, after, seen, passes, accepted)
    return after


def _cut_short(part: Step, crossings: Array, end: Time, lands: Array) -> tuple[Array, Time, Array]:
    """Whether a crossing has ended the step early, its end, and whether that is still its stop."""
    cut = (crossings != 0).any()
    return cut, jnp.where(cut, part.t + part.h, end), lands & ~cut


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
    problem: Problem, view: View, run: Run, step: Step, ratio: Float[Array, ""], overlaps: Array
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

    return lax.cond(overlaps, repeated, clear) if problem.shape.delay_count else clear()


def _next_wanted(problem: Problem, run: Run, step: Step, ratio: Array, accepted: Array) -> Time:
    factor = control.growth(problem, ratio.astype(step.h.dtype))
    unsettled = ~accepted & (ratio <= 1)
    wanted = step.h * jnp.where(unsettled, 0.5, factor)
    # A step cut short by a stop says nothing against the longer one that was wanted.
    return lax.stop_gradient(
        jnp.where(accepted & (factor >= 1), jnp.maximum(wanted, run.wanted), wanted)
    )


def _status(
    problem: Problem,
    run: Run,
    step: Step,
    ratios: Array,
    worst: Array,
    view: View,
    seen: live.Seen | None,
    finished: Array,
) -> tuple[Array, Array, pacing.Pace | None]:
    """Each member's status, and whether to go on. One that fails the shortest step drops out."""
    shortest = control.is_shortest(problem, step)
    limit = problem.limits.max_steps
    limit = jnp.minimum(limit, REVERSIBLE_STEPS) if problem.reversible else limit
    exhausted = run.steps + 1 >= limit
    if seen is None:
        needed = jnp.where(problem.delays < problem.times[-1], view.first, run.count)
        full = (run.count + 1 - needed >= run.ring.size).any()
    else:
        full = seen.lost.any()

    def examine() -> tuple[Array, Array, pacing.Pace | None]:
        slow, pace = pacing.review(problem, run.pace, run.steps, run.t, run.status == Status.OK)
        status = jnp.where(exhausted | slow, Status.STEP_LIMIT.value, Status.OK.value)
        cause = jnp.where(jnp.isfinite(ratios), Status.BLOW_UP.value, Status.NOT_FINITE.value)
        cause = cause if seen is None else jnp.where(seen.refused, Status.BAD_INPUT.value, cause)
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
