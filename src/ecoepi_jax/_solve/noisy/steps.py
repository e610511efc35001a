"""One step of one noisy path: Heun's method, with the noise between its two halves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from ..._model import Model
from ..._model.base import Past, evaluate_rates
from ..._model.events import changes, events
from ..._model.noise import coefficients
from ..._model.system import delays, field, structure
from ..clocks import Condition, clocks
from ..history import Points
from ..posing import Inputs
from ..roles import roles
from .faults import Alarm, Cause, Fault
from .kicks import Values, kick
from .kinds import Kind, layout
from .reading import Moment, Reader, Ring

_FASTEST = 0.5  # the largest product of a rate and the step


class Steps(NamedTuple):
    """The steps of a run: `count` of them from `start`, each of `dt` but the last."""

    start: Any
    dt: Any
    count: Any
    last: Any  # the length of the last

    def length(self, n: Array) -> Array:
        return jnp.where(n == self.count - 1, self.last, self.dt)

    @property
    def slack(self) -> Array:
        """A time too short to matter, and longer than the rounding of any time in the run."""
        size = jnp.abs(self.start) + self.count * self.dt
        return jnp.minimum(1e-9 * self.dt + 16 * jnp.finfo(float).eps * size, self.dt / 16)


class Path(NamedTuple):
    """What one step hands to the next."""

    y: Values
    held: dict[int, Array]  # by event, whether its condition holds
    fault: Fault
    negative: Fault


def begin(run: Inputs, steps: Steps, rings: dict[int, Ring]) -> tuple[Path, Array]:
    """The path after any events at the start, and the longest delay that it reads there."""
    model, (t0, y0, history) = run.model, run.beginning()
    y, reader, n = list(y0), Reader(model, t0, steps.dt, history, rings), jnp.zeros(())
    alarms: list[Alarm] = [
        (Cause.START, i, ~jnp.isfinite(y[i]) | ((y[i] < 0) & (state not in model.signed)))
        for i, state in enumerate(model.states)
    ]

    def past(y: Values) -> Past:
        return reader.past(Moment(n, steps.slack, y, y))

    with reader.integrating():
        evaluate_rates(model, t0, y0, past(y))
        coefficients(model, t0, y0, past(y))
        y, held, _ = _after_events(run, t0 - steps.slack, t0, steps.slack, y, None, past)
    none = Fault.none()
    return Path(y, held, none.after(alarms, t0), none), reader.longest_delay()


def advance(
    run: Inputs, steps: Steps, n: Array, normals: Array, path: Path, rings: dict[int, Ring]
) -> tuple[Path, Values]:
    """The path after step `n`, and its states at that step's end before any events."""
    model, (t0, _, history), y = run.model, run.beginning(), path.y
    noise, known, reader = layout(model), roles(model), Reader(model, t0, steps.dt, history, rings)
    t, h = t0 + n * steps.dt, steps.length(n)
    # A rate that jumps at a step's end is read on this step's side of the jump.
    inset = jnp.minimum(steps.slack, h / 4)
    proportional = [i for i, x in enumerate(known.population & ~known.unguarded) if x]
    roots = noise.of_kind(Kind.ROOT)

    def past(offset: Array, now: Values) -> Past:
        return reader.past(Moment(n, offset, y, now))

    def rates(offset: Array, now: Values) -> Values:
        found = _rates(model, t + offset, now, past(offset, now))
        for i in proportional if roots else ():  # 0/0, once all of a total has died out
            found[i] = jnp.where((now[i] == 0) & jnp.isnan(found[i]), 0, found[i])
        return found

    def moved(start: Values, slopes: Values, floored: Any = noise.runs_out) -> Values:
        new = [x + h / 2 * slope for x, slope in zip(start, slopes, strict=True)]
        for i in floored:
            new[i] = jnp.where((start[i] >= 0) & (new[i] < 0), 0, new[i])
        return new

    with reader.integrating():
        first = rates(inset, y)
        middle = moved(y, first)

        def sizes(now: Values, noted: bool = False) -> Values:
            # What is read under the derivative of Milstein's term cannot be carried out of it.
            own = reader if noted else Reader(model, t0, steps.dt, history, rings)
            with own.integrating():
                point = t + h / 2, jnp.stack(now), own.past(Moment(n, h / 2, y, middle))
                return list(coefficients(model, *point).values())

        sizes(middle, noted=True)
        kicked, factors, strong = kick(noise, sizes, middle, h, list(jnp.sqrt(h) * normals))
        slopes = [slope * factors.get(i, 1) for i, slope in enumerate(first)]
        for i in roots:  # what has just died out must not come back through its old slope
            slopes[i] = jnp.where(kicked[i] == 0, 0, slopes[i])
        guess = moved(kicked, slopes, {*noise.runs_out, *noise.of_kind(Kind.PROPORTIONAL), *roots})
        second = rates(h - inset, guess)
        end = moved(kicked, second, {*noise.runs_out, *({*roots} & {*proportional})})
        new, held, alarms = _after_events(
            run, t + steps.slack, t + h, steps.slack, end, path.held, lambda now: past(h, now)
        )

    alarms += [
        (Cause.RATE, i, h * jnp.abs(first[i]) > _FASTEST * jnp.abs(y[i])) for i in proportional
    ]
    alarms += [(Cause.NOISE, i, rings) for i, rings in strong.items()]
    alarms += [(Cause.NOT_FINITE, i, ~jnp.isfinite(x)) for i, x in enumerate(new)]
    alarms += reader.alarms(n)
    if isinstance(run.start.history, Points):
        alarms += reader.outside(run.start.history)
    below = [(Cause.NEGATIVE, i, x < 0) for i, x in enumerate(new) if known.population[i]]
    return Path(new, held, path.fault.after(alarms, t), path.negative.after(below, t + h)), end


def _rates(model: Model, t: Array, y: Values, past: Past) -> Values:
    shape = structure(model)
    if shape.is_live:
        return list(evaluate_rates(model, t, jnp.stack(y), past))
    lags, reads = delays(model), zip(shape.lag_states, shape.lag_delays, strict=True)
    return list(field(model, t, jnp.stack(y), [past(model.states[i], lags[k]) for i, k in reads]))


def checked_for_speed(
    run: Inputs, steps: Steps, n: Array, path: Path, rings: dict[int, Ring]
) -> Fault:
    """The path's fault, after a look at how fast its states return or turn about one another.

    Near an equilibrium the rates are small, and only their Jacobian J shows this. The sum over j
    of |J_ij J_ji| is a squared rate that does not depend on the states' units.
    """
    model, (t0, _, history), (y, rings) = run.model, run.beginning(), stop_gradient((path.y, rings))
    reader, t, h = Reader(model, t0, steps.dt, history, rings), t0 + n * steps.dt, steps.length(n)

    def rates(now: Array) -> Array:
        past = reader.past(Moment(n, h, y, list(now)))
        return jnp.stack(_rates(model, t + h / 2, list(now), past))

    with reader.integrating():
        jacobian = stop_gradient(jax.jacfwd(rates)(jnp.stack(y)))
    # An absent population has no speed, and one that runs out may have any.
    counted = jnp.stack(
        [
            ((x != 0) | (state in model.signed)) & (i not in layout(model).runs_out)
            for i, (state, x) in enumerate(zip(model.states, y, strict=True))
        ]
    )
    pairs = jnp.where(counted & counted[:, None], jnp.abs(jacobian * jacobian.T), 0)
    too_fast = h**2 * sum(pairs[1:], pairs[0]) > _FASTEST**2
    return path.fault.after([(Cause.RATE, i, x) for i, x in enumerate(too_fast)], t)


def _after_events(
    run: Inputs,
    since: Array,
    t: Array,
    slack: Array,
    y: Values,
    held: dict[int, Array] | None,
    past: Callable[[Values], Past],
) -> tuple[Values, dict[int, Array], list[Alarm]]:
    """Fire what has come due from `since` to `t`. At the start no condition has been `held`."""
    model, listed, alarms, holds = run.model, events(run.model), [], {}

    def condition(number: int) -> Array:
        when: Any = listed[number].when
        return jnp.asarray(when(t, jnp.stack(y), past(y))) != 0

    for clock in clocks(model, lambda function: function(run)):
        if isinstance(clock, Condition):
            holds[clock.event] = condition(clock.event)
            fires = False if held is None else holds[clock.event] & ~held[clock.event]
        else:
            count = clock.count_before(since)
            fires = clock.time(jnp.asarray(count)) <= t + slack
            twice = clock.time(jnp.asarray(count + 1)) <= t + slack
            alarms.append((Cause.EVENTS, clock.event, twice | ~clock.valid))
        new = changes(model, listed[clock.event], t, jnp.stack(y), past(y))
        y = [
            jnp.where(fires, new[s], x) if s in new else x
            for s, x in zip(model.states, y, strict=True)
        ]
    return y, {number: x & condition(number) for number, x in holds.items()}, alarms
