"""A stored stretch of a run, on which the tools for cycles can judge an invasion."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline

from .._model.base import Model
from .._model.laws import laws
from .._model.system import populations
from .._support.errors import InputError
from .coordinates import Coordinates, counters, has_logarithm
from .cycle import UNDERFLOWING, Cycle, delay_values
from .mesh import Mesh, Profile

_SAMPLES_AN_INTERVAL = 4  # fewer than its nodes, so that the mesh loses nothing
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
    if len(ts) < _FEWEST_SAMPLES or duration < _FEWEST_DELAYS * delay_values(model).max(initial=0):
        raise InputError(
            f"A run of {len(ts)} times over {duration:g} is too short to judge an invasion on. "
            f"It needs {_FEWEST_SAMPLES} times and {_FEWEST_DELAYS} of the longest delay."
        )
    counter = counters(model, held)
    absent = populations(model) & ~ys.any(axis=0) & ~counter
    present = ~absent & ~counter
    # A spline of the logarithm follows a trough, and cannot go below zero there.
    logarithmic = has_logarithm(model) & (ys > UNDERFLOWING).all(axis=0)
    units = np.abs(ys).max(axis=0)
    units[units == 0] = 1.0
    coordinates = Coordinates(present, absent, logarithmic[present], units[present])
    phases = (ts - ts[0]) / duration
    mesh = Mesh(np.append(phases[:-1:_SAMPLES_AN_INTERVAL], 1.0))
    values = np.zeros((len(mesh.nodes), 0))
    if present.any():
        values = make_interp_spline(phases, coordinates.encode(ys), k=5)(mesh.nodes)
    return Cycle(model, coordinates, Profile(mesh, values), duration, held, repeats=False)
