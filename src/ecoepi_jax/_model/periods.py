"""The period of a program's results, read step by step, for many parameter sets at once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .program import Program, Step, apply, needed_for

_MOST_MULTIPLES = 400  # of the longer of two periods, in their common one: days and years have one
_MISMATCH = 1e-11  # of periods that count as multiples; they are rounded, and 2*pi is too
_TURNS = {"sin": 2 * np.pi, "cos": 2 * np.pi, "tan": np.pi}
_EVEN = ("abs", "cos", "cosh")
_ODD = ("negative", "sin", "tan", "sinh", "tanh", "arctan", "arcsin", "sign")


class Course(NamedTuple):
    """While the states stand still, a step's value is drift * t plus something periodic."""

    value: Any = np.nan  # NaN unless it is constant
    drift: Any = 0.0
    period: Any = 0.0  # zero if any period will do, and infinite if none will
    same_as: Any = -1  # the step that it equals, as 1*N - 0*N equals N

    @property
    def repeats_after(self) -> Any:
        return np.where(self.drift != 0, np.inf, self.period)


def common_period(one: Any, other: Any) -> Any:
    """The least common multiple. Zero stands for any period, and infinity for none."""
    short, long = np.minimum(one, other), np.maximum(one, other)
    waiting = (short > 0) & np.isfinite(long)
    result = np.where(waiting, np.inf, long)
    for multiple in range(1, _MOST_MULTIPLES + 1):
        if not waiting.any():
            break
        fits = waiting & _is_whole(multiple * long / np.where(waiting, short, 1))
        result, waiting = np.where(fits, multiple * long, result), waiting & ~fits
    return result


def _is_whole(x: Any) -> Any:
    x = np.where(np.isfinite(x), x, 0.5)
    return np.abs(x - np.round(x)) <= _MISMATCH * np.abs(x)


def courses(program: Program, parameter: Callable[[Any], Any]) -> dict[int, Course]:
    """The course of each step that the results need."""
    found: dict[int, Course] = {}
    with np.errstate(all="ignore"):
        for position in needed_for(program.steps, (at for _, at in program.results)):
            step = program.steps[position]
            course = _course(step, [found[i] for i in step.inputs], parameter)
            found[position] = course._replace(
                same_as=np.where(course.same_as < 0, position, course.same_as)
            )
    return found


def _course(step: Step, inputs: list[Course], parameter: Callable[[Any], Any]) -> Course:
    match step.operation:
        case "number":
            return Course(step.detail)
        case "parameter":
            return Course(parameter(step.detail))
        case "time":
            return Course(drift=1.0)
        case "state":
            return Course()
        case "past":
            return Course(period=inputs[0].repeats_after)
        case "distributed":
            return inputs[0]
    constant = ~functools.reduce(np.logical_or, (np.isnan(x.value) for x in inputs))
    value = np.nan if step.operation == "table" else apply(step, [x.value for x in inputs])
    period = functools.reduce(common_period, (x.period for x in inputs))
    drifts = functools.reduce(np.logical_or, (x.drift != 0 for x in inputs))
    general = Course(np.where(constant, value, np.nan), 0.0, np.where(drifts, np.inf, period))
    for applies, course in reversed(
        _special(step.operation, inputs, general._replace(period=period))
    ):
        general = Course(*(np.where(applies, *pair) for pair in zip(course, general, strict=True)))
    return general


def _special(operation: str, inputs: list[Course], plain: Course) -> list[tuple[Any, Course]]:
    """The cases that do better than any function would, each after where it applies."""

    def drifting(drift: Any) -> Course:
        return plain._replace(drift=drift)

    def wrapped(turn: Any) -> Course:
        own = np.where(inputs[0].drift != 0, np.abs(turn / np.float64(inputs[0].drift)), 0)
        return plain._replace(period=common_period(plain.period, own))

    match operation, inputs:
        case (("+" | "-"), [x, y]):
            drift = x.drift + y.drift if operation == "+" else x.drift - y.drift
            total = drifting(np.where(np.abs(drift) > _MISMATCH * np.abs(x.drift), drift, 0))
            return [(y.value == 0, x), ((x.value == 0) & (operation == "+"), y), (True, total)]
        case "negative", [x]:
            return [(True, drifting(-x.drift))]
        case "*", [x, y]:
            off = (x.value == 0) | (y.value == 0)
            scaled = [
                (~np.isnan(a.value), drifting(a.value * b.drift)) for a, b in ((x, y), (y, x))
            ]
            return [(off, Course(0.0)), (x.value == 1, y), (y.value == 1, x), *scaled]
        case "/", [x, y]:
            scaled = drifting(x.drift / np.float64(y.value))
            return [(x.value == 0, Course(0.0)), (y.value == 1, x), (~np.isnan(y.value), scaled)]
        case "power", [x, y]:
            return [((y.value == 0) | (x.value == 1), Course(1.0))]
        case "where", [which, x, y]:
            alike = (x.value == y.value) | (x.same_as == y.same_as)
            return [(which.value == 0, y), (alike | ~np.isnan(which.value), x)]
        case "floor", [x]:
            return [(True, wrapped(1.0)._replace(drift=x.drift))]
        case "mod", [_, y]:
            return [(~np.isnan(y.value), wrapped(y.value))]
        case _, _ if operation in _TURNS:
            return [(True, wrapped(_TURNS[operation]))]
    return []


def repeats_after(program: Program, found: dict[int, Course], shift: Any) -> Any:
    """Whether the results repeat after `shift`, as the square of a sine does after half a turn."""
    factors: dict[int, Any] = {}  # by which the shift multiplies each step: 1, -1, or 0 if neither
    with np.errstate(all="ignore"):
        for position, course in found.items():
            step, own = program.steps[position], course.repeats_after
            factor = _factor(step, [factors[i] for i in step.inputs]) if step.inputs else 0
            if step.operation == "power":
                even = found[step.inputs[1]].value % 2 == 0
                factor = np.where(even, np.abs(factors[step.inputs[0]]), factor)
            if step.operation in ("sin", "cos"):
                inner = found[step.inputs[0]]
                halves = shift * inner.drift / np.pi
                turned = _is_whole(halves) & (inner.drift != 0) & (inner.period == 0)
                factor = np.where(turned, (-1.0) ** np.round(halves), factor)
            repeats = (own == 0) | (np.isfinite(own) & _is_whole(shift / own))
            factors[position] = np.where(repeats, 1, factor)
    return functools.reduce(np.logical_and, (factors[at] == 1 for _, at in program.results), True)


def _factor(step: Step, inputs: Sequence[Any]) -> Any:
    if step.operation in ("*", "/"):
        return inputs[0] * inputs[1]
    if step.operation in ("+", "-"):
        return np.where(inputs[0] == inputs[1], inputs[0], 0)
    if step.operation == "integer power":
        return inputs[0] ** (abs(step.detail) or 2)
    if step.operation in (*_EVEN, *_ODD):
        return np.abs(inputs[0]) if step.operation in _EVEN else inputs[0]
    return functools.reduce(np.logical_and, (x == 1 for x in inputs)).astype(int)
