"""What an analysis means, in a few plain sentences."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from .._model.forcing import forcing
from .._model.noise import has_noise
from .._support.printing import listed
from .analysis import Analysis, Findings

if TYPE_CHECKING:
    from .._attractors.regimes import Overview
    from .._bifurcation.results import Diagram, SpecialPoint
    from .._equilibria import Outbreak

_MOST_POINTS = 4
_CYCLES = {
    "supercritical": "Just on the unstable side, a small stable cycle takes its place.",
    "subcritical": "Its cycle is unstable, so the change is abrupt, and a large disturbance can "
    "bring it on early.",
    "degenerate": "The point is degenerate, so whether a cycle appears is undecided.",
}


def sentences(analysis: Analysis) -> list[str]:
    """Only what the tables show: nothing is said of a part that was not computed."""
    quiet = "All of this is for the model without its noise."
    return [quiet] * has_noise(analysis.model) + _findings(analysis)


def _findings(analysis: Analysis) -> list[str]:
    found, told = analysis.findings, []
    if analysis.long_run:
        from . import long_run

        told += long_run.sentences(analysis.long_run)
    if forcing(analysis.model).period == math.inf:
        return [
            "The forcing does not repeat, so there is no long run to analyse: the page shows one "
            "run. For the whole analysis, repeat a year of it, as in temperature(mod(t, 365))."
        ]
    if found is None and not told:
        return ["The equilibria were not computed; their section says why."]
    if found is not None:
        told += _outbreak(analysis.outbreak) if analysis.outbreak else _stability(found)
    return [
        *told,
        *_behaviour(analysis),
        *(() if analysis.outbreak else _disease(analysis)),
        *_conservation(analysis),
        *(_bifurcations(analysis.diagram) if analysis.diagram else ()),
        *(_other_attractors(analysis.overview) if analysis.overview else ()),
    ]


def changes_stability(diagram: "Diagram", point: "SpecialPoint") -> bool:
    """Whether a stable interval of `point`'s community ends at it."""
    near = 1e-9 * (diagram.range[1] - diagram.range[0])
    return any(
        interval.stable
        and interval.community == point.community
        and min(abs(interval.low - point.value), abs(interval.high - point.value)) <= near
        for interval in diagram.intervals
    )


def _listed(labels: list[str]) -> str:
    return listed(["total extinction" if label == "none" else label for label in labels])


def _stability(found: list[Findings]) -> Iterator[str]:
    stable = [f.label for f in found if f.equilibrium.stable]
    continua = [f.label for f in found if f.equilibrium.kind == "continuum"]
    undecided = [f.label for f in found if f.equilibrium.stable is None and f.label not in continua]
    if not found:
        yield "No equilibrium was found."
    elif not stable:
        yield "No equilibrium is shown to be stable at these parameters."
    elif stable == ["none"]:
        yield "Only total extinction is stable: small populations die out."
    elif len(stable) == 1:
        yield f"The equilibrium {stable[0]} is stable: small disturbances die away."
    else:
        yield f"The equilibria {_listed(stable)} are stable: the start decides the outcome."
    if continua:
        yield f"The equilibria of {_listed(continua)} are not isolated: each lies in a continuum."
    if undecided:
        yield f"Linearisation cannot decide the stability of {_listed(undecided)}."


def _outbreak(found: "Outbreak") -> Iterator[str]:
    number = found.reproduction_number
    fate = "the first cases spread" if number > 1 else "the first cases do not spread"
    yield f"R0 is {number:.4g}, so {fate}. In the end the epidemic burns out."
    yield (
        f"In all {found.final_size:,.4g} are infected. The infectious peak at {found.peak:,.4g}, "
        f"at t = {found.peak_time:.4g}."
    )


def _conservation(analysis: Analysis) -> Iterator[str]:
    if analysis.totals:
        yield "The model conserves a total, so the equilibria depend on the initial values."
    for found in analysis.findings or ():
        if growing := list(found.equilibrium.growing):
            yield f"At {found.label} the rest is steady while {_listed(growing)} goes on counting."


def _behaviour(analysis: Analysis) -> Iterator[str]:
    for found in analysis.leading:
        root = found.equilibrium.rightmost_root
        if root is None or found.equilibrium.stable is None:
            continue
        change = "halves" if found.equilibrium.stable else "doubles"
        swings = (
            f" oscillates with period {2 * math.pi / abs(root.imag):.3g} and" if root.imag else ""
        )
        yield (
            f"A small disturbance of {found.label}{swings} {change} "
            f"every {math.log(2) / abs(root.real):.3g} units of time."
        )
        for name, slope, scaled in analysis.ranked_sensitivities(found)[:1]:
            if abs(scaled) > 0:
                effect = "destabilises" if slope.real > 0 else "stabilises"
                yield (
                    f"For equal relative changes, {name} moves its rightmost root most: "
                    f"raising {name} {effect} it."
                )


def _disease(analysis: Analysis) -> Iterator[str]:
    known = [each for each in analysis.residents if each.number]
    for _, number, _, words in known:
        if number and words:
            fate = "can invade" if number > 1 else "dies out when rare"
            fate = "is at its threshold" if math.isclose(number, 1) else fate
            yield f"{words}, R0 is {number:.4g}, so the disease {fate}."
    if known and not any(each.words for each in known):
        yield "The hosts do not stay at a disease-free equilibrium, so its R0 decides nothing."


def _other_attractors(found: "Overview") -> Iterator[str]:
    name = found.diagram.parameter
    changes = [
        (point, branch)
        for branch in found.cycles
        for point in branch.points
        if any(math.isclose(point.value, end) for each in found.regimes for end in each[:2])
    ]
    for point, branch in changes[:_MOST_POINTS]:
        place, cycle = f"At {name} = {point.value:.6g}", f"the {branch.community} cycle"
        if point.invaders:
            yield f"{place} lies the threshold for {'+'.join(point.invaders)} to invade {cycle}."
        else:
            yield f"{place}, {cycle} has a {point.kind} point."
    for each in [each for each in found.regimes if len(each.attractors) > 1][:_MOST_POINTS]:
        span = f"{'about ' * each.sampled}{each.low:.4g} to {each.high:.4g}"
        yield f"For {name} from {span} the start decides between these: {each.words}."


def _bifurcations(diagram: "Diagram") -> Iterator[str]:
    from .._bifurcation.results import HopfPoint

    name, (low, high) = diagram.parameter, diagram.range
    points = [point for point in diagram.points if changes_stability(diagram, point)]
    if not points and not any(
        i.stable and (i.low > low or i.high < high) for i in diagram.intervals
    ):
        doubt = ", but the search is incomplete: see its notes" if diagram.notes else ""
        yield f"No change of stability was found for {name} from {low:g} to {high:g}{doubt}."
    for point in points[:_MOST_POINTS]:
        place = f"{name} = {point.value:.5g}"
        if isinstance(point, HopfPoint):
            change = "loses" if point.transversality > 0 else "regains"
            cycle = "" if point.invaders else f" {_CYCLES[point.criticality]}"
            yield (
                f"As {name} rises through {point.value:.5g}, {point.community} {change} stability "
                f"at a Hopf point, where oscillations have period {point.period:.3g}.{cycle}"
            )
        else:
            yield f"At {place}, {point.community} changes stability at a {point.description}."
    if len(points) > _MOST_POINTS:
        yield "The tables list further changes of stability."
