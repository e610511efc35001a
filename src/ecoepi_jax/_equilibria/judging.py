"""The verified rightmost root of very many equilibria.

One of each group of similar equilibria gets eigenvalues. The others start Newton's method from
those, and a count of the roots proves each result. What fails goes on to smaller groups, and at
last, one by one, to the method that `roots` uses.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.base import Model
from .._model.system import Structure, structure
from .._roots.candidates import generator_eigenvalues
from .._roots.determinants import Block, expand
from .._roots.linear import Linearisation, Points, groups
from .._roots.proof import Verdicts, verify
from .._support.errors import NumericalError
from .classify import entry_error, judge_lane
from .newton import Examined

_GENERATOR_ENTRIES = 4_000_000  # held at once


def judge_all(
    model: Model,
    examined: Examined,
    error: np.ndarray,
    labels: Sequence[np.ndarray],
    device: Any = None,
) -> Verdicts:
    """The verdict on each examined equilibrium, whose state has the relative `error`.

    Each of `labels` gives similar equilibria the same number, from coarse groups to fine ones.
    """
    count = len(error)
    result = Verdicts(np.full(count, -np.inf + 0j), np.zeros(count), np.ones(count, dtype=bool))
    for block in _blocks(structure(model), examined, entry_error(error)):
        part = _judge_block(block, labels, device)
        further = (part.root.real > result.root.real) | np.isnan(part.root)
        result = Verdicts(
            np.where(further, part.root, result.root),
            result.unstable_roots + part.unstable_roots,
            result.stable & part.stable,
        )
    for lane in np.flatnonzero(np.isnan(result.root)).tolist():
        with contextlib.suppress(NumericalError):
            stable, unstable, root = judge_lane(model, examined, lane, error[lane])
            result.put(lane, Verdicts(root, unstable, stable is True))  # pyright: ignore
    return result


def _blocks(shape: Structure, examined: Examined, error: np.ndarray) -> list[Block]:
    n = len(examined.jacobian)
    columns, delays = (
        np.array([*range(n), *shape.lag_states]),
        np.array([*[-1] * n, *shape.lag_delays]),
    )
    pattern = (examined.jacobian != 0).any(axis=-1)
    blocks = []
    for states in groups(pattern @ (columns[:, None] == np.arange(n))):
        read = np.isin(columns, states) & ((delays < 0) | pattern[states].any(axis=0))
        index = np.ix_(states, read)
        used = np.unique(delays[read])[1:]
        blocks.append(
            Block(
                examined.jacobian[index],
                examined.size[index],
                error,
                examined.delays[used],
                tuple(np.searchsorted(states, columns[read]).tolist()),
                tuple((np.searchsorted([-1, *used], delays[read]) - 1).tolist()),
            )
        )
    return blocks


def _judge_block(block: Block, labels: Sequence[np.ndarray], device: Any) -> Verdicts:
    count = len(block.error)
    if len(block.columns) == 1:
        root, error = block.entries[0, 0], block.sizes[0, 0] * block.error
        return Verdicts(root + 0j, root > error, root < -error)
    result = Verdicts(np.full(count, np.nan + 0j), np.zeros(count), np.zeros(count, dtype=bool))
    expansion, pending = expand(block), np.arange(count)
    if expansion is None:
        return result
    rounds = [(label, 8) for label in labels] + [(pending, 12)]
    rounds += [(labels[-1], 40), (pending, 40)] if len(block.delays) else []
    for label, intervals in rounds:
        leaders, group = _leaders(label[pending])
        guesses = _guesses(block.take(pending[leaders]), intervals)[:, group]
        lanes = expansion if len(pending) == count else expansion.take(pending)
        with np.errstate(all="ignore"):
            result.put(pending, verify(lanes, guesses, block.error[pending], device))
        pending = pending[np.isnan(result.root[pending])]
        if not len(pending):
            break
    return result


def _leaders(label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A member from about the middle of each group, and each member's group."""
    members = np.bincount(label)
    order = np.argsort(label.astype(np.min_scalar_type(len(members))), kind="stable")
    middles = np.cumsum(members) - (members + 1) // 2
    return order[middles[members > 0]], (np.cumsum(members > 0) - 1)[label]


def _guesses(block: Block, intervals: int) -> Points:
    """Approximations (2, lane) to the two rightmost roots with Im >= 0; NaN if there is one."""
    n = len(block.entries)
    place = np.zeros((1 + len(block.delays), len(block.columns), n))
    place[np.add(block.source_delays, 1), range(len(block.columns)), block.columns] = 1
    matrices = np.moveaxis(block.entries, -1, 0)[:, None] @ place
    linear = Linearisation(matrices[:, 0], matrices[:, 1:], block.delays.T)
    if len(block.delays):
        batch = max(1, _GENERATOR_ENTRIES // (n * (intervals + 1)) ** 2)
        starts = range(0, len(matrices), batch)
        parts = [Linearisation(*(part[i : i + batch] for part in linear)) for i in starts]
        values = [_two_rightmost(generator_eigenvalues(part, intervals)) for part in parts]
        return np.concatenate(values, axis=1)
    return _two_rightmost(np.linalg.eigvals(linear.A0))


def _two_rightmost(values: Points) -> Points:
    upper = np.where(values.imag >= 0, values, np.nan).astype(complex)
    return np.take_along_axis(upper, np.argsort(-np.real(upper))[:, :2], axis=1).T
