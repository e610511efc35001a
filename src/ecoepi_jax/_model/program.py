"""Straight-line programs: what expressions become, and how they are evaluated."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .base import Past
from .distributed import Rule, fine_rule, gamma_delay, integral, integrating

MAX_OPERATIONS = 20_000
MOST_INTEGER_POWER = 1024  # a higher one overflows for any base of 2 or more

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negative": operator.neg,
}

# A function's name in a file, and its name in NumPy and jax.numpy.
FUNCTIONS = {
    **{name: name for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: name for name in ("arcsin", "arccos", "arctan")},
    **{"ln": "log", "asin": "arcsin", "acos": "arccos", "atan": "arctan"},
    **{"min": "minimum", "max": "maximum", "pow": "power"},
}

# Truth is a number, 1 or 0, so that it can be multiplied. The names are NumPy's.
COMPARISONS = {
    **{"<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal"},
    **{"==": "equal", "!=": "not_equal"},
}
LOGIC = {name: f"logical_{name}" for name in ("and", "or", "not")}
TRUTHS = frozenset({*COMPARISONS.values(), *LOGIC.values()})


# In a file's program their inputs are the integrand, the variable that they bind, and two numbers.
DISTRIBUTED = ("integral", "gamma_delay")
# In a traced program these mark a distributed delay's value and a gamma kernel's mean.
MARKS = ("distributed", "spread")


class Step(NamedTuple):
    """One operation on the results of earlier steps, which `inputs` gives by position."""

    operation: str
    inputs: tuple[int, ...] = ()
    detail: Any = None  # a number, a name, an integer exponent, or a table


@dataclasses.dataclass(frozen=True)
class Program:
    """Steps in order, each done once, and the position of each named result."""

    steps: tuple[Step, ...]
    results: tuple[tuple[str, int], ...]

    @classmethod
    def extracted(cls, steps: Sequence[Step], results: Mapping[str, int]) -> "Program":
        """The program of only those `steps` that `results` need."""
        kept = needed_for(steps, results.values())
        moved = {old: new for new, old in enumerate(kept)}
        return cls(
            tuple(steps[i]._replace(inputs=tuple(moved[j] for j in steps[i].inputs)) for i in kept),
            tuple((name, moved[position]) for name, position in results.items()),
        )

    @property
    def names(self) -> set[str]:
        """The parameters and states that the results depend on."""
        return {x.detail for x in self.steps if x.operation in ("parameter", "state", "past")}

    def __call__(
        self,
        values: Mapping[str, Any],
        t: Any = None,
        past: Past | None = None,
        rule: Rule = fine_rule,
    ) -> dict[str, Any]:
        """The results, given the `values` of the parameters and states by name.

        With a `past`, distributed delays are summed as its tool has chosen; else by `rule`.
        """

        def run(positions: Iterable[int], done: dict[int, Any]) -> dict[int, Any]:
            for position in positions:
                step = self.steps[position]
                if step.operation in DISTRIBUTED:
                    done[position] = distributed(step, done)
                    continue
                inputs = [done[i] for i in step.inputs]
                match step.operation:
                    case "number":
                        done[position] = step.detail
                    case "parameter" | "state":
                        done[position] = values[step.detail]
                    case "input":
                        done[position] = values[step.detail](*inputs)
                    case "time":
                        done[position] = t
                    case "past":
                        assert past is not None
                        done[position] = past(step.detail, *inputs)
                    case _:
                        done[position] = apply(step, inputs)
            return done

        def distributed(step: Step, done: dict[int, Any]) -> Any:
            body, variable, first, second = step.inputs

            def integrand(s: Any) -> Any:
                known = done | {variable: s}
                needed = needed_for(self.steps, [body], known)
                return run((i for i in needed if self._free[i] <= known.keys()), known)[body]

            with integrating(rule) if past is None else contextlib.nullcontext():
                if step.operation == "gamma_delay":
                    return gamma_delay(integrand, done[first], done[second])
                return integral(integrand, done[first], done[second], step.detail)

        done = run((i for i, free in enumerate(self._free) if not free), {})
        return {name: done[position] for name, position in self.results}

    @functools.cached_property
    def _free(self) -> list[frozenset[int]]:
        return free_variables(self.steps)


def free_variables(steps: Sequence[Step]) -> list[frozenset[int]]:
    """For each step, the variables of integration without which it has no value."""
    found: list[frozenset[int]] = []
    for position, step in enumerate(steps):
        own = {position} if step.operation == "variable" else ()
        bound = step.inputs[1:2] if step.operation in DISTRIBUTED else ()
        found.append(frozenset(own).union(*(found[i] for i in step.inputs)).difference(bound))
    return found


def apply(step: Step, inputs: Sequence[Any]) -> Any:
    """One arithmetic step. Plain numbers go through NumPy, which needs no compilation."""
    if any(isinstance(value, jax.Array) for value in inputs):
        return _apply_with(jnp, step, inputs)
    with np.errstate(all="ignore"):
        return _apply_with(np, step, [np.asarray(value, float)[()] for value in inputs])


def needed_for(
    steps: Sequence[Step], results: Iterable[int], known: Container[int] = ()
) -> list[int]:
    """The positions of the steps on which `results` rest, in order, back to the `known` ones."""
    waiting, found = list(results), set()
    while waiting:
        if (position := waiting.pop()) not in found and position not in known:
            found.add(position)
            waiting.extend(steps[position].inputs)
    return sorted(found)


def _apply_with(library: Any, step: Step, inputs: Sequence[Any]) -> Any:
    if step.operation in MARKS:
        return inputs[0]
    if step.operation == "integer power":
        return inputs[0] ** step.detail
    if step.operation in TRUTHS:
        return library.where(getattr(library, step.operation)(*inputs), 1.0, 0.0)[()]
    return (ARITHMETIC.get(step.operation) or getattr(library, step.operation))(*inputs)
