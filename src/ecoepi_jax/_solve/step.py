"""One attempt at a Runge-Kutta step, reading the past from the ring."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .methods import Method
from .problem import Problem, Scales, Values, stored_states
from .ring import Index, Piece, Ring, Time, inverse
from .rows import get_row, put_row, take_rows
from .wide import Wide, factor, fastest_rate

Slopes = Float[Array, "stage state *lane"]
Matrix = Float[Array, "state state *lane"]

# A fixed count keeps the step differentiable; a step that needs more is rejected.
_NEWTON_ITERATIONS = 5


class View(NamedTuple):
    """Where each delay reads during one step."""

    ring: Ring
    first: Int[Array, " delay"]
    last: Int[Array, " delay"]  # negative: the history
    newest: Index
    overlaps: Bool[Array, " delay"]  # the delay is shorter than the step
    scales: Scales | None  # only in a careful run
    ring_scales: Float[Array, "slot 2 stored *lane"] | None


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


def combine(weights: Array | np.ndarray, k: Slopes | list[Array]) -> Array:
    """weights @ k, written out so that it fuses with its neighbours."""
    if isinstance(weights, np.ndarray):
        terms = [float(w) * k[i] for i, w in enumerate(weights) if w]
    else:
        terms = [w * k[i] for i, w in enumerate(weights)]
    return sum(terms[1:], terms[0]) if terms else 0 * k[0]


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
        field = _field_at(problem, view, t, h, get_row(nodes, i))
        base = problem.once(y + width * combine(get_row(lower, i), k))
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


def _field_at(
    problem: Problem, view: View, start: Time, h: Time, share: Time | float
) -> Callable[[Values], Values]:
    """The field at a `share` of the step, as a function of the state alone.

    A delay shorter than the step reads y(t) + P(t - delay) - P(t), where P is the latest
    estimate of the step. That is exact for a delay of zero, and converges fast for a short one.
    """
    shape, stored = problem.shape, stored_states(problem.shape)
    t = start + share * h
    # At a break point the slope of the past has two values; the step's own side is the one.
    inwards = (1 - 2 * share) * jnp.minimum(h / 4, 32 * jnp.finfo(t.dtype).eps * (start + h))
    past = [_read(problem, view, t, inwards, delay) for delay in range(shape.delay_count)]
    if problem.tangent_axis or len(shape.lag_states) > 1:  # else it is cheaper to fuse the read
        past = problem.once(past)

    entries = [
        (state, delay, stored.index(state))
        for state, delay in zip(shape.lag_states, shape.lag_delays, strict=True)
    ]

    def plain(y: Values) -> Values:
        lagged = [
            past[delay].value[row]
            - past[delay].estimate[row]
            + jnp.where(view.overlaps[delay], y[state], 0)
            for state, delay, row in entries
        ]
        return problem.field(t, y, jnp.stack(lagged) if lagged else y[:0])

    if view.scales is None:
        return plain

    def wide(y: Values) -> Values:
        assert view.scales is not None and problem.wide_field is not None
        scale, trend = view.scales.scale + view.scales.trend * (share * h), view.scales.trend
        lagged = []
        for state, delay, row in entries:
            value, estimate, *scales = (part[row] for part in past[delay])
            # The three parts of a short delay's reading are added in the scale of the present.
            overlaps, then = (
                view.overlaps[delay],
                scale[state] - trend[state] * problem.delays[delay],
            )
            mixed = value * factor(scales[0] - then) - estimate * factor(scales[1] - scale[state])
            mantissa = jnp.where(overlaps, mixed + y[state], value)
            lagged.append(Wide(mantissa, jnp.where(overlaps, then, scales[0])))
        stacked = map(jnp.stack, zip(*lagged, strict=True)) if lagged else (y[:0], scale[:0])
        rates = problem.wide_field(t, Wide(y, scale), Wide(*stacked))
        held = (view.scales.scale < 0) & (jnp.abs(rates) > fastest_rate(y.dtype))
        rates = jnp.where(held, jnp.sign(rates) * fastest_rate(y.dtype), rates)
        return rates - (trend * y).astype(y.dtype)

    if problem.y0.ndim > 1:  # a lane is careful only if its members need it
        return wide
    return functools.partial(lax.cond, view.scales.unusual, wide, plain)


class _Reading(NamedTuple):
    """The stored states one delay ago, and now by the step's latest estimate; and their scales."""

    value: Float[Array, "stored *lane"]
    estimate: Float[Array, "stored *lane"]  # zero, unless the delay is shorter than the step
    scale: Float[Array, "stored *lane"] | None
    estimate_scale: Float[Array, "stored *lane"] | None


def _read(problem: Problem, view: View, t: Time, inwards: Time, delay: int) -> _Reading:
    stored, history = stored_states(problem.shape), problem.history
    lag, in_ring = problem.delays[delay], view.last[delay] >= 0
    then = t - lag

    def at(number: Index, t: Time) -> tuple[Array, Array | None]:
        piece = view.ring.read(number)
        if view.ring_scales is None:
            return piece(t), None
        scale, trend = get_row(view.ring_scales, number & (view.ring.size - 1))
        return piece(t), scale + trend * (t - piece.start)

    def from_ring() -> _Reading:
        number = view.ring.find(then + inwards, view.first[delay], view.last[delay])
        (value, scale), (estimate, estimate_scale) = at(number, then), at(view.newest, t)
        return _Reading(value, jnp.where(view.overlaps[delay], estimate, 0), scale, estimate_scale)

    def unscaled(value: Array) -> _Reading:
        zero = None if view.ring_scales is None else jnp.zeros(value.shape)
        return _Reading(value, jnp.zeros_like(value), zero, zero)

    if not callable(history):
        before = unscaled(take_rows(history, stored))
        return jax.tree.map(functools.partial(jnp.where, in_ring), from_ring(), before)

    def from_history() -> Array:
        # Strictly before the start, where the history and its slope are sure to be defined.
        latest = -jnp.finfo(then.dtype).eps * (lag + jnp.abs(problem.origin))
        beyond = lax.stop_gradient(jnp.maximum(then - latest, 0))
        if problem.method.c.max() <= 1:
            return take_rows(history(then - beyond), stored)
        # A stage past the end of the step continues the history by a cubic.
        samples = jax.vmap(history)(then - beyond * jnp.arange(1, 5))
        return take_rows(combine(np.array([4, -6, 4, -1]), samples), stored)

    return lax.cond(in_ring, from_ring, lambda: unscaled(from_history()))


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
