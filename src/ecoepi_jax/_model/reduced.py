"""A model as the analyses see it: without its counters, and tied to its conserved totals."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from .._support.batches import concretely, namespace
from .base import Model, Past, Scalar, State, by_state, is_traced
from .laws import Laws, laws
from .structure import once_for_equations
from .sums import ROUNDING
from .system import delays, field, initial_values, structure
from .totals import Total


class Reduced(Model):
    """The equations of the states of `whole` that are not counters. Make one with `reduced`."""

    whole: Model
    laws: Laws = eqx.field(static=True)
    starts: tuple[str, ...] = eqx.field(static=True)  # initial values that count as parameters

    @property
    def name(self) -> str:
        return self.whole.name

    @property
    def states(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(self.whole.states[i] for i in kept(self))

    @property
    def signed(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return tuple(state for state in self.whole.signed if state in self.states)

    @property
    def initial(self) -> Mapping[str, Scalar]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._own(initial_values(self.whole))

    def history(self, t: Scalar) -> Mapping[str, Scalar]:
        return self._own(self.whole.history(t))

    def rates(self, t: Scalar, y: State, past: Past) -> Sequence[Scalar]:
        shape, names = structure(self.whole), self.whole.states
        if shape.is_live:  # the delays and the kernels must be those of the caller's own past
            rates = self.whole.rates(t, jnp.stack(self.whole_readings(y)[0]), self._any_past(past))
            return [rates[i] for i in kept(self)]
        lags = list(delays(self.whole))
        pairs = zip(shape.lag_states, shape.lag_delays, strict=True)
        lagged = [past(names[i], lags[delay]) for i, delay in pairs if names[i] in self.states]
        now, lagged = self.whole_readings(y, lagged)
        rates = field(self.whole, t, jnp.stack(now), lagged)
        return [rates[i] for i in kept(self)]

    def incidence(self, t: Scalar, y: State, past: Past) -> Mapping[str, Scalar]:
        now = jnp.stack(self.whole_readings(y)[0])
        return self._own(self.whole.incidence(t, now, self._any_past(past)))

    def _any_past(self, past: Past) -> Past:
        return lambda state, delay: past(state, delay) if state in self.states else jnp.ones(())

    def replace(self, /, **changes: Scalar) -> Self:
        return type(self)(self.whole.replace(**changes), self.laws, self.starts)

    def whole_readings(self, y: Any, lagged: Any = None) -> tuple[list[Any], Any]:
        """`y` and `lagged` for the whole model. No rate reads a counter, so any value serves."""

        def filled(values: Any, sources: Sequence[int]) -> list[Any]:
            given, one = iter(values), namespace(y[0]).ones_like(y[0])
            return [one if state in self.laws.counters else next(given) for state in sources]

        past = None if lagged is None else filled(lagged, structure(self.whole).lag_states)
        return filled(y, range(len(self.whole.states))), past

    def _own(self, values: Any) -> dict[str, Any]:
        named = by_state(self.whole, values, self.name)
        return {state: value for state, value in named.items() if state in self.states}

    def _parameter_values(self) -> dict[str, Any]:
        given = initial_values(self.whole) if self.starts else {}
        starts = {name: given[name.removesuffix("(0)")] for name in self.starts}
        return self.whole._parameter_values() | starts


def reduced(model: Model, held: Laws | None = None, starts: tuple[str, ...] = ()) -> Model:
    """`model` under the laws that are `held`, by default those at its own parameter values.

    It is `model` itself if there are none. Its totals are those of the initial values and history,
    and `starts`, such as "S(0)", become parameters so that the totals can be varied.
    """
    if isinstance(model, Reduced):
        return model
    held = held or laws(model)
    if held.totals and not has_start(model):  # nothing says which equilibrium is meant
        return model
    return Reduced(model, held, starts) if held.totals or held.counters or starts else model


@once_for_equations
def has_start(model: Model) -> bool:
    """Whether every state has an initial value."""
    with concretely(), np.errstate(all="ignore"):
        return len(initial_values(model)) == len(model.states)


def whole(model: Model) -> Model:
    """The model that `model` was reduced from."""
    return model.whole if isinstance(model, Reduced) else model


def kept(model: Model) -> Int[np.ndarray, " state"]:
    """The place of each state of `model` among those of the whole model."""
    counters = model.laws.counters if isinstance(model, Reduced) else ()
    return np.array([i for i in range(len(whole(model).states)) if i not in counters])


def totals(model: Model) -> tuple[Total, ...]:
    """The totals that a reduced `model` is tied to. Their methods take the whole model."""
    return model.laws.totals if isinstance(model, Reduced) else ()


def ledgers(model: Model) -> Mapping[int, Total]:
    """The counters, by their place in the whole model, whose value a total gives."""
    return model.laws.ledgers if isinstance(model, Reduced) and has_start(model.whole) else {}


def named_totals(model: Model) -> dict[str, float]:
    """Each total of a reduced model, those of counters too, by its formula."""
    every = [*totals(model), *ledgers(model).values()]
    return {total.text(whole(model)): float(total.at_start(whole(model))) for total in every}


def excesses(model: Model, y: Any, lagged: Any = None) -> list[Any]:
    """By how much each total at these readings exceeds that of the start."""
    if not isinstance(model, Reduced):
        return []
    readings = model.whole_readings(y, lagged)
    return [t.amount(model.whole, *readings) - t.at_start(model.whole) for t in totals(model)]


def conserved(model: Model, columns: Mapping[str, Any] | None = None, like: Any = 0.0) -> Any:
    """The weights (total, state, ...) of the totals, each of the shape of `like`."""
    rows = [total.row(whole(model), columns) for total in totals(model)]
    xp = namespace(like, *(weight for row in rows for weight in row))
    weights = xp.array([[row[i] + xp.zeros_like(like) for i in kept(model)] for row in rows])
    return weights.reshape(len(rows), len(model.states), *np.shape(like))


def lift(model: Model, state: Any, others: Any = None) -> Any:
    """The equilibrium `state` of a reduced model as one of the whole, in NumPy or JAX.

    A counter that no total ties down has its value in `others`, by default its initial one.
    """
    if not isinstance(model, Reduced):
        return state
    names, y = model.whole.states, model.whole_readings(state)[0]
    start = initial_values(model.whole)
    for counter in model.laws.counters:
        y[counter] = start.get(names[counter], 0.0) if others is None else others[counter]
    for counter, total in ledgers(model).items():
        y[counter] = 0.0
        held, rest = total.at_start(model.whole), total.amount(model.whole, y)
        y[counter] = _difference(held, rest)
    return (jnp if any(map(is_traced, y)) else np).array(y, dtype=float)


def _difference(first: Any, second: Any) -> Any:
    """Exactly zero where only rounding is left, so that an empty stock counts as absent."""
    left = first - second
    if is_traced(left):
        return left
    return float(left) * bool(abs(left) > 4 * ROUNDING * abs(first))
