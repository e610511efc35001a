"""From a rough guess to a forced cycle, stable or not.

The guess solves the equations less its own residual. That is taken away little by little, and the
solution is followed round any fold on the way. For a constant guess this turns the forcing up.
"""

from typing import Any

import numpy as np

from .._bifurcation.continuation import Limit, Point, Problem, Steps, Vector, correct, follow
from . import collocation
from .collocation import ROUGH_ERROR
from .conserved import Conditions
from .cycle import Cycle
from .profile import Profile
from .remeshing import resolving_forcing

_SHARE = -1  # among the unknowns: how much of the guess's residual has been taken away
_STEPS = Steps(first=0.25, smallest=1e-3, largest=2.0, count=40, turn=0.6)
_TOO_ROUGH = 1e-4  # the local error at which the mesh is halved
_MOST_INTERVALS = 2000
_GONE = 60.0  # factors of e by which a population's peak has fallen, when it is on its way out


def deformed(guess: Cycle) -> Cycle | None:
    """The solution that `guess` leads to, or None."""
    guess = resolving_forcing(guess, ROUGH_ERROR)
    if cycle := collocation.refine(guess):
        return cycle
    problem = _Deformation(guess)
    onwards = np.zeros_like(problem.scale)
    onwards[_SHARE] = 1.0
    if (first := correct(problem, problem.unknowns(guess.profile.values, 0.0), onwards)) is None:
        return None
    last = follow(first, _STEPS).points[-1]
    return collocation.refine(last.problem.cycle_at(last.u)) if last.u[_SHARE] > 0.999 else None


class _Deformation(Problem):
    """The unknowns are the profile, the totals' leaks, the period, which stays, and the share."""

    tolerance = 1e-5
    limits = (Limit(_SHARE, -0.01, 1.0, "the end"),)

    def __init__(self, guess: Cycle) -> None:
        self.guess, tied = guess, Conditions(guess)
        self._leaks, self._size = len(tied.totals), guess.profile.values.size
        self._residual, self._excesses = collocation.residual(guess), tied.excesses() * tied.sizes
        units = np.repeat(guess.mesh.weights**-0.5, guess.profile.values.shape[1])
        self.scale = np.append(units, np.ones(self._leaks + 2))

    def unknowns(self, values: np.ndarray, share: float) -> Vector:
        return np.r_[values.ravel(), np.zeros(self._leaks + 1), share]

    def cycle_at(self, u: Vector) -> Cycle:
        return collocation.with_unknowns(self.guess, u)

    def equations(self, u: Vector) -> tuple[np.ndarray, Any]:
        cycle = self.cycle_at(u)
        tied, leaks = Conditions(cycle), u[self._size : self._size + self._leaks]
        leak = sum(rate * shape for rate, shape in zip(leaks, tied.leaks, strict=True))
        own = np.r_[collocation.residual(cycle, leak), tied.excesses(), u[_SHARE - 1]]
        of_guess = np.r_[self._residual, self._excesses / tied.sizes, 0.0]
        pinned = np.append(collocation.pinning_row(cycle, self._leaks), 0.0)
        matrix = collocation.with_column(collocation.jacobian(tied, pinned[None]), _SHARE, of_guess)
        return own - (1 - u[_SHARE]) * of_guess, matrix

    def adapted(self, point: Point) -> Point:
        profile = self.cycle_at(point.u).profile
        if profile.local_error() < _TOO_ROUGH or len(profile.mesh) > _MOST_INTERVALS:
            return point
        mesh = profile.mesh.divided(2)
        finer = _Deformation(self.guess.on(mesh))
        change = Profile(profile.mesh, point.tangent[: self._size].reshape(profile.values.shape))
        u = finer.unknowns(profile(mesh.nodes), point.u[_SHARE])
        return Point(u, finer.unknowns(change(mesh.nodes), point.tangent[_SHARE]), finer)

    def stop(self, before: Point, after: Point) -> str | None:
        peaks = [cycle.profile.values.max(axis=0) for cycle in (self.cycle_at(after.u), self.guess)]
        return "a population dies out" if (peaks[0] < peaks[1] - _GONE).any() else None
