"""The curve of cycles in one parameter, as a problem for the continuation core.

After the profile, the totals' leaks and the period come the parameter and the cycle's asymmetry:
the size of u(s) - u(s + 1/2). That vanishes where the cycle shrinks to a Hopf point and where a
doubled cycle meets its parent, so a limit on it keeps the curve from retracing itself.

A forced cycle's period follows from the parameter, and so its unknown stays at zero. Its mesh moves
with the breaks of the forcing.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._bifurcation import continuation
from .._bifurcation.continuation import Curve, Limit, Point, Problem, Steps, Vector
from .._model.structure import structure
from . import collocation
from .conserved import Conditions, binding_totals
from .cycle import UNDERFLOWING, Cycle
from .profile import Profile
from .remeshing import adapted, on_clock, well_summed
from .verify import MOST_UNKNOWNS

PERIOD, PARAMETER, ASYMMETRY = -3, -2, -1

RANGE_ENDS = "the range ends"
SYMMETRIC = "the cycle loses its asymmetry"
TOO_RARE = "a population dips below 1e-150, where a product of two underflows"
TOO_LARGE = f"the mesh needs more than {MOST_UNKNOWNS:,} unknowns"
UNFINISHED = TOO_RARE, TOO_LARGE

_SMALLEST_ASYMMETRY = 2e-3
_DIFFERENCE = 1e-7  # of the parameter: about the root of the residual's rounding error
_AWAY = 0.01  # in the coordinates, from the start of the curve
_CORNER = 0.05  # a step this short may have any shape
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

    def __init__(self, setting: Setting, reference: Cycle, has_left: bool = False) -> None:
        self.setting, self.reference = setting, reference
        self.has_left = has_left  # the start of the curve, which it might then come back to
        profile, weights = reference.profile, reference.mesh.weights
        self._no_leaks = np.zeros(len(binding_totals(reference)))
        self._rows = np.zeros((2, profile.values.size + len(self._no_leaks) + 3))
        self._rows[0, :PARAMETER] = collocation.pinning_row(reference, len(self._no_leaks))
        self.limits = [Limit(PARAMETER, setting.low, setting.high, RANGE_ENDS)]
        if not (reference.clock and reference.clock.multiple % 2):
            self._rows[1, : profile.values.size] = collocation.projection(
                reference, _odd_part(profile)
            )
            self.limits.append(Limit(ASYMMETRY, setting.smallest_asymmetry, np.inf, SYMMETRIC))
        self._rows[1, ASYMMETRY] = -1
        units = step_units(profile, setting.origin.profile)
        others = [
            *self._no_leaks + 1,
            1.0,
            (setting.high - setting.low) / 4,
            10 * units.max(initial=1),
        ]
        self.scale = np.append(units / np.sqrt(weights[:, None]), others)

    def unknowns(self, cycle: Cycle) -> Vector:
        value = cycle.model.parameters[self.setting.parameter]
        period = 0.0 if cycle.clock else np.log(cycle.period)
        u = np.r_[cycle.profile.values.ravel(), self._no_leaks, period, value, 0.0]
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
        return collocation.with_unknowns(self.reference, own).with_model(model)

    def equations(self, u: Vector) -> tuple[np.ndarray, Any]:
        residual, tied = self._residual(u)
        setting = self.setting
        if self.reference.clock is None and not structure(self.reference.model).is_live:
            return residual, collocation.jacobian(tied, self._rows, [setting.parameter])
        matrix = collocation.jacobian(tied, self._rows)
        slopes = self._parameter_slopes(u, residual, tied.cycle)
        return residual, collocation.with_column(matrix, PARAMETER, slopes)

    def _parameter_slopes(self, u: Vector, residual: np.ndarray, cycle: Cycle) -> np.ndarray:
        """The parameter may move the period, the breaks with every node, and a quadrature.

        A difference takes all that in. Its error slows Newton's method, and leaves the answer.
        """
        step, span = np.zeros_like(u), self.setting.high - self.setting.low
        inwards = 1 if u[PARAMETER] < self.setting.low + span / 2 else -1
        step[PARAMETER] = inwards * _DIFFERENCE * max(abs(u[PARAMETER]), span / 100)
        beside, tied = self._residual(u + step)
        here, there = cycle.clock, tied.cycle.clock
        if here and there and (there.events != here.events).any():  # a pulse has changed its place
            residual, beside = beside, self._residual(u + 2 * step)[0]
        return (beside - residual) / step[PARAMETER]

    def _residual(self, u: Vector) -> tuple[np.ndarray, Conditions]:
        cycle = self.cycle_at(u)
        tied, size = Conditions(cycle), cycle.profile.values.size
        moved = u - np.pad(self.reference.profile.values.ravel(), (0, len(u) - size))
        leak = sum(rate * shape for rate, shape in zip(u[size:PERIOD], tied.leaks, strict=True))
        own = collocation.residual(cycle, leak)
        return np.r_[own, tied.excesses(), self._rows[0] @ moved, self._rows[1] @ u], tied

    def adapted(self, point: Point) -> Point:
        cycle = self.cycle_at(point.u)
        suits = not cycle.clock and 0.02 < cycle.profile.local_error() / self.setting.error < 2
        remesh = well_summed if suits else adapted
        reference = remesh(cycle, self.setting.error).replace()
        away = np.abs(self._summary(cycle) - self._summary(self.setting.origin)).max() > _AWAY
        return moved_to(point, CycleProblem(self.setting, reference, self.has_left or bool(away)))

    def stop(self, before: Point, after: Point) -> str | None:
        cycle, origin = self.cycle_at(after.u), self.setting.origin
        logarithmic = cycle.coordinates.logarithmic
        if cycle.bulk > MOST_UNKNOWNS / 4:
            return TOO_LARGE
        lowest = cycle.profile.values[:, logarithmic].min(initial=0)
        if lowest < np.log(UNDERFLOWING) and not cycle.can_go_deep:
            return TOO_RARE
        step = after.u - before.u
        if abs(step[PARAMETER]) > _STAGNANT * (self.setting.high - self.setting.low):
            return None
        peaks = [c.profile.values.max(axis=0) for c in (cycle, self.cycle_at(before.u), origin)]
        dying = logarithmic & (peaks[0] < peaks[1] - 0.1) & (peaks[0] < peaks[2] - np.log(1e3))
        if dying.any():
            names = np.array(cycle.model.states)[cycle.coordinates.present][dying]
            return f"{'+'.join(names)} dies out, and the cycle meets one of a smaller community"
        if cycle.clock:
            return None
        speed = np.linalg.norm(cycle.velocity, axis=1)
        lingers = cycle.period > 10 * origin.period or speed.min() < 1e-5 * speed.max()
        if step[PERIOD] > 0.01 and lingers:
            return "the period grows without bound, as it does towards a homoclinic orbit"
        return None

    def offset(self, point: Point, origin: Point) -> np.ndarray:
        if not self.has_left:
            return np.ones(1)
        here, there = (self._summary(p.problem.cycle_at(p.u)) for p in (point, origin))
        # Shrunk, because two meshes agree only to the error that they commit.
        return 0.01 * (here - there)

    def _summary(self, cycle: Cycle) -> np.ndarray:
        """Numbers that depend on neither the mesh nor the phase."""
        weights, profile = cycle.mesh.weights, cycle.profile
        value = cycle.model.parameters[self.setting.parameter] / self.scale[PARAMETER]
        spread = np.sqrt(weights @ profile.oscillation**2)
        return np.r_[np.log(cycle.period), value, weights @ profile.values, spread]


def follow_cycles(start: Point, count: int, advance: Callable[[float], None]) -> Curve:
    # Where two breaks of a forcing pass each other, the curve has a corner.
    corner = _CORNER if len(start.problem.reference.mesh.breaks) else 0.0
    steps = Steps(first=0.02, smallest=1e-6, largest=0.25, count=count, turn=0.4, corner=corner)
    return continuation.follow(start, steps, lambda _: advance(1))


def moved_to(point: Point, problem: CycleProblem) -> Point:
    """`point` and its tangent, interpolated to another problem's mesh but not corrected."""
    cycle = point.problem.cycle_at(point.u)
    target, values = problem.reference.with_model(cycle.model), cycle.profile.values

    def moved(own: Cycle) -> Cycle:
        return on_clock(own, target.clock, target.mesh) if target.clock else own.on(target.mesh)

    change = Profile(cycle.mesh, point.tangent[: values.size].reshape(values.shape))
    change = moved(cycle.replace(profile=change)).profile.values
    tangent = problem.direction(change, *point.tangent[PERIOD:ASYMMETRY])
    return Point(problem.unknowns(moved(cycle)), tangent, problem)


def step_units(profile: Profile, origin: Profile) -> Float[np.ndarray, " component"]:
    """A state that has gone far, or that swings widely, may take long steps."""
    weights = profile.mesh.weights
    moved = np.abs(weights @ profile.values - origin.mesh.weights @ origin.values)
    return np.maximum(1, np.maximum(moved, np.sqrt(weights @ profile.oscillation**2)))


def on_halved_mesh(point: Point) -> CycleProblem:
    cycle = point.problem.cycle_at(point.u)
    return CycleProblem(point.problem.setting, cycle.halved())


def corrected(point: Point) -> Point | None:
    """The solution nearest `point`; at an end of the range, the one exactly there."""
    setting, direction = point.problem.setting, point.tangent
    if point.u[PARAMETER] in (setting.low, setting.high):
        direction = np.zeros_like(direction)
        direction[PARAMETER] = point.tangent[PARAMETER]
    return continuation.correct(point.problem, point.u, direction)


def _odd_part(profile: Profile) -> Float[np.ndarray, "node component"]:
    return (profile.values - profile(profile.mesh.inner_nodes + 0.5)) / 2


def _size(cycle: Cycle, shape: Float[np.ndarray, "node component"]) -> float:
    return float(np.sqrt(np.sum(cycle.mesh.weights @ shape**2)))
