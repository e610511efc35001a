"""How fast the absent populations grow, while they are rare, among residents that vary."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components

from .._model.structure import structure
from .._support.errors import NumericalError
from .cycle import Cycle
from .floquet import RADIANS_AN_INTERVAL, fastest_rate
from .linearised import Linearised
from .marching import March
from .mesh import DEGREE, Mesh

_MOST_UNKNOWNS = 400_000
_HALVINGS = 4
_ENOUGH = 1e-9  # a change on halving the mesh, as a share of what is measured
_DOUBTFUL = 1e-4  # ... and one that is too large to return
_SHORTEST = 1 / 8  # a kernel that is cut off, as a share of the longest that is tried
_WINDOWS = 8  # into which an irregular stretch is cut, to see how much its mean could differ
_STUDENT = 2.365  # the half-width of a 95% interval for the mean of so many, in standard errors

Members = Bool[np.ndarray, " absent"]


class Growth(NamedTuple):
    """A rate per unit of time. On an irregular stretch, `error` is half of a 95% interval."""

    rate: float
    error: float


def groups(equation: Linearised) -> list[Members]:
    """The sets of components that produce each other."""
    labels = connected_components(equation.links(), connection="strong")[1]
    return [labels == label for label in dict.fromkeys(labels)]


def reached(links: Bool[np.ndarray, "absent absent"], members: Members) -> Members:
    """`members`, and all that they feed, directly or not."""
    for _ in members:
        members = members | links[:, members].any(axis=1)
    return members


def growth_by_state(residents: Cycle) -> dict[str, Growth]:
    """Each absent population has the rate of its group."""
    states = np.flatnonzero(residents.coordinates.absent)
    found = {}
    for members in groups(residents.rare) if len(states) else ():
        found |= dict.fromkeys(states[members], _growth(residents, members))
    return {residents.model.states[state]: found[state] for state in states}


def log_growth(equation: Linearised, repeats: bool) -> Growth:
    """By how many factors of e the fastest solution grows from the phase 0 to the phase 1."""
    mesh = equation.mesh
    if _is_plain(equation):
        rises = equation.own_rises()[:, 0]
        return Growth(float(rises.sum()), 0.0) if repeats else _mean_rise(mesh, rises)
    if not equation.is_finite():
        raise NumericalError(
            "The absent populations' equations have no finite derivative on this orbit (a term "
            "such as sqrt(I)), so they have no rate of growth there."
        )
    march = March(equation)
    if repeats:
        return Growth(march.dominant()[0], 0.0)
    values, scales, _, _ = march(np.ones(march.reach))
    with np.errstate(divide="ignore"):
        sizes = (np.log(np.abs(values).sum(axis=1)) + scales)[DEGREE - 1 :: DEGREE]
    if sizes[-1] == -np.inf:
        return Growth(-np.inf, 0.0)
    return _mean_rise(mesh, np.diff(sizes, prepend=sizes[0]))


def resolving_mesh(equation: Linearised, shape: bool = False) -> Mesh:
    """A division of the equation's mesh that follows its fastest solution, as memory allows.

    One whose growth is an integral needs that only if its `shape` is wanted.
    """
    if (_is_plain(equation) and not shape) or not equation.is_finite():
        return equation.mesh
    parts = fastest_rate(equation, dominant=True) * equation.mesh.widths / RADIANS_AN_INTERVAL
    room = _MOST_UNKNOWNS / 4 / (DEGREE * equation.now.shape[1])
    parts *= min(1, room / max(parts.sum(), 1))
    return equation.mesh.divided(np.maximum(1, np.ceil(parts)).astype(int))


def on_finer_meshes(
    measure: Callable[[Cycle], Growth], cycle: Cycle, components: int, unit: float, what: str
) -> Growth:
    """Halve the mesh until `measure` stays the same, beside its own size or else beside `unit`."""
    found, change, live = measure(cycle), np.inf, structure(cycle.model).is_live
    for _ in range(_HALVINGS):
        cycle = cycle.halved()
        if live and cycle.bulk > _MOST_UNKNOWNS:
            break
        rougher, found = found, measure(cycle)
        if found.rate == rougher.rate:
            return found
        change = abs(found.rate - rougher.rate)
        settled = change <= max(_ENOUGH * max(abs(found.rate), unit), found.error / 10)
        if settled or 2 * len(cycle.mesh.nodes) * components > _MOST_UNKNOWNS:
            break
    if not change <= max(_DOUBTFUL * max(abs(found.rate), unit), found.error):
        tail = ", or fall about as fast as a gamma kernel's tail" * bool(cycle.lookback.gammas)
        raise NumericalError(
            f"{what} cannot be computed on this orbit: it still changes on the finest mesh. "
            f"The rare populations vary far faster than the orbit is long{tail}."
        )
    return Growth(found.rate, found.error + change)


def fastest_solution(equation: Linearised) -> tuple[np.ndarray, Float[np.ndarray, " node"]]:
    """The periodic factor of the fastest solution at the nodes, as values and their log scales."""
    march = March(equation)
    rise, history = march.dominant()
    values, scales, _, _ = march(history)
    return values, scales - rise * equation.mesh.nodes


def _growth(residents: Cycle, members: Members) -> Growth:
    def measure(cycle: Cycle) -> Growth:
        return log_growth(cycle.rare.among(members), cycle.repeats)

    own = residents.rare.among(members)
    # A rate near zero is a difference of gains and losses, and is accurate only beside them.
    turnover = own.mesh.weights @ np.abs(np.diagonal(own.now, axis1=1, axis2=2)).min(axis=1)
    names = "+".join(np.array(residents.model.states)[residents.coordinates.absent][members])
    unit = max(1.0, float(np.nan_to_num(turnover, posinf=0)))
    first, what = residents.on(resolving_mesh(own)), f"The growth of {names}"
    if residents.lookback.gammas and own.lags:
        first = _with_tail_for(first, -measure(first).rate / first.period)
    rise = on_finer_meshes(measure, first, members.sum(), unit, what)
    return Growth(rise.rate / residents.period, rise.error / residents.period)


def _with_tail_for(cycle: Cycle, decline: float) -> Cycle:
    """What declines was larger in the past, so that a gamma kernel's tail counts for longer."""
    slowest = min(shape / mean if mean else np.inf for mean, shape in cycle.lookback.gammas)
    if decline <= 0 or not np.isfinite(slowest):
        return cycle
    return cycle.summed_by(lambda rule: rule.stretched(1 / max(1 - decline / slowest, _SHORTEST)))


def _is_plain(equation: Linearised) -> bool:
    """Whether it is one population that only multiplies itself, whose growth is an integral."""
    return equation.now.shape[1] == 1 and not any(lag.gain.any() for lag in equation.lags)


def _mean_rise(mesh: Mesh, rises: Float[np.ndarray, " interval"]) -> Growth:
    """Weights that taper to the ends leave out the start, and whatever part of a loop is over."""
    middles = mesh.edges[:-1] + mesh.widths / 2

    def tapered(start: float, length: float) -> float:
        weights = np.sin(np.pi * np.clip((middles - start) / length, 0, 1)) ** 2
        inside = weights > 1e-20
        return float(weights[inside] @ rises[inside] / (weights @ mesh.widths))

    whole = tapered(0.0, 1.0)
    if not np.isfinite(whole):
        return Growth(whole, 0.0)
    windows = [tapered(start / _WINDOWS, 1 / _WINDOWS) for start in range(_WINDOWS)]
    return Growth(whole, _STUDENT * float(np.std(windows, ddof=1)) / _WINDOWS**0.5)
