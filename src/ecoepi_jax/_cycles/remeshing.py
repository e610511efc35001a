"""Moving a cycle to a mesh that suits it, and the forcing if there is one."""

import numpy as np
from jaxtyping import Float

from .._model.base import Model
from .._model.structure import structure
from .clock import Clock
from .cycle import Cycle
from .mesh import DEGREE, Mesh, Phases
from .profile import Profile
from .quadrature import Quadrature

_LOOKS = 128  # intervals in a period of the forcing, on which no season escapes notice
_DIVISIONS = 3
_MOST_BULK = 100_000  # leaves room to verify the cycle with a finer one
_MISSED = 30.0  # times the error allowed; less than this is the profile's own error showing


def on_clock(cycle: Cycle, clock: Clock, mesh: Mesh) -> Cycle:
    """The same function of time, on a mesh that may have other breaks and another origin."""
    shift = clock.origin - cycle.origin
    profile = Profile.sampled(lambda phases: cycle.profile(phases + shift), mesh)
    return cycle.replace(profile=profile, clock=clock)


def refitted(
    cycle: Cycle, model: Model, clock: Clock, mesh: Mesh, error: float, copies: float = 1.0
) -> Cycle:
    """So many `copies` of the profile as one cycle of `model`, on a new mesh from `mesh`."""

    def at(phases: Phases) -> np.ndarray:
        return cycle.profile((phases + clock.origin) * copies - cycle.origin)

    profile = Profile.fitted(at, mesh.divided(2), error, passes=3)
    return cycle.replace(model=model, profile=profile, period=clock.period, clock=clock)


def adapted(cycle: Cycle, error: float) -> Cycle:
    """On a mesh whose intervals commit about `error`, with every break of the forcing."""
    if cycle.clock is None:
        return well_summed(cycle.on(cycle.profile.adapted_mesh(error)), error)
    if cycle.clock.fits:
        fitted = cycle.on(cycle.profile.adapted_mesh(error))
        return well_summed(resolving_forcing(fitted, error), error)
    clock, mesh = cycle.clock.anew(cycle.model, cycle.clock.multiple, 2 * len(cycle.mesh))
    return adapted(on_clock(cycle, clock, mesh), error)


def well_summed(cycle: Cycle, error: float) -> Cycle:
    """With a quadrature that commits about `error`, as far as there is room for one."""
    if not structure(cycle.model).kernels:
        return cycle
    allowed = _MISSED * error * min(1, cycle.size)

    def gap(one: Cycle, other: Cycle) -> float:
        return np.max(cycle.mesh.weights @ np.abs(one.velocity - other.velocity), initial=0)

    # From the first again, since a branch may also lead to smoother cycles.
    cycle = cycle.replace(refined=None)
    with np.errstate(all="ignore"):
        while (finer := cycle.summed_by(Quadrature.finer)).bulk < _MOST_BULK:
            if not gap(cycle, finer) > allowed:
                break
            denser = cycle.summed_by(Quadrature.denser)
            longer = cycle.lookback.gammas and gap(cycle, denser) < gap(denser, finer)
            cycle = finer if longer else denser
    return cycle


def resolving_forcing(cycle: Cycle, error: float) -> Cycle:
    """With the intervals divided whose nodes miss a part of what the forcing does.

    A brief season can fall between them, and one that acts on the absent leaves no trace.
    """
    looks = _LOOKS * (cycle.clock.multiple if cycle.clock else 1)
    for _ in range(_DIVISIONS):
        mesh = cycle.mesh
        probe = cycle.on(mesh.divided(np.maximum(2, np.ceil(looks * mesh.widths)).astype(int)))
        pieces = np.searchsorted(probe.mesh.edges, mesh.edges[:-1])
        seen, whole = _effects(cycle), np.add.reduceat(_effects(probe), pieces)
        missed = np.abs(seen - whole) / np.maximum(1, np.abs(whole).sum(axis=0))
        if not (coarse := (missed > _MISSED * error).any(axis=1) & ~mesh.slivers).any():
            break
        cycle = cycle.on(mesh.divided(np.where(coarse, 3, 1)))
    return cycle


def defects(cycle: Cycle) -> Float[np.ndarray, " interval"]:
    """How far the profile drifts from the equations in each interval, between its nodes."""
    mesh = cycle.mesh
    probe = cycle.on(mesh.divided(2))
    drift = probe.mesh.weights[:, None] * np.abs(probe.profile.slopes - probe.velocity)
    within = np.add.reduceat(drift, DEGREE * np.searchsorted(probe.mesh.edges, mesh.edges[:-1]))
    # A kink before the first node shows only as a corner at the interval's left edge.
    before = np.roll(cycle.profile.slopes[DEGREE - 1 :: DEGREE], 1, axis=0)
    corner = np.abs(cycle.profile.opening_slopes - before) * mesh.widths[:, None] / DEGREE**2
    corner[np.append(mesh.breaks, np.flatnonzero(np.roll(mesh.slivers, 1)))] = 0
    return np.maximum(within, corner).max(axis=1, initial=0) * ~mesh.slivers


def _effects(cycle: Cycle) -> Float[np.ndarray, "interval effect"]:
    """The integrals of the velocity, and of the absent populations' gains from all of them."""
    gains = [cycle.rare.summed().sum(axis=2)] if cycle.coordinates.absent.any() else []
    rates = np.nan_to_num(np.hstack([cycle.velocity, *gains]), posinf=0, neginf=0)
    return np.add.reduceat(cycle.mesh.weights[:, None] * rates, np.arange(0, len(rates), DEGREE))
