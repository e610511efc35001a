"""The four papers' figures, redrawn from simulations. The time spans are chosen here."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from .._bifurcation import branches
from .._cycles import cycle_branch, periodic_orbit
from ..models import ChattopadhyayArino, ChattopadhyayArinoReduced
from ..models._catalogue import load_model
from ..papers._claims.tools import equilibrium, first_hopf, run
from ..papers.chattopadhyay_arino import poincare_fixed_point
from ._style import GUIDE, new_figure, styled
from .bifurcations import diagram
from .trajectories import phase_portrait, time_series


@styled
def _four_panels(source: str, duration: float, title: str) -> Figure:
    model = load_model(source)
    solution = run(model, duration)
    figure = new_figure(9.0, 7.0)
    for place, state in enumerate(model.states, 1):
        time_series(solution, [state], ax=figure.add_subplot(2, 2, place))
    space = figure.add_subplot(2, 2, 4, projection="3d")
    space.set_box_aspect(None, zoom=0.85)  # pyright: ignore[reportArgumentType]
    phase_portrait(solution, equilibria=[equilibrium(model, "S+I+P")], ax=space)
    space.locator_params(nbins=3)
    for letter, panel in zip("abcd", figure.axes, strict=True):
        panel.set_title(f"({letter})", loc="left")
    figure.suptitle(title)
    return figure


@styled
def _one_panel(source: str, duration: float, title: str) -> Figure:
    figure = new_figure()
    time_series(run(load_model(source), duration), ax=figure.subplots())
    figure.suptitle(title)
    return figure


@styled
def _diagram_in_k() -> Figure:
    model, span = ChattopadhyayArinoReduced(), (1, 12)
    cycles = cycle_branch(model, "k", span, first_hopf(model, "k", span, "i+y"))
    figure = diagram(branches(model, "k", span), cycles=[cycles])
    figure.suptitle("Chattopadhyay and Arino: the reduced system")
    return figure


@styled
def _convergence_in_r() -> Figure:
    full, limit = ChattopadhyayArino(), ChattopadhyayArinoReduced()
    figure = new_figure(9.6, 4.2)
    plane, distances = figure.subplots(1, 2)
    for r in (5, 10, 40):
        orbit = periodic_orbit(full.replace(r=r))
        plane.plot(orbit["i"], orbit["y"], label=f"$r = {r}$")
    orbit = periodic_orbit(limit)
    plane.plot(orbit["i"], orbit["y"], "k--", label="reduced")
    plane.set(xlabel="$i$", ylabel="$y$", title="The cycle")
    plane.legend()

    rates, target = np.logspace(1, 4, 4), poincare_fixed_point(limit).state[-1]
    gaps = [abs(poincare_fixed_point(full.replace(r=r)).state[-1] - target) for r in rates]
    distances.loglog(rates, gaps[-1] * rates[-1] / rates, color=GUIDE, label="$1/r$")
    distances.loglog(rates, gaps, "o", label="computed")
    distances.set(xlabel="$r$", ylabel="distance from its limit, in $y$")
    distances.set_title("The fixed point of the Poincaré map")
    distances.legend()
    figure.suptitle("Chattopadhyay and Arino, Theorem 19")
    return figure


# For each paper, its pictures by the name of their file.
FIGURES: dict[str, dict[str, Callable[[], Figure]]] = {
    "zhou-cui": {
        f"figure-{n}": partial(
            _four_panels, f"zhou-cui:figure-{n}", duration, f"Zhou and Cui, figure {n}: τ = {tau}"
        )
        for n, tau, duration in ((1, 0, 800), (2, 0.5, 1500), (3, 1, 1500))
    },
    "predator-disease": {
        f"figure-{n}": partial(
            _one_panel,
            f"predator-disease:example-{example}",
            60,
            f"Disease in the predator, figure {n}: example {example}",
        )
        for n, example in ((1, "4.3"), (2, "4.4"))
    },
    "haque-chattopadhyay": {
        f"figure-{n}": partial(
            _one_panel,
            f"haque-chattopadhyay:figure-{n}",
            duration,
            f"Haque and Chattopadhyay, figure {n}",
        )
        for n, duration in ((1, 80), (2, 300), (3, 60), (4, 50))
    },
    "chattopadhyay-arino": {"bifurcations": _diagram_in_k, "convergence": _convergence_in_r},
}
