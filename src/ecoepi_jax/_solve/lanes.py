"""The sweep's kernel: members share their steps, side by side in a lane."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._model import Model
from .._model.events import events
from .._model.laws import general_laws
from .._model.switches import switched
from .._support.kernel import one_kernel
from .._support.skeleton import Skeleton, join
from .growth import Growth, Perturbed, Tracking, with_growth
from .history import Points
from .landmarks import Log, blank_log
from .loop import Run, integrate
from .negative import Undershoot, no_undershoot, record_undershoot, without_undershoot
from .outputs import Outputs, blank_outputs, record_outputs
from .posing import Inputs, Members, Plan, pose
from .problem import Problem, Values
from .ring import Time
from .status import Status
from .step import Step
from .summary import (
    MANY_PEAKS,
    Summary,
    blank_summary,
    part_starts,
    record_log,
    record_summary,
    with_depths,
)


class Lane(NamedTuple):
    final: Values
    status: Int[Array, " lane"]
    summary: Summary | None
    trajectory: Float[Array, "time state lane"] | None
    peaks: Log | None  # of each state
    growth: Growth | None
    steps: Int[Array, " lane"]


EXTRAS = "(extras)"  # their key among a member's changes, which no parameter can have


class Extras(NamedTuple):
    """What sets members apart besides parameters and initial values. Their axis comes first."""

    period: Any = None  # of the forcing
    past: Any = None  # (point, state): other values at the points of the history
    perturbed: Perturbed | None = None


class _Record(NamedTuple):
    summary: Summary | None
    undershoot: Undershoot
    outputs: Outputs | None
    peaks: Log | None
    marks: Log | None  # a longer log of the summary's signal
    free: Log | None  # the same of its true peaks, where the marks are the ticks of a forcing
    tracking: Tracking | None = None


@functools.cache
def compiled_kernel(platform: str) -> Callable[..., Lane]:
    # XLA stops at 256-bit vectors by default; a processor without wider ones ignores this.
    options = {"xla_cpu_prefer_vector_width": 512} if platform == "cpu" else None
    return jax.jit(lane_kernel, static_argnums=(0, 1), compiler_options=options)


def lane_kernel(
    plan: Plan,
    skeleton: Skeleton,
    arrays: list[Any],
    members: Members,
    discard: Float[Array, ""],
) -> Lane:
    """Run a batch of lanes; the arrays of `members` are (batch, lane).

    `skeleton` and `arrays` are the `Inputs`, as `split` gives them.
    """

    def run(lane: Members) -> Lane:
        inputs, changes = join(skeleton, arrays), dict(lane.changes)
        extras = changes.pop(EXTRAS, Extras())

        def member(own: tuple[dict[str, Any], Array | None]) -> Inputs:
            return _with_past(inputs, own[1]).varied(own[0])

        window = (inputs.ts[-1] - inputs.ts[0]) * part_starts(discard)
        members = lane._replace(changes=(changes, extras.past))
        problem = pose(inputs, plan, members, window if plan.summaries else (), member)
        return _solve(plan, problem, problem.times[0] + window, inputs.model, extras)

    if plan.platform == "cpu":
        return lax.map(one_kernel(run, "cpu"), members)
    return jax.vmap(run)(members)


def _with_past(inputs: Inputs, past: Float[Array, "point state"] | None) -> Inputs:
    if past is None:
        return inputs
    points = inputs.start.history
    assert isinstance(points, Points)
    history = Points(points.times, dict(zip(inputs.model.states, past.T, strict=True)))
    return inputs._replace(start=inputs.start._replace(history=history))


def _solve(
    plan: Plan,
    problem: Problem,
    window: Float[Array, " part"],
    model: Model,
    extras: Extras,
) -> Lane:
    period, (peak_count, close_look) = extras.period, plan.detail
    jumps = bool(events(model) or switched(model).switches)

    def recorder(record: _Record, step: Step, end: Time, accepted: Array, alive: Array) -> _Record:
        summary, undershoot, outputs, peaks, marks, free, tracking = record
        step, end = lax.stop_gradient((step, end))
        counts = accepted & (step.t >= window[0])
        if summary is not None:
            summary = record_summary(problem, period, window, summary, step, accepted)
            marks = marks and record_log(problem, period, marks, summary.signal, step, counts)
            free = free and record_log(problem, None, free, summary.signal, step, counts)
        peaks = peaks and record_log(problem, period, peaks, lambda y: y, step, counts)
        undershoot = record_undershoot(problem, undershoot, step, accepted)
        if outputs is not None:
            outputs = record_outputs(problem, outputs, step, end, accepted, alive)
        return _Record(summary, undershoot, outputs, peaks, marks, free, tracking)

    long_log = blank_log(MANY_PEAKS, problem.y0[0], jumps) if close_look else None
    blank = _Record(
        blank_summary(problem, general_laws(model).counters, jumps) if plan.summaries else None,
        no_undershoot(problem),
        blank_outputs(problem) if plan.trajectories else None,
        blank_log(peak_count, problem.y0, jumps) if peak_count else None,
        long_log,
        None if period is None else long_log,
    )

    def perturbed_run(problem: Problem, tracking: Tracking, after: Callable[[Run], Run]) -> Run:
        return integrate(problem, recorder, blank._replace(tracking=tracking), after)

    if close_look:
        perturbed = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), extras.perturbed)
        perturbed = jax.tree.map(lambda x: x.astype(problem.y0.dtype), perturbed)
        run = with_growth(problem, perturbed, window[0], perturbed_run)
    else:
        run = integrate(problem, recorder, blank)
    return _lane(problem, run)


def _lane(problem: Problem, run: Run) -> Lane:
    summary, undershoot, outputs, peaks, marks, free, tracking = run.record
    negative = (run.status == Status.OK) & undershoot.blamed.any(axis=0)
    status = jnp.where(negative, Status.NEGATIVE.value, run.status)
    shown = functools.partial(without_undershoot, problem, undershoot)
    if summary is not None:
        summary = with_depths(summary._replace(low=shown(summary.low), log=marks or summary.log))
        summary = summary._replace(free_log=free)
    scales = run.watch.scales
    final = run.y if scales is None else run.y * jnp.exp(scales.scale).astype(run.y.dtype)

    def for_each(shared: Array) -> Array:
        return jnp.broadcast_to(shared, (*shared.shape[:-1], len(status)))

    growth = tracking and jax.tree.map(for_each, tracking.growth)
    trajectory = shown(outputs.ys) if outputs else None
    return Lane(shown(final), status, summary, trajectory, peaks, growth, for_each(run.steps))
