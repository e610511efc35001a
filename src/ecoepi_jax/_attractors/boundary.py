"""The invariant sets in which some population is absent, and how fast it would grow there."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from .._cycles import PeriodicOrbit
from .._cycles.invasion import growth_rates, invasion_rates
from .._cycles.seasonal import periodic_solutions
from .._equilibria import Equilibrium, community_mask, community_name
from .._equilibria.parameter_sets import ParameterSets
from .._equilibria.possible import unfed
from .._model.forcing import forcing
from .._model.reduced import kept, reduced
from .._model.system import populations, steady_field
from .._support.errors import InputError, NumericalError
from .._support.printing import cell_text
from .._support.progress import progress_bar
from .._support.results import Columns, Record
from .naming import describe
from .rare_runs import RUNS, rates_when_rare
from .results import Attractor, Attractors
from .search import Survey
from .settling import affordable
from .starts import spread

MOST_FACES = 255  # those of eight independent species
_STARTS = 64  # on each face
_SAME = 1e-3  # sets whose periods differ by less, and whose ranges meet, are one

Mask = Bool[np.ndarray, " state"]


@dataclasses.dataclass(frozen=True, eq=False)
class BoundarySet(Record):
    """An equilibrium, or an attractor of the runs that lack some population.

    `kind` is that of an `Attractor`, or "runs" where the equations have no derivative and the
    `invasion_rates` come from runs near the set. `attracting` says whether it attracts the runs of
    its own community. The product of the populations to the powers `weights` grows near it.
    """

    community: str
    kind: str
    attracting: bool
    invasion_rates: Mapping[str, float]
    invasion_errors: Mapping[str, float] = dataclasses.field(default_factory=dict)
    weights: Mapping[str, float] = dataclasses.field(default_factory=dict)
    _source: Any = None  # the equilibrium or the attractor, if there is one

    _COLUMNS = "community", "kind", "attracting", "invasion"
    _PLURAL = "Sets of the boundary"

    def to_dict(self) -> dict[str, Any]:
        """The fields, for JSON."""
        return {name: value for name, value in vars(self).items() if name != "_source"}

    def _label(self) -> str:
        return describe(self.kind, self.community)

    def _computed(self) -> Columns:
        rates = self.invasion_rates.items()
        return {"invasion": {f"{state} invasion rate": rate for state, rate in rates}}

    def _summary(self) -> Columns:
        rates = (f"{state} {cell_text(rate)}" for state, rate in self.invasion_rates.items())
        return {
            "community": self.community,
            "kind": self.kind,
            "attracts its community": self.attracting or (None if self.kind == "runs" else False),
            "growth when rare": ", ".join(rates),
        }


class Examination:
    """Searches every face. `doubts` say what could not be examined; `unsettled` on which faces."""

    def __init__(self, survey: Survey, seed: int, progress: bool | None) -> None:
        self.survey, self.model, self.seed = survey, survey.model, seed
        self.core = reduced(self.model)
        self.parameter_sets = ParameterSets.of(self.core)
        self.sets: list[BoundarySet] = []
        self.doubts: list[str] = []
        self.unsettled: list[str] = []
        self.unbounded: list[str] = []
        faces = [face for face in unfed(self.parameter_sets) if not face.all()]
        if len(faces) > MOST_FACES:
            raise InputError(
                f"{self.model.name} has {len(faces):,} communities that lack a population, and "
                f"permanence examines at most {MOST_FACES}. Leave some populations out."
            )
        forced = forcing(self.model).is_periodic
        self.periodic_solutions = periodic_solutions(self.model) if forced else []
        with progress_bar("Examining the boundary", len(faces), progress) as advance:
            for face in sorted(faces, key=lambda face: (face.sum(), (~face).tolist())):
                self._examine(community_name(self.core, face))
                advance(1)

    def lacks(self, community: str) -> list[str]:
        """The populations that `community` lacks. Counters only follow the others."""
        present = community_mask(self.core, community)
        return [state for state, here in zip(self.core.states, present, strict=True) if not here]

    def _examine(self, community: str) -> None:
        try:
            found = self._attractors(community)
            self._add_all(community, found)
        except NumericalError as error:
            self.doubts.append(f"{community} could not be examined. {error}")

    def _attractors(self, community: str) -> list[Attractor]:
        if community == "none":
            return []
        inside = community_mask(self.model, community) | ~self._judged()
        starts = spread(self.model, self.survey.box, inside, RUNS, self.seed).y0
        if not len(starts):  # it cannot hold the model's totals
            return []
        rates = np.asarray(steady_field(self.model, starts[0]))
        if np.isinf(rates).any():  # such as P / I without I: the model does not live there
            return []
        if np.isnan(rates).any():
            self._add_from_runs(community, starts, attracting=False)
            return []
        count = affordable(self.model, _STARTS)
        return self._noted(community, self.survey.attractors(community, count, self.seed, False))

    def _noted(self, community: str, found: Attractors) -> list[Attractor]:
        self.unsettled += [community] * bool(found.unsettled)
        self.unbounded += [community] * bool(found.unbounded)
        if found.failed:
            self.doubts.append(f"In {community}, {found.remarks()[-1]}")
        return list(found)

    def _add_all(self, community: str, attractors: list[Attractor]) -> None:
        stable = [found.equilibrium for found in attractors]
        for point in self.survey.points:
            if self.lacks(point.community) == self.lacks(community):
                self._add_at_rest(point, community == "none" or point in stable)
        for orbit in self.periodic_solutions:
            if self.lacks(orbit.community) == self.lacks(community):
                self.sets.append(self._of_orbit(orbit))
        for found in attractors:
            if found.equilibrium is None and not self._is_listed(found):
                self.sets.append(self._of_attractor(found))

    def _add_at_rest(self, point: Equilibrium, attracting: bool) -> None:
        if point.kind == "singular":
            starts = np.tile(point.state, (RUNS, 1))
            return self._add_from_runs(point.community, starts, attracting, point)
        if point.kind == "continuum":
            self.doubts.append(f"The equilibria of {point.community} form a continuum.")
        rates = self._absent(point.community, invasion_rates(self.model, point.state))
        self.sets.append(BoundarySet(point.community, "steady", attracting, rates, _source=point))

    def _of_orbit(self, orbit: PeriodicOrbit) -> BoundarySet:
        """A solution of the forcing's period, which may be constant."""
        every, of_invaders = np.abs(orbit.multipliers), np.abs(orbit.transverse_multipliers)
        attracting = bool((every >= 1).sum() == (of_invaders >= 1).sum())
        rates = self._absent(orbit.community, invasion_rates(self.model, orbit))
        return BoundarySet(orbit.community, "cycle", attracting, rates, _source=orbit)

    def _of_attractor(self, found: Attractor) -> BoundarySet:
        if not found.isolated:
            self.doubts.append(f"The runs of {found.community} end in a family, not an attractor.")
        if not set(self.lacks(found.community)) <= set(found.invasion_rates):
            raise NumericalError(f"Its {found.kind} attractor has no invasion rates.")
        simulated = not found.verified and found.kind != "steady"
        growths = growth_rates(found._residents) if simulated else {}
        errors = {state: growth.error for state, growth in growths.items()}
        rates = self._absent(found.community, found.invasion_rates)
        return BoundarySet(found.community, found.kind, True, rates, errors, _source=found)

    def _add_from_runs(
        self, community: str, starts: np.ndarray, attracting: bool, source: Any = None
    ) -> None:
        rare = np.isin(self.model.states, self.lacks(community))
        for rates, errors in rates_when_rare(self.model, starts, rare):
            absent = rare | (self._judged() & (rates < -errors))
            name = community_name(self.core, ~absent[kept(self.core)])
            named = (
                self._absent(name, dict(zip(self.model.states, x.tolist(), strict=True)))
                for x in (rates, errors)
            )
            candidate = BoundarySet(name, "runs", attracting, *named, _source=source)
            if source is not None:  # the runs of its face that come to rest there say no more
                self.sets = [each for each in self.sets if not _is_same(each, candidate)]
            if not any(_is_same(each, candidate) for each in self.sets):
                self.sets.append(candidate)

    def _is_listed(self, found: Attractor) -> bool:
        """A larger face finds the attractors of a smaller one again."""
        alike = [
            each._source
            for each in self.sets
            if each.community == found.community and each.attracting
            if isinstance(each._source, Attractor | PeriodicOrbit)
        ]
        judged, room = self._judged(), 1 + _SAME
        return not self.lacks(found.community) or any(
            (
                found.kind == "steady"
                or np.isclose(known.period, found.period, _SAME, 0, equal_nan=True)
            )
            and (known.minimum <= room * found.maximum)[judged].all()
            and (found.minimum <= room * known.maximum)[judged].all()
            for known in alike
        )

    def _absent(self, community: str, values: Mapping[str, float]) -> dict[str, float]:
        return {state: values[state] for state in self.lacks(community)}

    def _judged(self) -> Mask:
        return populations(self.model) & np.isin(self.model.states, self.core.states)


def _is_same(one: BoundarySet, other: BoundarySet) -> bool:
    return (one.community, one.kind) == (other.community, other.kind) and all(
        abs(rate - other.invasion_rates[state])
        <= one.invasion_errors[state] + other.invasion_errors[state]
        for state, rate in one.invasion_rates.items()
    )
