"""The first point of a curve of cycles: at a Hopf point, a known orbit, or a period doubling."""

import numpy as np

from .._bifurcation.continuation import Point, correct
from .._bifurcation.results import HopfPoint
from .._model.base import Model
from .._model.laws import Laws, general_laws
from .._model.system import populations
from .._support.errors import InputError, NumericalError
from .arguments import check_states
from .collocation import refine, solve_linearised
from .conserved import Conditions
from .coordinates import Coordinates, counters, has_logarithm
from .curve import PARAMETER, PERIOD, CycleProblem, Setting
from .cycle import Cycle
from .mesh import Mesh, Profile
from .results import CyclePoint, PeriodicOrbit

Interval = tuple[float, float]

_FIRST_AMPLITUDE = 0.01


def from_orbit(model: Model, orbit: PeriodicOrbit, held: Laws) -> Cycle:
    """The cycle of `model`, under the laws that are `held`, that lies next to `orbit`."""
    check_states(model, orbit.states)
    guess = under(model, held, orbit)
    cycle = refine(guess) if guess.keeps_its_community() else None
    if cycle is None:
        raise NumericalError(
            f"{model.name} has no isolated cycle next to the given orbit. Change the parameters "
            "in smaller steps, or follow the orbit with cycle_branch."
        )
    return cycle


def from_cycle(cycle: Cycle, parameter: str, interval: Interval, error: float) -> Point:
    """Heading for higher values of the parameter."""
    cycle = cycle.on(cycle.profile.adapted_mesh(error))
    problem = CycleProblem(Setting(parameter, *interval, error, cycle), cycle)
    upwards = problem.direction(np.zeros_like(cycle.profile.values), 0.0, 1.0)
    point = correct(problem, problem.unknowns(cycle), upwards)
    if point is None:
        raise NumericalError(
            f"The cycle cannot be followed in {parameter}: it is at a fold, or not isolated. "
            "Start from other parameters."
        )
    return point


def from_hopf(model: Model, hopf: HopfPoint, interval: Interval, error: float) -> Point:
    """A small cycle beside the Hopf point, heading for larger ones."""
    if len(hopf.state) != len(model.states):
        raise InputError(f"The Hopf point is not one of {model.name}, which has other states.")
    if hopf.invaders:
        raise InputError(
            f"The cycle born at this Hopf point takes {'+'.join(hopf.invaders)} below zero. "
            "Choose a Hopf point without invaders."
        )
    state, vector = np.asarray(hopf.state), np.asarray(hopf.eigenvector)
    model, held = model.replace(**{hopf.parameter: hopf.value}), laws_along(model, hopf.parameter)
    coordinates, radius = _near_hopf(model, held, hopf, interval)
    mesh, centre = Mesh.uniform(), coordinates.encode(state)
    turning = np.outer(np.exp(2j * np.pi * mesh.nodes), vector[coordinates.present])
    wave = 2 * radius * np.real(turning) / coordinates.stretch(centre)
    flat = Profile(mesh, np.broadcast_to(centre, wave.shape))
    born = Cycle(model, coordinates, flat, hopf.period, held)
    return branch_off(born, wave, hopf.parameter, interval, error)


def from_doubling(model: Model, point: CyclePoint, interval: Interval, error: float) -> Point:
    """A doubled cycle beside its parent, heading away from it."""
    check_states(model, point.orbit.states)
    model = model.replace(**{point.parameter: point.value})
    parent = under(model, laws_along(model, point.parameter), point.orbit)
    edges = parent.profile.adapted_mesh(error).edges
    mesh = Mesh(np.r_[edges[:-1], 1 + edges] / 2)
    twice = parent.replace(
        profile=Profile(mesh, parent.profile(2 * mesh.nodes)), period=2 * parent.period
    )
    # Inverse iteration finds the direction that changes its sign with each of the parent's periods.
    half = np.random.default_rng(0).standard_normal(twice.profile.values.size // 2)
    for _ in range(3):
        solution = solve_linearised(Conditions(twice), np.r_[half, -half], shift=1e-6)
        if solution is None:
            raise NumericalError("The doubled cycle's direction cannot be computed.")
        half = np.subtract(*np.split(solution[:-1], 2))
        half /= np.abs(half).max()
    size = _FIRST_AMPLITUDE * min(1, parent.profile.amplitude)
    wave = size * np.r_[half, -half].reshape(twice.profile.values.shape)
    return branch_off(twice, wave, point.parameter, interval, error)


def laws_along(model: Model, parameter: str) -> Laws:
    """The laws that hold whatever `parameter` is."""
    return general_laws(model, (parameter,))


def under(model: Model, held: Laws, orbit: PeriodicOrbit) -> Cycle:
    """The orbit as a guess for `model`. What only a zero parameter made a counter may be none."""
    cycle = orbit._cycle
    if held.counters != cycle.laws.counters:
        return _recounted(model, held, orbit)
    same_start = bool(model._start) and model._start == cycle.model._start
    return cycle.replace(model=model, laws=held, surplus=cycle.surplus if same_start else {})


def _recounted(model: Model, held: Laws, orbit: PeriodicOrbit) -> Cycle:
    cycle, old = orbit._cycle, orbit._cycle.coordinates
    counter, states = counters(model, held), orbit(cycle.mesh.nodes * cycle.period)
    present = ~old.absent & ~counter
    units = np.where(old.present, old.spread(old.units, 1.0), np.abs(states).max(axis=0))
    units = np.where(units > 0, units, 1.0)
    values = np.where(old.present, old.spread(cycle.profile.values, 0.0), states / units)
    logarithmic = old.spread(old.logarithmic, False)
    coordinates = Coordinates(present, old.absent & ~counter, logarithmic[present], units[present])
    return Cycle(model, coordinates, Profile(cycle.mesh, values[:, present]), cycle.period, held)


def _near_hopf(
    model: Model, held: Laws, hopf: HopfPoint, interval: Interval
) -> tuple[Coordinates, float]:
    """The coordinates, and the multiple of the eigenvector that makes a small cycle."""
    state, reach = np.abs(hopf.state), 2 * np.abs(hopf.eigenvector)
    population = populations(model)
    counter = counters(model, held)
    present = (~population | (state > 0)) & ~counter
    # A signed state at rest at zero has no scale but the one on which nonlinear terms act.
    large = max(state[present].max(), 1.0)
    if hopf.criticality != "degenerate":
        growth = min(abs(hopf.transversality) * (interval[1] - interval[0]) / hopf.omega, 1.0)
        large = np.sqrt(growth / abs(hopf.l1))
    units = np.where(population, state, np.maximum(state, large * np.maximum(reach, 1e-3)))[present]
    radius = _FIRST_AMPLITUDE * min(large, 1 / np.max(reach[present] / units))
    return Coordinates(present, ~present & ~counter, has_logarithm(model)[present], units), radius


def branch_off(
    base: Cycle, wave: np.ndarray, parameter: str, interval: Interval, error: float
) -> Point:
    """The solution with `wave` added to `base`, or with less of it if that leads too far."""
    value, (low, high) = base.model.parameters[parameter], interval
    for share in 4.0 ** -np.arange(6):
        cycle = base.replace(profile=Profile(base.mesh, base.profile.values + share * wave))
        problem = CycleProblem(Setting(parameter, low, high, error, cycle), cycle)
        guess = problem.unknowns(cycle)
        point = correct(problem, guess, problem.direction(wave, 0.0, 0.0))
        if point is None or not low < point.u[PARAMETER] < high:
            continue
        moved = np.abs(point.u - guess) / problem.scale
        if max(np.linalg.norm(moved[:PERIOD]), *moved[PERIOD:]) < 0.01:
            return point
    raise NumericalError(
        f"No cycle is born at {parameter} = {value:.8g} within the range {low:.8g} to {high:.8g}. "
        "Check that the point belongs to this model with these parameters, and that the range "
        "covers the side on which the cycles lie."
    )
