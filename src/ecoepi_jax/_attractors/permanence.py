"""`permanence`: whether every population stays away from zero and from infinity."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._cycles.arguments import check_model, require_followable
from .._equilibria import community_mask
from .._equilibria.possible import with_fed
from .._model.base import Model
from .._model.forcing import require_continuous
from .._model.system import populations
from .._support.errors import InputError, count_between
from .._support.printing import Block, listed
from .._support.results import Columns, Record, hold
from .boundary import BoundarySet, Examination
from .results import Attractors
from .search import Survey
from .settling import affordable
from .weights import Boundary, Sets

EVIDENCE = "This is numerical evidence, not a proof."
_STARTS = 256
_RATE_ERROR = 1e-8  # of the largest rate: what a verified equilibrium or orbit leaves in doubt


@dataclasses.dataclass(frozen=True, eq=False)
class Permanence(Record):
    """`permanent` is True, False, or None where the evidence decides nothing.

    `reason` says why, and `boundary` lists the sets that were examined.
    """

    permanent: bool | None
    reason: str
    boundary: list[BoundarySet]

    _COLUMNS = "permanent", "reason"

    def __post_init__(self) -> None:
        hold(self, "boundary", BoundarySet)

    def __bool__(self) -> bool:
        return self.permanent is True

    def to_dict(self) -> dict[str, Any]:
        """The fields, for JSON."""
        return dict(vars(self))

    def _summary(self) -> Columns:
        return {"permanent": self.permanent}

    def _verdict(self) -> str:
        words = {True: "Permanent", False: "Not permanent", None: "Permanence is undecided"}
        return f"{words[self.permanent]}. {self.reason}"

    def _blocks(self) -> Sequence[Block]:
        return [self._verdict(), *BoundarySet._listed(self.boundary)[: bool(self.boundary)]]


def permanence(
    model: Model, *, seed: int = 0, solver: Any = "tsit5", progress: bool | None = None
) -> Permanence:
    """Whether all populations, from every positive start, end up bounded and away from zero.

    It finds the equilibria and attractors of each community that lacks a population, and looks for
    weights p >= 0 with sum(p * invasion rates) > 0 on all those that lead to one another. The
    answer is numerical evidence, not a proof: unstable cycles are not examined, and an attractor
    with a small basin can be missed. Signed states, and states that nothing reads, are not judged.

    Args:
        model: Equations with or without delays, autonomous or periodically forced.
        seed: Chooses the starts of the runs.
        solver: The solver; "kvaerno5" for stiff equations.
        progress: Whether to show progress. By default, in a terminal after a second.

    Example:
        >>> found = ee.permanence(ee.load_model("haque-chattopadhyay:figure-4"))
        >>> found.permanent
        False
    """
    check_model(model, "permanence")
    seed = count_between("seed", seed, 0, 2**63)
    require_populations(model)
    survey = Survey(model, solver)
    inside = functools.partial(survey.attractors, None, affordable(model, _STARTS), seed, progress)
    return judge_permanence(Examination(survey, seed, progress), inside)


def require_populations(model: Model) -> None:
    """Refuse a model for which the question cannot be asked."""
    require_continuous(model, "permanence")
    require_followable(model, "permanence")
    if not populations(model).any():
        raise InputError(
            f"Every state of {model.name} is signed, so it has no population that could die out. "
            "Use attractors."
        )


def judge_permanence(examined: Examination, attractors: Callable[[], Attractors]) -> Permanence:
    """From the boundary and, unless that attracts, the `attractors` of starts off it."""
    sets, boundary = list(examined.sets), _as_arrays(examined)
    groups = boundary.recurrent_groups() if sets else []
    unweighted = []
    for members in groups:
        if (weights := boundary.repelling_weights(members)) is None:
            unweighted.append(members)
            continue
        named = {s: float(p) for s, p in zip(examined.core.states, weights, strict=True) if p > 0}
        for i in members:
            sets[i] = dataclasses.replace(sets[i], weights=named)
    if reason := _attraction(examined, boundary, unweighted):
        return Permanence(False, f"{reason} {EVIDENCE}", sets)
    if reason := _loss(examined, inside := attractors()):
        return Permanence(False, f"{reason} {EVIDENCE}", sets)
    if doubts := _doubts(examined, inside, groups, unweighted):
        return Permanence(None, " ".join(doubts), sets)
    reason = "Runs stay bounded, and every set that lacks a population repels."
    if not sets:
        reason = "Runs stay bounded, and no population can stay absent."
    return Permanence(True, f"{reason} {EVIDENCE}", sets)


def _as_arrays(examined: Examination) -> Boundary:
    core, sets = examined.core, examined.sets

    def table(field: str) -> np.ndarray:
        rows = [[getattr(each, field).get(state, 0.0) for state in core.states] for each in sets]
        return np.array(rows).reshape(len(sets), len(core.states))

    rates, errors = table("invasion_rates"), table("invasion_errors")
    present = np.array([community_mask(core, each.community) for each in sets], bool)
    present = present.reshape(rates.shape)
    errors = ~present * (errors + _RATE_ERROR * np.abs(rates[np.isfinite(rates)]).max(initial=0))
    attracting = np.array([each.attracting for each in sets], bool)
    fed = with_fed(examined.parameter_sets)
    return Boundary(present, rates - errors, rates + errors, attracting, fed)


def _attraction(examined: Examination, boundary: Boundary, unweighted: list[Sets]) -> str | None:
    """Which part of the boundary attracts, if any does."""
    closed = np.flatnonzero((boundary.present | (boundary.high < 0)).all(axis=1))
    for each in sorted((examined.sets[i] for i in closed), key=lambda each: not each.attracting):
        return f"{listed(list(each.invasion_rates))} cannot invade the {each._label()}."
    for members in unweighted:
        if boundary.attracts(members):
            return (
                f"A heteroclinic cycle through {_names(examined, members)} attracts, though each "
                "of its points can be invaded: the populations fall lower at every turn."
            )
    return None


def _loss(examined: Examination, inside: Attractors) -> str | None:
    """How runs that start with every population leave all bounds, if they do."""
    if inside.unbounded:
        return f"Of {inside.starts} starts, {inside.unbounded} grow without bound."
    for found in inside:
        if lost := examined.lacks(found.community):
            starts = f"{found.share:.0%} of the starts" if found.share >= 0.01 else "some starts"
            return f"From {starts}, {listed(lost)} {'die' if lost[1:] else 'dies'} out."
    if examined.unbounded and inside and not any(found.isolated for found in inside):
        return (
            f"{examined.unbounded[0]} alone grows without bound, and the start decides how far "
            "the whole community swings."
        )
    return None


def _doubts(
    examined: Examination, inside: Attractors, groups: list[Sets], unweighted: list[Sets]
) -> list[str]:
    doubts = list(examined.doubts)
    for members in unweighted:
        first = examined.sets[members[0]]._label()
        doubts.append(
            f"No weights show that the sets of {_names(examined, members)} repel, or attract."
            if len(members) > 1
            else f"The best invader of the {first} is at its threshold."
        )
    doubts += [f"{name} alone grows without bound." for name in examined.unbounded]
    # Runs that approach a heteroclinic cycle never settle, and its points have been examined.
    cycles = [{examined.sets[i].community for i in members} for members in groups]
    for face in examined.unsettled:
        absent = set(examined.lacks(face))
        within = [[x for x in cycle if absent <= set(examined.lacks(x))] for cycle in cycles]
        if max(map(len, within), default=0) < 2:
            doubts.append(f"Some runs of {face} did not settle.")
    if inside.failed or not any(found.share for found in inside):
        doubts += [f"With every population, {remark}" for remark in inside.remarks()]
    return doubts


def _names(examined: Examination, members: Sets) -> str:
    return listed(list(dict.fromkeys(examined.sets[i].community for i in members)))
