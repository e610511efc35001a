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
from .derivatives import differentiable, spoil_failed
from .loop import integrate
from .outputs import Crossing, blank_outputs, no_crossing, record_crossing, record_outputs
from .posing import Inputs, Plan, pose
from .problem import Memory, Problem, stored_states
from .ring import Time
from .solution import Ending, Solution
from .status import Status
from .step import Step


class Report(NamedTuple):
    """What a message about the run needs."""

    crossing: Crossing
    step: Time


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

    (ys, t, y, ring, junctions), (status, steps, numbers, report) = differentiable(solve)(arrays)
    inputs = join(skeleton, arrays)
    model, (origin, _, history) = inputs.model, inputs.beginning()
    memory = Memory(ring, numbers[0], numbers[1], junctions, numbers[2])
    stored = tuple(stored_states(structure(model)))
    ending = Ending(origin, t, y, memory, history)
    ys = spoil_failed(ys, arrays)
    return Solution(inputs.ts, ys, status, steps, model.states, stored, ending), report


def _solve(problem: Problem) -> tuple[Any, Any]:
    def recorder(record: Any, step: Step, end: Time, accepted: Array, alive: Array) -> Any:
        outputs = record_outputs(problem, record[0], step, end, accepted, alive)
        return outputs, record_crossing(problem, record[1], step, accepted)

    run = integrate(problem, recorder, (blank_outputs(problem), no_crossing()))
    outputs, crossing = run.record
    negative = (run.status == Status.OK) & (crossing.state >= 0)
    status = jnp.where(negative, Status.NEGATIVE.value, run.status)
    memory = problem.memory
    oldest = jnp.maximum(memory.oldest, run.count + 1 - run.ring.size)
    return (
        (outputs.ys, run.t, run.y, run.ring, memory.junction_times),
        (
            status,
            run.steps,
            (run.count, oldest, memory.junction_pieces),
            Report(crossing, run.wanted),
        ),
    )
