"""One attempt at a Runge-Kutta step, reading the past from the ring."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .lookup import look_back
from .methods import Method
from .past import View, read_past
from .problem import Problem, Rows, Values
from .ring import Index, Piece, Time, inverse
from .rows import combine, get_row, put_row, take_rows
from .wide import Wide, fastest_rate

Slopes = Float[Array, "stage state *lane"]
Matrix = Float[Array, "state state *lane"]

# A fixed count keeps the step differentiable; a step that needs more is rejected.
_NEWTON_ITERATIONS = 5


class Step(NamedTuple):
    t: Time
    h: Time
    y0: Values
    y1: Values
    k: Slopes
    errors: tuple[Values, ...]
    scaled_end: tuple[Values, Values] | None = None  # the mantissa and scale of y1

    def log_sizes(self) -> Values:
        """The natural logarithm of each state's size at the end of the step, however faint."""
        mantissa, scale = self.scaled_end or (self.y1, 0.0)
        return jnp.log(jnp.abs(mantissa)) + scale

    def piece(self, method: Method, states: list[int] | None = None) -> Piece:
        """The step's dense output, for all states or some."""
        y0, k = self.y0, list(self.k)
        if states is not None:
            y0, k = take_rows(y0, states), [take_rows(slope, states) for slope in k]
        coefficients = jnp.stack([y0, *(combine(row, k) for row in method.dense)])
        return Piece(self.t, inverse(self.h), coefficients)


def attempt(
    problem: Problem, view: View, t: Time, h: Time, y: Values, slope: Values, stale: Array
) -> Step:
    """Step from (t, y) by h. `slope` is the field at the start, unless it is `stale`."""
    method, width = problem.method, h.astype(y.dtype)
    nodes = jnp.asarray(method.c)
    lower, predictor = (jnp.asarray(a[:, :-1], y.dtype) for a in (method.lower, method.predictor))
    diagonal = jnp.asarray(method.diagonal, y.dtype)
    solver = None
    if method.implicit:
        solver = _newton_matrix(_field_at(problem, view, t, h, 0.0), y, width * diagonal.max())

    def stage(i: Index, carry: tuple[Slopes, Values]) -> tuple[Slopes, Values]:
        k, unsettled = carry
        base = problem.once(y + width * combine(get_row(lower, i), k))
        if y.ndim > 1 and solver is None and view.scales is None:
            lagged = lagged_at(problem, view, t, h, get_row(nodes, i))(base)
            rates = problem.field(t + get_row(nodes, i) * h, base, lagged)
            return _put_each(k, rates, i), unsettled
        field = _field_at(problem, view, t, h, get_row(nodes, i))
        if solver is None:
            value = field(base)
        else:
            guess = combine(get_row(predictor, i), k)
            value, moved = _solve_stage(field, base, width * get_row(diagonal, i), guess, solver)
            unsettled = jnp.maximum(unsettled, jnp.abs(moved))
        return put_row(k, value, i), unsettled

    stages = len(method.c)
    k = jnp.concatenate([slope[None], jnp.zeros((stages - 1, *y.shape), y.dtype)])
    reuse = method.end_stage is not None and not problem.reversible
    first = jnp.where(stale, 0, 1) if reuse else 0
    k, unsettled = lax.fori_loop(first, stages, stage, (k, jnp.zeros_like(y)))
    errors = [width * combine(row, k) for row in method.errors]
    if solver is not None:
        # The Newton matrix turns a stiff state's large defect back into its small error.
        errors = [errors[0], _apply(solver, errors[1]), 10 * lax.stop_gradient(unsettled)]
    return Step(t, h, y, problem.once(y + width * combine(method.solution, k)), k, tuple(errors))


def _put_each(k: Slopes, rates: Rows, stage: Index) -> Slopes:
    """A lane's rates go straight to their places; XLA would stack them number by number."""
    for state, rate in enumerate(rates):
        place = stage, *jnp.array([state, 0], stage.dtype)
        k = lax.dynamic_update_slice(k, rate[None, None], place, allow_negative_indices=False)
    return k


def inside_step(problem: Problem, t: Time, h: Time, time: Time) -> Time:
    """`time`, kept off the step's ends, where whatever has no mode may switch by itself."""
    if problem.held is None:
        return time
    inwards = jnp.minimum(h / 2, problem.slack(t + h))
    within = jnp.clip(time, t + inwards, t + h - inwards)
    return time + lax.stop_gradient(jnp.where(time <= t + h + inwards, within - time, 0))


def lagged_at(
    problem: Problem, view: View, start: Time, h: Time, share: Any
) -> Callable[[Values], Rows]:
    """`lagged` at a `share` of a step that has no scales, as a function of the state there."""
    if problem.live:
        t = inside_step(problem, start, h, start + share * h)
        return lambda y: problem.once(look_back(problem, view, t, y).lagged)
    return functools.partial(with_overlap, problem, view, read_past(problem, view, start, h, share))


def with_overlap(problem: Problem, view: View, past: list[Wide], y: Values) -> Rows:
    """The mantissas of `lagged`, completed as `read_past` asks."""
    entries = zip(past, problem.shape.lag_states, problem.shape.lag_delays, strict=True)
    return [x.mantissa + jnp.where(view.overlaps[d], y[state], 0) for x, state, d in entries]


def _field_at(
    problem: Problem, view: View, start: Time, h: Time, share: Time | float
) -> Callable[[Values], Values]:
    """The field at a `share` of the step, as a function of the state alone."""
    scales, t = view.scales, start + share * h
    if scales is None:
        lagged = lagged_at(problem, view, start, h, share)
        return lambda y: jnp.stack(problem.field(t, y, lagged(y)))
    past = read_past(problem, view, start, h, share)

    def plain(y: Values) -> Values:
        return jnp.stack(problem.field(t, y, with_overlap(problem, view, past, y)))

    def wide(y: Values) -> Values:
        assert problem.wide_field is not None
        trend, now = scales.trend, Wide(y, scales.scale + scales.trend * (share * h))
        lagged = Wide(with_overlap(problem, view, past, y), [x.scale for x in past])
        rates = problem.wide_field(t, now, lagged)
        held = (scales.scale < 0) & (jnp.abs(rates) > fastest_rate(y.dtype))
        rates = jnp.where(held, jnp.sign(rates) * fastest_rate(y.dtype), rates)
        return rates - (trend * y).astype(y.dtype)

    if problem.y0.ndim > 1:  # a lane is careful only if its members need it
        return wide
    return functools.partial(lax.cond, scales.unusual, wide, plain)


def _solve_stage(
    field: Callable[[Values], Values], base: Values, weight: Array, guess: Values, solver: Matrix
) -> tuple[Values, Values]:
    """Solve k = field(base + weight * k); also gives the last iteration's change of the state."""

    def iterate(carry: tuple[Values, Values], _: None) -> tuple[tuple[Values, Values], None]:
        k = carry[0]
        residual = field(base + weight * k) - k
        change = jnp.where(weight == 0, residual, _apply(solver, residual))
        return (k + change, change), None

    (k, change), _ = lax.scan(iterate, (guess, guess), length=_NEWTON_ITERATIONS)
    return k, weight * change


def _newton_matrix(field: Callable[[Values], Values], y: Values, weight: Array) -> Matrix:
    """(1 - weight * Jacobian)^-1, by Gauss-Jordan elimination.

    Pivoting would mix rounding errors of large states into absent or tiny ones. A poor pivot
    only makes Newton's iteration fail, and the step shrink until the matrix is near 1.
    """
    size = len(y)
    unit = jnp.eye(size, dtype=y.dtype).reshape(size, size, *[1] * (y.ndim - 1))
    unit = jnp.broadcast_to(unit, (size, *y.shape))
    jacobian = jax.vmap(lambda v: jax.jvp(field, (y,), (v,))[1], out_axes=1)(unit)
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    table = lax.stop_gradient(jnp.concatenate([unit - weight * jacobian, unit], axis=1))

    def eliminate(i: Index, table: Array) -> Array:
        row = get_row(table, i)
        row = row / get_row(row, i)
        column = get_row(table, i, axis=1)[:, None]
        return put_row(table - column * row, row, i)

    return lax.fori_loop(0, size, eliminate, table)[:, size:]


def _apply(matrix: Matrix, vector: Values) -> Values:
    return (matrix * vector).sum(axis=1)
