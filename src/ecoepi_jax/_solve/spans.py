"""Checking, before a run, that its inputs cover it and that its events can be counted."""

from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from .._model import Model
from .._model.algebra import Algebra
from .._model.base import is_traced
from .._model.events import event_name, events
from .._model.program import needed_for
from .._model.structure import structure
from .._model.sums import Values
from .._model.switches import source_of_timing, switched
from .._model.tables import FOR_EVER
from .._support.batches import concretely
from .._support.errors import InputError


def check_span(
    model: Model, ts: Any, max_steps: Any, varied: Collection[str] | None = None
) -> None:
    """Refuse a run that is sure to fail, whatever the `varied` parameters; by default all are.

    The loop finds the other cases when it gets to them.
    """
    if any(map(is_traced, [ts, max_steps, *jax.tree.leaves(model)])):
        return
    ends, source = np.array([ts.min(), ts.max()]), source_of_timing(model)
    varied = set(model.parameters if varied is None else varied)
    read, shape = switched(model), structure(model)
    for k, switch in enumerate(read.switches):
        fixed = switch.is_scheduled and not switch.reads.modes
        if (
            switch.table
            and switch.table.bounded
            and fixed
            and not varied & parameters_of(model, [k])
        ):
            with concretely():
                y, lagged = np.ones(len(model.states)), np.ones(shape.entry_count)
                read_at = np.broadcast_to(
                    read.argument(k, read.evaluate(source, ends, y, lagged)), 2
                )
                outside = Values(Algebra(), source).lookup(switch.table).is_outside(read_at)
            if outside.any():
                raise InputError(
                    beyond_input(model, k, f"from {min(read_at):g} to {max(read_at):g}")
                )
    if not varied & set(shape.event_parameters):
        check_events(model, ends[0], ends[1], max_steps)


def check_events(model: Model, start: float, end: float, max_steps: float) -> None:
    for number, event in enumerate(events(model)):
        name = f"In {model.name}, {event_name(model, number)}"
        times = [*event.listed, *(x for x in (event.start, event.until) if x is not None)]
        if not np.isfinite(np.hstack([0, *times])).all():
            raise InputError(f"{name} has a time that is not finite. Check its parameters.")
        if event.every is None:
            continue
        if not 0 < event.every < np.inf:
            raise InputError(f"{name} has every = {event.every:g}. Give a positive interval.")
        last = end if event.until is None else min(end, event.until)
        if (count := (last - max(start, event.first)) / event.every) > max_steps:
            raise InputError(
                f"{name} would fire {count:.3g} times, which takes more than {max_steps:,.0f} "
                "steps. Lengthen its interval, shorten the run, or raise max_steps."
            )


def beyond_input(model: Model, switch: int, how: str) -> str:
    """Words for a run that reads the table of a `switch` outside its times."""
    table = switched(model).switches[switch].table
    assert table is not None
    first, last = np.asarray(Values(Algebra(), source_of_timing(model)).lookup(table).edges)[
        [0, -1]
    ]
    covered = f"from {first:g} " + (f"to {last:g}" if last < FOR_EVER else "on")
    return (
        f"The input {table.name} of {model.name} has times {covered}, but the run reads it {how}. "
        "Extend the table, or keep the run inside it, delays included."
    )


def parameters_of(model: Model, switches: Collection[int]) -> set[Any]:
    """The parameters that decide when some `switches` are crossed."""
    read = switched(model)
    steps = (read.steps[i] for i in needed_for(read.steps, read.sides(switches)))
    return {step.detail for step in steps if step.operation == "parameter"}
