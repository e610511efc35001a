"""A model's rates with every switch held in a mode, which makes them smooth.

A switch is a comparison, a rounding or a table. Its mode says which side, whole number or segment
its argument is in. The solver keeps the modes through a step, and ends the step where an argument
leaves the bounds of its mode.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from .._support.batches import namespace
from .algebra import Algebra
from .base import Model
from .program import Step, apply, needed_for
from .sums import Values
from .tables import Table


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

    @functools.cached_property
    def _with_given_modes(self) -> list[Step]:
        return [x._replace(inputs=()) if x.operation == "mode" else x for x in self.steps]

    def sides(self, switches: Iterable[int]) -> list[int]:
        """The steps that the arguments of some `switches` are made of."""
        return [side for k in switches for side in (self.switches[k].left, self.switches[k].right)]

    def evaluate(
        self,
        model: Model,
        t: Any,
        y: Any,
        lagged: Any,
        mode_of: Callable[..., Any] | None = None,
        wanted: Iterable[int] | None = None,
    ) -> list[Any]:
        """The value of every step, or of those that the `wanted` ones need.

        `mode_of(k, left, right)` is by default the mode that these are in. With `wanted` it gets
        only k, and so the arguments of switches need not be computed.
        """
        numbers = _numbers(model)
        done: list[Any] = [None] * len(self.steps)
        mode_of = mode_of or functools.partial(self.natural_mode, model)
        steps = self.steps if wanted is None else self._with_given_modes
        for position in range(len(steps)) if wanted is None else needed_for(steps, wanted):
            step = steps[position]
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
            done[position] = value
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
