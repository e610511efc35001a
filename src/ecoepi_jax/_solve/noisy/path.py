"""One noisy path, for `simulate`."""

import warnings
from typing import Any

import jax
import numpy as np

from ..._model import Model
from ..._model.base import is_traced, without_derivative
from ..._model.events import events
from ..._model.switches import hides_switches, switched
from ..._model.system import by_state, structure
from ..._support.batches import concretely
from ..._support.errors import ResultWarning
from ..posing import Start
from ..solution import Solution
from ..spans import parameters_of
from ..status import Status
from .faults import explain
from .kinds import layout
from .loop import Plan, new_task, ring_for, solve, steps_read
from .steps import Steps

NOISY = (-1,)  # in place of a solution's stored states, so that no run continues it
_UNKNOWN_DELAY = 4093  # steps that are kept where a transformation hides the delays


def noisy_path(
    model: Model,
    ts: np.ndarray,
    start: Start,
    steps: Steps,
    seed: Any,
    replicate: Any,
    ring_size: int | None,
) -> Solution:
    task = new_task(model, ts, start, steps, seed)
    traced = any(map(is_traced, jax.tree.leaves([task, replicate])))
    known = jax.tree.map(without_derivative, task._replace(seed=None))
    length = _UNKNOWN_DELAY
    if not any(map(is_traced, jax.tree.leaves(known))):
        with concretely():
            length = max(steps_read(known, {}), length * traced)
    plan = Plan(ring_for(task, ring_size or length), int(steps.count) if traced else None)
    if traced:
        task = task._replace(inputs=_watched(task.inputs))
    with jax.debug_nans(False):
        while True:
            result = solve(task, plan, {}, replicate)
            status = without_derivative(result.status)
            larger = ring_for(task, 16 * plan.ring_size - 3)
            if is_traced(status) or status != Status.RING_FULL or larger == plan.ring_size:
                break
            plan = plan._replace(ring_size=larger)
    if not is_traced(status) and status:
        explain(jax.tree.map(without_derivative, result.fault), model, float(steps.dt))
    outputs: Any = ts, result.ys, result.status, np.asarray(steps.count, int)
    rest: Any = model.states, NOISY, None, result.fell  # no ending, since it cannot be continued
    return Solution(*outputs, *rest)


def _watched(inputs: Any) -> Any:
    """`inputs`, which warn if a derivative is taken that would lack the term for a jump's time.

    Jumps happen at the ends of steps, and so stay put under a small change of anything.
    """
    model, read, shape = inputs.model, switched(inputs.model), structure(inputs.model)
    jumping = [k for k, switch in enumerate(read.switches) if switch.jumps]

    def warn(primals: Any, tangents: Any) -> Any:
        warnings.warn(
            f"An event or a jump in {model.name} moves with what is varied, and a noisy path's "
            "derivatives lack the term for its moment. Smooth it with tanh, or take differences "
            "of means over many replicates.",
            ResultWarning,
            stacklevel=1,
        )
        return primals[0], tangents[0]

    watch = jax.custom_jvp(lambda x: x)
    watch.defjvp(warn)
    if hides_switches(model) or any(read.switches[k].reads.solution for k in jumping):
        return jax.tree.map(lambda x: watch(x) if is_traced(x) else x, inputs)
    names = {*shape.event_parameters, *parameters_of(model, jumping)}
    if events(model) or _may_start_with_jump(inputs):  # which comes back after each delay
        names |= {*shape.delay_parameters}
    values = {name: x for name, x in model.parameters.items() if name in names and is_traced(x)}
    return inputs._replace(model=model.replace(**{name: watch(x) for name, x in values.items()}))


def _may_start_with_jump(inputs: Any) -> bool:
    model, (y0, history, _), t0 = inputs.model, inputs.start, inputs.ts[0]
    given = history(t0) if history else {}
    own = {*by_state(model, model.initial, "initial"), *(model._start or {})} - {*given}
    with_past = {*given, *by_state(model, model.history(t0), "history")}
    return bool({model.states[i] for i in layout(model).stored} & with_past & {*y0, *own})
