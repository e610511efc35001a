"""The states before the start: constant, a function of time, or measured points."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model import Model
from .._model.base import is_traced
from .._model.distributed import fine_rule, integrating
from .._model.system import by_state, initial_state
from .._support.errors import InputError
from .._support.kernel import equations
from .ring import Time


class Constant(eqx.Module):
    values: dict[str, Any]

    def __call__(self, t: Time) -> dict[str, Any]:
        return self.values


class Points(eqx.Module):
    """Straight lines between measured points."""

    times: Float[Array | np.ndarray, " point"]
    values: dict[str, Float[Array, " point"]]

    def __call__(self, t: Time) -> dict[str, Any]:
        right = jnp.clip(jnp.searchsorted(self.times, t), 1, len(self.times) - 1)
        start, end = self.times[right - 1], self.times[right]
        share = (t - start) / (end - start)
        return {
            state: (1 - share) * column[right - 1] + share * column[right]
            for state, column in self.values.items()
        }

    def cover(self, t0: Time, reach: Any) -> Bool[Array, "*#lane"]:
        """Whether the points run from `reach` before `t0` up to it."""
        first, last = self.times[0] - t0, self.times[-1] - t0
        slack = 1e-9 * (last - first)  # for the rounding of times
        return jnp.asarray((first - slack <= -reach) & (last + slack >= 0))


@dataclasses.dataclass(frozen=True)
class _Program:
    """A traced function. Two are equal when they compute the same, so they compile once."""

    text: tuple[Any, ...]
    states: tuple[str, ...]
    jaxpr: Any = dataclasses.field(compare=False)
    source: tuple[Model, Callable[[Time], Any]] | None = dataclasses.field(compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so a cluster's worker traces the function again."""
        if self.source is None:
            raise InputError("this history goes back to a function; pass its points instead")
        return _traced_again, self.source

    def __deepcopy__(self, _: Any) -> "_Program":
        return self


def _traced_again(model: Model, function: Callable[[Time], Any]) -> _Program:
    return _trace(model, function, portable=True).program


class Function(eqx.Module):
    """A function of time, with the values that it closes over as leaves."""

    program: _Program = eqx.field(static=True)
    closed_over: list[Any]

    def __call__(self, t: Time) -> dict[str, Any]:
        values = jax.core.eval_jaxpr(self.program.jaxpr, self.closed_over, t)  # pyright: ignore[reportAttributeAccessIssue]
        return dict(zip(self.program.states, values, strict=True))


History = Constant | Points | Function


def read_history(model: Model, history: Any) -> History | None:
    """The `history` argument of `simulate`, other than an earlier solution."""
    if history is None:
        return None
    if callable(history):
        return _trace(model, history, portable=True)
    if isinstance(history, tuple | list) and len(history) == 2 and np.ndim(history[0]) == 1:
        return _points(model, *history)
    return Constant(read_state(model, history, "history"))


def read_state(model: Model, values: Any, what: str) -> dict[str, Any]:
    """Numbers for some or all of the states, each a separate leaf."""
    numbers = {
        state: as_floats(value, f"{what} of {state}")
        for state, value in by_state(model, values, what).items()
    }
    for state, number in numbers.items():
        if number.ndim:
            raise InputError(f"{what} of {state} has shape {number.shape}. Give one number.")
    return numbers


def as_floats(values: Any, what: str) -> Any:
    """A float array: NumPy's if the values are known, and then checked to be finite."""
    if any(map(is_traced, _leaves(values))):
        return jnp.asarray(values, dtype=float)
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiuO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} is {values!r:.80}. Give real numbers.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} is not finite: {values!r:.80}. Remove the NaN or infinity.")
    return array


def resolve(
    model: Model, t0: Time, y0: dict[str, Any], history: History | None
) -> tuple[Float[Array, " state"], History]:
    """The initial state, and a history of every state.

    The start is `y0`, else the given history, else the model's own. The past is the given
    history, else the model's own, else constant at the start.
    """
    given = history(t0) if history is not None else {}
    start = initial_state(model, t0, {**given, **y0})
    if history is not None and len(given) == len(model.states):
        return start, history
    constant = dict(zip(model.states, start, strict=True))
    if is_constant(model, history):
        return start, Constant({**constant, **given})
    return start, _trace(
        model, lambda t: {**constant, **model.history(t), **(history(t) if history else {})}
    )


def is_constant(model: Model, history: History | None) -> bool:
    """Whether `resolve` gives a `Constant`."""
    if isinstance(history, Points | Function):
        return False
    complete = history is not None and len(history.values) == len(model.states)
    return complete or not model.history(jnp.zeros(()))


def _leaves(values: Any) -> list[Any]:
    return jax.tree.leaves(values) if isinstance(values, list | tuple) else [values]


def _points(model: Model, times: Any, values: Any) -> Points:
    times = as_floats(times, "history's times")
    if not isinstance(values, Mapping):
        table = as_floats(values, "history's values")
        values = list(table.T) if table.ndim == 2 else [table]
    columns = {
        state: as_floats(column, f"history of {state}")
        for state, column in by_state(model, values, "each point of history").items()
    }
    if len(times) < 2 or any(column.shape != times.shape for column in columns.values()):
        raise InputError(
            "history=(times, values) needs two or more times, and one row of values for each."
        )
    if isinstance(times, np.ndarray) and (np.diff(times) <= 0).any():
        raise InputError("history's times do not increase. Sort them, and remove repeats.")
    return Points(times, columns)


def _trace(model: Model, function: Callable[[Time], Any], portable: bool = False) -> Function:
    states = []

    def values(t: Time) -> list[Array]:
        with integrating(fine_rule):
            named = by_state(model, function(t), "history(t)")
        states.extend(named)
        return [jnp.asarray(value, dtype=float).reshape(()) for value in named.values()]

    try:
        traced = jax.make_jaxpr(values)(np.float64(0))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "JAX cannot trace the history function. Write it with jax.numpy (jnp.exp, jnp.where) "
            "in place of math, numpy and `if`, or pass points: history=(times, values)."
        ) from error
    text = (str(traced.jaxpr), *_inner_constants(traced.jaxpr))
    portable &= not any(map(is_traced, [*traced.consts, *jax.tree.leaves(model)]))
    program = _Program(text, tuple(states), traced.jaxpr, (model, function) if portable else None)
    return Function(program, list(traced.consts))


def _inner_constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays inside nested functions, which the printed program leaves out."""
    for equation in equations(jaxpr):
        constants = [variable.val for variable in equation.invars if hasattr(variable, "val")]
        for inner in jax.tree.leaves(equation.params):
            constants.extend(getattr(inner, "consts", ()))
        yield from (np.asarray(value).tobytes() for value in constants)
