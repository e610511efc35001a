"""Solving a linearised equation from one end of its mesh to the other, at any size.

A rare population may fall by a thousand factors of e within one period and rise again. So the
solution is carried in a scale of its own, which is renewed as it goes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from .._support.errors import NumericalError
from .linearised import Linearised
from .mesh import DEGREE

# Intervals between renewals of the scale. Even stiff decay, by 1e-4 an interval, stays in range.
_LEG = 64
_MOST_FLUSHES = 200  # periods
_DENSE_UP_TO = 60  # numbers in a history; above that, Arnoldi's method is faster


class Marched(NamedTuple):
    """A solution at the nodes is `values * exp(scales)`, and it ends in `history * exp(scale)`."""

    values: Float[np.ndarray, "node component *solution"]
    scales: Float[np.ndarray, " node"]
    history: Float[np.ndarray, "reach *solution"]
    scale: float


class _Leg(NamedTuple):
    first: int  # its places among the unknowns, which begin with the history
    last: int
    oldest: int  # the earliest unknown that this leg or a later one reads
    from_earlier: Any
    solver: Any


class March:
    """A history is the last `reach` unknowns before the phase 0, node by node."""

    def __init__(self, equation: Linearised) -> None:
        self._shape = count, size = equation.now.shape[:2]
        steps, self.reach = _explicit(equation)
        self._legs: list[_Leg] = []
        oldest, length = count * size, _LEG * DEGREE * size
        for row in reversed(range(0, count * size, length)):
            rows = steps[row : row + length]
            first, last = self.reach + row, self.reach + row + rows.shape[0]
            oldest = min(oldest, rows.indices.min(initial=first))
            within = sparse.csc_array(sparse.eye_array(last - first) - rows[:, first:last])
            # Without pivoting this is forward substitution, which keeps the digits of a trough.
            solver = splu(within, permc_spec="NATURAL", diag_pivot_thresh=0.0)
            self._legs.append(_Leg(first, last, oldest, rows[:, oldest:first], solver))
        self._legs.reverse()

    def __call__(self, history: Float[np.ndarray, "reach *solution"]) -> Marched:
        count, size = self._shape
        known = np.concatenate([history, np.zeros((count * size, *history.shape[1:]))])
        values, scales, scale = [], [], 0.0
        for first, last, oldest, from_earlier, solver in self._legs:
            largest = np.abs(known[oldest:first]).max(initial=0) or 1.0
            known[oldest:first] /= largest
            scale += np.log(largest)
            known[first:last] = solved = solver.solve(from_earlier @ known[oldest:first])
            values.append(solved)
            scales.append(np.full((last - first) // size, scale))
        at_nodes = np.concatenate(values).reshape(count, size, *history.shape[1:])
        largest = np.abs(known[-self.reach :]).max() or 1.0
        later = known[-self.reach :] / largest
        return Marched(at_nodes, np.concatenate(scales), later, scale + np.log(largest))

    def dominant(self) -> tuple[float, Float[np.ndarray, " reach"]]:
        """The logarithm of the largest multiplier's modulus, and the history that it multiplies."""
        once = self(np.ones(self.reach))
        for _ in range(min(self.reach // math.prod(self._shape), _MOST_FLUSHES)):
            once = self(once.history)  # until nothing is left of that level start
        twice = self(once.history)
        if not twice.history.any():
            return -np.inf, once.history
        # A history can span many orders of magnitude, so each entry gets a unit of its own.
        units = np.maximum(np.abs(once.history), np.abs(twice.history))
        units[units == 0] = 1.0

        def advance(histories: np.ndarray) -> np.ndarray:
            later = self((histories.T * units).T)
            return (later.history.T / units).T * np.exp(later.scale - twice.scale)

        try:
            values, vectors = _eigenpairs(advance, twice.history / units)
        except (np.linalg.LinAlgError, ArpackError) as error:
            raise NumericalError(f"The rate of growth cannot be computed ({error}).") from error
        # Of multipliers with one modulus, that of a positive solution is the positive one.
        largest = np.argmax(np.abs(values) + 1e-12 * np.real(values))
        vector = vectors[:, largest]
        history = np.real(vector / vector[np.abs(vector).argmax()]) * units
        return float(np.log(np.abs(values[largest])) + twice.scale), history


def _explicit(equation: Linearised) -> tuple[Any, int]:
    """The matrix that gives each unknown from those of earlier intervals, and their reach."""
    rows, columns, values = equation.entries()
    intervals, size = len(equation.mesh), equation.now.shape[1]
    block, reach = DEGREE * size, size * int(np.ceil(-min(columns.min(), -1) / size))
    own = columns // block == rows // block
    blocks = np.zeros((intervals, block, block))
    np.add.at(blocks, (rows[own] // block, rows[own] % block, columns[own] % block), values[own])
    places = np.arange(intervals + 1)
    inverse = sparse.bsr_array((np.linalg.inv(blocks), places[:-1], places)).tocsr()
    entries = -values[~own], (rows[~own], columns[~own] + reach)
    earlier = sparse.csr_array(entries, shape=(intervals * block, reach + intervals * block))
    return inverse @ earlier, reach


def _eigenpairs(apply: Any, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(start) <= _DENSE_UP_TO:
        return np.linalg.eig(apply(np.eye(len(start))))
    operator = LinearOperator((len(start),) * 2, apply, dtype=float)  # pyright: ignore[reportCallIssue]
    options: dict[str, Any] = {"ncv": 24, "tol": 1e-13, "maxiter": 200}
    return eigs(operator, 1, v0=start, **options)  # pyright: ignore[reportReturnType]
