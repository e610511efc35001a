"""Telling a population that its equation takes below zero from one that the solver's error does."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .control import Mask, is_shortest, smallest_density
from .problem import Problem, Values
from .ring import Time
from .step import Step

_ERROR_MARGIN = 10.0  # the true error of a step may be this many times its estimate


class Undershoot(NamedTuple):
    excused: Values  # how far below zero the errors so far could have put each population
    blamed: Mask  # it has been further below than that


def no_undershoot(problem: Problem) -> Undershoot:
    y0, atol = problem.y0, problem.limits.atol.astype(problem.y0.dtype)
    # Beside a switch a rate has the rounding of the time in it, and may have the wrong sign.
    switches = problem.held is not None and bool(problem.held.read.switches)
    excused = jnp.where(switches or y0 == 0, atol, 1e6 * smallest_density(y0))
    return Undershoot(jnp.maximum(excused, problem.memory.excused), (y0 < 0) & problem.population)


def record_undershoot(
    problem: Problem, undershoot: Undershoot, step: Step, accepted: Bool[Array, ""]
) -> Undershoot:
    """Errors relative to a population's size shrink as it does, except in a stock.

    There an early error stays, however small the stock becomes, so the errors add up.
    """
    roles, step = problem.roles, lax.stop_gradient(step)
    if not roles.unguarded.any():
        return undershoot
    rtol, atol = (limit.astype(step.y0.dtype) for limit in problem.limits[:2])
    error = _ERROR_MARGIN * rtol * jnp.abs(step.y0)
    # The shortest step crosses a jump in the equations, with an absolute tolerance.
    excused = jnp.maximum(undershoot.excused, jnp.where(is_shortest(problem, step), atol, 0))
    if roles.stock.any():
        excused += jnp.where(accepted & problem.of_states(roles.stock), error, 0)
    below = accepted & problem.of_states(roles.unguarded) & (step.y1 < -(excused + error))
    return Undershoot(excused, undershoot.blamed | below)


def without_undershoot(problem: Problem, undershoot: Undershoot, values: Array) -> Array:
    """`values`, with zero where a population is negative through the solver's error alone."""
    if not problem.roles.unguarded.any():
        return values
    innocent = problem.of_states(problem.roles.unguarded) & ~undershoot.blamed.any(axis=0)
    return jnp.where(innocent & (values < 0), 0, values)


class Crossing(NamedTuple):
    """The first population of a single run to be blamed, and the moment at which it passed zero."""

    state: Int[Array, ""]  # negative: none so far
    time: Time
    y: Values


def no_crossing(problem: Problem) -> Crossing:
    return Crossing(jnp.int32(-1), jnp.zeros(()), jnp.zeros_like(problem.y0))


def record_crossing(problem: Problem, crossing: Crossing, step: Step, blamed: Mask) -> Crossing:
    if step.y0.ndim > 1 or not problem.roles.unguarded.any():
        return crossing
    step = lax.stop_gradient(step)

    def locate() -> Crossing:
        piece = step.piece(problem.method)

        def halve(_: int, bracket: tuple[Time, Time]) -> tuple[Time, Time]:
            middle = (bracket[0] + bracket[1]) / 2
            crossed = (blamed & (piece(middle) < 0)).any()
            return jnp.where(crossed, bracket[0], middle), jnp.where(crossed, middle, bracket[1])

        _, time = lax.fori_loop(0, 50, halve, (step.t, step.t + step.h))
        return Crossing(jnp.argmax(blamed & (piece(time) < 0)).astype(jnp.int32), time, piece(time))

    return lax.cond((crossing.state < 0) & blamed.any(), locate, lambda: crossing)
