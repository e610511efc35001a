"""What the stepping loop is given."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._model import Model
from .._model.base import is_traced
from .._model.switches import source_of_timing, switched
from .._model.system import Structure, structure
from .held import Held
from .methods import Method
from .options import Options
from .ring import Index, Ring, Time, empty_ring, slack
from .roles import Roles
from .rows import take_rows
from .spans import check_span
from .stops import Stops

# A state vector; in a sweep it has a last axis, the lane, of members that share their steps.
Values = Float[Array, "state *lane"]
Rows = list[Float[Array, "*lane"]]  # the same, with each state apart
LANE = "ecoepi_lane"  # the axis of the vmap over its members


class Limits(NamedTuple):
    """The options that are numbers, so that another value needs no compilation."""

    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    max_steps: Float[Array, ""]
    max_step: Time
    first_step: Time  # zero: choose


def pack_limits(
    model: Model,
    ts: Any,
    options: Options,
    default_steps: int,
    varied: Collection[str] | None = None,
) -> Any:
    """The fields of `Limits`, along a last axis. There is a row for each row of `ts`.

    Refuses times at which the model cannot run, as `check_span` does.
    """
    if not (shape := structure(model)).autonomous:
        check_span(
            model, ts, default_steps if options.max_steps is None else options.max_steps, varied
        )
    given = [getattr(options, name) for name in Limits._fields]
    xp = jnp if any(map(is_traced, [ts, *given])) else np
    span = ts[..., -1] - ts[..., 0]
    longest = np.inf
    if shape.reads_time:
        # Error control cannot see what falls between the stages of a step. Pulses in equations
        # that can be read are found by `pulses`; for others the outputs are the only hint.
        longest = span / 100
        if not switched(source_of_timing(model)).rates:
            longest = xp.clip(xp.diff(ts).max(axis=-1, initial=0), span / 10_000, longest)
    defaults = 0, 0, default_steps, longest, 0
    chosen = [d if x is None else x for x, d in zip(given, defaults, strict=True)]
    return xp.array([x + xp.zeros_like(span) for x in chosen] if span.ndim else chosen, float).T


class Scales(NamedTuple):
    """In a step, a state is its mantissa times exp(scale + trend * the time since its start)."""

    scale: Values
    trend: Values
    unusual: Bool[Array, ""]  # some population has been faint or has run out


class Memory(NamedTuple):
    """The past since the first run began, at time zero. Each run begins at a junction."""

    ring: Ring
    count: Index  # of pieces written
    oldest: Index  # the first piece that has not been overwritten
    junction_times: Float[Array, " junction"]
    junction_pieces: Int[Array, " junction"]
    ring_scales: Float[Array, "slot 2 stored *lane"]  # the scale and trend of each piece
    scale: Values  # of the latest state
    was_scaled: Bool[Array, ""]
    excused: Values  # see `negative.Undershoot`
    marks: Int[Array, " slot"] | None = None  # see `carried`; only after switches or events


def stored_states(shape: Structure) -> list[int]:
    """The states whose past is read. Those read at the same delays are neighbours."""
    reads = list(zip(shape.lag_states, shape.lag_delays, strict=True))
    return sorted(set(shape.lag_states), key=lambda x: (sorted(d for s, d in reads if s == x), x))


def blank_memory(model: Model, method: Method, size: int, y0: Values) -> Memory:
    stored = take_rows(y0, stored_states(structure(model)))
    zero = jnp.int32(0)
    ring = empty_ring(size if len(stored) else 1, len(method.dense) + 1, stored)
    scales = jnp.zeros((ring.size, 2, *stored.shape)), jnp.zeros(y0.shape), jnp.array(False)
    return Memory(ring, zero, zero, jnp.zeros(1), zero[None], *scales, jnp.zeros_like(y0))


class Live(NamedTuple):
    """For delays that vary or are distributed. The problem's own `delays` are then none."""

    each: Callable[..., list[Any]]  # as in `Held`
    known_since: Time | float  # the first of a measured history's points


@dataclasses.dataclass(frozen=True)
class Problem:
    """An initial value problem. Times count from the start of the first run."""

    method: Method
    shape: Structure
    field: Callable[..., Rows]  # of the time, the state and `lagged`
    wide_field: Callable[..., Values] | None  # the same with scales; only in a careful run
    history: Callable[[Time], Values] | Values
    roles: Roles
    lags: Float[Array, "delay *#lane"]  # the delays, of each member if they differ
    delays: Float[Array, " delay"]  # the shortest among the members
    longest: Float[Array, " delay"]
    stops: Stops
    memory: Memory
    y0: Values
    origin: Time  # the user's time at time zero
    times: Float[Array, " time"]  # of the outputs; the first and last bound the run
    limits: Limits
    valid: Bool[Array, "*#lane"]
    once: Callable[[Any], Any] = lambda values: values  # see `computed_once`
    # The vmap over tangents whose error is controlled too; () for one tangent without a vmap.
    tangent_axis: str | tuple[()] | None = None
    reversible: bool = False  # whether reverse mode must pass through the loop
    held: Held | None = None  # if there is one, both fields also take its modes
    live: Live | None = None

    def slack(self, t: Time) -> Time:
        return slack(jnp.abs(self.origin) + t)

    def of_states(self, mask: Bool[np.ndarray, " state"]) -> Bool[np.ndarray, "state *#lane"]:
        return mask.reshape(-1, *[1] * (self.y0.ndim - 1))

    @property
    def population(self) -> Bool[np.ndarray, "state *#lane"]:
        return self.of_states(self.roles.population)

    @property
    def mixed(self) -> bool:
        """Whether the members have delays of their own."""
        return self.lags.ndim > 1

    @property
    def span(self) -> Time:
        return self.times[-1] - self.times[0]
