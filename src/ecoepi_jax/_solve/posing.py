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
from .history import History, Points, is_constant, read_history, read_state, resolve
from .methods import Method
from .problem import Limits, Memory, Problem, Values, blank_memory, stored_states
from .ring import Time
from .roles import roles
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


class Plan(NamedTuple):
    """What a run is compiled for, besides the shapes."""

    method: Method
    ring_size: int
    trajectories: bool = False
    dtype: str = "float64"
    platform: str | None = None
    careful: bool = False  # whether it follows faint populations, and those that run out


class Members(NamedTuple):
    """Runs that lie side by side in a lane."""

    changes: dict[str, Float[Array, " lane"]]
    active: Bool[Array, " lane"]  # false for padding


def pose(
    inputs: Inputs,
    plan: Plan,
    members: Members | None = None,
    stops: Float[Array, " stop"] | tuple[()] = (),
) -> Problem:
    """The problem of one run, or of `members`. Steps also end on `stops`, counted from ts[0]."""
    model, ts, (_, history, earlier), limits = inputs
    dtype = jax.dtypes.canonicalize_dtype(plan.dtype)
    each = functools.partial(_for_each, inputs, members, dtype)
    origin, elapsed = (ts[0], 0.0) if earlier is None else (earlier.origin, earlier.t)
    careful = (plan.careful or earlier is not None) and roles(model).terms is not None
    y0, lags = each(lambda run: run.beginning()[1]), delays(model)
    valid = (jnp.diff(ts) >= 0).all() & jnp.isfinite(ts).all()
    if earlier is None:
        memory = blank_memory(model, plan.method, plan.ring_size, y0)
    else:
        memory = _resumed(earlier, plan, y0)
        kept = [state not in inputs.start.y0 for state in model.states]
        if members:
            kept &= np.array([f"{state}(0)" not in members.changes for state in model.states])
        memory = memory._replace(scale=(memory.scale.T * np.array(kept)).T)
        if not careful:
            y0, memory = _without_scales(y0, memory)
        valid &= _continues(earlier, ts[0], lags)
    kinks = jnp.zeros(0)
    if isinstance(history, Points):
        kinks = jnp.asarray(history.times) - origin
        slack = 1e-9 * (kinks[-1] - kinks[0])  # for the rounding of times
        valid &= (kinks[0] - slack <= -lags.max(initial=0)) & (kinks[-1] + slack >= 0)

    def before(t: Time) -> Values:
        def states(run: Inputs) -> Array:
            values = run.beginning()[2](origin + t)
            return jnp.asarray([values[state] for state in model.states], dtype)

        return each(states)

    def rates(t: Time, y: Values, lagged: Array) -> Values:
        def of(run: Inputs, y: Array, lagged: Array) -> Array:
            return field(_in_type(run.model, dtype), (origin + t).astype(dtype), y, lagged)

        return each(of, y, lagged)

    def careful_rates(t: Time, y: Wide, lagged: Wide) -> Values:
        def of(run: Inputs, y: Wide, lagged: Wide) -> Array:
            return wide_rates(roles(model), run.model, origin + t, y, lagged)

        # A scale needs double precision, or its rounding would be an error of the population.
        return each(of, *jax.tree.map(lambda x: x.astype(float), (y, lagged)))

    constant = is_constant(model, history if earlier is None else earlier.history)
    extra = elapsed + jnp.asarray(stops, float)
    return Problem(
        method=plan.method,
        shape=structure(model),
        field=rates,
        wide_field=careful_rates if careful else None,
        history=before(jnp.zeros(())) if constant else before,
        roles=roles(model),
        delays=lags,
        stops=plan_stops(lags, memory.junction_times, kinks, extra, plan.method.order),
        memory=memory,
        y0=y0,
        origin=origin,
        times=jnp.asarray(ts - ts[0] + elapsed),
        limits=Limits(*lax.stop_gradient(limits)),
        valid=valid & members.active if members else valid,
        once=functools.partial(computed_once, platform=plan.platform) if members else lambda x: x,
    )


def _for_each(
    inputs: Inputs, members: Members | None, dtype: Any, function: Callable[..., Array], *rows: Any
) -> Values:
    """`function(inputs, *rows)`, for one run or with the members along a last axis."""
    if members is None:
        return function(inputs, *rows)

    def one(changes: dict[str, Array], *rows: Array) -> list[Array]:
        return list(function(inputs.varied(changes), *rows))

    together = jax.vmap(one, (0, *[1] * len(rows)), axis_size=len(members.active))
    return jnp.stack(together(members.changes, *rows)).astype(dtype)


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


def _continues(earlier: Ending, t0: Time, lags: Float[Array, " delay"]) -> Bool[Array, ""]:
    """Whether the earlier run ended at t0, and still holds the past that the delays read."""
    memory, clock = earlier.memory, jnp.abs(earlier.origin) + earlier.t
    joined = jnp.abs(earlier.origin + earlier.t - t0) <= 1e3 * jnp.finfo(t0.dtype).eps * clock
    kept = (memory.oldest == 0) | (memory.ring.read(memory.oldest).start <= earlier.t - lags)
    return joined & kept.all()
