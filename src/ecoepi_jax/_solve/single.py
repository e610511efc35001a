"""One run as a compiled, differentiable function of its inputs."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model import Model
from .._model.system import delays, field, populations, structure
from .._support.kernel import computed_once
from .._support.skeleton import Skeleton, join, split
from .derivatives import differentiable, spoil_failed
from .history import Constant, History, Points, resolve
from .loop import integrate
from .methods import Method
from .outputs import Crossing, blank_outputs, no_crossing, record_crossing, record_outputs
from .problem import Limits, Memory, Problem, blank_memory, stored_states
from .ring import Time
from .solution import Ending, Solution
from .status import Status
from .step import Step
from .stops import plan_stops

# A continued run steps on the break points of the first start and of the latest restarts.
_JUNCTIONS = 8


class Inputs(NamedTuple):
    model: Model
    ts: Float[Array, " time"]
    y0: dict[str, Any]
    history: History | None
    earlier: Ending | None
    limits: Float[Array, " 5"]


class Report(NamedTuple):
    """What a message about the run needs."""

    crossing: Crossing
    step: Time


def solve_single(inputs: Inputs, method: Method, ring_size: int) -> tuple[Solution, Report]:
    skeleton, arrays = split(inputs)
    # Each argument of a compiled function costs microseconds, so plain numbers travel as one.
    plain = np.array([x for x in arrays if type(x) is np.float64])
    others = [None if type(x) is np.float64 else x for x in arrays]
    return _compiled(skeleton, method, ring_size, plain, others)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    skeleton: Skeleton, method: Method, ring_size: int, plain: Array, others: list[Array | None]
) -> tuple[Solution, Report]:
    remaining = iter(plain)
    arrays = [next(remaining) if x is None else x for x in others]

    def solve(arrays: list[Array], axis: str | None = None, reversible: bool = False) -> Any:
        return _solve(_pose(join(skeleton, arrays), method, ring_size, axis, reversible))

    (ys, t, y, ring, junctions), (status, steps, numbers, report) = differentiable(solve)(arrays)
    inputs = join(skeleton, arrays)
    model, (origin, _, history) = inputs.model, _start(inputs)
    memory = Memory(ring, numbers[0], numbers[1], junctions, numbers[2])
    stored = tuple(stored_states(structure(model)))
    ending = Ending(origin, t, y, memory, history)
    ys = spoil_failed(ys, arrays)
    return Solution(inputs.ts, ys, status, steps, model.states, stored, ending), report


def _start(inputs: Inputs) -> tuple[Time, Float[Array, " state"], History]:
    """The origin of time, the initial state, and the history before the origin."""
    model, earlier = inputs.model, inputs.earlier
    if earlier is None:
        return inputs.ts[0], *resolve(model, inputs.ts[0], inputs.y0, inputs.history)
    y0 = [inputs.y0.get(state, earlier.y[i]) for i, state in enumerate(model.states)]
    return earlier.origin, jnp.asarray(y0), earlier.history


def _pose(
    inputs: Inputs, method: Method, ring_size: int, axis: str | None, reversible: bool
) -> Problem:
    model, ts, earlier = inputs.model, inputs.ts, inputs.earlier
    origin, y0, history = _start(inputs)
    lags, times = delays(model), ts - ts[0]
    valid = (jnp.diff(ts) >= 0).all() & jnp.isfinite(ts).all()
    if earlier is None:
        memory = blank_memory(model, method, ring_size, y0)
    else:
        times = times + earlier.t
        memory = _resumed(earlier, method, ring_size)
        valid &= _continues(earlier, ts[0], lags)
    kinks = jnp.zeros(0)
    if isinstance(inputs.history, Points):
        kinks = jnp.asarray(inputs.history.times) - origin
        slack = 1e-9 * (kinks[-1] - kinks[0])
        valid &= (kinks[0] - slack <= -lags.max(initial=0)) & (kinks[-1] + slack >= 0)

    def before(t: Time) -> Float[Array, " state"]:
        values = history(origin + t)
        return jnp.asarray([values[state] for state in model.states], dtype=y0.dtype)

    return Problem(
        method=method,
        shape=structure(model),
        field=lambda t, y, lagged: field(model, origin + t, y, lagged),
        history=before(times[0]) if isinstance(history, Constant) else before,
        population=populations(model),
        delays=lags,
        stops=plan_stops(lags, memory.junction_times, kinks, jnp.zeros(0), method.order),
        memory=memory,
        y0=y0,
        origin=origin,
        times=times,
        limits=Limits(*lax.stop_gradient(inputs.limits)),
        valid=valid,
        once=computed_once if axis else lambda values: values,
        tangent_axis=axis,
        reversible=reversible,
    )


def _resumed(earlier: Ending, method: Method, ring_size: int) -> Memory:
    """The earlier run's memory, with a junction where it ended."""
    ring, count, oldest, times, pieces = earlier.memory

    def append(values: Array, last: Array, padding: float) -> Array:
        older = jnp.concatenate([jnp.full(_JUNCTIONS, padding, values.dtype), values[1:]])
        return jnp.concatenate([values[:1], older[2 - _JUNCTIONS :], last[None]])

    if ring.coefficients.size:
        ring = ring.enlarged(ring_size, len(method.dense) + 1)
    return Memory(ring, count, oldest, append(times, earlier.t, -jnp.inf), append(pieces, count, 0))


def _continues(earlier: Ending, t0: Time, lags: Float[Array, " delay"]) -> Bool[Array, ""]:
    """Whether the earlier run ended at t0, and still holds the past that the delays read."""
    memory, clock = earlier.memory, jnp.abs(earlier.origin) + earlier.t
    joined = jnp.abs(earlier.origin + earlier.t - t0) <= 1e3 * jnp.finfo(t0.dtype).eps * clock
    kept = (memory.oldest == 0) | (memory.ring.read(memory.oldest).start <= earlier.t - lags)
    return joined & kept.all()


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
