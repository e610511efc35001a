"""Bifurcation diagrams in one parameter, and curves of bifurcations in two."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from .._bifurcation.curve_results import BifurcationCurve
from .._bifurcation.results import Branch, Diagram
from .._support.errors import InputError, unknown_name
from ._style import COLOURS, GUIDE, figure_and_axes, literal, new_figure, styled, symbol

if TYPE_CHECKING:
    from .._cycles.results import CycleBranch, CyclePoint

_LINES = {True: ("-", "stable"), False: ("--", "unstable"), None: (":", "undecided")}
_MARKS = {
    "hopf": ("o", "H", "Hopf"),
    "fold": ("s", "F", "fold"),
    "transcritical": ("D", "T", "transcritical"),
    "pitchfork": ("^", "P", "pitchfork"),
    "degenerate": ("X", "?", "degenerate"),
    "fold of cycles": ("s", "FC", "fold of cycles"),
    "period doubling": ("v", "PD", "period doubling"),
    "torus": ("p", "NS", "torus"),
    "branch point": ("D", "BP", "branch point"),
    "invasion": ("*", "In", "invasion of a cycle"),
    "bautin": ("o", "GH", "Bautin"),
    "zero-hopf": ("^", "ZH", "zero-Hopf"),
    "double-hopf": ("p", "HH", "double Hopf"),
    "bogdanov-takens": ("s", "BT", "Bogdanov-Takens"),
    "cusp": ("v", "CP", "cusp"),
    "double-zero": ("D", "ZZ", "double zero"),
}
_HALO = [withStroke(linewidth=3, foreground="white")]
_CROWDED = 0.03  # of the axes: a label nearer than this to another is left out


class Mark(NamedTuple):
    kind: str
    x: float
    y: float
    invaders: tuple[str, ...] = ()


@styled
def diagram(
    result: "Diagram | CycleBranch | Iterable[CycleBranch]",
    cycles: "CycleBranch | Iterable[CycleBranch]" = (),
    states: Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """The branches, stable solid and unstable dashed, and `cycles` as their extremes.

    Each of `states` gets a panel. Given `ax`, it shows one state: by default the first.
    A forced model has no equilibria, so `result` may also be branches of cycles alone.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> figure = ee.plot.diagram(ee.branches(model, "k", (1, 12)), states="y")
    """
    if isinstance(result, Diagram):
        return _draw(result, _listed(cycles), states, ax)
    branches = _listed(result) + _listed(cycles)
    return _draw(_without_equilibria(branches), branches, states, ax)


def _draw(result: Diagram, cycles: list[Any], states: Any, ax: Axes | None) -> Figure:
    names = _chosen_states(result.model.states, states, ax)
    if any(cycle.parameter != result.parameter for cycle in cycles):
        raise InputError(f"The diagram is in {result.parameter}; give cycles in that parameter.")
    figure, panels = _panels(len(names), ax)
    communities = [*(branch.community for branch in result.branches), *map(_label, cycles)]
    largest_first = sorted(dict.fromkeys(communities), key=lambda c: (c == "none", -c.count("+")))
    colours = dict(zip(largest_first, itertools.cycle(COLOURS)))
    for panel, name in zip(panels, names, strict=True):
        _draw_state(panel, result, cycles, result.model.states.index(name), colours)
        panel.set_ylabel(symbol(name))
        if ax is not None or panel.get_subplotspec().is_last_row():  # pyright: ignore
            panel.set_xlabel(symbol(result.parameter))
    entries = _diagram_legend(result, cycles, colours)
    if ax is None:
        figure.suptitle(literal(result.model.name), fontsize=11)
        figure.legend(handles=entries, loc="outside right center")
        figure.align_ylabels()
    else:
        ax.legend(handles=entries, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


@styled
def curves(
    result: BifurcationCurve | Iterable[BifurcationCurve], *, ax: Axes | None = None
) -> Figure:
    """Bifurcation curves and their special points: solid where no other root is unstable.

    `ax` may hold a stability map of the same two parameters, in either order.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> (point,) = ee.hopf_points(model, "k", (1, 12))
        >>> curve = ee.bifurcation_curve(model, point, {"k": (5, 12), "d": (0.2, 0.35)})
        >>> figure = ee.plot.curves(curve)
    """
    drawn = _listed(result)
    if not all(isinstance(curve, BifurcationCurve) for curve in drawn):
        raise InputError("plot.curves draws results of bifurcation_curve or bifurcation_curves.")
    overlay = ax is not None and ax.has_data()
    figure, ax = figure_and_axes(ax, 7.6, 4.6)
    if not drawn:
        return figure
    x, y = _plane(drawn, ax)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    labels = dict.fromkeys(_curve_label(curve) for curve in drawn)
    # A map takes its colours from the front of the palette.
    palette = ("black", *COLOURS[5::-1]) if overlay else COLOURS
    colours = dict(zip(labels, itertools.cycle(palette)))
    for curve in drawn:
        style = {"color": colours[_curve_label(curve)], "path_effects": _HALO if overlay else []}
        for stable, rows in _runs([None if n < 0 else n == 0 for n in curve.unstable_roots]):
            ax.plot(curve[x][rows], curve[y][rows], linestyle=_LINES[stable][0], **style)
    ax.set(xlabel=symbol(x), ylabel=symbol(y), **(limits if overlay else {}))
    marks = [Mark(p.kind, p.values[x], p.values[y]) for curve in drawn for p in curve.points]
    _mark(ax, marks)
    entries = [_entry(label, color=colour) for label, colour in colours.items()]
    if any(np.any(curve.unstable_roots > 0) for curve in drawn):
        entries.append(_entry("unstable on both sides", color=GUIDE, linestyle="--"))
    entries += _mark_entries(mark.kind for mark in marks)
    if overlay:  # the map keeps its own legend
        style = {"frameon": True, "framealpha": 0.9, "fontsize": 8, "loc": "best"}
        ax.add_artist(Legend(ax, entries, [str(e.get_label()) for e in entries], **style))
    else:
        ax.legend(handles=entries, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) else [given]


def _without_equilibria(cycles: list[Any]) -> Any:
    """What stands for a diagram that has only `cycles`."""
    from .._cycles.results import CycleBranch

    if wrong := [each for each in cycles or [None] if not isinstance(each, CycleBranch)]:
        raise InputError(
            "plot.diagram draws the result of branches or of cycle_branch, "
            f"not a {type(wrong[0]).__name__}."
        )
    values = np.concatenate([cycle.values for cycle in cycles])
    frame = {"parameter": cycles[0].parameter, "range": (values.min(), values.max())}
    return SimpleNamespace(model=cycles[0].orbits[0].model, branches=(), points=(), **frame)


def _label(cycle: "CycleBranch") -> str:
    multiple = cycle.orbits[0].multiple or 1
    return cycle.community + (f", {multiple} periods" if multiple > 1 else "")


def _chosen_states(known: Sequence[str], states: Any, ax: Axes | None) -> list[str]:
    default = known if ax is None else known[:1]
    names = [states] if isinstance(states, str) else list(default if states is None else states)
    for name in names:
        if name not in known:
            raise InputError(unknown_name("state", name, known))
    if not names or (ax is not None and len(names) > 1):
        raise InputError("Name at least one state, and exactly one for axes of your own.")
    return names


def _panels(count: int, ax: Axes | None) -> tuple[Figure, list[Axes]]:
    if ax is not None:
        return figure_and_axes(ax)[0], [ax]
    columns = -(-count // 4)
    rows = -(-count // columns)
    figure = new_figure(3.8 + 3.8 * columns, max(4.2, 0.8 + 2.0 * rows))
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _draw_state(ax: Axes, result: Diagram, cycles: list, index: int, colours: dict) -> None:
    # Where branches coincide in this state, the stable one is drawn on top.
    for branch in result.branches:
        for interval in branch.intervals:
            ax.plot(
                branch.values[interval.rows],
                branch.states[interval.rows, index],
                color=colours[branch.community],
                linestyle=_LINES[interval.stable][0],
                linewidth=2.2 if interval.stable else 1.2,
                zorder=2.5 if interval.stable else 2,
            )
    marks = [Mark(point.kind, point.value, point.state[index]) for point in result.points]
    heights = [_in_view(branch, result.range)[:, index] for branch in result.branches]
    for cycle in cycles:
        extremes = cycle[cycle.states[index]]
        _draw_cycles(ax, cycle, extremes, colours[_label(cycle)])
        heights.append(extremes.ravel())
        marks += [Mark(_kind(p), p.value, p.orbit.maximum[index], p.invaders) for p in cycle.points]
    ax.set_xlim(result.range)
    shown = np.concatenate([*heights, [mark.y for mark in marks]])
    if len(shown) and np.ptp(shown) > 1e-9 * np.abs(shown).max():
        ax.set_ylim(shown.min() - 0.06 * np.ptp(shown), shown.max() + 0.12 * np.ptp(shown))
    _mark(ax, marks)


def _in_view(branch: Branch, span: tuple[float, float]) -> np.ndarray:
    """The states that the axes must hold: all but those on the way to infinity."""
    kept = np.ones(len(branch.values), dtype=bool)
    for side in (0, -1):
        if "unbounded" in branch.ends[side]:
            kept &= np.abs(branch.values - branch.values[side]) > 0.05 * (span[1] - span[0])
    return branch.states[kept]


def _draw_cycles(ax: Axes, cycle: "CycleBranch", extremes: np.ndarray, colour: str) -> None:
    for stable, rows in _runs(cycle.stable):
        values = cycle.values[rows]
        style = {"color": colour, "linestyle": _LINES[stable][0], "linewidth": 0.9}
        ax.plot(values, extremes[rows], **style)
        if stable:
            ax.fill_between(values, *extremes[rows].T, color=colour, alpha=0.13, linewidth=0)


def _kind(point: "CyclePoint") -> str:
    return "invasion" if point.invaders else point.kind


def _runs(stable: Sequence[Any]) -> Iterator[tuple[bool | None, slice]]:
    """Stretches of one style. A step is stable only if neither end is unstable."""
    steps = [
        False if False in pair else True if True in pair else None
        for pair in itertools.pairwise(stable)
    ]
    start = 0
    for style, group in itertools.groupby(steps):
        count = len(list(group))
        yield style, slice(start, start + count + 1)
        start += count


def _mark(ax: Axes, marks: list[Mark]) -> None:
    ax.autoscale_view()
    labelled: list[np.ndarray] = []
    for kind, x, y, invaders in marks:
        place = (ax.transData + ax.transAxes.inverted()).transform((x, y))
        if np.abs(place - 0.5).max() > 0.501:
            continue
        ax.plot(x, y, zorder=4, clip_on=False, scalex=False, scaley=False, **_mark_style(kind))
        if all(np.abs((place - other) * [1, 0.4]).max() > _CROWDED for other in labelled):
            labelled.append(place)
            offset = {"xytext": (-3, 4), "textcoords": "offset points", "ha": "right"}
            label = f"{_MARKS[kind][1]}: {'+'.join(invaders)}" if invaders else _MARKS[kind][1]
            ax.annotate(literal(label), (x, y), fontsize=8, path_effects=_HALO, zorder=5, **offset)


def _mark_style(kind: str) -> dict[str, Any]:
    face = "black" if kind == "hopf" else "white"
    marker, size = _MARKS[kind][0], 9 if kind == "invasion" else 5
    return {"marker": marker, "markersize": size, "linestyle": "", "color": "black", "mfc": face}


def _entry(label: str, **style: Any) -> Line2D:
    return Line2D([], [], label=literal(f" {label}" if label.startswith("_") else label), **style)


def _mark_entries(kinds: Iterable[str]) -> list[Line2D]:
    return [_entry("{1}  {2}".format(*_MARKS[k]), **_mark_style(k)) for k in dict.fromkeys(kinds)]


def _diagram_legend(result: Diagram, cycles: list, colours: dict) -> list[Any]:
    entries: list[Any] = []
    if len(colours) > 1:
        entries += [_entry(name, color=colour) for name, colour in list(colours.items())[:12]]
    verdicts = {interval.stable for branch in result.branches for interval in branch.intervals}
    verdicts |= {stable for cycle in cycles for stable, _ in _runs(cycle.stable)}
    for stable, (line, label) in _LINES.items():
        if stable in verdicts:
            entries.append(_entry(label, color=GUIDE, linestyle=line, lw=2.2 if stable else 1.2))
    if cycles:
        entries.append(_entry("extremes of cycles,\nshaded if stable", color=GUIDE, linewidth=0.9))
    of_cycles = [_kind(point) for cycle in cycles for point in cycle.points]
    return entries + _mark_entries([*(point.kind for point in result.points), *of_cycles])


def _plane(drawn: list[BifurcationCurve], ax: Axes) -> tuple[str, str]:
    """The parameters along x and y: as the axes have them, or else as the curves do."""
    x, y = drawn[0].values
    if any(set(curve.values) != {x, y} for curve in drawn):
        raise InputError("These curves are in different parameters. Draw them on separate axes.")
    return (y, x) if ax.get_xlabel() == symbol(y) or ax.get_ylabel() == symbol(x) else (x, y)


def _curve_label(curve: BifurcationCurve) -> str:
    invaders = f" for {'+'.join(curve.invaders)}" if curve.invaders else ""
    return f"{_MARKS[curve.kind][2]} at {curve.community}{invaders}"
