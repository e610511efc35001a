"""What happens between two steps: events fire, and switches change their modes.

Things that fall on the same moment are taken one at a time, with a step of zero width between
them. Each then moves with its own time, which gives it its own term in a derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._model.system import states_set
from .._model.tables import FOR_EVER
from .carried import BEND, JUMP, SWITCH
from .clocks import Condition
from .faint import Watch
from .held import Held, Modes, size_of, true_size
from .problem import Problem, Values, stored_states
from .ring import Index, Time
from .rows import first_true, take_rows
from .sliding import slidable, strides
from .wide import Wide

Flags = Bool[Array, "switch *lane"]
ByClock = Float[Array, "clock *lane"]

# A switch that is crossed back within this share of a step is tried for sliding. A wrong guess
# costs one step, in which the slide ends at once.
_AT_ONCE = 1e-3
# An event piles up when its gaps have shrunk so many times in a row, by this factor with the next.
_SHRINKING, _PILING = 3, 1e-6
_RESEEDING = 40.0  # powers of e by which an event may raise a faint population within its scale


class Gaps(NamedTuple):
    """Between the firings of each event that has a condition."""

    since: ByClock
    latest: ByClock
    widest: ByClock  # of those that have been shrinking
    shrunk: ByClock  # how many times in a row


class Switching(NamedTuple):
    modes: Modes
    sliding: Flags
    crossed: Modes  # the direction in which the last step ended on a switch, or 0
    crossed_at: Modes
    due: Modes  # when a scheduled switch is next crossed
    heading: Modes  # ... and in which direction
    counts: ByClock
    alarms: ByClock  # in the user's time
    ringing: Bool[Array, "clock *lane"]
    true: Bool[Array, "condition *lane"]
    gaps: Gaps
    pending: Bool[Array, ""]  # a transition is needed before the next step
    past_jumped: Bool[Array, ""]
    ran_out: Bool[Array, "state *lane"]
    stalled: Index  # steps in a row that made no headway
    piling: Bool[Array, "*lane"]
    outside: Int[Array, "*lane"]  # the switch of an input that is read past its end, or -1
    culprit: Int[Array, "*lane"]  # the latest to change: a switch, or after those an event; or -1
    changed_at: Time


def begin_switching(problem: Problem, held: Held) -> Switching:
    """An event at the start fires, unless the run continues one that has ended with it."""
    t = problem.times[0]
    since = lax.stop_gradient(held.origin + t + problem.slack(t) * (1 if held.resumed else -1))
    counts = held.rows([clock.count_before(since) for clock in held.clocks])
    counts, zeros = lax.stop_gradient(counts), held.rows([0] * len(held.read.switches))
    nobody, never = jnp.full(held.lane, -1, jnp.int32), jnp.full_like(counts, jnp.inf)
    return Switching(
        modes=zeros,
        sliding=zeros > 0,
        crossed=zeros,
        crossed_at=zeros - FOR_EVER,
        due=zeros + FOR_EVER,
        heading=zeros,
        counts=counts,
        alarms=_alarms(held, counts),
        ringing=counts < 0,
        true=held.rows([True] * len(held.read.conditions), bool),  # so none turns true at the start
        gaps=Gaps(
            jnp.full_like(counts, lax.stop_gradient(t)), never, never, jnp.zeros_like(counts)
        ),
        pending=jnp.array(True),
        past_jumped=jnp.array(False),
        ran_out=jnp.zeros(problem.y0.shape, bool),
        stalled=jnp.int32(0),
        piling=nobody > 0,
        outside=nobody,
        culprit=nobody,
        changed_at=lax.stop_gradient(t),
    )


def _alarms(held: Held, counts: ByClock) -> ByClock:
    return held.rows([clock.time(n) for clock, n in zip(held.clocks, counts, strict=True)])


class Moment(NamedTuple):
    t: Time
    y: Values
    watch: Watch
    lagged: list[Array]  # true sizes
    step: Time  # the length that steps have had
    is_first: Bool[Array, ""]


def transition(
    problem: Problem, held: Held, old: Switching, now: Moment
) -> tuple[Switching, Values, Watch, Index]:
    """The modes and the state for the next step, and how rough the solution is here."""
    firing, switches = first_true(old.ringing), held.read.switches
    y, watch, touched, moved = _fire(held, old, firing, now)
    true_y, t = true_size(Wide(y, watch.scales and watch.scales.scale)), lax.stop_gradient(now.t)
    modes, sliding = _across(held, old, t, now.step)
    disturbed = [
        now.is_first
        | take_rows(moved | (old.ran_out & (old.crossed[k] == 0)), sorted(x.reads.states)).any(0)
        | (old.past_jumped & x.reads.past)
        for k, x in enumerate(switches)
    ]
    modes, afresh, true = held.settled(
        now.t, true_y, now.lagged, modes, old.modes, held.rows(disturbed, bool)
    )
    due, heading, outside = _schedule(held, now.t, true_y, now.lagged, modes, old.crossed)
    turned = iter(true & ~old.true)
    triggered = [next(turned) if isinstance(x, Condition) else False for x in held.clocks]
    gaps, piling = _piling(problem, held, old.gaps, firing, t)
    fired = [take_rows(firing, own).any(axis=0) for own in held.clocks_of_events]
    culprit = _which(jnp.concatenate([old.crossed != 0, held.rows(fired, bool)]))
    new = old._replace(
        modes=modes,
        sliding=sliding & ~afresh,
        crossed=jnp.zeros_like(modes),
        crossed_at=jnp.where(old.crossed != 0, t, old.crossed_at),
        due=due,
        heading=heading,
        counts=old.counts + firing,
        alarms=_alarms(held, old.counts + firing),
        ringing=(old.ringing & ~firing) | held.rows(triggered, bool),
        true=true,
        gaps=gaps,
        piling=piling,
        outside=outside,
        culprit=jnp.where(culprit < 0, old.culprit, culprit),
        changed_at=t,
    )
    levels = [0 if x.condition else SWITCH if x.jumps else BEND for x in switches]
    changed = ((modes != old.modes) | (old.crossed != 0)) & ~now.is_first
    level = jnp.where(changed, held.column(levels, np.int32), 0).max(initial=0)
    level = jnp.maximum(level, jnp.where(touched.any(), SWITCH, 0))
    level = jnp.where(take_rows(touched, stored_states(problem.shape)).any(), JUMP, level)
    return new, y, watch, level.astype(jnp.int32)


def _which(flags: Bool[Array, "row *lane"]) -> Int[Array, "*lane"]:
    """The last row that is true, or -1."""
    rows = np.arange(len(flags), dtype=np.int32).reshape(-1, *[1] * (flags.ndim - 1))
    return jnp.where(flags, rows, -1).max(axis=0, initial=-1)


def _fire(
    held: Held, old: Switching, firing: Array, now: Moment
) -> tuple[Values, Watch, Array, Array]:
    """The state and the watch after the events; the states that they set, and those that differ."""
    scales, touched = now.watch.scales, jnp.zeros(now.y.shape, bool)
    if not held.clocks:
        return now.y, now.watch, touched, touched
    before = after = true_size(Wide(now.y, scales and scales.scale))
    for clock, fires, alarm in zip(held.clocks, firing, old.alarms, strict=True):
        # Its own time has no rounding in it, so a held input gives the value for this very time.
        time = jnp.broadcast_to(held.origin + now.t, held.lane)
        time = time if isinstance(clock, Condition) else jnp.where(fires, alarm, time)
        sets = fires & held.column(states_set(held.model)[clock.event])
        after = jnp.where(sets, held.after(clock.event, time, before, now.lagged), after)
        touched |= sets
    watch, moved, mantissa = now.watch, touched & (after != before), after
    if scales is not None:
        size = size_of(scales.scale)
        faint = (scales.scale < 0) & (after != 0) & (jnp.abs(after) < size * np.exp(_RESEEDING))
        scale, trend = (jnp.where(touched & ~faint, 0, x) for x in scales[:2])
        mantissa = after * jnp.where(faint, 1 / size, 1)
        watch = watch._replace(scales=scales._replace(scale=scale, trend=trend))
    if watch.faded is not None:
        watch = watch._replace(
            faded=watch.faded & (jnp.abs(after) <= jnp.abs(before) * np.exp(_RESEEDING))
        )
    return jnp.where(touched, mantissa.astype(now.y.dtype), now.y), watch, touched, moved


def _across(held: Held, old: Switching, t: Time, step: Time) -> tuple[Modes, Flags]:
    """The modes on the far side of the switches that were crossed, and which of them slide."""
    crossed, stride = old.crossed != 0, strides(held)
    far = jnp.where(stride > 1, old.crossed, old.modes + old.crossed)
    far = jnp.where(old.sliding, old.modes + stride * (old.crossed > 0), far)
    can_slide = held.column(np.isin(np.arange(len(stride)), slidable(held))) & ~old.sliding
    begins = crossed & can_slide & (t - old.crossed_at <= _AT_ONCE * step)
    lower = jnp.where(old.crossed > 0, far - stride, far)
    modes = jnp.where(begins, lower, jnp.where(crossed, far, old.modes))
    return modes, jnp.where(crossed, begins, old.sliding)


def _schedule(
    held: Held, t: Time, y: Array, lagged: list[Array], modes: Modes, crossed: Modes
) -> tuple[Modes, Modes, Int[Array, "*lane"]]:
    """When each scheduled switch is next crossed, and which way; and an input that has ended."""
    every = range(len(modes))
    (x, low, high, _), (speed, *_) = jax.jvp(
        lambda t: held.reading(every, t, y, lagged, modes), (t,), (jnp.ones_like(t),)
    )
    scheduled = held.column([switch.is_scheduled for switch in held.read.switches])
    bound = jnp.where(speed > 0, high, low)
    comes = scheduled & (speed != 0) & jnp.isfinite(bound + x + speed)
    wait = jnp.where(comes, bound - x, 0) / jnp.where(comes, speed, 1)
    heading = lax.stop_gradient(jnp.where(scheduled, jnp.sign(speed), crossed))
    outside = held.rows([held.is_outside(k, x[k], modes[k], heading[k]) for k in every], bool)
    return jnp.where(comes, t + wait, FOR_EVER), heading, _which(outside)


def _piling(problem: Problem, held: Held, old: Gaps, firing: Array, t: Time) -> tuple[Gaps, Array]:
    """Events that pile up must be caught before their gaps drown in rounding, and they are lost."""
    if not held.read.conditions:
        return old, jnp.zeros(held.lane, bool)
    firing &= held.column([isinstance(clock, Condition) for clock in held.clocks])
    gap = t - old.since
    shrinks = (gap <= old.latest + problem.slack(t)) & jnp.isfinite(old.latest)
    new = Gaps(t, gap, jnp.where(shrinks, old.widest, gap), jnp.where(shrinks, old.shrunk + 1, 0))
    next_is_tiny = gap * gap <= _PILING * new.widest * old.latest
    piling = firing & (new.shrunk >= _SHRINKING) & (next_is_tiny | (gap <= problem.slack(t)))
    return Gaps(*(jnp.where(firing, *pair) for pair in zip(new, old, strict=True))), piling.any(0)
