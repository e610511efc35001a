"""From the points of a continuation in two parameters to a `BifurcationCurve`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support.errors import NumericalError
from . import continuation as core
from .axis_roots import UNRESOLVED
from .conditions import PARTING, ZERO_FREQUENCY, CrossingCurve, ImaginaryPair, cofactors
from .continuation import Point
from .crossings import Step, resolve
from .curve_results import BifurcationCurve, CurvePoint
from .normal_form import block
from .results import SpecialPoint
from .tracing import Trace


class _Row(NamedTuple):
    point: Point
    unstable: int  # -1 where the roots are unknown
    kind: str | None = None
    second_omega: float = 0.0


@np.errstate(all="ignore")
def scan_curve(origin: SpecialPoint, path: Trace) -> tuple[BifurcationCurve, list[str]]:
    """The curve of points like `origin` along `path`, and what could not be decided on it."""
    chart = path.points[0].problem.chart
    rows, doubts = _rows(path)
    table = np.array([chart.values(row.point.u) for row in rows])
    names = chart.family.names
    curve = BifurcationCurve(
        kind=origin.kind,
        community=origin.community,
        invaders=origin.invaders,
        values=dict(zip(names, table.T, strict=True)),
        states=np.array([_state(row.point) for row in rows]),
        omega=np.array([_omega(row.point) for row in rows]),
        l1=np.array([math.nan if row.kind == "zero-hopf" else _l1(row.point) for row in rows]),
        unstable_roots=np.array([row.unstable for row in rows]),
        points=[_curve_point(row) for row in rows if row.kind],
        ends=path.ends,
        complete=all(path.complete),
        state_names=chart.state_names,
    )
    notes = [f"On the {origin.kind} curve of {origin.community}, {doubt}." for doubt in doubts]
    return curve, notes + path.failures()


def _rows(path: Trace) -> tuple[list[_Row], list[str]]:
    points = [point for point in path.points if _is_regular(point)]
    steps = resolve(points) if points else []
    if not steps:
        reason = PARTING if PARTING in path.ends else path.ends[0]
        raise NumericalError(f"A curve ends where it starts, as {reason}.")
    rows, doubts = [], []
    for step in steps:
        rows.append(_sampled(step, 0))
        try:
            rows += sorted(_within(step), key=lambda row: step.fraction(row.point.u))
        except NumericalError:
            doubts.append("a special point could not be located")
        if step.after.failed == UNRESOLVED:
            doubts.append(UNRESOLVED)
        elif not step.resolved or step.after.failed:
            doubts.append("the other roots could not be followed everywhere")
    rows.append(_sampled(steps[-1], -1))
    events = {event.point.u.tobytes(): event.name for event in path.events}
    for index, row in enumerate(rows):
        if name := events.get(row.point.u.tobytes()):
            beside = [other.point for other in rows[max(index - 1, 0) : index + 2]]
            rows[index] = row._replace(kind=_confirmed(name, row.point, beside))
    first, last = (_final(path, side, rows[side].unstable) for side in (0, -1))
    return [*first, *rows, *last], list(dict.fromkeys(doubts))


def _is_regular(point: Point) -> bool:
    if isinstance(point.problem, CrossingCurve):
        return point.problem.is_crossing(point.u)
    return _omega(point) != 0


def _sampled(step: Step, side: int) -> _Row:
    end = (step.before, step.after)[side]
    return _Row(end.point, end.unstable if end.verified and end.expansion.smooth else -1)


def _within(step: Step) -> Iterator[_Row]:
    """The points that no test function of the continuation finds."""
    before, after = step.before.point, step.after.point
    unstable = min(_sampled(step, side).unstable for side in (0, -1))
    is_hopf = isinstance(after.problem, ImaginaryPair)
    for track in step.tracks:
        if track.first.imag and track.jump:
            point, root = step.locate(track)
            yield _Row(point, unstable, "double-hopf" if is_hopf else "zero-hopf", root.imag)
    units = after.problem.scale[-2:]
    heading = before.tangent[-2:] / units**2
    if not is_hopf and heading @ after.tangent[-2:] < 0:  # the curve doubles back in the plane
        point = core.locate(before, after, lambda p: heading @ p.tangent[-2:])
        if np.linalg.norm(point.tangent[-2:] / units) < 1e-6:
            yield _Row(point, unstable, "cusp")


def _confirmed(name: str, point: Point, beside: list[Point]) -> str | None:
    """The kind of point where the test `name` changes sign."""
    if name == "bautin":  # l1 also changes sign through a pole, at a resonance
        size = min(abs(_l1(other)) for other in beside if other is not point)
        return name if abs(_l1(point)) <= 1e-3 * size else None
    if name == "bogdanov-takens":  # with two null vectors all the cofactors vanish
        size = max(_cofactor_size(other) for other in beside)
        return name if _cofactor_size(point) > 1e-6 * size else "double-zero"
    return name


def _final(path: Trace, side: int, unstable: int) -> list[_Row]:
    """The end of a Hopf curve whose frequency has fallen to zero."""
    end = path.points[side]
    if _omega(end) != 0:
        return []
    chart = end.problem.chart
    inside = not chart.is_at_edge(end.u)
    outward = end.reversed() if side == 0 else end
    regular = path.ends[side] == ZERO_FREQUENCY and inside and not chart.runaway_reason(outward)
    return [_Row(end, unstable, "bogdanov-takens" if regular else None)]


def _cofactor_size(point: Point) -> float:
    matrix = point.problem.chart.expand(point.u).matrix(0.0)
    return float(np.abs(cofactors(block(matrix, point.problem.own))).max())


def _state(point: Point) -> np.ndarray:
    chart = point.problem.chart
    return chart.whole_state(chart.state(point.u), chart.values(point.u))


def _omega(point: Point) -> float:
    return point.problem.omega(point.u) if isinstance(point.problem, ImaginaryPair) else math.nan


def _l1(point: Point) -> float:
    if not _omega(point) > 0:
        return math.nan
    return point.problem.first_lyapunov(point.u)[0]


def _curve_point(row: _Row) -> CurvePoint:
    chart, u = row.point.problem.chart, row.point.u
    return CurvePoint(
        kind=str(row.kind),
        values=dict(zip(chart.family.names, chart.values(u).tolist(), strict=True)),
        state=_state(row.point),
        community=chart.community,
        omegas=tuple(omega for omega in (_omega(row.point), row.second_omega) if omega > 0),
        states=chart.state_names,
    )
