"""Average Lyapunov weights: whether the invariant sets of the boundary repel, from their rates.

With weights p >= 0, the product of x^p grows near a set at the rate p.r, where r holds the rates of
the absent populations and zeros for the rest. An orbit near the boundary can only linger about sets
that lead back to one another, so each such group needs weights of its own (Hofbauer and Schreiber,
"Permanence via invasion graphs", J. Math. Biol., 2022).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import optimize
from scipy.sparse import csgraph

Masks = Bool[np.ndarray, "set population"]
Rates = Float[np.ndarray, "set population"]
Sets = Int[np.ndarray, " member"]

_LEAST_MARGIN = 1e-7  # of a set's largest rate: the linear programme is no more accurate than this


class Boundary(NamedTuple):
    """A rate lies between `low` and `high`, which are zero where the population is present."""

    present: Masks
    low: Rates
    high: Rates
    attracting: Bool[np.ndarray, " set"]  # among the runs of its own community
    with_fed: Callable[[Masks], Masks]  # communities, and all that they would bring into being

    def passages(self) -> Bool[np.ndarray, "set set"]:
        """Whether an orbit inside the boundary might lead from one set to another.

        The rates only rule passages out, so some of those that are left may not exist.
        """
        present, count = self.present, len(self.present)
        grows, falls = ~present & (self.high >= 0), present | (self.low <= 0)
        leads = np.zeros((count, count), dtype=bool)
        for source, here in enumerate(present):
            on_the_way = self.with_fed(here | (present & grows[source]))
            arrives = (on_the_way | ~present).all(axis=1) & (falls | ~on_the_way).all(axis=1)
            leads[source] = arrives & ~on_the_way.all(axis=1)
            if self.attracting[source]:  # then only an invader takes a run away, and it may fail
                stays_inside = (present <= here).all(axis=1)
                invaded = self.with_fed(here | np.diag(grows[source]))
                passing = grows[source] & ~invaded.all(axis=1)
                leads[source] &= ~stays_inside | (falls & passing).any(axis=1)
        return leads

    def recurrent_groups(self) -> list[Sets]:
        """The sets, in groups whose members might all lead to one another."""
        count, group = csgraph.connected_components(self.passages(), connection="strong")
        return [np.flatnonzero(group == each) for each in range(count)]

    def repelling_weights(self, members: Sets) -> np.ndarray | None:
        """Weights whose product grows at every one of `members`."""
        return _weights(self.low[members])

    def attracts(self, members: Sets) -> bool:
        """Whether some product falls at `members`, and wherever in the boundary they lead."""
        reached = csgraph.breadth_first_order(self.passages(), members[0], True, False)
        return _weights(-np.array([self._fastest(each) for each in reached])) is not None

    def _fastest(self, member: int) -> np.ndarray:
        """Upper bounds on the rates. One that is fed by a faster population has none."""
        here, high = self.present[member], self.high[member]
        fed = self.with_fed(here | (high > high[:, None])).diagonal()
        return np.where(fed & ~here, np.inf, high)


def _weights(rates: Rates) -> np.ndarray | None:
    """Weights that sum to one and make every row's sum positive, by the widest margin."""
    usable = np.isfinite(rates).all(axis=0)
    rows = rates[:, usable]
    if not (rows > 0).any(axis=1).all():
        return None
    rows = rows / rows.max(axis=1, keepdims=True)
    count = rows.shape[1]
    best = optimize.linprog(
        c=[0] * count + [-1],
        A_ub=np.c_[-rows, np.ones(len(rows))],
        b_ub=np.zeros(len(rows)),
        A_eq=[[1] * count + [0]],
        b_eq=[1],
        bounds=[(0, None)] * count + [(None, None)],
    )
    if not best.success or best.x[-1] < _LEAST_MARGIN:
        return None
    weights = np.zeros(rates.shape[1])
    weights[usable] = best.x[:-1]
    return weights
