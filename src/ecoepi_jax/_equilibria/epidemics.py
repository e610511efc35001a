"""`outbreak`: the size and the peak of an epidemic that burns out."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._model.base import Model, Past, Scalar, State, by_state
from .._model.reduced import has_start
from .._model.system import initial_values
from .._support.errors import InputError, NumericalError
from .._support.printing import Block, Table
from .._support.results import NAMED, ByName, Columns, Record, by_name
from .classify import Equilibrium, equilibria
from .invasion import incidence_slopes, invasion_rates, reproduction_number

_CASES = "new cases"  # not a name that a model file can give a state
_OUTPUTS = 2001
_RTOL = 1e-11  # the final size then has about nine digits
_OVER = 1e-12  # of the peak: infections below this add nothing to the final size
_LONGER, _MOST_RUNS = 4, 20  # the run is lengthened until the epidemic is over
_ZOOMS = 2  # each finds the time of the peak a thousand times more closely


@dataclasses.dataclass(frozen=True, eq=False)
class Outbreak(ByName, Record):
    """An epidemic from start to end. `state` is the last one, and `outbreak["S"]` one of it.

    `final_size` counts everyone who was ever infected, the first cases too. `peak` is the largest
    sum of the `infectious` states, which they reach at `peak_time`.
    """

    reproduction_number: float
    final_size: float
    peak: float
    peak_time: float
    infectious: tuple[str, ...]
    state: np.ndarray
    states: tuple[str, ...]

    _COLUMNS = "reproduction_number", "final_size", "peak", "peak_time", NAMED
    _PLURAL = "Outbreaks"

    def _named(self) -> Columns:
        return by_name(self.states, self.state)

    def _blocks(self) -> Sequence[Block]:
        return [self._table()]

    def _table(self) -> Table:
        headers = "R0", "ever infected", f"peak of {' + '.join(self.infectious)}", "time of peak"
        row = self.reproduction_number, self.final_size, self.peak, self.peak_time
        return Table("The outbreak from the initial values", headers, [row])


def outbreak(model: Model) -> Outbreak:
    """R0, the final size and the peak of an epidemic in a closed population.

    R0 is that of the initial state with its first cases counted as susceptible. The rest comes
    from a run until the infections are over.

    Args:
        model: Autonomous equations with an `incidence`, in which no one new becomes susceptible.

    Example:
        >>> found = ee.outbreak(ee.load_model("sir"))
        >>> print(f"{found.reproduction_number:.2f} {found.final_size:.1f} {found.peak:.1f}")
        3.00 940.6 300.8
    """
    free = burnt_out(model, equilibria(model))
    if free is None:
        raise InputError(
            f"{model.name} is no closed epidemic: that needs an incidence, initial values, and a "
            "continuum of disease-free equilibria, with susceptibles, as its only ones. "
            "Use equilibria and simulate."
        )
    return outbreak_from(model, free)


def burnt_out(model: Model, found: Sequence[Equilibrium]) -> Equilibrium | None:
    """The disease-free continuum, if an epidemic of `model` has nowhere else to end."""
    if len(found) != 1 or found[0].kind != "continuum":
        return None
    free = found[0]
    names = model.incidence(0.0, jnp.asarray(free.state), lambda state, delay: free[state])
    infected = by_state(model, names, f"{model.name}.incidence")
    if not infected or any(free[state] for state in infected) or not has_start(model):
        return None
    return free if incidence_slopes(model, free.state).any() else None  # some are susceptible


def outbreak_from(model: Model, free: Equilibrium) -> Outbreak:
    """The outbreak of a model whose only equilibria are the continuum `free`."""
    from .._solve import simulate

    number, rates = reproduction_number(model, free.state), invasion_rates(model, free.state)
    infectious = np.append(
        incidence_slopes(model, free.state).any(axis=0) & (free.state == 0), False
    )
    infected = np.isin([*model.states, _CASES], [name for name, rate in rates.items() if rate])

    def run(ts: np.ndarray) -> np.ndarray:
        return np.asarray(simulate(_Counted(model), ts, rtol=_RTOL).ys)

    end = 1 / max([*map(abs, rates.values()), 0]) if any(rates.values()) else 1.0
    for _ in range(_MOST_RUNS):
        ts = np.linspace(0, end := _LONGER * end, _OUTPUTS)
        ys = run(ts)
        level = ys[:, infected].sum(axis=1)
        if level[_OUTPUTS // 2 :].max() <= _OVER * level.max():
            break
    else:
        raise NumericalError(
            f"The epidemic is not over by t = {end:.3g}. Look at it with simulate."
        )
    size, last = float(ys[-1, -1] + _first_cases(model, infected)), ys[-1, :-1]
    for _ in range(_ZOOMS):
        top = ys[:, infectious].sum(axis=1).argmax()
        ts = np.append(
            0, np.linspace(ts[max(top - 1, 0)], ts[min(top + 1, _OUTPUTS - 1)], _OUTPUTS - 1)
        )
        ys = run(ts)
    curve = ys[:, infectious].sum(axis=1)
    names = tuple(np.compress(infectious[:-1], model.states).tolist())
    peak = float(curve.max()), float(ts[curve.argmax()])
    return Outbreak(number, size, *peak, names, last, model.states)


def _first_cases(model: Model, infected: np.ndarray) -> float:
    start = initial_values(model)
    return sum(float(start[state]) for state in np.compress(infected[:-1], model.states))


class _Counted(Model):
    """`model`, and a count of its new infections."""

    model: Model

    @property
    def name(self) -> str:
        return self.model.name

    @property
    def states(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return (*self.model.states, _CASES)

    @property
    def signed(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(self.model.signed)

    @property
    def initial(self) -> Mapping[str, Scalar]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return initial_values(self.model) | {_CASES: 0.0}

    def history(self, t: Scalar) -> Mapping[str, Scalar]:
        return by_state(self.model, self.model.history(t), f"{self.name}.history")

    def rates(self, t: Scalar, y: State, past: Past) -> Sequence[Any]:
        new = by_state(self.model, self.model.incidence(t, y[:-1], past), f"{self.name}.incidence")
        return [*self.model.rates(t, y[:-1], past), sum(new.values())]
