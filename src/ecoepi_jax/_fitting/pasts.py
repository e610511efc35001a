"""The past that a delayed model reads after a restart.

It is the fitted run of the earlier segments, scaled to pass through the measurements of any state
that is measured directly. So it is exact where the model is, and follows the data where noise
in the dynamics has taken them elsewhere.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._model import Model
from .._model.system import longest_delay, populations, structure
from .measures import Measures
from .noise import Noise

_KNOTS = 40  # with one delayed state, few enough for the solver's forward derivatives
_SPARE = 1.25  # times the longest delay, which may grow while the past is held
_PLACES = np.linspace(-1, 0, _KNOTS)

History = Callable[[Any], Mapping[str, Any]]


class Past(NamedTuple):
    """The delayed states at even steps over the `span` before a run."""

    values: Float[Any, "*run knot delayed"]
    span: Float[Any, "*run"]
    tabled: Bool[Any, "*run delayed"]  # otherwise the state is constant at its restart
    first: Bool[Any, "*run"]  # the run begins its replicate, and has the model's own history


class Anchors(NamedTuple):
    """The direct measurements in each run, in order, with the last repeated to a common length."""

    slots: Int[Any, "*run delayed anchor"]  # among the run's times
    values: Float[Any, "*run delayed anchor"]  # NaN where the run has none


def delayed_states(model: Model, measures: Measures) -> list[int]:
    """Those whose past the equations, or an accumulated rate, read."""
    return sorted(set(structure(measures.counting(model)).lag_states))


def needs_past(model: Model, noise: Noise) -> bool:
    observed = noise.observed
    return not observed.is_first.all() and bool(delayed_states(model, observed.measures))


def history_of(
    model: Model, delayed: list[int], past: Past, t0: Any, y0: Any, own: History
) -> History:
    """The history of a run from `y0` at `t0`; `own` is that of a replicate's start."""
    floor = np.where(populations(model), 0, -np.inf)[delayed]

    def history(t: Any) -> dict[str, Any]:
        place = jnp.clip((1 + (t - t0) / past.span) * (_KNOTS - 1), 0, _KNOTS - 1)
        left = jnp.clip(lax.stop_gradient(place).astype(jnp.int32) - 1, 0, _KNOTS - 4)
        a, b, c, d = lax.dynamic_slice_in_dim(past.values, left, 4)
        x = place - left  # the cubic through four knots
        cubic = (x - 1) * (x - 2) * (d * x - a * (x - 3)) / 6
        cubic += x * (x - 3) * (b * (x - 2) - c * (x - 1)) / 2
        values = dict(own(t))
        for i, (state, tabled) in enumerate(zip(delayed, jnp.maximum(cubic, floor), strict=True)):
            name, later = model.states[state], jnp.where(past.tabled[i], tabled, y0[state])
            values[name] = jnp.where(past.first, values[name], later)
        return values

    return history


def measured_pasts(model: Model, noise: Noise, reach: float) -> Past:
    """Before there is a fit: lines between the measurements, back to `reach` before each run."""
    observed, span = noise.observed, max(_SPARE * reach, 1e-100)
    knots, delayed = observed.ts[:, :1] + span * _PLACES, delayed_states(model, observed.measures)
    values = np.stack([interpolated(noise, model.states[i], knots) for i in delayed], axis=-1)
    tabled = ~np.isnan(values[:, 0])
    return Past(np.nan_to_num(values), np.full(len(values), span), tabled, observed.is_first)


def interpolated(
    noise: Noise, state: str, times: Float[np.ndarray, "run time"]
) -> Float[np.ndarray, "run time"]:
    """`state` between its measurements in each run's replicate; NaN without any."""
    observed, measured = noise.observed, noise.measurements(state)
    found = np.full(times.shape, np.nan)
    for replicate in np.unique(observed.owners[~np.isnan(measured).all(axis=1)]):
        runs = observed.owners == replicate
        known = ~np.isnan(measured[runs])
        found[runs] = np.interp(times[runs], observed.ts[runs][known], measured[runs][known])
    return found


def measured_starts(model: Model, noise: Noise) -> Float[np.ndarray, "run state"]:
    """Each state where each run begins, `interpolated`."""
    begins = noise.observed.ts[:, :1]
    return np.hstack([interpolated(noise, state, begins) for state in model.states])


def anchors_of(model: Model, noise: Noise) -> Anchors:
    delayed = delayed_states(model, noise.observed.measures)
    measured = np.stack([noise.measurements(model.states[i]) for i in delayed], axis=1)
    slots = np.argsort(np.isnan(measured), axis=-1, kind="stable")
    last = np.maximum((~np.isnan(measured)).sum(-1, keepdims=True) - 1, 0)
    slots = np.take_along_axis(slots, np.minimum(np.arange(slots.shape[-1]), last), axis=-1)
    return Anchors(slots, np.take_along_axis(measured, slots, axis=-1))


def knots_before(model: Model, time: Any) -> tuple[Float[Array, " knot"], Float[Array, ""]]:
    """The times of the table for a restart at `time`, and their span."""
    span = lax.stop_gradient(jnp.maximum(_SPARE * longest_delay(model), 1e-100))
    return time + span * _PLACES, span


def corrected(
    population: Bool[np.ndarray, " delayed"],
    anchors: Anchors,
    ts: Float[Any, " time"],
    ys: Float[Array, "time delayed"],
    knots: Float[Array, " knot"],
    at_knots: Float[Array, "knot delayed"],
) -> Float[Array, "knot delayed"]:
    """A run `at_knots`, moved by what it misses its measurements by at `ts`."""
    columns = []
    for i, is_population in enumerate(population):
        slots, fitted = anchors.slots[i], ys[anchors.slots[i], i]
        usable = ~jnp.isnan(anchors.values[i]) & ((fitted > 1e-100) | ~is_population)
        values, fitted = (jnp.where(usable, x, 1) for x in (anchors.values[i], fitted))
        miss = jnp.interp(knots, ts[slots], values / fitted if is_population else values - fitted)
        columns.append(at_knots[:, i] * miss if is_population else at_knots[:, i] + miss)
    return jnp.stack(columns, axis=1)
