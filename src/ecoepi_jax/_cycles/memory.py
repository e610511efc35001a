"""Equations along a profile, where their delays vary or are distributed.

Each call of `past` is read at delays of its own at each node, and one within a distributed delay
at each abscissa of the quadrature too. The integrands are evaluated first, and then the equations
with their sums, so that no number of abscissae needs another compilation.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._model.base import Model, evaluate_rates
from .._model.distributed import Gamma, Integrand, Kernel, integrating
from .._model.structure import dependencies, once_for_equations, structure
from .._support.batches import run_lanes
from .._support.errors import InputError
from .._support.skeleton import join, split
from .quadrature import Quadrature
from .rates import incidence_of

RATES, INCIDENCE = range(2)

Rows = Float[np.ndarray, "row node"]
ReadPast = Callable[[int, Rows], Rows]  # a state at so long before each node


class Calls(NamedTuple):
    """The calls of `past` in a model's rates, and then in its incidence."""

    states: tuple[int, ...]
    within: tuple[int, ...]  # for each, the number of its distributed delay, or -1
    nodes: tuple[int, ...]  # for each distributed delay: a window's, or 0 for a gamma kernel

    @property
    def first_quadrature(self) -> Quadrature:
        return Quadrature.first(max((1, *self.nodes)), 0 in self.nodes)

    def reading_count(self, rule: Quadrature) -> int:
        return sum(rule.count if term >= 0 else 1 for term in self.within)


class _Point(NamedTuple):
    now: Any
    lagged: Any  # for each call
    sums: Any  # for each distributed delay
    slopes: Any  # of `lagged`, in time
    abscissae: Any
    t: Any


class _Evaluated(NamedTuple):
    results: Any  # the rates and the incidence
    integrands: Any
    delays: Any
    kernels: Any  # each gamma kernel's mean and shape; zeros for a window


class Memory:
    """Where the nodes read the past. The readings are the states, and then the `pairs`."""

    def __init__(
        self, model: Model, rule: Quadrature, times: np.ndarray, now: Rows, read: ReadPast
    ) -> None:
        self.model, self.calls, self._times = model, calls(model), times
        self._count = rule.count if self.calls.nodes else 1
        self._abscissae = np.ones((len(self.calls.nodes), self._count))
        states, kernels = self.calls.states, self._places(now, None)[1][..., 0, :]
        self.gammas = [(mean.max(), shape[0]) for mean, shape in kernels if shape[0] > 0]
        rules = [rule.nodes(max(float(shape[0]), 0.0)) for _, shape in kernels]
        parts = np.reshape(rules, (len(rules), 2, self._count))
        self._abscissae, self._weights = parts.swapaxes(0, 1)
        delays = self._places(now, None)[0]
        # A delay may depend on a delayed state, and each pass settles one more such level.
        for _ in states if structure(model).state_in_delays else ():
            lagged = np.array([read(*each) for each in zip(states, delays, strict=True)])
            before, delays = delays, self._places(now, lagged)[0]
            if np.array_equal(before, delays):
                break
        self.delays, self.pairs, self._rows = self._distinct(delays, len(times))

    def evaluate(self, readings: Rows, slopes: Rows, which: int = RATES) -> list[np.ndarray]:
        """The rates or the incidence (node, state), and the Jacobian in the `readings`."""
        size, nodes, within = len(self.model.states), len(self._times), np.array(self.calls.within)
        now, lagged, slopes = readings[:size], readings[self._rows], slopes[self._rows]
        sums, shared = np.zeros((len(self._weights), nodes)), (self.model, which)
        if len(sums):
            lanes = self._lanes(now, lagged, sums, slopes, self._count)
            parts = run_lanes(_integrands, self.model, *lanes)
            values, inner = (x.reshape(*x.shape[:-1], self._count, nodes) for x in parts)
            sums = np.einsum("kqn,kq->kn", values, self._weights)
        results, outer = run_lanes(_results, shared, *self._lanes(now, lagged, sums, slopes, 1))
        rows = [*np.arange(size)[:, None], *self._rows]
        everywhere = np.r_[np.ones(size, bool), within < 0]
        jacobian = np.zeros((len(readings), size, nodes))
        for place in np.flatnonzero(everywhere):
            jacobian[rows[place][0]] += outer[:, place]
        for term, weights in enumerate(self._weights):
            effect = outer[:, len(rows) + term]
            for place in np.flatnonzero(everywhere | (np.r_[[-1] * size, within] == term)):
                shares = weights[:, None] * inner[term, place]  # pyright: ignore[reportPossiblyUnbound]
                if everywhere[place]:
                    jacobian[rows[place][0]] += _product(effect, shares.sum(axis=0))
                else:
                    np.add.at(jacobian, rows[place], _product(effect, shares[:, None]))
        return [results.T, jacobian.T]

    def _lanes(self, now: Rows, lagged: Any, sums: Rows, slopes: Any, count: int) -> _Point:
        """The first `count` abscissae at each node."""

        def spread(values: np.ndarray) -> np.ndarray:
            shape = len(values), count, now.shape[1]
            return np.broadcast_to(values[:, :count], shape).reshape(
                len(values), np.prod(shape[1:])
            )

        times = self._times[None, None, : now.shape[1]]
        parts = now[:, None], lagged, sums[:, None], slopes, self._abscissae[..., None], times
        return _Point(*map(spread, parts))

    def _places(self, now: Rows, lagged: Any) -> list[np.ndarray]:
        """The delays (call, abscissa, node) and the kernels. One node serves if none varies."""
        now = now if any(structure(self.model).varying) else now[:, :1]
        lagged = now[list(self.calls.states), None] if lagged is None else lagged
        sums = np.zeros((len(self._abscissae), now.shape[1]))
        lanes = self._lanes(now, lagged, sums, np.zeros_like(lagged), self._count)
        parts = run_lanes(_delays, self.model, *lanes)
        return [x.reshape(*x.shape[:-1], self._count, now.shape[1]) for x in parts]

    def _distinct(self, delays: np.ndarray, nodes: int) -> tuple[Rows, list, np.ndarray]:
        """The delays, the pairs of state and delay, and the reading for each call and abscissa."""
        found: dict[bytes, tuple[int, np.ndarray]] = {}
        pairs: dict[tuple[int, int], int] = {}
        rows = np.zeros(delays.shape[:2], int)
        for (call, abscissa), _ in np.ndenumerate(rows):
            delay = delays[call, abscissa * (self.calls.within[call] >= 0)]
            pair = (
                self.calls.states[call],
                found.setdefault(delay.tobytes(), (len(found), delay))[0],
            )
            rows[call, abscissa] = len(self.model.states) + pairs.setdefault(pair, len(pairs))
        distinct = np.reshape([delay for _, delay in found.values()], (-1, delays.shape[2]))
        return np.broadcast_to(distinct, (len(distinct), nodes)), list(pairs), rows


@once_for_equations
def calls(model: Model) -> Calls:
    """Refuses a model whose sums cannot be taken in one pass."""
    made: list[tuple[int, int]] = []
    kernels: list[Kernel] = []

    def inputs(t: Any, y: Any, total: Any, arrays: Any) -> Any:
        parts = (collections.defaultdict(lambda x=x: x) for x in (y[0], total, 0.0, 1.0))
        found = _evaluated(join(skeleton, arrays), _Point._make((y, *parts, t)), made, kernels)
        shapes = [x.shape for x in kernels if isinstance(x, Gamma)]
        return jnp.hstack([0.0, *shapes]), found.integrands, found.delays

    skeleton, leaves = split(model)
    in_shapes, *in_sums = dependencies(inputs, (0.0, np.ones(len(model.states)), 1.0, leaves))
    if in_shapes & {0, 1, 2} or any(2 in sources for sources in in_sums):
        raise InputError(
            f"{model.name} has a gamma_delay whose shape varies, or a delay that depends on a "
            "distributed one, which the tools for cycles cannot follow. Use simulate or sweep."
        )
    nodes = tuple(0 if isinstance(kernel, Gamma) else kernel.nodes for kernel in kernels)
    return Calls(tuple(x for x, _ in made), tuple(term for _, term in made), nodes)


def _evaluated(model: Model, at: _Point, made: list, kernels: list[Kernel]) -> _Evaluated:
    delays, integrands, inside = [], [], [-1]

    def past(state: str, delay: Any) -> Any:
        made.append((model.states.index(state), inside[0]))
        delays.append(delay := jnp.asarray(delay, float))
        value, slope = at.lagged[len(made) - 1], at.slopes[len(made) - 1]
        # The same value, with the derivative of a reading that slides as its delay changes.
        return value - slope * (delay - jax.lax.stop_gradient(delay))

    def rule(integrand: Integrand, kernel: Kernel) -> Any:
        inside[0] = term = len(kernels)
        kernels.append(kernel)
        if isinstance(kernel, Gamma):
            integrands.append(integrand(kernel.mean * at.abscissae[term]))
        else:
            width = kernel.high - kernel.low
            integrands.append(width * integrand(kernel.low + width * at.abscissae[term]))
        inside[0] = -1
        return at.sums[term]

    with integrating(rule):
        rates = evaluate_rates(model, at.t, at.now, past)
        new = incidence_of(model, at.t, at.now, past)
    spreads = [list(x) if isinstance(x, Gamma) else [0.0, 0.0] for x in kernels]
    values, lags, table = (jnp.asarray(x, float) for x in (integrands, delays, spreads))
    return _Evaluated((rates, new), values, lags, table.reshape(-1, 2))


def _in_lanes(function: Callable[[Any, _Point], Any]) -> Any:
    @functools.wraps(function)
    def kernel(shared: Any, *lanes: Any) -> Any:
        return jax.vmap(lambda *x: function(shared, _Point._make((*x[:-1], x[-1][0]))), 1, -1)(
            *lanes
        )

    return kernel


def _with_slopes(model: Model, at: _Point, count: int, pick: Callable[[_Evaluated], Any]) -> Any:
    """A part of the equations, and its Jacobian in the first `count` parts of the point."""

    def part(*moved: Any) -> Any:
        return (pick(_evaluated(model, _Point._make((*moved, *at[count:])), [], [])),) * 2

    slopes, value = jax.jacfwd(part, range(count), has_aux=True)(*at[:count])
    return value, jnp.hstack(slopes)


@_in_lanes
def _delays(model: Model, at: _Point) -> Any:
    return _evaluated(model, at, [], [])[2:]


@_in_lanes
def _integrands(model: Model, at: _Point) -> Any:
    return _with_slopes(model, at, 2, lambda found: found.integrands)


@_in_lanes
def _results(shared: tuple[Model, int], at: _Point) -> Any:
    return _with_slopes(shared[0], at, 3, lambda found: found.results[shared[1]])


def _product(effect: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A rate that does not read a sum must not catch its NaN."""
    return np.where(effect == 0, 0.0, effect * shares)
