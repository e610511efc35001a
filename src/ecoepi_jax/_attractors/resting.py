"""The equilibria that runs can come to rest at, and which of them a run has reached."""

import contextlib
import functools
import warnings

import numpy as np
from jaxtyping import Int

from .._cycles.coordinates import counters
from .._equilibria import Equilibrium, equilibria, invasion_rates
from .._equilibria.classify import stable_among
from .._model.base import Model
from .._model.laws import laws
from .._model.system import populations
from .._solve.describing import Figures
from .._solve.outcomes import Outcome
from .._support.errors import Error, ResultWarning
from .results import Attractor
from .settling import Mask
from .starts import Box, Community

_NEAR = 0.1  # of its size; a sweep calls a state settled when it has a fifth of this left to go
_SIGNED_FLOOR = 1e-3  # of the box: a signed state that tends to zero is never exactly there
NO_MATCH = -1


def known_equilibria(model: Model) -> list[Equilibrium]:
    """None where the search does not apply, as under forcing. The runs then speak alone."""
    with contextlib.suppress(Error), warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)
        return list(equilibria(model))
    return []


def floor_of(model: Model, box: Box) -> np.ndarray:
    """By how much two states on one attractor may differ, however small they are."""
    floor = np.where(populations(model), 0, _SIGNED_FLOOR * box.size)
    return np.where(counters(model, laws(model)), np.inf, floor)


class Rests:
    """The isolated equilibria, as seen by runs within a `community`."""

    def __init__(
        self, model: Model, points: list[Equilibrium], box: Box, community: Community
    ) -> None:
        self.model, self.community, self._floor = model, community, floor_of(model, box)
        self.points = [point for point in points if point.kind != "continuum"]
        self.attracts = functools.cache(self._attracts)

    def match(self, figures: Figures) -> Int[np.ndarray, " member"]:
        """For each run, the number of the equilibrium at which it rests."""
        resting = np.isin(figures["outcome"], [Outcome.STEADY, Outcome.EXTINCT])
        final = np.where(figures["present"], figures["final"], 0)
        best, least = np.full(len(final), NO_MATCH), np.where(resting, 1.0, 0.0)
        for number, point in enumerate(self.points):
            tolerance = _NEAR * np.abs(point.state) + self._floor + np.finfo(float).tiny
            with np.errstate(over="ignore"):
                distance = (np.abs(final - point.state) / tolerance).max(axis=1)
            best[distance < least], least = number, np.fmin(distance, least)
        return best

    def check(self, figures: Figures) -> tuple[Mask, Mask]:
        """The runs at a stable equilibrium, and those that only linger near an unstable one."""
        verdicts = [None if i == NO_MATCH else self.attracts(i) for i in self.match(figures)]
        verdicts = [None if x is None else bool(x) for x in verdicts]
        return np.array([x is True for x in verdicts]), np.array([x is False for x in verdicts])

    def _attracts(self, number: int) -> bool | None:
        """Whether it is stable to the populations of the community; the others are not there."""
        return stable_among(self.model, self.points[number], self.community)

    def unreached(self, reached: np.ndarray) -> list[int]:
        """The stable equilibria of the community that are not among the `reached`."""
        outside = ~self.community & ~counters(self.model, laws(self.model))
        inside = [i for i, point in enumerate(self.points) if not point.state[outside].any()]
        return [i for i in inside if i not in reached and self.attracts(i)]

    def attractor(self, number: int) -> Attractor:
        point, rates = self.points[number], {}
        if point.kind == "isolated":
            with contextlib.suppress(Error):
                rates = invasion_rates(self.model, point.state)
        root = np.nan if point.rightmost_root is None else point.rightmost_root.real
        level = np.where(np.isin(point.states, point.growing), np.nan, point.state)
        return Attractor(
            "steady",
            point.community,
            level,
            level,
            level,
            self.model.states,
            exponent=root,
            invasion_rates=rates,
            equilibrium=point,
            _residents=point.state,
        )
