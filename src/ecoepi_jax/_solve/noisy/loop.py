"""The loop over a noisy run's steps, for one path or for a lane of them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._model import Model
from ..._model.events import events
from ..._model.system import populations
from ..._support.kernel import computed_once, one_kernel
from ..._support.skeleton import Skeleton, join, split
from ..hoisting import hoisted
from ..options import LARGEST_RING
from ..posing import Inputs, Start
from ..rows import get_row, put_row
from ..spans import check_span
from ..status import Status
from .draws import BLOCK, normals
from .faults import Fault
from .kinds import layout
from .reading import Ring
from .seasons import check_forcing
from .steps import Path, Steps, advance, begin, checked_for_speed


class Plan(NamedTuple):
    """What a noisy run is compiled for, besides the shapes."""

    ring_size: int = 2
    count: int | None = None  # of the steps, where reverse derivatives need it fixed
    summaries: bool = False
    platform: str | None = None


class Outputs(NamedTuple):
    """Where the output times lie among the steps."""

    steps: Float[np.ndarray, " row"]  # the distinct steps that hold any, then -1
    rows: Int[np.ndarray, " time"]
    shares: Float[np.ndarray, " time"]  # of its step; 1 is the run's end, after any events


class Task(NamedTuple):
    """All that the members of a run share."""

    inputs: Inputs
    steps: Steps
    seed: Any
    outputs: Outputs | None
    thresholds: Float[np.ndarray, " state"]  # at or below which a state has died out
    first_kept: Any = np.float64(0)  # the first step of the summaries


class Result(NamedTuple):
    final: Float[Array, "state *lane"]
    fell: Float[Array, "state *lane"]  # when it first fell to its threshold; infinite for never
    summaries: Float[Array, "3 state *lane"] | None  # the minimum, the maximum and the mean
    ys: Float[Array, "time state *lane"] | None
    status: Int[Array, "*lane"]
    fault: Fault


def new_task(
    model: Model, ts: np.ndarray, start: Start, steps: Steps, seed: Any, varied: Any = None
) -> Task:
    check_span(model, ts, math.inf, varied or ())
    check_forcing(model, steps.dt, varied or {})
    places = (ts - ts[0]) / steps.dt
    within = np.clip(np.floor(places * (1 + 1e-14) + 1e-9), 0, max(steps.count - 1, 0))
    lengths = np.where(within == steps.count - 1, steps.last / steps.dt, 1)
    shares = np.where(ts == ts[-1], 1, np.clip((places - within) / lengths, 0, 1 - 1e-16))
    distinct, rows = np.unique(within, return_inverse=True)
    outputs = Outputs(np.append(distinct, [-1] * (len(ts) + 1 - len(distinct))), rows, shares)
    inputs = Inputs(model, ts[[0, -1]], start, np.zeros(0))
    return Task(inputs, steps, seed, outputs, np.where(populations(model), 0.0, -np.inf))


def ring_for(task: Task, length: float) -> int:
    """The size of a ring that holds `length` steps, or else the whole run."""
    if not layout(task.inputs.model).stored:
        return 2
    wanted = min(np.nan_to_num(length, nan=0.0), task.steps.count) + 3
    return min(max(1 << math.ceil(math.log2(wanted)), 64), LARGEST_RING)


def steps_read(task: Task, changes: dict[str, Any]) -> float:
    """How many steps back any member reads at its start."""
    if not layout(task.inputs.model).stored:
        return 0.0
    return float(_longest_delay(*split(task._replace(outputs=None)), changes) / task.steps.dt)


@functools.partial(jax.jit, static_argnums=0)
def _longest_delay(skeleton: Skeleton, arrays: list[Any], changes: dict[str, Any]) -> Array:
    task = join(skeleton, arrays)
    rings = _blank_rings(task.inputs.model, 2, ())

    def of(changes: dict[str, Any]) -> Array:
        return begin(task.inputs.varied(changes), task.steps, rings)[1]

    return jax.vmap(of)(changes).max() if changes else of({})


def solve(task: Task, plan: Plan, changes: dict[str, Any], replicate: Any) -> Result:
    """One path; or a lane, where `replicate` and each of `changes` have an entry for each."""
    # XLA stops at 256-bit vectors by default, and takes options only for an outermost call.
    compiled = _in_lanes if plan.platform == "cpu" and np.ndim(replicate) else _compiled
    return compiled(plan, *split(task), changes, replicate)


def _solve(
    plan: Plan, skeleton: Skeleton, arrays: list[Any], changes: dict[str, Any], replicate: Any
) -> Result:
    task = join(skeleton, arrays)
    loop = functools.partial(_loop, task, plan, changes, replicate)
    path, fell, summaries, rows = (
        loop if plan.count is not None else one_kernel(loop, plan.platform)
    )()
    fault, final, ys = path.fault.otherwise(path.negative), jnp.stack(path.y), None
    if task.outputs is not None:
        starts, ends = (jnp.stack(part, 1)[task.outputs.rows] for part in rows)
        shares = task.outputs.shares.reshape(-1, *[1] * final.ndim)
        ys = jnp.where(shares == 1, final, starts + shares * (ends - starts))
    if summaries is not None:
        length = (task.steps.count - 1 - task.first_kept) * task.steps.dt + task.steps.last
        lowest, highest, area = map(jnp.stack, summaries)
        summaries = jnp.stack([lowest, highest, area / length])
    # A step that is too long has spoilt the path for some time before it is found out.
    spoilt = jnp.where(fault.status > Status.NEGATIVE, jnp.nan, 1)
    values = final, jnp.stack(fell), summaries, ys
    final, fell, summaries, ys = jax.tree.map(lambda x: x * spoilt, values)
    return Result(final, fell, summaries, ys, fault.status, fault)


_compiled = jax.jit(_solve, static_argnums=(0, 1))
_in_lanes = jax.jit(
    _solve, static_argnums=(0, 1), compiler_options={"xla_cpu_prefer_vector_width": 512}
)


def _blank_rings(model: Model, size: int, lane: tuple[int, ...]) -> dict[int, Ring]:
    blank = jnp.zeros((size, *lane))
    return dict.fromkeys(layout(model).stored, Ring(blank, blank if events(model) else None))


class _Carry(NamedTuple):
    path: Path
    fell: list[Array]
    summaries: Any
    rings: dict[int, Ring]
    row: Array
    rows: Any  # for each state, its values at the start and at the end of the outputs' steps


def _loop(task: Task, plan: Plan, changes: dict[str, Any], replicate: Array) -> tuple[Any, ...]:
    model, steps, lane = task.inputs.model, task.steps, jnp.shape(replicate)
    processes, states = layout(model).processes, range(len(model.states))
    once = functools.partial(computed_once, platform=plan.platform) if lane else lambda x: x

    def each(function: Callable[..., Any], *arguments: Any) -> Any:
        def one(changes: dict[str, Any], *arguments: Any) -> Any:
            return function(task.inputs.varied(changes), *arguments)

        return (jax.vmap(one, -1, -1, axis_size=lane[0]) if lane else one)(changes, *arguments)

    def move(n: Array, *rest: Any) -> tuple[Path, list[Array]]:
        return each(lambda run, *own: advance(run, steps, n, *own), *rest)

    def stored(rings: dict[int, Ring], n: Array, y: list[Array], end: list[Array]) -> Any:
        now, following = (k.astype(jnp.int32) & plan.ring_size - 1 for k in (n, n + 1))
        return {
            i: Ring(
                put_row(starts, y[i], following),
                None if ends is None else put_row(ends, end[i], now),
            )
            for i, (starts, ends) in rings.items()
        }

    def step(n: Array, draws: Array, carry: _Carry) -> _Carry:
        y, row, rows, summaries = carry.path.y, carry.row, carry.rows, carry.summaries
        path, end = advanced(jnp.minimum(n, steps.count - 1), draws, carry.path, carry.rings)
        path, end = once((path, end))
        h = steps.length(n)
        fell = [
            jnp.where(
                (y[i] > limit) & (path.y[i] <= limit) & (carry.fell[i] == jnp.inf),
                steps.start + n * steps.dt + h,
                carry.fell[i],
            )
            for i, limit in enumerate(thresholds)
        ]
        if summaries is not None:
            kept, (lowest, highest, area) = n >= task.first_kept, summaries
            summaries = (
                [
                    jnp.minimum(jnp.where(kept, jnp.minimum(lowest[i], end[i]), jnp.inf), path.y[i])
                    for i in states
                ],
                [
                    jnp.maximum(
                        jnp.where(kept, jnp.maximum(highest[i], end[i]), -jnp.inf), path.y[i]
                    )
                    for i in states
                ],
                [area[i] + jnp.where(kept, h / 2, 0) * (y[i] + end[i]) for i in states],
            )
        if task.outputs is not None:  # every step writes a row, and only a wanted one moves on
            rows = [
                [put_row(part[i], x[i], row) for i in states]
                for part, x in zip(rows, (y, end), strict=True)
            ]
            row += get_row(jnp.asarray(task.outputs.steps), row) == n
        if plan.count is not None and plan.count % BLOCK:  # the last block runs past the end
            new, old = (path, fell), (carry.path, carry.fell)
            path, fell = jax.tree.map(functools.partial(jnp.where, n < steps.count), new, old)
        return _Carry(path, fell, summaries, stored(carry.rings, n, path.y, end), row, rows)

    def block(number: Any, carry: _Carry) -> _Carry:
        draws, first = normals(task.seed, replicate, number, processes, once), number * BLOCK
        n = jnp.asarray(first, float)
        fault = each(lambda run, *x: checked_for_speed(run, steps, n, *x), carry.path, carry.rings)
        carry = carry._replace(path=carry.path._replace(fault=fault))
        count = BLOCK if plan.count is not None else jnp.minimum(BLOCK, total - first)
        return lax.fori_loop(
            0, count, lambda k, x: step(jnp.asarray(first + k, float), get_row(draws, k), x), carry
        )

    rings, thresholds = _blank_rings(model, plan.ring_size, lane), list(task.thresholds)
    path = each(lambda run, rings: begin(run, steps, rings)[0], _blank_rings(model, 2, lane))
    zeros, y = jnp.zeros(lane), path.y
    advanced = hoisted(
        move, jnp.zeros(()), jnp.zeros((processes, *lane)), path, rings, reciprocals=False
    )
    rows = task.outputs and [[jnp.zeros((len(task.outputs.steps), *lane))] * len(y)] * 2
    carry = _Carry(
        path,
        [jnp.full(lane, jnp.inf, float)] * len(y),
        (y, y, [zeros] * len(y)) if plan.summaries else None,
        stored(rings, jnp.full((), -1.0), y, y),
        jnp.int32(0),
        rows,
    )
    total = steps.count.astype(int) if plan.count is None else plan.count
    carry = lax.fori_loop(0, (total + BLOCK - 1) // BLOCK, block, carry)
    return carry.path, carry.fell, carry.summaries, carry.rows
