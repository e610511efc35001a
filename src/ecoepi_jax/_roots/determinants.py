"""Characteristic determinants of many equilibria, expanded as sum_k q_k(z) exp(-z lag_k).

Expansion by minors uses no division and skips zero entries, so each coefficient's error is small
relative to its own terms, however stiff or badly scaled the matrix.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

MAX_TERMS = 32
UNIT_ERROR = 4e-16  # the relative error of the entries that `Expansion.errors` allows for
_MAX_MINORS = 8000  # at one row, counting each combination of delays
_Powers = tuple[int, ...]  # of each delay's exponential
_Minors = dict[int, dict[_Powers, np.ndarray]]  # by the bit mask of the columns used


class Block(NamedTuple):
    """Coupled states of many linearisations. The last axis of each array runs over those."""

    entries: np.ndarray  # (row, source, lane)
    sizes: np.ndarray  # like entries: the size of the terms that they are made of
    error: np.ndarray  # (lane,): the entries' error, relative to their sizes
    delays: np.ndarray  # (delay, lane)
    columns: tuple[int, ...]  # for each source, the state that it reads; the present ones first
    source_delays: tuple[int, ...]  # ... and its delay, or -1

    def take(self, index: np.ndarray) -> Self:
        """The lanes at `index`."""
        arrays = (part.take(index, axis=-1) for part in self[:4])
        return self._make([*arrays, self.columns, self.source_delays])


class Expansion(NamedTuple):
    """Quasi-polynomials. Term 0 has no delay and the leading coefficient, which is 1."""

    coefficients: np.ndarray  # (term, power, lane)
    errors: np.ndarray  # like the coefficients: a bound on their error
    lags: np.ndarray  # (term, lane)
    degree: int

    def take(self, index: np.ndarray) -> Self:
        """The lanes at `index`."""
        return self._make([*(part.take(index, axis=-1) for part in self[:3]), self.degree])


def expand(block: Block) -> Expansion | None:
    """The determinants, padded with zeros to one of a few shapes; None if they are too large."""
    n, lanes = len(block.entries), len(block.error)
    pattern = (block.sizes != 0).any(axis=-1)
    # The expansion of |entry| + size / n bounds the rounding, and the first-order effect of an
    # error in the entries once that is multiplied by n.
    both = np.stack([-block.entries, np.abs(block.entries) + block.sizes / n], axis=2)
    width = 8192 if n < 6 else 512
    parts = []
    for start in range(0, lanes, width):
        parts.append(_determinant(block, pattern, both[..., start : start + width]))
        if not 0 < len(parts[-1]) <= MAX_TERMS:
            return None
    terms = sorted(parts[0])
    count = len(terms) if len(terms) < 3 else len(terms) | 1
    table = np.zeros((2, count, 4 if n < 4 else (n + 1) | 1, lanes))
    for k, powers in enumerate(terms):
        table[:, k, : n + 1] = np.concatenate([part[powers] for part in parts], axis=-1)
    lags = np.zeros((count, lanes))
    lags[: len(terms)] = np.reshape(terms, (len(terms), -1)) @ block.delays
    table[1] *= UNIT_ERROR * n
    return Expansion(table[0], table[1], lags, n)


def _determinant(block: Block, pattern: np.ndarray, both: np.ndarray) -> dict[_Powers, np.ndarray]:
    """Arrays (value or magnitude, power, lane) by the powers of the delays' exponentials."""
    n = len(both)
    minors: _Minors = {0: {(0,) * len(block.delays): np.ones((2, 1, both.shape[-1]))}}
    for row in range(n):
        later = {block.columns[j] for j in np.flatnonzero(pattern[row + 1 :].any(axis=0))}
        needed = sum(1 << column for column in range(row + 1) if column not in later)
        larger: _Minors = {}
        for used, source, odd in _choices(block, pattern[row], row, minors, needed):
            factor = both[row, source, :, None] * np.array([-1 if odd else 1, 1])[:, None, None]
            target = larger.setdefault(used | 1 << block.columns[source], {})
            for powers, minor in minors[used].items():
                key = tuple(p + (k == block.source_delays[source]) for k, p in enumerate(powers))
                if key not in target:
                    target[key] = np.zeros((2, row + 2, both.shape[-1]))
                target[key][:, :-1] += factor * minor
                if source == row:  # the z on the diagonal
                    target[key][0, 1:] += -minor[0] if odd else minor[0]
                    target[key][1, 1:] += minor[1]
        minors = larger
        if sum(map(len, minors.values())) > _MAX_MINORS:
            return {}
    return minors[(1 << n) - 1]


def _choices(
    block: Block, nonzero: np.ndarray, row: int, minors: _Minors, needed: int
) -> Iterator[tuple[int, int, bool]]:
    """Each minor, with each entry of the row that can extend it, and whether the sign changes."""
    sources = sorted({row, *np.flatnonzero(nonzero).tolist()})
    for used in minors:
        for source in sources:
            column = block.columns[source]
            if not used >> column & 1 and not needed & ~(used | 1 << column):
                yield used, source, (used >> column).bit_count() % 2 == 1
