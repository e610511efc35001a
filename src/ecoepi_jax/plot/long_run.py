"""The long run: orbit diagrams along a parameter, and a model's attractors."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._attractors.results import Attractor
from .._grid.words import STROBED
from .._support.errors import InputError, briefly, unknown_name
from ._canvas import Canvas, choose, legend_below, pick
from ._style import COLOURS, GUIDE, UNSTABLE, figure_and_axes, literal, new_figure, styled, symbol

_UNDECIDED = "#B0B0B0"
_MANY_DECADES = 1e3  # values that span this factor, and crowd its low end, get a logarithmic axis


@styled
def orbit_diagram(
    result: xr.Dataset, state: str | None = None, *, ax: Axes | None = None
) -> Figure:
    """The maxima of one `state` along the one axis of a sweep with `peaks`; by default the first.

    A state at rest is drawn at its level, and one that is no survivor at zero. Undecided runs are
    grey. The exponents of a sweep that has them are drawn beneath, unless `ax` is given.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> result = ee.sweep(model, {"k": [6, 10]}, [0, 1000], peaks=8)
        >>> figure = ee.plot.orbit_diagram(result, "y")
    """
    if isinstance(result, xr.Dataset) and "final" in result and "peaks" not in result:
        raise InputError("An orbit diagram needs the peaks of each run. Sweep with peaks=64.")
    has_exponent = isinstance(result, xr.Dataset) and "exponent_error" in result
    needs = ["outcome", "survivors", "final", "peaks"]
    canvas = Canvas.of(result, "sweep", needs + ["exponent", "exponent_error"] * has_exponent)
    if not canvas.is_line:
        raise InputError(
            f"An orbit diagram shows one axis, and this result varies along "
            f'{" and ".join(canvas.names)}. Slice it: result.isel({{"{canvas.names[1]}": 0}}).'
        )
    state = choose(result, "state", state)[0]
    if ax is None and has_exponent:
        figure = new_figure(7.0, 5.8)
        ax, lowest = figure.subplots(2, sharex=True, height_ratios=(5, 2))
    else:
        figure, ax = figure_and_axes(ax, 7.0, 4.4)
        lowest = ax
    assert ax is not None
    entries = _draw_peaks(canvas, ax, state)
    if lowest is not ax:
        ax.set_xlabel("")
        entries += _draw_exponents(canvas, lowest)
    legend_below(lowest, entries)
    return figure


def _draw_peaks(canvas: Canvas, ax: Axes, state: str) -> list[Artist]:
    (x,), result = canvas.points, canvas.result
    own = pick(result, "state", state)
    values, outcome = own["peaks"].to_numpy().reshape(len(x), -1).copy(), own["outcome"].to_numpy()
    undecided = outcome == "undecided"
    level = np.isnan(values).all(axis=1)
    values[level, 0] = own["final"].to_numpy()[level]
    lost = np.array([state not in str(names).split("+") for names in own["survivors"].to_numpy()])
    lost &= ~undecided
    values[lost[:, None] & np.isfinite(values)] = 0
    size = float(np.clip(30 / np.sqrt(len(x)), 0.6, 4))
    for cells, colour in ((undecided, _UNDECIDED), (~undecided, "black")):
        points = np.repeat(x[cells], values.shape[1]), values[cells].ravel()
        ax.plot(*points, "o", color=colour, markersize=size, markeredgewidth=0, rasterized=True)
    canvas.frame(ax)
    strobed = result["peaks"].attrs.get("long_name") == STROBED
    ax.set_ylabel(f"{symbol(state)} once a period" if strobed else f"maxima of {symbol(state)}")
    ax.set_yscale(_scale(values))
    return [_dot(_UNDECIDED, "undecided")] if undecided.any() else []


def _draw_exponents(canvas: Canvas, ax: Axes) -> list[Artist]:
    (x,), result = canvas.points, canvas.result
    exponent, error = (result[name].to_numpy() for name in ("exponent", "exponent_error"))
    ax.axhline(0, color=GUIDE, linewidth=0.8, linestyle="-")
    ax.fill_between(x, exponent - error, exponent + error, color=GUIDE, alpha=0.25, linewidth=0)
    ax.plot(x, exponent, "-", color="black", linewidth=0.7)
    entries: list[Artist] = []
    for word, colour in (("chaos", UNSTABLE), ("torus", COLOURS[2])):
        if (cells := result["outcome"].to_numpy() == word).any():
            ax.plot(x[cells], exponent[cells], "o", color=colour, markersize=2, markeredgewidth=0)
            entries.append(_dot(colour, word))
    canvas.frame(ax)
    ax.set_ylabel("largest exponent")
    # The fast decay towards a steady state would flatten the part that tells chaos from cycles.
    if (highest := np.fmax.reduce(exponent + error)) > 0 and entries:
        ax.set_ylim(bottom=max(ax.get_ylim()[0], -2 * highest), top=1.1 * highest)
    return entries


@styled
def attractors(found: Sequence[Attractor], states: Sequence[str] | None = None) -> Figure:
    """The attractors in each plane of two or three `states`; by default the model's first.

    A single state is drawn against time.

    Example:
        >>> found = ee.attractors(ee.load_model("haque-chattopadhyay:figure-4"))
        >>> figure = ee.plot.attractors(found, ["I", "P"])
    """
    if not (isinstance(found, Sequence) and all(isinstance(x, Attractor) for x in found)):
        raise InputError(f"Give the list that attractors returns, not {briefly(found)}.")
    if not found:
        raise InputError("No attractor was found, so there is nothing to draw.")
    names = found[0].states
    states = names[:3] if states is None else [states] if isinstance(states, str) else states
    for state in states:
        if state not in names:
            raise InputError(unknown_name("state", state, names))
    if not 1 <= len(states) <= 3:
        raise InputError(f"A picture of attractors shows one to three states, not {len(states)}.")
    planes = list(itertools.combinations(states, 2)) or [(None, states[0])]
    figure = new_figure(max(5.6, 3.6 * len(planes)), 4.0)
    colours = list(itertools.islice(itertools.cycle(COLOURS), len(found)))
    for ax, plane in zip(figure.subplots(1, len(planes), squeeze=False)[0], planes, strict=True):
        for attractor, colour in zip(found, colours, strict=True):
            _draw_attractor(ax, attractor, plane, colour)
        ax.set(xlabel=symbol(plane[0]) if plane[0] else "time", ylabel=symbol(plane[1]))
    labels = (literal(f"{x.kind}, {x.community}: {x.share:.0%}") for x in found)
    entries = list(map(_dot, colours, labels))
    figure.legend(handles=entries, loc="outside lower center", ncols=len(planes) + 1)
    return figure


def _draw_attractor(
    ax: Axes, attractor: Attractor, plane: tuple[str | None, str], colour: str
) -> None:
    times = attractor.ts - attractor.ts[0]
    x, y = (attractor.ys[:, attractor.states.index(name)] if name else times for name in plane)
    if len(times) == 1 and plane[0] is None:
        ax.axhline(y[0], color=colour)
    elif np.ptp(x) == np.ptp(y) == 0:
        ax.plot(x[:1], y[:1], "o", color=colour, zorder=3)
    else:
        ax.plot(x, y, "-", color=colour, linewidth=1.4 if attractor.orbit else 0.4)


def _scale(values: np.ndarray) -> str:
    shown = values[np.isfinite(values)]
    wide = shown.size and 0 < _MANY_DECADES * shown.min() < shown.max()
    return "log" if wide and np.median(shown) < shown.max() / 10 else "linear"


def _dot(colour: str, label: str) -> Artist:
    return Line2D([], [], color=colour, marker="o", markersize=5, linestyle="", label=label)
