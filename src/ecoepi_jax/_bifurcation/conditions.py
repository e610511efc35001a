"""The equations of the curves on which a root stays on the imaginary axis.

The condition is the characteristic determinant of the block that holds the root: the community's
own, or that of the invaders. It needs no eigenvector, and is regular at the special points.
"""

import functools
import math

import numpy as np

from .._support.errors import NumericalError
from . import normal_form
from .branch_points import Crossing
from .chart import Chart, Steady
from .continuation import Limit, Point, Vector
from .normal_form import block
from .taylor import Mask, Taylor

ZERO_FREQUENCY = "the frequency falls to zero"
PARTING = "the branches cross only at isolated values of the second parameter"

# Shares of a Hopf curve's first frequency, which stand for less on the way to zero. Im det / omega
# keeps its digits however small omega is, but its derivative is a difference that loses omega².
_LEAST_OMEGA, _LEAST_FOR_SLOPE = 1e-10, 1e-4


class ZeroRoot(Steady):
    """Folds, or the threshold at which the absent populations in `own` can invade."""

    def __init__(self, chart: Chart, u: Vector, own: Mask) -> None:
        self.own = own
        super().__init__(chart, u)

    def equations(self, u: Vector) -> tuple[np.ndarray, np.ndarray]:
        expansion = self.chart.expand(u)
        rates, jacobian = self.chart.steady(u, expansion)
        value, gradient = _determinant(self.chart, u, expansion, self.own, 0.0)
        return np.append(rates, value), np.vstack([jacobian, gradient])

    def tests(self, point: Point) -> dict[str, float]:
        return _second_zero_root(self.chart, point.u, self.own)

    def critical_root(self, point: Point) -> complex:
        return 0j


class CrossingCurve(Crossing):
    """Points where two branches of one community cross, as a symmetry can make them."""

    @property
    def own(self) -> Mask:
        """The states of the block that holds the zero root."""
        return self.chart.present

    def tests(self, point: Point) -> dict[str, float]:
        return _second_zero_root(self.chart, point.u, self.own)

    def critical_root(self, point: Point) -> complex:
        return 0j

    def stop(self, before: Point, after: Point) -> str | None:
        if not self.is_crossing(after.u):
            raise NumericalError(PARTING)
        return super().stop(before, after)


class ImaginaryPair(Steady):
    """Hopf points. The unknown before the parameters is omega².

    In omega², Re det and Im det / omega stay regular down to a Bogdanov-Takens point at zero.
    """

    def __init__(self, chart: Chart, u: Vector, own: Mask) -> None:
        self.own, self._first_omega = own, math.sqrt(u[-3])
        self._coefficients: dict[bytes, tuple[float, str, Mask]] = {}  # shared by the whole curve
        super().__init__(chart, u)
        self.limits = [*self.limits, Limit(-3, 0.0, np.inf, ZERO_FREQUENCY)]

    def equations(self, u: Vector) -> tuple[np.ndarray, np.ndarray]:
        expansion, size = self.chart.expand(u), self.chart.size
        rates, jacobian = self.chart.steady(u, expansion)
        omega = max(self.omega(u), _LEAST_OMEGA * self._first_omega)
        value, gradient = _determinant(self.chart, u, expansion, self.own, 1j * omega)
        by_square = self._slope_in_square(
            expansion, max(omega, _LEAST_FOR_SLOPE * self._first_omega)
        )
        conditions = np.array([value.real, value.imag / omega]) + min(u[-3], 0.0) * by_square
        table = np.vstack([jacobian, np.real(gradient), np.imag(gradient) / omega])
        column = np.append(np.zeros(size), by_square)
        return np.append(rates, conditions), np.insert(table, size, column, axis=1)

    def tests(self, point: Point) -> dict[str, float]:
        if not self.omega(point.u):
            return {"zero-hopf": math.nan, "bautin": math.nan}
        expansion = self.chart.expand(point.u)
        l1, criticality, moved = self.first_lyapunov(point.u)
        everything = self.chart.present | expansion.smooth
        whole, part = (np.linalg.det(block(expansion.jacobian, m)) for m in (everything, moved))
        # The determinant cancels the pole that l1 has at a zero-Hopf point.
        return {"zero-hopf": whole, "bautin": 0.0 if criticality == "degenerate" else l1 * part}

    def first_lyapunov(self, u: Vector) -> tuple[float, str, Mask]:
        """l1, the criticality, and the states that the cycle moves."""
        if (key := u.tobytes()) not in self._coefficients:
            chart, omega, expansion = self.chart, self.omega(u), self.chart.expand(u)
            transverse = bool(np.any(self.own & ~chart.present))
            pair = normal_form.mode(chart, expansion.free, 1j * omega, transverse)
            l1, criticality = normal_form.first_lyapunov(chart, expansion, omega, pair)
            self._coefficients[key] = l1, criticality, pair.moved
        return self._coefficients[key]

    def omega(self, u: Vector) -> float:
        """The frequency at `u`."""
        return math.sqrt(max(u[-3], 0.0))

    def critical_root(self, point: Point) -> complex:
        return 1j * self.omega(point.u)

    def _slope_in_square(self, expansion: Taylor, omega: float) -> np.ndarray:
        matrix = block(expansion.matrix(1j * omega), self.own)
        slope = np.sum(cofactors(matrix) * block(expansion.matrix_slope(1j * omega), self.own))
        odd = (slope.real - np.linalg.det(matrix).imag / omega) / omega
        return np.array([-slope.imag, odd]) / (2 * omega)

    def _units(self, u: Vector) -> Vector:
        square = max(u[-3], 0.01 * self._first_omega**2)
        return np.concatenate([self.chart.state_units(u), [2 * square], self.chart.value_units(u)])


def cofactors(matrix: np.ndarray) -> np.ndarray:
    """The derivative of the determinant in each entry. It needs no inverse, as there is none."""
    others, signs = _minors(len(matrix))
    return np.linalg.det(matrix[others[:, None, :, None], others[None, :, None, :]]) * signs


@functools.cache
def _minors(size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the other rows; and the sign of each entry's cofactor."""
    others = np.array([np.delete(np.arange(size), index) for index in range(size)])
    return others, (-1.0) ** np.add.outer(np.arange(size), np.arange(size))


def _determinant(
    chart: Chart, u: Vector, expansion: Taylor, own: Mask, root: complex
) -> tuple[complex, np.ndarray]:
    """The block's determinant at `root`, and its gradient in coordinates and parameters."""
    matrix = block(expansion.matrix(root), own)
    moves = np.eye(chart.size + len(chart.ranges))
    states, values = moves[:, : chart.size] @ chart.stretch(u).T, moves[:, chart.size :]
    changes = expansion.matrix_changes(root, states, values)[:, own][:, :, own]
    return np.linalg.det(matrix), (cofactors(matrix) * changes).sum(axis=(1, 2))


def _second_zero_root(chart: Chart, u: Vector, own: Mask) -> dict[str, float]:
    """Tests for a second root at zero: in the same block, and among the other states."""
    expansion = chart.expand(u)
    matrix, slope = expansion.matrix(0.0), expansion.matrix_slope(0.0)
    rest = (chart.present | expansion.smooth) & ~own
    return {
        "bogdanov-takens": np.sum(cofactors(block(matrix, own)) * block(slope, own)),
        "double-zero": np.linalg.det(block(matrix, rest)),
    }
