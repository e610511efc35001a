"""From guesses to proved rightmost roots, for many quasi-polynomials at once."""

from typing import Any, NamedTuple

import numpy as np

from .._support.batches import run_lanes
from .determinants import UNIT_ERROR, Expansion
from .kernels import count_roots, polish_root
from .linear import Points


class Verdicts(NamedTuple):
    """Arrays (equilibrium,). The root is NaN where it is unverified."""

    root: Points
    unstable_roots: np.ndarray
    stable: np.ndarray  # neither this nor unstable roots: linearisation cannot decide

    def put(self, index: np.ndarray, other: "Verdicts") -> None:
        """Overwrite the entries at `index`."""
        for mine, theirs in zip(self, other, strict=True):
            mine[index] = theirs


class _Root(NamedTuple):
    x: np.ndarray  # -inf where there is none
    y: np.ndarray
    error: np.ndarray
    copies: np.ndarray  # 2 for a conjugate pair


def verify(expansion: Expansion, guesses: Points, entry_error: np.ndarray, device: Any) -> Verdicts:
    """Polish two guesses a lane, and keep the rightmost result if a count finds none beyond it."""
    first, second = _two_roots(expansion, guesses, device)
    scale = np.abs(guesses[0]) + np.nan_to_num(np.abs(guesses[1]))
    room = np.minimum(scale, 1 / expansion.lags.max(axis=0))
    just_left = first.x - np.minimum((first.x - second.x) / 2, room / 4)
    # The equilibrium's own error blurs the sign of a real part, but no other method avoids that.
    margin, second_margin = (root.error * entry_error / UNIT_ERROR for root in (first, second))
    error = np.where(np.abs(first.x) > margin, first.error, margin)
    accurate = (error <= 1e-9 * (np.abs(first.x) + first.y) + 1e-12 * room) & (just_left < first.x)
    unstable = accurate & (first.x > margin)

    def count(wanted: np.ndarray, line: np.ndarray) -> np.ndarray:
        counted, index = np.full(len(line), -1.0), np.flatnonzero(wanted)
        if len(index):
            *arrays, degree = expansion if wanted.all() else expansion.take(index)
            lines = np.stack([line[index], room[index] / 2])
            (counted[index],) = run_lanes(
                count_roots, np.asarray(degree), *arrays, lines, device=device
            )
        return counted

    # One count, along the imaginary axis, settles an unstable equilibrium if it finds no new root.
    counted = count(accurate, np.where(unstable, 0, just_left))
    proved = counted == first.copies + second.copies * (unstable & (second.x > second_margin))
    more = unstable & ~proved & (counted > first.copies) & ~(np.abs(second.x) < second_margin)
    proved |= count(more, just_left) == first.copies
    root = np.where(proved, first.x + 1j * first.y, np.nan)
    return Verdicts(root, counted * unstable, proved & (first.x < -margin))


def _two_roots(expansion: Expansion, guesses: Points, device: Any) -> tuple[_Root, _Root]:
    """The distinct roots that the two guesses lead to, the rightmost first."""
    # Off the real axis Newton's method can follow two real roots that have become a complex pair.
    lift = 0.02 * np.minimum(np.nan_to_num(np.abs(guesses[0] - guesses[1])), np.abs(guesses))
    starts = np.stack([guesses.real, np.where(guesses.imag == 0, lift, guesses.imag)], axis=1)
    one, other = (_polished(expansion, start, device) for start in starts)
    swap = other.x > one.x
    first = _Root(*(np.where(swap, b, a) for a, b in zip(one, other, strict=True)))
    second = _Root(*(np.where(swap, a, b) for a, b in zip(one, other, strict=True)))
    apart = np.abs(first.x - second.x) + np.abs(first.y - second.y)
    same = apart <= 1e-7 * (np.abs(first.x) + first.y) + 2 * (first.error + second.error)
    second.x[same] = -np.inf
    return first, second


def _polished(expansion: Expansion, start: np.ndarray, device: Any) -> _Root:
    x, y, error = run_lanes(polish_root, None, *expansion[:3], start, device=device)
    real = y <= error + 1e-14 * np.abs(x)
    return _Root(np.where(error < np.inf, x, -np.inf), np.where(real, 0, y), error, 2 - real)
