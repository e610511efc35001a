"""What kind of point a root on the imaginary axis makes, from the field's Taylor coefficients."""

import dataclasses
from typing import Any

import numpy as np

from .._equilibria import linearise
from .._model.reduced import whole
from .._roots.linear import characteristic_matrix, on_host
from .._support.batches import concretely
from .chart import Chart
from .results import HopfPoint, SpecialPoint
from .taylor import Mask, Taylor

_CANCELLED = 1e-9  # a sum this much smaller than its terms is zero: a branch point is no more exact
_L1_CANCELLED = 1e-12  # the same at a Hopf point, which is regular and so located to rounding
_RESOLUTION = 1e-12  # in a parameter's unit: the least change that a branch can show
_NOT_MOVED = 1e-13  # an entry of a null vector this small beside the largest is rounding error


@dataclasses.dataclass(frozen=True)
class Mode:
    """A simple root's null vectors, with |right| = 1 and left · Δ'(root) right = 1.

    `invaders` are the absent populations that it moves. `moved` adds the present ones.
    """

    right: np.ndarray
    left: np.ndarray
    invaders: Mask
    moved: Mask


def block(matrix: np.ndarray, mask: Mask) -> np.ndarray:
    """The rows and columns of `matrix` in `mask`."""
    return matrix[mask][:, mask]


def is_transverse(chart: Chart, expansion: Taylor, root: complex) -> bool:
    """Whether `root` belongs to the absent populations rather than to the community."""
    if chart.present.all() or not expansion.smooth:
        return False
    matrix = expansion.matrix(root)
    inside, outside = (
        np.abs(np.linalg.eigvals(block(matrix, mask))).min(initial=np.inf)
        for mask in (chart.present, ~chart.present)
    )
    return bool(outside < inside)


def mode(chart: Chart, expansion: Taylor, root: complex, transverse: bool) -> Mode:
    """The null vectors at `root`. The matrix is block triangular, so their zeros are exact."""
    present, matrix = chart.present, expansion.matrix(root)
    own = ~present if transverse else present
    right, left = np.zeros((2, len(present)), dtype=matrix.dtype)
    right[own] = _null_vector(block(matrix, own), chart.typical[own])
    left[own] = _null_vector(block(matrix, own).T, 1 / chart.typical[own])
    if transverse:
        right[present] = -_solve(block(matrix, present), matrix[present] @ right)
    right /= np.linalg.norm(right)
    with np.errstate(all="ignore"):  # a multiple root has no such scaling
        left /= left @ expansion.matrix_slope(root) @ right
    invaders = ~present & (right != 0)
    return Mode(right, left, invaders, present | _reached(expansion, invaders))


def first_lyapunov(chart: Chart, expansion: Taylor, omega: float, pair: Mode) -> tuple[float, str]:
    """l1, and the criticality that it implies, for a `pair` of the model's own rates."""
    if not is_resolved(expansion, 2 * omega):
        return np.nan, "degenerate"
    shape = chart.family.shape
    resonance = _along_the_past if shape.state_in_delays or shape.has_gamma else _in_the_readings
    total, size = resonance(chart, expansion, omega, pair)
    l1 = float(total.real / (2 * omega))
    if not abs(total.real) > _L1_CANCELLED * size:
        return l1, "degenerate"
    return l1, "supercritical" if l1 < 0 else "subcritical"


def is_resolved(expansion: Taylor, omega: float) -> bool:
    """Whether the nodes of every integral can follow the frequency `omega`."""
    return expansion.spreads is None or omega * expansion.spreads[2].max() <= 1


def _response(equations: Taylor, root: complex, forcing: np.ndarray, moved: Mask) -> np.ndarray:
    shape = np.zeros(len(moved), dtype=complex)
    shape[moved] = _solve(block(equations.matrix(root), moved), forcing[moved])
    return shape


def _in_the_readings(
    chart: Chart, expansion: Taylor, omega: float, pair: Mode
) -> tuple[complex, float]:
    """Twice the normal form's cubic coefficient, and the size of its terms."""
    free, moved = expansion.free, pair.moved
    hessian, cubic = free.hessian, chart.family.cubic(expansion, ~chart.present)[: len(moved)]
    wave = expansion.readings(1j * omega) @ pair.right

    def response(equations: Taylor, root: complex, other: np.ndarray) -> np.ndarray:
        forcing = equations.hessian @ wave @ other
        return equations.readings(root) @ _response(equations, root, forcing, moved)

    # The rates alone leave the cycle's mean open where there is a total: it must keep that too.
    doubled, mean = response(free, 2j * omega, wave), response(expansion, 0j, wave.conj())
    return _contract(
        pair.left,
        (hessian, wave.conj(), doubled),
        (2 * hessian, wave, mean),
        (cubic, wave, wave, wave.conj()),
    )


def _along_the_past(
    chart: Chart, expansion: Taylor, omega: float, pair: Mode
) -> tuple[complex, float]:
    """`_in_the_readings`, for rates that are no function of readings at fixed delays."""
    free, moved, waves = expansion.free, pair.moved, np.zeros((2, 3, len(pair.moved)), complex)
    waves[0, 1] = 2 * pair.right
    (mean, _, doubled), (_, alone, _) = chart.family.resonant(
        expansion, ~chart.present, omega, waves
    )
    # A total's mean is a function of the readings, so its part of the tied hessian holds.
    wave = expansion.readings(1j * omega) @ pair.right
    mean = mean + (expansion.hessian - free.hessian) @ wave @ wave.conj()
    waves[1, 0] = _response(expansion, 0j, mean, moved)
    waves[1, 2] = _response(free, 2j * omega, doubled, moved)
    cubic = chart.family.resonant(expansion, ~chart.present, omega, waves)[1, 1]
    _, size = _contract(pair.left, (free.hessian, wave, expansion.lift @ np.abs(waves[1]).sum(0)))
    return pair.left @ cubic, size + np.abs(pair.left) @ (np.abs(alone) + np.abs(cubic - alone))


def hopf_point(chart: Chart, expansion: Taylor, omega: float, unstable_roots: int) -> HopfPoint:
    """The Hopf point of a branch where the roots ±i `omega` are."""
    root = 1j * omega
    pair = mode(chart, expansion.free, root, is_transverse(chart, expansion, root))
    drift = np.zeros(len(chart.present))
    drift[chart.present] = -_solve(
        block(expansion.jacobian, chart.present), expansion.forcing[chart.present, 0]
    )
    (change,) = expansion.free.matrix_changes(root, drift[None], np.ones((1, 1)))
    speed = -pair.left @ change @ pair.right
    l1, criticality = first_lyapunov(chart, expansion, omega, pair)
    return HopfPoint(
        **location(chart, expansion),
        invaders=chart.names(pair.invaders),
        omega=omega,
        transversality=float(np.real(speed)),
        l1=l1,
        criticality=criticality,
        eigenvector=_with_counters(chart, expansion, root, pair.right),
        unstable_roots=unstable_roots,
    )


def branch_point(chart: Chart, expansion: Taylor, transverse: bool) -> SpecialPoint:
    """The point where two branches cross, told by the first term that bends the zero root."""
    null = mode(chart, expansion, 0.0, transverse)
    hessian, direction = expansion.hessian, expansion.lift @ null.right
    response = _steady_response(expansion, null)
    quadratic, quadratic_size = _contract(null.left, (hessian, direction, direction))
    third = expansion.tie(chart.family.cubic(expansion, ~chart.present)), *[direction] * 3
    shift = response @ (hessian @ direction @ direction)
    largest_shift = np.abs(response) @ (np.abs(hessian) @ np.abs(direction) @ np.abs(direction))
    cubic, _ = _contract(null.left, third, (3 * hessian, direction, shift))
    _, cubic_size = _contract(null.left, third, (3 * hessian, direction, largest_shift))
    drift = response @ expansion.forcing[:, 0]
    speed, _ = _contract(null.left, (hessian, direction, drift), (expansion.mixed[:, 0], direction))
    # The cubic term turns the new branch after quadratic² / (cubic speed) in the parameter.
    resolution = _RESOLUTION * chart.value_units(expansion.values)[0]
    turns_at_once = quadratic**2 < abs(cubic * speed) * resolution
    if abs(quadratic) > _CANCELLED * quadratic_size and not turns_at_once:
        kind = "transcritical"
    else:
        kind = "pitchfork" if abs(cubic) > _CANCELLED * cubic_size else "degenerate"
    return SpecialPoint(
        kind=kind, **location(chart, expansion), invaders=chart.names(null.invaders)
    )


def location(chart: Chart, expansion: Taylor) -> dict:
    """The fields that every special point has."""
    return {
        "parameter": chart.family.names[0],
        "value": float(expansion.values[0]),
        "state": chart.whole_state(expansion.state, expansion.values),
        "community": chart.community,
        "states": chart.state_names,
    }


def _with_counters(chart: Chart, expansion: Taylor, root: complex, vector: Any) -> np.ndarray:
    """The null `vector`, with the oscillation that it drives in each counter."""
    model = chart.family.at(expansion.values)
    own = np.isin(chart.state_names, model.states)
    if own.all():
        return vector
    state: Any = chart.whole_state(expansion.state, expansion.values)
    with concretely():
        matrix = characteristic_matrix(on_host(linearise(whole(model), state)), root)
    result = np.zeros(len(own), dtype=complex)
    result[own] = vector
    result[~own] = -_solve(block(matrix, ~own), matrix[~own] @ result)
    return result


def _steady_response(expansion: Taylor, null: Mode) -> np.ndarray:
    """The matrix from a forcing to the readings of the shift it causes, off the null direction."""
    moved = null.moved
    bordered = np.block(
        [[block(expansion.jacobian, moved), null.right[moved, None]], [null.left[moved], 0.0]]
    )
    inverse = _solve(bordered, np.eye(len(bordered)))[:-1, :-1]
    return -expansion.lift[:, moved] @ inverse @ np.eye(len(moved))[moved]


def _contract(left: np.ndarray, *terms: tuple[np.ndarray, ...]) -> tuple[complex, float]:
    """The sum of left · tensor(vectors) over `terms`, and that sum without cancellation."""
    total: Any = 0.0
    size: Any = 0.0
    for tensor, *vectors in terms:
        value, bound = tensor, np.abs(tensor)
        for vector in vectors:
            value, bound = value @ vector, bound @ np.abs(vector)
        total, size = total + left @ value, size + np.abs(left) @ bound
    return total, size


def _reached(expansion: Taylor, start: Mask) -> Mask:
    """The states that those in `start` feed, through linear or quadratic terms."""
    reached = start
    for _ in start if start.any() else ():
        read = expansion.lift @ reached
        fed = np.abs(expansion.gradient) @ read + np.abs(expansion.hessian) @ read @ read
        reached = reached | (fed > 0)
    return reached


def _null_vector(matrix: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    # Unlike the SVD, eig balances the matrix, so states of any scale keep their digits.
    values, vectors = np.linalg.eig(matrix)
    vector = vectors[:, np.argmin(np.abs(values))]
    relative = np.abs(vector) / sizes
    largest = vector[np.argmax(relative)]
    vector = np.where(relative > _NOT_MOVED * relative.max(), vector * abs(largest) / largest, 0.0)
    return vector if np.iscomplexobj(matrix) else np.real(vector)


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)
