"""Reading a class's equations back as straight-line steps, from JAX's trace of them."""

import functools
import string
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Primitive

from .._support.batches import concretely
from .._support.errors import InputError
from .base import Model, Past, Scalar, State, by_state, evaluate_rates
from .program import FUNCTIONS, MAX_OPERATIONS, Program, Step

_ELEMENTWISE = {"add": "+", "sub": "-", "mul": "*", "div": "/", "neg": "negative"} | FUNCTIONS
# A model file has none of these. Their names are NumPy's.
SWITCHES = {
    **{"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"},
    **{"eq": "equal", "ne": "not_equal", "select_n": "where", "rem": "fmod"},
    **{name: f"logical_{name}" for name in ("and", "or", "not")},
    **{name: name for name in ("sign", "floor", "ceil")},
}
_REDUCTIONS = {"sum": "+", "prod": "*", "max": "maximum", "min": "minimum"}
# These move entries about and compute nothing, so they can be run on the steps' positions.
_REARRANGING = {
    *("slice", "dynamic_slice", "gather", "squeeze", "reshape", "transpose", "rev", "select_n"),
    *("broadcast_in_dim", "concatenate", "stack", "unstack", "split", "pad", "tile", "copy"),
    *("dynamic_update_slice", "scatter"),
}
# JAX would compile each of these common ones, which takes longer than all the rest.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions]), shape
    ),
}
_MOST_ENTRIES = 2600  # in a model's arrays: the interactions of 50 species, but not a network
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Symbols(NamedTuple):
    """An array whose entries are steps, by position. Any other value is a constant."""

    positions: np.ndarray


def trace_sections(
    model: Model, sections: Sequence[str]
) -> tuple[list[Step], dict[str, dict[str, int]]]:
    """The steps of `model`, and the position of each result in these sections of its file."""

    def results(traced: Model, t: Scalar, y: State, past: Past) -> dict[str, dict[str, Any]]:
        parts: dict[str, Callable[[], Any]] = {
            "equations": lambda: evaluate_rates(traced, t, y, past),
            "incidence": lambda: traced.incidence(t, y, past),
            "initial": lambda: traced.initial,
            "history": lambda: traced.history(t),
        }
        return {section: by_state(model, parts[section](), section) for section in sections}

    reader, positions = _trace(model, results, lambda leaf: False)
    return list(reader.steps), positions


def trace_rates(model: Model) -> tuple[Program, list[int]]:
    """The rates of `model`, and the step of each call of `past`.

    The entries of its arrays are parameters too, each named by its array's path and its place.
    """
    arrays = [leaf for leaf in jax.tree.leaves(model) if eqx.is_array(leaf)]
    if sum(array.size for array in arrays) > _MOST_ENTRIES:
        raise InputError(f"Its arrays hold more than {_MOST_ENTRIES:,} numbers.")
    reader, positions = _trace(model, lambda *x: list(evaluate_rates(*x)), eqx.is_array)
    results = tuple(zip(model.states, positions, strict=True))
    return Program(tuple(reader.steps), results), reader.calls


def _trace(
    model: Model, results: Callable[..., Any], is_symbolic: Callable[[Any], bool]
) -> tuple["_Reader", Any]:
    """Read `results(model, t, y, past)`, with the parameters and the chosen leaves as symbols."""
    names, reader = list(model._parameter_values()), _Reader()
    arrays, rest = eqx.partition(model, is_symbolic)

    def function(t: Scalar, y: State, values: list[Scalar], arrays: Model) -> Any:
        def past(state: str, delay: Scalar) -> Any:
            return _PAST.bind(jnp.asarray(delay, float), state=state)

        traced = eqx.combine(arrays, rest).replace(**dict(zip(names, values, strict=True)))
        return results(traced, t, y, past)

    example = np.float64(0), np.ones(len(model.states)), [np.float64(1)] * len(names), arrays
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    inputs = [
        reader.store(Step("time")),
        [reader.store(Step("state", (), state)) for state in model.states],
        *(reader.store(Step("parameter", (), name)) for name in names),
    ]
    for path, leaf in jax.tree.leaves_with_path(arrays):
        entries = [(jax.tree_util.keystr(path), place) for place in np.ndindex(leaf.shape)]
        stored = [reader.store(Step("parameter", (), entry)) for entry in entries]
        inputs.append(np.reshape(stored, leaf.shape))
    with concretely():
        outputs = reader.run(trace, [_Symbols(np.array(positions)) for positions in inputs])
    positions = [reader.positions(output).item() for output in outputs]
    return reader, jax.tree.unflatten(jax.tree.structure(shapes), positions)


_PAST = Primitive("past")
_PAST.def_abstract_eval(lambda delay, state: delay)


class _Reader:
    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}
        self.calls: list[int] = []

    def store(self, step: Step) -> int:
        if len(self.steps) > MAX_OPERATIONS:
            raise InputError(f"It needs more than {MAX_OPERATIONS:,} operations.")
        return self.steps.setdefault(step, len(self.steps))

    def positions(self, value: Any) -> np.ndarray:
        if isinstance(value, _Symbols):
            return value.positions
        store = np.vectorize(lambda number: self.store(Step("number", (), float(number))), [int])
        return store(np.asarray(value))

    def run(self, closed: Any, arguments: list[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True)
        )

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, Literal) else known[variable]

        for equation in jaxpr.eqns:
            outputs = self.equation(equation, [read(variable) for variable in equation.invars])
            outputs = outputs if equation.primitive.multiple_results else [outputs]
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def equation(self, equation: Any, inputs: list[Any]) -> Any:
        name, options = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.run(options[_CALLS[name]], inputs)
        if equation.primitive is _PAST:
            read = self.each("past", *inputs, detail=options["state"])
            self.calls.append(read.positions.item())
            return read
        if not any(isinstance(value, _Symbols) for value in inputs):
            return _on_constants(equation, inputs)
        kinds = [variable.aval.dtype.kind for variable in (equation.invars[0], *equation.outvars)]
        if kinds[1] not in "fb":
            raise InputError("It compares or rounds numbers to get whole numbers from them.")
        if name == "select_n" and isinstance(inputs[0], _Symbols) and kinds[0] == "b":
            return self.each("where", inputs[0], inputs[2], inputs[1])
        if name == "convert_element_type" and kinds == ["b", "f"]:
            return self.each("where", inputs[0], 1, 0)
        if name in _REARRANGING:
            return self.rearranged(equation, inputs)
        if name in SWITCHES:
            return self.each(SWITCHES[name], *inputs)
        return self.arithmetic(name, options, *inputs)

    def arithmetic(self, name: str, options: dict[str, Any], x: Any, *others: Any) -> Any:
        if name in _ELEMENTWISE:
            return self.each(_ELEMENTWISE[name], x, *others)
        if name.removeprefix("reduce_") in _REDUCTIONS:
            return self.reduced(_REDUCTIONS[name.removeprefix("reduce_")], x, options["axes"])
        match name:
            case "convert_element_type":
                return x
            case "integer_pow" | "square":
                return self.each("power", x, options.get("y", 2))
            case "logistic":
                return self.each(
                    "/", 1, self.each("+", 1, self.each("exp", self.each("negative", x)))
                )
            case "dot_general":
                return self.contracted(x, others[0], *options["dimension_numbers"])
        raise InputError(f"It uses the operation {name}, which a model file does not have.")

    def each(self, operation: str, *inputs: Any, detail: str | None = None) -> _Symbols:
        store = np.vectorize(
            lambda *at: self.store(Step(operation, tuple(map(int, at)), detail)), [int]
        )
        return _Symbols(store(*map(self.positions, inputs)))

    def reduced(self, operation: str, x: _Symbols, axes: Sequence[int]) -> _Symbols:
        terms = np.moveaxis(x.positions, list(axes), list(range(len(axes))))
        terms = terms.reshape(-1, *terms.shape[len(axes) :])
        return functools.reduce(functools.partial(self.each, operation), map(_Symbols, terms))

    def contracted(self, left: Any, right: Any, summed: Any, batched: Any) -> _Symbols:
        """A matrix product: every product of two entries, then the sums along matching axes."""
        left, right = self.positions(left), self.positions(right)
        first = list(string.ascii_lowercase[: left.ndim])
        second = list(string.ascii_uppercase[: right.ndim])
        for i, j in zip([*summed[0], *batched[0]], [*summed[1], *batched[1]], strict=True):
            second[j] = first[i]
        shared = [first[i] for i in (*summed[0], *batched[0])]
        order = shared + [axis for axis in first + second if axis not in shared]
        spread = f"{''.join(first)},{''.join(second)}->{''.join(order)}"
        factors = (
            _Symbols(np.einsum(spread, left, np.ones_like(right))),
            _Symbols(np.einsum(spread, np.ones_like(left), right)),
        )
        return self.reduced("+", self.each("*", *factors), range(len(summed[0])))

    def rearranged(self, equation: Any, inputs: list[Any]) -> Any:
        for variable, value in zip(equation.invars, inputs, strict=True):
            if isinstance(value, _Symbols) and variable.aval.dtype.kind != "f":
                raise InputError("It compares or rounds numbers to pick entries of an array.")
        stand_ins = [
            self.positions(value).astype(variable.aval.dtype)
            if jnp.issubdtype(variable.aval.dtype, jnp.floating)
            else value
            for variable, value in zip(equation.invars, inputs, strict=True)
        ]
        moved = _on_constants(equation, stand_ins)
        if any(np.isnan(part).any() for part in jax.tree.leaves(moved)):
            raise InputError("It reads past the end of an array.")
        return jax.tree.map(lambda part: _Symbols(np.asarray(part).astype(int)), moved)


def _on_constants(equation: Any, inputs: list[Any]) -> Any:
    name = equation.primitive.name
    try:
        if name in _IN_NUMPY:
            return _IN_NUMPY[name](*map(np.asarray, inputs), **equation.params)
        return equation.primitive.bind(*inputs, **equation.params)
    except (TypeError, ValueError, KeyError):
        raise InputError(
            f"It uses the operation {name}, which a model file does not have."
        ) from None
