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
from .._model.program import Program
from .._solve.methods import method
from .._solve.options import Options, ring_sizes
from .._solve.posing import Inputs, Plan, Start
from .._solve.problem import pack_limits
from .._solve.single import solve_single
from .._support.devices import spread
from .._support.skeleton import Skeleton, join, split
from .observations import observe

RING_SIZE = 256  # every member clears its ring, so it starts small
_MAX_STEPS = 1_000_000


class Predictions(NamedTuple):
    """Outputs after a failure are NaN."""

    means: Float[np.ndarray, "*member time series"]
    jacobian: Float[np.ndarray, "*member time series free"]
    status: Int[np.ndarray, "*member"]
    steps: Int[np.ndarray, "*member"]


class _Layout(NamedTuple):
    """What a compilation depends on, shapes apart."""

    skeleton: Skeleton
    free: tuple[str, ...]
    programs: tuple[Program, ...]
    plan: Plan


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    """The observed series as a function of the `free` values and the times.

    Starts, replicates and windows are all members of a batch, and tolerances are data,
    so that none of them causes another compilation.
    """

    model: Model
    start: Start
    free: tuple[str, ...]
    programs: tuple[Program, ...]

    def __call__(
        self,
        values: Float[np.ndarray, "member free"],
        ts: Float[np.ndarray, "member time"],
        options: Options,
    ) -> Predictions:
        size = 16 if jax.default_backend() == "cpu" else 256
        skeleton, arrays = self._parts
        ring_size = ring_sizes(options.ring_size or RING_SIZE)[0]
        plan = Plan(method(options.solver), ring_size, careful=True)
        layout = _Layout(skeleton, self.free, self.programs, plan)
        limits = pack_limits(self.model, ts, options, _MAX_STEPS)

        def run(members: np.ndarray, device: Any) -> list[np.ndarray]:
            rows = [x[members[np.arange(size) % len(members)]] for x in (values, ts, limits)]
            # A search tries values at which the equations fail, and reads that from the NaN.
            with jax.default_device(device), jax.debug_nans(False):
                results = _batch(layout, arrays, *rows, len(members))
            return [np.asarray(result)[: len(members)] for result in results]

        chunks = np.array_split(np.arange(len(values)), -(-len(values) // size))
        finished = sorted(spread(run, chunks), key=lambda done: done[0][0])
        return Predictions(*map(np.concatenate, zip(*(done[1] for done in finished), strict=True)))

    @functools.cached_property
    def _parts(self) -> tuple[Skeleton, list[np.ndarray]]:
        """The arrays are NumPy's, so that they can go to any device."""
        skeleton, arrays = split((self.model, self.start))
        return skeleton, [np.asarray(array) for array in arrays]


@functools.partial(jax.jit, static_argnums=0)
def _batch(
    layout: _Layout,
    arrays: list[Array],
    values: Float[Array, "member free"],
    ts: Float[Array, "member time"],
    limits: Float[Array, "member 5"],
    count: Int[Array, ""],
) -> Any:
    """The fields of `Predictions`. Members from `count` on are padding."""
    model, start = join(layout.skeleton, arrays)

    def series(values: Array, ts: Array, limits: Array) -> tuple[Array, tuple[Array, ...]]:
        changes = dict(zip(layout.free, values, strict=True))
        inputs = Inputs(model, ts, start, limits).varied(changes)
        run, _ = solve_single(inputs, layout.plan)
        means = observe(layout.programs, inputs.model, ts, run.ys)
        return means, (means, run.status, run.steps)

    @jax.jit  # traced once for both uses below
    def member(*row: Array) -> tuple[Array, ...]:
        jacobian, (means, status, steps) = jax.jacfwd(series, has_aux=True)(*row)
        return means, jacobian, status, steps

    if jax.default_backend() != "cpu":
        return jax.vmap(member)(values, ts, limits)

    # A CPU takes the members one after another anyway, and so can skip the padding.
    def fill(i: Array, results: list[Array]) -> list[Array]:
        found = member(values[i], ts[i], limits[i])
        return [rows.at[i].set(row) for rows, row in zip(results, found, strict=True)]

    shapes = jax.eval_shape(member, values[0], ts[0], limits[0])
    blank = [jnp.zeros((len(values), *shape.shape), shape.dtype) for shape in shapes]
    return lax.fori_loop(0, count, fill, blank)
