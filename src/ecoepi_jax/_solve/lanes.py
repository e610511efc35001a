"""The sweep's kernel: members share their steps, side by side in a lane."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._model.laws import general_laws
from .._support.kernel import one_kernel
from .._support.skeleton import Skeleton, join
from .loop import integrate
from .negative import no_undershoot, record_undershoot, without_undershoot
from .outputs import blank_outputs, record_outputs
from .posing import Members, Plan, pose
from .problem import Problem, Values
from .ring import Time
from .status import Status
from .step import Step
from .summary import Summary, blank_summary, part_starts, record_summary, with_depths


class Lane(NamedTuple):
    final: Values
    status: Int[Array, " lane"]
    summary: Summary | None
    trajectory: Float[Array, "time state lane"] | None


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
        inputs = join(skeleton, arrays)
        window = (inputs.ts[-1] - inputs.ts[0]) * part_starts(discard)
        problem = pose(inputs, plan, lane, window if plan.summaries else ())
        return _solve(plan, problem, problem.times[0] + window, general_laws(inputs.model).counters)

    if plan.platform == "cpu":
        return lax.map(one_kernel(run, "cpu"), members)
    return jax.vmap(run)(members)


def _solve(
    plan: Plan, problem: Problem, window: Float[Array, " part"], counters: tuple[int, ...]
) -> Lane:
    def recorder(record: Any, step: Step, end: Time, accepted: Array, alive: Array) -> Any:
        summary, undershoot, outputs = record
        if summary is not None:
            summary = record_summary(problem, window, summary, step, accepted)
        undershoot = record_undershoot(problem, undershoot, step, accepted)
        if outputs is not None:
            outputs = record_outputs(problem, outputs, step, end, accepted, alive)
        return summary, undershoot, outputs

    outputs = blank_outputs(problem) if plan.trajectories else None
    summary = blank_summary(problem, counters) if plan.summaries else None
    blank = summary, no_undershoot(problem), outputs
    run = integrate(problem, recorder, blank)
    summary, undershoot, outputs = run.record
    negative = (run.status == Status.OK) & undershoot.blamed.any(axis=0)
    status = jnp.where(negative, Status.NEGATIVE.value, run.status)
    shown = functools.partial(without_undershoot, problem, undershoot)
    scales, summary = (
        run.watch.scales,
        summary and with_depths(summary._replace(low=shown(summary.low))),
    )
    final = run.y if scales is None else run.y * jnp.exp(scales.scale).astype(run.y.dtype)
    return Lane(shown(final), status, summary, shown(outputs.ys) if outputs else None)
