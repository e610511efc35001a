"""A model's rates with every switch held in a mode, which makes them smooth.

A switch is a comparison, a rounding or a table. Its mode says which side, whole number or segment
its argument is in. The solver keeps the modes through a step, and ends the step where an argument
leaves the bounds of its mode.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import numpy as np

from .._support.batches import namespace
from .._support.errors import InputError
from .algebra import Algebra, Sum, TooManyTermsError, scaled
from .base import Model, Past, Scalar, State
from .events import events
from .program import COMPARISONS, MOST_INTEGER_POWER, Program, Step, apply, needed_for
from .structure import once_for_equations, structure
from .sums import Values, text
from .tables import Table
from .terms import rates_program, step_sum
from .tracing import Traced, trace_results, trace_timing

_BENDS = ("minimum", "maximum", "abs")
_LINEAR = ("+", "-", "negative")


class Reads(NamedTuple):
    """What a step depends on while the modes are held."""

    states: frozenset[int] = frozenset()  # in the present
    past: bool = False
    time: Literal[0, 1, 2] = 0  # not at all, linearly, or in another way
    modes: frozenset[int] = frozenset()

    @property
    def solution(self) -> bool:
        return bool(self.states) or self.past


class Switch(NamedTuple):
    """The argument of a "sign" is left - right, and that of a "floor" left / right."""

    kind: Literal["sign", "floor", "table"]
    left: int
    right: int
    table: Table | None
    reads: Reads
    jumps: bool  # the result may jump, and not just bend
    condition: bool  # it belongs to an event's condition, and not to the rates
    text: str

    @property
    def is_scheduled(self) -> bool:
        """Whether its argument is linear in time, so that the next change is known beforehand."""
        return not self.reads.solution and self.reads.time < 2


@dataclasses.dataclass(frozen=True, eq=False)
class Switched:
    """Steps in which ("mode", k) stands for the mode of switch k, after its argument's steps."""

    steps: tuple[Step, ...]
    reads: tuple[Reads, ...]
    switches: tuple[Switch, ...]
    rates: tuple[int, ...]  # none if only the timing of the rates could be read
    conditions: Mapping[int, int]  # by event
    entries: Mapping[int, int]  # for each step that reads the past, its entry of `lagged`

    @functools.cached_property
    def of_state(self) -> tuple[bool, ...]:
        """For each switch, whether the solution decides it, if only through other switches."""
        found: list[bool] = []
        for switch in self.switches:
            found.append(switch.reads.solution or any(found[k] for k in switch.reads.modes))
        return tuple(found)

    @functools.cached_property
    def at_zero(self) -> tuple[int | None, ...]:
        """For each switch that compares one state with zero, that state."""
        zero = Step("number", (), 0.0)
        sides = [
            {self.steps[x.left].operation, self.steps[x.right].operation} for x in self.switches
        ]
        return tuple(
            min(x.reads.states)
            if x.kind == "sign"
            and "state" in own
            and zero in (self.steps[x.left], self.steps[x.right])
            else None
            for x, own in zip(self.switches, sides, strict=True)
        )

    def evaluate(
        self,
        model: Model,
        t: Any,
        y: Any,
        lagged: Any,
        mode_of: Callable[[int, Any, Any], Any] | None = None,
    ) -> list[Any]:
        """Every step's value. `mode_of(k, left, right)` is by default the mode that they are in."""
        numbers, done = _numbers(model), []
        mode_of = mode_of or functools.partial(self.natural_mode, model)
        for position, step in enumerate(self.steps):
            inputs = [done[i] for i in step.inputs]
            match step.operation:
                case "number":
                    value = step.detail
                case "parameter":
                    value = numbers.parameter(step.detail)
                case "time":
                    value = t
                case "state":
                    value = y[model.states.index(step.detail)]
                case "past":
                    value = lagged[self.entries[position]]
                case "mode":
                    value = mode_of(step.detail, *inputs)
                case "line":
                    value = numbers.lookup(step.detail[0]).line(*inputs)[step.detail[1]]
                case "power" if self.reads[step.inputs[0]].modes:
                    value = _power(*inputs)
                case _:
                    value = apply(step, inputs)
            done.append(value)
        return done

    def natural_mode(self, model: Model, k: int, left: Any, right: Any) -> Any:
        switch, xp = self.switches[k], namespace(left, right)
        if switch.table:
            return _numbers(model).lookup(switch.table).segment(left)
        if switch.kind == "sign":
            return xp.sign(left - right)
        return xp.floor((left - xp.mod(left, right)) / right + 0.5)

    def argument(self, k: int, done: list[Any]) -> Any:
        switch = self.switches[k]
        left, right = done[switch.left], done[switch.right]
        return left / right if switch.kind == "floor" else left - right

    def size(self, k: int, done: list[Any]) -> Any:
        """What the rounding of the argument is relative to."""
        switch = self.switches[k]
        if switch.kind == "floor":
            return abs(self.argument(k, done))
        return abs(done[switch.left]) + abs(done[switch.right])

    def bounds(self, model: Model, k: int, mode: Any) -> tuple[Any, Any]:
        """The least and the greatest argument that switch k has in `mode`."""
        switch, xp = self.switches[k], namespace(mode)
        if switch.table:
            return _numbers(model).lookup(switch.table).bounds(mode)
        if switch.kind == "sign":
            return xp.where(mode < 0, -np.inf, 0.0), xp.where(mode > 0, np.inf, 0.0)
        return mode, mode + 1


def _numbers(model: Model) -> Values:
    return Values(Algebra(), model)


def _power(base: Any, exponent: Any) -> Any:
    """A root of max(0, x) that is switched off is zero, and has no infinite derivative."""
    xp = namespace(base, exponent)
    off = (base == 0) & (exponent > 0) & (exponent != 1)
    return xp.where(off, 0.0, apply(Step("power"), [xp.where(off, 1.0, base), exponent]))


def source_of_timing(model: Model) -> Model:
    """The model whose parameters `switched(model)` is evaluated with."""
    inner = model._timed_like()
    return model if inner is None else source_of_timing(inner)


@once_for_equations
def switched(model: Model) -> Switched:
    """The switches of the rates and of the events' conditions.

    Of rates that cannot be read it holds the switches in time alone.
    """
    builder, shape, conditions = _Builder(model.states), structure(model), {}
    for number, event in enumerate(events(model)):
        if event.when is not None:  # these come first, and so win a tie with a switch of the rates
            program, calls = _condition(model, number)
            entries = dict(zip(calls, shape.event_calls[2 * number], strict=True))
            (conditions[number],) = builder.add(program, entries, condition=True)
    found, rates = "" if model._timed_like() else rates_program(model), []
    if not isinstance(found, str):
        rates = builder.add(found.program, dict(zip(found.calls, shape.calls, strict=True)))
    elif not shape.autonomous:
        builder.add(timing(model), {})
    steps, reads, switches = map(tuple, (builder.steps, builder.reads, builder.switches))
    return Switched(steps, reads, switches, tuple(rates), conditions, builder.entries)


@once_for_equations
def timing(model: Model) -> Program:
    """The functions of time in rates that cannot be read; none if even that fails."""
    try:
        return trace_timing(source_of_timing(model))
    except Exception:  # a class may do anything that JAX can, and must still run
        return Program((), ())


def _condition(model: Model, number: int) -> Traced:
    def result(traced: Model, t: Scalar, y: State, past: Past) -> dict[str, Any]:
        return {"when": events(traced)[number].when(t, y, past)}  # pyright: ignore[reportOptionalCall]

    try:
        return trace_results(model, result)
    except InputError as error:
        raise InputError(
            f"{model.name}: the condition of event {number + 1} cannot be read. {error} "
            "Write it with arithmetic and comparisons."
        ) from None


class _Builder:
    def __init__(self, states: tuple[str, ...]) -> None:
        self.steps: dict[Step, int] = {}
        self.reads: list[Reads] = []
        self.switches: list[Switch] = []
        self.entries: dict[int, int] = {}
        self._states, self._algebra = states, Algebra()
        self._surfaces: dict[Any, tuple[int, int]] = {}  # to the mode's step, and its orientation
        self._never_negative: set[int] = set()
        self._zero = self._store("number", detail=0.0)
        self._one = self._store("number", detail=1.0)

    def add(
        self, program: Program, entries: Mapping[int, int], condition: bool = False
    ) -> list[int]:
        """The positions of the program's results."""
        self._program, self._condition, self._sums, self._moved = program, condition, {}, {}
        for old in needed_for(program.steps, (position for _, position in program.results)):
            self._moved[old] = self._held(program.steps[old])
            if old in entries:
                self.entries[self._moved[old]] = entries[old]
        return [self._moved[position] for _, position in program.results]

    def _held(self, step: Step) -> int:
        """The step, with any switch in it replaced by a choice that its mode makes."""
        store, inputs, operation = (
            self._store,
            [self._moved[i] for i in step.inputs],
            step.operation,
        )
        if operation == "table":
            mode = self._mode("table", step, step.detail.kind != "lines")
            level, slope, start = (store("line", mode, detail=(step.detail, i)) for i in range(3))
            if step.detail.kind != "lines":
                return level
            return store("+", level, store("*", slope, store("-", inputs[0], start)))
        if operation in ("sqrt", "power"):
            return self._raised(step, inputs)
        if not any(self.reads[i].solution or self.reads[i].time for i in inputs):
            return store(operation, *inputs, detail=step.detail)
        if operation in ("floor", "mod"):
            mode = self._mode("floor", step, True)
            return store("-", inputs[0], store("*", mode, inputs[1])) if inputs[1:] else mode
        if operation not in (*COMPARISONS.values(), *_BENDS, "sign"):
            return store(operation, *inputs, detail=step.detail)
        side = self._mode("sign", step, operation not in _BENDS)
        if operation not in _BENDS:
            return side if operation == "sign" else store(operation, side, self._zero)
        inputs = inputs if inputs[1:] else [inputs[0], store("negative", inputs[0])]
        first = store("less" if operation == "minimum" else "greater", side, self._zero)
        chosen = store("where", first, *inputs)
        if operation == "abs" or (operation == "maximum" and self._zero in inputs):
            self._never_negative.add(chosen)
        return chosen

    def _raised(self, step: Step, inputs: list[int]) -> int:
        """A step that overshoots a switch takes the root in sqrt(max(x, 0)) of a negative x."""
        base, exponent = inputs if inputs[1:] else (inputs[0], self._store("number", detail=0.5))
        given = self._program.steps[step.inputs[-1]]
        whole = inputs[1:] and given.operation == "number" and given.detail.is_integer()
        if whole and abs(given.detail) <= MOST_INTEGER_POWER:
            return self._store("integer power", base, detail=int(given.detail))
        if base in self._never_negative:
            return self._store("power", self._store("abs", base), exponent)
        varies = self.reads[base].solution or self.reads[base].time
        if varies and self._surface("sign", step.inputs[:1])[0] in self._surfaces:
            fraction = self._store("mod", exponent, self._one)
            base = self._store("where", fraction, self._store("abs", base), base)
            return self._store("power", base, exponent)
        return self._store(step.operation, *inputs)

    def _mode(self, kind: Any, step: Step, jumps: bool) -> int:
        """The step of a mode. `N > h` and `h <= N` share theirs, so that they change together."""
        table = step.detail if kind == "table" else None
        key, direction, words = self._surface(kind, step.inputs, table)
        if key not in self._surfaces:
            other = self._one if kind == "floor" else self._zero
            left, right, *_ = *(self._moved[i] for i in step.inputs), other
            reads = self._reads_of(Step("/" if kind == "floor" else "-", (left, right)))
            mode = self._store("mode", left, right, detail=len(self.switches))
            self._surfaces[key] = mode, direction
            self.switches.append(
                Switch(kind, left, right, table, reads, jumps, self._condition, words)
            )
        mode, first_direction = self._surfaces[key]
        (k,) = self.reads[mode].modes
        self.switches[k] = self.switches[k]._replace(jumps=jumps or self.switches[k].jumps)
        return mode if direction == first_direction else self._store("negative", mode)

    def _surface(
        self, kind: str, inputs: tuple[int, ...], table: Any = None
    ) -> tuple[Any, int, str]:
        """What identifies a switch, the sign of its argument against that, and words for it."""
        algebra, identity = self._algebra, (kind, table and table[:2], self._condition)
        with contextlib.suppress(TooManyTermsError, RecursionError, InputError), algebra.working():
            first, *rest = self._sums_of(inputs)
            combine = algebra.over if kind == "floor" else algebra.minus
            value = algebra.expanded(combine(first, *rest) if rest else first)
            lead = Fraction(value[max(value)] if value and kind == "sign" else 1)
            key = *identity, frozenset(scaled(value, 1 / lead).items())
            return key, 1 if lead > 0 else -1, text(algebra, value)[:80]
        return (*identity, *(self._moved[i] for i in inputs)), 1, "a long expression"

    def _sums_of(self, positions: tuple[int, ...]) -> list[Sum]:
        steps, sums = self._program.steps, self._sums
        for i in needed_for(steps, positions, sums):
            sums[i] = step_sum(self._algebra, steps[i], [sums[j] for j in steps[i].inputs])
        return [sums[i] for i in positions]

    def _store(self, operation: str, *inputs: int, detail: Any = None) -> int:
        step = Step(operation, inputs, detail)
        if step not in self.steps:
            self.steps[step] = len(self.steps)
            self.reads.append(self._reads_of(step))
        return self.steps[step]

    def _reads_of(self, step: Step) -> Reads:
        match step.operation:
            case "time":
                return Reads(time=1)
            case "state":
                return Reads(frozenset({self._states.index(step.detail)}))
            case "past":
                return Reads(past=True)
            case "mode":
                return Reads(modes=frozenset({step.detail}))
        inputs = [self.reads[i] for i in step.inputs]
        times = [x.time for x in inputs]
        linear = step.operation in _LINEAR or (step.operation == "*" and 0 in times)
        linear |= step.operation in ("/", "where") and not times[step.operation == "/"]
        return Reads(
            frozenset().union(*(x.states for x in inputs)),
            any(x.past for x in inputs),
            max(times, default=0) if linear or not any(times) else 2,  # pyright: ignore[reportArgumentType]
            frozenset().union(*(x.modes for x in inputs)),
        )
