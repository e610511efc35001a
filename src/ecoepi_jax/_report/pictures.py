"""The pictures of an analysis."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np
from matplotlib.figure import Figure

from .. import plot
from .._attractors.starts import own_start
from .._cycles.rates import longest_mean_delay
from .._model import Model
from .._model.forcing import forcing
from .._model.inputs import Input
from .._model.system import initial_values, longest_delay
from .._model.tables import FOR_EVER
from ..plot._style import STABLE, UNSTABLE, figure_and_axes, literal, new_figure, styled, symbol
from .analysis import Analysis, Findings, add_cycles
from .summary import changes_stability

if TYPE_CHECKING:
    from .._bifurcation.results import Diagram, SpecialPoint
    from .._solve import Solution

_MOST_PANELS = 9
_MOST_BARS = 15
_MOST_POINTS = 3
_OUTPUTS = 2001
_SEASONS = 20


def spectrum_picture(analysis: Analysis) -> Figure | None:
    """The roots at each equilibrium; of many, those of the fullest communities."""
    known = [
        found for found in analysis.findings or () if found.roots is not None and len(found.roots)
    ]
    panels = {found.label: np.asarray(found.roots) for found in known[-_MOST_PANELS:]}
    return plot.spectrum(panels) if panels else None


def diagram_picture(analysis: Analysis) -> Figure | None:
    """The branches of equilibria and of cycles, and the other attractors that are known."""
    from ..plot._overview import overview_figure

    add_cycles(analysis, None, runs=False)
    found = analysis.overview
    shows = found and (found.diagram.branches or found.cycles or found.samples)
    return overview_figure(found) if found and shows else None


@styled
def sensitivity_picture(analysis: Analysis, found: Findings) -> Figure | None:
    ranked = analysis.ranked_sensitivities(found)[:_MOST_BARS][::-1]
    sizes = [scaled for _, _, scaled in ranked]
    if not any(sizes):
        return None
    figure, ax = figure_and_axes(None, 5.6, 1.1 + 0.25 * len(ranked))
    colours = [UNSTABLE if size > 0 else STABLE for size in sizes]
    ax.barh(range(len(ranked)), sizes, color=colours, tick_label=[symbol(p) for p, *_ in ranked])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.locator_params(axis="x", nbins=6)
    ax.set(xlabel=r"$p\;\partial\,\mathrm{Re}\,\lambda / \partial p$", title=literal(found.label))
    return figure


def trajectory_pictures(analysis: Analysis) -> Iterator[tuple[str, Figure]]:
    """Captioned runs: at the given parameters, then on either side of each change of stability."""
    model, diagram = analysis.model, analysis.diagram
    if set(initial_values(model)) == set(model.states):
        if solution := _run(analysis, model, _duration(analysis), None, "At these parameters"):
            yield "From the initial values, at the parameters above.", plot.time_series(solution)
    else:
        analysis.remark("trajectories", "The model has no initial values to start from.")
    if diagram is not None:
        points = [point for point in diagram.points if changes_stability(diagram, point)]
        for point in sorted(points, key=lambda point: point.kind != "hopf")[:_MOST_POINTS]:
            place = f"{diagram.parameter} = {point.value:.5g}"
            start = "the initial values" if analysis.totals else f"near {point.community}"
            caption = f"On either side of {place} ({point.description}), from {start}."
            if figure := _either_side(analysis, diagram, point):
                yield caption, figure


@styled
def _either_side(analysis: Analysis, diagram: "Diagram", point: "SpecialPoint") -> Figure | None:
    name, (low, high) = diagram.parameter, diagram.range
    others = [
        low,
        high,
        *(other.value for other in diagram.points if changes_stability(diagram, other)),
    ]
    gaps = [abs(other - point.value) for other in others]
    step = min(gap for gap in gaps if gap > 1e-9 * (high - low)) / 2
    duration = _duration(analysis)
    if period := getattr(point, "period", None):
        growth = abs(getattr(point, "transversality", 0.0)) * step
        duration = float(np.clip(5 / max(growth, 1e-300), 10 * period, 40 * period))
    # Any other start would have other totals, and so other bifurcations.
    start = None if analysis.totals else _beside(analysis.model, point)
    runs = {}
    for value in (max(point.value - step, low), min(point.value + step, high)):
        changed = analysis.model.replace(**{name: value})
        if solution := _run(analysis, changed, duration, start, f"At {name} = {value:.4g}"):
            runs[f"{symbol(name)} = {value:.4g}"] = solution
    if not runs:
        return None
    states = analysis.model.states[:_MOST_PANELS]
    figure = new_figure(8.0, 1.0 + 1.2 * len(states))
    grid = figure.subplots(len(states), len(runs), sharex=True, sharey="row", squeeze=False)
    for column, (title, solution) in zip(grid.T, runs.items(), strict=True):
        column[0].set_title(title)
        for ax, state in zip(column, states, strict=True):
            plot.time_series(solution, [state], ax=ax)
            ax.label_outer()
    figure.align_ylabels()
    return figure


def _beside(model: Model, point: "SpecialPoint") -> np.ndarray:
    """A start a tenth away from the point's equilibrium, with a few of any invader."""
    state = np.asarray(point.state, dtype=float)
    seeded = [name in point.invaders or name in model.signed for name in model.states]
    few = 0.01 * (np.abs(state[state != 0]).min() if state.any() else 1.0)
    return np.where(seeded & (state == 0), few, 1.1 * state)


def _duration(analysis: Analysis) -> float:
    """Long enough to show what the leading roots do, and no more than twenty of their periods."""
    if analysis.outbreak and analysis.outbreak.peak_time:
        return 3 * analysis.outbreak.peak_time
    if period := forcing(analysis.model).period:
        return _default_duration(analysis.model) if math.isinf(period) else _SEASONS * period
    reached = (analysis.long_run and analysis.long_run.attractors) or ()
    spans = [6 * found.period for found in reached if found.kind == "cycle" and found.isolated]
    for found in analysis.leading:
        root = found.equilibrium.rightmost_root
        if root and found.equilibrium.stable is not None:
            period = 2 * math.pi / abs(root.imag) if root.imag else math.inf
            settling = 10 / abs(root.real)
            spans.append(min(max(settling, 6 * period), 20 * period) if root.imag else settling)
    return max(spans) if spans else _default_duration(analysis.model)


def _default_duration(model: Model) -> float:
    return max(100.0, 20 * longest_mean_delay(model, own_start(model)))


def _span(model: Model, duration: float) -> tuple[float, float]:
    """From zero for `duration`, unless measured inputs say when the model can run."""
    leaves = jax.tree.leaves(model, is_leaf=lambda leaf: isinstance(leaf, Input))
    if not (edges := [leaf.edges for leaf in leaves if isinstance(leaf, Input)]):
        return 0.0, duration
    first, last = max(float(x[0]) for x in edges), min(float(x[-1]) for x in edges)
    first = max(first + float(longest_delay(model, own_start(model))), 0.0) if first else 0.0
    latest_change = max(float(x[-2]) for x in edges)
    return first, last if last < FOR_EVER else max(first + duration, 1.5 * latest_change)


def _run(
    analysis: Analysis, model: Model, duration: float, start: np.ndarray | None, about: str
) -> "Solution | None":
    from .._solve import simulate

    ts = np.linspace(*_span(model, duration), _OUTPUTS)
    return analysis.attempt("trajectories", lambda: simulate(model, ts, history=start), about)
