"""Characteristic determinants of many equilibria, expanded as sum_k q_k(z) exp(-z lag_k).

Expansion by minors uses no division and skips zero entries, so each coefficient's error is small
relative to its own terms, however stiff or badly scaled the matrix. A total with an integral of
the past gives some terms a further factor, `mean_decay(z window)`.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np

from .linear import Linearisation
from .totals import integrals, total_count

UNIT_ERROR = 4e-16  # the relative error of the entries that `Determinant.errors` allows for
# Past these sizes the expansion costs more than judging each lane alone.
_MOST_TERMS = 32
_MOST_MINORS = 8000  # at one row, counting each combination of delays
_Powers = tuple[int, ...]  # of each delay's exponential, and then of its mean_decay
_Minors = dict[int, dict[_Powers, np.ndarray]]  # by the bit mask of the columns used


class Determinant(NamedTuple):
    """Quasi-polynomials. Term 0 has no delay and the leading coefficient, which is 1."""

    coefficients: np.ndarray  # (term, power, lane)
    errors: np.ndarray  # like the coefficients: a bound on their error
    lags: np.ndarray  # (term, lane)
    windows: np.ndarray  # (factor, term, lane): zero where a term has no such factor
    degree: int

    def take(self, index: np.ndarray) -> Self:
        """The lanes at `index`."""
        return self._make([*(part.take(index, axis=-1) for part in self[:4]), self.degree])


def expand(block: Linearisation, sizes: Linearisation) -> Determinant | None:
    """The determinants, padded with zeros to one of a few shapes; None if they are too large."""
    (n, _, lanes), totals = block.A0.shape, total_count(block)
    entries, scales = _entries(block, sizes)
    pattern = (scales != 0).any(axis=-1)
    pattern[0] |= np.eye(n, dtype=bool)
    # The expansion of |entry| + size / n bounds the rounding, and the first-order effect of an
    # error in the entries once that is multiplied by n.
    both = np.stack([-entries[pattern], np.abs(entries[pattern]) + scales[pattern] / n], axis=1)
    width = 8192 if n < 6 else 512  # lanes whose minors fit the cache
    parts = []
    for start in range(0, lanes, width):
        parts.append(_by_minors(pattern, totals, both[..., start : start + width]))
        if not 0 < len(parts[-1]) <= _MOST_TERMS:
            return None
    terms, degree, delays = sorted(parts[0]), n - totals, len(block.delays)
    count = len(terms) if len(terms) < 3 else len(terms) | 1
    table = np.zeros((2, count, 4 if degree < 4 else (degree + 1) | 1, lanes))
    lags = np.zeros((count, lanes))
    windows = np.zeros((max(sum(powers[delays:]) for powers in terms), count, lanes))
    for k, powers in enumerate(terms):
        table[:, k, : degree + 1] = np.concatenate([p[powers][:, : degree + 1] for p in parts], -1)
        lags[k] = powers[:delays] @ block.delays
        factors = [delay for delay, power in enumerate(powers[delays:]) for _ in range(power)]
        windows[: len(factors), k] = block.delays[factors]
    table[1] *= UNIT_ERROR * n
    return Determinant(table[0], table[1], lags, windows, degree)


def _entries(block: Linearisation, sizes: Linearisation) -> tuple[np.ndarray, np.ndarray]:
    """What `divided` subtracts, (factor, row, column, lane), and the size of its terms."""
    tables = [np.concatenate([part.A0[None], part.As]) for part in (block, sizes)]
    if count := total_count(block):
        (past, terms), weights = integrals(block, sizes), block.conserved
        for i, (now, before) in enumerate([(-weights, -past), (abs(weights), terms)]):
            tables[i] = table = np.concatenate([tables[i], np.zeros_like(block.As)])
            table[:, :count] = 0
            table[0, :count], table[1 + len(past) :, :count] = now, before
    return tables[0], tables[1]


def _by_minors(pattern: np.ndarray, totals: int, both: np.ndarray) -> dict[_Powers, np.ndarray]:
    """Arrays (value or magnitude, power, lane) by the powers of the delays' exponentials.

    `both` holds the entries that `pattern` (factor, row, column) marks.
    """
    n, lanes = pattern.shape[1], both.shape[-1]
    minors: _Minors = {0: {(0,) * (len(pattern) - 1): np.ones((2, 1, lanes))}}
    entries = list(zip(np.argwhere(pattern).tolist(), both, strict=True))
    for row in range(n):
        # A minor leads nowhere unless it has used the columns that no later row can fill.
        needed = sum(1 << column for column in range(n) if not pattern[:, row + 1 :, column].any())
        own = [(place, entry) for place, entry in entries if place[1] == row]
        larger: _Minors = {}
        for used, ((matrix, _, column), entry) in itertools.product(minors, own):
            if used >> column & 1 or needed & ~(used | 1 << column):
                continue
            signs = np.array([(-1) ** (used >> column).bit_count(), 1])[:, None, None]
            factor, target = signs * entry[:, None], larger.setdefault(used | 1 << column, {})
            for powers, minor in minors[used].items():
                key = tuple(power + (k == matrix) for k, power in enumerate(powers, 1))
                if key not in target:
                    target[key] = np.zeros((2, row + 2, lanes))
                target[key][:, :-1] += factor * minor
                if (matrix, column) == (0, row) and row >= totals:  # the z on the diagonal
                    target[key][:, 1:] += signs * minor
        minors = larger
        if sum(map(len, minors.values())) > _MOST_MINORS:
            return {}
    return minors[(1 << n) - 1]
