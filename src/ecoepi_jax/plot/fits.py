"""A fit: the data, the fitted series with their bands, and the residuals."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ._style import COLOURS, GUIDE, literal, new_figure, styled, symbol

if TYPE_CHECKING:
    from .._fitting import Fit

_MOST_ROWS = 10  # further replicates share panels


@styled
def fit(result: "Fit", *, level: float = 0.95, log: bool | None = None) -> Figure:
    """A column for each series: a panel for each replicate, and the residuals of all below.

    The band is the fitted curve's confidence band at `level`. The scale is logarithmic if `log`,
    and by default under lognormal noise.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> invented = {"t": [0, 2, 4, 6, 8], "i": [2.0, 3.6, 5.1, 5.3, 4.9]}
        >>> data = ee.read_series(invented, time="t")
        >>> figure = ee.plot.fit(ee.fit(model, data, {"k": (5, 15)}, starts=4))
    """
    data, curves = result.data, result.predict(level=level)
    labels = data.replicates or ("",)
    groups = np.array_split(np.array(labels), min(len(labels), _MOST_ROWS))
    heights = [2.8 if len(groups) == 1 else 1.15] * len(groups) + [1.2]
    width = 7.5 if len(data.names) == 1 else 4.6 * len(data.names)
    figure = new_figure(width, sum(heights) + 0.9)
    grid = figure.subplots(
        len(heights), len(data.names), sharex=True, squeeze=False, height_ratios=heights
    )
    for series, (name, column) in enumerate(zip(data.names, grid.T, strict=True)):
        colour, values = COLOURS[series % len(COLOURS)], data[name]
        for ax, group in zip(column, groups, strict=False):
            for label in group:
                rows = data.replicate == label if label else slice(None)
                curve = curves[curves["series"] == name]
                curve = curve[curve["replicate"] == label] if label else curve
                _draw(ax, data.ts[rows], values[rows], curve, colour, level)
            logarithmic = result.noise == "lognormal" if log is None else log
            _frame(ax, values, np.concatenate([values, result.fitted[:, series]]), logarithmic)
            ax.set_ylabel(literal(", ".join(group)))
        title = symbol(name) + (f" ({literal(data.units[name])})" if name in data.units else "")
        (column[0].set_title if data.replicates else column[0].set_ylabel)(title)
        column[-1].axhline(0, color=GUIDE, linewidth=0.8)
        column[-1].plot(data.ts, result.residuals[:, series], ".", color=colour, markersize=4)
        column[-1].set(xlabel=literal(data.time_label), ylabel="residual / s.d.")
    handles, texts = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles[:3], texts[:3], loc="outside lower center", ncols=3)
    figure.suptitle(literal(f"{result.model.name}, {result.noise} noise"))
    return figure


def _draw(
    ax: Axes, ts: np.ndarray, values: np.ndarray, curve: Any, colour: str, level: float
) -> None:
    size = 3.5 if len(ts) < 150 else 2
    ax.plot(ts, values, "o", color="black", markersize=size, label="data", zorder=3)
    ax.plot(curve["time"], curve["fitted"], "-", color=colour, label="fit")
    ax.fill_between(
        curve["time"],
        curve["lower"],
        curve["upper"],
        color=colour,
        alpha=0.25,
        linewidth=0,
        label=f"{100 * level:g}% confidence band",
    )


def _frame(ax: Axes, measured: np.ndarray, shown: np.ndarray, logarithmic: bool) -> None:
    """Limits that follow the data and the fit, so that a wide band cannot flatten them."""
    positive = measured[measured > 0]
    if logarithmic and positive.size:
        low, high = max(shown[shown > 0].min(), positive.min() / 100), np.nanmax(shown)
        if (measured <= 0).any():  # zeros stay in sight
            ax.set_yscale("symlog", linthresh=positive.min())
            ax.set_ylim(min(np.nanmin(measured), 0) - 0.2 * positive.min(), 1.5 * high)
        else:
            ax.set(yscale="log", ylim=(low / 1.5, 1.5 * high))
    elif (margin := 0.12 * (np.nanmax(shown) - np.nanmin(shown))) > 0:
        ax.set_ylim(np.nanmin(shown) - margin / 2, np.nanmax(shown) + margin)
