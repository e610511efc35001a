"""Constant guesses for forced cycles: the states at which the rates vanish on average."""

import numpy as np
from jaxtyping import Bool, Float

from .._model import system
from .._model.base import Model
from .._model.derivatives import sources
from .._model.laws import Laws
from .._model.reduced import Reduced
from .clock import Clock
from .conserved import only
from .coordinates import Coordinates, counters, has_logarithm
from .cycle import Cycle
from .profile import Profile
from .rates import after_event, evaluate, evaluate_at, positive_after_events

_INTERVALS = 24
_STARTS, _DECADES = 24, 4.0  # to either side of the initial values
_STEPS, _LONGEST_STEP = 50, 2.0  # in factors of e
_SETTLED = 1e-6
_ROUGHLY = 0.3  # the mean of a pulse can leave a total and the rates at odds
_MOST_GUESSES = 6
# An absent population is a trace, so that sqrt(0) leaves the other slopes alone. What is as small
# as the root of one is nothing.
_TRACE, _FROM_TRACE = 1e-100, 1e-45

States = Bool[np.ndarray, " state"]
Points = Float[np.ndarray, "point state"]


def typical_state(model: Model) -> Float[np.ndarray, " state"]:
    """The sizes of the initial values, and 1 for a state that has none."""
    given = system.initial_values(model)
    return np.array([abs(float(given.get(state, 0))) or 1.0 for state in model.states])


def constant(model: Model, held: Laws, period: float, present: States, state: np.ndarray) -> Cycle:
    """A guess that stays at `state`, with only the `present` populations."""
    counter, typical = counters(model, held), typical_state(model)
    present = (present | ~system.populations(model)) & ~counter
    state = np.where(present, state, 0.0)
    clock, mesh = Clock.of(model, period, 1, _INTERVALS)
    positive = (state > 0) & positive_after_events(model, state[None], np.zeros(1))
    units = np.maximum(np.abs(state), np.where(state > 0, 0, typical))
    logarithmic = (has_logarithm(model) & positive)[present]
    coordinates = Coordinates(present, ~present & ~counter, logarithmic, units[present])
    profile = Profile(mesh, np.tile(coordinates.encode(state), (len(mesh.nodes), 1)))
    return Cycle(model, coordinates, profile, period, held, clock=clock)


def averaged_equilibria(like: Cycle) -> list[Float[np.ndarray, " state"]]:
    """Those in the community of a `constant` cycle, by Newton's method from scattered starts."""
    model, present = like.model, like.coordinates.present
    typical, logarithmic = typical_state(model), system.populations(model)
    shape = _STARTS if present.any() else 1, len(present)
    z = np.random.default_rng(0).uniform(-1, 1, shape) * np.where(logarithmic, _DECADES * 2.3, 2)
    z[0] = 0.0
    moving, misfit = np.ones(len(z), bool), np.full(len(z), np.inf)

    def states(z: Points) -> Points:
        return np.where(logarithmic, np.exp(z), np.sinh(z)) * typical * present

    for _ in range(_STEPS):
        y = states(z[moving])
        stretch = np.where(logarithmic, y, np.cosh(z[moving]) * typical)
        with np.errstate(all="ignore"):
            values, slopes = _mean_equations(like, y, stretch)
            sizes = np.abs(slopes).max(axis=2, initial=0) + np.abs(values) + 1e-300
            values, slopes = values / sizes, slopes / sizes[:, :, None]
        step = -np.linalg.pinv(np.nan_to_num(slopes)) @ np.nan_to_num(values)[:, :, None]
        length = np.abs(step).max(axis=(1, 2), initial=0)
        z[np.ix_(moving, present)] += step[:, :, 0] / np.maximum(1, length / _LONGEST_STEP)[:, None]
        misfit[moving] = np.where(length < _SETTLED, np.abs(values).max(axis=1, initial=0), np.inf)
        moving[moving] = length >= _SETTLED
        if not moving.any():
            break
    allowed = _ROUGHLY if like.laws.totals and like.clock and like.clock.pulses(like.mesh) else 1e-4
    found: list[np.ndarray] = []
    for point in z[misfit < allowed]:
        if all(np.abs(point - other)[present].max() > 1e-3 for other in found):
            found.append(point)
    return [states(point) for point in found[:_MOST_GUESSES]]


def _mean_equations(like: Cycle, y: Points, stretch: Points) -> tuple[np.ndarray, np.ndarray]:
    """The mean rates per head and the totals' excesses, with their slopes in the coordinates."""
    model, present, mesh, read = (
        like.model,
        like.coordinates.present,
        like.mesh,
        sources(like.model),
    )
    population, count, identity = system.populations(model), len(present), np.eye(len(present))

    def in_coordinates(slopes: np.ndarray) -> np.ndarray:
        return np.nan_to_num(slopes) @ identity[read] * stretch[:, None]

    readings = np.where(present, y, _TRACE)[:, read].T
    parts = evaluate_at(model, np.repeat(readings, len(mesh.nodes), 1), np.tile(like.times, len(y)))
    rates, slopes = (np.tensordot(mesh.weights, np.split(p, len(y)), (0, 1)) for p in parts)
    rates, slopes = rates / stretch, in_coordinates(slopes) / stretch[:, :, None]
    slopes -= identity * (rates * population)[:, None]
    for interval, event in like.clock.pulses(mesh) if like.clock else ():
        times = np.full(len(y), (like.origin + mesh.edges[interval]) * like.period)
        after, gains = after_event(model, event, readings, times)
        # The steady rate that does the same: log(a) y for a pulse a y, and c for y + c.
        left = np.diagonal(gains, axis1=1, axis2=2)
        stretched = np.where((left > 0) & (left != 1), np.log(left) / (left - 1), 1.0) / like.period
        jumps = (after - y) / stretch
        rates += stretched * jumps
        gains = in_coordinates(gains) / stretch[:, :, None]
        slopes += stretched[:, :, None] * (gains - identity * (1 + jumps * population)[:, None])
    rates, slopes = rates[:, present], slopes[:, present]
    if like.laws.totals:
        excesses, gains, _ = evaluate(Reduced(model, only(like.laws.totals), ()), readings)
        rates = np.hstack([rates, excesses[:, count:]])
        slopes = np.hstack([slopes, in_coordinates(gains[:, count:])])
    rates, slopes = (np.where(np.abs(x) < _FROM_TRACE, 0.0, x) for x in (rates, slopes))
    return rates, slopes[:, :, present]
