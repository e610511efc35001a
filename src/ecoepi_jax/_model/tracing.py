"""Reading a class's equations back as straight-line steps, from JAX's trace of them."""

import contextlib
import functools
import itertools
import math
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
from .base import Model, Past, Scalar, State, by_state, evaluate_rates, is_traced
from .discrete import Symbols, Whole, is_symbolic, known_function, read_discrete
from .distributed import Gamma, Integrand, Kernel, integrating
from .events import Event, changes, events, stated_period
from .program import FUNCTIONS, MAX_OPERATIONS, Program, Step

_ELEMENTWISE = {"add": "+", "sub": "-", "mul": "*", "div": "/", "neg": "negative"} | FUNCTIONS
_REDUCTIONS = {"sum": "+", "prod": "*", "max": "maximum", "min": "minimum"}
# These move entries about and compute nothing, so they can be run on the steps' positions.
_REARRANGING = {
    *("slice", "dynamic_slice", "gather", "squeeze", "reshape", "transpose", "rev", "select_n"),
    *("broadcast_in_dim", "concatenate", "stack", "unstack", "split", "pad", "tile", "copy"),
    *("dynamic_update_slice", "scatter"),
}
_INDEX_OPERANDS = {
    **{"dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None)},
    **{"gather": slice(1, 2), "scatter": slice(1, 2), "select_n": slice(1)},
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


class Traced(NamedTuple):
    """A program, and for each call of `past`, in order, the step that it became."""

    program: Program
    calls: list[int]


class Timing(NamedTuple):
    """What can be read of any rates."""

    program: Program  # its results are the functions of time that go into them
    compares_states: bool  # they compare single numbers that depend on the states


def trace_sections(model: Model, sections: Sequence[str]) -> tuple[list[Step], dict[str, Any]]:
    """The steps of `model`, and the position of each result in these sections of its file."""

    def results(traced: Model, t: Scalar, y: State, past: Past) -> dict[str, Any]:
        parts: dict[str, Callable[[], Any]] = {
            "equations": lambda: evaluate_rates(traced, t, y, past),
            "incidence": lambda: traced.incidence(t, y, past),
            "initial": lambda: traced.initial,
            "history": lambda: traced.history(t),
        }
        found = {section: by_state(model, parts[section](), section) for section in sections}
        return found | {
            "events": [_parts_of(traced, event, t, y, past) for event in events(traced)],
            "period": stated_period(traced),
        }

    return trace_as_written(model, results)


def trace_as_written(model: Model, results: Callable[..., Any]) -> tuple[list[Step], Any]:
    """The steps of `results(model, t, y, past)` as a file would have them, and their positions."""
    with integrating(_as_written):
        reader, positions = _trace(model, results, lambda leaf: False)
    return list(reader.steps), positions


def _as_written(integrand: Integrand, kernel: Kernel) -> Any:
    """A distributed delay as one step, as a model file has it."""
    variable = _AS_STEP.bind(operation="variable", detail=object())
    operation, nodes = (
        ("gamma_delay", None) if isinstance(kernel, Gamma) else ("integral", kernel[2])
    )
    inputs = (jnp.asarray(x, float) for x in (integrand(variable), variable, *kernel[:2]))
    return _AS_STEP.bind(*inputs, operation=operation, detail=nodes)


def _parts_of(model: Model, event: Event, t: Scalar, y: State, past: Past) -> dict[str, Any]:
    """Times that are all plain numbers, and may be thousands, are left out."""
    varied = event.listed if any(map(is_traced, event.listed)) else []
    return {
        "at": [x for entry in varied for x in (entry if np.ndim(entry) else [entry])],
        **{"every": event.every, "from": event.start, "until": event.until},
        "when": event.when and event.when(t, y, past),
        "set": changes(model, event, t, y, past),
    }


def trace_rates(model: Model) -> Traced:
    """The rates of `model`.

    The entries of its arrays are parameters too, each named by its array's path and its place.
    """
    return trace_results(
        model, lambda *x: dict(zip(model.states, evaluate_rates(*x), strict=True)), model.states
    )


def trace_results(
    model: Model, results: Callable[..., dict[str, Any]], order: Sequence[str] = ()
) -> Traced:
    """The numbers that `results(model, t, y, past)` gives by name."""
    reader, positions = _trace(model, results, eqx.is_array)
    named = tuple((name, positions[name]) for name in order or positions)
    return Traced(Program(tuple(reader.steps), named), reader.calls)


def trace_timing(model: Model) -> Timing:
    _trace(model, evaluate_rates, eqx.is_array, reader := _TimingReader())
    results = tuple((str(i), i) for i in sorted(reader.lost))
    return Timing(Program(tuple(reader.steps), results), reader.compares_states)


def _trace(
    model: Model,
    results: Callable[..., Any],
    as_symbols: Callable[[Any], bool],
    reader: "_Reader | None" = None,
) -> tuple["_Reader", Any]:
    """Read `results(model, t, y, past)`, with the parameters and the chosen leaves as symbols."""
    names, reader = list(model._parameter_values()), reader or _Reader()
    arrays, rest = eqx.partition(model, as_symbols)

    def function(t: Scalar, y: State, values: list[Scalar], arrays: Model) -> Any:
        def past(state: str, delay: Scalar) -> Any:
            return _PAST.bind(jnp.asarray(delay, float), state=state)

        traced = eqx.combine(arrays, rest).replace(**dict(zip(names, values, strict=True)))
        return results(traced, t, y, past)

    example = np.float64(0), np.ones(len(model.states)), [np.float64(1)] * len(names), arrays
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    inputs = [
        reader.each("time"),
        reader.states(model.states),
        *(reader.each("parameter", detail=name) for name in names),
        *(
            Whole(jax.tree_util.keystr(path), leaf.shape)
            for path, leaf in jax.tree.leaves_with_path(arrays)
        ),
    ]
    with concretely():
        positions = [reader.result(output) for output in reader.run(trace, inputs)]
    return reader, jax.tree.unflatten(jax.tree.structure(shapes), positions)


_PAST = Primitive("past")
_PAST.def_abstract_eval(lambda delay, state: delay)
_AS_STEP = Primitive("step")
_AS_STEP.def_abstract_eval(lambda *_, **__: jax.typeof(np.float64(0)))


class _Reader:
    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}
        self.calls: list[int] = []
        self._distributed = itertools.count()
        self._entries: dict[str, np.ndarray] = {}

    def states(self, names: Sequence[str]) -> Any:
        return Symbols(np.array([self.store(Step("state", (), name)) for name in names]))

    def result(self, value: Any) -> Any:
        return self.positions(value).item()

    def store(self, step: Step) -> int:
        if len(self.steps) > MAX_OPERATIONS:
            raise InputError(f"It needs more than {MAX_OPERATIONS:,} operations.")
        return self.steps.setdefault(step, len(self.steps))

    def positions(self, value: Any) -> np.ndarray:
        if isinstance(value, Symbols):
            return value.positions
        if isinstance(value, Whole):
            return self._entries_of(value)
        store = np.vectorize(lambda number: self.store(Step("number", (), float(number))), [int])
        return store(np.asarray(value))

    def _entries_of(self, array: Whole) -> np.ndarray:
        if array.path not in self._entries:
            if sum(x.size for x in self._entries.values()) + math.prod(array.shape) > _MOST_ENTRIES:
                raise InputError(f"Its arrays hold more than {_MOST_ENTRIES:,} numbers.")
            steps = (Step("parameter", (), (array.path, at)) for at in np.ndindex(array.shape))
            self._entries[array.path] = np.reshape(list(map(self.store, steps)), array.shape)
        return self._entries[array.path]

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
        if equation.primitive is _AS_STEP:
            return self.each(options["operation"], *inputs, detail=options["detail"])
        if name == "jit" and options["name"] == "_spread":
            return [self.each("spread", *inputs)]
        if name == "jit" and options["name"] == "_distributed":
            return [self.each("distributed", *inputs, detail=next(self._distributed))]
        if name in _CALLS:
            return known_function(self, equation, inputs) or self.run(options[_CALLS[name]], inputs)
        if equation.primitive is _PAST:
            read = self.each("past", *inputs, detail=options["state"])
            self.calls.append(read.positions.item())
            return read
        if not any(map(is_symbolic, inputs)):
            return _on_constants(equation, inputs)
        if (found := read_discrete(self, equation, inputs)) is not None:
            return found
        if name in _REARRANGING:
            return self.rearranged(equation, inputs)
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

    def each(self, operation: str, *inputs: Any, detail: Any = None) -> Symbols:
        positions = np.broadcast_arrays(*map(self.positions, inputs))
        shape = positions[0].shape if positions else ()
        steps = (
            Step(operation, tuple(int(x[at]) for x in positions), detail)
            for at in np.ndindex(shape)
        )
        return Symbols(np.array(list(map(self.store, steps)), int).reshape(shape))

    def reduced(self, operation: str, x: Symbols, axes: Sequence[int]) -> Symbols:
        terms = np.moveaxis(x.positions, list(axes), list(range(len(axes))))
        terms = terms.reshape(-1, *terms.shape[len(axes) :])
        return functools.reduce(functools.partial(self.each, operation), map(Symbols, terms))

    def contracted(self, left: Any, right: Any, summed: Any, batched: Any) -> Symbols:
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
            Symbols(np.einsum(spread, left, np.ones_like(right))),
            Symbols(np.einsum(spread, np.ones_like(left), right)),
        )
        return self.reduced("+", self.each("*", *factors), range(len(summed[0])))

    def rearranged(self, equation: Any, inputs: list[Any]) -> Any:
        places = range(len(inputs))[_INDEX_OPERANDS.get(equation.primitive.name, slice(0))]
        if any(is_symbolic(inputs[i]) for i in places):
            raise InputError("It compares or rounds numbers to pick entries of an array.")
        stand_ins = [
            value if i in places else self.positions(value).astype(jnp.result_type(float))
            for i, value in enumerate(inputs)
        ]
        moved = _on_constants(equation, stand_ins)
        if not all((np.asarray(part) >= 0).all() for part in jax.tree.leaves(moved)):
            raise InputError("It reads past the end of an array.")
        return jax.tree.map(lambda part: Symbols(np.asarray(part).astype(int)), moved)


class _TimingReader(_Reader):
    """Reads what it can. A state, and whatever else it cannot follow, is None."""

    def __init__(self) -> None:
        super().__init__()
        self.lost: set[int] = set()  # the steps that went into something unreadable
        self.compares_states = False

    def states(self, names: Sequence[str]) -> None:
        return None

    def result(self, value: Any) -> None:
        if isinstance(value, Symbols):
            self.lost.update(value.positions.ravel().tolist())

    def equation(self, equation: Any, inputs: list[Any]) -> Any:
        name, known = equation.primitive.name, all(value is not None for value in inputs)
        with contextlib.suppress(InputError):
            if known and equation.primitive is not _PAST:
                return super().equation(equation, inputs)
            if name in _CALLS:
                return self.run(equation.params[_CALLS[name]], inputs)
            for branch in equation.params["branches"] if name == "cond" else ():
                inputs = [*inputs, *self.run(branch, inputs[1 : len(equation.invars)])]
        if name in ("lt", "le", "gt", "ge", "floor", "sign") and not known:
            self.compares_states |= equation.outvars[0].aval.size == 1
        for value in inputs:
            self.result(value)
        return [None] * len(equation.outvars) if equation.primitive.multiple_results else None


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
