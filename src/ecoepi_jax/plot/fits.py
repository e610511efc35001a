"""A fit: the data, the fitted series with their bands, and the residuals."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib.dates
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from ._style import COLOURS, GUIDE, literal, new_figure, plain_ticks, styled, symbol

if TYPE_CHECKING:
    from .._fitting import Fit

_MOST_ROWS = 5  # more replicates are set out in a grid
_MOST_PANELS = 60  # for one series; further replicates share panels
_MOST_ABREAST = 3  # series
_RESIDUAL_HEIGHT = 1.2
_LIMITS = {-1: ("v", "below this limit"), 1: ("^", "above this limit")}
_DWARFED = 0.1  # a replicate with under this share of the common range gets its own scale


class _Layout(NamedTuple):
    """One series' panels, and how many series stand side by side. Sizes are in inches."""

    panels: list[list[str]]  # the replicates in each
    columns: int
    abreast: int
    width: float
    heights: list[float]


@styled
def fit(
    result: "Fit",
    *,
    level: float = 0.95,
    log: bool | None = None,
    observations: bool = False,
    later: Float[ArrayLike, " time"] | None = None,
) -> Figure:
    """For each series: a panel for each replicate, and the residuals of all below.

    The band at `level` is that of the fitted curve, or of new `observations`. The scale is
    logarithmic if `log`, and by default under lognormal noise. The curve goes on past the
    data to the times `later`.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> invented = {"t": [0, 2, 4, 6, 8], "i": [2.0, 3.6, 5.1, 5.3, 4.9]}
        >>> data = ee.read_series(invented, time="t")
        >>> figure = ee.plot.fit(ee.fit(model, data, {"k": (5, 15)}, starts=4))
    """
    data, curves = result.data, _curves(result, level, observations, later)
    band = f"{100 * level:g}% " + (
        "band for new observations" if observations else "confidence band"
    )
    layout = _layout(result)
    rows = math.ceil(len(data.names) / layout.abreast)
    figure = new_figure(layout.abreast * layout.width, rows * (sum(layout.heights) + 0.4) + 0.6)
    places = figure.add_gridspec(rows, layout.abreast)
    for series, name in enumerate(data.names):
        logarithmic = result._kinds[name] == "lognormal" if log is None else log
        drawing = _Series(result, series, curves[curves["series"] == name], band, logarithmic)
        drawing.draw(figure, places[series], layout)
    entries = {}
    for ax in figure.axes:
        for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(text, handle)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 4))
    noises = " and ".join(dict.fromkeys(result._kinds.values()))
    figure.suptitle(literal(f"{result.model.name}, {noises} noise"))
    plain_ticks(figure)
    return figure


def _curves(result: "Fit", level: float, observations: bool, later: Any) -> Any:
    import pandas as pd

    curves = result.predict(level=level, observations=observations)
    if later is None:
        return curves
    ahead = result.predict(later, level, observations=observations)
    return pd.concat([curves, ahead[ahead["time"] > result.data.ts.max()]], ignore_index=True)


def _layout(result: "Fit") -> _Layout:
    """Replicates of one treatment come together, and fill whole rows of a grid if they can."""
    data = result.data
    labels = sorted(
        data.replicates or ("",), key=lambda label: [*_treatment(result, label).values()]
    )
    panels = [part.tolist() for part in np.array_split(labels, min(len(labels), _MOST_PANELS))]
    count = len(data.names)
    if len(panels) <= _MOST_ROWS:
        abreast = math.ceil(count / math.ceil(count / _MOST_ABREAST))
        # A long series needs the whole width for its cycles to be seen.
        abreast = 1 if len(panels) == 1 and len(data) > 150 and count <= 4 else abreast
        heights = [2.8 if len(panels) == 1 else 1.5] * len(panels)
        width = (11.0 if len(data) > 150 * len(panels) else 7.5) if abreast == 1 else 4.6
        return _Layout(panels, 1, abreast, width, [*heights, _RESIDUAL_HEIGHT])
    treatments = len({tuple(_treatment(result, label).values()) for label in labels})
    columns = len(panels) // treatments
    if len(panels) % treatments or not 3 <= columns <= 8:
        columns = min(math.ceil(math.sqrt(len(panels))), 8)
    heights = [1.35] * math.ceil(len(panels) / columns)
    abreast = 2 if count > 1 and len(heights) > columns else 1
    return _Layout(panels, columns, abreast, max(1.7 * columns, 7.5), [*heights, _RESIDUAL_HEIGHT])


def _treatment(result: "Fit", label: str) -> dict[str, float]:
    data = result.data
    row = int(np.argmax(data.replicate == label)) if label else 0
    return {name: float(values[row]) for name, values in data.conditions.items()}


class _Series:
    """Draws one series in all its replicates."""

    def __init__(self, result: "Fit", series: int, curves: Any, band: str, log: bool) -> None:
        self.result, self.data, self.series = result, result.data, series
        self.curves, self.band, self.log = curves, band, log
        self.colour = COLOURS[series % 6]  # the last two are those of the data and the guides
        # Counts out of different totals compare only as shares.
        totals = np.nan_to_num(result._trials[:, series], nan=1.0)
        self.values = self.data.ys[:, series] / np.where(totals > 0, totals, np.nan)
        self.fitted = result.fitted[:, series] / np.where(totals > 0, totals, np.nan)
        censored = self.data.censored
        self.sides = np.zeros(len(self.data)) if censored is None else censored[:, series]

    def draw(self, figure: Figure, place: SubplotSpec, layout: _Layout) -> None:
        columns, heights = layout.columns, layout.heights
        grid = place.subgridspec(len(heights), columns, height_ratios=heights)
        together = self._spans_overlap()
        first = None
        for i, labels in enumerate(layout.panels):
            ax = figure.add_subplot(grid[divmod(i, columns)], sharex=first if together else None)
            first = first or ax
            for label in labels:
                self._replicate(ax, label)
            self._scale(ax, labels, may_differ=columns == 1)
            self._time_axis(ax, 7 if columns == 1 else 4)
            lowest = columns > 1 and i + columns >= len(layout.panels)
            ax.tick_params(labelbottom=lowest or not together)
            ax.xaxis.get_offset_text().set_visible(False)
            if columns > 1:
                ax.tick_params(labelleft=i % columns == 0, labelsize=8)
            if i == (len(heights) - 2) // 2 * columns:
                ax.set_ylabel(self._quantity())
            if self.data.replicates:
                ax.set_title(self._caption(labels), fontsize=9 if columns == 1 else 8, pad=3)
        ax = figure.add_subplot(grid[-1, :], sharex=first if together and columns == 1 else None)
        ax.axhline(0, color=GUIDE, linewidth=0.8)
        residuals = self.result.residuals[:, self.series]
        ax.plot(self._x(self.data.ts), residuals, ".", color=self.colour, markersize=4)
        self._time_axis(ax, 7)
        dated = self.data.origin is not None
        ax.set(xlabel="date" if dated else literal(self.data.time_label), ylabel="residual / s.d.")

    def _replicate(self, ax: Axes, label: str) -> None:
        rows, curve = self._rows([label]), self._curve([label])
        x, values, sides = self._x(self.data.ts[rows]), self.values[rows], self.sides[rows]
        marks = {"color": "black", "markersize": 3.5 if len(x) < 150 else 2, "zorder": 3}
        ax.plot(x, np.where(sides == 0, values, np.nan), "o", label="data", **marks)
        if np.isnan(values).all():
            ax.text(0.5, 0.5, "not measured", color=GUIDE, ha="center", transform=ax.transAxes)
        # Nothing joins the end of one segment to the start of the next.
        restarts = np.asarray(self.result._restarts.get(label, ()), float)
        restarts = restarts[restarts > curve["time"].to_numpy().min(initial=np.inf)]
        breaks = np.searchsorted(curve["time"], restarts)
        ts, fitted, lower, upper = (
            np.insert(curve[name].to_numpy(), breaks, restarts if name == "time" else np.nan)
            for name in ("time", "fitted", "lower", "upper")
        )
        ax.plot(self._x(ts), fitted, "-", color=self.colour, label="fit")
        shading = {"color": self.colour, "alpha": 0.25, "linewidth": 0}
        ax.fill_between(self._x(ts), lower, upper, label=self.band, **shading)
        for side, (marker, text) in _LIMITS.items():
            if (limit := sides == side).any():
                hollow = marks | {"markersize": 6, "markerfacecolor": "white"}
                ax.plot(x[limit], values[limit], marker, label=text, **hollow)
        if restarts.size:
            guides = {"colors": GUIDE, "linewidths": 0.6, "linestyles": ":", "label": "restart"}
            ax.vlines(self._x(restarts), 0, 1, transform=ax.get_xaxis_transform(), **guides)

    def _scale(self, ax: Axes, labels: list[str], may_differ: bool) -> None:
        measured, shown = self._extent(list(self.data.replicates or ("",)))
        if may_differ and not self.log:
            own = self._extent(labels)
            if own[0].size and np.ptp(own[1]) < _DWARFED * np.ptp(shown):
                measured, shown = own
        _frame(ax, measured, shown, self.log)

    def _extent(self, labels: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """The values measured, and those with the fitted ones: all that must be in sight."""
        rows, curve = self._rows(labels), self._curve(labels)
        seen = rows & ~np.isnan(self.values)
        ahead = curve["fitted"][curve["time"] > self.data.ts.max()]
        shown = np.concatenate([self.values[seen], self.fitted[seen], ahead])
        return self.values[seen], shown[np.isfinite(shown)]

    def _spans_overlap(self) -> bool:
        """Whether one time axis suits all replicates. Runs in different years need their own."""
        spans = [np.ptp(self.data.ts[self._rows([label])]) for label in self.data.replicates]
        return not spans or 2 * max(spans) >= np.ptp(self.data.ts)

    def _time_axis(self, ax: Axes, most_ticks: int) -> None:
        if self.data.origin is None:
            whole = bool((self.data.ts % 1 == 0).all())
            ax.xaxis.set_major_locator(MaxNLocator(most_ticks, steps=[1, 2, 5, 10], integer=whole))
            return
        locator = matplotlib.dates.AutoDateLocator(minticks=2, maxticks=most_ticks + 1)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))

    def _quantity(self) -> str:
        name = self.data.names[self.series]
        unit = (
            self.data.units.get(name) if np.isnan(self.result._trials[:, self.series]).all() else ""
        )
        return symbol(name) + (f" ({literal(unit)})" if unit else "")

    def _caption(self, labels: list[str]) -> str:
        if len(labels) > 1:
            return literal(f"{labels[0]} and {len(labels) - 1} more")
        values = (f"{name} = {x:.4g}" for name, x in _treatment(self.result, labels[0]).items())
        return literal(": ".join(filter(None, (labels[0], ", ".join(values)))))

    def _rows(self, labels: list[str]) -> np.ndarray:
        replicate = self.data.replicate
        return np.ones(len(self.data), bool) if replicate is None else np.isin(replicate, labels)

    def _curve(self, labels: list[str]) -> Any:
        curves = self.curves
        return curves[curves["replicate"].isin(labels)] if self.data.replicates else curves

    def _x(self, ts: np.ndarray) -> np.ndarray:
        return ts if self.data.origin is None else self.data.dates(ts)


def _frame(ax: Axes, measured: np.ndarray, shown: np.ndarray, logarithmic: bool) -> None:
    """Limits that follow the data and the fit, so that a wide band cannot flatten them."""
    positive = measured[measured > 0]
    if logarithmic and positive.size:
        low, high = max(shown[shown > 0].min(), positive.min() / 100), shown.max()
        if (measured <= 0).any():  # zeros stay in sight
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
            ax.set_ylim(min(measured.min(), 0) - 0.2 * positive.min(), 1.5 * high)
        else:
            ax.set(yscale="log", ylim=(low / 1.5, 1.5 * high))
    elif shown.size and (margin := 0.12 * np.ptp(shown)) > 0:
        ax.set_ylim(shown.min() - margin / 2, shown.max() + margin)
