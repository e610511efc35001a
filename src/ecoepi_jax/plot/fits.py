"""A fit: the data, the fitted series with their bands, and the residuals."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import matplotlib.dates
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ._style import COLOURS, GUIDE, literal, new_figure, plain_ticks, styled, symbol

if TYPE_CHECKING:
    from .._data.series import TimeSeries
    from .._fitting import Fit

_MOST_ROWS = 5  # more replicates are set out in a grid
_MOST_PANELS = 60  # for one series; further replicates share panels
_MOST_ABREAST = 3  # series
_LONG = 150  # times in a replicate, from which it gets smaller dots and a wider panel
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
        abreast = 1 if len(panels) == 1 and _is_long(data) and count <= 4 else abreast
        heights = [2.8 if len(panels) == 1 else 1.5] * len(panels)
        width = (11.0 if _is_long(data) else 7.5) if abreast == 1 else 4.6
        return _Layout(panels, 1, abreast, width, [*heights, _RESIDUAL_HEIGHT])
    treatments = len({tuple(_treatment(result, label).values()) for label in labels})
    columns = len(panels) // treatments
    if len(panels) % treatments or not 3 <= columns <= 8:
        columns = min(math.ceil(math.sqrt(len(panels))), 8)
    heights = [1.45] * math.ceil(len(panels) / columns)
    abreast = 2 if count > 1 and len(heights) > columns else 1
    return _Layout(panels, columns, abreast, max(1.7 * columns, 7.5), [*heights, _RESIDUAL_HEIGHT])


def _is_long(data: "TimeSeries") -> bool:
    return len(data) > _LONG * max(len(data.replicates), 1)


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
        self._all, censored = list(self.data.replicates or ("",)), self.data.censored
        self.sides = np.zeros(len(self.data)) if censored is None else censored[:, series]

    def draw(self, figure: Figure, place: SubplotSpec, layout: _Layout) -> None:
        columns, heights = layout.columns, layout.heights
        grid = place.subgridspec(len(heights), columns, height_ratios=heights)
        together = self._spans_overlap()
        first = None
        for i, labels in enumerate(layout.panels):
            ax = figure.add_subplot(grid[divmod(i, columns)], sharex=first if together else None)
            first = first or ax
            self._scale(ax, labels, may_differ=columns == 1)
            for label in labels:
                self._replicate(ax, label)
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
        marks = {"color": "black", "markersize": 2 if _is_long(self.data) else 3.5, "zorder": 3}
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
        measured, shown = self._extent(self._all)
        if may_differ and not self.log:
            own = self._extent(labels)
            if own[0].size and np.ptp(own[1]) < _DWARFED * np.ptp(shown):
                measured, shown = own
        if not self.log and shown.size:  # room for the band, unless it would flatten the data
            upper = self._curve(labels if may_differ else self._all)["upper"].max()
            shown = np.append(shown, np.fmin(upper, shown.max() + np.ptp(shown)))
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
        """The file's name and unit for the series, above the model's expression."""
        name, lines = self.data.names[self.series], self.data._known_lines
        called = lines.measured[self.series] if lines else ""
        shares = not np.isnan(self.result._trials[:, self.series]).all()
        unit = "share" if shares else self.data.units.get(name)
        unit = f" ({literal(unit)})" if unit else ""
        if called.casefold() in ("", name.casefold()):
            return symbol(name) + unit
        return f"{literal(called)}{unit}\n{symbol(name)}"

    def _caption(self, labels: list[str]) -> str:
        lines = self.data._known_lines
        label = f"{lines.grouping if lines else ''} {labels[0]}".strip()
        if len(labels) > 1:
            return literal(f"{label} and {len(labels) - 1} more")
        values = (f"{name} = {x:.4g}" for name, x in _treatment(self.result, labels[0]).items())
        return literal(f"{label}\n{', '.join(values)}".strip())

    def _rows(self, labels: list[str]) -> np.ndarray:
        replicate = self.data.replicate
        return np.ones(len(self.data), bool) if replicate is None else np.isin(replicate, labels)

    def _curve(self, labels: list[str]) -> Any:
        curves = self.curves
        return curves[curves["replicate"].isin(labels)] if self.data.replicates else curves

    def _x(self, ts: np.ndarray) -> np.ndarray:
        return ts if self.data.origin is None else self.data.dates(ts)


def _frame(ax: Axes, measured: np.ndarray, shown: np.ndarray, logarithmic: bool) -> None:
    """Limits that hold the values `shown`. On a logarithmic scale, measured zeros stay in sight."""
    positive = measured[measured > 0]
    if not (logarithmic and positive.size):
        if shown.size and (margin := 0.12 * np.ptp(shown)) > 0:
            ax.set_ylim(shown.min() - margin / 2, shown.max() + margin)
        return
    low, high = max(shown[shown > 0].min(), positive.min() / 100) / 1.5, 1.5 * shown.max()
    if (measured <= 0).any():
        linear = 10 ** np.round(np.log10(positive.min()))
        ax.set_yscale("symlog", linthresh=linear, linscale=0.6)
        ax.set_ylim(min(measured.min(), 0) - 0.4 * linear, high)
        return
    ax.set(yscale="log", ylim=(low, high))
    ax.yaxis.set_minor_formatter(NullFormatter())
    if high < 100 * low:  # powers of ten alone would give one tick, or none
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high > 20 * low else (1, 2, 5)))
        ax.yaxis.set_major_formatter(lambda x, _: f"{x:g}" if 1e-4 < x < 1e5 else _power(x))


def _power(x: float) -> str:
    digit, exponent = f"{x:.0e}".split("e")
    return rf"${digit}\times10^{{{int(exponent)}}}$"
