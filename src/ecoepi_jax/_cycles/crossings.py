"""Verifying the cycles of a branch, and locating where their multipliers cross the unit circle."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._bifurcation.continuation import Point, locate
from .._support.errors import NumericalError
from .curve import PARAMETER, CycleProblem, corrected, moved_to, on_halved_mesh
from .cycle import Cycle
from .floquet import Multipliers, multipliers
from .invaded import invaders_at
from .remeshing import resolving_forcing
from .results import CyclePoint, Kind, PeriodicOrbit
from .verify import margin, verified

_TRANSVERSE = 1  # its place among the groups of multipliers


class Examined(NamedTuple):
    point: Point
    orbit: PeriodicOrbit
    spectrum: Multipliers


def examined(point: Point, rtol: float) -> Examined:
    def solve(guess: Cycle) -> Cycle | None:
        problem = CycleProblem(point.problem.setting, guess)
        tangent = moved_to(point, problem).tangent
        finer = corrected(Point(problem.unknowns(guess), tangent, problem))
        return finer and problem.cycle_at(finer.u)

    point = _with_its_forcing(point)
    cycle, error = point.problem.cycle_at(point.u), point.problem.setting.error
    return Examined(point, *verified(cycle, solve, rtol, error))


def _with_its_forcing(point: Point) -> Point:
    """The step to `point` was made on the last one's mesh, and may have woken a brief season."""
    cycle, error = point.problem.cycle_at(point.u), point.problem.setting.error
    if cycle.clock is None or (cycle.clock.fits and resolving_forcing(cycle, 10 * error) is cycle):
        return point
    for _ in range(2):
        if (moved := corrected(point.problem.adapted(point))) is None:
            raise NumericalError("Newton's method fails on a mesh that follows the forcing")
        point = moved
    return point


def bifurcations(before: Examined, after: Examined, rtol: float) -> list[CyclePoint]:
    """The points between two neighbours where a multiplier crosses the unit circle, in order."""
    crossings = list(_crossings(before, after))
    if not crossings:
        return []
    # Where a switch vanishes, the end that still has it knows where it is.
    host = max(after.point, before.point, key=lambda end: len(end.problem.reference.mesh.breaks))
    first, last = _on_mesh_of(host, before.point, after.point)
    problem = first.problem
    turns = first.tangent[PARAMETER] * last.tangent[PARAMETER] < 0
    found, partner = [], None
    for group, rank in crossings:
        if (group, rank) == partner:
            continue
        point, multiplier = _locate_crossing(first, last, group, rank)
        if problem.reference.clock and len(problem.reference.mesh.breaks):
            # Between breaks that have moved apart, the mesh of an end may be too coarse.
            own = _on_mesh_of(point.problem.adapted(point), first, last)
            point, multiplier = _locate_crossing(own[0], own[1], group, rank)
        partner = (group, rank + 1) if multiplier.imag > 0 else None
        orbit = examined(point, rtol).orbit
        name = problem.setting.parameter
        special = CyclePoint(
            _kind(multiplier, group, turns or _is_upright(point)),
            name,
            orbit.model.parameters[name],
            multiplier,
            dataclasses.replace(orbit, stable=False if _others_repel(orbit) else None),
            invaders_at(orbit._cycle) if group == _TRANSVERSE and multiplier.real > 0 else (),
        )
        found.append(
            (np.linalg.norm((moved_to(point, problem).u - first.u) / problem.scale), special)
        )
    return [special for _, special in sorted(found, key=lambda pair: pair[0])]


def _on_mesh_of(host: Point, *ends: Point) -> list[Point]:
    problem = on_halved_mesh(host)
    moved = [end for end in (corrected(moved_to(end, problem)) for end in ends) if end]
    if len(moved) < len(ends):
        raise NumericalError("a bifurcation just ahead cannot be located")
    return moved


def _crossings(before: Examined, after: Examined) -> Iterator[tuple[int, int]]:
    """The groups and ranks of the multipliers that are on different sides of the circle."""
    doubt = margin(max(before.orbit.multiplier_error, after.orbit.multiplier_error))
    for group, pair in enumerate(zip(before.spectrum.groups, after.spectrum.groups, strict=True)):
        first, last = np.abs(pair[0]), np.abs(pair[1])
        for rank in range(min(len(first), len(last))):
            # One that hugs the circle at both ends crosses only by its errors.
            clear = max(abs(first[rank] - 1), abs(last[rank] - 1)) > doubt
            if clear and doubt < 0.1 and (first[rank] > 1) != (last[rank] > 1):
                yield group, rank


def _locate_crossing(first: Point, last: Point, group: int, rank: int) -> tuple[Point, complex]:
    @functools.cache
    def multiplier(point: Point) -> complex:
        values = multipliers(point.problem.cycle_at(point.u), 2).groups[group]
        return complex(values[min(rank, len(values) - 1)])

    def excess(point: Point) -> float:
        # Rounded, so that the search ends where the multiplier is as good as its errors allow.
        return round(float(np.log(max(abs(multiplier(point)), 1e-300))), 10)

    if excess(first) * excess(last) < 0:
        point = locate(first, last, excess)
    else:  # within its error of an end
        point = min(first, last, key=lambda end: abs(excess(end)))
    return point, multiplier(point)


def _kind(multiplier: complex, group: int, turns: bool) -> Kind:
    if multiplier.imag != 0:
        return "torus"
    if multiplier.real < 0:
        return "period doubling"
    if group == _TRANSVERSE:
        return "transcritical"
    return "fold of cycles" if turns else "branch point"


def _is_upright(point: Point) -> bool:
    """Whether the parameter stands still, as in a canard explosion, so that its turn is unseen."""
    return bool(abs(point.tangent[PARAMETER]) < 1e-6 * point.problem.scale[PARAMETER])


def _others_repel(orbit: PeriodicOrbit) -> bool:
    return bool(np.abs(orbit.multipliers[0]) > 1 + max(1e-3, margin(orbit.multiplier_error)))
