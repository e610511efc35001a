"""Batches of simulations with their Jacobians: the one function that a fit compiles."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._grid.devices import spread
from .._model import Model
from .._model.program import Program
from .._solve import simulate
from .._solve.options import Options
from .observations import observe

RING_SIZE = 1024
_MAX_STEPS = 1_000_000


class Predictions(NamedTuple):
    """Outputs after a failure are NaN."""

    means: Float[np.ndarray, "*member time series"]
    jacobian: Float[np.ndarray, "*member time series free"]
    status: Int[np.ndarray, "*member"]
    steps: Int[np.ndarray, "*member"]


@dataclasses.dataclass(frozen=True, eq=False)
class Predictor:
    """The observed series as a function of the `free` values and the times.

    Starts, replicates and windows are all members of a batch, and tolerances are data,
    so that none of them causes another compilation.
    """

    model: Model
    free: tuple[str, ...]
    programs: tuple[Program, ...]

    def __call__(
        self,
        values: Float[np.ndarray, "member free"],
        ts: Float[np.ndarray, "member time"],
        options: Options,
    ) -> Predictions:
        size = 16 if jax.default_backend() == "cpu" else 256
        limits = np.array([options.rtol, options.atol, options.max_steps or _MAX_STEPS], float)
        ring_size = options.ring_size or RING_SIZE

        def run(members: np.ndarray, device: Any) -> list[np.ndarray]:
            padded = np.resize(members, size)
            times = ts[padded]
            times[len(members) :] = times[len(members) :, :1]  # padding takes no steps
            with jax.default_device(device):
                results = _batch(
                    self.model, values[padded], times, limits,
                    self.free, self.programs, options.solver, ring_size,
                )  # fmt: skip
            return [np.asarray(result)[: len(members)] for result in results]

        chunks = np.array_split(np.arange(len(values)), -(-len(values) // size))
        finished = sorted(spread(run, chunks), key=lambda done: done[0][0])
        return Predictions(*map(np.concatenate, zip(*(done[1] for done in finished), strict=True)))


@eqx.filter_jit
def _batch(
    model: Model,
    values: Float[Any, "member free"],
    ts: Float[Any, "member time"],
    limits: Float[Any, " 3"],
    free: tuple[str, ...],
    programs: tuple[Program, ...],
    solver: str,
    ring_size: int,
) -> tuple[Array, Array, Array, Array]:
    tolerances = {"rtol": limits[0], "atol": limits[1], "max_steps": limits[2]}

    def series(values: Array, ts: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        varied = model.replace(**{name: values[i] for i, name in enumerate(free)})
        solution = simulate(varied, ts, solver=solver, ring_size=ring_size, **tolerances)
        means = observe(programs, varied, ts, solution.ys)
        return means, (means, solution.status, solution.steps)

    jacobian, (means, status, steps) = jax.vmap(jax.jacfwd(series, has_aux=True))(values, ts)
    return means, jacobian, status, steps
