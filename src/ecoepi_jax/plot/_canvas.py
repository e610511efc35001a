"""Painting the cells of a map or a sweep: a line, a plane, or the scattered rows of a table."""

import dataclasses
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, NoNorm
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator
from matplotlib.transforms import ScaledTranslation

from .._support.errors import InputError, unknown_name
from .._tiles.cells import SAMPLE
from .._tiles.results import varied
from ._style import COLOURS, GUIDE, literal, symbol

BLANK, DOUBTFUL = "#E4E4E4", "#555555"

_MOST_PIXELS = 1200  # along one axis; a finer grid is thinned before it is read
_MOST_POINTS = 20_000
_PALETTE = (*COLOURS[:6], "#F0E442", *matplotlib.color_sequences["tab20b"][::2])


@dataclasses.dataclass(frozen=True)
class Canvas:
    """A result that varies along one or two named axes, each in rising order."""

    result: xr.Dataset
    names: tuple[str, ...]
    scattered: bool

    @classmethod
    def of(cls, result: xr.Dataset, maker: str, needs: Sequence[str]) -> "Canvas":
        """The part of `result`, which `maker` returned, that can be drawn."""
        if isinstance(result, xr.Dataset) and "extinction_time" in result.data_vars:
            raise InputError("This sweep holds noisy replicates. Draw it with plot.ensemble.")
        if not isinstance(result, xr.Dataset) or not set(needs) <= set(result.data_vars):
            raise InputError(f"Give the Dataset that {maker} returns, with {', '.join(needs)}.")
        own = "community" if maker == "stability_map" else None  # in a sweep it is a parameter
        dims = [str(dim) for dim in result[needs[0]].dims if dim != own]
        is_table = dims == [SAMPLE] and SAMPLE not in result.indexes
        result = result[list(needs)].squeeze([dim for dim in dims if result.sizes[dim] == 1])
        dims = [dim for dim in dims if dim in result.dims]
        if len(dims) not in (1, 2):
            raise InputError(
                f"A picture shows one or two axes, and this result varies along {len(dims)}. "
                + (f'Choose a slice first: result.isel({{"{dims[-1]}": 0}}).' if dims else "")
            )
        most = _MOST_POINTS if len(dims) == 1 else _MOST_PIXELS
        kept = {dim: _thinned(result.sizes[dim], most, is_table) for dim in dims}
        result = result.isel(kept).compute()
        names = _columns(result)[:2] if is_table else dims
        scattered = is_table and len(_columns(result)) > 1
        return cls(result if scattered else result.sortby(names), tuple(names), scattered)

    @property
    def is_line(self) -> bool:
        return len(self.names) == 1

    @property
    def points(self) -> list[np.ndarray]:
        return [self.result[name].to_numpy() for name in self.names]

    def frame(self, ax: Axes, title: str = "") -> None:
        """Label and scale the axes."""
        for letter, name, values in zip("xy", self.names, self.points, strict=False):
            scale = "log" if _is_logarithmic(values) else "linear"
            parameter = varied(self.result).get(name, name)
            label = symbol(name) if parameter == name else f"{symbol(parameter)} (parameter)"
            ax.set(**{f"{letter}label": label, f"{letter}scale": scale})
        if ax.get_xscale() == "linear":
            ax.locator_params("x", nbins=6, steps=[1, 2, 5, 10])  # rates have long labels
        elif np.ptp(np.log10(self.points[0])) < 2:  # the default labels would collide
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_formatter("")
        if not self.scattered:
            ax.set_xlim(self.points[0][0], self.points[0][-1])
        ax.set_title(literal(title))

    def paint(self, ax: Axes, values: np.ndarray, **style: Any) -> ScalarMappable:
        """Colour each cell by its value, leaving out NaN. A line's cells fill the height."""
        if self.scattered:
            shown = np.isfinite(values)
            x, y = (points[shown] for points in self.points)
            size = np.clip(30_000 / len(values), 2, 40)
            style |= {"s": size, "linewidths": size / 100, "edgecolors": GUIDE}
            return ax.scatter(x, y, c=values[shown], rasterized=True, **style)
        edges = [cell_edges(points) for points in self.points]
        if self.is_line:
            style["transform"] = ax.get_xaxis_transform()
            edges, values = [edges[0], (0, 1)], values[:, None]
        return ax.pcolormesh(*edges, np.ma.masked_invalid(values.T), rasterized=True, **style)

    def mark(self, ax: Axes, where: np.ndarray, label: str, colour: str) -> list[Artist]:
        """Colour the cells `where` alike, and return their legend entry if there are any."""
        if not where.any():
            return []
        self.paint(ax, np.where(where, 0, np.nan), cmap=ListedColormap([colour]), zorder=0.5)
        return [Patch(facecolor=colour, label=label)]

    def paint_words(
        self, ax: Axes, words: xr.DataArray, fixed: Mapping[str, str], skip: int = 0
    ) -> list[Artist]:
        """Give each word a colour, the `fixed` ones their own, and return the legend's entries."""
        codes, colours = categories(words, fixed, skip)
        shades = ListedColormap(list(colours.values()))
        self.paint(ax, codes, cmap=shades, norm=NoNorm())
        return [Patch(facecolor=colour, label=wrapped(word)) for word, colour in colours.items()]


def choose(result: xr.Dataset, dim: str, name: str | None) -> list[str]:
    """The one label `name` along `dim`, or all of them."""
    names = [str(label) for label in np.atleast_1d(result[dim].to_numpy())]
    if name is not None and name not in names:
        raise InputError(unknown_name(dim, name, names))
    return names if name is None else [name]


def pick(result: xr.Dataset, dim: str, name: str) -> xr.Dataset:
    """The part with the label `name`, which the user may have selected already."""
    return result.sel({dim: name}) if dim in result.dims else result


def categories(
    words: xr.DataArray, fixed: Mapping[str, str], skip: int = 0
) -> tuple[np.ndarray, dict[str, Any]]:
    """Each cell's position in a mapping of words to colours. The rarest of too many are merged.

    The first `skip` colours are left for other things in the picture.
    """
    palette = _PALETTE[skip:]
    codes, found = pd.factorize(words.to_numpy().astype(object).ravel())
    common = [str(found[i]) for i in np.argsort(-np.bincount(codes), kind="stable")]
    own = sorted([word for word in common if word not in fixed][: len(palette)])
    colours = dict(zip(own, palette, strict=False))
    colours |= {word: colour for word, colour in fixed.items() if word in common}
    if len(colours) < len(found):
        colours["others"] = "black"
    places = {word: place for place, word in enumerate(colours)}
    order = np.array([places.get(word, len(colours) - 1) for word in found])
    return order[codes].reshape(words.shape), colours


def cell_edges(points: np.ndarray) -> np.ndarray:
    """Halfway between the points, as the axis shows them, and no further out than the ends."""
    before, after = points[:-1], points[1:]
    halfway = np.sqrt(before * after) if _is_logarithmic(points) else (before + after) / 2
    return np.concatenate([points[:1], halfway, points[-1:]])


def legend_below(ax: Axes, entries: Sequence[Artist]) -> None:
    """A legend under the axis label, in as many columns as fit."""
    if entries:
        longest = max(len(line) for e in entries for line in str(e.get_label()).splitlines())
        below = ax.transAxes + ScaledTranslation(0, -0.48, ax.figure.dpi_scale_trans)
        ax.legend(
            handles=entries,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=max(1, 64 // (longest + 7)),
            columnspacing=1.2,
        )


def wrapped(word: str) -> str:
    return literal(textwrap.fill(word, 56))


def _thinned(count: int, most: int, is_table: bool) -> slice | np.ndarray:
    if is_table and count > most:  # every fourth Sobol point would cover only part of the ranges
        return np.sort(np.random.default_rng(0).choice(count, most, replace=False))
    return slice(None, None, math.ceil(count / most))


def _columns(table: xr.Dataset) -> list[str]:
    """The columns that vary, in the order of the table, which a file may not have kept."""
    order = {name: place for place, name in enumerate(varied(table))}
    names = [str(name) for name, column in table.coords.items() if column.dims == (SAMPLE,)]
    varying = [name for name in names if np.ptp(table[name].to_numpy()) > 0]
    if not varying:
        raise InputError("Nothing varies between the rows of this table, so there is no picture.")
    return sorted(varying, key=lambda name: order.get(name, -1))


def _is_logarithmic(points: np.ndarray) -> bool:
    """Whether the points are positive, span a wide range, and crowd its lower end."""
    low, high = points.min(), points.max()
    return bool(0 < 8 * low <= high and np.median(points) < low + 0.3 * (high - low))
