"""The two kernels on quasi-polynomials: one polishes a root, the other counts roots.

They know no model, and use real arithmetic only, which every back end vectorises. The arrays are
those of `expansion.Expansion`.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .lanes import repeat_while

_Pair = tuple[Any, Any]  # real and imaginary parts

_NEWTON_STEPS = 16
_COUNTING_STEPS = 4000
_PADE = [math.comb(11, k) / math.perm(22, k) for k in range(12)]


def polish_root(_: None, coefficients: Any, errors: Any, lags: Any, guess: Any) -> tuple[Any, ...]:
    """Newton's method from `guess` (2, lane): the root's two parts, and a bound on its error.

    The bound is infinite where the iteration did not converge.
    """

    def iterate(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, y, _, _ = carry
        weights = [1.0, *(jnp.exp(-x * lag) for lag in lags[1:])]
        (u, v), (du, dv) = _value_and_slope(coefficients, lags, weights, (x, y))
        slope = du**2 + dv**2
        dx, dy = (u * du + v * dv) / slope, (v * du - u * dv) / slope
        return x - dx, y - dy, dx**2 + dy**2, slope

    def unfinished(carry: tuple[Any, ...]) -> Any:
        x, y, step, _ = carry
        return (step > 1e-16 * (x**2 + y**2)).any()

    start = *guess, *jnp.full_like(guess, jnp.inf)
    x, y, step, slope = repeat_while(iterate, start, _NEWTON_STEPS, unfinished)
    modulus = jnp.sqrt(x**2 + y**2)
    noise = sum(
        _horner(e, modulus) * jnp.exp(-x * lag) for e, lag in zip(errors, lags, strict=True)
    )
    error = noise / jnp.sqrt(slope)
    converged = jnp.sqrt(step) <= 1e-8 * modulus + error
    return x, jnp.abs(y), jnp.where(converged, error, jnp.inf)


def count_roots(degree: Any, coefficients: Any, errors: Any, lags: Any, line: Any) -> tuple[Any]:
    """The number of roots whose real part exceeds `line[0]`; -1 where it cannot be proved.

    It follows p(line + i w) up from w = 0, with a first step of about `line[1]`. A bound on p''
    keeps each step so short that p turns by less than a right angle, so no turn is missed.
    """
    real, first_step = line
    weights = jnp.exp(-real * lags)
    shifted = _shifted(coefficients * weights[:, None], real)
    bend = _second_derivative_bound(jnp.abs(shifted), lags)
    noise = sum(errors * weights[:, None])
    # Once this polynomial is negative the leading power outweighs all the others, for good.
    rest = jnp.where(jnp.arange(shifted.shape[1])[:, None] == degree, -0.98, sum(jnp.abs(shifted)))

    def advance(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        w, reach, (u, v, growth), turns, status = carry
        size = jnp.sqrt(u**2 + v**2)
        curve = _horner(bend, w + reach) / size
        root = jnp.sqrt(growth**2 + 1.8 * curve)
        safe = jnp.where(growth > 0, root + growth, 1.8) / jnp.where(
            growth > 0, curve, root - growth
        )
        clear = size > 20 * _horner(noise, jnp.abs(real) + w)
        status = jnp.where(clear & (status >= 0), jnp.where(_horner(rest, w) < 0, 1.0, 0.0), -1.0)
        w = w + jnp.where(status == 0, jnp.minimum(safe, reach), 0)
        new_u, new_v, _ = point = _on_axis(shifted, lags, w)
        crossed = ((new_v < 0) != (v < 0)) & ((u * new_v - v * new_u > 0) == (new_v < 0))
        turns = turns + jnp.where(crossed, jnp.where(new_v < 0, 1.0, -1.0), 0.0)
        reach = 1.5 * jnp.clip(safe, reach / 8, 4 * reach)
        return w, reach, point, turns, status

    def unfinished(carry: tuple[Any, ...]) -> Any:
        return (carry[-1] == 0).any()

    zero, at_zero = jnp.zeros_like(real), sum(shifted[:, 0])
    start = zero, first_step, (at_zero, zero, zero), zero, zero
    _, _, (u, v, _), turns, status = repeat_while(advance, start, _COUNTING_STEPS, unfinished)
    angle = jnp.arctan2(jnp.where(v == 0, 0, v), u)
    count = jnp.round(degree / 2 - 2 * turns - angle / jnp.pi + (at_zero < 0))
    return (jnp.where(status == 1, count, -1),)


def _value_and_slope(
    coefficients: Any, lags: Any, weights: Sequence[Any], z: _Pair
) -> tuple[_Pair, _Pair]:
    terms = []
    for term in coefficients:
        value, slope = (term[-1] * z[0] + term[-2], term[-1] * z[1]), (term[-1], 0.0)
        for coefficient in term[-3::-1]:
            slope = _plus(_times(slope, z), value)
            real, imaginary = _times(value, z)
            value = real + coefficient, imaginary
        terms.append((value, slope))
    return _combined(terms, lags, weights, z[1])


def _on_axis(coefficients: Any, lags: Any, w: Any) -> tuple[Any, Any, Any]:
    """The two parts of p(i w), and d log|p| / dw. On the axis the even and odd powers separate."""
    terms = []
    for term in coefficients:
        parts = list(term), [power * c for power, c in enumerate(term)][1:]
        terms.append([(_horner(c[::2], -(w**2)), w * _horner(c[1::2], -(w**2))) for c in parts])
    (u, v), (du, dv) = _combined(terms, lags, [1.0] * len(terms), w)
    return u, v, (v * du - u * dv) / (u**2 + v**2)


def _combined(
    terms: Sequence[Any], lags: Any, weights: Sequence[Any], y: Any
) -> tuple[_Pair, _Pair]:
    """The sum of the polynomials times weight * exp(-i y lag), and its derivative."""
    value, slope = terms[0]
    for (q, dq), lag, weight in zip(terms[1:], lags[1:], weights[1:], strict=True):
        cosine, sine = _rotation(y * lag)
        factor = weight * cosine, -weight * sine
        value = _plus(value, _times(q, factor))
        slope = _plus(slope, _times((dq[0] - lag * q[0], dq[1] - lag * q[1]), factor))
    return value, slope


def _rotation(angle: Any) -> _Pair:
    """Cosine and sine to rounding, from the Padé approximant: XLA's own are not vectorised."""
    angle = angle - 2 * math.pi * jnp.floor(angle * (0.5 / math.pi) + 0.5)
    even, odd = _horner(_PADE[::2], -(angle**2)), angle * _horner(_PADE[1::2], -(angle**2))
    return (even**2 - odd**2) / (even**2 + odd**2), 2 * even * odd / (even**2 + odd**2)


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


def _horner(coefficients: Any, x: Any) -> Any:
    *lower, result = coefficients
    for coefficient in reversed(lower):
        result = result * x + coefficient
    return result


def _times(a: _Pair, b: _Pair) -> _Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _plus(a: _Pair, b: _Pair) -> _Pair:
    return a[0] + b[0], a[1] + b[1]
