"""Characteristic roots in the complex plane."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support.errors import InputError
from ._style import GUIDE, STABLE, UNSTABLE, figure_and_axes, literal, new_figure, styled

_COLUMNS = 3


@styled
def spectrum(roots: ArrayLike | Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Figure:
    """`roots` in the complex plane, its unstable half shaded. A mapping gives titled panels.

    Example:
        >>> roots = ee.roots(ee.load_model("nicholson"), [2200], count=2)
        >>> figure = ee.plot.spectrum(roots)
    """
    if not isinstance(roots, Mapping):
        figure, ax = figure_and_axes(ax, 5.0, 4.0)
        _draw(ax, roots)
        return figure
    if not roots or ax is not None:
        raise InputError("Give at least one set of roots, and with ax= exactly one, as an array.")
    columns = 2 if len(roots) == 4 else min(len(roots), _COLUMNS)
    rows = -(-len(roots) // columns)
    figure = new_figure(1.8 + 2.6 * columns, 0.4 + 2.8 * rows)
    for index, (title, values) in enumerate(roots.items(), 1):
        panel = figure.add_subplot(rows, columns, index)
        _draw(panel, values)
        panel.set_title(literal(title))
    return figure


def _draw(ax: Axes, roots: ArrayLike) -> None:
    values: Any = np.asarray(roots, dtype=complex).ravel()
    values = values[np.isfinite(values)]
    # The equations are real, so a list that ends in the middle of a pair implies the other root.
    values = np.r_[values, np.setdiff1d(values.conj(), values)]
    real, imaginary = np.append(values.real, 0), np.abs(values.imag).max(initial=0)
    width = np.ptp(real) or imaginary or 1.0
    left, right = real.min() - 0.08 * width, real.max() + 0.15 * width
    # Roots far along the axis would press those that decide stability into one dot.
    near = np.abs(values[:2]).max(initial=0)
    height = 1.15 * (imaginary or width / 2)
    if near and width > 30 * near:
        linear = 10.0 ** np.floor(np.log10(near))
        ax.set_xscale("symlog", linthresh=linear)
        left, right = min(2 * real.min(), -linear), max(2 * real.max(), linear)
        ticks = [tick for tick in ax.xaxis.get_major_locator().tick_values(left, right) if tick]
        ax.set_xticks([0, *ticks[:: 1 + len(ticks) // 4]])
    slowest = np.abs(values.imag[values.imag != 0]).min(initial=np.inf)
    if imaginary > 30 * slowest:
        ax.set_yscale("symlog", linthresh=10.0 ** np.floor(np.log10(slowest)))
        height = 2 * imaginary
    ax.axvspan(0, right, color=UNSTABLE, alpha=0.08, linewidth=0)
    ax.axvline(0, color=GUIDE, linewidth=0.8)
    ax.axhline(0, color=GUIDE, linewidth=0.4)
    colours = [UNSTABLE if value.real > 0 else STABLE for value in values]
    ax.scatter(values.real, values.imag, s=25, c=colours, zorder=3)
    ax.set(xlim=(left, right), ylim=(-height, height))
    ax.set(xlabel=r"Re $\lambda$", ylabel=r"Im $\lambda$")
