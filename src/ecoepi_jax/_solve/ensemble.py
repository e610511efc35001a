"""Many runs of one model: packed into lanes, solved, and summarised."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._model import Model
from .._model.system import structure
from .._support.errors import InputError
from .._support.skeleton import split
from .lanes import Lane, compiled_kernel
from .methods import method
from .options import Options, ring_sizes
from .outcomes import Outcome, Runs, classify
from .posing import Inputs, Members, Plan, Start, read_start
from .problem import pack_limits
from .roles import roles
from .simulate import read_times
from .status import Status

_MAX_STEPS = 1_000_000
_RING_SIZE = 128
_LARGEST_SHARED_RING = 4096  # beyond it members run alone, to bound the memory
_FLOAT32_RTOL = 1e-6
# What a lane of each width costs, relative to a single member.
_LANE_COSTS = {1: 1.0, 8: 2.0, 32: 4.0}
_CPU_LANES, _GPU_LANES = 8, 256  # in one call


def run_members(
    model: Model,
    values: Mapping[str, Float[np.ndarray, " member"]],
    ts: Any,
    options: Options,
    start: Start | None = None,
    *,
    discard: float = 0.5,
    trajectories: bool = False,
    dtype: str = "float64",
    device: Any = None,
) -> dict[str, np.ndarray]:
    """Solve and summarise one run for each entry of `values`. Every result is (member, ...)."""
    ts = read_times(ts)
    check_run(ts, options, discard, dtype)
    device = device or jax.local_devices()[0]
    ring_size = ring_sizes(options.ring_size or _RING_SIZE)[0]
    plan = Plan(method(options.solver), ring_size, trajectories, dtype, device.platform)
    limits = pack_limits(model, ts, options, _MAX_STEPS)
    inputs = Inputs(model, ts, start or read_start(model), limits)
    values = {name: np.asarray(column, float) for name, column in values.items()}

    def solve(members: Int[np.ndarray, " member"], plan: Plan, alone: bool) -> Lane:
        """The results of `members`, each repeated in another way if that can help it."""
        chosen = {name: column[members] for name, column in values.items()}
        result = _solve_in_lanes(plan, inputs, chosen, len(members), alone, discard)
        remedies = {}
        if larger := ring_sizes(plan.ring_size)[1:]:
            roomier = plan._replace(ring_size=larger[0])
            remedies[Status.RING_FULL] = roomier, alone or larger[0] > _LARGEST_SHARED_RING
        if not plan.careful and roles(model).terms:
            remedies[Status.UNDERFLOW] = plan._replace(careful=True), alone
        if not alone:  # a spent step limit stops a whole lane, though one member may be the cause
            remedies[Status.STEP_LIMIT] = plan, True
        first_status = result.status.copy()
        for status, remedy in remedies.items():
            if len(stopped := np.flatnonzero(first_status == status)):
                again = jax.tree.leaves(solve(members[stopped], *remedy))
                for whole, part in zip(jax.tree.leaves(result), again, strict=True):
                    whole[..., stopped] = part
        return result

    count = len(next(iter(values.values()))) if values else 1
    # A member's failure is reported by its status, and padding is NaN.
    with jax.default_device(device), jax.debug_nans(False):
        result = solve(np.arange(count), plan, alone=False)
    return _describe(Runs(model, values, options, ts[-1], (ts[-1] - ts[0]) * (1 - discard)), result)


def check_run(ts: np.ndarray, options: Options, discard: float, dtype: str) -> None:
    """Refuse what no sweep can do."""
    if ts[-1] <= ts[0]:
        raise InputError("A sweep needs ts from a start to a later end, such as [0, 500].")
    if not (isinstance(discard, numbers.Real) and 0 <= discard < 1):
        raise InputError(f"discard is {discard!r}. Give a share of the run, from 0 to below 1.")
    if dtype == "float32" and options.rtol < _FLOAT32_RTOL:
        raise InputError(f"float32 cannot reach rtol={options.rtol:g}. Use 1e-6 or more.")


def _solve_in_lanes(
    plan: Plan,
    inputs: Inputs,
    values: dict[str, np.ndarray],
    count: int,
    alone: bool,
    discard: float,
) -> Lane:
    """The kernel's results as NumPy arrays, with the members along the last axis."""
    shared = [name for name in structure(inputs.model).delay_parameters if name in values]
    lanes = _pack([values[name] for name in shared], count, alone)
    used = len(lanes)
    batch = _CPU_LANES if plan.platform == "cpu" else min(_GPU_LANES, 1 << (used - 1).bit_length())
    lanes = np.pad(lanes, ((0, -used % batch), (0, 0)), constant_values=-1)
    active = lanes >= 0
    filled = np.where(active, lanes, lanes[:, :1])
    skeleton, arrays = split(inputs)
    parts = [
        compiled_kernel(plan.platform)(
            plan,
            skeleton,
            arrays,
            {name: values[name][rows[:, 0]] for name in shared},
            Members({name: x[rows] for name, x in values.items() if name not in shared}, on),
            np.float64(discard),
        )
        for rows, on in zip(*(np.split(x, len(x) // batch) for x in (filled, active)), strict=True)
    ]
    places = np.flatnonzero(active)[np.argsort(lanes[active])]

    def gather(*pieces: Any) -> np.ndarray:
        whole = np.concatenate([np.asarray(piece) for piece in pieces])
        whole = whole.transpose(*range(1, whole.ndim - 1), 0, -1)
        return whole.reshape(*whole.shape[:-2], -1).take(places, axis=-1)

    return jax.tree.map(gather, *parts)


def _pack(keys: list[np.ndarray], count: int, alone: bool) -> Int[np.ndarray, "lane member"]:
    """Lanes of members that agree in `keys`, of the cheapest width, padded with -1."""
    order = np.lexsort(keys) if keys else np.arange(count)
    differs = np.any([np.diff(key[order]) != 0 for key in keys] or [np.zeros(count - 1)], axis=0)
    starts = np.append(0, np.flatnonzero(differs) + 1)
    sizes = np.diff(starts, append=count)
    width = 1 if alone else min(_LANE_COSTS, key=lambda w: _LANE_COSTS[w] * (-(-sizes // w)).sum())
    room = -(-sizes // width) * width
    lanes = np.full(room.sum(), -1)
    lanes[np.arange(count) + np.repeat(room.cumsum() - room - starts, sizes)] = order
    return lanes.reshape(-1, width)


def _describe(runs: Runs, lane: Lane) -> dict[str, np.ndarray]:
    summary, failed = lane.summary, np.asarray(lane.status > Status.NEGATIVE)
    verdict = classify(runs, summary, lane.final)
    figures = {
        "final": lane.final,
        "minimum": summary.low.min(axis=0),
        "maximum": summary.high.max(axis=0),
        "mean": summary.integral / float(runs.window),
        "period": verdict.period,
    }
    result = {name: np.where(failed, np.nan, value) for name, value in figures.items()}
    result["outcome"] = np.where(failed, np.int8(Outcome.FAILED), verdict.outcome)
    result["present"] = verdict.present & ~failed
    result["status"] = np.asarray(lane.status, np.int8)
    if lane.trajectory is not None:
        result["trajectory"] = np.asarray(lane.trajectory)
    return {name: np.moveaxis(value, -1, 0) for name, value in result.items()}
