"""A bifurcation diagram with the attractors that lie on no branch, and where several coexist."""

import itertools

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._attractors.naming import describe
from .._attractors.regimes import Overview
from ._style import COLOURS, literal, styled
from .bifurcations import diagram

_COEXISTENCE = {"facecolor": "none", "edgecolor": "0.8", "hatch": "///", "linewidth": 0}


@styled
def overview_figure(found: Overview) -> Figure:
    """Each sample is a bar over the range of its runs."""
    figure = diagram(found.diagram, found.cycles)
    labels = [describe(each.kind, each.community) for _, each in found.samples]
    colours = dict(zip(dict.fromkeys(labels), itertools.cycle(("black", *COLOURS[::-1]))))
    style = {"linewidth": 1.2, "marker": "_", "markersize": 5}
    several = [regime for regime in found.regimes if len(regime.attractors) > 1]
    for state, ax in enumerate(figure.axes):
        heights = list(ax.get_ylim()) if found.diagram.branches or found.cycles else []
        for (value, each), label in zip(found.samples, labels, strict=True):
            extent = each.minimum[state], each.maximum[state]
            ax.plot([value] * 2, extent, color=colours[label], scalex=False, scaley=False, **style)
            heights += [extent[0] - 0.06 * np.ptp(extent), extent[1] + 0.06 * np.ptp(extent)]
        if found.samples and np.nanmin(heights) < np.nanmax(heights):
            ax.set_ylim(np.nanmin(heights), np.nanmax(heights))
        for regime in several:
            ax.axvspan(regime.low, regime.high, zorder=0, **_COEXISTENCE)
    legend = figure.legends.pop()
    entries = [
        *legend.legend_handles,
        *(
            Line2D([], [], color=colour, label=literal(f" {label}:\n range of runs"), **style)
            for label, colour in colours.items()
        ),
        *[Patch(label="attractors coexist", **_COEXISTENCE)][: bool(several)],
    ]
    figure.legend(handles=entries, loc="outside right center")
    return figure
