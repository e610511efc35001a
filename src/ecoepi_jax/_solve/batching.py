"""`vmap` of `simulate` on a CPU: many members step together in lanes, as a sweep's do."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Float, Int

from .._model.system import delays
from .._support.kernel import one_kernel
from .._support.skeleton import Skeleton, join
from .held import has_stops, roles_in_a_run
from .packing import LANE_COSTS
from .posing import Inputs, Members, Plan, pose
from .problem import Problem
from .status import Status

_WIDTH = max(LANE_COSTS)
_FEWEST = 4 * _WIDTH  # fewer members do not repay the compilation of a second kernel
_RING_SHARE = 16  # a lane's ring is this much smaller than a single run's, to stay in the cache

Solve = Callable[..., tuple[Any, Any]]  # arrays -> (floats, (status, ...))


def batched_in_lanes(
    skeleton: Skeleton, plan: Plan, solve: Callable[[Problem], Any], alone: Solve
) -> Solve:
    """`alone`, a function of the arrays of some `Inputs`, with a rule for `vmap`."""
    alone = jax.jit(alone)  # so that it is traced once
    function = custom_vmap(alone)

    @function.def_vmap
    def rule(count: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        shares = plan.method.mixes_delays and _can_share_steps(skeleton, batched, arrays)
        if count >= _FEWEST and shares:
            together = functools.partial(_together, skeleton, plan, solve, alone, tuple(batched))
            results = sequential_vmap(together)(*arrays)  # an outer vmap takes its rows in turn
        else:
            axes = tuple(0 if varies else None for varies in batched)
            results = jax.vmap(sequential_vmap(alone), axes)(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return function


def _can_share_steps(skeleton: Skeleton, batched: list[bool], arrays: tuple[Array, ...]) -> bool:
    """Whether the members start afresh and differ only in single numbers, so not in their times."""
    pairs = list(zip(arrays, batched, strict=True))
    if any(varies and x.ndim > 1 for x, varies in pairs):
        return False
    first = join(skeleton, [x[0] if varies else x for x, varies in pairs])
    if has_stops(first.model):  # a lane would stop wherever any member does
        return False
    return first.start.earlier is None and roles_in_a_run(first.model).terms is not None


def _together(
    skeleton: Skeleton,
    plan: Plan,
    solve: Callable[[Problem], Any],
    alone: Solve,
    batched: tuple[bool, ...],
    *arrays: Array,
) -> tuple[Any, Any]:
    """The results of all members. One that its lane does not bring to a good end runs alone."""
    own = {i: x for i, x in enumerate(arrays) if batched[i]}
    count = len(next(iter(own.values())))

    def arrays_of(changes: dict[int, Array]) -> list[Array]:
        return [changes.get(i, x) for i, x in enumerate(arrays)]

    def member(changes: dict[int, Array]) -> Inputs:
        return join(skeleton, arrays_of(changes))

    def chosen(numbers: Any) -> dict[int, Array]:
        return {i: x[numbers] for i, x in own.items()}

    first = chosen(0)
    shared = plan._replace(
        ring_size=max(plan.ring_size // _RING_SHARE, 4), mixed=True, careful=False
    )

    def run(lane: Members) -> Any:
        return solve(pose(member(first), shared, lane, member=member))

    order = _neighbours_first(jax.vmap(lambda changes: delays(member(changes).model))(own))
    lanes = jnp.pad(order, (0, -count % _WIDTH), mode="edge").reshape(-1, _WIDTH)
    found = lax.map(one_kernel(run), Members(chosen(lanes), jnp.ones(lanes.shape, bool)))
    lane, place = jnp.divmod(jnp.argsort(order), _WIDTH)

    def by_member(values: Array, like: Any) -> Array:
        values = values[lane, ..., place] if values.ndim > like.ndim + 1 else values[lane]
        # Only a ring is too short, and repeating it keeps each piece in its slot.
        repeats = [
            size // max(has, 1) for size, has in zip(like.shape, values.shape[1:], strict=True)
        ]
        return jnp.tile(values, (1, *repeats)).astype(like.dtype)

    results = jax.tree.map(by_member, found, jax.eval_shape(alone, *arrays_of(first)))
    stopped = results[1][0] != Status.OK
    waiting = jnp.argsort(~stopped)

    def repeat(i: Array, results: Any) -> Any:
        again = alone(*arrays_of(chosen(waiting[i])))
        return jax.tree.map(lambda whole, part: whole.at[waiting[i]].set(part), results, again)

    return lax.fori_loop(0, stopped.sum(), repeat, results)


def _neighbours_first(lags: Float[Array, "member delay"]) -> Int[Array, " member"]:
    """An order in strips along the first delay, and along the second within each strip."""
    count, delay_count = lags.shape
    order = jnp.argsort(lags[:, 0]) if delay_count else jnp.arange(count)
    if delay_count < 2:
        return order
    strips = np.arange(count) // (_WIDTH * math.isqrt(count // _WIDTH))
    return order[jnp.lexsort([lags[order, 1], jnp.asarray(strips)])]
