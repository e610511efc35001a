"""The expansion of a model that conserves totals, tied to the totals of its start.

Each total makes the rates dependent, and gives the linearisation a root at zero. Both go away in

    y' = rates - pull @ (each total's excess over its starting value).

Where the excesses vanish these equations have the model's own solutions, and a total that strays
from there decays at about the rate `speed`. So their equilibria are isolated, and their
bifurcations are exactly the model's.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._roots.factors import factor, held
from .._roots.linear import Linearisation
from .taylor import Family, Mask, Taylor

_DEPENDENT = 1e-12  # what rounding leaves of totals that cancel, relative to their terms
_DIFFERENCE = 1e-6  # of a parameter, for the slopes of the weights, which only steer


@dataclasses.dataclass(frozen=True, eq=False)
class Tied(Taylor):
    """The fields of `Taylor` are those of the tied equations. Its roots are the model's own."""

    untied: Taylor
    pull: Float[np.ndarray, "state total"]
    weights: Float[np.ndarray, "total state"]
    weights_at: Callable[[np.ndarray], np.ndarray]  # for other values of the parameters
    outside: Float[np.ndarray, "combination total"]  # totals that hold no present state
    present: Mask

    @property
    def free(self) -> Taylor:
        return self.untied

    def tie(self, table: np.ndarray) -> np.ndarray:
        return _tie(self.pull, table)

    @functools.cached_property
    def linear(self) -> Linearisation:
        return self.untied.linear._replace(conserved=self.weights)

    def change(self, state: np.ndarray, values: np.ndarray) -> Linearisation:
        return self.untied.change(state, values)

    def block(self, kept: Mask) -> Linearisation:
        # The absent states feed the present ones, so alone they keep only totals of their own.
        rows = self.weights if kept[self.present].any() else self.outside @ self.weights
        return self.untied.block(kept)._replace(conserved=rows[:, kept] if len(rows) else None)

    def matrix(self, root: complex) -> np.ndarray:
        return self.untied.matrix(root) + self.pull @ self.weights @ self._held(root)

    def matrix_slope(self, root: complex) -> np.ndarray:
        _, slope = held(self.delays, self.spreads, root)
        change = self.untied.gradient * slope @ self.lift
        return self.untied.matrix_slope(root) + self.pull @ self.weights @ change

    def matrix_changes(self, root: complex, state: np.ndarray, values: np.ndarray) -> np.ndarray:
        free, (amount, _) = self.untied, held(self.delays, self.spreads, root)
        longer = self.delay_changes(root, state, values) * factor(self.delays, self.spreads, root)
        change = (
            free.gradient_changes(state, values) * amount + free.gradient * longer
        ) @ self.lift
        reweighted = np.tensordot(values, self._weight_slopes(), 1) @ self._held(root)
        totals = self.weights @ change + reweighted
        return free.matrix_changes(root, state, values) + self.pull @ totals

    def _held(self, root: complex) -> np.ndarray:
        """What v exp(root t) puts in each state and on the way to it, so that weights sum it."""
        amount, _ = held(self.delays, self.spreads, root)
        return np.eye(len(self.state)) + self.untied.gradient * amount @ self.lift

    def _weight_slopes(self) -> Float[np.ndarray, "varied total state"]:
        shifts = np.diag(_DIFFERENCE * np.where(self.values, np.abs(self.values), 1))
        ends = [
            (self.weights_at(self.values + h), self.weights_at(self.values - h)) for h in shifts
        ]
        return np.array(
            [(up - down) / (2 * h.sum()) for h, (up, down) in zip(shifts, ends, strict=True)]
        )


def tied(family: Family, whole: Taylor, present: Mask, units: np.ndarray, speed: float) -> Tied:
    """The tied equations, from the expansion of the rates and then the excesses."""
    n, weights = len(present), family.weights(whole.values)
    outside = combinations_without(present, weights)
    pull = np.zeros((n, len(weights)))
    inside = len(weights) - len(outside)
    pull[present] = pull_for(weights[:, present], units[present], speed, inside)
    if len(outside):
        absent = (outside @ weights)[:, ~present]
        pull[~present] = pull_for(absent, units[~present], speed, len(outside)) @ outside
    untied = whole.with_rows(lambda table: table[:n])
    fields = vars(whole.with_rows(functools.partial(_tie, pull)))
    return Tied(
        **fields,
        untied=untied,
        pull=pull,
        weights=weights,
        weights_at=family.weights,
        outside=outside,
        present=present,
    )


def pull_for(
    weights: Float[np.ndarray, "total state"], units: np.ndarray, speed: float, rank: int
) -> Float[np.ndarray, "state total"]:
    """A pull that acts on each total's largest members, and leaves a rare one's equation alone.

    weights @ pull has positive eigenvalues, and changes smoothly with the states' `units`.
    """
    shares = weights * units
    sizes = _lengths(shares)
    if not np.isfinite(sizes).all():
        return np.full(shares.T.shape, np.nan)
    left, _, right = np.linalg.svd(shares / sizes[:, None], full_matrices=False)
    return speed * units[:, None] * (left[:, :rank] @ right[:rank]).T / sizes


def _tie(pull: np.ndarray, table: np.ndarray) -> np.ndarray:
    return table[: len(pull)] - np.tensordot(pull, table[len(pull) :], 1)


def combinations_without(present: Mask, weights: np.ndarray) -> np.ndarray:
    """The combinations of the totals in which every present state cancels."""
    own = np.nan_to_num(weights[:, present], posinf=0, neginf=0)
    if len(own) == 1:
        return np.ones((int(not own.any()), 1))
    # Rows and columns are scaled alike, so that the states' units do not decide the rank.
    own = own / _lengths(own.T)
    sizes = _lengths(own)
    left, values, _ = np.linalg.svd(own / sizes[:, None])
    combinations = left.T[np.count_nonzero(values > _DEPENDENT) :]
    return np.where(np.abs(combinations) > _DEPENDENT, combinations, 0) / sizes


def _lengths(rows: np.ndarray) -> np.ndarray:
    """The length of each row, or one for a row of zeros."""
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths == 0, 1.0, lengths)
