"""The base class of every model."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._support.errors import InputError, unknown_name

Scalar = Float[ArrayLike, ""]
State = Float[Array, " state"]
Past = Callable[[str, Scalar], Float[Array, ""]]


class Model(eqx.Module):
    """A system of ordinary or delay differential equations.

    A subclass declares its parameters as fields, names its `states`, and writes `rates`:

        class Hutchinson(ee.Model):
            r: float = 1.8
            tau: float = 1.0
            states = ("N",)
            initial = (0.1,)

            def rates(self, t, y, past):
                (N,) = y
                return [self.r * N * (1 - past("N", self.tau))]

    `signed` names the states that may be negative; all others are populations. `initial` is a
    sequence in the order of `states` or a mapping, and may be a property. Fields that hold
    arrays or other modules are differentiable too, but are not among `parameters`.

    A field may be a measured `Input`, and a method `events(self)` may return a list of `Event`.
    `forcing_period`, a number or a property, states a period that the equations do not show.
    """

    states: ClassVar[tuple[str, ...]] = ()
    signed: ClassVar[tuple[str, ...]] = ()
    initial: ClassVar[Sequence[Scalar] | Mapping[str, Scalar]] = {}

    # Initial values set by `replace`, by state; they take precedence over `initial`.
    _start: dict[str, Any] | None = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        _check_states(self)
        object.__setattr__(self, "_start", self._start)  # a custom __init__ leaves it unset
        # As arrays, the parameters are traced by equinox's filters: a new value never recompiles.
        for name in self._parameter_fields():
            object.__setattr__(self, name, as_parameter(name, getattr(self, name)))

    def rates(self, t: Scalar, y: State, past: Past) -> Sequence[Scalar] | State:
        """The time derivative of each state. `past("I", delay)` is I(t - delay)."""
        raise InputError(f"{self.name} has no equations. Give it a method rates(self, t, y, past).")

    def history(self, t: Scalar) -> Mapping[str, Scalar]:
        """The states' values before the start. One left out is constant at its initial value."""
        return {}

    def incidence(self, t: Scalar, y: State, past: Past) -> Mapping[str, Scalar]:
        """The rate of new infections into each infected state, for R0."""
        return {}

    @property
    def name(self) -> str:
        """What tables and pictures call the model."""
        return type(self).__name__

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters by name: floats, or tracers under a JAX transformation."""
        return {
            name: float(value) if isinstance(value, np.floating) else value
            for name, value in self._parameter_values().items()
        }

    def replace(self, /, **changes: Scalar) -> Self:
        """A copy with other parameters, or other initial values: `replace(**{"S(0)": 10})`."""
        known = self._parameter_values()
        starts = {f"{state}(0)": state for state in self.states}
        parameters, start = {}, dict(self._start or {})
        for name, value in changes.items():
            if name in known:
                parameters[name] = as_parameter(name, value)
            elif name in starts:
                start[starts[name]] = as_parameter(name, value)
            else:
                raise InputError(unknown_name("parameter", name, [*known, *starts]))
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), _start=start or None, **self._fields_with(parameters))
        return copy

    def __call__(self, t: Scalar, y: State, args: Any = None) -> State:
        """The vector field of a model without delays, so that `diffrax.ODETerm(model)` works."""

        def past(state: str, delay: Scalar) -> Float[Array, ""]:
            raise InputError(
                f"{self.name} reads the past of {state}, which an ODE solver does not keep. "
                "Use ecoepi_jax.simulate."
            )

        return evaluate_rates(self, t, y, past)

    def __hash__(self) -> int:
        """`jax.jit(model)` asks for this. Equinox's own fails on a field that holds a dict."""
        return hash(tuple(jax.tree.leaves(self)))

    def _program(self) -> Any:
        """What `tracing.trace_rates` would find, if the model has it at hand."""
        return None

    def _named_inputs(self) -> dict[str, Any]:
        """The measured inputs that an observed expression may use."""
        from .inputs import Input

        return {name: value for name, value in vars(self).items() if isinstance(value, Input)}

    def _timed_like(self) -> "Model | None":
        """For a model made of another's equations, that one: the same times matter to both."""
        return None

    def _parameter_fields(self) -> list[str]:
        return [
            field.name
            for field in dataclasses.fields(self)
            if not field.metadata.get("static") and _is_parameter(field, getattr(self, field.name))
        ]

    # A model that keeps its parameters elsewhere than in fields overrides the next two.
    def _parameter_values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._parameter_fields()}

    def _fields_with(self, parameters: dict[str, Any]) -> dict[str, Any]:
        return parameters


def evaluate_rates(
    model: Model, t: Scalar, y: State, past: Past, instead: Mapping[int, Scalar] | None = None
) -> State:
    """`model.rates` as one array, but for the rates that are given `instead`."""
    y = jnp.asarray(y, dtype=jnp.result_type(y, 0.0))
    rates = model.rates(t, y, past)
    rates = jnp.asarray([instead.get(i, x) for i, x in enumerate(rates)] if instead else rates)
    if rates.shape != (len(model.states),):
        raise InputError(
            f"{model.name}.rates returned shape {rates.shape}. "
            f"Return one number for each state: {', '.join(model.states)}."
        )
    return rates.astype(y.dtype)


def by_state(model: Model, values: Mapping[str, Any] | Sequence[Any], what: str) -> dict[str, Any]:
    """`values`, a mapping or a sequence in the order of the states, as a checked mapping."""
    if isinstance(values, Mapping):
        for name in values:
            if name not in model.states:
                raise InputError(f"{what}: {unknown_name('state', name, model.states)}")
        return dict(values)
    if not isinstance(values, list | tuple):
        values = list(jnp.atleast_1d(values) if isinstance(values, jax.Array) else np.ravel(values))
    if len(values) != len(model.states):
        raise InputError(
            f"{what} has {len(values)} values. Give one for each state: {', '.join(model.states)}."
        )
    return dict(zip(model.states, values, strict=True))


def is_traced(value: Any) -> bool:
    """Whether `value` belongs to a JAX transformation in progress."""
    return isinstance(value, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]


def without_derivative(leaf: Any) -> Any:
    """`leaf` as a constant: a NumPy value under `grad` alone, and still traced under `jit`."""
    if not is_traced(leaf):
        return leaf
    constant = jax.lax.stop_gradient(leaf)
    return constant if is_traced(constant) else np.asarray(constant)[()]


def as_parameter(name: str, value: Any) -> Any:
    """One real, finite number in the one type that every compiled function expects."""
    if is_traced(value):
        number = jnp.asarray(value, dtype=jnp.result_type(value, 0.0))
    else:
        number = np.asarray(value)
    if number.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a real number, not {value!r}.")
    if number.ndim:
        raise InputError(
            f"{name} must be one number, not an array of shape {number.shape}. "
            "For many values use sweep, stability_map or jax.vmap."
        )
    if not isinstance(number, np.ndarray):
        return number
    if not math.isfinite(number):
        raise InputError(f"{name} is {value}. Give it a finite value.")
    return np.float64(number)


def _is_parameter(field: dataclasses.Field, value: Any) -> bool:
    if field.type in (float, "float", Scalar):
        return True
    if eqx.is_array(value):
        return value.ndim == 0 and value.dtype.kind in "fiu"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _check_states(model: Model) -> None:
    states = model.states
    if not isinstance(states, tuple) or not states or not all(isinstance(s, str) for s in states):
        raise InputError(f'{model.name} must name its states in a tuple: states = ("S", "I").')
    if len(set(states)) < len(states):
        raise InputError(f"{model.name} names a state twice: {states}. Rename one.")
    for name in model.signed:
        if name not in states:
            raise InputError(f"{model.name}.signed: {unknown_name('state', name, states)}")
