"""Newton's iteration: for one problem on the host, and for many at once in lanes.

The caller passes the step, which holds the equations, the linear algebra and any damping. The
loops here decide only when to stop.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .batches import namespace, repeat_while

T = TypeVar("T")

_NO_PROGRESS = 0.9  # of the step before; even at a double root each step is half the last


class Stopping(NamedTuple):
    """When the iteration has converged or failed, in terms of the lengths of its steps."""

    tolerance: float  # a shorter step is the last
    steps: int  # the most that are taken
    growth: float = math.inf  # a step this many times the one before is divergence
    rounding: float = 0.0  # steps below this that stop shrinking are rounding error: converged


def newton(step: Callable[[T], tuple[T, float] | None], start: T, stopping: Stopping) -> T | None:
    """Where repeating `step` from `start` converges, or None.

    `step(point)` gives the next point and the length of the move, or None if there is none.
    """
    point, previous = start, math.inf
    for _ in range(stopping.steps):
        with np.errstate(all="ignore"):  # a wild point may overflow, and then simply fails
            taken = step(point)
        if taken is None:
            return None
        point, length = taken
        if length < stopping.tolerance or _NO_PROGRESS * previous < length < stopping.rounding:
            return point
        if not length <= stopping.growth * previous:
            return None
        previous = length
    return None


def newton_in_lanes(
    step: Callable[[list[Any]], tuple[list[Any], Any]], start: list[Any], steps: int
) -> tuple[list[Any], Any]:
    """The points after at most `steps` steps, and which lanes are still moving; NumPy or JAX.

    A point is a list of arrays (lane,). `step(point)` gives the next, and which lanes have not
    settled. A settled lane is left alone, so its answer does not depend on its neighbours.
    """
    xp = namespace(*start)

    def iterate(_: Any, carry: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
        point, moving = carry
        moved, unsettled = step(point)
        kept = [xp.where(moving, new, old) for new, old in zip(moved, point, strict=True)]
        return kept, moving & unsettled

    everywhere = xp.ones(start[0].shape, dtype=bool)
    return repeat_while(iterate, (start, everywhere), steps, lambda carry: carry[1].any())


def solve_linear(matrix: Any, right: np.ndarray) -> np.ndarray | None:
    """The x with `matrix` x = `right`, dense or scipy.sparse; None if singular or not finite."""
    try:
        if isinstance(matrix, np.ndarray):
            solution = np.linalg.solve(matrix, right)
        elif np.isfinite(matrix.data).all():
            from scipy.sparse.linalg import splu

            solution = splu(matrix.tocsc()).solve(right)
        else:
            return None
    except (np.linalg.LinAlgError, RuntimeError):  # how LAPACK and SuperLU say "singular"
        return None
    return solution if np.isfinite(solution).all() else None
