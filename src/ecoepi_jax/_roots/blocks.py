"""Splitting a linearisation into blocks: small equations whose roots together are its own."""

import functools

import numpy as np

from .linear import Linearisation, magnitudes, rate_scale, restrict

_CANCELLED = 1e-14  # a sum this small beside its terms is rounding error


def groups(linear: Linearisation) -> list[np.ndarray]:
    """The sets of states that act on each other, directly or not, in any lane."""
    pattern = (linear.A0 != 0) | (linear.As != 0).any(axis=0)
    return _components(pattern.any(axis=tuple(range(2, pattern.ndim))).tobytes(), len(pattern))


@functools.lru_cache(maxsize=256)  # a branch asks at each point, and SciPy's checks are slow
def _components(pattern: bytes, size: int) -> list[np.ndarray]:
    from scipy.sparse.csgraph import connected_components

    links = np.frombuffer(pattern, dtype=bool).reshape(size, size)
    _, labels = connected_components(links, connection="strong")
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]


def blocks(linear: Linearisation) -> list[Linearisation]:
    """The simplified equations of each of `groups`."""
    return [simplified(restrict(linear, states)) for states in groups(linear)]


def simplified(block: Linearisation) -> Linearisation:
    """`block`, balanced, with only the distinct positive delays that its determinant holds."""
    units, lags = _balancing_units(block), block.delays
    A0, As = (matrix * (units / units[:, None]) for matrix in (block.A0, block.As))
    distinct = np.unique(lags[lags > 0])
    merged = np.tensordot(distinct[:, None] == lags, As, 1)
    block = Linearisation(A0 + As[lags == 0].sum(axis=0), merged, distinct)
    keep = _felt_delays(block)
    return block._replace(As=merged[keep], delays=distinct[keep])


def _balancing_units(block: Linearisation) -> np.ndarray:
    """A power of two for each state, in which units rows and columns have like sizes."""
    from scipy.linalg.lapack import dgebal  # pyright: ignore[reportAttributeAccessIssue]

    size = magnitudes(block)
    np.fill_diagonal(size, 0)  # no change of units alters it
    return dgebal(size, scale=True)[3]


def _felt_delays(block: Linearisation) -> np.ndarray:
    """Which delays do not cancel from the determinant, as one that only moves a total does.

    The determinant's derivative in each delay's factor is taken at a few arbitrary points.
    """
    if not block.As.any():
        return np.zeros(len(block.delays), dtype=bool)
    points = rate_scale(block) * np.exp(0.7j) * np.array([2, 0.3, 1e-3])
    factors = np.exp(1j * np.sqrt(2 + np.arange(len(block.delays))))
    matrix = block.A0 + np.tensordot(factors, block.As, 1)
    inverses = np.linalg.inv(points[:, None, None] * np.eye(len(matrix)) - matrix)
    terms = np.einsum("pji,kij->pkij", inverses, block.As)
    total, size = np.abs(terms.sum(axis=(2, 3))), np.abs(terms).sum(axis=(2, 3))
    return (total > _CANCELLED * size).any(axis=0)
