"""The one way from a user's arguments to a `Problem`: for a run, a sweep's lanes and a fit."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model import Model
from .._model.system import delays, field, structure
from .._support.errors import InputError
from .._support.kernel import computed_once
from .held import hold, needs_holding, roles_in_a_run
from .history import History, Points, is_constant, read_history, read_state, resolve
from .hoisting import hoisted
from .methods import Method
from .problem import LANE, Limits, Live, Memory, Problem, Values, blank_memory, stored_states
from .ring import Time
from .solution import Ending, Solution
from .stops import plan_stops
from .wide import Wide, wide_rates

# A continued run steps on the break points of the first start and of the latest restarts.
_JUNCTIONS = 8


class Start(NamedTuple):
    """The arguments `y0` and `history`, checked. A solution to continue becomes `earlier`."""

    y0: dict[str, Any]
    history: History | None
    earlier: Ending | None


def read_start(model: Model, y0: Any = None, history: Any = None) -> Start:
    stored = tuple(stored_states(structure(model)))  # this also checks the model
    given = {} if y0 is None else read_state(model, y0, "y0")
    if not isinstance(history, Solution):
        return Start(given, read_history(model, history), None)
    if (history.states, history._stored) != (model.states, stored) or history.ys.ndim != 2:
        raise InputError(
            "A solution can be continued only singly, by a model with the same states and the "
            "same delayed states. Pass its points instead: history=(solution.ts, solution.ys)."
        )
    return Start(given, None, history._ending)


def starts_among(model: Model, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The entries such as "S(0)", by state."""
    return {state: changes[f"{state}(0)"] for state in model.states if f"{state}(0)" in changes}


class Inputs(NamedTuple):
    """Everything about a run that can change without another compilation."""

    model: Model
    ts: Float[Array | np.ndarray, " time"]
    start: Start
    limits: Float[Array | np.ndarray, " 5"]

    def varied(self, changes: Mapping[str, Any]) -> "Inputs":
        """With other parameters or initial values. "S(0)" overrules `y0` and the history."""
        start = self.start._replace(y0=self.start.y0 | starts_among(self.model, changes))
        return self._replace(model=self.model.replace(**changes), start=start)

    def beginning(self) -> tuple[Time, Float[Array, " state"], History]:
        """The origin of time, the initial state, and the history before the origin."""
        (given, history, earlier), t0 = self.start, self.ts[0]
        if earlier is None:
            return t0, *resolve(self.model, t0, given, history)
        y0 = [given.get(state, earlier.y[i]) for i, state in enumerate(self.model.states)]
        return earlier.origin, jnp.asarray(y0), earlier.history


class Detail(NamedTuple):
    """What a sweep gathers besides its summaries."""

    peaks: int = 0  # how many of each state
    close_look: bool = False  # the largest exponent, and enough landmarks for a long period


class Plan(NamedTuple):
    """What a run is compiled for, besides the shapes."""

    method: Method
    ring_size: int
    trajectories: bool = False
    dtype: str = "float64"
    platform: str | None = None
    summaries: bool = True
    mixed: bool = False  # whether the members of a lane have delays of their own
    careful: bool = False  # whether it follows faint populations, and those that run out
    detail: Detail = Detail()


class Members(NamedTuple):
    """Runs that lie side by side in a lane."""

    changes: Any  # what sets each apart: arrays whose first axis runs over the lane
    active: Bool[Array, " lane"]  # false for padding


def pose(
    inputs: Inputs,
    plan: Plan,
    members: Members | None = None,
    stops: Float[Array, " stop"] | tuple[()] = (),
    member: Callable[[Any], Inputs] | None = None,
) -> Problem:
    """The problem of one run, or of `members`. Steps also end on `stops`, counted from ts[0].

    `member` gives the inputs that a member's changes lead to; by default they go by name.
    """
    model, ts, (_, history, earlier), limits = inputs
    dtype, known = jax.dtypes.canonicalize_dtype(plan.dtype), roles_in_a_run(model)
    once = functools.partial(computed_once, platform=plan.platform) if members else lambda x: x
    each = functools.partial(_for_each, members, member or inputs.varied, inputs)
    origin, elapsed = (ts[0], 0.0) if earlier is None else (earlier.origin, earlier.t)
    careful = (plan.careful or earlier is not None) and known.terms is not None
    y0 = jnp.stack(each(lambda run: run.beginning()[1])).astype(dtype)
    shape, live, lags = structure(model), None, jnp.zeros(0)
    mixed = plan.mixed and shape.delay_count > 0 and not shape.is_live
    if shape.is_live:
        first = history if earlier is None else earlier.history
        since = first.times[0] - origin if isinstance(first, Points) else -jnp.inf
        live = Live(each, lax.stop_gradient(since * (1 + 1e-9)))
    else:
        lags = jnp.stack(each(lambda run: delays(run.model))) if mixed else delays(model)
    valid = _is_valid(inputs, lags) & (members.active if members else True)
    memory = blank_memory(model, plan.method, plan.ring_size, y0)
    if earlier is not None:
        renewed = jnp.stack(each(lambda run: jnp.array([s in run.start.y0 for s in model.states])))
        memory = _resumed(earlier, plan, y0)
        memory = memory._replace(scale=jnp.where(renewed, 0, memory.scale))
        y0, memory = (y0, memory) if careful else _without_scales(y0, memory)

    def before(t: Array) -> Values:
        def states(run: Inputs, t: Time) -> Array:
            values = run.beginning()[2](origin + t)
            return jnp.asarray([values[state] for state in model.states], dtype)

        return jnp.stack(each(states, t) if jnp.ndim(t) else each(lambda run: states(run, t)))

    def rates(t: Time, y: Values, lagged: list[Array]) -> list[Array]:
        def of(run: Inputs, y: Array, lagged: list[Array]) -> Array:
            return field(_in_type(run.model, dtype), (origin + t).astype(dtype), y, lagged)

        return each(of, y, lagged)

    def careful_rates(t: Time, y: Wide, lagged: Wide, *modes: Array) -> Values:
        def of(run: Inputs, y: Wide, lagged: Wide) -> Array:
            return wide_rates(known, run.model, origin + t, y, lagged)

        # A scale needs double precision, or its rounding would be an error of the population.
        precise = jax.tree.map(lambda x: x.astype(float), (y, lagged))
        found = held.careful_rates(t, *precise, *modes) if held else each(of, *precise)
        return jnp.stack(once(found)).astype(dtype)

    example = jnp.zeros(()), y0, [y0[0]] * shape.entry_count
    held = None
    if needs_holding(model) or memory.marks is not None:
        held = hold(model, each, origin, y0.shape[1:], resumed=earlier is not None)
        valid &= functools.reduce(jnp.logical_and, (clock.valid for clock in held.clocks), True)
        example = *example, held.rows([0] * len(held.read.switches))
    fast_rates = hoisted(held.rates if held else rates, *example, reciprocals=members is not None)
    constant = is_constant(model, history if earlier is None else earlier.history)
    kinks = jnp.asarray(history.times) - origin if isinstance(history, Points) else jnp.zeros(0)
    shortest, longest, extra = lags, lags, elapsed + jnp.asarray(stops, float)
    if mixed:
        shortest, longest = jnp.where(valid, lags, jnp.inf).min(1), jnp.where(valid, lags, 0).max(1)
        if history or earlier or not constant:
            jumps = (before(jnp.zeros(())) != y0).any() if earlier is None else renewed.any()
            extra = jnp.append(extra, elapsed + _distinct(lags, valid & jumps))
    junctions, order = memory.junction_times, plan.method.order
    return Problem(
        method=plan.method,
        shape=shape,
        field=fast_rates,
        wide_field=careful_rates if careful else None,
        history=before(jnp.zeros(())) if constant else before,
        roles=known,
        lags=lags,
        delays=shortest,
        longest=longest,
        stops=plan_stops(shortest, longest if mixed else None, junctions, kinks, extra, order),
        memory=memory,
        y0=y0,
        origin=origin,
        times=jnp.asarray(ts - ts[0] + elapsed),
        limits=Limits(*lax.stop_gradient(limits)),
        valid=valid,
        once=once,
        held=held,
        live=live,
    )


def _for_each(
    members: Members | None,
    member: Callable[[Any], Inputs],
    inputs: Inputs,
    function: Callable[..., Array],
    *arguments: Any,
) -> list[Array]:
    """The entries of `function(inputs, *arguments)`, with any members along a last axis."""
    if members is None:
        return list(function(inputs, *arguments))

    def one(changes: Any, *arguments: Any) -> list[Array]:
        return list(function(member(changes), *arguments))

    together = jax.vmap(
        one, (0, *[-1] * len(arguments)), axis_name=LANE, axis_size=len(members.active)
    )
    return together(members.changes, *arguments)


def _is_valid(inputs: Inputs, lags: Float[Array, "delay *#lane"]) -> Bool[Array, "*#lane"]:
    """Whether the times are in order, and each delay reads a past that is known."""
    ts, (_, history, earlier), reach = inputs.ts, inputs.start, lags.max(axis=0, initial=0)
    valid = (jnp.diff(ts) >= 0).all() & jnp.isfinite(ts).all()
    valid &= ((lags >= 0) & jnp.isfinite(lags)).all(axis=0)
    if isinstance(history, Points):
        valid &= history.cover(ts[0], reach)
    if earlier is not None:
        memory, clock = earlier.memory, jnp.abs(earlier.origin) + earlier.t
        valid &= jnp.abs(earlier.origin + earlier.t - ts[0]) <= 1e3 * jnp.finfo(float).eps * clock
        kept = memory.ring.read(memory.oldest).start <= earlier.t - reach
        valid &= (memory.oldest == 0) | kept | (len(lags) == 0)
    return valid


def _distinct(lags: Float[Array, "delay lane"], wanted: Bool[Array, " lane"]) -> Array:
    """The `wanted` members' delays, and infinity for the others and for a neighbour's repeat.

    A jump at the start comes back as a jump in the rates, which a step must not cross.
    """
    repeated = jnp.pad((lags[:, 1:] == lags[:, :-1]) & wanted[:-1], ((0, 0), (1, 0)))
    return jnp.where(wanted & ~repeated, lags, jnp.inf).ravel()


def _in_type(model: Model, dtype: Any) -> Model:
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, model)


def _resumed(earlier: Ending, plan: Plan, y0: Values) -> Memory:
    """The earlier run's memory, for each member, with a junction where it ended."""
    memory = earlier.memory

    def append(values: Array, last: Array, padding: float) -> Array:
        older = jnp.concatenate([jnp.full(_JUNCTIONS, padding, values.dtype), values[1:]])
        return jnp.concatenate([values[:1], older[2 - _JUNCTIONS :], last[None]])

    def copies(values: Array) -> Array:
        return values[..., None].repeat(y0.shape[1], axis=-1) if y0.ndim > 1 else values

    ring = memory.ring
    if ring.coefficients.size:
        ring = ring.enlarged(plan.ring_size, len(plan.method.dense) + 1)
    return memory._replace(
        ring=ring._replace(coefficients=copies(ring.coefficients).astype(y0.dtype)),
        junction_times=append(memory.junction_times, earlier.t, -jnp.inf),
        junction_pieces=append(memory.junction_pieces, memory.count, 0),
        ring_scales=copies(memory.ring_scales[jnp.arange(ring.size) % memory.ring.size]),
        scale=copies(memory.scale),
        marks=None
        if memory.marks is None
        else memory.marks[jnp.arange(ring.size) % memory.ring.size],
        excused=copies(memory.excused).astype(y0.dtype),
    )


def _without_scales(y0: Values, memory: Memory) -> tuple[Values, Memory]:
    """True sizes, for equations that cannot be read and continue a run of others."""
    true = memory.ring.coefficients * jnp.exp(memory.ring_scales[:, :1]).astype(y0.dtype)
    return y0 * jnp.exp(memory.scale).astype(y0.dtype), memory._replace(
        ring=memory.ring._replace(coefficients=true),
        ring_scales=jnp.zeros_like(memory.ring_scales),
        scale=jnp.zeros_like(memory.scale),
    )
