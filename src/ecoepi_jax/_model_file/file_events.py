"""A model file's events: checked, compiled, and turned into `Event`s."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._model.base import Past, Scalar, State
from .._model.events import Event
from .._model.program import TRUTHS, Program
from .._support.errors import InputError, unknown_name
from .compiler import Compiler
from .expression import Expression, Number, to_text
from .names import declared_as
from .schedules import EventSource


class CompiledEvent(NamedTuple):
    name: str | None
    fixed_times: np.ndarray | None  # the plain numbers of `at`, which may be thousands
    times: Program  # the other entries of `at`, and every, from and until
    when: Program | None
    set: Program

    def event(self, values: Mapping[str, Any], scope: Callable[[State], Mapping]) -> Event:
        """`values` are the parameters; `scope(y)` adds the states and the inputs."""

        def condition(t: Scalar, y: State, past: Past) -> Any:
            return self.when and self.when(scope(y), t, past)["when"]

        times = self.times(values)
        regular = {key: times.pop(key, None) for key in ("every", "from", "until")}
        return Event(
            set=lambda t, y, past: self.set(scope(y), t, past),
            at=None if self.fixed_times is None else [self.fixed_times, *times.values()],
            every=regular["every"],
            start=regular["from"],
            until=regular["until"],
            when=self.when and condition,
            name=self.name,
        )


def compile_event(
    compiler: Compiler, source: EventSource, states: Collection[str], values: Mapping[str, Any]
) -> CompiledEvent:
    add = functools.partial(_added, compiler)
    timing, when, at = dict(source.timing), None, source.at or ()
    if "when" in timing:
        position = add("when", timing.pop("when"))
        step = compiler.steps[position]
        if step.operation not in TRUTHS or step.operation == "equal":
            raise InputError('when must be a comparison with < or >, such as "N > limit".')
        when = compiler.program({"when": position})
    listed = {f"at[{i + 1}]": tree for i, tree in enumerate(at) if not isinstance(tree, Number)}
    times = compiler.program(
        {key: add(key, tree, constant=True) for key, tree in (timing | listed).items()}
    )
    for key, value in times(values).items():
        if not np.isfinite(value) or (key == "every" and value <= 0):
            raise InputError(
                f"{key} is {value:g}. Give a {'positive' if key == 'every' else 'finite'} time."
            )
    changes = {}
    for key, tree in source.set.items():
        if (state := declared_as(key, states)) is None:
            raise InputError(f"set: {unknown_name('state', key, states)}")
        changes[state] = add(key, tree)
    fixed = np.array([tree.value for tree in at if isinstance(tree, Number)], float)
    fixed_times = None if source.at is None else fixed
    return CompiledEvent(source.name, fixed_times, times, when, compiler.program(changes))


def _added(compiler: Compiler, key: str, tree: Expression, constant: bool = False) -> int:
    try:
        position = compiler.add(tree)
        if constant and compiler.reads(position) - {"parameter"}:
            raise InputError("A time is made of numbers and parameters. Otherwise use when.")
    except InputError as error:
        raise InputError(f'{key} = "{to_text(tree)[:200]}": {error}') from None
    return position
