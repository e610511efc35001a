"""Whether a few bounded delays can stand for a model's own, as its Lyapunov exponents assume."""

import functools
from typing import Any

import jax
import numpy as np

from .._cycles.coordinates import between_samples
from .._cycles.run import SAMPLES, Run
from .._model import system
from .._model.base import Model, evaluate_rates
from .._model.distributed import MOST_NODES, Window, at_nodes, fine_rule, integrating
from .._support.batches import run_lanes
from .._support.errors import InputError

_TOLERATED = 1e-4  # of a rate's typical size
_DELAYS, _STEPS = 4, 500  # the stretch that is looked at has at least so many of each
_SPARE = 1.25  # times the longest delay seen, for those that the samples missed
_MORE_NODES = f"Give it up to {MOST_NODES} nodes: integral(..., s, 0, tau, 64)."


def require_discrete(model: Model, count: int) -> None:
    shape = system.structure(model)
    if shape.kernels and any(shape.varying):
        raise InputError(
            f"{model.name} has both a distributed delay and one that varies, which "
            "lyapunov_exponents cannot take together. sweep(..., exponent=True) and attractors "
            "give the largest exponent."
        )
    # Each further pair of exponents belongs to one more wave within the window.
    fewest = min((x.nodes for x in system.kernels(model) if isinstance(x, Window)), default=np.inf)
    if count > len(model.states) + fewest / 4:
        raise InputError(
            f"An integral of {model.name} has {fewest} nodes, too few for {count} exponents. "
            + _MORE_NODES
        )


def longest_reached(run: Run, begins: float, length: float, step: float) -> float:
    """A bound on the delays that vary, from a stretch of the run."""
    stretch = run.between(begins, begins + length)
    (delays,) = run_lanes(_delays_at, run.model, run.begins + stretch.ts, stretch.ys.T)
    early, late = (float(x.max()) for x in np.array_split(np.nan_to_num(delays), 2, axis=1))
    if late > _SPARE * early + step:
        raise InputError(
            f"A delay of {run.model.name} is still growing, to {late:.6g} at t = "
            f"{run.begins + stretch.ts[-1]:.6g}, and exponents need a bounded one. Give a longer "
            "transient if it settles later, or else use simulate."
        )
    return _SPARE * max(early, late) + step


def _delays_at(model: Model, times: Any, ys: Any) -> list[Any]:
    return [jax.vmap(functools.partial(system.delays, model), -1, -1)(times, ys)]


def nodes_error(run: Run, begins: float, step: float) -> float:
    """About what the nodes of the integrals cost an exponent, from their error along the run."""
    model = run.model
    if not system.structure(model).kernels:
        return 0.0
    reach = float(system.longest_delay(model))
    stretch = run.between(begins, begins + max(_DELAYS * reach, _STEPS * step))
    ts = run.begins + stretch.ts
    later = ts[ts > ts[0] + reach][:: SAMPLES // 512]
    rough, fine = run_lanes(_both_sums, (model, ts[[0, -1]], stretch.ys), later)
    gaps, sizes = (np.abs(x).mean(axis=1) for x in (rough - fine, fine))
    levels = np.abs(stretch.ys).mean(axis=0) + run.atol
    if (missed := gaps / (sizes + levels / reach)).max() > _TOLERATED:
        raise InputError(
            f"Along this run, the nodes of an integral of {model.name} miss a rate by "
            f"{missed.max():.1g}, too much for its exponents. {_MORE_NODES}"
        )
    return float((gaps / levels).max())


def _both_sums(shared: Any, times: Any) -> list[Any]:
    model, span, samples = shared

    def rates(t: Any) -> Any:
        def past(state: str, delay: Any) -> Any:
            return between_samples(span, samples, t - delay)[model.states.index(state)]

        return evaluate_rates(model, t, between_samples(span, samples, t), past)

    def summed(rule: Any) -> Any:
        with integrating(rule):
            return jax.vmap(rates, out_axes=-1)(times)

    return [summed(at_nodes), summed(fine_rule)]
