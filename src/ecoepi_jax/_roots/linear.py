"""The linearised equation x'(t) = A0 x(t) + sum_k As[k] x(t - delays[k])."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support.batches import namespace

Points = NDArray[np.complexfloating]

# Beyond this exponent a delayed term that is zero would become 0 * inf.
LARGEST_EXPONENT = 600.0


class Linearisation(NamedTuple):
    """NumPy or JAX arrays of shapes (state, state), (delay, state, state) and (delay,)."""

    A0: Any
    As: Any
    delays: Any


def on_host(linear: Linearisation) -> Linearisation:
    """The same matrices as NumPy arrays."""
    return Linearisation(*(np.asarray(part, dtype=np.float64) for part in linear))


def characteristic_matrix(linear: Linearisation, root: Any) -> Any:
    """Delta(root) = root I - A0 - sum_k As[k] exp(-root delays[k]), for one root or an array."""
    xp = namespace(*linear, root)
    delayed = xp.tensordot(delay_factors(linear, root), linear.As, 1)
    return xp.asarray(root)[..., None, None] * np.eye(len(linear.A0)) - linear.A0 - delayed


def characteristic_slope(linear: Linearisation, root: Any) -> Any:
    """The derivative of `characteristic_matrix` in `root`."""
    xp, factors = namespace(*linear, root), delay_factors(linear, root)
    return np.eye(len(linear.A0)) + xp.tensordot(factors * linear.delays, linear.As, 1)


def delay_factors(linear: Linearisation, root: Any) -> Any:
    """exp(-root delays), with the delays along a new last axis."""
    xp = namespace(*linear, root)
    exponent = -xp.asarray(root)[..., None] * linear.delays
    return xp.exp(xp.where(exponent.real > LARGEST_EXPONENT, LARGEST_EXPONENT, exponent))


def coupled(pattern: np.ndarray) -> np.ndarray:
    """Which pairs of states act on each other, directly or not, given the nonzero entries."""
    reach = pattern | np.eye(len(pattern), dtype=bool)
    for _ in range(len(pattern).bit_length()):
        reach = reach @ reach
    return reach & reach.T


def groups(pattern: np.ndarray) -> list[np.ndarray]:
    """The sets of mutually coupled states. The determinant is the product of theirs."""
    pairs = coupled(pattern)
    return [np.flatnonzero(row) for i, row in enumerate(pairs) if row.argmax() == i]


def nonzero(linear: Linearisation) -> np.ndarray:
    """Which entries are nonzero in any of the matrices."""
    return (linear.A0 != 0) | (linear.As != 0).any(axis=0)


def restrict(linear: Linearisation, states: np.ndarray) -> Linearisation:
    """The equations of `states` (indices), with the other states held fixed."""
    rows = states[:, None]
    return Linearisation(linear.A0[rows, states], linear.As[:, rows, states], linear.delays)


def blocks(linear: Linearisation) -> list[Linearisation]:
    """Balanced, irreducible equations whose roots together are those of `linear`."""
    return [_simplified(restrict(linear, states)) for states in groups(nonzero(linear))]


def rate_scale(linear: Linearisation) -> float:
    """A bound on the modulus of the roots in the right half-plane."""
    return float((np.abs(linear.A0) + np.abs(linear.As).sum(axis=0)).sum(axis=1).max())


def _simplified(block: Linearisation) -> Linearisation:
    """`block`, balanced, with only the distinct positive delays that its determinant holds."""
    A0, As, lags = _balanced(block)
    distinct = np.unique(lags[lags > 0])
    merged = np.tensordot(distinct[:, None] == lags, As, 1)
    block = Linearisation(A0 + As[lags == 0].sum(axis=0), merged, distinct)
    keep = _felt_delays(block)
    return Linearisation(block.A0, merged[keep], distinct[keep])


def _felt_delays(block: Linearisation) -> np.ndarray:
    """Which delays do not cancel from the determinant, as one that only moves a total does."""
    if not block.As.any():
        return np.zeros(len(block.delays), dtype=bool)
    points = rate_scale(block) * np.exp(0.7j) * np.array([2, 0.3, 1e-3])
    factors = np.exp(1j * np.sqrt(2 + np.arange(len(block.delays))))
    matrix = block.A0 + np.tensordot(factors, block.As, 1)
    inverses = np.linalg.inv(points[:, None, None] * np.eye(len(matrix)) - matrix)
    terms = np.einsum("pji,kij->pkij", inverses, block.As)
    return (np.abs(terms.sum(axis=(2, 3))) > 1e-14 * np.abs(terms).sum(axis=(2, 3))).any(axis=0)


def _balanced(block: Linearisation) -> Linearisation:
    """Osborne's scaling by powers of two, which removes the states' units from the norms."""
    size = np.abs(block.A0) + np.abs(block.As).sum(axis=0)
    np.fill_diagonal(size, 0)
    units = np.ones(len(size))
    for _ in range(50 if len(size) > 1 else 0):
        before = units.copy()
        for i in range(len(size)):
            row, column = size[i] @ units / units[i], size[:, i] @ (1 / units) * units[i]
            units[i] *= 2.0 ** int(np.log2(row / column) / 2)
        if (units == before).all():
            break
    change = units / units[:, None]
    return Linearisation(block.A0 * change, block.As * change, block.delays)
