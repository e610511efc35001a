"""The first point of a curve of cycles: at a Hopf point, a known orbit, or a period doubling."""

import dataclasses

import numpy as np

from .._bifurcation.continuation import Point, correct
from .._bifurcation.results import HopfPoint
from .._equilibria import Equilibrium
from .._model.base import Model
from .._model.laws import Laws, general_laws
from .._model.system import populations
from .._support.errors import InputError, NumericalError
from .arguments import check_states
from .clock import Along, Clock
from .collocation import ROUGH_ERROR, refine, solve_linearised
from .conserved import Conditions
from .coordinates import Coordinates, counters, has_logarithm
from .curve import PARAMETER, PERIOD, CycleProblem, Setting
from .cycle import Cycle
from .forced import in_time_with
from .mesh import Mesh
from .profile import Profile
from .remeshing import adapted, refitted
from .results import CyclePoint, PeriodicOrbit
from .seasonal import solution_near

Interval = tuple[float, float]

_FIRST_AMPLITUDE = 0.01


def from_orbit(model: Model, orbit: PeriodicOrbit, held: Laws, beat: float | None) -> Cycle:
    """The cycle of `model`, under the laws that are `held`, that lies next to `orbit`.

    `beat` is the period of the model's forcing.
    """
    check_states(model, orbit.states)
    if beat is not None and orbit.multiple is None:
        raise InputError(
            f"The orbit is a free cycle, with a period of its own, and {model.name} is forced. "
            "Start from an orbit of the forced model, or from an equilibrium of the unforced."
        )
    guess = under(model, held, orbit, beat)
    cycle = refine(guess) if guess.keeps_its_community() else None
    if cycle is None:
        raise NumericalError(
            f"{model.name} has no isolated cycle next to the given orbit. Change the parameters "
            "in smaller steps, or follow the orbit with cycle_branch."
        )
    return cycle


def from_equilibrium(model: Model, equilibrium: Equilibrium, beat: float) -> Cycle:
    """The solution of the forcing's period that grows out of `equilibrium`."""
    if len(equilibrium.state) != len(model.states):
        raise InputError(f"The equilibrium is not one of {model.name}, which has other states.")
    return solution_near(model, beat, np.asarray(equilibrium.state))


def from_cycle(cycle: Cycle, parameter: str, interval: Interval, error: float) -> Point:
    """Heading for higher values of the parameter."""
    cycle = adapted(cycle, error)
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


def from_doubling(parent: Cycle, point: CyclePoint, interval: Interval, error: float) -> Point:
    """A doubled cycle beside its parent, heading away from it."""
    parent = adapted(parent, error)
    twice = parent.replace(
        profile=Profile(parent.mesh.twice(), np.tile(parent.profile.values, (2, 1))),
        period=2 * parent.period,
        clock=parent.clock and parent.clock.twice(),
    )
    # Inverse iteration finds the direction that changes its sign with each of the parent's periods.
    half = np.random.default_rng(0).standard_normal(twice.profile.values.size // 2)
    for _ in range(3):
        solution = solve_linearised(Conditions(twice), np.r_[half, -half], shift=1e-6)
        if solution is None:
            raise NumericalError("The doubled cycle's direction cannot be computed.")
        half = np.subtract(*np.split(solution[:-1], 2))
        half /= np.abs(half).max()
    size = _FIRST_AMPLITUDE * min(1, parent.size)
    wave = size * np.r_[half, -half].reshape(twice.profile.values.shape)
    return branch_off(twice, wave, point.parameter, interval, error)


def laws_along(model: Model, parameter: str) -> Laws:
    """The laws that hold whatever `parameter` is."""
    return general_laws(model, (parameter,))


def under(model: Model, held: Laws, orbit: PeriodicOrbit, beat: float | None = None) -> Cycle:
    """The orbit as a guess for `model`, whose forcing has the period `beat`.

    What only a zero parameter made a counter may be none.
    """
    cycle = orbit._cycle
    if held.counters != cycle.laws.counters:
        cycle = _recounted(model, held, orbit)
    same_start = bool(model._start) and model._start == cycle.model._start
    cycle = cycle.replace(laws=held, surplus=cycle.surplus if same_start else {})
    if cycle.clock is None:
        return cycle.replace(model=model)
    clock, mesh = Clock.of(model, beat or cycle.clock.beat, cycle.clock.multiple, len(cycle.mesh))
    same_breaks = np.array_equal(np.sort(clock.events), np.sort(cycle.clock.events))
    if same_breaks and len(clock.events):  # they take the profile along as they move
        retimed = dataclasses.replace(cycle.clock, beat=clock.beat, along=None)
        return cycle.replace(clock=retimed).with_model(model)
    return refitted(cycle, model, clock, mesh, ROUGH_ERROR / 100)


def with_beat(cycle: Cycle, beat: float, along: Along) -> Cycle:
    """A forced cycle, for a branch whose parameter may wake a forcing of a longer period."""
    assert cycle.clock is not None
    same = beat == cycle.clock.beat
    timed = cycle if same else in_time_with(cycle, cycle.model, beat, ROUGH_ERROR)
    if timed is None or timed.clock is None:
        raise NumericalError(
            f"The cycle's period, {cycle.period:g}, has no common multiple with that of the "
            f"forcing along the branch, {beat:g}. Start from an orbit within the range."
        )
    return timed.replace(clock=dataclasses.replace(timed.clock, along=along))


def _recounted(model: Model, held: Laws, orbit: PeriodicOrbit) -> Cycle:
    cycle, old = orbit._cycle, orbit._cycle.coordinates
    counter, states = counters(model, held), orbit(cycle.times)
    present = ~old.absent & ~counter
    units = np.where(old.present, old.spread(old.units, 1.0), np.abs(states).max(axis=0))
    units = np.where(units > 0, units, 1.0)
    values = np.where(old.present, old.spread(cycle.profile.values, 0.0), states / units)
    logarithmic = old.spread(old.logarithmic, False)
    coordinates = Coordinates(present, old.absent & ~counter, logarithmic[present], units[present])
    profile = Profile(cycle.mesh, values[:, present])
    return cycle.replace(coordinates=coordinates, profile=profile, surplus={})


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
