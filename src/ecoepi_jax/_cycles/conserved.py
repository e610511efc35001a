"""The conditions that choose, of the cycles of a model with conserved totals, the one meant.

With m totals the cycles come in a family of m dimensions, and m of the collocation equations
follow from the others. So each total adds a condition, that its mean over a period is that of the
start, and an unknown: a leak, which would drain the total and is zero on a solution.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._model import system
from .._model.base import Model
from .._model.derivatives import parameter_slopes
from .._model.laws import Laws
from .._model.reduced import Reduced
from .._model.totals import Total
from .._support.errors import InputError
from .cycle import Cycle
from .rates import evaluate
from .run import Run

_SMOOTH_AFTER = 10  # delays; by then the corners of the history are of high order
_GAUSS_NODES = 512


class Conditions:
    """The totals that tie down `cycle`, each scaled so that its largest leak is one."""

    def __init__(self, cycle: Cycle) -> None:
        self.cycle, self.totals = cycle, binding_totals(cycle)
        stretch = cycle.coordinates.stretch(cycle.profile.values)
        leaks = [_weights(cycle, total) * stretch for total in self.totals]
        self.sizes = np.array([np.abs(leak).max() for leak in leaks])
        self.leaks = [leak / size for leak, size in zip(leaks, self.sizes, strict=True)]

    def excesses(self) -> Float[np.ndarray, " total"]:
        """By how much the cycle's totals exceed those of the start."""
        if not self.totals:
            return np.zeros(0)
        surplus = [self.cycle.surplus.get(total, 0.0) for total in self.totals]
        return (self.cycle.mesh.weights @ self._evaluated[0] - surplus) / self.sizes

    def rows(self, parameters: Sequence[str] = ()) -> Float[np.ndarray, "total unknown"]:
        """The excesses' derivatives by the profile, the leaks, the period and `parameters`."""
        cycle, count = self.cycle, len(self.totals)
        if not count:
            return np.zeros((0, cycle.profile.values.size + 1 + len(parameters)))
        present, stretch = cycle.coordinates.present, cycle.coordinates.stretch
        shape, values, back = system.structure(cycle.model), cycle.profile.values, cycle.lookback
        gradient = self._evaluated[1] * cycle.mesh.weights[:, None, None]
        by_values = gradient[:, :, np.flatnonzero(present)] * stretch(values)[:, None]
        by_delays = np.zeros((count, shape.delay_count))
        pairs = zip(shape.lag_states, shape.lag_delays, strict=True)
        for reading, (state, delay) in enumerate(pairs, len(present)):
            if present[state]:
                source, (nodes, value, slope) = present[:state].sum(), back.stencils[delay]
                gain = gradient[:, :, reading] * stretch(back.past[delay])[:, [source]]
                shares = value[:, :, None] * gain[:, None]
                np.add.at(by_values[:, :, source], nodes % len(values), shares)
                by_delays[:, delay] -= cycle.profile.combine(nodes, slope)[:, source] @ gain
        others = [*np.zeros((count, count)), -by_delays @ back.delays]
        for name in parameters:
            slopes, lags = parameter_slopes(self._tied, name, cycle.plain_readings())
            direct = slopes[len(present) :] @ cycle.mesh.weights
            others.append(direct + by_delays @ lags[:, 0] / cycle.period)
        rows = np.column_stack([by_values.swapaxes(0, 1).reshape(count, -1), *others])
        return rows / self.sizes[:, None]

    @property
    def _tied(self) -> Model:
        """The model whose rates are followed by the totals' excesses."""
        return Reduced(self.cycle.model, only(self.totals), ())

    @functools.cached_property
    def _evaluated(self) -> list[np.ndarray]:
        parts = evaluate(self._tied, self.cycle.plain_readings())[:2]
        return [part[:, len(self.cycle.model.states) :] for part in parts]


def binding_totals(cycle: Cycle) -> tuple[Total, ...]:
    """The totals that are independent among the states present. The others say nothing of them."""
    chosen, rows = [], []
    for total in cycle.laws.totals:
        row = _weights(cycle, total) * cycle.coordinates.units
        if row.any() and np.linalg.matrix_rank([*rows, row / np.abs(row).max()]) > len(rows):
            chosen.append(total)
            rows.append(row / np.abs(row).max())
    return tuple(chosen)


def amounts(cycle: Cycle) -> dict[Total, float]:
    """The totals that the cycle is meant to have, those that hold a counter too."""
    return {
        total: float(total.at_start(cycle.model)) + cycle.surplus.get(total, 0.0)
        for total in _every(cycle.laws)
    }


def started_as(run: Run) -> tuple[Model, dict[Total, float]]:
    """The model and the surplus that give a cycle the totals and counters of the run."""
    model = run.model
    if run.has_own_start or not (run.laws.totals or run.laws.counters):
        return model, {}
    model = model.replace(**{f"{s}(0)": x for s, x in zip(model.states, run.start, strict=True)})
    # Another history leaves other amounts under way.
    stored = [total for total in _every(run.laws) if total.integrals and run.has_history]
    return model, {t: _amount_on(run, t) - float(t.at_start(model)) for t in stored}


def _amount_on(run: Run, total: Total) -> float:
    model, now, shape = run.model, _SMOOTH_AFTER * run.longest_delay, system.structure(run.model)
    if shape.has_gamma:
        if (level := run.constant_past) is None:
            raise InputError(
                f"{model.name} conserves a total that is partly under way in a gamma_delay, and it "
                "is not known for this history. Give a constant one, or put it in the model."
            )
        return float(total.amount(model, list(level)) + np.dot(total.row(model), run.start - level))

    def states(ts: np.ndarray) -> Float[np.ndarray, "state time"]:
        return run.at_any(ts).ys.T

    constants, delays = total.read.values(model), np.asarray(system.delays(model))
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    amount = np.dot(total.row(model), states(np.array([now]))[:, 0])
    for weight, flow, length in total.integrals:
        ts = now - constants.of(length) * (nodes + 1) / 2
        pairs = zip(shape.lag_states, shape.lag_delays, strict=True)
        lagged = [states(ts - delays[delay])[state] for state, delay in pairs]
        flows = total.read.values(model, 0.0, states(ts), lagged).of(flow)
        amount += constants.of(weight) * constants.of(length) * np.sum(weights * flows) / 2
    return float(amount)


def _every(held: Laws) -> tuple[Total, ...]:
    return *held.totals, *held.ledgers.values()


def _weights(cycle: Cycle, total: Total) -> Float[np.ndarray, " component"]:
    return np.array(total.row(cycle.model), dtype=float)[cycle.coordinates.present]


@functools.lru_cache(maxsize=256)
def only(totals: tuple[Total, ...]) -> Laws:
    """Always the same object, so that the same totals are compiled once."""
    return Laws(totals)
