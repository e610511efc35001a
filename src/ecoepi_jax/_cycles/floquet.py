"""Floquet multipliers, from the collocation equations linearised about a cycle.

The direction of the flow is projected out first. Its multiplier, which should be 1, then tests
the accuracy, and a second multiplier near 1 does not lose half its digits to it. So are
the directions in which the cycle moves with its conserved totals, whose multipliers do not count.
A forced cycle has no free phase, and so no multiplier along the flow.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

from .._support.errors import NumericalError
from .collocation import solve_linearised
from .conserved import Conditions, binding_totals
from .cycle import Cycle
from .linearised import Linearised
from .mesh import DEGREE, Mesh

RADIANS_AN_INTERVAL = 1.5
_MOST_INTERVALS = 20_000
_INSIDE_THE_CIRCLE = 5  # how many of a delay equation's stable multipliers are computed
_DENSE_UP_TO = 80

Values = Complex[np.ndarray, " multiplier"]


class Multipliers(NamedTuple):
    """Each group is sorted. `transverse` is None where the equations have no derivative."""

    trivial: float | None
    within: Values
    transverse: Values | None
    least: float = 0.0  # smaller ones may be artefacts of a gamma kernel's cut

    @property
    def groups(self) -> tuple[Values, Values]:
        return self.within, np.zeros(0, complex) if self.transverse is None else self.transverse

    @property
    def known(self) -> list[Values]:
        """The groups, without the artefacts."""
        return [group[~(np.abs(group) < self.least)] for group in self.groups]

    def difference(self, rougher: "Multipliers") -> float:
        """How far apart two computations are: absolute inside the circle, relative outside."""
        gaps = [0.0 if self.trivial is None else abs(self.trivial - 1)]
        for ours, theirs in zip(self.known, rougher.groups, strict=True):
            both = ours[: len(theirs)]
            both = both[np.isfinite(both)]  # an invader may grow by more than any float
            if len(both):
                nearest = np.abs(both[:, None] - theirs).min(axis=1)
                gaps.append(np.max(nearest / np.maximum(1, np.abs(both))))
        return float(max(gaps))


def by_modulus(values: np.ndarray) -> Values:
    """Largest first; of a pair, the one above the real axis first."""
    values = np.asarray(values, dtype=complex)
    return values[np.lexsort((-np.imag(values), -np.abs(values)))]


def multipliers(cycle: Cycle, refinement: int = 1) -> Multipliers:
    """The multipliers, on the cycle's mesh divided where perturbations vary faster than it does.

    A mesh that is itself a division of another into `refinement` parts stays so much finer.
    """
    with np.errstate(all="ignore"):
        transverse, least = _transverse(cycle, refinement), cycle.least_multiplier
        if not cycle.coordinates.present.any():
            return Multipliers(None, np.zeros(0, complex), transverse, least)
        resolved = cycle.on(_resolving_mesh(cycle.within, refinement))
        trivial, within = _spectrum(resolved.within, _neutral_directions(resolved))
        return Multipliers(None if cycle.clock else trivial, within, transverse, least)


class _Neutral(NamedTuple):
    """Solutions `periodic(s) - s * lengthening * flow(s)`. A free cycle's first is its flow."""

    periodic: Float[np.ndarray, "node component direction"]
    lengthening: Float[np.ndarray, " direction"]


def _neutral_directions(cycle: Cycle) -> _Neutral | None:
    tied, flow = Conditions(cycle), cycle.velocity
    changes = [] if cycle.clock else [np.append(flow, 0.0)]
    for total in np.eye(len(tied.totals)):
        if (change := solve_linearised(tied, np.zeros(flow.size), total)) is None:
            raise NumericalError("the cycle's change with its conserved totals is not finite")
        changes.append(change)
    if not changes:
        return None
    columns = np.transpose(changes)
    return _Neutral(columns[:-1].reshape(*flow.shape, -1), columns[-1])


def _transverse(cycle: Cycle, refinement: int) -> Values | None:
    if not cycle.coordinates.absent.any():
        return np.zeros(0, complex)
    rare = cycle.transverse
    if not rare.is_finite():
        return None
    # A population that only multiplies itself needs no mesh to follow its rise and fall.
    alone = _grow_alone(rare)
    values = np.exp(rare.own_rises()[:, alone].sum(axis=0))
    if not alone.all():
        mesh = _resolving_mesh(rare.among(~alone), refinement, recovers=True)
        values = np.append(values, _spectrum(cycle.on(mesh).transverse.among(~alone), None)[1])
    among_absent = len(cycle.laws.totals) - len(binding_totals(cycle))
    return by_modulus(values[np.argsort(np.abs(values - 1))[among_absent:]])


def _grow_alone(equation: Linearised) -> Bool[np.ndarray, " component"]:
    """The components that no other feeds back to, and that do not read their own past."""
    delayed = np.zeros(equation.now.shape[1], bool)
    for lag in equation.lags:
        delayed[lag.source] |= lag.gain[:, lag.source].any()
    _, groups = connected_components(equation.links(), connection="strong")
    return (np.bincount(groups)[groups] == 1) & ~delayed


def _resolving_mesh(equation: Linearised, refinement: int, recovers: bool = False) -> Mesh:
    """If a perturbation `recovers` from a long decline, the decline has to be followed too."""
    rate = fastest_rate(equation, recovers=recovers)
    parts = np.maximum(1, np.ceil(refinement * rate * equation.mesh.widths / RADIANS_AN_INTERVAL))
    if parts.sum() <= _MOST_INTERVALS:
        return equation.mesh.divided(parts.astype(int))
    if recovers:  # halving the mesh still measures what this costs
        return _resolving_mesh(equation, refinement)
    raise NumericalError("perturbations of the cycle vary too fast to compute its multipliers")


def fastest_rate(
    equation: Linearised, recovers: bool = False, dominant: bool = False
) -> Float[np.ndarray, " interval"]:
    """How fast a perturbation that is not damped at once can grow or turn, in each interval.

    The `dominant` one counts however fast it falls.
    """
    if not equation.is_finite():
        raise NumericalError("the equations have no finite derivative on the cycle")
    sampled = slice(1, None, DEGREE // 2)
    now, past = equation.now[sampled], np.zeros_like(equation.now[sampled])
    for lag in equation.lags:
        past[:, :, lag.source] += lag.gain[sampled]
    flowing = ~equation.pulsed[sampled, None, None]
    now, past = now * flowing, past * flowing
    roots = np.linalg.eigvals([now + past, now - past] if equation.lags else [now])
    lasting = roots.real > -np.abs(roots.imag)
    if dominant or (recovers and (roots.real > 0).any()):
        lasting |= roots.real == roots.real.max(axis=2, keepdims=True)
    rates = np.where(lasting, np.abs(roots), 0.0)
    return rates.max(axis=(0, 2)).reshape(len(equation.mesh), -1).max(axis=1)


def _spectrum(equation: Linearised, neutral: _Neutral | None) -> tuple[float, Values]:
    """The multiplier along the flow, if `neutral` is given, and those of all other directions."""
    # Even a delay of zero reads across an edge where that is a break.
    delayed = any(np.any(lag.delay > 0) or len(equation.mesh.breaks) for lag in equation.lags)
    try:
        trivial, others = (_with_delays if delayed else _without_delays)(equation, neutral)
    except (np.linalg.LinAlgError, ArpackError) as error:
        raise NumericalError(f"the cycle's multipliers cannot be computed ({error})") from error
    return trivial, by_modulus(others)


def _without_delays(equation: Linearised, neutral: _Neutral | None) -> tuple[float, np.ndarray]:
    """Interval by interval, so that the shear along a relaxation cycle never enters the product."""
    intervals, size = len(equation.mesh), equation.now.shape[1]
    rows, columns, values = equation.entries()
    interval, row = np.divmod(rows, DEGREE * size)
    blocks = np.zeros((intervals, DEGREE * size, (DEGREE + 1) * size))
    np.add.at(blocks, (interval, row, columns + size * (1 - DEGREE * interval)), values)
    steps = -np.linalg.solve(blocks[:, :, size:], blocks[:, :, :size])[:, -size:]
    trivial = 1.0
    if neutral is not None:
        frames = np.linalg.qr(neutral.periodic[DEGREE - 1 :: DEGREE], mode="complete").Q
        steps, left_out = frames.swapaxes(1, 2) @ steps @ np.roll(frames, 1, 0), len(neutral[1])
        trivial, steps = np.prod(steps[:, 0, 0]), steps[:, left_out:, left_out:]
    product = steps[0]
    for step in steps[1:]:
        product = step @ product
    return float(trivial), np.linalg.eigvals(product)


def _with_delays(equation: Linearised, neutral: _Neutral | None) -> tuple[float, np.ndarray]:
    history, advance = _monodromy(equation)
    if neutral is None:
        return 1.0, _leading_eigenvalues(advance, len(history))
    nodes, size = equation.mesh.nodes, equation.now.shape[1]
    turns, node = np.divmod(history // size, len(nodes))
    periodic = neutral.periodic[node, history % size]
    drift = np.outer((turns + nodes[node]) * periodic[:, 0], neutral.lengthening)
    basis = np.linalg.qr(periodic - drift).Q

    def across(vectors: np.ndarray) -> np.ndarray:
        images = advance(vectors)
        return images - basis @ (basis.T @ images)

    return float(basis[:, 0] @ advance(basis[:, 0])), _leading_eigenvalues(across, len(history))


def _monodromy(equation: Linearised) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The columns of the history that is read, and the map from it to the same one period on."""
    rows, columns, values = equation.entries()
    size, total = equation.now.shape[1], equation.now[:, 0].size
    earliest = np.zeros(size, int)
    np.minimum.at(earliest, columns % size, columns)
    history = np.sort(np.concatenate([np.arange(first, 0, size) for first in earliest]))
    known = np.concatenate([history, np.arange(total)])
    entries = values, (rows, np.searchsorted(known, columns))
    matrix: Any = sparse.csc_array(entries, shape=(total, len(known)))
    from_past = matrix[:, : len(history)]
    try:
        solver = splu(matrix[:, len(history) :])
    except RuntimeError as error:  # how SuperLU says "singular"
        raise np.linalg.LinAlgError(error) from error
    later = np.searchsorted(known, history + total)
    return history, lambda past: np.concatenate([past, -solver.solve(from_past @ past)])[later]


def _leading_eigenvalues(apply: Callable[[np.ndarray], np.ndarray], size: int) -> Values:
    """All those outside the unit circle and the first few inside, with no pair split."""
    count = _INSIDE_THE_CIRCLE + 3
    while True:
        everything = size <= max(_DENSE_UP_TO, 4 * count)
        values = by_modulus(
            np.linalg.eigvals(apply(np.eye(size))) if everything else _arnoldi(apply, size, count)
        )
        wanted = np.sum(np.abs(values) >= 1) + _INSIDE_THE_CIRCLE
        if everything or wanted < count:
            kept = values[:wanted]
            return values[: wanted + 1] if kept[-1].imag > 0 else kept
        count *= 2


def _arnoldi(apply: Callable[[np.ndarray], np.ndarray], size: int, count: int) -> np.ndarray:
    operator = LinearOperator((size, size), apply, dtype=float)  # pyright: ignore[reportCallIssue]
    start = np.random.default_rng(0).standard_normal(size)

    def among(vectors: int) -> np.ndarray:
        options: dict[str, Any] = {"ncv": min(vectors, size), "tol": 1e-11, "maxiter": 50}
        return np.asarray(eigs(operator, count, v0=start, return_eigenvectors=False, **options))

    # A delay that feeds nothing back leaves only a few multipliers above zero. The others are
    # rounding, which settles only in a larger space.
    for vectors in (3 * count, 12 * count):
        with contextlib.suppress(ArpackError):
            return among(vectors)
    return among(48 * count)
