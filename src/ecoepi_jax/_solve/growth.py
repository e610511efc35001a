"""How fast a perturbation of each member of a lane grows: the largest Lyapunov exponent.

The perturbation is the loop's own derivative by its start, so it passes through delays, switches
and events as gradients do. It is linear, and so can be scaled back before it overflows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._support.kernel import updated_if
from .control import tangent_of
from .loop import Run
from .problem import Problem, Values, stored_states
from .ring import Time
from .rows import get_row, put_row, take_rows

WINDOWS = 16  # over which the growth is averaged; their scatter gives the error
_BLOCKS = 8 * (WINDOWS + 1) + 1
_RESCALED_EVERY = 8  # steps, in which a resolved perturbation changes by a few powers of e
# Relative to the state, whose tolerance it shares: it then shortens steps only where it must.
_SIZE = 0.3
_VANISHED = 1e-30  # as when an event sets every state to a constant
# A neutral perturbation may grow in proportion to time, which is no sign of chaos. Over the second
# half of a run that is less than one power of e.
_NEUTRAL_GROWTH = 1.5


class Perturbed(NamedTuple):
    """Which perturbations count, in each member."""

    states: Any  # (state, lane): 1, or 0 for a counter or a population that dies out
    totals: Any  # (total, state, lane): the weights of the sums that they must not change


class Growth(NamedTuple):
    """For each block of the window, integrals over time: of the logarithm of the size, 1, and t."""

    logs: Float[Array, "block lane"]
    lengths: Float[Array, "block #lane"]
    moments: Float[Array, "block #lane"]


class Tracking(NamedTuple):
    growth: Growth
    since: Time
    removed: Float[Array, " lane"]  # the logarithm of the factors taken out so far
    recent: Float[Array, " lane"]  # the largest size since the last was
    peak: Values  # the largest magnitude of each state


def with_growth(
    problem: Problem,
    perturbed: Perturbed,
    begins: Time,
    solve: Callable[[Problem, Tracking, Callable[[Run], Run]], Run],
) -> Run:
    """`solve(problem, tracking, after)`, whose record has a field `tracking`, with a perturbation.

    Its growth counts from the time `begins`.
    """
    y0, blank = problem.y0, jnp.zeros((_BLOCKS, 1))
    growth = Growth(jnp.zeros((_BLOCKS, y0.shape[1])), blank, blank)
    tracking = Tracking(
        growth, problem.times[0], growth.logs[0], jnp.zeros_like(y0[0]), jnp.abs(y0)
    )

    def after(run: Run) -> Run:
        run = _measured(problem, perturbed, begins, run)
        due = run.steps % _RESCALED_EVERY == 0
        return updated_if(due, lambda run: _rescaled(problem, perturbed, run), run)

    def from_start(y0: Values) -> tuple[None, Run]:
        return None, solve(dataclasses.replace(problem, y0=y0, tangent_axis=()), tracking, after)

    units = _units(problem, y0, jnp.abs(y0))
    return jax.jvp(from_start, (y0,), (_allowed(perturbed, units, _seed(units)),), has_aux=True)[2]


def _seed(units: Values) -> Values:
    """Of no particular direction, so that it has a part along the one that grows fastest."""
    return units * (_SIZE * np.cos(1 + 2.4 * np.arange(len(units)))[:, None]).astype(units.dtype)


def _units(problem: Problem, y: Values, peak: Values) -> Values:
    """A population's perturbation is measured against itself, so a deep trough does not hide it."""
    roles = problem.roles
    relative = problem.of_states(roles.population & ~roles.stock & ~roles.exhaustible)
    return jnp.where(relative, jnp.abs(y), jnp.where(problem.population | (peak > 0), peak, 1))


def _allowed(perturbed: Perturbed, units: Values, change: Values) -> Values:
    """`change` without what does not count. Rounding would let that take over from the rest."""
    units, change = (jnp.where(perturbed.states > 0, x, 0) for x in (units, change))
    for weights in perturbed.totals:
        shares = weights * units
        norm = sum(shares * shares)
        change -= units * shares * (sum(weights * change) / jnp.where(norm > 0, norm, 1))
    return change


def _measured(problem: Problem, perturbed: Perturbed, begins: Time, run: Run) -> Run:
    growth, since, removed, recent, peak = run.record.tracking
    # Where a step ends on a switch that the state sets off, the time is perturbed too.
    change = tangent_of(run.y) - run.slope * tangent_of(run.t).astype(run.y.dtype)
    change, y, t = lax.stop_gradient((change, run.y, run.t))
    peak = jnp.maximum(peak, jnp.abs(y))
    units = _units(problem, y, peak)
    shares = jnp.where((perturbed.states > 0) & (units > 0), change / units, 0)
    size = problem.once(jnp.sqrt(sum(shares * shares)))
    length = jnp.where(since >= begins, t - since, 0)
    place = _BLOCKS * (t - begins) / (problem.times[-1] - begins)
    block = jnp.clip(place, 0, _BLOCKS - 1).astype(jnp.int32)
    added = jnp.log(size + _VANISHED) + removed, 1, t
    sums = zip(growth, added, strict=True)
    growth = Growth(*(put_row(x, get_row(x, block) + length * y, block) for x, y in sums))
    tracking = Tracking(growth, t, removed, jnp.maximum(recent, size), peak)
    return run._replace(record=run.record._replace(tracking=tracking))


def _rescaled(problem: Problem, perturbed: Perturbed, run: Run) -> Run:
    tracking = run.record.tracking
    factor = _SIZE / (tracking.recent + _VANISHED)
    units = _units(problem, lax.stop_gradient(run.y), tracking.peak)
    change = jnp.where(tracking.recent == 0, _seed(units), factor * tangent_of(run.y))
    stored = take_rows(perturbed.states, stored_states(problem.shape))
    past = _scaled(run.ring.coefficients, factor * stored)
    if len(factor) == 1:  # a run that is alone may have perturbed times, wherever it keeps them
        run = jax.tree.map(lambda x: _scaled(x, factor[0]), run._replace(record=None))._replace(
            record=run.record
        )
    tracking = tracking._replace(removed=tracking.removed - jnp.log(factor), recent=0 * factor)
    return run._replace(
        y=_with_tangent(run.y, _allowed(perturbed, units, change)),
        stale=jnp.array(True),  # the slope's own perturbation is out of date
        ring=run.ring._replace(coefficients=past),
        record=run.record._replace(tracking=tracking),
    )


def _scaled(x: Array, factor: Array) -> Array:
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    return _with_tangent(x, (factor * tangent_of(x)).astype(x.dtype))


@jax.custom_jvp
def _with_tangent(x: Array, tangent: Array) -> Array:
    return x


@_with_tangent.defjvp
def _replace_tangent(primals: tuple[Array, Array], _: Any) -> tuple[Array, Array]:
    return primals


def read_growth(growth: Growth) -> tuple[np.ndarray, np.ndarray]:
    """Each member's exponent and its error, from NumPy arrays. NaN for a run of too few steps."""
    times, logs = (np.asarray(x / growth.lengths) for x in (growth.moments, growth.logs))
    for member in np.flatnonzero(np.isnan(times).any(axis=0)):  # a step spans several blocks
        if (filled := np.isfinite(times[:, member])).sum() > 2:
            known = times[filled, member]
            times[:, member] = np.linspace(known[0], known[-1], _BLOCKS)
            logs[:, member] = np.interp(times[:, member], known, logs[filled, member])
    # The blocks' mean times are a little uneven, so time is averaged like the growth.
    rates = tapered_means(np.diff(logs, axis=0)) / tapered_means(np.diff(times, axis=0))
    exponent, error = mean_and_error(rates)
    return exponent, error + _NEUTRAL_GROWTH / (times[-1] - times[0])


def tapered_means(values: Float[np.ndarray, "time series"]) -> Float[np.ndarray, "window series"]:
    """Over overlapping windows. The taper cancels the swings within an oscillation."""
    half = len(values) // (WINDOWS + 1)
    taper = np.sin(np.pi * (np.arange(2 * half) + 0.5) / (2 * half)) ** 2 / half
    return np.array([taper @ values[k * half : (k + 2) * half] for k in range(WINDOWS)])


def mean_and_error(means: Float[np.ndarray, "window series"]) -> tuple[np.ndarray, np.ndarray]:
    """The error is the half-width of an interval of about 95%, or the drift if that is larger."""
    # Student's 2.13 for 16 windows, and 1.15 because neighbours overlap.
    scatter = 2.13 * 1.15 * means.std(axis=0, ddof=1) / np.sqrt(WINDOWS)
    early, late = (part.mean(axis=0) for part in np.split(means, 2))
    return means.mean(axis=0), np.maximum(scatter, np.abs(late - early))
