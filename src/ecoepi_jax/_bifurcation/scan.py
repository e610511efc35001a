"""From the points of one continuation to a `Branch`: its bifurcations and its stability."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._support.errors import NumericalError
from . import continuation as core
from . import normal_form
from .axis_roots import UNRESOLVED, Sample, sample
from .branch_points import locate_crossing
from .chart import Chart
from .continuation import Point, Vector
from .crossings import Step, resolve
from .results import Interval, SpecialPoint

_TOGETHER = 1e-9  # crossings this close, as a fraction of a step, are simultaneous


@dataclasses.dataclass(frozen=True, eq=False)
class Row:
    """A point of a branch: an ordinary one has a `sample`, and a bifurcation is `special`."""

    u: Vector
    tangent: Vector
    sample: Sample | None = None
    special: SpecialPoint | None = None


def scan(points: list[Point]) -> tuple[list[Row], list[str]]:
    """The rows of the branch through `points`, and what could not be decided on it."""
    steps = resolve(points)
    rows, doubts = [_ordinary(steps[0].before)], []
    for step in steps:
        try:
            specials = sorted(_bifurcations(step), key=lambda row: step.fraction(row.u))
            rows += _separated(step, specials)
            omegas = [getattr(row.special, "omega", 0.0) for row in specials]
            if not normal_form.is_resolved(step.after.expansion, 2 * max(omegas, default=0)):
                doubts.append((f"l1 is unknown, as {UNRESOLVED}", step.after))
        except NumericalError:
            doubts.append(("a bifurcation could not be located", step.after))
        if not step.resolved:
            doubts.append(("the roots could not be followed", step.after))
        rows.append(_ordinary(step.after))
    for each in (row.sample for row in rows if row.sample):
        if each.failed:
            doubts.append((each.failed, each))
    doubts += _centres(steps)
    rows, unexplained = _reconcile(rows)
    return rows, _in_words(doubts + unexplained)


def opened_at_a_bifurcation(rows: list[Row]) -> list[Row]:
    """The rows of a closed branch, turned so that no interval is cut in two."""
    first = next((index for index, row in enumerate(rows) if row.special), 0)
    return rows[first:-1] + rows[: first + 1]


def intervals(chart: Chart, rows: list[Row]) -> list[Interval]:
    """The stretches between the bifurcations of a branch, with their stability."""
    cuts = sorted({0, len(rows) - 1, *(i for i, row in enumerate(rows) if row.special)})
    found = []
    for first, last in itertools.pairwise(cuts):
        stretch = rows[first : last + 1]
        values = [float(row.u[-1]) for row in stretch]
        samples = [row.sample for row in stretch if row.sample]
        if not samples or np.allclose(stretch[0].u, [r.u for r in stretch], rtol=1e-12, atol=0):
            continue
        stable, count = _verdict(samples)
        span = slice(first, last + 1)
        found.append(Interval(chart.community, min(values), max(values), stable, count, span))
    return found


def _verdict(samples: list[Sample]) -> tuple[bool | None, int | None]:
    """A stretch's stability and count of unstable roots, from the sample that tells them best."""
    best = min(
        samples, key=lambda s: (not s.verified, not s.expansion.smooth, s.neutral, s.unstable)
    )
    count = best.unstable if best.verified and best.expansion.smooth else None
    if best.unstable:
        return False, count
    is_stable = count == 0 and not best.neutral and not any(each.failed for each in samples)
    return is_stable or None, count


def _ordinary(each: Sample) -> Row:
    return Row(each.point.u, each.point.tangent, sample=each)


def _bifurcations(step: Step) -> Iterator[Row]:
    chart = step.after.point.problem.chart
    inside = [t for t in step.tracks if not t.first.imag and not step.is_transverse(t)]
    turning = _fold_or_crossing(chart, step)
    if turning:
        yield turning
    elif inside and all(track.jump for track in inside):
        point, _ = step.locate(inside[0])
        yield _row(chart, point.u, point.tangent, "degenerate")
    others = [t for t in step.tracks if t not in inside and (chart.is_wanted or not t.first.imag)]
    located = [step.locate(track) for track in others]
    for index, (point, root) in enumerate(located):
        twins = [
            i
            for i, (other, other_root) in enumerate(located)
            if abs(step.fraction(other.u) - step.fraction(point.u)) < _TOGETHER
            and math.isclose(other_root.imag, root.imag, rel_tol=1e-7)
        ]
        if root.imag:
            yield _hopf(chart, step, point, root.imag, simple=len(twins) == 1)
        elif index == twins[0]:
            special = normal_form.branch_point(chart, chart.expand(point.u), transverse=True)
            if len(twins) > 1:
                special = dataclasses.replace(special, kind="degenerate", invaders=())
            # A range often starts where a rate is zero, and with it all of some equation.
            if special.kind != "degenerate" or not chart.is_at_edge(point.u):
                yield Row(point.u, point.tangent, special=special)


def _fold_or_crossing(chart: Chart, step: Step) -> Row | None:
    """A branch crosses where its bordered Jacobian changes sign; it folds where it only turns."""
    before, after = step.before.point, step.after.point
    first, last = (_bordered_determinant(chart, end) for end in (step.before, step.after))
    if first * last < 0:
        u = locate_crossing(before, after, first / (first - last))
        if u is None:
            raise NumericalError("the crossing branches could not be located")
        special = normal_form.branch_point(chart, chart.expand(u), transverse=False)
        return Row(u, after.u - before.u, special=special)
    slopes = np.array([before.tangent[-1], after.tangent[-1]]) / after.problem.scale[-1]
    # Far out on its way to zero or infinity a branch is upright, and its slope is rounding.
    far_out = chart.runaway_reason(after) or chart.runaway_reason(before.reversed())
    if slopes[0] * slopes[1] < 0 and np.abs(slopes).max() > (1e-7 if far_out else 1e-11):
        point = core.locate(before, after, lambda p: p.tangent[-1])
        return _row(chart, point.u, point.tangent, "fold")
    return None


def _bordered_determinant(chart: Chart, end: Sample) -> float:
    _, jacobian = chart.steady(end.point.u, end.expansion)
    units = end.point.problem.scale
    return float(np.linalg.det(np.vstack([jacobian * units, end.point.tangent / units])))


def _hopf(chart: Chart, step: Step, point: Point, omega: float, simple: bool) -> Row:
    if len(step.tracks) == 1:
        others = min(step.before.unstable, step.after.unstable)
        special = normal_form.hopf_point(chart, chart.expand(point.u), omega, others)
        return Row(point.u, point.tangent, special=special)
    there = sample(point, step.before).with_noise(step.after.noise)
    if not there.verified:
        raise NumericalError("the other roots at a Hopf point could not be verified")
    others = there.without(1j * omega).unstable
    special = normal_form.hopf_point(chart, there.expansion, omega, others)
    if not simple:
        slope = there.slopes[np.argmin(np.abs(there.roots - 1j * omega))]
        speed = float(slope.real / point.tangent[-1])
        special = dataclasses.replace(
            special, transversality=speed, l1=math.nan, criticality="degenerate"
        )
    return Row(point.u, point.tangent, special=special)


def _row(chart: Chart, u: Vector, tangent: Vector, kind: str) -> Row:
    special = SpecialPoint(kind=kind, **normal_form.location(chart, chart.expand(u)))
    return Row(u, tangent, special=special)


def _separated(step: Step, specials: list[Row]) -> list[Row]:
    """`specials` with a sample between each two, to give the stability there."""
    rows = specials[:1]
    for earlier, later in itertools.pairwise(specials):
        first, last = step.fraction(earlier.u), step.fraction(later.u)
        if last - first > _TOGETHER:
            middle = core.between(step.before.point, step.after.point, (first + last) / 2)
            rows.append(_ordinary(sample(middle, step.before).with_noise(step.after.noise)))
        rows.append(later)
    return rows


def _centres(steps: list[Step]) -> list[tuple[str, Sample]]:
    doubt = "a pair of roots stays on the imaginary axis, as at a centre"
    found = []
    for step in steps:
        before, after = step.before.point, step.after.point
        moves = abs(after.u[-1] - before.u[-1]) > 1e-3 * after.problem.scale[-1]
        if moves and step.before.oscillates_neutrally and step.after.oscillates_neutrally:
            found += [(doubt, step.before), (doubt, step.after)]
    return found


def _reconcile(rows: list[Row]) -> tuple[list[Row], list[tuple[str, Sample]]]:
    """Mark as degenerate each change in the count of unstable roots that no point explains."""
    samples = {i: r.sample for i, r in enumerate(rows) if r.sample and r.sample.verified}
    fewest = min((each.neutral for each in samples.values()), default=0)
    decided = [i for i, each in samples.items() if each.neutral == fewest]
    rows, doubts = list(rows), []
    for first, last in itertools.pairwise(decided):
        before, after = samples[first], samples[last]
        explained = any(not row.sample or row.sample.failed for row in rows[first : last + 1])
        alike = before.expansion.smooth == after.expansion.smooth
        if before.unstable != after.unstable and alike and not explained:
            index = (first + last + 1) // 2
            row = rows[index]
            rows[index] = _row(after.point.problem.chart, row.u, row.tangent, "degenerate")
            change = f"from {before.unstable} to {after.unstable}"
            doubt = f"the count of unstable roots goes {change} without a regular crossing"
            doubts.append((doubt, row.sample or after))
    return rows, doubts


def _in_words(doubts: list[tuple[str, Sample]]) -> list[str]:
    """One sentence for each kind of doubt, with the span over which it arose."""
    notes = []
    for doubt in dict.fromkeys(text for text, _ in doubts):
        points = [each.point for text, each in doubts if text == doubt]
        chart, values = points[0].problem.chart, [point.u[-1] for point in points]
        span = "..".join(dict.fromkeys(f"{value:.6g}" for value in (min(values), max(values))))
        notes.append(f"At {chart.community}, {chart.family.names[0]} = {span}: {doubt}.")
    return notes
