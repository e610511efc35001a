"""A model's noise, in Itô's sense: dy = rates dt + the sum of coefficient dW over its processes."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support.errors import InputError, ResultWarning, briefly, unknown_name
from .base import Model, Past, Scalar, State, by_state
from .program import Program, Step
from .structure import once_for_equations
from .tracing import trace_as_written, trace_results

OWN = ""  # in place of a name: the Wiener process that belongs to one state


class Entry(NamedTuple):
    """The place of one coefficient."""

    state: str
    process: str


def _method(model: Model) -> Callable[..., Any] | None:
    """A field, a parameter or a helper that happens to be called noise is none."""
    method = getattr(type(model), "_noise", None) or getattr(type(model), "noise", None)
    if isinstance(method, Mapping) and method and set(method) <= set(model.states):
        raise InputError(f"{model.name}.noise must be a method: def noise(self, t, y, past).")
    return method if inspect.isfunction(method) and method.__code__.co_argcount == 4 else None


def coefficients(model: Model, t: Scalar, y: State, past: Past) -> dict[Entry, Any]:
    """The coefficients of the noise: by state, and within one by the name of the process."""
    if (method := _method(model)) is None:
        return {}
    given, found = method(model, t, y, past), {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"{model.name}.noise gave {briefly(given)}. Return the coefficients by state: "
            '{"N": self.sigma * N}, or {"N": {"W": self.sigma * N}} for a process with a name.'
        )
    given = by_state(model, given, f"{model.name}.noise")
    for state in filter(given.__contains__, model.states):
        named = given[state] if isinstance(given[state], Mapping) else {OWN: given[state]}
        if not all(
            isinstance(name, str) and (name or len(named) == 1) and np.ndim(x) == 0
            for name, x in named.items()
        ):
            raise InputError(
                f"{model.name}.noise must give {state} one number, or one for each named process: "
                f'{{"{state}": {{"W1": ..., "W2": ...}}}}.'
            )
        found |= {Entry(state, name): named[name] for name in sorted(named)}
    return found


@once_for_equations
def entries(model: Model) -> tuple[Entry, ...]:
    """The keys of `coefficients`."""
    found: list[Entry] = []

    def trace(y: State) -> None:
        def past(state: str, delay: Scalar) -> Any:
            if state not in model.states:
                raise InputError(
                    f"{model.name}.noise: {unknown_name('state', state, model.states)}"
                )
            return y[0]

        found.extend(coefficients(model, y[0], y, past))

    with np.errstate(all="ignore"):
        jax.eval_shape(trace, np.ones(len(model.states)))
    return tuple(found)


def trace_noise(model: Model) -> tuple[list[Step], list[int]]:
    """The steps of the noise, as a model file has them, and the position of each coefficient."""
    return trace_as_written(model, lambda *x: [*coefficients(*x).values()])


@once_for_equations
def noise_program(model: Model) -> Program | None:
    """The coefficients as steps, in the order of `entries`; None if they cannot be read."""

    def results(*point: Any) -> dict[str, Any]:
        return {str(i): value for i, value in enumerate(coefficients(*point).values())}

    try:
        return trace_results(model, results, list(map(str, range(len(entries(model)))))).program
    except InputError:
        return None


def has_noise(model: Model) -> bool:
    return _method(model) is not None and bool(entries(model))


def say_noise_is_ignored(model: Model) -> None:
    """Warn, if `model` has noise. One text from one line, so that Python shows it once."""
    if has_noise(model):
        warnings.warn(
            f"{model.name} is analysed without its noise. For noisy paths, give simulate or sweep "
            "seed= and dt= (--seed, --dt).",
            ResultWarning,
            stacklevel=1,
        )
