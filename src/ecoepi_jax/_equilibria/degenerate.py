"""Points at which the Jacobian is singular: false equilibria, folds and continua."""

import numpy as np

from .._model.sums import ROUNDING
from .._model.terms import terms
from .parameter_sets import ACCEPTED, CAUTIOUS, ParameterSets

DEGENERATE = 1e-10  # the conditioning at a fold, at a threshold or on a continuum
VAGUE = 1e-4  # the relative error of the worst-determined equilibrium

# Exactly at a threshold, a neighbouring community's equilibrium solves this one's equations with
# a population that is only rounding error. A saturating rate can likewise vanish at infinity.
_ONLY_ROUNDING, _AT_INFINITY = 1e-6, 1e9  # of the typical size
_PUSH = 0.03  # relative; Newton's method comes back from it, but not to the same point of a line
_MOVED = 5 * VAGUE


def is_genuine(sets: ParameterSets, cell: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Which of these degenerate points, whose rates are small against their terms, are at rest."""
    relative = (state / sets.typical[:, None])[~sets.signed]
    extreme = ((relative > 0) & (relative < _ONLY_ROUNDING)) | (relative > _AT_INFINITY)
    return ~extreme.any(axis=0) & combinations_vanish(sets, cell, state)


def slides(sets: ParameterSets, cell: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Whether each equilibrium, pushed a little, comes to rest beside where it was."""
    unit, moves = np.abs(state) + sets.floor, np.zeros(len(cell), dtype=bool)
    for phase in (1, 2):
        ends, resting, degenerate = settle(
            sets, cell, state + _PUSH * _uneven(len(unit), phase) * unit
        )
        moves |= resting & degenerate & (sets.distance(ends, state) > _MOVED)
    return moves


def settle(sets: ParameterSets, cell: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where short steps from `starts` end, and whether at rest, and whether degenerate."""
    ends = sets.seek(cell, starts, CAUTIOUS)
    residual, conditioning = sets.examine(cell, ends)[:2]
    return ends, residual < ACCEPTED, conditioning < DEGENERATE


def _uneven(count: int, phase: int) -> np.ndarray:
    """A direction (state, 1) that no symmetry of a model singles out."""
    return np.sin(phase + 2.4 * np.arange(count))[:, None]


def combinations_vanish(sets: ParameterSets, cell: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Whether the rates still vanish once their largest terms are eliminated between them.

    Huge terms that two rates share can hide a small one that is far from zero. Each combination
    of rates must be smaller than what an error in the state does to its own terms.
    """
    if (read := terms(sets.model)) is None:
        return np.ones(len(cell), dtype=bool)
    rates = [read.algebra.collected(rate) for rate in read.steady]
    products, zero = list({product: None for rate in rates for product in rate}), 0.0 * cell
    unit = np.abs(state) + sets.floor
    shifted = state + _MOVED * (2 + _uneven(len(state), 0)) * unit
    here, beside = (
        read.values(sets.model, y=y, columns=sets.columns(cell)) for y in (state, shifted)
    )
    table = np.array([[here.rounded(rate.get(p, {})) + zero for p in products] for rate in rates])
    value, moved = (np.array([at.of({p: 1}) + zero for p in products]) for at in (here, beside))
    if not products:
        return np.ones(len(cell), dtype=bool)
    with np.errstate(all="ignore"):
        for row in range(len(table)):
            largest = np.abs(table[row] * value).argmax(axis=0)[None, None]
            column = np.take_along_axis(table[row:], largest, axis=1)
            change = np.where(column[0] != 0, column[1:] / column[0], 0) * table[row]
            left = table[row + 1 :] - change
            table[row + 1 :] = np.where(
                np.abs(left) < len(table) * ROUNDING * np.abs(change), 0, left
            )
        slack = np.abs(moved - value) + _MOVED * np.abs(value)
        # Where a term is 0/0 nothing can be said, and the comparison with NaN is false.
        return ~(np.abs((table * value).sum(axis=1)) > (np.abs(table) * slack).sum(axis=1)).any(
            axis=0
        )
