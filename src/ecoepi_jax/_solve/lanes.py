"""The sweep's kernel: members with equal delays share their steps, side by side in a lane."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._model import Model
from .._model.system import delays, field, initial_state, populations, structure
from .._support.kernel import computed_once, one_kernel
from .._support.skeleton import Skeleton, join
from .loop import integrate
from .methods import Method
from .outputs import below_zero, blank_outputs, record_outputs
from .problem import Limits, Problem, Values, blank_memory
from .ring import Time
from .status import Status
from .step import Step
from .stops import plan_stops
from .summary import Summary, blank_summary, record_summary


class Plan(NamedTuple):
    """What a kernel is compiled for, besides the shapes."""

    method: Method
    ring_size: int
    trajectories: bool = False
    dtype: str = "float64"
    platform: str = "cpu"


class Lane(NamedTuple):
    final: Values
    status: Int[Array, " lane"]
    summary: Summary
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
    shared: dict[str, Float[Array, " batch"]],
    own: dict[str, Float[Array, "batch lane"]],
    active: Array,
    ts: Float[Array, " time"],
    settings: Float[Array, " 6"],
) -> Lane:
    """Run a batch of lanes. `shared` values hold for a lane, and `own` values for a member.

    `skeleton` and `arrays` are the model, as `split` gives it. `active` (batch, lane) is false
    for padding. `settings` are the `Limits` and the share of the run to discard.
    """

    def run(lane: tuple[Any, Any, Array]) -> Lane:
        model = join(skeleton, arrays).replace(**lane[0])
        window = (ts[-1] - ts[0]) * jnp.stack([settings[5], (1 + settings[5]) / 2])
        problem = _pose(plan, model, lane[1], lane[2], ts, window, Limits(*settings[:5]))
        return _solve(plan, problem, window)

    if plan.platform == "cpu":
        return lax.map(one_kernel(run, "cpu"), (shared, own, active))
    return jax.vmap(run)((shared, own, active))


def _pose(
    plan: Plan,
    model: Model,
    own: dict[str, Array],
    active: Array,
    ts: Array,
    window: Array,
    limits: Limits,
) -> Problem:
    dtype, origin, times = jax.dtypes.canonicalize_dtype(plan.dtype), ts[0], ts - ts[0]
    lags = delays(model)
    model, own = jax.tree.map(
        lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, (model, own)
    )

    def for_members(function: Any, *arguments: Array) -> Values:
        def one(changes: dict[str, Array], *arguments: Array) -> list[Array]:
            return list(function(model.replace(**changes), *arguments))

        axes = (0, *[1] * len(arguments))
        return jnp.stack(jax.vmap(one, axes, axis_size=len(active))(own, *arguments)).astype(dtype)

    y0 = for_members(lambda member: initial_state(member, origin))

    def history(t: Time) -> Values:
        def before(member: Model, start: Array) -> list[Array]:
            given = member.history(origin + t)
            return [jnp.asarray(given.get(s, start[i]), dtype) for i, s in enumerate(model.states)]

        return for_members(before, y0)

    def rates(t: Time, y: Values, lagged: Array) -> Values:
        now = (origin + t).astype(dtype)
        return for_members(lambda member, *state: field(member, now, *state), y, lagged)

    memory = blank_memory(model, plan.method, plan.ring_size, y0)
    return Problem(
        method=plan.method,
        shape=structure(model),
        field=rates,
        history=history if model.history(origin) else y0,
        population=populations(model)[:, None],
        delays=lags,
        stops=plan_stops(lags, memory.junction_times, jnp.zeros(0), window, plan.method.order),
        memory=memory,
        y0=y0,
        origin=origin,
        times=times,
        limits=limits,
        valid=active,
        once=functools.partial(computed_once, platform=plan.platform),
    )


def _solve(plan: Plan, problem: Problem, window: Float[Array, " 2"]) -> Lane:
    def recorder(record: Any, step: Step, end: Time, accepted: Array, alive: Array) -> Any:
        summary, negative, outputs = record
        summary = record_summary(problem, window, summary, step, accepted)
        negative |= accepted & below_zero(problem, step.y1, step.y0)
        if outputs is not None:
            outputs = record_outputs(problem, outputs, step, end, accepted, alive)
        return summary, negative, outputs

    outputs = blank_outputs(problem) if plan.trajectories else None
    blank = blank_summary(problem.y0), jnp.zeros(problem.y0.shape, bool), outputs
    run = integrate(problem, recorder, blank)
    summary, negative, outputs = run.record
    negative = (run.status == Status.OK) & negative.any(axis=0)
    status = jnp.where(negative, Status.NEGATIVE.value, run.status)
    return Lane(run.y, status, summary, outputs.ys if outputs else None)
