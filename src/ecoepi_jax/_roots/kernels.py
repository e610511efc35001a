"""The kernel that proves rightmost roots in lanes: it expands, polishes, counts and decides.

It is plain arithmetic, with no callback and no library call, so it runs whole on any device.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._support.batches import repeat_while
from .._support.kernel import computed_once
from .determinants import UNIT_ERROR, Determinant, Lanes, Recipe, expand
from .quasi_polynomials import (
    evaluate,
    horner,
    largest_factors,
    longest_lags,
    polynomial,
    polynomial_on_axis,
    real_means,
    term_factors,
)

_ACCURACY = 1e-9  # a root with a larger relative error is left to the slower method
_LEAST_ERROR = 1e-12  # ... unless it is this small beside the spacing of the roots, as at zero
_SAME = 1e-7  # roots relatively nearer than this are one root, reached twice
_REAL = 1e-14  # a relative imaginary part that is rounding error
_LIFT = 0.02  # off the real axis, Newton's method can follow two real roots that become a pair
_NEWTON_STEPS = 16
_CONVERGED = 1e-8  # after a relative step this short, what is left is its square: rounding
_COUNTING_STEPS = 4000
_DRIFT = 0.9  # one step loses at most this share of the determinant, so it cannot pass zero
_DOMINANT = 0.98  # once the other terms are this share of the leading one, no further turn comes
_COUNTING, _COUNTED, _UNCLEAR = 0.0, 1.0, -1.0


class _Root(NamedTuple):
    x: Any  # -inf where there is none
    y: Any
    error: Any
    copies: Any  # 2 for a conjugate pair


def prove(recipe: Recipe, guesses: Any, entry_error: Any, *lanes: Any) -> tuple[Any, ...]:
    """Whether each lane is stable, its unstable roots, and the parts of its rightmost root.

    `guesses` are the real and then the imaginary parts of two roots. The better result is kept if
    a count finds no root beyond it, and is otherwise NaN.
    """
    determinant = expand(recipe, Lanes(*lanes))
    moduli = jnp.sqrt(guesses[:2] ** 2 + guesses[2:] ** 2)
    first, second = _two_roots(determinant, guesses[:2], guesses[2:], moduli)
    longest = longest_lags(determinant, first.x).max(axis=0)
    room = jnp.minimum(moduli[0] + jnp.where(moduli[1] > 0, moduli[1], 0), 1 / longest)
    just_left = first.x - jnp.minimum((first.x - second.x) / 2, room / 4)
    # The equilibrium's own error blurs the sign of a real part, but no other method avoids that.
    margin, second_margin = (root.error * entry_error / UNIT_ERROR for root in (first, second))
    error = jnp.where(jnp.abs(first.x) > margin, first.error, margin)
    allowed = _ACCURACY * (jnp.abs(first.x) + first.y) + _LEAST_ERROR * room
    accurate = (error <= allowed) & (just_left < first.x)
    unstable = accurate & (first.x > margin)
    known = first.copies + second.copies * (unstable & (second.x > second_margin))
    may_be_more = unstable & ~(jnp.abs(second.x) < second_margin)
    room, just_left, unstable, known, may_be_more = computed_once(
        (room, just_left, unstable, known, may_be_more)
    )

    # One count, along the imaginary axis, settles an unstable equilibrium if it finds no new root.
    # If it does, a second shows whether they all lie to the left of the first root.
    def count(turn: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        wanted, proved, beyond_axis = carry
        on_axis = unstable & (turn == 0)
        line = computed_once(jnp.where(on_axis, 0, just_left))
        counted = _count_roots(determinant, line, room / 2, wanted)
        proved |= counted == jnp.where(on_axis, known, first.copies)
        again = on_axis & may_be_more & ~proved & (counted > first.copies)
        return again, proved, jnp.where(on_axis, counted, beyond_axis)

    start = accurate, jnp.zeros_like(accurate), jnp.zeros_like(room)
    _, proved, beyond_axis = repeat_while(count, start, 2, lambda carry: carry[0].any())
    return proved & (first.x < -margin), beyond_axis, jnp.where(proved, first.x, jnp.nan), first.y


def _two_roots(determinant: Determinant, x: Any, y: Any, moduli: Any) -> tuple[_Root, _Root]:
    """The distinct roots that two guesses (2, lane) lead to, the rightmost first."""
    apart = jnp.sqrt((x[0] - x[1]) ** 2 + (y[0] - y[1]) ** 2)
    y = jnp.where(y == 0, _LIFT * jnp.minimum(jnp.where(apart > 0, apart, 0), moduli), y)
    _, both = jax.lax.scan(lambda _, guess: (None, _polish(determinant, *guess)), None, (x, y))
    swap = both.x[1] > both.x[0]
    first = _Root(*(jnp.where(swap, part[1], part[0]) for part in both))
    second = _Root(*(jnp.where(swap, part[0], part[1]) for part in both))
    apart = jnp.abs(first.x - second.x) + jnp.abs(first.y - second.y)
    same = apart <= _SAME * (jnp.abs(first.x) + first.y) + 2 * (first.error + second.error)
    return computed_once((first, second._replace(x=jnp.where(same, -jnp.inf, second.x))))


def _polish(determinant: Determinant, x: Any, y: Any) -> _Root:
    """Newton's method from x + iy."""
    coefficients, errors, lags, *_ = determinant

    def iterate(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, y, _, _ = carry
        factors = term_factors(determinant, (x, y), jnp.exp(-x * lags[1:]))
        (u, v), (du, dv) = computed_once(evaluate(polynomial, coefficients, (x, y), factors))
        inverse = computed_once(1 / (du**2 + dv**2))
        dx, dy = (u * du + v * dv) * inverse, (v * du - u * dv) * inverse
        return x - dx, y - dy, dx**2 + dy**2, inverse

    def unfinished(carry: tuple[Any, ...]) -> Any:
        x, y, step, _ = carry
        return (step > _CONVERGED**2 * (x**2 + y**2)).any()

    start = x, y, jnp.full_like(x, jnp.inf), jnp.zeros_like(x)
    x, y, step, inverse = repeat_while(iterate, start, _NEWTON_STEPS, unfinished)
    modulus, y = computed_once(jnp.sqrt(x**2 + y**2)), jnp.abs(y)
    weights = jnp.exp(-x * lags) * largest_factors(determinant, x)
    noise = sum(horner(jnp.unstack(errors, axis=1), modulus) * weights)
    error = computed_once(noise * jnp.sqrt(inverse))
    converged = (step <= (_CONVERGED * modulus + error) ** 2) & (error < jnp.inf)
    real = y <= error + _REAL * jnp.abs(x)
    x, error = jnp.where(converged, x, -jnp.inf), jnp.where(converged, error, jnp.inf)
    return _Root(x, jnp.where(real, 0, y), error, 2.0 - real)


def _count_roots(determinant: Determinant, real: Any, first_step: Any, wanted: Any) -> Any:
    """The number of roots whose real part exceeds `real`; -1 unless it is wanted and proved.

    It follows p(real + i w) up from w = 0. A bound on p'' keeps each step so short that p turns
    by less than a right angle, so no turn is missed.
    """
    coefficients, errors, lags, windows, *_, degree = determinant
    weights = computed_once(jnp.exp(-real * lags))
    shifted = _shifted(coefficients * weights[:, None], real)
    means = largest_factors(determinant, real)
    sizes = jnp.abs(shifted) * means[:, None]
    bend = _second_derivative_bound(sizes, longest_lags(determinant, real))
    noise = sum(errors * (weights * means)[:, None])
    rest = _beyond_leading(sizes, degree, real, windows)

    def advance(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        w, reach, (u, v, growth), turns, status = carry
        size = computed_once(jnp.sqrt(u**2 + v**2))
        curve = computed_once(horner(bend, w + reach) / size)
        # The step at which curve step^2 / 2 - growth step = drift, in the form that cannot cancel.
        total = jnp.sqrt(growth**2 + 2 * _DRIFT * curve) + jnp.abs(growth)
        safe = jnp.where(growth > 0, total, 2 * _DRIFT) / jnp.where(growth > 0, curve, total)
        clear = (size > 4 * horner(noise, jnp.abs(real) + w)) & (status != _UNCLEAR)
        status = jnp.where(clear, jnp.where(horner(rest, w) < 0, _COUNTED, _COUNTING), _UNCLEAR)
        safe, status = computed_once((safe, status))
        w = computed_once(w + jnp.where(status == _COUNTING, jnp.minimum(safe, reach), 0))
        factors = term_factors(determinant, (real, w), 1.0)
        (new_u, new_v), (du, dv) = computed_once(
            evaluate(polynomial_on_axis, shifted, (0.0, w), factors)
        )
        point = new_u, new_v, (new_v * du - new_u * dv) / (new_u**2 + new_v**2)
        crossed = ((new_v < 0) != (v < 0)) & ((u * new_v - v * new_u > 0) == (new_v < 0))
        turns = turns + jnp.where(crossed, jnp.where(new_v < 0, 1.0, -1.0), 0.0)
        reach = 1.5 * jnp.clip(safe, reach / 8, 4 * reach)
        return w, reach, point, turns, status

    def unfinished(carry: tuple[Any, ...]) -> Any:
        return (carry[-1] == _COUNTING).any()

    zero, at_zero = jnp.zeros_like(real), sum(shifted[:, 0] * means)
    start = zero, first_step, (at_zero, zero, zero), zero, jnp.where(wanted, zero, _UNCLEAR)
    _, _, (u, v, _), turns, status = repeat_while(advance, start, _COUNTING_STEPS, unfinished)
    angle = jnp.arctan2(jnp.where(v == 0, 0, v), u)
    count = jnp.round(degree / 2 - 2 * turns - angle / jnp.pi + (at_zero < 0))
    return computed_once(jnp.where(status == _COUNTED, count, -1))


def _beyond_leading(sizes: Any, degree: Any, real: Any, windows: Any) -> Any:
    """A polynomial in w. Once it is negative the leading power outweighs the others, for good."""
    leading = jnp.arange(sizes.shape[1])[:, None] == degree
    sizes = jnp.concatenate([jnp.where(leading, -_DOMINANT, sizes[:1]), sizes[1:]])
    if not len(windows):
        return sum(sizes)
    # A term with a window can have the leading power, but fades as 1 / w. So all is times w.
    window = windows.max(axis=0)[:, None]
    fading = (1 + jnp.exp(-real * window)) / (window * real_means(real * window))
    same, raised = (jnp.pad(sizes, ((0, 0), ends, (0, 0))) for ends in ((0, 1), (1, 0)))
    return sum(jnp.where(window > 0, same * fading, raised))


def _shifted(coefficients: Any, origin: Any) -> Any:
    """The coefficients in powers of z - origin."""

    def times_z_plus(result: Any, coefficient: Any) -> tuple[Any, None]:
        return origin * result + jnp.concatenate([coefficient[:, None], result[:, :-1]], 1), None

    by_power = jnp.moveaxis(coefficients, 1, 0)
    return jax.lax.scan(times_z_plus, jnp.zeros_like(coefficients), by_power, reverse=True)[0]


def _second_derivative_bound(sizes: Any, lags: Any) -> Any:
    """A polynomial in w, increasing, that bounds |p''| on the axis up to w."""
    powers = jnp.arange(1, sizes.shape[1])[:, None]
    for _ in range(2):
        sizes = lags[:, None] * sizes + jnp.pad(powers * sizes[:, 1:], ((0, 0), (0, 1), (0, 0)))
    return sum(sizes)
