"""Many runs of one model: packed into lanes, solved, and summarised."""

import functools
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._model import Model
from .._model.forcing import periods
from .._model.switches import switched
from .._model.system import structure
from .._model.terms import terms
from .._support.errors import InputError
from .._support.skeleton import split
from .describing import describe, endings
from .growth import Perturbed
from .held import has_jumps, roles_in_a_run
from .lanes import EXTRAS, Extras, Lane, compiled_kernel
from .methods import method
from .options import Options, first_ring, ring_sizes
from .outcomes import Runs
from .packing import LANE_COSTS, Lanes, pack, pack_by_timing
from .posing import Detail, Inputs, Members, Plan, Start, read_start
from .problem import pack_limits, stored_states
from .simulate import read_times
from .spans import parameters_of
from .status import Status

_MAX_STEPS = 1_000_000
_RING_SIZE = 128  # stays in the cache
_CROWDED_RING_SIZE = 512  # several delays that vary have break points everywhere, so short steps
_LARGEST_SHARED_RING = 4096  # beyond it members run alone, to bound the memory
_FLOAT32_RTOL, _FLOAT64_RTOL = 1e-6, 1e-13
_TIGHTER = 1000.0
_CPU_LANES = 8  # in one call
_GPU_RUNS, _GPU_BYTES = 2**16, 2**31  # in one call, at the most: runs, and bytes of their rings
_NARROW_WIDTH = 8  # where each member costs its lane steps, as by running out or at a switch


def run_members(
    model: Model,
    values: Mapping[str, Float[np.ndarray, " member"]],
    ts: Any,
    options: Options,
    start: Start | None = None,
    *,
    discard: float = 0.5,
    trajectories: bool = False,
    summaries: bool = True,
    dtype: str = "float64",
    device: Any = None,
    peaks: int = 0,
    exponent: bool = False,
    pasts: Float[np.ndarray, "member point state"] | None = None,
    one_width: bool = False,
) -> dict[str, np.ndarray]:
    """Solve and summarise one run for each entry of `values`. Every result is (member, ...).

    `pasts` are each member's own values at the points of the start's history. With `one_width`
    few members fill as wide a lane as many do, which spares compiling another kernel.
    """
    ts = read_times(ts)
    check_run(ts, options, discard, dtype)
    device = device or jax.local_devices()[0]
    shape = structure(model)
    mixed = any(name in values for name in shape.delay_parameters)
    crowded = (mixed or shape.is_live) and shape.delay_count > 1  # a window has many
    usual = _CROWDED_RING_SIZE if crowded else _RING_SIZE
    ring_size = ring_sizes(first_ring(model, options, usual))[0]
    plan = Plan(
        method(options.solver), ring_size, trajectories, dtype, device.platform, summaries, mixed
    )
    limits = pack_limits(model, ts, options, _MAX_STEPS, values)
    inputs = Inputs(model, ts, start or read_start(model), limits)
    values = {name: np.asarray(column, float) for name, column in values.items()}

    def solve(inputs: Inputs, changes: dict[str, Any], count: int, plan: Plan, alone: bool) -> Lane:
        """The results of `count` members, each repeated in another way if that can help it."""
        result = _solve_in_lanes(plan, inputs, changes, count, alone, discard, one_width)
        remedies = {}
        if larger := ring_sizes(plan.ring_size)[1:]:
            roomier = plan._replace(ring_size=larger[0])
            remedies[Status.RING_FULL] = roomier, alone or larger[0] > _LARGEST_SHARED_RING
        if not plan.careful and roles_in_a_run(model).terms:
            remedies[Status.UNDERFLOW] = plan._replace(careful=True), alone
        if not alone:  # a spent step limit stops a whole lane, though one member may be the cause
            remedies[Status.STEP_LIMIT] = remedies[Status.PILE_UP] = plan, True
        first_status = result.status.copy()
        for status, remedy in remedies.items():
            if len(stopped := np.flatnonzero(first_status == status)):
                again = jax.tree.leaves(
                    solve(inputs, _take(changes, stopped), len(stopped), *remedy)
                )
                for whole, part in zip(jax.tree.leaves(result), again, strict=True):
                    whole[..., stopped] = part
        return result

    count = len(next(iter(values.values()))) if values else 1
    period = np.broadcast_to(periods(model, values) if summaries else 0.0, count)
    runs = Runs(model, values, options, ts[-1], (ts[-1] - ts[0]) * (1 - discard), period)
    ticks = np.where(np.isfinite(period), period, 0)

    def look(members: Int[np.ndarray, " member"], perturbed: Perturbed | None, tight: bool) -> Lane:
        extras = _take(Extras(ticks if ticks.any() else None, pasts), members)
        extras = extras._replace(perturbed=perturbed)
        detailed = plan._replace(detail=Detail(peaks, perturbed is not None))
        own = inputs._replace(limits=_tightened(limits, dtype)) if tight else inputs
        return solve(own, _take(values, members) | {EXTRAS: extras}, len(members), detailed, False)

    # A member's failure is reported by its status, and padding is NaN.
    with jax.default_device(device), jax.debug_nans(False):
        if summaries:
            return describe(runs, look, count, exponent)
        return endings(look(np.arange(count), None, False))


def _tightened(limits: np.ndarray, dtype: str) -> np.ndarray:
    """With tolerances up to `_TIGHTER` times smaller, as far as the floats allow."""
    rtol, least = limits[0], _FLOAT32_RTOL if dtype == "float32" else _FLOAT64_RTOL
    return np.append(limits[:2] * np.clip(least / rtol, 1 / _TIGHTER, 1), limits[2:])


def _take(columns: Any, members: np.ndarray) -> Any:
    return jax.tree.map(lambda column: column[members], columns)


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
    changes: dict[str, Any],
    count: int,
    alone: bool,
    discard: float,
    one_width: bool,
) -> Lane:
    """The kernel's results as NumPy arrays, with the members along the last axis."""
    model, widest = inputs.model, 1 if alone else max(LANE_COSTS)
    if plan.careful and roles_in_a_run(model).exhaustible.any():
        widest = min(widest, _NARROW_WIDTH)
    values = {name: column for name, column in changes.items() if name != EXTRAS}
    lanes = _packed(plan, inputs, values, count, widest, one_width)
    batch = _lanes_in_a_call(plan, model, *lanes.shape)
    lanes = np.pad(lanes, ((0, -len(lanes) % batch), (0, 0)), constant_values=-1)
    active = lanes >= 0
    filled = np.where(active, lanes, lanes[:, :1])
    kernel = functools.partial(compiled_kernel(plan.platform), plan, *split(inputs))
    parts = [
        kernel(Members(_take(changes, rows), on), np.float64(discard))
        for rows, on in zip(*(np.split(x, len(x) // batch) for x in (filled, active)), strict=True)
    ]
    places = np.flatnonzero(active)[np.argsort(lanes[active])]

    def gather(*pieces: Any) -> np.ndarray:
        whole = np.concatenate([np.asarray(piece) for piece in pieces])
        whole = whole.transpose(*range(1, whole.ndim - 1), 0, -1)
        return whole.reshape(*whole.shape[:-2], -1).take(places, axis=-1)

    return jax.tree.map(gather, *parts)


def _packed(
    plan: Plan, inputs: Inputs, values: dict[str, np.ndarray], count: int, widest: int, exact: bool
) -> Lanes:
    """A lane stops at the switches and events of each of its members."""
    model, earlier = inputs.model, inputs.start.earlier
    read, shape = switched(model), structure(model)

    def columns(names: Collection[str]) -> np.ndarray:
        return np.reshape([x for name, x in values.items() if name in names], (-1, count))

    timing = columns({*shape.event_parameters, *parameters_of(model, range(len(read.switches)))})
    if any(read.of_state):
        timing = np.arange(count)[None]
        # The time of such a switch is perturbed with the state, and a lane has only one time.
        widest = 1 if plan.detail.close_look else widest
    if shape.is_live:
        # Only a member's own run locates a jump, or takes no more panels than it needs.
        alone = shape.kernels or has_jumps(model) or not plan.method.mixes_delays
        widest = 1 if alone else min(widest, _NARROW_WIDTH) if timing.size else widest
        # A delay that the state sets is nearest in members whose whole runs are alike.
        others = columns(values.keys() - shape.delay_parameters) if shape.state_in_delays else None
        span = float(np.ptp(inputs.ts))
        return pack(columns(shape.delay_parameters), span, widest, exact, others=others)
    if has_jumps(model) or (earlier is not None and earlier.memory.marks is not None):
        return pack_by_timing(columns(shape.delay_parameters), timing, widest, exact)
    if np.ptp(timing, axis=1).any():
        widest = min(widest, _NARROW_WIDTH)
    lags, span = _delays(model, values, count), float(np.ptp(inputs.ts))
    return pack(lags, span, widest, exact, plan.method.mixes_delays)


def _delays(
    model: Model, values: dict[str, np.ndarray], count: int
) -> Float[np.ndarray, "delay member"]:
    """Each member's delays; for equations that cannot be read, the parameters that set them."""
    rows = [values[name] for name in structure(model).delay_parameters if name in values]
    if rows and (read := terms(model)):
        sums = read.values(model, columns=values)
        rows = [sums.of(read.algebra.atoms[atom].arguments[0]) for atom in read.lagged]
    return np.nan_to_num([np.broadcast_to(row, count) for row in rows]).reshape(-1, count)


def _lanes_in_a_call(plan: Plan, model: Model, lanes: int, width: int) -> int:
    """A CPU takes lanes in turn. Any other device takes them at once, and needs many."""
    if plan.platform == "cpu":
        return _CPU_LANES
    rows = (len(plan.method.dense) + 3) * max(len(stored_states(structure(model))), 1)
    runs = min(_GPU_RUNS, _GPU_BYTES // (8 * rows * plan.ring_size))
    # Powers of two, so that few sizes are compiled.
    return min(1 << (lanes - 1).bit_length(), 1 << max((runs // width).bit_length() - 1, 0))
