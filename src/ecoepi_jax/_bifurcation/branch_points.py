"""Points where two branches of equilibria cross: locating them, and starting on the other one."""

import dataclasses

import numpy as np

from .._model.system import populations
from .._support.newton import Stopping, newton
from . import continuation as core
from .chart import Chart, Steady
from .continuation import Point, Vector
from .normal_form import mode

_DIFFERENCE = 1e-5  # in the chart's units: about the best step for a central difference
_NO_GAP = 1e-10  # branches that pass closer than Newton's tolerance cannot be told from crossing


class Crossing(Steady):
    """Moore's system F + mu w = 0, F' w = 0, |w| = 1, which is regular where branches cross.

    The unknowns are the coordinates, w, mu and the parameters; F' is in the coordinates and one
    parameter. Branches do cross only if mu = 0.
    """

    def __init__(self, chart: Chart, u: Vector, along: int = 0) -> None:
        """The problem near the coordinates and parameters `u`, with F' in parameter `along`."""
        size = chart.size
        units = np.concatenate([np.ones(size), chart.value_units(u)])
        self._columns = np.diag(units)[:, [*range(size), size + along]]
        jacobian = _jacobian(chart, u) @ self._columns
        # The critical row vanishes at the point itself, so rows are measured by their bending too.
        bending = np.abs(self._columns.T @ _bending(chart, u) @ self._columns)
        sizes = np.maximum(np.abs(jacobian).max(axis=1), bending.max(axis=(1, 2)))
        self.rows = np.where(sizes > 0, sizes, 1.0)
        self.left = np.linalg.svd(np.nan_to_num(jacobian / self.rows[:, None]))[0][:, -1]
        self.guess = np.concatenate([u[:size], self.left, [0.0], chart.values(u)])
        super().__init__(chart, self.guess)

    def equations(self, u: Vector) -> tuple[np.ndarray, np.ndarray]:
        size, plain = self.chart.size, self.chart.plain(u)
        left, gap = u[size : 2 * size], u[2 * size]
        rates, jacobian = self.chart.steady(plain, self.chart.expand(plain))
        rates, jacobian = rates / self.rows, jacobian / self.rows[:, None]
        adjoint = (jacobian @ self._columns).T
        bending = self._columns.T @ np.tensordot(left / self.rows, _bending(self.chart, plain), 1)
        outer = np.vstack([jacobian, bending, np.zeros(len(plain))])
        inner = np.block(
            [
                [gap * np.eye(size), left[:, None]],
                [adjoint, np.zeros((size + 1, 1))],
                [2 * left, 0.0],
            ]
        )
        residual = np.concatenate([rates + gap * left, adjoint @ left, [left @ left - 1]])
        return residual, np.hstack([outer[:, :size], inner, outer[:, size:]])

    def is_crossing(self, u: Vector) -> bool:
        """Whether the branches meet, rather than pass each other."""
        return bool(abs(u[2 * self.chart.size]) < _NO_GAP)

    def offset(self, point: Point, origin: Point) -> np.ndarray:
        return self.chart.plain(point.u - origin.u) / self.chart.plain(self.scale)

    def _units(self, u: Vector) -> Vector:
        chart = self.chart
        return np.concatenate([chart.state_units(u), np.ones(chart.size + 1), chart.value_units(u)])


def locate_crossing(before: Point, after: Point, fraction: float) -> Vector | None:
    """Where another branch crosses this one between two neighbours, from a guessed `fraction`."""
    problem = Crossing(after.problem.chart, core.interpolate(before, after, fraction))

    def step(u: Vector) -> tuple[Vector, float] | None:
        residual, jacobian = problem.equations(u)
        if not np.isfinite(jacobian).all():
            return None
        correction = np.linalg.lstsq(jacobian * problem.scale, residual)[0]
        return u - correction * problem.scale, float(np.linalg.norm(correction))

    u = newton(step, problem.guess, Stopping(problem.tolerance, steps=12))
    if u is None or not problem.is_crossing(u):
        return None
    found = problem.chart.plain(u)
    away = sum(np.linalg.norm((found - end.u) / after.problem.scale) for end in (before, after))
    length = np.linalg.norm(after.problem.offset(after, before))
    return found if away < core.DETOUR * length + core.SAME_POINT else None


def crossing_starts(chart: Chart, u: Vector, tangent: Vector) -> list[Point]:
    """Points on both halves of the branch that crosses, at `u`, the one along `tangent`."""
    problem = Steady(chart, u)
    scale = problem.scale
    moore = Crossing(chart, u)
    left = moore.left / moore.rows
    kernel = np.linalg.svd(_jacobian(chart, u) * scale / moore.rows[:, None])[2][-2:]
    form = kernel @ (np.tensordot(left, _bending(chart, u), 1) * scale * scale[:, None]) @ kernel.T
    (negative, positive), axes = np.linalg.eigh(form + form.T)
    if not negative < 0 < positive:
        return []
    # The two branches leave along the directions in which the quadratic form vanishes.
    both = np.sqrt([positive, -negative]) * [[1, 1], [1, -1]] @ axes.T @ kernel
    other = min(both, key=lambda direction: abs(direction @ (tangent / scale)))
    other = other / np.linalg.norm(other) * scale
    starts = [_step_aside(problem, u, side * other) for side in (1, -1)]
    return [start for start in starts if start is not None]


def _step_aside(problem: Steady, u: Vector, direction: Vector) -> Point | None:
    """A solution along `direction` from `u`, near enough for the branch to be straight."""
    for distance in (1e-2, 1e-3, 1e-4, 1e-5):
        guess = u + distance * direction
        start = core.correct(problem, guess, direction)
        if start and np.linalg.norm((start.u - guess) / problem.scale) < distance / 4:
            return start
    return None


def invasion_start(chart: Chart, u: Vector) -> Point | None:
    """A point just inside the larger community whose branch leaves this one at `u`."""
    expansion = chart.expand(u)
    null = mode(chart, expansion, 0.0, transverse=True)
    relative = null.right / chart.typical
    direction = null.right / np.abs(relative).max() * np.sign(relative[null.invaders].sum())
    if not np.all(direction[null.invaders] > 0):
        return None
    larger = dataclasses.replace(chart, present=chart.present | null.invaders)
    held = np.append(null.invaders[larger.present], False).astype(float)
    for amount in (1e-3, 1e-5, 1e-8):
        state = expansion.state + amount * direction
        if np.any(state[populations(chart.family.model) & larger.present] <= 0):
            continue
        guess = np.append(larger.coordinates(state), u[-1])
        start = core.correct(Steady(larger, guess), guess, held)
        near = start is not None and abs(start.u[-1] - u[-1]) < 0.05 * chart.value_units(u)[0]
        if start is not None and near and chart.ranges[0, 0] <= start.u[-1] <= chart.ranges[0, 1]:
            return start
    return None


def _jacobian(chart: Chart, u: Vector) -> np.ndarray:
    return chart.steady(u, chart.expand(u))[1]


def _bending(chart: Chart, u: Vector) -> np.ndarray:
    """The Jacobian's derivative, by differences: it steers Newton's method but not its limit."""
    steps = _DIFFERENCE * np.concatenate([np.ones(chart.size), chart.value_units(u)])
    slopes = [
        (_jacobian(chart, u + shift) - _jacobian(chart, u - shift)) / (2 * step)
        for step, shift in zip(steps, np.diag(steps), strict=True)
    ]
    return np.stack(slopes, axis=-1)
