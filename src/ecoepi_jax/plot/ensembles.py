"""The replicates of a noisy sweep: their quantiles, and the chance of extinction."""

import json
import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._grid.ensembles import REPLICATE
from .._solve.status import Status
from .._support.errors import InputError
from ._canvas import DOUBTFUL, Canvas, choose, legend_below, pick
from ._style import COLOURS, new_figure, styled, symbol

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


@styled
def ensemble(result: xr.Dataset, state: str | None = None) -> Figure:
    """The quantiles of a `state` among replicates, and the chance that it has died out.

    One cell with trajectories is drawn over time, and a grid of one or two axes at the end of its
    runs. The default is the first state. Failed paths are left out, and the title counts them.

    Example:
        >>> class Noisy(ee.Model):
        ...     s: float = 0.5
        ...     states = ("N",)
        ...     initial = (1.0,)
        ...
        ...     def rates(self, t, y, past):
        ...         return [y[0] * (1 - y[0])]
        ...
        ...     def noise(self, t, y, past):
        ...         return {"N": self.s * y[0]}
        >>> result = ee.sweep(Noisy(), {"s": [0.5, 1, 2]}, [0, 20], replicates=100, dt=0.01)
        >>> figure = ee.plot.ensemble(result, "N")
    """
    if not (isinstance(result, xr.Dataset) and REPLICATE in result.dims and "status" in result):
        raise InputError("Give the Dataset that sweep returns with replicates= and dt=.")
    state = choose(result, "state", state)[0]
    result = pick(result, "state", state)
    status = result["status"].compute()
    good = (status >= Status.OK) & (status <= Status.NEGATIVE)
    limit = json.loads(result.attrs.get("options", "{}")).get("extinct_below", {}).get(state)
    times = result["extinction_time"] if limit is not None and "extinction_time" in result else None
    chance = f"chance that {symbol(state)} has fallen to {limit or 0:g}"
    if good.size == result.sizes[REPLICATE]:
        figure = _over_time(result, good, times, symbol(state), chance)
    else:
        figure = _over_grid(result, good, times, f"final {symbol(state)}", chance)
    failed = int((status > Status.NEGATIVE).sum())
    left_out = f"; {failed:,} failed paths are left out" if failed else ""
    figure.suptitle(f"{result.sizes[REPLICATE]:,} simulated replicates{left_out}", fontsize=11)
    return figure


def _over_time(
    result: xr.Dataset, good: xr.DataArray, times: xr.DataArray | None, label: str, chance: str
) -> Figure:
    if "trajectory" not in result:
        raise InputError("One cell is drawn over time. Sweep it with trajectories=True.")
    ts, axes = result["time"].to_numpy(), _stacked(times is not None)
    _bands(axes[0], ts, _quantiles(result["trajectory"]).to_numpy().reshape(-1, len(ts)), label)
    if times is not None and good.any():
        ends = np.sort(times.to_numpy()[good.to_numpy()])
        _chance(axes[1], ts, np.searchsorted(ends, ts, "right") / len(ends), chance)
    axes[-1].set(xlabel="time", xlim=(ts[0], ts[-1]))
    return axes[0].figure


def _over_grid(
    result: xr.Dataset, good: xr.DataArray, times: xr.DataArray | None, label: str, chance: str
) -> Figure:
    levels, counted = _quantiles(result["final"]), good.sum(REPLICATE)
    cells = {"median": levels.sel(quantile=0.5, drop=True), "levels": levels}
    if times is not None:
        cells["chance"] = times.compute().notnull().sum(REPLICATE) / counted.where(counted > 0)
    canvas = Canvas.of(xr.Dataset(cells, attrs=result.attrs), "sweep", list(cells))
    values = {name: canvas.result[name].to_numpy() for name in cells}
    if canvas.is_line:
        axes = _stacked(times is not None)
        _bands(axes[0], canvas.points[0], values["levels"], label)
        if times is not None:
            _chance(axes[1], canvas.points[0], values["chance"], chance)
        canvas.frame(axes[-1])
        return axes[0].figure
    panels: list[Any] = [(values["median"], f"median of {label}", {"cmap": "viridis"})]
    if times is not None:
        panels.append((values["chance"], chance, {"cmap": "magma_r", "vmin": 0, "vmax": 1}))
    figure = new_figure(5.2 * len(panels), 4.2)
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for ax, (shown, name, style) in zip(axes, panels, strict=True):
        canvas.frame(ax)
        figure.colorbar(canvas.paint(ax, shown, **style), ax=ax, label=name)
        legend_below(ax, canvas.mark(ax, np.isnan(shown), "no paths", DOUBTFUL))
    return figure


def _quantiles(values: xr.DataArray) -> xr.DataArray:
    values = values.compute()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a cell of failures
        return values.quantile(_LEVELS, REPLICATE, skipna=bool(values.isnull().any()))


def _stacked(with_chance: bool) -> Any:
    figure, heights = new_figure(6.4, 4.0 + 1.8 * with_chance), (3, 2)[: 1 + with_chance]
    return figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]


def _bands(ax: Axes, x: np.ndarray, levels: np.ndarray, label: str) -> None:
    for k, alpha in enumerate((0.18, 0.35)):
        name = f"{_LEVELS[k]:.0%} to {_LEVELS[-1 - k]:.0%}"
        ax.fill_between(
            x, levels[k], levels[-1 - k], color=COLOURS[0], alpha=alpha, lw=0, label=name
        )
    ax.plot(x, levels[2], color=COLOURS[0], label="median")
    ax.set_ylabel(label)
    ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))


def _chance(ax: Axes, x: np.ndarray, shares: np.ndarray, label: str) -> None:
    ax.plot(x, shares, color=COLOURS[1], clip_on=False)
    ax.set(ylabel=label.replace(" has", "\nhas"), ylim=(0, 1))
