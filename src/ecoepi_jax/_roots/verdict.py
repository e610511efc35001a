"""`judge`: the stability of one linearisation, or of one in each of many lanes.

Both go block by block. One equation is judged from its characteristic matrix (`rightmost`), which
suits any size. Lanes are judged from the expanded determinant (`proof`), which is a thousand times
quicker; a lane that cannot be proved so is then judged alone.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import NumericalError
from .blocks import split
from .linear import Linearisation, in_lanes, restrict
from .proof import judge_lanes
from .rightmost import ROUNDING, finite, judge_block


class Verdict(NamedTuple):
    """Numbers, or arrays (lane,). Roots on the imaginary axis do not count as unstable."""

    stable: Any  # where a root on the axis leaves it open: None, or False in lanes
    unstable_roots: Any
    rightmost: Any  # Im >= 0; -inf if there is no root; NaN in a lane that could not be verified


def judge(
    linear: Linearisation,
    sizes: Linearisation | None = None,
    error: Any = 0.0,
    labels: Sequence[np.ndarray] = (),
    device: Any = None,
) -> Verdict:
    """The verdict on `linear`. One equation that cannot be verified raises `NumericalError`.

    Args:
        linear: One equation, or lanes of them.
        sizes: The size of the terms that each entry is the sum of; by default the entry's own.
        error: The entries' error relative to those sizes, beyond rounding; one for each lane.
        labels: Arrays (lane,) that give similar lanes the same number, from coarse groups to fine
            ones. A group shares its first guesses of the roots.
        device: Where the lanes are computed.
    """
    sizes = sizes or Linearisation(abs(linear.A0), abs(linear.As), linear.delays)
    error = np.broadcast_to(np.maximum(error, ROUNDING), linear.A0.shape[2:])
    if not error.ndim:
        return _judge_one(linear, sizes, error)
    if (rows := linear.conserved) is not None and rows.ndim == 2:
        linear = linear._replace(conserved=np.repeat(rows[..., None], len(error), axis=-1))
    verdict = _judge_many(linear, sizes, error, labels, device)
    if linear.conserved is not None:
        verdict.rightmost[~np.isfinite(linear.conserved).all(axis=(0, 1))] = np.nan
    for lane in np.flatnonzero(np.isnan(verdict.rightmost)):
        verdict.stable[lane] = False
        with contextlib.suppress(NumericalError):
            alone = _judge_one(in_lanes(linear, lane), in_lanes(sizes, lane), error[lane])
            for lanes, value in zip(verdict, alone, strict=True):
                lanes[lane] = value
    return verdict


def _judge_many(
    linear: Linearisation,
    sizes: Linearisation,
    error: np.ndarray,
    labels: Sequence[np.ndarray],
    device: Any,
) -> Verdict:
    parts, alike = split(linear)
    if alike.all():
        how = functools.partial(judge_lanes, error=error, labels=labels, device=device)
        return _by_blocks(how, parts, sizes)
    # The totals differ in kind between the lanes, as where births equal deaths on one line.
    kinds, verdicts = (np.flatnonzero(alike), np.flatnonzero(~alike)), []
    for lanes in kinds:
        equations = in_lanes(linear, lanes), in_lanes(sizes, lanes)
        verdicts.append(_judge_many(*equations, error[lanes], [a[lanes] for a in labels], device))
    order = np.argsort(np.concatenate(kinds))
    return Verdict(*(np.concatenate(pair)[order] for pair in zip(*verdicts, strict=True)))


def _judge_one(linear: Linearisation, sizes: Linearisation, error: Any) -> Verdict:
    how, (parts, _) = functools.partial(judge_block, error=error), split(finite(linear))
    stable, unstable, root = (part.item() for part in _by_blocks(how, parts, sizes))
    return Verdict(stable if stable or unstable else None, unstable, root)


def _by_blocks(how: Any, parts: list[Any], sizes: Linearisation) -> Verdict:
    """The verdicts that `how` gives on the blocks, put together."""
    lanes = sizes.A0.shape[2:]
    stable, unstable, root = (
        np.ones(lanes, bool),
        np.zeros(lanes, int),
        np.full(lanes, -np.inf + 0j),
    )
    for states, block in parts:
        part = Verdict(*how(block, restrict(sizes, states)))
        stable &= part.stable
        unstable += part.unstable_roots
        further = (part.rightmost.real > np.real(root)) | np.isnan(part.rightmost)
        root = np.where(further, part.rightmost, root)
    return Verdict(stable, unstable, root)
