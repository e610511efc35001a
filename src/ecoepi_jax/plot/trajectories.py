"""Time series and phase portraits."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._support.errors import InputError
from ._style import COLOURS, figure_and_axes, new_figure, styled, symbol

if TYPE_CHECKING:
    from .._equilibria import Equilibrium
    from .._solve import Solution

_SHARED_AXIS = 30  # the largest ratio of sizes at which the smaller state can still be read
_MOST_PANELS = 12


@styled
def time_series(
    solution: "Solution",
    states: Sequence[str] | None = None,
    *,
    log: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Each of `states` against time. States of very different sizes get a panel each.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> solution = ee.simulate(model, np.linspace(0, 100, 101))
        >>> ee.plot.time_series(solution, log=True).savefig("run.png")
    """
    columns = _columns(solution, states)
    sizes = [np.nanmax(np.abs(values), initial=0) for values in columns.values()]
    apart = max(sizes) > _SHARED_AXIS * min(filter(None, sizes), default=np.inf)
    if ax is None and apart and not log and len(columns) <= _MOST_PANELS:
        figure = new_figure(6.4, 1.0 + 1.2 * len(columns))
        panels = list(figure.subplots(len(columns), sharex=True))
    else:
        figure, ax = figure_and_axes(ax)
        panels = [ax] * len(columns)
    for panel, (state, values) in zip(panels, columns.items(), strict=True):
        round_, colour = divmod(solution.states.index(state), len(COLOURS))
        style: dict[str, Any] = {
            "color": COLOURS[colour],
            "linestyle": ("-", "--", ":")[round_ % 3],
        }
        panel.plot(np.asarray(solution.ts), values, label=symbol(state), **style)
        panel.set_ylabel(symbol(state))
        panel.margins(x=0)
    last = panels[-1]
    if log:
        last.set_yscale("log", nonpositive="mask")
    if len(panels) > 1 and last is panels[0]:
        last.set_ylabel("value")
        last.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(columns) // 16)
    last.set_xlabel("time $t$")
    figure.align_ylabels()
    return figure


@styled
def phase_portrait(
    solution: "Solution",
    states: Sequence[str] | None = None,
    *,
    equilibria: Iterable["Equilibrium"] = (),
    lag: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Two or three `states` against each other, or one against its own value `lag` earlier.

    The default is the first three, or the first two on flat axes `ax`. Stable `equilibria` are
    drawn filled and the others open.

    Example:
        >>> model = ee.load_model("chattopadhyay-arino-reduced")
        >>> solution = ee.simulate(model, np.linspace(0, 100, 101))
        >>> figure = ee.plot.phase_portrait(solution, equilibria=ee.equilibria(model))
    """
    flat = ax is not None and ax.name != "3d"
    columns = _columns(solution, states or solution.states[: 2 if flat else 3])
    if len(columns) > (2 if flat else 3):
        raise InputError(f"These axes show {2 if flat else 3} states, not {len(columns)}.")
    indices = [solution.states.index(state) for state in columns]
    labels, curve = [symbol(state) for state in columns], np.array(list(columns.values()))
    if len(columns) == 1:
        curve, indices = _against_past(np.asarray(solution.ts), curve[0], lag), indices * 2
        labels = [f"{labels[0]}$(t - {lag:g})$", f"{labels[0]}$(t)$"]
    if ax is None and len(curve) == 3:
        ax = new_figure(6.0, 5.0).add_subplot(projection="3d")
        ax.set_box_aspect(None, zoom=0.88)  # pyright: ignore[reportArgumentType]
        ax.locator_params(nbins=5)
    figure, ax = figure_and_axes(ax, 5.4, 4.4)
    ax.plot(*curve, color=COLOURS[0], linewidth=0.9)
    ax.plot(*curve[:, :1], "s", color=COLOURS[2], label="start")
    _mark_equilibria(ax, equilibria, indices)
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    return figure


def _columns(solution: "Solution", states: Sequence[str] | None) -> dict[str, np.ndarray]:
    if np.ndim(getattr(solution, "ys", ())) != 2:
        raise InputError("Give one result of simulate. From a batch, pick one member first.")
    chosen = [states] if isinstance(states, str) else states or solution.states
    return {state: np.asarray(solution[state]) for state in chosen}


def _against_past(ts: np.ndarray, values: np.ndarray, lag: float | None) -> np.ndarray:
    if lag is None or not 0 < lag < ts[-1] - ts[0]:
        raise InputError(
            "A phase portrait needs two states, or one state and a lag shorter than the run."
        )
    later = ts >= ts[0] + lag
    return np.array([np.interp(ts[later] - lag, ts, values), values[later]])


def _mark_equilibria(ax: Axes, equilibria: Iterable["Equilibrium"], indices: list[int]) -> None:
    found = list(equilibria)
    kinds: list[tuple[Any, str, str]] = [
        (True, "stable", "black"),
        (False, "unstable", "white"),
        (None, "undecided", "#BBBBBB"),
    ]
    for stable, label, fill in kinds:
        if points := [point.state[indices] for point in found if point.stable is stable]:
            ax.plot(*np.transpose(points), "o", color="black", markerfacecolor=fill, label=label)
