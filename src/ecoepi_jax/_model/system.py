"""A model as the numerical tools see it: y' = field(t, y, lagged).

`lagged` has one entry for each distinct (state, delay) pair that the equations read, so no tool
stores or differentiates a past that is not used. A run appends the value of each distributed
delay. Without those, a distributed delay is the sum over its nodes, as `at_nodes` gives it.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support.batches import concretely
from .._support.errors import InputError
from .base import Model, Scalar, State, evaluate_rates
from .base import by_state as by_state
from .distributed import Gamma, Kernel, fine_rule, integrating
from .events import changes, events
from .forcing import require_autonomous as require_autonomous
from .structure import Recorded, once_for_equations, record_calls
from .structure import Structure as Structure
from .structure import structure as structure
from .terms import terms

Lagged = Float[Array, " lag"] | Sequence[Any]
Form = Literal["written", "repaired", "collected"]


def field(model: Model, t: Scalar, y: State, lagged: Lagged, form: Form = "repaired") -> State:
    """The time derivative, where lagged[k] is state `lag_states[k]` at delay `lag_delays[k]`.

    Terms that cancel would leave their rounding behind, so the "repaired" form leaves them out.
    The "collected" form also subtracts parameters first, as in (births - deaths) * N, which is
    then exactly zero where they are equal.
    """
    shape = structure(model)
    if len(lagged) > len(shape.lag_states):
        outer, given = iter(shape.outer_calls), iter(lagged[len(shape.lag_states) :])
        with integrating(lambda integrand, kernel: next(given)):
            return evaluate_rates(model, t, y, lambda state, delay: lagged[next(outer)])
    entries, exact = iter(shape.calls), {}
    if form != "written" and (read := terms(model)):
        rewritten = read.repaired | (read.opposed if form == "collected" else set())
        values = read.values(model, t, y, lagged)
        exact = {state: values.of(read.rates[state]) for state in sorted(rewritten)}
    return evaluate_rates(model, t, y, lambda state, delay: lagged[next(entries)], exact)


def steady_field(model: Model, y: State) -> State:
    """The time derivative of an autonomous model whose past is constant at `y`."""
    return field(model, 0.0, y, [y[state] for state in structure(model).lag_states])


def delays(
    model: Model, t: Scalar = 0.0, y: Any = None, lagged: Lagged | None = None
) -> Float[Array, " delay"]:
    """The values of the distinct delays; of a gamma kernel, its mean. They are differentiable.

    The point matters only to those that vary. Without `lagged` the past is constant.
    """
    shape = structure(model)
    if not shape.delay_count:
        return jnp.zeros(0)
    calls = zip(_all_calls(shape), _recorded(model, t, y, lagged).calls, strict=True)
    by_index = {shape.lag_delays[k]: call.delay for k, call in calls}
    return jnp.asarray([by_index[index] for index in range(shape.delay_count)], dtype=float)


def kernels(
    model: Model, t: Scalar = 0.0, y: Any = None, lagged: Lagged | None = None
) -> list[Kernel]:
    """The kernel of each distributed delay."""
    return _recorded(model, t, y, lagged).kernels if structure(model).kernels else []


def spreads(
    model: Model, t: Scalar = 0.0, y: Any = None, lagged: Lagged | None = None
) -> Float[Array, "2 delay"]:
    """The mean and the shape of the gamma kernel in each delay; 0 and 1 where there is none."""
    found = kernels(model, t, y, lagged)
    rows = [found[k][:2] if k >= 0 else (0.0, 1.0) for k in structure(model).gammas]
    return jnp.asarray(rows, dtype=float).reshape(-1, 2).T


def longest_delay(model: Model, y: Any = None, t: Scalar = 0.0) -> Float[Array, ""]:
    """How far back the equations read, with the past constant at `y`."""
    shape, lags, found = structure(model), delays(model, t, y), kernels(model, t, y)
    ends = [jnp.abs(x.high - x.low) / x.nodes**2 for x in found if not isinstance(x, Gamma)]
    if shape.has_gamma:
        kernel = Gamma(*spreads(model, t, y))
        lags += kernel.mean * jnp.expm1(kernel.log_range()[1])
    # A window ends a little beyond its last node.
    return lags.max(initial=0.0) + 1.5 * jnp.asarray(ends, float).max(initial=0.0)


def _all_calls(shape: Structure) -> Iterator[int]:
    return itertools.chain(shape.calls, *shape.event_calls)


def _recorded(model: Model, t: Scalar, y: Any, lagged: Lagged | None) -> Recorded:
    y = jnp.ones(len(model.states)) if y is None else jnp.asarray(y, float)
    entries = _all_calls(structure(model))
    return record_calls(model, t, y, None if lagged is None else lambda _: lagged[next(entries)])


def check_delays(model: Model, values: Float[np.ndarray, " delay"]) -> None:
    """Refuse delays that are negative or not finite. Those that vary are left to the run."""
    shape = structure(model)

    def cause() -> str:
        given = ", ".join(f"{n} = {model.parameters[n]}" for n in shape.delay_parameters)
        return f" ({given})" if given else ""

    if shape.is_live:
        with concretely():
            values, shapes = np.asarray(delays(model)), np.asarray(spreads(model))[1]
        constant = ~np.array(shape.varying, bool)
        if (shapes[constant] <= 0).any():
            raise InputError(
                f"{model.name} has a gamma_delay of shape {shapes[constant].min():g}{cause()}. "
                "Give a shape above zero."
            )
        values = values[constant & (values != np.inf)]
    for value in values:
        if not 0 <= value < np.inf:
            raise InputError(
                f"{model.name} has a delay of {value:g}{cause()}. "
                "A delay must be zero or positive: the equations cannot read the future."
            )


def jump(model: Model, event: int, t: Scalar, y: State, lagged: Lagged | None = None) -> State:
    """The state after event number `event`. Without `lagged` the past is constant."""
    shape = structure(model)
    past = [y[state] for state in shape.lag_states] if lagged is None else lagged
    entries = iter(shape.event_calls[2 * event + 1])
    new = changes(model, events(model)[event], t, y, lambda state, delay: past[next(entries)])
    return jnp.asarray([new.get(state, y[i]) for i, state in enumerate(model.states)], float)


@once_for_equations
def states_set(model: Model) -> Bool[np.ndarray, "event state"]:
    """Which states each event sets."""
    found = []

    def trace(y: State) -> None:
        for event in events(model):
            new = changes(model, event, y[0], y, lambda state, delay: y[0])
            found.append([state in new for state in model.states])

    with np.errstate(all="ignore"):
        jax.eval_shape(trace, np.ones(len(model.states)))
    return np.array(found, bool).reshape(len(found), len(model.states))


def populations(model: Model) -> np.ndarray:
    """For each state, whether it is a population, and so should never be negative."""
    return np.array([state not in model.signed for state in model.states])


def initial_names(model: Model) -> dict[str, str]:
    """The states, by the names of their initial values."""
    return {f"{state}(0)": state for state in model.states}


def history_at(model: Model, t: Scalar) -> dict[str, Any]:
    """The model's own history, checked. An integral in it has no past to read, so a fixed rule."""
    with integrating(fine_rule):
        return by_state(model, model.history(t), f"{model.name}.history")


def initial_values(model: Model, t0: Scalar = 0.0) -> dict[str, Any]:
    """The initial values that the model gives: from `replace`, else `initial`, else its history."""
    with integrating(fine_rule):
        initial = by_state(model, model.initial, f"{model.name}.initial")
    return {**history_at(model, t0), **initial, **(model._start or {})}


def initial_state(model: Model, t0: Scalar = 0.0, given: Mapping[str, Any] | None = None) -> State:
    """The state at the start: what is `given`, completed by the model's own initial values."""
    values = {**initial_values(model, t0), **(given or {})}
    if missing := [state for state in model.states if state not in values]:
        raise InputError(
            f"{model.name} has no initial value for {', '.join(missing)}. "
            "Give the model `initial`, or pass y0."
        )
    return jnp.asarray([values[state] for state in model.states], dtype=float)
