"""The JAX forms of switches and tables, read as the steps that a model file has for them."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._support.errors import InputError
from .program import COMPARISONS, LOGIC
from .tables import Numbers, Table

_PRIMITIVES = {
    **dict(zip(("lt", "le", "gt", "ge", "eq", "ne"), COMPARISONS.values(), strict=True)),
    **{"sign": "sign", "floor": "floor"},
}
_INPUTS = {"_input_lines": "lines", "_input_held": "held"}


class Symbols(NamedTuple):
    """An array whose entries are steps, by position."""

    positions: np.ndarray


class Whole(NamedTuple):
    """One of the model's arrays. Its entries become steps only if it is used other than whole."""

    path: str
    shape: tuple[int, ...]


def is_symbolic(value: Any) -> bool:
    """Any other value is a constant."""
    return isinstance(value, Symbols | Whole)


def known_function(reader: Any, equation: Any, inputs: list[Any]) -> list[Any] | None:
    """The results of a function that JAX builds from many comparisons; None for any other."""
    if not any(map(is_symbolic, inputs)):
        return None
    each, name = reader.each, equation.params.get("name")
    match name, inputs:
        case "remainder", [x, y]:
            return [each("mod", x, y)]
        case "floor_divide", [x, y]:
            whole = each("/", each("-", x, each("mod", x, y)), y)
            return [each("floor", each("+", whole, 0.5))]
        case "heaviside", [x, at_zero]:
            below = each("where", each("less", x, 0), 0, at_zero)
            return [each("where", each("greater", x, 0), 1, below)]
        case "_interp", [x, edges, values] if Symbols in (type(edges), type(values)):
            return [_joined(reader, x, reader.positions(edges), reader.positions(values))]
        case "_interp", [x, edges, values]:
            return [each("table", x, detail=_table("lines", edges, values))]
        case _, [x, edges, values] if name in _INPUTS:
            return [each("table", x, detail=_table(_INPUTS[name], edges, values, bounded=True))]
        case "searchsorted", [edges, x]:
            return [_count(reader, equation, edges, x)]
    return None


def read_discrete(reader: Any, equation: Any, inputs: list[Any]) -> Any:
    """The result of a primitive that compares, rounds or chooses; None for any other."""
    each, name, options = reader.each, equation.primitive.name, equation.params
    given, made = (x[0].aval.dtype.kind if x else "" for x in (equation.invars, equation.outvars))
    match name, inputs:
        case "ne", [x, y] if x is y:  # a test for NaN
            return np.zeros(equation.outvars[0].aval.shape, bool)
        case _, _ if name in _PRIMITIVES:
            return each(_PRIMITIVES[name], *inputs)
        case _, _ if name in LOGIC and made == "b":
            return each(LOGIC[name], *inputs)
        case (("reduce_or" | "reduce_and"), [x]) if made == "b":
            return reader.reduced(LOGIC[name.removeprefix("reduce_")], x, options["axes"])
        case "ceil", [x]:
            return each("negative", each("floor", each("negative", x)))
        case "round", [x]:
            return _rounded(reader, x, to_even=bool(options["rounding_method"]))
        case "rem", [x, y]:
            return each("-", x, each("*", y, _truncated(reader, each("/", x, y))))
        case "div", [x, y] if made != "f":
            return _truncated(reader, each("/", x, y))
        case "clamp", [low, x, high]:
            return each("minimum", each("maximum", x, low), high)
        case "convert_element_type", [x] if made == "b" != given:
            return each("not_equal", x, 0)
        case "convert_element_type", [x] if given == "f" != made:
            return _truncated(reader, x)
        case "select_n", [which, *cases] if is_symbolic(which):
            return _chosen(reader, which, cases, given == "b")
        case "cond", [which, *operands]:
            results = [reader.run(branch, operands) for branch in options["branches"]]
            return [_chosen(reader, which, x, len(x) == 2) for x in zip(*results, strict=True)]
        case "argmax", [x] if given == "b" and tuple(options["axes"]) == (0,):
            truths = reversed(list(enumerate(map(Symbols, reader.positions(x)))))
            return functools.reduce(lambda later, x: each("where", x[1], x[0], later), truths, 0)
        case "dynamic_slice", [values, i] if is_symbolic(i) and tuple(options["slice_sizes"]) == (
            1,
        ):
            return Symbols(reader.positions(_entry(reader, values, i))[None])
    return None


def _table(kind: Any, edges: Any, values: Any, bounded: bool = False) -> Table:
    if Symbols in (type(edges), type(values)):
        raise InputError("It computes the entries of an input.")
    first, second = (x.path if isinstance(x, Whole) else Numbers.of(x) for x in (edges, values))
    return Table(kind, first, second, bounded)


def _joined(reader: Any, x: Any, edges: np.ndarray, values: np.ndarray) -> Any:
    """Lines through a few points that are computed, as a sum of ramps."""
    each, points = (
        reader.each,
        [tuple(map(Symbols, pair)) for pair in zip(edges, values, strict=True)],
    )
    total = points[0][1]
    for (start, level), (end, reached) in itertools.pairwise(points):
        slope = each("/", each("-", reached, level), each("-", end, start))
        inside = each("minimum", each("maximum", x, start), end)
        total = each("+", total, each("*", slope, each("-", inside, start)))
    return total


def _count(reader: Any, equation: Any, edges: Any, x: Any) -> Any:
    """`searchsorted`. Only a trial shows whether it counts an edge that equals x."""
    function, (of_edges, of_x) = equation.params["jaxpr"], (v.aval for v in equation.invars)
    trial = np.arange(of_edges.size, dtype=of_edges.dtype), np.zeros(of_x.shape, of_x.dtype)
    (found,) = jax.core.eval_jaxpr(function.jaxpr, function.consts, *trial)  # pyright: ignore[reportAttributeAccessIssue]
    counts_equal = bool(np.all(found))
    if isinstance(edges, Symbols):
        comparison = "greater_equal" if counts_equal else "greater"
        passed = (reader.each(comparison, x, Symbols(edge)) for edge in edges.positions)
        return functools.reduce(functools.partial(reader.each, "+"), passed)
    table = _table("count" if counts_equal else "count below", edges, edges)
    return reader.each("table", x, detail=table)


def _entry(reader: Any, values: Any, index: Any) -> Any:
    if isinstance(values, Symbols):
        return _chosen(reader, index, list(map(Symbols, values.positions)), False)
    return reader.each("table", index, detail=_table("held", np.arange(values.shape[0]), values))


def _chosen(reader: Any, which: Any, cases: Any, is_truth: bool) -> Any:
    """Case number `which`."""
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        reached = which if is_truth else reader.each("greater_equal", which, number)
        result = reader.each("where", reached, case, result)
    return result


def _truncated(reader: Any, x: Any) -> Any:
    each = reader.each
    upwards = each("negative", each("floor", each("negative", x)))
    return each("where", each("less", x, 0), upwards, each("floor", x))


def _rounded(reader: Any, x: Any, to_even: bool) -> Any:
    each = reader.each
    raised = each("+", x, 0.5)
    upper = each("floor", raised)
    lower_wins = each("mod", upper, 2) if to_even else each("less", x, 0)
    return each("-", upper, each("*", each("equal", raised, upper), lower_wins))
