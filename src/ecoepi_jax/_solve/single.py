"""One run as a compiled, differentiable function of its inputs."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._model.system import structure
from .._support.kernel import computed_once
from .._support.skeleton import Skeleton, join, split
from .batching import batched_in_lanes
from .derivatives import differentiable, spoil_failed
from .loop import integrate
from .negative import (
    Crossing,
    no_crossing,
    no_undershoot,
    record_crossing,
    record_undershoot,
    without_undershoot,
)
from .outputs import blank_outputs, record_outputs
from .posing import Inputs, Plan, pose
from .problem import Problem, stored_states
from .ring import Time
from .solution import Ending, Solution
from .status import Status
from .step import Step


class Report(NamedTuple):
    """What a message about the run needs."""

    crossing: Crossing
    step: Time
    outside: Array | None = None  # these three as in `Switching`
    culprit: Array | None = None
    changed_at: Any = None
    misread: Array | None = None  # as in `Reach`


def solve_single(inputs: Inputs, plan: Plan) -> tuple[Solution, Report]:
    skeleton, arrays = split(inputs)
    # Each argument of a compiled function costs microseconds, so plain numbers travel as one.
    plain = np.array([x for x in arrays if type(x) is np.float64])
    others = [None if type(x) is np.float64 else x for x in arrays]
    return _compiled(skeleton, plan, plain, others)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    skeleton: Skeleton, plan: Plan, plain: Array, others: list[Array | None]
) -> tuple[Solution, Report]:
    remaining = iter(plain)
    arrays = [next(remaining) if x is None else x for x in others]

    def solve(arrays: list[Array], axis: str | None = None, reversible: bool = False) -> Any:
        problem = dataclasses.replace(pose(join(skeleton, arrays), plan), reversible=reversible)
        if axis:
            problem = dataclasses.replace(problem, tangent_axis=axis, once=computed_once)
        return _solve(problem)

    with_vmap = functools.partial(batched_in_lanes, skeleton, plan, _solve)
    floats, (status, steps, memory, report) = differentiable(solve, with_vmap)(arrays)
    ys, ran_out, t, y, ring, junctions = floats
    inputs = join(skeleton, arrays)
    model, (origin, _, history) = inputs.model, inputs.beginning()
    stored = tuple(stored_states(structure(model)))
    ending = Ending(origin, t, y, memory._replace(ring=ring, junction_times=junctions), history)
    ys = spoil_failed(ys, arrays)
    return Solution(inputs.ts, ys, status, steps, model.states, stored, ending, ran_out), report


def _solve(problem: Problem) -> tuple[Any, Any]:
    """What has a derivative, and the rest."""

    def recorder(record: Any, step: Step, end: Time, accepted: Array, alive: Array) -> Any:
        outputs = record_outputs(problem, record[0], step, end, accepted, alive)
        undershoot = record_undershoot(problem, record[1], step, accepted)
        return outputs, undershoot, record_crossing(problem, record[2], step, undershoot.blamed)

    blank = blank_outputs(problem), no_undershoot(problem), no_crossing(problem)
    run = integrate(problem, recorder, blank)
    outputs, undershoot, crossing = run.record
    negative = (run.status == Status.OK) & undershoot.blamed.any(axis=0)
    status = jnp.where(negative, Status.NEGATIVE.value, run.status)
    memory, (scales, ran_out, _) = problem.memory, run.watch
    memory = memory._replace(
        ring=None,
        junction_times=None,
        count=run.count,
        oldest=jnp.maximum(memory.oldest, run.count + 1 - run.ring.size),
        excused=undershoot.excused,
    )
    if scales is not None:
        memory = memory._replace(scale=scales.scale, was_scaled=scales.unusual)
    if run.ring_scales is not None:
        memory = memory._replace(ring_scales=run.ring_scales)
    if run.carried is not None:
        memory = memory._replace(marks=run.carried.marks)
    report = Report(crossing, run.wanted)
    if state := run.switching:
        report = Report(crossing, run.wanted, state.outside, state.culprit, state.changed_at)
    if run.reach is not None:
        memory = memory._replace(marks=run.reach.marks)
        report = report._replace(misread=run.reach.misread)
    ys, y = (without_undershoot(problem, undershoot, x) for x in (outputs.ys, run.y))
    ran_out = jnp.full(y.shape, jnp.inf) if ran_out is None else ran_out
    return (
        (ys, ran_out, run.t, y, run.ring, problem.memory.junction_times),
        (status, run.steps, memory, report),
    )
