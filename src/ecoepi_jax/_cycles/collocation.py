"""The collocation equations of a cycle, and their solution at fixed parameters.

The unknowns are the profile's values at the nodes, then the logarithm of the period. The
linearised equations have a leak for each conserved total between those two. A forced cycle keeps
its period, where a free one keeps its phase.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from .._support.newton import Stopping, newton, solve_linear
from .conserved import Conditions
from .cycle import Cycle
from .mesh import Mesh
from .profile import Profile
from .remeshing import adapted

ROUGH_ERROR = 1e-6  # of the meshes on which a cycle is first sought
SMALLEST_AMPLITUDE = 1e-7  # in the coordinates; a smaller cycle has collapsed onto a steady state

_TOLERANCE = 1e-11  # on Newton's last step, in the coordinates
_ROUNDING = 1e-6  # of the amplitude: near a Hopf point or a fold the steps get no shorter than this
_LONGEST_STEP = 10.0  # a factor of 20,000 in a population: the guess was not near a cycle
_MESH_GROWTH = 30  # a profile that needs this many times its first intervals has turned to noise

Vector = Float[np.ndarray, " unknown"]


def unknowns(cycle: Cycle) -> Vector:
    return np.append(cycle.profile.values, np.log(cycle.period))


def with_unknowns(cycle: Cycle, u: Vector) -> Cycle:
    values = cycle.profile.values
    profile = Profile(cycle.mesh, u[: values.size].reshape(values.shape))
    period = cycle.period if cycle.clock else float(np.exp(u[values.size]))
    return cycle.replace(profile=profile, period=period)


def residual(cycle: Cycle, leak: Any = 0.0) -> Float[np.ndarray, " equation"]:
    return _weighted(cycle, cycle.profile.slopes - cycle.velocity - leak)


def projection(cycle: Cycle, shape: Float[np.ndarray, "node component"]) -> np.ndarray:
    """The row that takes a profile's values to their component along `shape`."""
    row = _weighted(cycle, shape)
    return row / np.sqrt(row @ shape.ravel())


def pinning_row(cycle: Cycle, leaks: int) -> Vector:
    """The change of the profile, the leaks and the period that must be zero."""
    if cycle.clock:
        return np.append(np.zeros(cycle.profile.values.size + leaks), 1.0)
    return np.append(projection(cycle, cycle.profile.slopes), np.zeros(leaks + 1))


def jacobian(
    tied: Conditions, conditions: np.ndarray, parameters: Sequence[str] = (), shift: float = 0.0
) -> sparse.coo_array:
    """The derivatives of the residual, then of the totals' excesses, above the rows `conditions`.

    They are by the profile, the leaks, the period and the `parameters`.
    """
    cycle, of_totals = tied.cycle, tied.rows(parameters)
    size = cycle.profile.values.size
    rows, columns, values = cycle.within.entries(shift)
    by_period = cycle.velocity - cycle.by_delays()
    parts = *tied.leaks, by_period, *map(cycle.by_parameter, parameters)
    border = [-_weighted(cycle, part) for part in parts]
    unused = conditions.shape[1] - of_totals.shape[1]
    conditions = np.vstack([np.pad(of_totals, [(0, 0), (0, unused)]), conditions])
    right, below = sparse.coo_array(np.transpose(border)), sparse.coo_array(conditions)
    rows = np.concatenate([rows, right.row, below.row + size])
    columns = np.concatenate([columns % size, right.col + size, below.col])
    values = np.concatenate([values, right.data, below.data])
    shape = size + len(conditions), conditions.shape[1]
    return sparse.coo_array((values, (rows, columns)), shape=shape)


def with_column(matrix: Any, place: int, column: np.ndarray) -> Any:
    """The sparse `matrix`, with `column` added to the one at `place`."""
    places = np.arange(len(column)), np.full(len(column), place % matrix.shape[1])
    return matrix + sparse.coo_array((column, places), shape=matrix.shape)


def solve_linearised(
    tied: Conditions, right: np.ndarray, totals: Any = 0.0, shift: float = 0.0
) -> Vector | None:
    """The change of the unknowns that changes the residual by `right` and the totals by `totals`.

    It keeps the phase, or a forced period.
    """
    cycle, leaks = tied.cycle, np.zeros(len(tied.totals))
    with np.errstate(all="ignore"):
        matrix = jacobian(tied, pinning_row(cycle, len(leaks))[None], shift=shift)
        change = solve_linear(matrix, np.r_[right, leaks + totals, 0.0])
    return None if change is None else np.append(change[: len(right)], change[-1])


def refine(cycle: Cycle, shift: float = 0.0) -> Cycle | None:
    """The solution near `cycle`, or None. With a shift, neutral directions are left as they are."""

    def step(cycle: Cycle) -> tuple[Cycle, float] | None:
        change = _step(cycle, shift)
        if change is None or (length := np.abs(change).max()) > _LONGEST_STEP:
            return None
        moved = with_unknowns(cycle, unknowns(cycle) + change)
        return None if moved.size < SMALLEST_AMPLITUDE else (moved, length)

    # A shift makes the convergence linear, so it takes more steps.
    rounding = _ROUNDING * cycle.size
    stopping = Stopping(_TOLERANCE, steps=40 if shift else 12, growth=3, rounding=rounding)
    return newton(step, cycle, stopping)


def relax(cycle: Cycle) -> Cycle | None:
    """Where the slow drift of an almost periodic run leads: a cycle, a point, or None.

    Shifting the Floquet exponents makes a Newton step an implicit Euler step of 1 / shift periods
    along the drift. Unlike Newton's method, that moves away from an unstable steady state.
    """
    shift, largest_mesh = 0.3, _MESH_GROWTH * len(cycle.mesh)
    for _ in range(120):
        step = _step(cycle, shift)
        if step is None or shift > 30 or len(cycle.mesh) > largest_mesh:
            return None
        size = cycle.mesh.largest(step[:-1]) / cycle.size
        if size > 0.4:
            shift *= 4
            continue
        cycle = with_unknowns(cycle, unknowns(cycle) + step).rescaled()
        if cycle.size < SMALLEST_AMPLITUDE:
            return cycle
        if cycle.profile.local_error() > 10 * ROUGH_ERROR * max(1, cycle.profile.amplitude):
            cycle = adapted(cycle, ROUGH_ERROR)
        elif size * shift < 1e-9 and size < 1e-4:
            return cycle
        shift *= np.clip(size / 0.2, 1 / 3, 1)
    return None


def one_copy(cycle: Cycle, copies: int) -> Cycle:
    """The mean of the `copies` equal parts of the period."""

    def mean(phases: np.ndarray) -> np.ndarray:
        parts = [(phases + origin + k) / copies - cycle.origin for k in range(copies)]
        return np.mean(list(map(cycle.profile, parts)), axis=0)

    if cycle.clock:
        clock, mesh = cycle.clock.anew(cycle.model, cycle.clock.multiple // copies, len(cycle.mesh))
        origin, period = clock.origin, clock.period
    else:
        edges = cycle.mesh.edges * copies
        clock, mesh = None, Mesh(np.append(edges[edges < 1 - 1e-3], 1.0))
        origin, period = 0.0, cycle.period / copies
    profile = Profile.fitted(mean, mesh, ROUGH_ERROR)
    return cycle.replace(profile=profile, period=period, clock=clock)


def _step(cycle: Cycle, shift: float) -> Vector | None:
    with np.errstate(all="ignore"):
        tied = Conditions(cycle)
        return solve_linearised(tied, -residual(cycle), -tied.excesses(), shift)


def _weighted(cycle: Cycle, values: Float[np.ndarray, "node component"]) -> np.ndarray:
    return (cycle.mesh.weights[:, None] * values).ravel()
