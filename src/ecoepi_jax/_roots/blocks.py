"""Splitting a linearisation into blocks: small equations whose roots together are its own."""

import functools
from typing import Any

import numpy as np

from .linear import Linearisation, in_lanes, magnitudes, rate_scale, restrict, with_delays
from .totals import share_out, total_count

_CANCELLED = 1e-14  # a sum this small beside its terms is rounding error


def groups(linear: Linearisation) -> list[np.ndarray]:
    """The sets of states that act on each other, directly or not, in any lane.

    Each comes before those that act on it.
    """
    if linear.A0.ndim > 2:
        pattern = nonzero(linear.A0) | nonzero(linear.As).any(axis=0)
    else:
        pattern = magnitudes(linear) != 0
    return _components(pattern.tobytes(), len(pattern))


def nonzero(table: np.ndarray) -> np.ndarray:
    """Which entries of `table` are not zero in every lane."""
    found = table[..., 0] != 0
    for entry in map(tuple, np.argwhere(~found)):  # one lane has settled most of them
        found[entry] = table[entry].any()
    return found


@functools.lru_cache(maxsize=256)  # a branch asks at each point, and SciPy's checks are slow
def _components(pattern: bytes, size: int) -> list[np.ndarray]:
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    links = np.frombuffer(pattern, dtype=bool).reshape(size, size)
    _, labels = connected_components(links, connection="strong")
    found = [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]
    return sorted(found, key=lambda states: -len(breadth_first_order(links, states[0])[0]))


def split(
    linear: Linearisation, sets: list[np.ndarray] | None = None
) -> tuple[list[tuple[np.ndarray, Linearisation]], np.ndarray]:
    """The states and the equations of each of `groups`, or of `sets`, with its share of the totals.

    The mask tells the lanes whose totals are shared out like this; the others need their own call.
    """
    sets, lanes = sets or groups(linear), linear.A0.shape[2:]
    if linear.conserved is None:
        return [(states, restrict(linear, states)) for states in sets], np.ones(lanes, dtype=bool)
    typical, flows = in_lanes(linear, lanes[0] // 2) if lanes else linear, np.ones(len(linear.A0))
    for states in sets:
        if len(states) > 1 and np.isfinite(size := magnitudes(restrict(typical, states))).all():
            flows[states] = size @ _balancing_units(size)
    rows = linear.conserved if lanes else linear.conserved[..., None]
    shares, alike = share_out(rows, sets, np.where(flows > 0, flows, 1))
    parts = [
        (states, restrict(linear, states)._replace(conserved=own if lanes else own[..., 0]))
        for states, own in shares
    ]
    return parts, alike


def blocks(linear: Linearisation) -> list[Linearisation]:
    """The simplified equations of each of `groups`."""
    return [simplified(block) for _, block in split(linear)[0]]


def simplified(block: Linearisation) -> Linearisation:
    """`block`, balanced, with only the distinct positive delays that its determinant holds."""
    units, lags, rows = _balancing_units(magnitudes(block)), block.delays, block.conserved
    A0, As = (matrix * (units / units[:, None]) for matrix in (block.A0, block.As))
    rows = None if rows is None else rows * units / units[: len(rows), None]
    distinct, spreads, same = _distinct_delays(block)
    merged = np.tensordot(same, As, 1)
    block = Linearisation(A0 + As[lags == 0].sum(axis=0), merged, distinct, rows, spreads)
    keep = _felt_delays(block)
    if total_count(block):  # a delay that is not felt may as well be zero, which keeps the totals
        block = block._replace(A0=block.A0 + merged[~keep].sum(axis=0))
    return with_delays(block, keep)


def _distinct_delays(block: Linearisation) -> tuple[np.ndarray, Any, np.ndarray]:
    """The distinct positive delays, their spreads, and which of the block's each stands for."""
    lags = block.delays
    if block.spreads is None:
        distinct = np.unique(lags[lags > 0])
        return distinct, None, distinct[:, None] == lags
    mean, shape, grain = block.spreads
    table = np.array([lags, mean, np.where(mean > 0, shape, 1)])
    same = (table[:, :, None] == table[:, None]).all(axis=0)
    first = (lags > 0) & ~np.tril(same, -1).any(axis=1)
    grain = (same * grain).max(axis=1, initial=0)
    return lags[first], np.array([mean, table[2], grain])[:, first], same[first]


def _balancing_units(size: np.ndarray) -> np.ndarray:
    """A power of two for each state, in which units rows and columns have like sizes."""
    from scipy.linalg.lapack import dgebal  # pyright: ignore[reportAttributeAccessIssue]

    between = size - np.diag(np.diag(size))  # no change of units alters the diagonal
    return dgebal(between, scale=True)[3]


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
