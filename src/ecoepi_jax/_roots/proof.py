"""Proved rightmost roots in many lanes at once, from their expanded determinants.

One of each group of similar lanes gets eigenvalues. The others start Newton's method from those,
and a count of the roots proves each result. What fails goes on to smaller groups.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.batches import run_lanes
from .candidates import near_guesses
from .determinants import UNIT_ERROR, Determinant, expand
from .kernels import count_roots, polish_root
from .linear import Linearisation, Points, in_lanes
from .rightmost import NO_ROOTS
from .totals import total_count

_COARSE, _OWN, _FINE = 8, 12, 40  # intervals of the history behind a guess, as attempts fail
_GENERATOR_ENTRIES = 4_000_000  # held at once
_ACCURACY = 1e-9  # a root with a larger relative error is left to the slower method
_LEAST_ERROR = 1e-12  # ... unless it is this small beside the spacing of the roots, as at zero
_SAME = 1e-7  # roots relatively nearer than this are one root, reached twice
_REAL = 1e-14  # a relative imaginary part that is rounding error


class _Root(NamedTuple):
    x: np.ndarray  # -inf where there is none
    y: np.ndarray
    error: np.ndarray
    copies: np.ndarray  # 2 for a conjugate pair


def judge_lanes(
    block: Linearisation,
    sizes: Linearisation,
    error: np.ndarray,
    labels: Sequence[np.ndarray],
    device: Any,
) -> tuple[np.ndarray, ...]:
    """The fields of a `Verdict` on states that all act on each other; NaN roots where unproved."""
    count, felt = len(error), block.As.any(axis=(1, 2, 3))
    block, sizes = (a._replace(As=a.As[felt], delays=a.delays[felt]) for a in (block, sizes))
    if len(block.A0) == total_count(block) and not felt.any():
        return tuple(np.full(count, value) for value in NO_ROOTS)
    if len(block.A0) == 1 and not felt.any():
        root, margin = block.A0[0, 0], sizes.A0[0, 0] * error
        return root < -margin, root > margin, root + 0j
    stable, unstable, root = (
        np.zeros(count, bool),
        np.zeros(count, int),
        np.full(count, np.nan + 0j),
    )
    determinant, pending = expand(block, sizes), np.arange(count)
    rounds = [(label, _COARSE) for label in labels] + [(pending, _OWN)]
    rounds += [(label, _FINE) for label in (*labels[-1:], pending) if felt.any()]
    for label, intervals in rounds:
        if determinant is None or not len(pending):
            break
        leaders, group = _leaders(label[pending])
        guesses = _guesses(block, pending[leaders], intervals)[:, group]
        lanes = determinant if len(pending) == count else determinant.take(pending)
        with np.errstate(all="ignore"):
            found = _verify(lanes, guesses, error[pending], device)
        stable[pending], unstable[pending], root[pending] = found
        pending = pending[np.isnan(root[pending])]
    return stable, unstable, root


def _leaders(label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A member from about the middle of each group, and each member's group."""
    members = np.bincount(label)
    order = np.argsort(label.astype(np.min_scalar_type(len(members))), kind="stable")
    middles = np.cumsum(members) - (members + 1) // 2
    return order[middles[members > 0]], (np.cumsum(members > 0) - 1)[label]


def _guesses(block: Linearisation, lanes: np.ndarray, intervals: int) -> Points:
    """(2, lane): approximations to the two rightmost roots."""
    batch = max(1, _GENERATOR_ENTRIES // (len(block.A0) * (intervals + 1)) ** 2)
    parts = (in_lanes(block, lanes[i : i + batch]) for i in range(0, len(lanes), batch))
    return np.concatenate([near_guesses(part, intervals, 2) for part in parts], axis=1)


def _verify(
    determinant: Determinant, guesses: Points, entry_error: np.ndarray, device: Any
) -> tuple[np.ndarray, ...]:
    """Polish two guesses a lane, and keep the rightmost result if a count finds none beyond it."""
    first, second = _two_roots(determinant, guesses, device)
    scale = np.abs(guesses[0]) + np.nan_to_num(np.abs(guesses[1]))
    room = np.minimum(scale, 1 / (determinant.lags + determinant.windows.sum(axis=0)).max(axis=0))
    just_left = first.x - np.minimum((first.x - second.x) / 2, room / 4)
    # The equilibrium's own error blurs the sign of a real part, but no other method avoids that.
    margin, second_margin = (root.error * entry_error / UNIT_ERROR for root in (first, second))
    error = np.where(np.abs(first.x) > margin, first.error, margin)
    allowed = _ACCURACY * (np.abs(first.x) + first.y) + _LEAST_ERROR * room
    accurate = (error <= allowed) & (just_left < first.x)
    unstable = accurate & (first.x > margin)

    def count(wanted: np.ndarray, line: np.ndarray) -> np.ndarray:
        counted, index = np.full(len(line), -1.0), np.flatnonzero(wanted)
        if len(index):
            *arrays, degree = determinant if wanted.all() else determinant.take(index)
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
    return proved & (first.x < -margin), counted * unstable, root


def _two_roots(determinant: Determinant, guesses: Points, device: Any) -> tuple[_Root, _Root]:
    """The distinct roots that the two guesses lead to, the rightmost first."""
    # Off the real axis Newton's method can follow two real roots that have become a complex pair.
    lift = 0.02 * np.minimum(np.nan_to_num(np.abs(guesses[0] - guesses[1])), np.abs(guesses))
    starts = np.stack([guesses.real, np.where(guesses.imag == 0, lift, guesses.imag)], axis=1)
    one, other = (_polished(determinant, start, device) for start in starts)
    swap = other.x > one.x
    first = _Root(*(np.where(swap, b, a) for a, b in zip(one, other, strict=True)))
    second = _Root(*(np.where(swap, a, b) for a, b in zip(one, other, strict=True)))
    apart = np.abs(first.x - second.x) + np.abs(first.y - second.y)
    same = apart <= _SAME * (np.abs(first.x) + first.y) + 2 * (first.error + second.error)
    second.x[same] = -np.inf
    return first, second


def _polished(determinant: Determinant, start: np.ndarray, device: Any) -> _Root:
    x, y, error = run_lanes(polish_root, None, *determinant[:4], start, device=device)
    real = y <= error + _REAL * np.abs(x)
    return _Root(np.where(error < np.inf, x, -np.inf), np.where(real, 0, y), error, 2 - real)
