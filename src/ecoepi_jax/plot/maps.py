"""Stability maps, regime maps, sweeps and basins of attraction, along one or two axes."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, NoNorm, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._attractors.basins import attractors, fates
from .._grid.words import NOTHING_STABLE, UNKNOWN
from .._support.errors import InputError, unknown_name
from ._canvas import (
    BLANK,
    DOUBTFUL,
    Canvas,
    categories,
    cell_edges,
    choose,
    legend_below,
    pick,
    wrapped,
)
from ._style import COLOURS, GUIDE, STABLE, UNSTABLE, figure_and_axes, new_figure, styled, symbol

_SIZE = 5.6, 4.8
_REGIMES = {NOTHING_STABLE: BLANK, UNKNOWN: DOUBTFUL, "pending": "white"}
_FATES = {"undecided": BLANK, "failed": DOUBTFUL, "pending": "white"}
_SUMMARIES = ("final", "minimum", "maximum", "mean", "period")
_ABSCISSA = r"Re $\lambda$ of the rightmost root"


@styled
def stability_map(
    result: xr.Dataset, community: str | None = None, *, ax: Axes | None = None
) -> Figure:
    """The rightmost root's real part for one community, with the boundary where it is zero.

    The default is the largest community that is stable somewhere, or else that exists somewhere.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> result = ee.stability_map(model, {"k": [5, 7, 9], "d": [0.25, 0.3]}, ["i+y"])
        >>> figure = ee.plot.stability_map(result)
    """
    canvas = Canvas.of(result, "stability_map", ("abscissa", "equilibria"))
    chosen = _one_community(canvas.result, community)
    abscissa, count = chosen["abscissa"].to_numpy(), chosen["equilibria"].to_numpy()
    figure, ax = figure_and_axes(ax, *_SIZE)
    canvas.frame(ax, f"Stability of {chosen['community'].item()}")
    draw = _abscissa_line if canvas.is_line else _abscissa_plane
    entries = draw(canvas, ax, abscissa) if np.isfinite(abscissa).any() else []
    entries += canvas.mark(ax, count == 0, "no equilibrium", BLANK)
    entries += canvas.mark(ax, (count != 0) & np.isnan(abscissa), "no verdict", "#AAAAAA")
    legend_below(ax, entries)
    return figure


@styled
def regimes(result: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """Which communities are stable in each cell of a stability map.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> result = ee.stability_map(model, {"k": [5, 7, 9], "d": [0.25, 0.3]}, ["i+y"])
        >>> figure = ee.plot.regimes(result)
    """
    canvas = Canvas.of(result, "stability_map", ("regime",))
    return _draw_words(canvas, canvas.result["regime"], _REGIMES, "Stable communities", ax)


@styled
def sweep(
    result: xr.Dataset,
    variable: str = "outcome",
    state: str | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """One `variable` of a sweep: "outcome", "period", or a summary such as "mean" of a `state`.

    Along one axis the default is every state, and "outcome" lies behind their means and ranges.
    Over two axes the default is the first state.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> result = ee.sweep(model, {"k": [6, 10]}, [0, 1000])
        >>> figure = ee.plot.sweep(result, "maximum", "y")
    """
    if variable not in ("outcome", *_SUMMARIES):
        raise InputError(unknown_name("variable", variable, ("outcome", *_SUMMARIES)))
    canvas = Canvas.of(result, "sweep", ("outcome", "survivors", *_SUMMARIES))
    states = choose(canvas.result, "state", state)
    if variable == "outcome" and not canvas.is_line:
        return _draw_words(canvas, fates(canvas.result), _FATES, "Outcome", ax)
    figure, ax = figure_and_axes(ax, *_SIZE)
    canvas.frame(ax)
    if canvas.is_line:
        legend_below(ax, _sweep_lines(canvas, ax, variable, states))
        return figure
    values = pick(canvas.result, "state", states[0])[variable].to_numpy()
    label = variable if variable == "period" else f"{variable} {symbol(states[0])}"
    if np.isfinite(values).any():
        figure.colorbar(canvas.paint(ax, values, cmap="viridis"), ax=ax, label=label)
    blank, outcome = np.isnan(values), canvas.result["outcome"].to_numpy()
    reasons = {"undecided": "#AAAAAA", "failed": DOUBTFUL, "pending": "white"}
    entries = []
    for word, colour in reasons.items():
        entries += canvas.mark(ax, blank & (outcome == word), word, colour)
        blank &= outcome != word
    legend_below(ax, canvas.mark(ax, blank, "no cycle", BLANK) + entries)
    return figure


@styled
def basins(result: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """Which attractor each start reaches, for a sweep over initial values such as "S(0)".

    Where a parameter varies too, attractors are told apart only by outcome and survivors.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> result = ee.sweep(model, {"i(0)": [1, 2], "y(0)": [0, 1]}, [0, 1000])
        >>> figure = ee.plot.basins(result)
    """
    canvas = Canvas.of(result, "sweep", ("outcome", "survivors", *_SUMMARIES))
    name = attractors if all(name.endswith("(0)") for name in canvas.names) else fates
    return _draw_words(canvas, name(canvas.result), _FATES, "Basins of attraction", ax)


@styled
def overview(result: xr.Dataset) -> Figure:
    """The commands' picture: regimes beside stability, or outcomes beside the states' means."""
    if "regime" in result.data_vars:
        if Canvas.of(result, "stability_map", ("regime",)).is_line:
            figure = new_figure(7.0, 6.0)
            first, second = figure.subplots(2, height_ratios=(3, 1))
        else:
            figure = new_figure(2 * _SIZE[0], _SIZE[1])
            first, second = figure.subplots(1, 2)
        stability_map(result, ax=first)
        return regimes(result, ax=second)
    if Canvas.of(result, "sweep", ("outcome",)).is_line:
        return sweep(result)
    panels = [("outcome", None), *(("mean", s) for s in choose(result, "state", None)[:5])]
    panels += [("period", None)] * (len(panels) % 2)
    figure = new_figure(2 * 5.0, 3.9 * len(panels) / 2)
    for ax, panel in zip(figure.subplots(len(panels) // 2, 2).flat, panels, strict=True):
        sweep(result, *panel, ax=ax)
    return figure


def _draw_words(
    canvas: Canvas, words: xr.DataArray, fixed: Mapping[str, str], title: str, ax: Axes | None
) -> Figure:
    if not canvas.is_line:
        figure, ax = figure_and_axes(ax, *_SIZE)
        canvas.frame(ax, title)
        legend_below(ax, canvas.paint_words(ax, words, fixed))
        return figure
    # Along one axis each word has a row of its own.
    codes, colours = categories(words, fixed)
    figure, ax = figure_and_axes(ax, 6.4, 1.2 + 0.4 * len(colours))
    canvas.frame(ax, title)
    rows = np.arange(len(colours))
    ax.pcolormesh(
        cell_edges(canvas.points[0]),
        np.arange(len(rows) + 1) - 0.5,
        np.ma.masked_where(codes != rows[:, None], np.tile(codes, (len(rows), 1))),
        cmap=ListedColormap(list(colours.values())),
        norm=NoNorm(),
        rasterized=True,
    )
    ax.set_yticks(rows, [wrapped(word).replace(": ", ":\n") for word in colours])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    return figure


def _abscissa_line(canvas: Canvas, ax: Axes, abscissa: np.ndarray) -> list[Artist]:
    (x,) = canvas.points
    ax.axhline(0, color=GUIDE, linewidth=0.8, linestyle="-")
    ax.plot(x, abscissa, "-", color="black")
    ax.set_ylabel(_ABSCISSA)
    sides = [(abscissa < 0, STABLE, "stable"), (abscissa > 0, UNSTABLE, "unstable")]
    style = {"alpha": 0.35, "linewidth": 0, "interpolate": True}
    return [
        ax.fill_between(x, abscissa, where=side, color=colour, label=label, **style)
        for side, colour, label in sides
        if side.any()
    ]


def _abscissa_plane(canvas: Canvas, ax: Axes, abscissa: np.ndarray) -> list[Artist]:
    # Each side has its own scale, short of the few extreme cells that would pale the rest.
    sizes = [side[side > 0] for side in (-abscissa, abscissa)]
    limits = [float(f"{np.quantile(size, 0.98):.0e}") if size.size else 0.0 for size in sizes]
    below, above = (limit or max(limits) or 1.0 for limit in limits)
    colours = canvas.paint(ax, abscissa, cmap="RdBu_r", norm=TwoSlopeNorm(0, -below, above))
    bar = ax.figure.colorbar(colours, ax=ax, extend="both")
    bar.set_label(f"stable  ←  {_ABSCISSA}  →  unstable", fontsize=9)
    ticks = [-below, -below / 2, 0, above / 2, above]
    bar.set_ticks(ticks, labels=[f"{tick:g}".replace("-", "−") for tick in ticks])
    if canvas.scattered or not all(limits):
        return []
    ax.contour(*canvas.points, abscissa.T, levels=[0], colors="black", linewidths=1.2)
    return [Line2D([], [], color="black", linewidth=1.2, label="stability boundary")]


def _sweep_lines(canvas: Canvas, ax: Axes, variable: str, states: list[str]) -> list[Artist]:
    (x,), result = canvas.points, canvas.result
    if variable == "period":
        ax.plot(x, result["period"], ".-", markersize=3)
        ax.set_ylabel("period")
        return []
    drawn = "mean" if variable == "outcome" else variable
    entries: list[Artist] = []
    for index, state in enumerate(states):
        own, colour = pick(result, "state", state), COLOURS[index % len(COLOURS)]
        entries += ax.plot(x, own[drawn], color=colour, label=symbol(state))
        if variable == "outcome":
            ax.fill_between(x, own["minimum"], own["maximum"], color=colour, alpha=0.2, linewidth=0)
    ax.set_ylabel("mean and range" if variable == "outcome" else variable)
    if variable == "outcome":
        strip = ax.inset_axes((0, 1.01, 1, 0.05), sharex=ax)
        strip.set_axis_off()
        entries += canvas.paint_words(strip, fates(result), _FATES, skip=min(len(states), 6))
    return entries


def _one_community(result: xr.Dataset, community: str | None) -> xr.Dataset:
    def interest(name: str) -> tuple[bool, bool, int]:
        abscissa = pick(result, "community", name)["abscissa"].to_numpy()
        size = 0 if name == "none" else 1 + name.count("+")
        return bool((abscissa < 0).any()), bool(np.isfinite(abscissa).any()), size

    return pick(result, "community", max(choose(result, "community", community), key=interest))
