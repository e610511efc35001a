"""The look that all pictures share. No global setting of matplotlib is changed."""

import functools
import io
import os
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import matplotlib
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.backends.registry import BackendFilter, backend_registry
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from .._model_file.names import symbol_parts
from .._support.export import PICTURE_SUFFIXES, check_suffix
from .._support.files import replacing

P = ParamSpec("P")
R = TypeVar("R")

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
STABLE, UNSTABLE, GUIDE = COLOURS[0], COLOURS[1], "#777777"

_FILE_BACKENDS = backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE)

STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.labelsize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=COLOURS),
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "savefig.dpi": 200,
    "text.usetex": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "ecoepi",
    "agg.path.chunksize": 10_000,
}


def styled(draw: Callable[P, R]) -> Callable[P, R]:
    """Decorate a function that draws, so that it does so in the package's style."""

    @functools.wraps(draw)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> R:
        with matplotlib.rc_context(STYLE):
            return draw(*args, **kwargs)

    return in_style


class _Figure(Figure):
    """A figure that needs no pyplot: it keeps its style when saved, and shows in a notebook."""

    savefig = styled(Figure.savefig)  # pyright: ignore[reportAssignmentType]

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()

    def show(self, warn: bool = True) -> None:
        """Show the picture: under the cell in a notebook, or else in a window.

        A script waits until the window is closed. Without a screen there is only a warning.
        """
        if _in_notebook():
            sys.modules["IPython.display"].display(self)
            return
        from matplotlib import pyplot

        if pyplot.get_backend().lower() in _FILE_BACKENDS:
            if warn:
                message = "matplotlib has no window to show this in. Use savefig('picture.png')."
                warnings.warn(message, UserWarning, stacklevel=2)
            return
        # Only pyplot opens windows, so it holds the figure until the window is closed.
        manager = self.canvas.manager
        if manager is None or not _is_held(manager):
            pyplot.figure(FigureClass=lambda **_: self)  # pyright: ignore[reportArgumentType]
        pyplot.show()


def _is_held(manager: Any) -> bool:
    from matplotlib import pyplot

    number = manager.num  # pyplot gives a closed figure's number to the next one
    return pyplot.fignum_exists(number) and pyplot.figure(number) is manager.canvas.figure


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def new_figure(width: float = 6.4, height: float = 4.0) -> Figure:
    """An empty figure, measured in inches. Add axes with its `subplots`."""
    return _Figure(figsize=(width, height), layout="constrained")


def figure_and_axes(
    ax: Axes | None, width: float = 6.4, height: float = 4.0
) -> tuple[Figure, Axes]:
    """The caller's axes, or new ones, with their figure."""
    ax = new_figure(width, height).subplots() if ax is None else ax
    figure = ax.get_figure(root=True)
    assert isinstance(figure, Figure)
    return figure, ax


def plain_ticks(figure: Figure) -> None:
    """Set the numbers on a finished figure's axes as text, where they need no power of ten.

    They look the same, and parsing each as mathematics is a third of the time to save a figure.
    """
    smallest, largest = (10.0**power for power in STYLE["axes.formatter.limits"])
    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        formatter, size = axis.get_major_formatter(), max(map(abs, axis.get_view_interval()))
        if isinstance(formatter, ScalarFormatter) and 100 * smallest < size < largest:
            formatter.set_useMathText(False)


def literal(text: str) -> str:
    """A label that shows `text` as it is, and never as mathematics."""
    return text.replace("$", r"\$")


def symbol(name: str) -> str:
    """A label that sets a state's or a parameter's name as a paper would: mu1 as μ₁."""
    name, start = name.removesuffix("(0)"), "(0)" if name.endswith("(0)") else ""
    stem, subscript = symbol_parts(name)
    if not re.fullmatch("[A-Za-zΑ-Ωα-ω][A-Za-z0-9]*", stem[:1] + subscript) or len(stem) > 1:
        # A legend drops a label that starts with an underscore.
        return literal(f" {name}" if name.startswith("_") else name) + start
    return f"${stem}_{{{subscript}}}{start}$" if subscript else f"${stem}{start}$"


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write `figure` as PNG, PDF or SVG; a failure leaves an earlier file as it was."""
    check_suffix(path, PICTURE_SUFFIXES)
    with replacing(path) as scratch:
        figure.savefig(scratch)
