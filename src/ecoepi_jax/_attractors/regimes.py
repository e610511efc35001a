"""Every attractor across the range of one parameter, and where several coexist.

Equilibria and cycles come from continuation, so their ends are exact. Runs at a few values show
what no Hopf point leads to: a cycle found that way is then followed, and the rest stays a sample.
"""

import dataclasses
import itertools
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._bifurcation.results import Diagram
from .._cycles import CycleBranch, PeriodicOrbit, cycle_branch, periodic_orbit
from .._cycles.oscillations import cycles_of
from .._cycles.seasonal import periodic_solutions
from .._equilibria import community_mask
from .._model.base import Model
from .._model.forcing import forcing
from .._support.errors import Error, ResultWarning
from .._support.printing import Table, listed
from .._support.progress import progress_bar
from .naming import describe
from .results import Attractor
from .search import attractors_along
from .settling import affordable

_VALUES, _STARTS = 24, 16
_SAME_CYCLE = 0.05  # of the period and of the range; a branch is interpolated between its orbits
_SLIVER = 1e-4  # of the range: a branch of cycles begins this near to its bifurcation
_UNDONE = {"unsettled": "did not settle", "unbounded": "grew without bound", "failed": "failed"}


class Stretch(NamedTuple):
    """One attractor between two values. A cycle's `shape` is its period and extremes at both."""

    low: float
    high: float
    kind: str
    community: str
    sampled: bool = False
    shape: np.ndarray | None = None

    def shape_at(self, value: float) -> np.ndarray:
        assert self.shape is not None
        share = (value - self.low) / (self.high - self.low)
        return self.shape[0] + share * (self.shape[1] - self.shape[0])


class Regime(NamedTuple):
    """What attracts between two values: each attractor's kind and community."""

    low: float
    high: float
    attractors: tuple[tuple[str, str], ...]
    sampled: bool  # some of them are known only from runs, so the ends are approximate

    @property
    def words(self) -> str:
        names = [describe(*each, count) for each, count in Counter(self.attractors).items()]
        return listed(names) or "none found"

    def to_dict(self) -> dict[str, Any]:
        found = [{"kind": kind, "community": community} for kind, community in self.attractors]
        return self._asdict() | {"attractors": found}


@dataclasses.dataclass
class Overview:
    """`samples` are the attractors, by the parameter's value, that lie on no branch."""

    diagram: Diagram
    cycles: list[CycleBranch]
    notes: list[str]
    samples: list[tuple[float, Attractor]] = dataclasses.field(default_factory=list)
    regimes: list[Regime] = dataclasses.field(default_factory=list)

    def table(self) -> Table:
        rows = [
            (each.low, each.high, len(each.attractors), each.words + " *" * each.sampled)
            for each in self.regimes
        ]
        title = f"Attractors as {self.diagram.parameter} varies"
        if any(each.sampled for each in self.regimes):
            title += f" (* seen in runs at {_VALUES} values, so the ends are approximate)"
        return Table(title, ("from", "to", "number", "attractors"), rows)


def overview(
    diagram: Diagram, most: int, communities: Sequence[str] | None = None, runs: bool = True
) -> Overview:
    """With up to `most` branches of cycles from Hopf points, and as many from `runs`."""
    found = Overview(diagram, *cycles_of(diagram, most))
    if most and forcing(diagram.model, [diagram.parameter]).is_periodic:
        _follow_forced_solutions(found, communities)
    if not (most and runs):
        return found
    model, name, (low, high) = diagram.model, diagram.parameter, diagram.range
    half = (high - low) / _VALUES / 2
    values = np.linspace(low + half, high - half, _VALUES).tolist()
    starts = affordable(model, _STARTS)
    try:
        with progress_bar(f"Looking for attractors along {name}", _VALUES * starts) as advance:
            seen = attractors_along(model, name, values, starts, advance=advance)
    except Error as error:
        found.notes.append(f"No runs were made to look for other attractors. {error}")
        return found
    samples = [
        (value, each)
        for value, there in zip(values, seen, strict=True)
        for each in _among(model, there, communities)
    ]
    _follow_new_cycles(found, samples, most)
    stretches = list(_stretches(found))
    found.samples = [sample for sample in samples if not _is_known(stretches, *sample)]
    ends = np.array([each.low for each in _regimes(stretches, low, high)[1:]])
    stretches += [
        Stretch(*_cell(value, half, ends), each.kind, each.community, True)
        for value, each in found.samples
    ]
    found.regimes = _regimes(stretches, low, high)
    for cause, did in _UNDONE.items():
        if at := [f"{x:.3g}" for x, its in zip(values, seen, strict=True) if getattr(its, cause)]:
            found.notes.append(f"Some runs {did} at {name} = {listed(at)}.")
    return found


def _cell(value: float, half: float, ends: np.ndarray) -> tuple[float, float]:
    """What a sample stands for: up to a known change before the next sample, or else halfway."""
    near = ends[np.abs(ends - value) < 2 * half].tolist()
    below, above = [x for x in near if x < value], [x for x in near if x > value]
    return max(below, default=value - half), min(above, default=value + half)


def _among(model: Model, found: Iterable[Any], communities: Sequence[str] | None) -> list[Any]:
    wanted = [community_mask(model, community).tolist() for community in communities or ()]
    return [x for x in found if not wanted or community_mask(model, x.community).tolist() in wanted]


def _follow_forced_solutions(found: Overview, communities: Sequence[str] | None) -> None:
    """They take the place of the equilibria, so the unstable ones are followed too."""
    diagram = found.diagram
    middle = diagram.model.replace(**{diagram.parameter: np.mean(diagram.range)})
    try:
        orbits = _among(middle, periodic_solutions(middle), communities)
    except Error as error:
        return found.notes.append(f"The solutions of the forcing's period were not found. {error}")
    for orbit in orbits:
        if not any(_holds(branch, orbit) for branch in found.cycles):
            _follow(found, orbit)


def _holds(branch: CycleBranch, orbit: PeriodicOrbit) -> bool:
    steps = list(_steps(branch, stable_only=False))
    return _is_known(steps, orbit.model.parameters[branch.parameter], orbit)


def _follow(found: Overview, orbit: PeriodicOrbit) -> None:
    name, span = found.diagram.parameter, found.diagram.range
    where = f"the {orbit.community} cycle at {name} = {orbit.model.parameters[name]:.6g}"
    try:
        found.cycles.append(cycle_branch(orbit.model, name, span, orbit))
    except Error as error:
        return found.notes.append(f"No cycles were followed from {where}. {error}")
    if not found.cycles[-1].complete:
        found.notes.append(f"The cycles through {where} stop early: {found.cycles[-1].reason}.")


def _follow_new_cycles(found: Overview, samples: list[tuple[float, Attractor]], most: int) -> None:
    """The simplest first: each doubling of a cascade is narrower than the last."""
    diagram, tried = found.diagram, 0
    cycles = [(value, each) for value, each in samples if each.kind == "cycle" and each.isolated]
    for value, each in sorted(cycles, key=lambda sample: sample[1].period):
        if tried == most or _is_known(list(_stretches(found)), value, each):
            continue
        tried += 1
        there = diagram.model.replace(**{diagram.parameter: value})
        try:
            with warnings.catch_warnings(action="ignore", category=ResultWarning):
                orbit = periodic_orbit(there, **each._start or {})
        except Error:
            continue  # it stays a sample
        if _is_known(list(_stretches(found)), value, orbit):
            samples.remove((value, each))  # the run had not quite reached it
        else:
            _follow(found, orbit)


def _stretches(found: Overview) -> Iterator[Stretch]:
    for interval in found.diagram.intervals:
        if interval.stable:
            yield Stretch(interval.low, interval.high, "steady", interval.community)
    for branch in found.cycles:
        yield from _steps(branch, stable_only=True)


def _steps(branch: CycleBranch, stable_only: bool) -> Iterator[Stretch]:
    for pair in itertools.pairwise(zip(branch.values, branch.orbits, strict=True)):
        (low, first), (high, second) = sorted(pair, key=lambda row: row[0])
        verdicts = first.stable, second.stable
        if low < high and (not stable_only or (True in verdicts and False not in verdicts)):
            shape = np.array([_shape(first), _shape(second)])
            yield Stretch(float(low), float(high), "cycle", branch.community, False, shape)


def _shape(cycle: Any) -> np.ndarray:
    """(the period, for all states; the minima; the maxima)."""
    return np.array([np.full(len(cycle.minimum), cycle.period), cycle.minimum, cycle.maximum])


def _is_same_cycle(one: np.ndarray, other: np.ndarray) -> bool:
    sizes = np.abs(np.array([one[0], one[2], one[2]])) + np.abs(one[1]) * [[0], [1], [1]]
    return not (np.abs(one - other) > _SAME_CYCLE * sizes).any()


def _is_known(stretches: list[Stretch], value: float, found: Any) -> bool:
    """Under forcing, a steady state lies on a branch of cycles that do not move."""
    kind = getattr(found, "kind", "cycle")
    there = [x for x in stretches if x.low <= value <= x.high and x.community == found.community]
    if kind == "steady" and any(each.kind == kind for each in there):
        return True
    shapes = [each.shape_at(value) for each in there if each.kind == "cycle"]
    return kind in ("steady", "cycle") and any(_is_same_cycle(x, _shape(found)) for x in shapes)


def _regimes(stretches: list[Stretch], low: float, high: float) -> list[Regime]:
    ends = np.unique(np.clip([low, high, *(x for each in stretches for x in each[:2])], low, high))
    pieces = []
    for start, end in itertools.pairwise(ends.tolist()):
        middle, there = (start + end) / 2, []
        for each in (each for each in stretches if each.low < middle < each.high):
            shapes = [other.shape_at(middle) for other in there if other.shape is not None]
            if each.shape is None or not any(
                _is_same_cycle(each.shape_at(middle), shape) for shape in shapes
            ):
                there.append(each)
        names = tuple(sorted((each.kind, each.community) for each in there))
        pieces.append(Regime(start, end, names, any(each.sampled for each in there)))
    wide = [each for each in _joined(pieces) if each.high - each.low > _SLIVER * (high - low)]
    exact = {end for each in stretches if each.kind == "steady" for end in each[:2]}
    return _meeting(_joined(wide), exact)


def _meeting(regimes: list[Regime], exact: set[float]) -> list[Regime]:
    """Cycles are known only from just beyond their bifurcation, but reach to its `exact` value."""
    for i in range(1, len(regimes)):
        before, after = regimes[i - 1 : i + 1]
        if len(ends := exact & {before.high, after.low}) == 1:
            (end,) = ends
            regimes[i - 1 : i + 1] = before._replace(high=end), after._replace(low=end)
    return regimes


def _joined(pieces: list[Regime]) -> list[Regime]:
    runs = (list(run) for _, run in itertools.groupby(pieces, key=lambda each: each[2:]))
    return [run[0]._replace(high=run[-1].high) for run in runs]
