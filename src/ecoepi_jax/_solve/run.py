"""The state of a run, and from it the next step's end and what that step reads."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import carried, control, faint, pacing, switching
from .carried import Carried
from .past import View
from .problem import Problem, Values
from .reach import Reach, last_readable, oldest_piece
from .ring import Index, Ring, Time
from .rows import by_bits
from .status import Status
from .transitions import Switching

# A step longer than a delay is repeated until it agrees with itself, so it pays only when it
# is this many times longer.
_OVERLAP_GAIN = 3.0
_SHRINKAGE = 0.9  # a delay that varies is taken to keep this share through a step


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
    reach: Reach | None = None


def step_end(problem: Problem, run: Run, stop: Time) -> tuple[Time, Array]:
    """Where the step ends, and whether that is the stop. Only a stop has a derivative."""
    h = jnp.minimum(run.wanted, problem.limits.max_step)
    if problem.reversible:  # no tangent's error is watched, and the solution may be at rest
        h = jnp.minimum(h, problem.span / 100)
    if problem.shape.delay_count:
        if run.reach is None:
            shortest = problem.delays.min()
        else:
            lags = jnp.where(run.status == Status.OK, jnp.abs(run.reach.lags), jnp.inf)
            shortest = _SHRINKAGE * by_bits(jnp.min, lags)
        clear = shortest / problem.method.c.max()
        h = jnp.where(h < _OVERLAP_GAIN * clear, jnp.minimum(h, clear), h)
    if held := problem.held:
        modes = run.switching.modes if run.switching else held.rows([])
        h = jnp.minimum(h, 2 * (stop - run.t))
        h = switching.resolving(problem, held, run.t, h, modes, run.status == Status.OK)
    h = lax.stop_gradient(jnp.maximum(h, control.shortest_step(problem, run.t)))
    lands = run.t + h * (1 + 1e-10) >= stop
    return jnp.where(lands, stop, run.t + h), lands


def view_of(problem: Problem, run: Run, ring: Ring, h: Time) -> View:
    """Which side of a junction a delay reads follows from the stops passed, not from rounding."""
    newest = run.count - (run.passes == 0).astype(jnp.int32)
    if (reach := run.reach) is not None:  # only the step itself can show whether it overlaps
        oldest, unknown = oldest_piece(problem, ring, run.count), jnp.zeros(1, bool)
        first, last = jnp.maximum(reach.passed, oldest), last_readable(reach, run.count, newest)
        return View(ring, first, last, unknown, newest, unknown, None, None, oldest, reach.breaks)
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
