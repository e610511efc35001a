"""The general tools, in the forms that the checks ask of them."""

import functools
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import brentq

from ..._bifurcation import hopf_points
from ..._cycles import periodic_orbit
from ..._equilibria import equilibria, invasion_rates, roots
from ..._model import Model
from ..._solve import Solution, simulate
from ..._support.errors import NumericalError
from .claim import Finding, slots

M = TypeVar("M", bound=Model)

_OUTPUTS = 2001  # the same for every run, so that each model compiles once

# Many claims and figures ask the same of the same few models. One from `starting_at` has no hash.
all_equilibria = functools.cache(equilibria)
orbit = functools.cache(periodic_orbit)


def equilibrium(model: Model, community: str) -> Any:
    """The equilibrium of `community`, which the check needs."""
    for found in all_equilibria(model):
        if found.community == community:
            return found
    raise NumericalError(f"No equilibrium of {community} was found.")


def state(model: Model, community: str) -> np.ndarray:
    return np.asarray(equilibrium(model, community).state)


def exists(model: Model, community: str) -> bool:
    return any(found.community == community for found in all_equilibria(model))


def spectrum(model: Model, community: str) -> np.ndarray:
    return np.asarray(roots(model, state(model, community)))


def abscissa(model: Model, community: str) -> float:
    """The real part of the rightmost root."""
    return float(spectrum(model, community)[0].real)


@functools.cache
def first_hopf(model: Model, parameter: str, within: tuple[float, float], community: str) -> Any:
    """The first Hopf point in a range, which the check needs."""
    for point in hopf_points(model, parameter, within, community):
        return point
    raise NumericalError(f"No Hopf point of {community} was found for {parameter} in {within}.")


def invasion_threshold(
    model: Model, community: str, invader: str, parameter: str, within: tuple[float, float]
) -> float:
    """Where `invader` starts to grow at an equilibrium that does not depend on `parameter`."""
    resident = state(model, community)

    def rate(value: float) -> float:
        return float(invasion_rates(model.replace(**{parameter: value}), resident)[invader])

    if rate(within[0]) * rate(within[1]) > 0:
        raise NumericalError(f"The growth of {invader} keeps its sign for {parameter} in {within}.")
    return float(brentq(rate, *within, xtol=1e-14))  # pyright: ignore[reportArgumentType]


def run(model: Model, duration: float) -> Solution:
    return simulate(model, np.linspace(0, duration, _OUTPUTS))


def final_state(model: Model, duration: float) -> np.ndarray:
    return np.asarray(run(model, duration).ys)[-1]


def settles(model: Model, duration: float, community: str) -> Finding:
    """Whether the run from the model's start ends at the stable equilibrium of `community`."""
    end, target = final_state(model, duration), equilibrium(model, community)
    arrived = np.allclose(end, target.state, rtol=1e-5, atol=1e-6)
    shown = end.round(10)  # a dying population's digits would only be clutter
    return Finding(f"({slots(len(end))}) at t = {duration:g}", shown, arrived and target.stable)


def starting_at(model: M, start: Any) -> M:
    return model.replace(**{f"{name}(0)": x for name, x in zip(model.states, start, strict=True)})
