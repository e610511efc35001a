"""The search for equilibria from many starts, for many problems at once.

A problem is one community in one cell.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from .._support.batches import where
from .degenerate import DEGENERATE, VAGUE, is_genuine, slides
from .newton import Examined
from .parameter_sets import ACCEPTED, CAUTIOUS, NEWTON, ParameterSets

MAX_EQUILIBRIA = 64  # in one problem
_CAUTIONS = np.array([NEWTON, 1e-2, CAUTIOUS])  # each reaches equilibria that the others miss
_ROUNDING = 4e-15  # of a rate, relative to its terms: a residual that looks smaller is luck
_NEARLY_ZERO = 1e-9  # of a signed state's floor: worth asking whether it is zero
_SAME = 1e-10  # states this close are one equilibrium, however small their estimated errors
_ERROR_MARGIN = 4  # the errors are estimates, not bounds
_MOST_FOLDS = 8  # more degenerate points than this in one problem are no coincidence
_SURROUNDING_ROUNDS = 6  # a limit only: the search ends with a round that finds nothing new


class Found(NamedTuple):
    """Equilibria, along the last axis."""

    problem: np.ndarray
    state: np.ndarray  # (state, equilibrium)
    error: np.ndarray  # the relative uncertainty of the state
    continuum: np.ndarray

    def take(self, index: np.ndarray) -> Self:
        """Those at `index`, an array of positions."""
        return type(self)(*(part.take(index, axis=-1) for part in self))

    def join(self, other: Self) -> Self:
        """These, and then the others."""
        return type(self)(*(np.concatenate(p, axis=-1) for p in zip(self, other, strict=True)))


@dataclasses.dataclass(frozen=True)
class Problems:
    """For each problem, its cell (problem,) and which states are present (state, problem)."""

    sets: ParameterSets
    cell: np.ndarray
    present: np.ndarray

    def solve(self, problem: np.ndarray, starts: np.ndarray, caution: Any = NEWTON) -> Found:
        """The equilibria reached from `starts`, with duplicates."""
        problem, state = self._ends(problem, starts, caution)
        return self._accepted(problem, state, *self.sets.check(self.cell[problem], state))[0]

    def solve_and_examine(
        self, problem: np.ndarray, starts: np.ndarray, caution: Any = NEWTON
    ) -> tuple[Found, Examined]:
        """As `solve`, and the examination of each result."""
        problem, state = self._ends(problem, starts, caution)
        examined = self.sets.examine(self.cell[problem], state)
        found, keep = self._accepted(problem, state, examined.residual, examined.conditioning)
        return found, Examined(*where(keep, examined))

    def _ends(self, problem: np.ndarray, starts: np.ndarray, caution: Any) -> Any:
        """The problems and the states of the iterations that stay in range."""
        state = self.sets.seek(self.cell[problem], starts, caution)
        problem, state = where(np.isfinite(state.sum(axis=0)), (problem, state))
        return problem, self._without_rounding(problem, state)

    def _without_rounding(self, problem: np.ndarray, state: np.ndarray) -> np.ndarray:
        """With zero for each signed state that the rates cannot tell from it."""
        if not self.sets.signed.any():
            return state
        tiny = (np.abs(state) < _NEARLY_ZERO * self.sets.floor) & (state != 0)
        if len(doubtful := np.flatnonzero(tiny.any(axis=0))):
            zeroed, state = np.where(tiny, 0, state)[:, doubtful], state.copy()
            holds = self.sets.check(self.cell[problem[doubtful]], zeroed)[0] < _ROUNDING
            state[:, doubtful[holds]] = zeroed[:, holds]
        return state

    def _accepted(
        self, problem: np.ndarray, state: np.ndarray, residual: np.ndarray, conditioning: np.ndarray
    ) -> tuple[Found, np.ndarray]:
        """The equilibria among the states, and which they are."""
        error = np.minimum((residual + _ROUNDING) / (conditioning + 1e-300), VAGUE)
        found = Found(problem, state, error, np.zeros(len(problem), dtype=bool))
        keep = residual < ACCEPTED
        degenerate = np.flatnonzero(keep & (conditioning < DEGENERATE))
        if len(degenerate):
            cell, points = self.cell[problem[degenerate]], state[:, degenerate]
            keep[degenerate] = genuine = is_genuine(self.sets, cell, points)
            if genuine.any():
                sliding = slides(self.sets, cell[genuine], points[:, genuine])
                found.continuum[degenerate[genuine]] = sliding
        return Found(*where(keep, found)), keep

    def distinct(self, found: Found) -> Found:
        """The first of each set of duplicates, and of each problem's points on a continuum."""
        return Found(*where(self.firsts(found), found))

    def unknown(self, known: Found, found: Found) -> Found:
        """The distinct equilibria in `found` that are not among the `known`."""
        return found.take(np.flatnonzero(self.firsts(known.join(found))[len(known.problem) :]))

    def search(self, problem: np.ndarray, starts: int, known: Found | None = None) -> Found:
        """The distinct equilibria of the problems, from about `starts` starts for each.

        The first round covers all scales. Later ones use what has been found, `known` included:
        its scales, and the surroundings of each equilibrium, where a fold puts a second one.
        """
        random = np.random.default_rng(len(problem))
        found = self.explore(problem, starts // 2, self.sets.typical, random)
        found = self.distinct(known.join(found) if known else found)
        fresh = self.explore(problem, starts // 2, self.scales(found), random)
        found = fresh = self.distinct(found.join(fresh))
        for _ in range(_SURROUNDING_ROUNDS):
            if not len(fresh.problem):
                break
            fresh = self.unknown(found, self._surround(fresh, found, starts // 4, random))
            found = found.join(fresh)
        # Many degenerate points in one problem are a continuum too, one that is hard to follow.
        vague = found.error == VAGUE
        crowded = np.bincount(found.problem, vague)[found.problem] > _MOST_FOLDS
        return self.distinct(found._replace(continuum=found.continuum | (vague & crowded)))

    def scales(self, found: Found) -> np.ndarray:
        """The median size of each state in `found`, or else its typical size."""
        sizes = np.abs(found.state[:, ~found.continuum])
        pairs = zip(sizes, self.sets.typical, strict=True)
        return np.array([np.median(row[row > 0]) if row.any() else size for row, size in pairs])

    def explore(self, problem: np.ndarray, count: int, centre: np.ndarray, random: Any) -> Found:
        """The equilibria reached from `count` random starts each: near `centre`, and far off."""
        turn = np.tile(np.arange(count), len(problem))
        problem = np.repeat(problem, count)
        shape = len(centre), len(problem)
        # Five starts in eight scatter about the centre, by half a decade to three. The centre may
        # be in the wrong units, so two scatter about a size common to all states, from 1e-7 to
        # 1e10, and the last gives each state a size of its own in about that range.
        kind = random.integers(8, size=len(problem))
        decades = random.uniform(-1, 1, shape) * np.array([0.5, 1, 1, 2, 3, 1, 1, 8])[kind]
        decades += np.log10(centre)[:, None] * (kind < 5)
        decades += np.where(kind < 7, random.uniform(-7, 10, len(problem)), 1.5) * (kind >= 5)
        starts = 10**decades
        signed = self.sets.signed
        starts[signed] *= random.choice([-1, 1], starts[signed].shape)
        if count > 2:  # the centre itself, and the centre with its signed states at zero
            starts[:, turn == 0] = centre[:, None]
            starts[:, turn == 1] = (centre * ~signed)[:, None]
        caution = random.choice(_CAUTIONS, len(problem))
        return self.solve(problem, starts * self.present[:, problem], caution)

    def firsts(self, found: Found) -> np.ndarray:
        """Which equilibria `distinct` keeps."""
        shared = np.bincount(found.problem)[found.problem] > 1
        keep, rest = ~shared, np.flatnonzero(shared)
        first = np.zeros(len(self.cell), dtype=int)
        for _ in range(MAX_EQUILIBRIA):
            if not len(rest):
                break
            first[found.problem[rest[::-1]]] = rest[::-1]
            leader = first[found.problem[rest]]
            keep[leader] = True
            apart = self.sets.distance(found.state.take(rest, 1), found.state.take(leader, 1))
            same = apart <= _SAME + _ERROR_MARGIN * (found.error[rest] + found.error[leader])
            rest = rest[~(same | (found.continuum[rest] & found.continuum[leader]))]
        return keep

    def _surround(self, fresh: Found, found: Found, count: int, random: Any) -> Found:
        """Search about each fresh equilibrium, and between it and the others of its problem."""
        index = np.repeat(np.flatnonzero(~fresh.continuum), count)
        problem, centre = fresh.problem[index], fresh.state[:, index]
        order = np.argsort(found.problem, kind="stable")
        low, high = (np.searchsorted(found.problem[order], problem, s) for s in ("left", "right"))
        other = found.state[:, order[random.integers(low, high)]]
        moves = random.normal(size=centre.shape) * 10 ** random.uniform(-1.5, 0.5, len(index))
        unit = np.abs(centre) + self.sets.floor
        around = np.where(self.sets.signed[:, None], centre + moves * unit, centre * np.exp(moves))
        between = centre + (other - centre) * random.uniform(0.1, 0.9, len(index))
        use_between = (other != centre).any(axis=0) & (random.random(len(index)) < 0.5)
        return self.solve(problem, np.where(use_between, between, around))
