"""Many noisy paths: every replicate of every cell, a lane at a time."""

import collections
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..status import Status
from .kinds import layout
from .loop import Plan, Result, Task, ring_for, solve, steps_read

_WIDTH = {"cpu": 128, "accelerator": 2**16}
_LANE_BYTES = {"cpu": 2**27, "accelerator": 2**31}  # for one lane's rings and outputs
_AHEAD = 2  # lanes that are started before the host waits for one
_PROBED = 256  # cells whose delays are read at once: one shape, so one compilation


def run_replicates(
    task: Task,
    values: Mapping[str, Float[np.ndarray, " cell"]],
    replicates: int,
    summaries: bool,
    ring_size: int | None,
    device: Any,
) -> Result:
    """The results as NumPy arrays, whose last axis runs over the cells' replicates in turn."""
    cells = len(next(iter(values.values())))

    def solved(members: np.ndarray, size: int) -> Result:
        plan = Plan(size, None, summaries, device.platform)
        result = _in_lanes(task, plan, values, members, replicates)
        full, larger = (
            np.flatnonzero(result.status == Status.RING_FULL),
            ring_for(task, 16 * size - 3),
        )
        if len(full) and larger > size:
            again = solved(members[full], larger)
            for whole, part in zip(*map(jax.tree.leaves, (result, again)), strict=True):
                whole[..., full] = part
        return result

    with jax.default_device(device), jax.debug_nans(False):
        length = ring_size or max(
            steps_read(
                task, {name: np.resize(x[i : i + _PROBED], _PROBED) for name, x in values.items()}
            )
            for i in range(0, cells, _PROBED)
        )
        return solved(np.arange(cells * replicates), ring_for(task, length))


def _in_lanes(
    task: Task, plan: Plan, values: Mapping[str, np.ndarray], members: np.ndarray, replicates: int
) -> Result:
    model, kind = task.inputs.model, "cpu" if plan.platform == "cpu" else "accelerator"
    rows = 2 * plan.ring_size * len(layout(model).stored) + 64 * len(model.states)
    rows += 4 * len(model.states) * len(task.outputs.steps) if task.outputs else 0
    width = min(_WIDTH[kind], 1 << max((_LANE_BYTES[kind] // (8 * rows)).bit_length() - 1, 0))
    if kind != "cpu":
        width = min(width, 1 << (len(members) - 1).bit_length())
    task = jax.tree.map(
        lambda x: jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x, task
    )
    results: Any = None
    running: collections.deque[tuple[int, Result]] = collections.deque()
    for first in range(0, len(members), width):
        cell, replicate = np.divmod(np.resize(members[first : first + width], width), replicates)
        changes = {name: column[cell] for name, column in values.items()}
        running.append((first, solve(task, plan, changes, replicate.astype(np.uint32))))
        while len(running) > _AHEAD * (first + width < len(members)):
            place, lane = running.popleft()
            results = results or jax.tree.map(
                lambda x: np.empty((*x.shape[:-1], len(members)), x.dtype), lane
            )
            for whole, part in zip(*map(jax.tree.leaves, (results, lane)), strict=True):
                whole[..., place : place + width] = np.asarray(part)[..., : len(members) - place]
    return results
