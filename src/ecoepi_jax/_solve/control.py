"""How large a step's error is, and how long the next step may be."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .past import View
from .problem import Problem, Values
from .ring import Index, Time
from .rows import by_bits
from .step import Step, combine

Mask = Bool[Array, "state *lane"]

_FIRST_STEP = 1e-6  # of the run; steps grow tenfold, so too short a start costs little
_TANGENT_SLACK = 10.0  # tangents shorten the steps only where the solution leaves them unresolved
_FAINT_RTOL = 1e-3  # keeps the signs and ratios of dying populations that have no scale
_BREAK_POINT_CAUTION = 5.0  # across one, the error is at most this many times the roughness
_JUMP_RTOL = 1e-8  # what the shortest step can achieve across a jump in the equations


def first_step(problem: Problem) -> Time:
    given = problem.limits.first_step
    return jnp.where(given > 0, given, _FIRST_STEP * problem.span)


def shortest_step(problem: Problem, t: Time) -> Time:
    clock = t if problem.shape.autonomous else t + jnp.abs(problem.origin)
    return 8 * jnp.finfo(t.dtype).eps * jnp.maximum(clock, 1e-12 * problem.span)


def smallest_density(y: Values) -> float:
    """Below this a population is too near underflow for relative accuracy."""
    return float(jnp.finfo(y.dtype).tiny) / float(jnp.finfo(y.dtype).eps)


def faint_density(y: Values) -> float:
    """Below this a product of two populations underflows, and their rates turn to noise."""
    return 1e4 * float(jnp.finfo(y.dtype).tiny) ** 0.5


def is_shortest(problem: Problem, step: Step) -> Bool[Array, ""]:
    return step.h <= 2 * shortest_step(problem, step.t)


def error_ratios(problem: Problem, view: View, step: Step, errors: tuple[Values, ...]) -> Values:
    """The largest of `errors` over its tolerance, for each state; infinite if not a number."""
    rtol, atol = (limit.astype(step.y0.dtype) for limit in problem.limits[:2])
    shortest = is_shortest(problem, step)
    if view.scales is not None:  # beside any absolute tolerance, a faint population is nothing
        atol = jnp.where(view.scales.scale < 0, float(jnp.finfo(atol.dtype).max) ** 0.9, atol)
    # A population that leaves zero may rise like a high power of t, which no step resolves
    # in relative terms. Everywhere else a population's error is relative, however small it is.
    emerging = (step.y0 == 0) & (step.h <= 1.01 * _FIRST_STEP * problem.span)
    absolute = ~problem.population | emerging | shortest
    rtol = jnp.where(shortest, jnp.maximum(rtol, _JUMP_RTOL), rtol)
    floor = jnp.where(absolute, atol, 0) + smallest_density(step.y0)
    size = _largest(step.y0, step.y1)
    if problem.roles.terms is None:
        faint = (size > 0) & (size < faint_density(size))
        rtol = jnp.where(faint, jnp.maximum(rtol, _FAINT_RTOL), rtol)
    scale = floor + rtol * size
    ratio = _largest(*errors) / scale
    if problem.tangent_axis is not None:
        y0, y1, *errors_of_tangent = (tangent_of(x) for x in (step.y0, step.y1, *errors))
        scale = scale + rtol * _largest(y0, y1) + jnp.where(step.y0 == 0, atol, 0)
        tangent = _largest(*errors_of_tangent) / (_TANGENT_SLACK * scale)
        tangent = jnp.where(jnp.isfinite(tangent) & ~shortest, tangent, 0)
        ratio = jnp.maximum(ratio, lax.pmax(lax.stop_gradient(tangent), problem.tangent_axis))
    return lax.stop_gradient(jnp.where(jnp.isfinite(step.y1) & (ratio >= 0), ratio, jnp.inf))


def by_member(problem: Problem, ratios: Values) -> Float[Array, "*lane"]:
    """Each member's largest ratio."""
    return problem.once(functools.reduce(jnp.maximum, ratios)) if ratios.ndim > 1 else worst(ratios)


def worst(ratios: Array) -> Float[Array, ""]:
    return by_bits(jnp.max, ratios)


def break_point_ratio(
    problem: Problem, view: View, step: Step, alive: Bool[Array, "*lane"], level: Index | None
) -> Float[Array, ""] | float:
    """A bound on the error ratio where a step may cross some member's break point; else zero.

    `level` is the highest mark that live delays have read across.
    """
    if not ((problem.mixed or problem.live) and problem.method.mixes_delays):
        return 0.0

    def bound() -> Float[Array, ""]:
        width = _BREAK_POINT_CAUTION * step.h.astype(step.y0.dtype)
        errors = tuple(width * combine(row, step.k) for row in problem.method.roughness)
        return worst(jnp.where(alive, error_ratios(problem, view, step, errors), 0))

    near = problem.stops.may_cross(step.t, step.t + step.h) if level is None else level > 0
    return lax.cond(near & ~is_shortest(problem, step), bound, lambda: jnp.zeros((), step.y0.dtype))


def growth(problem: Problem, ratio: Float[Array, ""]) -> Float[Array, ""]:
    """The factor by which a step with this error ratio may grow."""
    return jnp.clip(0.9 * ratio ** (-1 / problem.method.error_order), 0.2, 10.0)


def _largest(*arrays: Array) -> Array:
    return functools.reduce(jnp.maximum, map(jnp.abs, arrays))


@jax.custom_jvp
def tangent_of(x: Array) -> Array:
    """Under forward mode, the tangent of x as a value.

    A solution at rest allows any step, while its derivatives still move. This is not linear
    in the tangent, so it serves only inside the forward Jacobian of `derivatives`, and `growth`.
    """
    return jnp.zeros_like(x)


@tangent_of.defjvp
def _reveal(_: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return tangents[0], jnp.zeros_like(tangents[0])
