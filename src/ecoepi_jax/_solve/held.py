"""The equations of a run with switches, events or pulses, as functions of the modes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._model import Model
from .._model.algebra import Algebra
from .._model.events import events
from .._model.modes import Switched
from .._model.program import Program, Step, needed_for
from .._model.structure import Structure, once_for_equations, structure
from .._model.sums import Values
from .._model.switches import source_of_timing, switched
from .._model.system import field, jump, populations, states_set
from .._model.terms import Terms, expand
from .clocks import Clock, clocks
from .derivatives import as_constant
from .pulses import arguments, is_resolved, shaping_steps
from .ring import Time
from .roles import Roles, roles, roles_of
from .wide import Wide, wide_rates

Modes = Float[Array, "switch *lane"]
# Faint populations are this size at least to a switch or an event, so that none looks absent.
LEAST_SCALE = -600.0


@once_for_equations
def has_stops(model: Model) -> bool:
    """Whether the model has switches or events, at which steps must end."""
    return bool(switched(model).switches or events(model))


@once_for_equations
def has_jumps(model: Model) -> bool:
    """Whether a rate or a state may jump. Members of a lane then need the very same delays."""
    return any(switch.jumps for switch in switched(model).switches) or bool(events(model))


@once_for_equations
def needs_holding(model: Model) -> bool:
    """Any other model runs in a loop that has nothing of this."""
    return has_stops(model) or bool(shaping_steps(switched(model)))


class _HeldTerms(NamedTuple):
    terms: Terms | None
    given: tuple[int, ...]  # the steps that the terms take as parameters, named by position


@once_for_equations
def _held_terms(model: Model) -> _HeldTerms:
    """Modes and functions of time become parameters: multiplied out, (t - c)^2 loses digits."""
    read = switched(model)
    steps = [
        Step("parameter", (), position) if _is_given(read, position) else step
        for position, step in enumerate(read.steps)
    ]
    kept = needed_for(steps, read.rates)
    if not kept or structure(model).kernels:
        return _HeldTerms(None, ())
    program = Program.extracted(steps, dict(zip(model.states, read.rates, strict=True)))
    entries = {new: read.entries[old] for new, old in enumerate(kept) if old in read.entries}
    found = expand(model.states, program, entries)
    given = tuple(position for position in kept if _is_given(read, position))
    return _HeldTerms(found if isinstance(found, Terms) else None, given)


def _is_given(read: Switched, position: int) -> bool:
    step, reads = read.steps[position], read.reads[position]
    if step.operation == "/" and not reads.solution:
        reads = read.reads[step.inputs[1]]
    plain = step.operation in ("time", "+", "-", "*", "negative")
    return not plain and not reads.solution and bool(reads.time or reads.modes)


@once_for_equations
def roles_in_a_run(model: Model) -> Roles:
    """The roles of the populations in the rates that the loop evaluates."""
    if structure(model).is_live:  # `lookup` knows no scales, so there is no careful run
        found, nobody = roles(model), np.zeros(len(model.states), bool)
        return Roles(None, found.population, _unguarded(model, found), nobody, found.stock, (), 2)
    if not needs_holding(model):
        return roles(model)
    read, (terms, given) = switched(model), _held_terms(model)
    found = roles_of(terms, populations(model)) if read.rates else roles(model)

    def unchecked(state: int, product: Any) -> bool:
        """`if(N > 0, H, 0)` ends by its own switch, which other rates may share."""
        atoms, waiting = (
            found.terms.algebra.atoms if found.terms else [],
            [index for index, _ in product],
        )
        while waiting:
            atom = atoms[waiting.pop()]
            waiting += [i for argument in atom.arguments for term in argument for i, _ in term]
            modes = read.reads[atom.name].modes if atom.name in given else ()
            if any(read.switches[k].jumps and read.at_zero[k] == state for k in modes):
                return False
        return True

    harvests = tuple(
        {product: c for product, c in harvest.items() if unchecked(state, product)}
        for state, harvest in enumerate(found.harvests)
    )
    return dataclasses.replace(found, unguarded=_unguarded(model, found), harvests=harvests)


def _unguarded(model: Model, found: Roles) -> np.ndarray:
    """An event can make a population negative, whatever its rate does."""
    return found.unguarded | (found.population & states_set(model).any(axis=0))


class Reading(NamedTuple):
    """The argument of each of some switches, with the bounds of its mode."""

    argument: Modes
    low: Modes
    high: Modes
    size: Modes  # of the numbers that were subtracted, whose rounding is in the argument


@dataclasses.dataclass(frozen=True)
class Held:
    """Its methods take the loop's time and true sizes, and work on a lane as on a single run."""

    model: Model
    each: Callable[..., list[Any]]  # (function(inputs, ...), ...) -> its entries, over the lane
    origin: Time
    lane: tuple[int, ...]
    resumed: bool
    read: Switched
    clocks: list[Clock]

    @property
    def clocks_of_events(self) -> list[list[int]]:
        numbers = [clock.event for clock in self.clocks]
        count = max(numbers, default=-1) + 1
        return [[i for i, own in enumerate(numbers) if own == event] for event in range(count)]

    def rows(self, values: Sequence[Any], dtype: Any = float) -> Array:
        """One row for each value, each as wide as the lane."""
        rows = [jnp.broadcast_to(jnp.asarray(x, dtype), self.lane) for x in values]
        return jnp.stack(rows) if rows else jnp.zeros((0, *self.lane), dtype)

    def column(self, values: Any, dtype: Any = bool) -> np.ndarray:
        """A constant for each row, the same in every member."""
        return np.asarray(values, dtype).reshape(-1, *[1] * len(self.lane))

    def _steps(
        self, model: Model, t: Time, y: Any, lagged: Any, mode_of: Any, wanted: Any = None
    ) -> list[Any]:
        y, lagged = ([x.astype(float) for x in part] for part in (y, lagged))
        model, t = source_of_timing(model), self.origin + t
        return self.read.evaluate(model, t, y, lagged, mode_of, wanted)

    def rates(self, t: Time, y: Array, lagged: list[Array], modes: Modes) -> list[Array]:
        """Rates that cannot be read have no modes, and switch by themselves."""

        def of(run: Any, y: Array, lagged: list[Array], modes: Modes) -> Any:
            if not self.read.rates:
                return field(run.model, self.origin + t, y, lagged).astype(y.dtype)
            terms, given = _held_terms(run.model)
            done = self._steps(
                run.model, t, y, lagged, modes.__getitem__, [*self.read.rates, *given]
            )
            rates = [done[i] for i in self.read.rates]
            if terms is not None and terms.repaired:
                values = terms.values(run.model, self.origin + t, y, lagged, _chosen(done, given))
                exact = {state: values.of(terms.rates[state]) for state in sorted(terms.repaired)}
                rates = [exact.get(state, rate) for state, rate in enumerate(rates)]
            return [jnp.asarray(rate).astype(y.dtype) for rate in rates]

        return self.each(of, y, lagged, modes)

    def careful_rates(self, t: Time, y: Wide, lagged: Wide, modes: Modes) -> list[Array]:
        def of(run: Any, y: Wide, lagged: Wide, modes: Modes) -> Array:
            wanted = _held_terms(run.model).given
            done = self._steps(run.model, t, y.mantissa, lagged.mantissa, modes.__getitem__, wanted)
            given = _chosen(done, wanted)
            return wide_rates(
                roles_in_a_run(run.model), run.model, self.origin + t, y, lagged, given
            )

        return self.each(of, y, lagged, modes)

    def reading(self, chosen: Sequence[int], t: Time, y: Any, lagged: Any, modes: Modes) -> Reading:
        def of(run: Any, y: Array, lagged: list[Array], modes: Modes) -> Any:
            read, model = self.read, source_of_timing(run.model)
            done = self._steps(model, t, y, lagged, modes.__getitem__, read.sides(chosen))
            rows = [
                (read.argument(k, done), *read.bounds(model, k, modes[k]), read.size(k, done))
                for k in chosen
            ]
            return [[jnp.asarray(row[i], float) for row in rows] for i in range(4)]

        return Reading(*map(self.rows, self.each(of, y, lagged, modes)))

    def settled(
        self, t: Time, y: Any, lagged: Any, modes: Modes, before: Modes, disturbed: Array
    ) -> tuple[Modes, Bool[Array, "switch *lane"], Bool[Array, "condition *lane"]]:
        """`modes`, with those found afresh that are `disturbed` or rest on one that has changed.

        Also gives which those are, and the truth of each event's condition.
        """

        def of(run: Any, y: Array, lagged: Any, modes: Modes, before: Modes, disturbed: Any) -> Any:
            found, afresh, model = [], [], source_of_timing(run.model)

            def mode_of(k: int, left: Any, right: Any) -> Array:
                inner = (found[i] != before[i] for i in sorted(self.read.switches[k].reads.modes))
                afresh.append(functools.reduce(jnp.logical_or, inner, disturbed[k]))
                natural = self.read.natural_mode(model, k, left, right)
                found.append(jnp.where(afresh[k], natural, modes[k]))
                return found[k]

            done = self._steps(model, t, y, lagged, mode_of)
            return found, afresh, [jnp.asarray(done[i]) != 0 for i in self.read.conditions.values()]

        found, afresh, truths = as_constant(
            lambda: self.each(of, y, lagged, modes, before, disturbed)
        )
        return self.rows(found), self.rows(afresh, bool), self.rows(truths, bool)

    def is_outside(self, k: int, argument: Array, mode: Array, heading: Array) -> Array:
        """Whether the input of switch k is read beyond its ends, or is about to be."""
        table = self.read.switches[k].table
        if table is None or not table.bounded:
            return jnp.zeros(self.lane, bool)
        lookup = Values(Algebra(), source_of_timing(self.model)).lookup(table)
        leaving = jnp.where(heading < 0, mode < 0, (heading > 0) & (mode >= len(lookup.edges) - 1))
        return leaving | lookup.is_outside(argument)

    def after(self, event: int, time: Array, y: Array, lagged: list[Array]) -> Array:
        """The state after `event`, which fires at the user's `time`."""
        return jnp.stack(self.each(lambda run, *x: jump(run.model, event, *x), time, y, lagged))

    def resolves(self, t: Time, h: Time, y: Any, lagged: Any, modes: Modes) -> Bool[Array, "*lane"]:
        """Whether a step is short enough for its stages to see every pulse of the forcing."""

        def of(run: Any, y: Array, lagged: list[Array], modes: Modes) -> Any:
            done = self._steps(run.model, t, y, lagged, modes.__getitem__, arguments(self.read))
            return [is_resolved(self.read, done, self.origin + t, self.origin + t + h)]

        return self.each(of, y, lagged, modes)[0]


def hold(
    model: Model, each: Callable[..., list[Any]], origin: Time, lane: tuple[int, ...], resumed: bool
) -> Held:
    return Held(model, each, origin, lane, resumed, switched(model), clocks(model, each))


def _chosen(done: list[Any], positions: tuple[int, ...]) -> dict[int, Any]:
    return {position: done[position] for position in positions}


def true_size(values: Wide) -> Array:
    mantissa = values.mantissa.astype(float)
    return mantissa if values.scale is None else mantissa * size_of(values.scale)


def size_of(scale: Array) -> Array:
    return jnp.exp(jnp.maximum(scale, LEAST_SCALE))


def true_past(lagged: Wide) -> list[Array]:
    scales = lagged.scale or [None] * len(lagged.mantissa)
    return [true_size(Wide(*pair)) for pair in zip(lagged.mantissa, scales, strict=True)]


def any_solution(like: Array, shape: Structure) -> tuple[Array, list[Array]]:
    """A state and a past, for what depends on neither."""
    ones = jnp.ones(like.shape)
    return ones, [ones[0]] * shape.entry_count
