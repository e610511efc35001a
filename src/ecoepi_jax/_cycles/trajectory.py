"""A stored stretch of a run, on which the tools for cycles can judge an invasion."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

from .._model.base import Model
from .._model.forcing import forcing, require_continuous
from .._model.laws import laws
from .._model.surfaces import schedule
from .._model.system import populations
from .._support.errors import InputError
from .clock import Clock
from .coordinates import Coordinates, counters, has_logarithm
from .cycle import UNDERFLOWING, Cycle
from .forced import forcing_period
from .mesh import Mesh
from .profile import Profile
from .rates import longest_mean_delay, positive_after_events

_SAMPLES_AN_INTERVAL = 4  # fewer than its nodes, so that the mesh loses nothing
_INTERVALS_A_PERIOD = 6  # at the least; the residents may be constant while the forcing is not
_FEWEST_SAMPLES = 64
_FEWEST_DELAYS = 20  # in a stretch; its first delay has no past, and must carry no weight


class Trajectory(NamedTuple):
    """A run after its transient, at rising times. An absent population is exactly 0 throughout."""

    model: Model
    ts: Float[np.ndarray, " time"]
    ys: Float[np.ndarray, "time state"]


def as_cycle(trajectory: Trajectory) -> Cycle:
    """The whole stretch as the one period of a cycle that does not repeat."""
    model, held = trajectory.model, laws(trajectory.model)
    ts, distinct = np.unique(np.asarray(trajectory.ts, float), return_index=True)
    ys, duration = np.asarray(trajectory.ys, float)[distinct], float(np.ptp(ts))
    delay = longest_mean_delay(model, ys.mean(axis=0))
    if len(ts) < _FEWEST_SAMPLES or duration < _FEWEST_DELAYS * delay:
        raise InputError(
            f"A run of {len(ts)} times over {duration:g} is too short to judge an invasion on. "
            f"It needs {_FEWEST_SAMPLES} times and {_FEWEST_DELAYS} of the longest delay."
        )
    counter = counters(model, held)
    absent = populations(model) & ~ys.any(axis=0) & ~counter
    present = ~absent & ~counter
    # A spline of the logarithm follows a trough, and cannot go below zero there.
    positive = (ys > UNDERFLOWING).all(axis=0) & positive_after_events(model, ys[-256:], ts[-256:])
    logarithmic = has_logarithm(model) & positive
    units = np.abs(ys).max(axis=0)
    units[units == 0] = 1.0
    coordinates = Coordinates(present, absent, logarithmic[present], units[present])
    if forcing(model).triggers:
        require_continuous(model, "an invasion rate")
    values, beat = coordinates.encode(ys), forcing_period(model, "an invasion rate")
    if beat is None:
        mesh = Mesh(np.append((ts[:-1:_SAMPLES_AN_INTERVAL] - ts[0]) / duration, 1.0))
        profile = Profile(mesh, _through(ts, values, np.zeros(0))(ts[0] + duration * mesh.nodes))
        return Cycle(model, coordinates, profile, duration, held, repeats=False)
    clock, mesh = _whole_periods(model, beat, ts)
    jumps = schedule(model, ts[0], ts[-1]).pulse_times if clock.pulses(mesh) else np.zeros(0)
    curve = _through(ts, values, jumps)
    profile = Profile.sampled(lambda phases: curve((clock.origin + phases) * clock.period), mesh)
    return Cycle(model, coordinates, profile, clock.period, held, clock=clock, repeats=False)


def _whole_periods(model: Model, beat: float, ts: np.ndarray) -> tuple[Clock, Mesh]:
    """For the periods of the forcing that lie within `ts`, each from its first break."""
    skipped = math.ceil(ts[0] / beat)
    count = math.floor(ts[-1] / beat) - skipped - 1
    if count < _FEWEST_DELAYS:
        raise InputError(
            f"A run over {np.ptp(ts):g} is too short to judge an invasion on. It needs more than "
            f"{_FEWEST_DELAYS} periods of the forcing."
        )
    intervals = max(len(ts) // _SAMPLES_AN_INTERVAL, _INTERVALS_A_PERIOD * count)
    clock, mesh = Clock.of(model, beat, count, intervals)
    return dataclasses.replace(clock, origin=clock.origin + skipped / count), mesh


def _through(ts: np.ndarray, values: np.ndarray, jumps: np.ndarray) -> Callable[[Any], np.ndarray]:
    """A spline through the samples between each two `jumps`."""
    if not values.shape[1]:
        return lambda times: np.zeros((len(times), 0))
    jumps = np.unique(jumps[jumps > ts[0]])
    # A sample that is meant to be at a jump may lie on either side of it by rounding.
    slack = 1e-12 * np.abs(ts).max()
    clear = np.searchsorted(jumps, ts - slack) == np.searchsorted(jumps, ts + slack)
    ts, values = ts[clear], values[clear]
    pieces = np.split(np.arange(len(ts)), np.searchsorted(ts, jumps))

    def curve(times: np.ndarray) -> np.ndarray:
        result, order = np.empty((len(times), values.shape[1])), np.argsort(times)
        asked = np.split(order, np.searchsorted(times[order], jumps))
        for piece, places in zip(pieces, asked, strict=True):
            if len(places) and not len(piece):
                raise InputError("A run needs output times between its pulses. Store more times.")
            if len(places):
                spline = make_interp_spline(ts[piece], values[piece], k=min(5, len(piece) - 1))
                result[places] = spline(times[places])
        return result

    return curve
