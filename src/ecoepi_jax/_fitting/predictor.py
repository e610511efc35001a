"""Batches of simulations with their Jacobians: the one function that a fit compiles."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._model import Model
from .._solve.methods import method
from .._solve.options import Options, ring_sizes
from .._solve.posing import Inputs, Plan, Start
from .._solve.problem import pack_limits
from .._solve.single import solve_single
from .._support.devices import core_count, spread, usable_devices
from .._support.skeleton import Skeleton, join, split
from .measures import Measures
from .pasts import Past
from .runs import begin_run

RING_SIZE = 256  # every member clears its ring, so it starts small
MAX_STEPS = 1_000_000
_CPU_WIDTH, _DEVICE_WIDTH = 48, 256  # members in one call
_FEWEST_IN_A_THREAD = 6  # fewer do not repay starting it


class Predictions(NamedTuple):
    """Outputs after a failure are NaN."""

    means: Float[np.ndarray, "*member time series"]
    jacobian: Float[np.ndarray, "*member time series free"]
    status: Int[np.ndarray, "*member"]
    steps: Int[np.ndarray, "*member"]
    final: Float[np.ndarray, "*member state"]


class Members(NamedTuple):
    """What sets one simulation apart from another."""

    values: Float[np.ndarray, "*member name"]  # free, then fixed; NaN for the model's own
    ts: Float[np.ndarray, "*member time"]
    since: Int[np.ndarray, "*member time series"]
    limits: Float[np.ndarray, "*member 5"]
    past: Past | None


class _Layout(NamedTuple):
    """What a compilation depends on, shapes apart."""

    skeleton: Skeleton
    free: tuple[str, ...]
    fixed: tuple[str, ...]
    partial: tuple[str, ...]
    measures: Measures
    plan: Plan


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    """The observed series as a function of the `free` values and the times.

    Starts, replicates, segments and windows are all members of a batch, and tolerances are data,
    so that none of them causes another compilation.
    """

    model: Model
    start: Start
    free: tuple[str, ...]
    fixed: tuple[str, ...]
    partial: tuple[str, ...]  # those that may be NaN
    measures: Measures

    def __call__(self, members: Members, options: Options) -> Predictions:
        skeleton, arrays = self._parts
        names = self.free, self.fixed, self.partial
        layout, count = _Layout(skeleton, *names, self.measures, plan_for(options)), len(members.ts)
        size = _CPU_WIDTH if jax.default_backend() == "cpu" else _DEVICE_WIDTH

        def run(chunk: range, device: Any) -> list[np.ndarray]:
            padded = np.minimum(np.arange(size) + chunk[0], chunk[-1])
            rows = jax.tree.map(lambda x: x[padded], members)
            # A search tries values at which the equations fail, and reads that from the NaN.
            with jax.default_device(device), jax.debug_nans(False):
                results = _batch(layout, arrays, rows, len(chunk))
            return [np.asarray(result)[: len(chunk)] for result in results]

        workers = max(core_count() if size == _CPU_WIDTH else 1, len(usable_devices()))
        parts = max(-(-count // size), min(workers, count // _FEWEST_IN_A_THREAD))
        chunks = [range(count * i // parts, count * (i + 1) // parts) for i in range(parts)]
        finished = sorted(spread(run, chunks), key=lambda done: done[0][0])
        return Predictions(*map(np.concatenate, zip(*(done[1] for done in finished), strict=True)))

    def limits(self, ts: Float[np.ndarray, "run time"], options: Options) -> np.ndarray:
        """The solver's limits for each row of times."""
        return pack_limits(self.model, ts, options, MAX_STEPS, self.free + self.fixed)

    @functools.cached_property
    def _parts(self) -> tuple[Skeleton, list[np.ndarray]]:
        """The arrays are NumPy's, so that they can go to any device."""
        skeleton, arrays = split((self.model, self.start))
        return skeleton, [np.asarray(array) for array in arrays]


def plan_for(options: Options) -> Plan:
    ring_size = ring_sizes(options.ring_size or RING_SIZE)[0]
    return Plan(method(options.solver), ring_size, careful=True)


@functools.partial(jax.jit, static_argnums=0)
def _batch(
    layout: _Layout,
    arrays: list[Array],
    rows: Members,
    count: Int[Array, ""],
) -> Any:
    """The fields of `Predictions`, for members of which those from `count` on are padding."""
    model, start = join(layout.skeleton, arrays)
    names, measures, split_at = layout.free + layout.fixed, layout.measures, len(layout.free)

    def series(free: Array, member: Members) -> tuple[Array, tuple[Array, ...]]:
        _, ts, since, limits, past = member
        changes = dict(zip(names, [*free, *member.values[split_at:]], strict=True))
        unset = {name: jnp.isnan(changes[name]) for name in layout.partial}
        begun = begin_run(model, start, measures, ts[0], changes, unset, past)
        counting = measures.counting(begun.model, begun.extras)
        run, _ = solve_single(Inputs(counting, ts, begun.start(start), limits), layout.plan)
        means = measures.along(counting, begun.extras, ts, run.ys, since)
        return means, (means, run.status, run.steps, run.ys[-1, : len(model.states)])

    @jax.jit  # traced once for both uses below
    def simulated(member: Members) -> tuple[Array, ...]:
        free = member.values[:split_at]
        jacobian, (means, *rest) = jax.jacfwd(series, has_aux=True)(free, member)
        return means, jacobian, *rest

    if jax.default_backend() != "cpu":
        return jax.vmap(simulated)(rows)

    # A CPU takes the members one after another anyway, and so can skip the padding.
    def fill(i: Array, results: list[Array]) -> list[Array]:
        found = simulated(jax.tree.map(lambda x: x[i], rows))
        return [whole.at[i].set(row) for whole, row in zip(results, found, strict=True)]

    shapes = jax.eval_shape(simulated, jax.tree.map(lambda x: x[0], rows))
    blank = [jnp.zeros((len(rows.ts), *shape.shape), shape.dtype) for shape in shapes]
    return lax.fori_loop(0, count, fill, blank)
