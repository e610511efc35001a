"""What drives a model from outside, and which tools therefore apply to it."""

import functools
import math
import random
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._support.errors import InputError, ResultWarning
from .algebra import Algebra
from .base import Model, is_traced, without_derivative
from .events import events, stated_period
from .noise import say_noise_is_ignored
from .periods import common_period, courses, repeats_after
from .program import Program
from .structure import once_for_equations, structure
from .sums import Values
from .surfaces import jumping_switches
from .switches import source_of_timing, switched, timing
from .terms import event_programs, rates_program
from .tracing import trace_results
from .windows import check_windows


class Forcing(NamedTuple):
    """At the model's parameter values. Whatever has an amplitude of zero is left out."""

    period: float | None  # None: the time plays no part. Infinite: it does, and never repeats
    pulses: tuple[int, ...]  # the events that fire at given times, by number
    triggers: tuple[int, ...]  # ... and those that a condition fires
    jumps: tuple[str, ...]  # expressions in the states, at whose zeros or steps a rate jumps

    @property
    def can_rest(self) -> bool:
        """Whether the rates alone say where the equilibria are."""
        return self.period is None and not self.triggers

    @property
    def is_periodic(self) -> bool:
        return self.period is not None and math.isfinite(self.period)


def forcing(model: Model, varied: Collection[str] = ()) -> Forcing:
    """The forcing of `model`. Parameters that are `varied`, or traced, have no special value."""
    if structure(model).autonomous and not switched(model).switches:
        return Forcing(None, (), (), ())
    model = _generic(source_of_timing(model), varied)
    period, active = _read(model, {})
    live = [(i, event.when is None) for i, event in enumerate(events(model)) if active[i]]
    return Forcing(
        float(period) or None,
        tuple(i for i, timed in live if timed),
        tuple(i for i, timed in live if not timed),
        jumping_switches(model),
    )


def periods(model: Model, columns: Mapping[str, Any]) -> Float[np.ndarray, " *member"]:
    """The period for each parameter set: zero without forcing, and infinite if it has none."""
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    if structure(model).autonomous:
        return np.zeros(shape)
    known = {name: x for name, x in columns.items() if name in model.parameters}
    return np.broadcast_to(_read(source_of_timing(model), known)[0], shape)


def require_autonomous(model: Model, what: str, varied: Collection[str] = ()) -> None:
    """Refuse to compute `what` under forcing or events, and name the tools that apply."""
    found = forcing(model, varied)
    check_windows(model, varied)
    if found.triggers:
        raise InputError(
            f"{model.name} has an event that a condition fires, so its {what} cannot be found from "
            "the rates. Use simulate or sweep, or remove the event."
        )
    if found.period is not None:
        cause = f"The equations of {model.name} depend on t"
        cause = f"{model.name} has events at given times" if found.pulses else cause
        remedy = "Use simulate or sweep, or remove the forcing term."
        if found.is_periodic:
            remedy = (
                "The forcing is periodic: use periodic_orbit, cycle_branch, attractors, simulate "
                "or sweep. Or set its amplitude to zero."
            )
        raise InputError(f"{cause}, so it has no {what}. {remedy}")
    say_noise_is_ignored(model)
    if found.jumps:
        warnings.warn(
            f"A rate of {model.name} jumps with {found.jumps[0]}. Only states off that switch are "
            "examined, and a solution may also come to rest on it. Check with simulate.",
            ResultWarning,
            stacklevel=3,
        )


def require_continuous(
    model: Model, what: str, varied: Collection[str] = (), pulses: bool = True
) -> None:
    """Refuse `what`, which linearises along a solution, where the state makes something jump.

    `pulses` says whether `what` knows events at given times.
    """
    found = forcing(model, varied)
    check_windows(model, varied)
    if found.jumps:
        cause = f"a rate that jumps with {found.jumps[0]}"
    elif found.triggers or (found.pulses and not pulses):
        cause = "an event that a condition fires" if found.triggers else "events"
    else:
        return say_noise_is_ignored(model)
    raise InputError(
        f"{model.name} has {cause}, which {what} cannot take into account. Use simulate or sweep."
    )


def _generic(model: Model, varied: Collection[str]) -> Model:
    """`model` in NumPy, with random values for the parameters that are varied or traced."""

    def value(path: Any, leaf: Any) -> Any:
        if not is_traced(leaf := without_derivative(leaf)):
            return np.asarray(leaf)[()] if isinstance(leaf, jax.Array) else leaf
        return np.full(leaf.shape, random.Random(str(path)).uniform(0.1, 0.9))[()]

    model = jax.tree.map_with_path(value, model)
    names = [name for name in varied if name in model.parameters]
    return model.replace(**{name: random.Random(name).uniform(0.1, 0.9) for name in names})


def _read(model: Model, columns: Mapping[str, Any]) -> tuple[Any, list[Any]]:
    """The period, and for each event whether it changes anything."""
    numbers, parts, active = Values(Algebra(), model, columns=columns), [], []

    def parameter(name: Any) -> Any:
        return np.asarray(numbers.parameter(name), float)

    def add(program: Program, matters: Any = True) -> None:
        found = courses(program, parameter)
        own = functools.reduce(
            common_period, (found[at].repeats_after for _, at in program.results), np.float64(0)
        )
        own = np.where(np.isfinite(own) & repeats_after(program, found, own / 2), own / 2, own)
        parts.append(np.where(matters, own, 0))

    rates = rates_program(model)
    add(timing(model).program if isinstance(rates, str) else rates.program)
    for event, program in zip(events(model), event_programs(model), strict=True):
        if program is None:
            active.append(True)
            parts.append(np.inf if event.when is None else 0.0)
            continue
        found, results = courses(program, parameter), dict(program.results)
        kept = [
            found[at].same_as == results[f"old {name}"]
            for name, at in results.items()
            if name in model.states
        ]
        active.append(~functools.reduce(np.logical_and, kept, np.True_))
        add(program, active[-1])
        endless = event.every is not None and event.until is None
        interval = np.abs(found[results["its interval"]].value) if endless else np.inf
        parts.append(np.where(active[-1] & (event.when is None), interval, 0))
    period = functools.reduce(common_period, parts)
    if (program := _stated(model)) is not None:
        stated = courses(program, parameter)[program.results[0][1]].value
        if not np.all(stated > 0):
            raise InputError(
                f"{model.name} states a period of {np.min(stated):g}. It must be above 0."
            )
        period = np.where(period > 0, stated, 0)
    return period, active


@once_for_equations
def _stated(model: Model) -> Program | None:
    with np.errstate(all="ignore"):
        if stated_period(model) is None:
            return None
    return trace_results(model, lambda traced, *_: {"period": stated_period(traced)}).program
