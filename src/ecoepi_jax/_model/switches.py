"""Finding the switches in a model's rates and conditions, and giving each a mode."""

import contextlib
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from .._support.errors import InputError
from .algebra import Algebra, Sum, TooManyTermsError, scaled
from .base import Model, Past, Scalar, State
from .events import events
from .modes import Reads, Switch, Switched
from .program import COMPARISONS, MOST_INTEGER_POWER, Program, Step, needed_for
from .structure import once_for_equations, structure
from .sums import text
from .terms import rates_program, step_sum
from .tracing import Timing, Traced, trace_results, trace_timing

_BENDS = ("minimum", "maximum", "abs")
_MOST_UNROLLED = 1000  # steps; more would take many seconds to compile
_LINEAR = ("+", "-", "negative")


def source_of_timing(model: Model) -> Model:
    """The model whose parameters `switched(model)` is evaluated with."""
    inner = model._timed_like()
    return model if inner is None else source_of_timing(inner)


@once_for_equations
def switched(model: Model) -> Switched:
    """The switches of the rates and of the events' conditions.

    Of rates that cannot be read it holds the switches in time alone.
    """
    found = "" if model._timed_like() else rates_program(model)
    if isinstance(found, str):
        return _built(model, None)
    whole = _built(model, found)
    # A class may do with a few operations on arrays what here would be many on numbers.
    is_long = len(whole.steps) > _MOST_UNROLLED and model._program() is None
    if is_long and not any(x.jumps and x.reads.solution for x in whole.switches if not x.condition):
        return _built(model, None)
    return whole


def _built(model: Model, found: Traced | None) -> Switched:
    builder, shape, conditions, rates = _Builder(model), structure(model), {}, []
    for number, event in enumerate(events(model)):
        if event.when is not None:  # these come first, and so win a tie with a switch of the rates
            program, calls = _condition(model, number)
            entries = dict(zip(calls, shape.event_calls[2 * number], strict=True))
            (conditions[number],) = builder.add(program, entries, condition=True)
    if found is not None:
        entries, steps = dict(zip(found.calls, shape.calls, strict=True)), list(found.program.steps)
        for i, step in enumerate(steps):
            if step.operation == "distributed":  # a run supplies its value, like that of a delay
                entries[i] = len(shape.lag_states) + step.detail
                steps[i] = Step("past", (), f"distributed delay {step.detail + 1}")
        rates = builder.add(Program(tuple(steps), found.program.results), entries)
    elif shape.reads_time:
        builder.add(timing(model).program, {})
    steps, reads, switches = tuple(builder.steps), tuple(builder.reads), tuple(builder.switches)
    return Switched(steps, reads, switches, tuple(rates), conditions, builder.entries)


@once_for_equations
def timing(model: Model) -> Timing:
    """The functions of time in rates that cannot be read; none if even that fails."""
    try:
        return trace_timing(source_of_timing(model))
    except Exception:  # a class may do anything that JAX can, and must still run
        return Timing(Program((), ()), False)


def hides_switches(model: Model) -> bool:
    """Whether rates that cannot be read compare states, and so may jump where no step ends."""
    unread = model._timed_like() is None and isinstance(rates_program(model), str)
    return unread and timing(model).compares_states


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
    def __init__(self, model: Model) -> None:
        self.steps: dict[Step, int] = {}
        self.reads: list[Reads] = []
        self.switches: list[Switch] = []
        self.entries: dict[int, int] = {}
        self._states, self._signed, self._algebra = model.states, model.signed, Algebra()
        self._populations: set[int] = set()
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
        if operation == "past" and inputs:
            self._check_continuous(step.detail, inputs[0])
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
        if self._is_floor_of_population(operation, inputs):
            return store(operation, *inputs)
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

    def _check_continuous(self, state: str, delay: int) -> None:
        for switch in (self.switches[k] for k in sorted(self.reads[delay].modes)):
            if switch.jumps and switch.reads.solution:
                raise InputError(
                    f"A delay of {state} jumps with {switch.text}, which is not supported. Choose "
                    f"between two readings instead: if(..., {state}(t - a), {state}(t - b))."
                )

    def _is_floor_of_population(self, operation: str, inputs: list[int]) -> bool:
        """max(N, 0) is a common precaution, and no switch that a population crosses."""
        others = [i for i in inputs if i != self._zero]
        return (
            operation in ("maximum", "abs") and len(others) == 1 and others[0] in self._populations
        )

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
            if operation in ("state", "past") and detail in {*self._states} - {*self._signed}:
                self._populations.add(self.steps[step])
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
