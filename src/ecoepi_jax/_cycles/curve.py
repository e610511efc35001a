"""The curve of cycles in one parameter, as a problem for the continuation core.

After the profile, the totals' leaks and the period come the parameter and the cycle's asymmetry:
the size of u(s) - u(s + 1/2). That vanishes where the cycle shrinks to a Hopf point and where a
doubled cycle meets its parent, so a limit on it keeps the curve from retracing itself.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._bifurcation import continuation
from .._bifurcation.continuation import Curve, Limit, Point, Problem, Steps, Vector
from . import collocation
from .conserved import Conditions, binding_totals
from .coordinates import can_go_deep
from .cycle import UNDERFLOWING, Cycle
from .mesh import Mesh, Profile
from .verify import MOST_UNKNOWNS

PERIOD, PARAMETER, ASYMMETRY = -3, -2, -1

RANGE_ENDS = "the range ends"
SYMMETRIC = "the cycle loses its asymmetry"
TOO_RARE = "a population dips below 1e-150, where a product of two underflows"
TOO_LARGE = f"the mesh needs more than {MOST_UNKNOWNS:,} unknowns"
UNFINISHED = TOO_RARE, TOO_LARGE

_SMALLEST_ASYMMETRY = 2e-3
_STAGNANT = 1e-6  # a step's share of the range, below which the parameter has stopped moving


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """What stays the same along one curve."""

    parameter: str
    low: float
    high: float
    error: float  # that an interval of the mesh may commit
    origin: Cycle

    @functools.cached_property
    def smallest_asymmetry(self) -> float:
        return min(_SMALLEST_ASYMMETRY, _size(self.origin, _odd_part(self.origin.profile)) / 2)


class CycleProblem(Problem):
    """The equations on the mesh of `reference`, which also fixes the phase."""

    tolerance = 1e-7  # what is left after such a correction is of the order of its square

    def __init__(self, setting: Setting, reference: Cycle) -> None:
        self.setting, self.reference = setting, reference
        profile, weights = reference.profile, reference.mesh.weights
        shapes = profile.slopes, _odd_part(profile)
        self._no_leaks = np.zeros(len(binding_totals(reference)))
        projections = [collocation.projection(reference, shape) for shape in shapes]
        self._rows = np.pad(projections, [(0, 0), (0, len(self._no_leaks) + 3)])
        self._rows[1, ASYMMETRY] = -1
        # A state that has gone far may take long steps.
        origin = setting.origin
        moved = np.abs(weights @ profile.values - origin.mesh.weights @ origin.profile.values)
        units = np.maximum(1, np.maximum(moved, np.sqrt(weights @ profile.oscillation**2)))
        others = [*self._no_leaks + 1, 1.0, (setting.high - setting.low) / 4, 10 * units.max()]
        self.scale = np.append(units / np.sqrt(weights[:, None]), others)
        self.limits = [
            Limit(PARAMETER, setting.low, setting.high, RANGE_ENDS),
            Limit(ASYMMETRY, setting.smallest_asymmetry, np.inf, SYMMETRIC),
        ]

    def unknowns(self, cycle: Cycle) -> Vector:
        value = cycle.model.parameters[self.setting.parameter]
        u = np.r_[cycle.profile.values.ravel(), self._no_leaks, np.log(cycle.period), value, 0.0]
        u[ASYMMETRY] = self._rows[1] @ u
        return u

    def direction(self, change: Float[np.ndarray, "node component"], *others: float) -> Vector:
        """A tangent, from the changes of the profile, the period's logarithm and the parameter."""
        tangent = np.append(change, [*self._no_leaks, *others, 0.0])
        tangent[ASYMMETRY] = self._rows[1] @ tangent
        return tangent

    def cycle_at(self, u: Vector) -> Cycle:
        model = self.reference.model.replace(**{self.setting.parameter: u[PARAMETER]})
        own = np.append(u[: self.reference.profile.values.size], u[PERIOD])
        return collocation.with_unknowns(self.reference, own).replace(model=model)

    def equations(self, u: Vector) -> tuple[np.ndarray, Any]:
        cycle = self.cycle_at(u)
        tied, size = Conditions(cycle), cycle.profile.values.size
        phase = self._rows[0, :size] @ (u[:size] - self.reference.profile.values.ravel())
        leak = sum(rate * shape for rate, shape in zip(u[size:PERIOD], tied.leaks, strict=True))
        residual = np.r_[
            collocation.residual(cycle, leak), tied.excesses(), phase, self._rows[1] @ u
        ]
        return residual, collocation.jacobian(tied, self._rows, [self.setting.parameter])

    def adapted(self, point: Point) -> Point:
        cycle = self.cycle_at(point.u)
        suits = 0.02 < cycle.profile.local_error() / self.setting.error < 2
        mesh = cycle.mesh if suits else cycle.profile.adapted_mesh(self.setting.error)
        return moved_to(point, CycleProblem(self.setting, cycle.on(mesh)))

    def stop(self, before: Point, after: Point) -> str | None:
        cycle, origin = self.cycle_at(after.u), self.setting.origin
        logarithmic = cycle.coordinates.logarithmic
        if cycle.profile.values.size > MOST_UNKNOWNS / 4:
            return TOO_LARGE
        lowest = cycle.profile.values[:, logarithmic].min(initial=0)
        if lowest < np.log(UNDERFLOWING) and not can_go_deep(cycle.model):
            return TOO_RARE
        step = after.u - before.u
        if abs(step[PARAMETER]) > _STAGNANT * (self.setting.high - self.setting.low):
            return None
        peaks = [c.profile.values.max(axis=0) for c in (cycle, self.cycle_at(before.u), origin)]
        dying = logarithmic & (peaks[0] < peaks[1] - 0.1) & (peaks[0] < peaks[2] - np.log(1e3))
        if dying.any():
            names = np.array(cycle.model.states)[cycle.coordinates.present][dying]
            return f"{'+'.join(names)} dies out, and the cycle meets one of a smaller community"
        speed = np.linalg.norm(cycle.velocity, axis=1)
        lingers = cycle.period > 10 * origin.period or speed.min() < 1e-5 * speed.max()
        if step[PERIOD] > 0.01 and lingers:
            return "the period grows without bound, as it does towards a homoclinic orbit"
        return None

    def offset(self, point: Point, origin: Point) -> np.ndarray:
        # Shrunk, because two meshes agree only to the error that they commit.
        return 0.01 * (self._summary(point) - self._summary(origin))

    def _summary(self, point: Point) -> np.ndarray:
        """Numbers that depend on neither the mesh nor the phase."""
        cycle = point.problem.cycle_at(point.u)
        weights, profile = cycle.mesh.weights, cycle.profile
        place = point.u[PERIOD:ASYMMETRY] / self.scale[PERIOD:ASYMMETRY]
        return np.r_[place, weights @ profile.values, np.sqrt(weights @ profile.oscillation**2)]


def follow_cycles(start: Point, count: int, advance: Callable[[float], None]) -> Curve:
    steps = Steps(first=0.02, smallest=1e-6, largest=0.25, count=count, turn=0.4)
    return continuation.follow(start, steps, lambda _: advance(1))


def moved_to(point: Point, problem: CycleProblem) -> Point:
    """`point` and its tangent, interpolated to another problem's mesh but not corrected."""
    cycle, mesh = point.problem.cycle_at(point.u), problem.reference.mesh
    values = cycle.profile.values
    change = Profile(cycle.mesh, point.tangent[: values.size].reshape(values.shape))
    tangent = problem.direction(change(mesh.nodes), *point.tangent[PERIOD:ASYMMETRY])
    return Point(problem.unknowns(cycle.on(mesh)), tangent, problem)


def problem_on(point: Point, mesh: Mesh) -> CycleProblem:
    return CycleProblem(point.problem.setting, point.problem.cycle_at(point.u).on(mesh))


def corrected(point: Point) -> Point | None:
    """The solution nearest `point`; at an end of the range, the one exactly there."""
    setting, direction = point.problem.setting, point.tangent
    if point.u[PARAMETER] in (setting.low, setting.high):
        direction = np.zeros_like(direction)
        direction[PARAMETER] = point.tangent[PARAMETER]
    return continuation.correct(point.problem, point.u, direction)


def _odd_part(profile: Profile) -> Float[np.ndarray, "node component"]:
    return (profile.values - profile(profile.mesh.nodes + 0.5)) / 2


def _size(cycle: Cycle, shape: Float[np.ndarray, "node component"]) -> float:
    return float(np.sqrt(np.sum(cycle.mesh.weights @ shape**2)))
