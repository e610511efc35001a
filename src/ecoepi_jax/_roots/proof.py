"""Proved rightmost roots in many lanes at once, from their expanded determinants.

One of each group of similar lanes gets eigenvalues. The others start Newton's method from those,
and a count of the roots proves each result. What fails goes on to smaller groups.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._support.batches import run_long
from .._support.errors import NumericalError
from .blocks import nonzero
from .candidates import near_guesses
from .determinants import prepare
from .gammas import has_gamma
from .kernels import prove
from .linear import Linearisation, Points, grain, in_lanes, magnitudes, with_delays
from .rightmost import NO_ROOTS, rightmost_roots
from .totals import total_count

_COARSE, _OWN, _FINE = 8, 12, 40  # intervals of the history behind a guess, as attempts fail
_GENERATOR_ENTRIES = 4_000_000  # held at once


def judge_lanes(
    block: Linearisation,
    sizes: Linearisation,
    error: np.ndarray,
    labels: Sequence[np.ndarray],
    device: Any,
) -> tuple[np.ndarray, ...]:
    """The fields of a `Verdict` on states that all act on each other; NaN roots where unproved."""
    count, felt = len(error), nonzero(block.As).any(axis=(1, 2))
    if not felt.all():
        block, sizes = with_delays(block, felt), with_delays(sizes, felt)
    if len(block.A0) == total_count(block) and not felt.any():
        return tuple(np.full(count, value) for value in NO_ROOTS)
    if len(block.A0) == 1 and not felt.any():
        root, margin = block.A0[0, 0], sizes.A0[0, 0] * error
        return root < -margin, root > margin, root + 0j
    verdict = np.zeros(count, bool), np.zeros(count, int), np.full(count, np.nan + 0j)
    if (prepared := prepare(block, sizes)) is None:
        return verdict
    (recipe, lanes), pending = prepared, np.arange(count)
    scratch = 2 * recipe.slots * recipe.powers
    rounds = [(label, _COARSE) for label in labels] + [(pending, _OWN)]
    rounds += [(label, _FINE) for label in (*labels[-1:], pending) if felt.any()]
    if has_gamma(block):  # its guesses cost as much as judging a lane alone
        rounds = rounds[: len(labels)]
    for label, intervals in rounds:
        index = pending if len(pending) < count else slice(None)  # a slice copies nothing
        leaders, group = _leaders(label[index])
        guesses = _guesses(block, pending[leaders], intervals)
        guesses = np.concatenate([guesses.real, guesses.imag]).take(group, axis=1)
        arrays = jax.tree.map(lambda part, index=index: part[..., index], (error, *lanes))
        stable, unstable, x, y = run_long(
            prove, recipe, guesses, *arrays, device=device, scratch=scratch
        )
        verdict[0][index], verdict[1][index] = stable, unstable
        verdict[2][index] = x + 1j * y
        pending = pending[np.isnan(x)]
        if not len(pending):
            break
    if np.any(grain(block)):
        verdict[2][_may_be_unresolved(block, verdict[2])] = np.nan
    return verdict


def _may_be_unresolved(block: Linearisation, rightmost: Points) -> np.ndarray:
    """The lanes that may have a root near the axis which is too fast for an integral's nodes."""
    gains = magnitudes(block._replace(A0=block.A0 * (1 - np.eye(len(block.A0)))[..., None]))
    gains = np.nan_to_num(gains * grain(block), posinf=0)
    doubtful = (
        gains.sum(axis=1).max(axis=0) > 1
    )  # by Gershgorin's discs, and then in the best units
    doubtful[doubtful] = np.abs(np.linalg.eigvals(gains[..., doubtful].T)).max(axis=1) > 1
    return doubtful | (np.abs(rightmost) * grain(block) > 1)


def _leaders(label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A member from about the middle of each group, and each member's group."""
    members = np.bincount(label)
    order = np.argsort(label.astype(np.min_scalar_type(len(members))), kind="stable")
    middles = np.cumsum(members) - (members + 1) // 2
    return order[middles[members > 0]], (np.cumsum(members > 0) - 1)[label]


def _guesses(block: Linearisation, lanes: np.ndarray, intervals: int) -> Points:
    """(2, lane): approximations to the two rightmost roots."""
    if has_gamma(block):
        return np.transpose([_two_roots(in_lanes(block, lane)) for lane in lanes])
    batch = max(1, _GENERATOR_ENTRIES // (len(block.A0) * (intervals + 1)) ** 2)
    parts = (in_lanes(block, lanes[i : i + batch]) for i in range(0, len(lanes), batch))
    return np.concatenate([near_guesses(part, intervals, 2) for part in parts], axis=1)


def _two_roots(block: Linearisation) -> Points:
    try:
        roots = rightmost_roots(block, 3, beyond=np.inf)
    except NumericalError:
        roots = np.zeros(0, dtype=complex)
    return np.append(roots[np.imag(roots) >= 0], [np.nan, np.nan])[:2]
