"""`branches`: every branch of equilibria over a range of one parameter, from the model alone."""

import dataclasses
import warnings
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from .._equilibria import community_mask, community_name, community_names
from .._model.base import Model
from .._model.forcing import forcing
from .._model.reduced import kept
from .._support.errors import ResultWarning
from .._support.progress import progress_bar
from . import continuation as core
from .branch_points import crossing_starts, invasion_start
from .chart import Chart, Steady
from .checks import checked_family, checked_name, checked_range
from .continuation import Point
from .results import Branch, Diagram, HopfPoint, SpecialPoint
from .scan import Row, intervals, opened_at_a_bifurcation, scan
from .seeds import Seeds, find_seeds
from .taylor import Family
from .tracing import Trace, trace

Communities = str | Sequence[str] | None

MOST_BRANCHES = 500


def branches(
    model: Model,
    parameter: str,
    range: Sequence[float],
    community: Communities = None,
    *,
    progress: bool | None = None,
) -> Diagram:
    """The branches of non-negative equilibria as `parameter` goes over `range` = (low, high).

    Each is followed round its folds, with its stability and its fold, transcritical, pitchfork
    and Hopf points. `community`, a name or several, keeps only those. Whatever could not be
    decided is in the result's `notes`, and is also given as a `ResultWarning`.

    Args:
        model: Autonomous equations, with or without delays.
        parameter: The name of the parameter to vary.
        range: Its lowest and highest value.
        community: One or several, such as "S+I+P"; by default all.
        progress: Whether to show progress. By default, in a terminal after a second.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> ee.branches(model, "k", (1, 12)).points
        Bifurcations of equilibria
           k  community  i    y  kind
        -  -  ---------  -  ---  ----------------------------------------
        0  2  none       0    0  transcritical point, the threshold for i
        1  4  i          2    0  transcritical point, the threshold for y
        2  8  i+y        2  1.6  supercritical Hopf point, destabilising
    """
    return with_warnings(find_diagram(model, parameter, range, community, progress))


def any_branches(
    model: Model, parameter: str, span: Sequence[float], community: Communities
) -> Diagram:
    """`branches`. Under periodic forcing there are none, and the diagram is left to the cycles."""
    if not forcing(model, [parameter]).is_periodic:
        return branches(model, parameter, span, community)
    return Diagram(model, parameter, checked_range(model, parameter, span), [], [], [])


def with_warnings(diagram: Diagram) -> Diagram:
    """`diagram`, once the caller of the public function has been warned of its notes."""
    for note in diagram.notes:
        warnings.warn(note, ResultWarning, stacklevel=3)
    return diagram


def find_diagram(
    model: Model,
    parameter: str,
    span: Sequence[float],
    community: Communities,
    show: bool | None,
    every_crossing: bool = False,
    seeds: Seeds | None = None,
) -> Diagram:
    """`branches` without the warnings; with `every_crossing`, also the idle Hopf points."""
    family, ranges = checked_family(model, {checked_name(parameter): span})
    wanted = None if community is None else community_names(family.model, community)
    search = _Search(family, ranges, wanted, seeds)
    # A range may end where the field is 0/0. Values that are not finite are checked for.
    with progress_bar(f"Branches in {parameter}", 1.0, show) as advance, np.errstate(all="ignore"):
        search.run(advance)
    asked = [each for each in search.found if each.chart.is_wanted]
    asked.sort(key=lambda each: (each.chart.size, list(~each.chart.present), each.rows[0].u[-1]))
    points = [row.special for each in search.found for row in each.rows if row.special]
    finished = [_branch(each, points, every_crossing) for each in asked]
    shown = _distinct([point for branch in finished for point in branch.points], search)
    notes = [text for label, text in search.notes if not wanted or label in ("", *wanted)]
    low, high = ranges[0].tolist()
    return Diagram(model, parameter, (low, high), finished, shown, list(dict.fromkeys(notes)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Found:
    chart: Chart
    trace: Trace
    rows: list[Row]


class _Search:
    """Follows a branch from each seed, and from each branch point, that is not on a known one."""

    def __init__(
        self, family: Family, ranges: np.ndarray, wanted: list[str] | None, seeds: Seeds | None
    ) -> None:
        self.family, self.ranges, self.wanted = family, ranges, wanted
        # A branch may exist only briefly, so the smaller communities show where it starts.
        masks = [community_mask(family.model, name) for name in wanted or ()]
        self.within = np.any(masks, axis=0) if masks else np.ones(len(family.model.states), bool)
        self.seeds = seeds or find_seeds(family, ranges[0], self.within, wanted)
        self.found: list[_Found] = []
        self.notes = list(self.seeds.notes)
        self._offshoots: deque[Point] = deque()

    def run(self, advance: Callable[[float], None]) -> None:
        seeds, charts = self.seeds, {}
        communities = len(np.unique(seeds.present, axis=0))
        for value, state, present in zip(seeds.values, seeds.states, seeds.present, strict=True):
            new = Chart(self.family, present, seeds.typical, self.ranges, self.wanted)
            chart = charts.setdefault(present.tobytes(), new)
            u = np.append(chart.coordinates(state), value)
            is_new = not self._known(chart)
            self._visit(Point(u, np.eye(len(u))[-1], Steady(chart, u)))
            if is_new and self._known(chart):
                advance(1 / communities)
        while self._offshoots:
            self._visit(self._offshoots.popleft())

    def _known(self, chart: Chart) -> list[Trace]:
        return [f.trace for f in self.found if np.array_equal(f.chart.present, chart.present)]

    def _visit(self, guess: Point) -> None:
        """Follow the branch through `guess` if it is a new one."""
        chart = guess.problem.chart
        known = self._known(chart)
        if np.any(chart.present & ~self.within) or any(each.contains(guess) for each in known):
            return
        if not (chart.is_wanted or chart.expand(guess.u).smooth):
            return  # without a linearisation it cannot show where larger communities begin
        if chart.family.shape.state_in_delays and chart.reads_future(chart.expand(guess.u)):
            return
        if len(self.found) >= MOST_BRANCHES:
            self.notes.append(("", f"Only the first {MOST_BRANCHES} branches are followed."))
            return
        start = core.correct(guess.problem, guess.u, guess.tangent)
        if start is None:
            return self._note_lost(guess)
        (low, high), is_known = self.ranges[0], any(each.contains(start) for each in known)
        if is_known or not low <= start.u[-1] <= high or not chart.lasts(start.u):
            return
        path = trace(start)
        if len(path.points) < 2 or _is_vertical(path):
            return self._note_lost(guess)
        if not any(each.contains(path.points[len(path.points) // 2]) for each in known):
            self._add(chart, path)

    def _note_lost(self, guess: Point) -> None:
        # At the range's ends and the model's own value, a singular equilibrium is no surprise.
        chart, (name,) = guess.problem.chart, self.family.names
        if not chart.is_at_edge(guess.u) and guess.u[-1] != self.family.model.parameters[name]:
            text = f"An equilibrium of {chart.community} is singular, and could not be followed."
            self.notes.append((chart.community, text))

    def _add(self, chart: Chart, path: Trace) -> None:
        rows, doubts = scan(path.points)
        if core.CLOSED in path.ends:
            rows = opened_at_a_bifurcation(rows)
        self.found.append(_Found(chart, path, rows))
        self.notes += [(chart.community, text) for text in [*doubts, *path.failures()]]
        for row in rows:
            self._offshoots += _starts_from(chart, row)


def _is_vertical(path: Trace) -> bool:
    """Whether the parameter never moves: a continuum of equilibria at one value."""
    values = [point.u[-1] for point in path.points]
    return bool(np.ptp(values) < 1e-11 * path.points[0].problem.scale[-1])


def _starts_from(chart: Chart, row: Row) -> list[Point]:
    if row.special is None or row.special.kind not in ("transcritical", "pitchfork"):
        return []
    if not row.special.invaders:
        return crossing_starts(chart, row.u, row.tangent)
    start = invasion_start(chart, row.u)
    return [] if start is None else [start]


def _branch(found: _Found, points: list[SpecialPoint], every_crossing: bool) -> Branch:
    """The finished branch. An end that runs into a smaller community's point is joined to it."""
    chart = found.chart
    rows = [row for row in found.rows if every_crossing or not _is_idle(row.special)]
    ends = list(found.trace.ends)
    states = [chart.whole_state(chart.state(row.u), chart.values(row.u)) for row in rows]
    for side, end in ((0, found.trace.points[0].reversed()), (-1, found.trace.points[-1])):
        if junction := _junction(chart, end, points):
            at = 0 if side == 0 else len(rows)
            rows.insert(at, Row(np.append(end.u[:-1], junction.value), end.tangent, None, junction))
            states.insert(at, junction.state)
            ends[side] = f'it joins the "{junction.community}" branch'
    return Branch(
        community=chart.community,
        values=np.array([row.u[-1] for row in rows]),
        states=np.array(states),
        points=list(dict.fromkeys(row.special for row in rows if row.special)),
        intervals=intervals(chart, rows),
        ends=(ends[0], ends[1]),
        complete=not found.trace.failures(),
        parameter=chart.family.names[0],
        state_names=chart.state_names,
    )


def _is_idle(point: SpecialPoint | None) -> bool:
    """Whether it is a Hopf point that neither changes stability nor starts a cycle of populations.

    A delay in an absent population's growth makes dozens of these.
    """
    return isinstance(point, HopfPoint) and bool(point.invaders and point.unstable_roots)


def _junction(chart: Chart, end: Point, points: list[SpecialPoint]) -> SpecialPoint | None:
    falling, _ = chart.runaways(end)
    if not falling.any():
        return None
    smaller = community_name(chart.family.model, chart.present & ~falling)
    state, unit = np.where(falling, 0.0, chart.state(end.u)), chart.value_units(end.u)[0]
    for point in points:
        if point.community != smaller or point.kind in ("hopf", "fold"):
            continue
        near = abs(point.value - end.u[-1]) < 1e-5 * unit
        if near and _alike(point.state[kept(chart.family.model)], state, chart.typical, 1e-3):
            return point
    return None


def _alike(first: np.ndarray, second: np.ndarray, typical: np.ndarray, tolerance: float) -> bool:
    return bool(np.all(np.abs(first - second) <= tolerance * (typical + np.abs(first))))


def _distinct(points: list[SpecialPoint], search: _Search) -> list[SpecialPoint]:
    """`points` by value. One where branches meet is on each of them, and is listed once."""
    width, typical, own = np.ptp(search.ranges), search.seeds.typical, kept(search.family.model)

    def same(first: SpecialPoint, second: SpecialPoint) -> bool:
        return (
            first.kind not in ("hopf", "fold")
            and (first.kind, first.invaders) == (second.kind, second.invaders)
            and abs(first.value - second.value) < 1e-10 * width
            and _alike(first.state[own], second.state[own], typical, 1e-7)
        )

    listed: list[SpecialPoint] = []
    for point in sorted(points, key=lambda point: point.value):
        if not any(same(point, other) for other in listed):
            listed.append(point)
    return listed
