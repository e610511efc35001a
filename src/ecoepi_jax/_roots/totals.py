"""Conserved totals, whose roots at zero do not count: the determinant is divided by z for each.

A total's row w has w Delta(0) = 0, so that

    w Delta(z) / z = w + sum_k w As[k] (1 - exp(-z delays[k])) / z.

With this in place of one of its rows, the total's pivot, Delta has the divided determinant.
Nothing is subtracted at zero, so a true root there keeps all its digits. The sum is the total's
integral of the past, and vanishes if it has none.
"""

from typing import Any

import numpy as np

from .factors import held
from .linear import Linearisation, characteristic_matrix, characteristic_slope

_CANCELLED = 1e-13  # a sum of weights that is this small beside its terms is rounding error


def share_out(
    conserved: np.ndarray, groups: list[np.ndarray], flows: np.ndarray
) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """Each group's states, pivots first, with its own totals; and the lanes for which that holds.

    The zero root of a total belongs to the last group that it weighs, so Gaussian elimination
    goes through `groups` from those that feed no other. A pivot's equation is dropped, and could
    only be recovered from the others if it is the largest: `flows` (state,) are their sizes.
    The middle lane of `conserved` (total, state, lane) makes the choices.
    """
    rows = np.where(np.isfinite(conserved), conserved, 0.0)
    terms = np.abs(rows)
    middle, alike = rows.shape[-1] // 2, np.ones(rows.shape[-1], dtype=bool)
    left, shares = np.ones(len(rows), dtype=bool), []
    for states in groups:
        own, pivots = [], []
        while (scores := _scores(rows[..., middle] * left[:, None], flows)[:, states]).any():
            row, place = np.unravel_index(scores.argmax(), scores.shape)
            alike &= rows[row, states[place]] != 0
            _eliminate(rows, terms, int(row), states[place])
            left[row] = False
            own.append(row)
            pivots.append(states[place])
        alike &= ~rows[left][:, states].any(axis=(0, 1))
        order = np.array([*pivots, *(state for state in states if state not in pivots)])
        shares.append((order, rows[own][:, order]))
    return shares, alike


def _scores(rows: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """How large a part of each total's balance each state's equation is."""
    parts = np.abs(rows) * flows
    return parts / np.where(parts.any(axis=1), parts.max(axis=1), 1)[:, None]


def _eliminate(rows: np.ndarray, terms: np.ndarray, row: int, state: int) -> None:
    """Give `state` the weight 1 in `row` and 0 in the others. `terms` follows their sizes."""
    pivot = np.where(rows[row, state] == 0, 1, rows[row, state])
    rows[row] /= pivot
    terms[row] /= np.abs(pivot)
    factors = rows[:, state, None] * (np.arange(len(rows)) != row)[:, None, None]
    rows -= factors * rows[row]
    terms += np.abs(factors) * terms[row]
    rows[np.abs(rows) < _CANCELLED * terms] = 0


def total_count(block: Linearisation) -> int:
    """How many totals a block has. They have been shared out, so its first states are pivots."""
    return 0 if block.conserved is None else len(block.conserved)


def integrals(block: Linearisation, sizes: Linearisation) -> tuple[np.ndarray, np.ndarray]:
    """(delay, total, state[, lane]): w As[k] delays[k], and the size of its terms."""
    weigh, lengths = "ti...,kij...->ktj...", block.delays[:, None, None]
    values = np.einsum(weigh, block.conserved, block.As)
    terms = np.einsum(weigh, np.abs(block.conserved), np.abs(sizes.As))
    lengths = lengths * (np.abs(values) > _CANCELLED * terms)
    return values * lengths, terms * lengths


def divided(block: Linearisation, points: Any) -> tuple[np.ndarray, np.ndarray]:
    """The matrix whose determinant is det Delta(z) / z^totals at `points`, and its derivative."""
    matrix, slope = characteristic_matrix(block, points), characteristic_slope(block, points)
    if count := total_count(block):
        past, _ = integrals(block, block)
        past = past / np.where(block.delays, block.delays, 1)[:, None, None]
        amount, change = held(block.delays, block.spreads, np.asarray(points)[..., None])
        matrix[..., :count, :] = block.conserved + np.tensordot(amount, past, 1)
        slope[..., :count, :] = np.tensordot(change, past, 1)
    return matrix, slope
