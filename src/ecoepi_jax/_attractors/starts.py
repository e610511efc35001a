"""Where the search for attractors begins: initial values and histories, spread over a box."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._cycles.coordinates import counters
from .._cycles.rates import longest_mean_delay
from .._grid.samples import sobol
from .._model.base import Model
from .._model.laws import laws
from .._model.reduced import has_start
from .._model.system import initial_values, populations, structure
from .._model.terms import terms
from .._model.totals import Total
from .._solve.roles import roles

States = Float[np.ndarray, "start state"]
Community = Bool[np.ndarray, " state"]

# The box reaches this far below the smallest size that is known of a population, and above the
# largest. A much larger start makes the equations stiff, and only falls back into the box.
_BELOW, _ABOVE = 20.0, 3.0
_WIDEST = 1e8  # of the box's ends; a trace in the initial values must not thin out the rest
_HISTORY_POINTS = 4
_FOR_EVER = 1e9  # times the reach
_MOVES = 100  # of at most a factor e each, to reach the totals
_ON_TOTAL = 1e-12


class Box(NamedTuple):
    low: Float[np.ndarray, " state"]
    high: Float[np.ndarray, " state"]

    @property
    def size(self) -> Float[np.ndarray, " state"]:
        return np.maximum(-self.low, self.high)


class Starts(NamedTuple):
    """Each start's history is a broken line, whose last point is its initial value."""

    points: Float[np.ndarray, "start point state"]
    reach: float  # the longest delay at the model's own start; of a gamma kernel, its mean

    @property
    def y0(self) -> States:
        return self.points[:, -1]

    @property
    def times(self) -> Float[np.ndarray, " point"]:
        times = np.linspace(-self.reach, 0, _HISTORY_POINTS)
        return np.append([-_FOR_EVER * self.reach] * (self.points.shape[1] - len(times)), times)

    def arguments(self, start: int) -> dict[str, Any]:
        """What makes `simulate` and its like begin there."""
        history = (self.times, self.points[start]) if self.reach else None
        return {"y0": self.y0[start], "history": history}


def own_start(model: Model) -> Float[np.ndarray, " state"]:
    """The model's initial values, with 1 for any that it lacks."""
    given = initial_values(model)
    return np.array([given.get(state, 1.0) for state in model.states], float)


def box_around(model: Model, known: States) -> Box:
    """A box that holds the `known` states with room to spare."""
    sizes = np.where(np.isfinite(known) & (known != 0), np.abs(known), np.nan)
    largest = np.fmax.reduce(sizes)
    largest = np.where(np.isnan(largest), np.nan_to_num(np.fmax.reduce(largest), nan=1.0), largest)
    high = _ABOVE * largest
    low = np.maximum(np.fmin(np.fmin.reduce(sizes), largest) / _BELOW, high / _WIDEST)
    return Box(np.where(populations(model), low, -high), high)


def spread(model: Model, box: Box, community: Community, count: int, seed: int) -> Starts:
    """Sobol points, even in the logarithms of the populations, with the model's own totals.

    There are fewer than `count` only if the `community` cannot hold those totals.
    """
    held, reach = laws(model), longest_mean_delay(model, own_start(model))
    totals = [*held.totals, *held.ledgers.values()] if has_start(model) else []
    stocks = _stocks(model)
    free = counters(model, held) & ~np.isin(np.arange(len(model.states)), list(held.ledgers))
    ranges = dict.fromkeys(model.states, (0, 1))
    shares = sobol(ranges, count * (4 if totals else 1), seed=seed).to_numpy()
    y0 = np.where(free, own_start(model), _at(model, box, shares) * community)
    y0 = _with_totals(model, _with_stocks(model, y0, stocks), totals, box, stocks)[:count]
    points = np.repeat(y0[:, None], _HISTORY_POINTS, axis=1)
    # What holds an integral of the past would not match a history that varies.
    if reach and not stocks and not any(total.integrals for total in totals):
        varied = points[1::2, :-1]
        varied[:] = _at(model, box, np.random.default_rng(seed).random(varied.shape)) * community
    if structure(model).is_live:  # it may read much further back, where the history is level
        points = np.concatenate([points[:, :1], points], axis=1)
    return Starts(points, reach)


def _at(model: Model, box: Box, shares: np.ndarray) -> np.ndarray:
    low, high = box
    return np.where(
        populations(model), low * np.abs(high / low) ** shares, low + (high - low) * shares
    )


def _stocks(model: Model) -> list[int]:
    """The states, such as juveniles, that others fill and empty a delay later, and that decay."""
    if not (read := terms(model)):
        return []

    def is_filled_by_others(state: int) -> bool:
        own = [product for product in read.rates[state] if state in read.reads(product)]
        return bool(own) and all((state, 1) in p and not dict(p).keys() & read.lagged for p in own)

    return [i for i in np.flatnonzero(roles(model).stock).tolist() if is_filled_by_others(i)]


@np.errstate(all="ignore")
def _with_stocks(model: Model, y: States, stocks: list[int]) -> States:
    """Each stock holds what a constant history has put there. With less it would turn negative."""
    read, y = terms(model), y.copy()
    for state in stocks:
        assert read is not None
        given, rates = y[:, state].copy(), []
        for size in (0 * given, given):
            y[:, state] = size
            rates.append(np.array(read.values(model, y=list(y.T)).of(read.steady[state])))
        balanced = given * rates[0] / (rates[0] - rates[1])
        y[:, state] = np.where((rates[0] >= 0) & (rates[1] < rates[0]), balanced, given)
    return y


@np.errstate(all="ignore")
def _with_totals(
    model: Model, y: States, totals: list[Total], box: Box, stocks: list[int]
) -> States:
    """Those of `y` that Gauss-Newton steps in the logarithms bring to the model's totals."""
    if not totals:
        return y
    population, targets = populations(model), [float(total.at_start(model)) for total in totals]

    def moved(y: States, step: np.ndarray) -> States:
        y = np.where(population, y * np.exp(step), y + box.size * step)
        return _with_stocks(model, y, stocks)

    def excess(y: States) -> Float[np.ndarray, "start total"]:
        return np.transpose([total.amount(model, list(y.T)) for total in totals]) - targets

    small, met = 1e-7, np.zeros(len(y), bool)
    for _ in range(_MOVES):
        errors = excess(y)
        slopes = np.stack([excess(moved(y, x)) - errors for x in small * np.eye(y.shape[1])], -1)
        sizes = np.abs(slopes).sum(axis=-1) / small + np.finfo(float).tiny
        if (met := (np.abs(errors) <= _ON_TOTAL * sizes).all(axis=1)).all():
            break
        inverse = np.linalg.pinv(np.nan_to_num(slopes / small / sizes[..., None]))
        y = moved(y, np.clip(-(inverse @ (errors / sizes)[..., None])[..., 0], -1, 1))
    return y[met]


def as_columns(model: Model, y0: States) -> Mapping[str, np.ndarray]:
    """The initial values as a sweep takes them."""
    return {f"{state}(0)": column for state, column in zip(model.states, y0.T, strict=True)}
