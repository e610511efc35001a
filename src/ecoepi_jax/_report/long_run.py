"""The part of an analysis that runs the model: attractors, invasion on them, and permanence."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from .._attractors.boundary import BoundarySet, Examination
from .._attractors.permanence import Permanence, judge_permanence, require_populations
from .._attractors.results import Attractor, Attractors
from .._attractors.search import Survey
from .._attractors.settling import affordable
from .._cycles import PeriodicOrbit, reproduction_number
from .._model.system import populations
from .._support.printing import Table, listed, stability_word

if TYPE_CHECKING:
    from .analysis import Analysis

_STARTS = 128
_MOST_TOLD = 4  # attractors in the summary


@dataclasses.dataclass
class LongRun:
    """`residents` are the boundary's sets that are not at rest, each with its R0 if it has one."""

    attractors: Attractors | None = None
    permanence: Permanence | None = None
    periodic_solutions: list[PeriodicOrbit] = dataclasses.field(default_factory=list)
    residents: list[tuple[BoundarySet, float | None]] = dataclasses.field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        fields = "community", "period", "minimum", "maximum", "stable"
        counts = "starts", "unsettled", "unbounded", "failed"
        return {
            "attractors": self.attractors,
            **{name: getattr(self.attractors, name, None) for name in counts},
            "permanence": self.permanence,
            "periodic_solutions": [
                {name: getattr(orbit, name) for name in fields} for orbit in self.periodic_solutions
            ],
            "residents": [x.to_dict() | {"reproduction_number": r} for x, r in self.residents],
        }

    def tables(self) -> list[Table]:
        found = [x for x in Attractor._listed(self.attractors or []) if isinstance(x, Table)]
        rows = [
            (orbit.community, orbit.period, stability_word(orbit.stable), abs(orbit.multipliers[0]))
            for orbit in self.periodic_solutions
            if len(orbit.multipliers)
        ]
        headers = "community", "period", "stability", "largest multiplier"
        found.append(Table("Solutions with the forcing's period", headers, rows))
        if self.permanence is not None:
            found += [x for x in self.permanence._blocks() if isinstance(x, Table)]
        return found


def long_run(analysis: "Analysis", complete: bool) -> LongRun:
    """A part that fails leaves its note in `analysis`, whose equilibria may not be `complete`."""
    model, found = analysis.model, LongRun()
    points = [each.equilibrium for each in analysis.findings or ()] if complete else None
    varied = None if analysis.diagram is None else analysis.diagram.parameter
    survey = analysis.attempt("long run", lambda: Survey(model, points=points, varied=varied))
    if not survey:
        return found

    def boundary() -> Examination:
        require_populations(model)
        return Examination(survey, 0, None)

    found.attractors = inside = analysis.attempt(
        "long run", lambda: survey.attractors(None, affordable(model, _STARTS))
    )
    if inside is None:
        return found
    if populations(model).any() and (examined := analysis.attempt("long run", boundary)):
        found.permanence = judge_permanence(examined, lambda: inside)
        inside.extend([x.with_share(0, inside.starts) for x in _unreached(examined, inside)])
        found.periodic_solutions = examined.periodic_solutions
        moving = [each for each in examined.sets if each.kind not in ("steady", "runs")]
        found.residents = [(each, _number(analysis, each)) for each in moving]
    for remark in (block for block in inside._blocks() if isinstance(block, str)):
        analysis.remark("long run", remark)
    return found


def _unreached(examined: Examination, inside: Attractors) -> Iterator[Attractor]:
    """The attractors of the boundary that nothing can invade, and that no start led to."""
    reached = {(each.kind, each.community) for each in inside}
    for each in examined.sets:
        closed = all(x < -each.invasion_errors.get(s, 0) for s, x in each.invasion_rates.items())
        new = isinstance(each._source, Attractor) and (each.kind, each.community) not in reached
        if closed and new:
            yield each._source


def _number(analysis: "Analysis", found: BoundarySet) -> float | None:
    infected = {analysis.model.states[i] for i in analysis.infected}
    if not infected or found.community == "none" or infected & set(found.community.split("+")):
        return None
    about = f"On the {found._label()}"
    return analysis.attempt(
        "invasion", lambda: reproduction_number(analysis.model, found._source), about
    )


def sentences(found: LongRun) -> Iterator[str]:
    """What happens in the long run, in plain words."""
    inside = found.attractors
    if inside is None:
        return
    if len(inside) == 1:
        others = inside.unsettled + inside.unbounded + inside.failed
        starts = f"{inside[0].share:.0%} of the starts" if others else "every start tried"
        yield f"In the long run, from {starts}, {_fate(inside[0])}."
    elif inside:
        yield f"The long run depends on the start: there are {len(inside)} attractors."
        for each in inside[:_MOST_TOLD]:
            starts = f"{each.share:.0%} of the starts" if each.share >= 0.01 else "few starts"
            yield f"From {starts}, {_fate(each)}."
    yield from (f"In the long run, {remark}" for remark in inside.remarks())
    if found.permanence is not None:
        yield found.permanence._verdict()


def _fate(found: Attractor) -> str:
    if found.community == "none":
        return "every population dies out"
    present = found.community.split("+")
    names, s = listed(present), "" if present[1:] else "s"
    motion = {
        "steady": f"settle{s} to a steady level",
        "cycle": f"oscillate{s} with period {found.period:.4g}",
        "torus": f"oscillate{s} with two rhythms that never repeat together",
        "chaos": f"fluctuate{s} chaotically",
    }[found.kind]
    if not found.isolated:
        motion = motion if found.kind == "steady" else f"oscillate{s} at a size"
        motion += " that depends on the start"
    sizes = zip(found.states, found.maximum, strict=True)
    lost = [x for x, most in sizes if x not in present and (most == 0 or x in found.invasion_rates)]
    losses = f", and {listed(lost)} {'die' if lost[1:] else 'dies'} out" if lost else ""
    return f"{names} {motion}{losses}"
